"""A model is checked and frozen when it is built."""

import copy
import dataclasses
import itertools

import numpy as np
import pandas as pd
import pytest

import jc_jax as jc
from jc_jax.guards import limits

PLAIN = {"markers": "x", "id": "id", "time": "t", "event_time": "end", "event": "e", "grid": 3}


def model(**changes):
    return jc.JointModel(**PLAIN | changes)


def test_a_model_is_an_immutable_value():
    markers, grid = ["x"], [0, 1, 2]
    built = model(markers=markers, grid=grid, covariates=["age"])
    markers.append("y")
    grid[1] = 5
    same = model(markers=jc.Marker("x"), grid=np.arange(3), covariates="age")
    assert len({built, same, copy.deepcopy(built), dataclasses.replace(built)}) == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        built.link = "logit"


@pytest.mark.parametrize("kind", [tuple, np.array, pd.Index, pd.Series, iter])
def test_any_ordered_collection_is_a_list(kind):
    built = model(markers=kind(["x", "y"]), grid=kind([0, 1.5, 2]), baseline=kind([0, 0]))
    assert built == model(markers=["x", "y"], grid=[0, 1.5, 2], baseline=[0, 0])


@pytest.mark.parametrize(
    ("baseline", "groups"),
    [("interval", (0, 1, 2)), ("constant", (0, 0, 0)), ([7, 2, 7], (0, 1, 0))],
)
def test_intervals_with_one_label_share_a_baseline(baseline, groups):
    assert model(baseline=baseline).baseline_groups(3) == groups


@pytest.mark.parametrize(
    ("random", "terms"),
    [("intercept", (0,)), ("slope", (0, 1)), ("all", (0, 1, 2)), (["time^2", "intercept"], (0, 2))],
)
def test_random_terms_follow_the_trends_order(random, terms):
    assert jc.Marker("x", trend="quadratic", random=random).random_terms == terms


def test_each_covariate_is_listed_once_wherever_it_enters():
    form = jc.Association(interaction="sex")
    marker = jc.Marker("x", covariates=["arm", "age"], trend_covariates="arm", association=form)
    assert model(markers=marker, covariates="age").constant_covariates == ("age", "arm", "sex")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"markers": []}, "at least one marker"),
        ({"markers": ["x", jc.Marker("x", random="intercept")]}, "'x' more than once"),
        ({"markers": {"x", "y"}}, "whose order is fixed"),
        ({"markers": [1]}, "column's name or an expression"),
        ({"event": " "}, "event must be"),
        ({"grid": [0, 2, 1]}, "grid must increase, but 1 follows 2"),
        ({"grid": [0, 1, 1]}, "list each once"),
        ({"grid": [0, np.inf]}, "finite times"),
        ({"grid": "0,1,2"}, "as in .0, 1, 2."),
        ({"grid": np.array(4.0)}, "two or more"),
        ({"grid": True}, "two or more"),
        ({"grid": 0}, "1 to 200 intervals"),
        ({"baseline": [0, 1]}, "2 labels, but the grid has 3"),
        ({"baseline": [0.5, 1, 2]}, "whole number or a name"),
        ({"baseline": "gompertz"}, "interval, constant"),
        ({"link": "log"}, "probit, logit, cloglog"),
        ({"covariates": "dose", "time_varying": "dose"}, "cannot be both"),
        ({"origin": "entry"}, "origin needs a unit"),
        ({"origin": "entry", "unit": "hours"}, "days, weeks, months, years"),
    ],
)
def test_a_bad_model_is_refused_with_the_remedy(changes, message):
    with pytest.raises(jc.DataError, match=message):
        model(**changes)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (jc.Marker, {"random": "none"}, "slope, intercept, all"),
        (jc.Marker, {"random": ["slope"]}, "must include 'intercept'"),
        (jc.Marker, {"trend": "spline"}, "linear, quadratic, cubic"),
        (jc.Marker, {"association": []}, "needs an association"),
        (jc.Marker, {"association": ["value", jc.Association()]}, "more than once"),
        (jc.Marker, {"association": "area"}, "value, slope, average"),
        (jc.Association, {"lag": -1}, "zero or more"),
        (jc.Association, {"lag": np.nan}, "zero or more"),
        (jc.Association, {"by_interval": "yes"}, "true or false"),
        (jc.Association, {"shared": True}, "shared must be"),
    ],
)
def test_a_bad_marker_is_refused_with_the_remedy(kind, options, message):
    with pytest.raises(jc.DataError, match=message):
        kind("value", **options)


@pytest.mark.parametrize(
    ("option", "most", "item"),
    [
        ("markers", limits.MAX_MARKERS, str),
        ("covariates", limits.MAX_COVARIATES, str),
        ("grid", limits.MAX_INTERVALS + 1, float),
    ],
)
def test_a_list_may_reach_its_limit_and_an_endless_one_is_refused(option, most, item):
    assert len(getattr(model(**{option: map(item, range(most))}), option)) == most
    with pytest.raises(jc.DataError, match="which is the limit"):
        model(**{option: map(item, itertools.count())})
