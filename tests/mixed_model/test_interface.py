"""The model and its result, as a user meets them."""

import dataclasses
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jc_jax as jc


@pytest.fixture(scope="module")
def visits(study):
    return study(200, covariates={"age": "normal", "arm": "binary"}, seed=4)


@pytest.fixture(scope="module")
def found(visits, fit):
    return fit(["x1", "x2", "x3"], visits)


def test_building_a_model_loads_no_jax():
    code = "import sys, jc_jax; jc_jax.MixedModel('x', id='i', time='t'); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "jc_jax.mixed_model" in loaded
    assert "jax" not in loaded


def test_a_model_is_a_frozen_value():
    model = jc.MixedModel("x", id="i", time="t")
    assert {model} == {jc.MixedModel([jc.Marker("x")], id="i", time="t")}
    assert dataclasses.replace(model, time="day").time == "day"
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.time = "day"


def test_rows_are_named_as_in_a_joint_fit(found):
    table = found.tidy()
    assert list(table) == [
        "parameter",
        "term",
        "estimate",
        "std_error",
        "conf_low",
        "conf_high",
        "p_value",
    ]
    assert " ".join(table.parameter.unique()) == (
        "intercept slope var_intercept var_slope correlation residual_sd"
    )
    assert_allclose(np.diag(found.fixed_covariance), table.std_error[:6] ** 2)
    assert_allclose(np.diag(found.random_covariance)[::2], table.estimate[6:9])
    assert found.log_likelihood is None


def test_the_level_sets_the_limits(found, visits, fit):
    half = fit(["x1", "x2", "x3"], visits, level=0.5)
    pd.testing.assert_frame_equal(half.tidy(), found.tidy(level=0.5))
    row = half.tidy().iloc[0]
    assert row.conf_high - row.estimate == pytest.approx(0.67449 * row.std_error, rel=1e-5)
    assert "50% interval" in str(half)


def test_changing_a_returned_table_leaves_the_fit_alone(found):
    def tables():
        return found.tidy(), found.random_covariance, found.fixed_covariance, found.pairs

    before = [table.copy() for table in tables()]
    for table in tables():
        table.iloc[0, 2] = 7
    assert all(a.equals(b) for a, b in zip(before, tables(), strict=True))


def test_a_fit_survives_pickling(found):
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


def test_all_that_is_left_out_is_counted_and_printed(visits, fit):
    holes = visits.copy()
    holes.loc[holes.id == 1, ["x1", "x2"]] = np.nan
    holes.loc[holes.id == 2, "x2"] = np.nan
    holes.loc[[20, 21], "time"] = np.nan
    with pytest.warns(jc.DataWarning, match="no time") as caught:
        found = fit(["x1", "x2"], holes)
    assert caught[0].filename == fit.__code__.co_filename
    assert found.data_warnings == (str(caught[0].message),)
    assert dataclasses.astuple(found.usage)[:3] == (199, 993, (993, 988))
    for line in (
        "Used 199 subjects and 993 visits.",
        "Left out 1 subject: no usable value of any marker.",
        "Left out 5 visits: no value of any marker.",
        "Left out 2 visits: no time.",
        "Values missing at the visits used: 5 of x2.",
    ):
        assert line in str(found)


def test_covariates_may_stand_in_a_table_of_subjects(visits, fit):
    markers = [jc.Marker("x1", covariates=["age", "arm"]), "x2"]
    subjects = visits[["id", "age", "arm"]].drop_duplicates()
    apart = fit(markers, visits.drop(columns=["age", "arm"]), subjects)
    pd.testing.assert_frame_equal(apart.tidy(), fit(markers, visits).tidy())


def test_the_markers_of_a_joint_model_serve_as_they_are(found, visits, fit):
    marker = jc.Marker("x1", association=["slope", jc.Association(interaction="absent")])
    pd.testing.assert_frame_equal(fit([marker, "x2", "x3"], visits).tidy(), found.tidy())


def test_times_may_be_dates(found, visits):
    dated = visits.assign(date=pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * visits.time, "D"))
    model = jc.MixedModel(
        ["x1", "x2", "x3"], id="id", time="date", origin="2020-01-01", unit="weeks"
    )
    pd.testing.assert_frame_equal(model.fit(dated).tidy(), found.tidy())


def test_names_stay_text_in_a_notebook(visits, fit):
    page = fit(["<b>x</b>", "x2"], visits.rename(columns={"x1": "<b>x</b>"}))._repr_html_()
    assert "&lt;b&gt;x&lt;/b&gt;" in page
    assert "<b>x</b>" not in page


@pytest.mark.parametrize(
    ("markers", "rows", "options", "message"),
    [
        (["x1", "x9"], "time >= 0", {}, "x9"),
        (["x1", "x1"], "time >= 0", {}, "more than once"),
        ("x1", "time == 0", {}, "two or more values of the time"),
        (jc.Marker("x1", trend="cubic"), "time < 3", {}, "not identifiable"),
        ("x1", "time >= 0", {"level": 95}, "level must lie"),
        ("x1", "time >= 0", {"memory": "lots"}, "memory must be"),
    ],
)
def test_bad_input_is_refused_with_its_cause(markers, rows, options, message, visits, fit):
    with pytest.raises(jc.DataError, match=message):
        fit(markers, visits.query(rows), **options)
