"""A prediction's integral over continuous time, where four nodes in a stretch are too few."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jc_jax as jc
from jc_jax.prediction.dynamic import time_rule
from tests.prediction.oracle import invented_fit, model_of

MARKER = jc.Marker("x1", random="intercept")
PATIENTS = {"id": [1, 2], "time": [0, 0], "x1": [1.2, -0.5]}
TIMES = [0.5, 3.9]


def invented(table, baseline, hazard, slope=0.0, **options):
    """A fit with a random intercept of N(0, 0.25) and errors of SD 0.5."""

    def change(parameters):
        parameters.hazard[:], parameters.fixed[:] = hazard, [0.0, slope]
        parameters.covariance[:], parameters.residual_sd[:] = 0.25, 0.5

    model = model_of([MARKER], grid=None, baseline=baseline, **options)
    return invented_fit(model, table, change=change)


def mean_survival(cumulative, association, mean, variance):
    """E exp(−H·exp(α·b)) at each H, for a normal intercept b."""
    z = np.linspace(-8, 8, 321)
    weight, factor = np.exp(-0.5 * z**2), np.exp(association * (mean + np.sqrt(variance) * z))
    return np.exp(-np.outer(cumulative, factor)) @ weight / weight.sum()


def true_survival(cumulative, association, landmark=0.0):
    at = cumulative(np.array([landmark, *TIMES]))
    curves = np.array([mean_survival(at, association, x / 2, 0.125) for x in PATIENTS["x1"]])
    return (curves[:, 1:] / curves[:, :1]).ravel()


@pytest.mark.parametrize("landmark", [0, pytest.param(1e-6, marks=pytest.mark.slow)])
def test_weibull_with_a_small_shape_has_its_closed_form(table, landmark, monkeypatch):
    shape = 0.15
    fit = invented(table, "weibull", [0.8, np.log(0.5 * shape), shape])
    truth = true_survival(lambda t: 0.5 * t**shape, 0.8, landmark)
    found = fit.predict(PATIENTS, landmark=landmark, times=TIMES, intervals=False)
    assert_allclose(found.survival, truth, atol=5e-5)
    monkeypatch.setattr(time_rule, "PARTS", (1,))
    with pytest.warns(jc.ConvergenceWarning, match="over time did not settle for 2 subjects"):
        fit.predict(PATIENTS, landmark=landmark, times=TIMES, intervals=False)


@pytest.mark.slow
def test_a_population_has_its_closed_form_too(table):
    fit = invented(table, "weibull", [0.8, np.log(0.5 * 0.15), 0.15])
    found = fit.population_risk({"id": [1]}, times=TIMES, intervals=False).estimate
    assert_allclose(
        1 - found, mean_survival(0.5 * np.array(TIMES) ** 0.15, 0.8, 0, 0.25), atol=2e-4
    )


@pytest.mark.slow
def test_a_steep_slope_has_its_closed_form(table):
    rate = 14.0
    fit = invented(table, "constant", [1.0, np.log(rate) - rate * TIMES[-1]], slope=rate)
    truth = true_survival(lambda t: np.exp(rate * (t - TIMES[-1])), 1.0)
    found = fit.predict(PATIENTS, landmark=0, times=TIMES, intervals=False)
    assert_allclose(found.survival, truth, atol=5e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jc_jax.DataWarning")
def test_only_the_patient_whose_event_comes_at_once_gets_shorter_stretches(table):
    table = table.assign(event=table.event * (1 + table.id % 2))
    causes = {"first": "event == 1", "second": "event == 2"}
    fit = invented(table, "constant", [1.0, 0.0, -4.0, -2.0], slope=1.0, event=causes)
    patients = {"id": [1, 2], "time": [0, 0], "x1": [-3.0, 9.0]}
    found = fit.predict_risk(patients, landmark=0, times=TIMES, intervals=False)

    z, time = np.linspace(-6, 6, 61)[:, None], np.linspace(0, 3.9, 39_001)
    for patient, x in zip(patients["id"], patients["x1"], strict=True):
        factor = np.exp(x / 2 + np.sqrt(0.125) * z - 4)
        survival = np.exp(-factor * np.expm1(time) - np.exp(-2) * time)
        second = np.exp(-2) * np.trapezoid(survival, time) @ np.exp(-0.5 * z[:, 0] ** 2)
        rows = found[found.id == patient].reset_index(drop=True)
        assert rows.risk.iloc[-1] == pytest.approx(second / np.exp(-0.5 * z**2).sum(), abs=5e-5)
        alone = {"id": [patient], "time": [0], "x1": [x]}
        assert_frame_equal(fit.predict_risk(alone, landmark=0, times=TIMES, intervals=False), rows)
