"""The checks take shortcuts in a large study, which must give what the slow way gives."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag

import jc_jax as jc
from jc_jax.checks import outliers, ties
from jc_jax.data.prepare.pipeline import prepare
from jc_jax.data.validate import derived
from jc_jax.design.markers.effects import effects_given_evidence
from jc_jax.design.markers.evidence import Evidence
from jc_jax.design.markers.paths import PathDesign
from jc_jax.design.markers.summaries import summarise
from jc_jax.design.scaling import Scaling

COLUMNS = {"id": "id", "time": "day / 365.25", "event_time": "futime / 365.25"}
MODEL = jc.JointModel(["albumin", "platelet", "log(protime)"], **COLUMNS, event="status == 2")


@pytest.fixture(scope="module")
def study():
    """The platelets are missing at some visits, and the other two markers never are."""
    return prepare(MODEL, jc.datasets.pbc())


@pytest.mark.parametrize("digits", [1, 3, 8])
def test_short_moves_are_counted_as_from_the_ranks_of_all_values(digits):
    rng = np.random.default_rng(0)
    ordered = np.sort(rng.standard_t(2, 5000)).round(digits)
    value = ordered[np.argsort(np.arange(5000) + rng.normal(0, 3, 5000))]
    pairs = rng.random(4999) < 0.8
    distinct, rank = np.unique(value, return_inverse=True)
    expected = np.bincount(np.abs(np.diff(rank))[pairs])[:3]
    assert_array_equal(ties._short_moves(value, pairs, distinct), expected)
    assert expected[1:].all()


def test_far_values_and_summaries_do_not_depend_on_the_size_of_a_chunk(study):
    paths = PathDesign(MODEL.markers, study.coding, Scaling.of(study.histories))
    whole = outliers.find_outliers(paths, study.histories)
    summaries = summarise(study.histories, paths)
    with mock.patch("jc_jax.data.study._ROWS_AT_ONCE", 7):
        assert_allclose(outliers.find_outliers(paths, study.histories), whole)
        for found, expected in zip(summarise(study.histories, paths), summaries, strict=True):
            assert_allclose(found, expected, atol=1e-12)
    assert len(whole) > 10


@pytest.mark.parametrize("markers", [1, 4, 20])
def test_few_random_effects_or_many_are_conditioned_as_by_inverting_a_matrix(markers):
    """The covariance is singular, and the first subject has no measurement."""
    rng, terms = np.random.default_rng(0), 2 * markers
    factor, basis = rng.normal(size=(terms, terms - 1)), rng.normal(size=(markers, 3, 2, 5))
    basis[..., 0] = 0
    score, blocks = basis.sum(axis=1), np.einsum("pvai,pvbi->pabi", basis, basis)
    evidence = Evidence(np.zeros(5), score, blocks, np.zeros((0, 0, 5)), np.zeros(0, int))
    sigma = factor @ factor.T
    found = effects_given_evidence(sigma, evidence)
    for i in range(5):
        variance = np.linalg.solve(np.eye(terms) + sigma @ block_diag(*blocks[..., i]), sigma)
        assert_allclose(found.root[..., i] @ found.root[..., i].T, variance, atol=1e-9)
        assert_allclose(found.mean[:, i], variance @ score[..., i].ravel(), atol=1e-9)


def test_ranks_share_ties_and_skip_missing_values_as_in_pandas():
    values = np.random.default_rng(0).choice([np.nan, -1.0, 0.0, 0.5, 2.0, 7.0], 50)
    assert_array_equal(derived._ranks(values), pd.Series(values).rank())


@pytest.mark.parametrize("count", [0, 5, 400])
def test_few_subjects_or_many_are_taken_with_all_their_values(study, count):
    who = np.random.default_rng(0).choice(312, count)
    given, taken = study.histories.measurements, study.take(who).histories.measurements
    for series, found in zip(given, taken, strict=True):
        rows = [(k, row) for k, i in enumerate(who) for row in np.flatnonzero(series.subject == i)]
        subject, row = np.array(rows, dtype=int).reshape(-1, 2).T
        assert_array_equal(found.subject, subject)
        assert_array_equal([found.time, found.value], [series.time[row], series.value[row]])
    assert taken[0].time is taken[2].time
