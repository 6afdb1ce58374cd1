"""Accuracy by cause, against R's riskRegression and prodlim."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jc_jax as jc
from jc_jax.data.kaplan_meier import kaplan_meier
from tests.methods.studies import reference

CASES = reference("risk_regression")["cases"]
FIRST = jc.datasets.pbc().query("day == 0")
MONTHS, RISK = np.ceil(FIRST.futime / 30), FIRST.bili / (FIRST.bili + 6)


@pytest.mark.parametrize("case", CASES)
def test_scores_and_their_errors_match(case):
    options = {name: case[name] for name in ("cause", "landmark", "horizon")}
    found = jc.score_risks(RISK, MONTHS, FIRST.status, **options, groups=1, bootstrap=2000)
    assert_allclose(found.scores.estimate, case["estimate"], rtol=1e-8)
    assert_allclose(found.scores.std_error, case["std_error"], rtol=0.1)
    assert found.calibration.observed[0] == pytest.approx(case["risk"])
    assert any("count as controls" in note for note in found.notes)


@pytest.mark.parametrize("case", CASES)
def test_aalen_johansens_variance_matches(case):
    chosen = case["landmark"] < MONTHS
    time, code = MONTHS[chosen].to_numpy(), FIRST.status[chosen].to_numpy()
    curve = kaplan_meier(time, code > 0, np.array([case["horizon"]]), cause=code == case["cause"])
    assert np.sqrt(curve.variance[0]) == pytest.approx(case["risk_std_error"], rel=1e-6)


def test_causes_may_be_names_if_censoring_is_named():
    names, times = FIRST.status.map({0: "alive", 1: "transplant", 2: "death"}), (0, 100.5)
    options = {"landmark": times[0], "horizon": times[1], "bootstrap": 0}
    found = jc.score_risks(RISK, MONTHS, names, cause="death", censored="alive", **options)
    assert_allclose(found.scores.estimate, CASES[1]["estimate"])
    with pytest.raises(jc.DataError, match="as censored="):
        jc.score_risks(RISK, MONTHS, names, cause="death", **options)
    with pytest.raises(jc.DataError, match="as in cause=2"):
        jc.score_risks(RISK, MONTHS, FIRST.status, **options)
