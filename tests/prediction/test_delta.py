"""Limits from one gradient: against differences of whole predictions, and against the draws."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special

import jc_jax as jc
from benchmarks.studies import limits
from jc_jax.prediction.dynamic import curves, delta
from jc_jax.prediction.dynamic.forecast import Forecaster
from tests.prediction.oracle import invented_fit, model_of

pytestmark = pytest.mark.filterwarnings("ignore::jc_jax.DataWarning")
LIMITS = ["conf_low", "conf_high"]
CAUSES = {"first": "event == 1", "second": "event == 2"}


def with_estimate(fit, **fields):
    return jc.Fit(
        replace(fit._record, estimate=replace(fit._record.estimate, **fields)), fit._study
    )


def paired(fit, size, pairs=2):
    """Give a fit some pairs of draws, which lie so far to either side of its estimate."""
    rng, at = np.random.default_rng(0), fit._record.estimate.parameters

    def moves(shape):
        half = size * rng.normal(size=(pairs, *shape))
        return np.concatenate([half, -half])

    draws = at.map(lambda value: value + moves(value.shape))
    factor = np.linalg.cholesky(at.covariance) + moves(at.covariance.shape)
    draws = draws._replace(limit=0 * draws.limit, covariance=factor @ factor.mT)
    return with_estimate(fit, draws=draws.map(lambda values: values[None]))


def by_draws(monkeypatch, fit, *arguments, **options):
    with monkeypatch.context() as patch:
        patch.setattr(delta, "steps_from_estimate", lambda record: None)
        return fit.predict_risk(*arguments, **options)


def log_hazard(risk):
    return np.log(-np.log1p(-risk))


@pytest.fixture
def uneven(patient):
    """One patient with gaps, one who was seen once, and an unlikely survivor."""
    unlikely = patient.assign(id="unlikely", x1=patient.x1 + 14)
    return pd.concat([patient, patient[:1].assign(id="once", arm="a"), unlikely])


def case(name, table, patients):
    covariates = {"covariates": "arm", "time_varying": "switched"}
    table = table.assign(event=table.event * (1 + table.id % 2)) if "causes" in name else table
    if name == "binary":
        table, patients = (
            t.assign(x2=(t.x2 > 1.3).where(t.x2.notna()) * 1) for t in (table, patients)
        )
    models = {
        "grid": lambda: model_of(**covariates),
        "causes": lambda: model_of(
            "x1", grid=None, baseline="constant", event=CAUSES, **covariates
        ),
        "causes on a grid": lambda: model_of("x1", event=CAUSES, link="logit"),
        "binary": lambda: model_of(
            ["x1", jc.Marker("x2", family="binary", random="intercept", covariates="arm")],
            grid=None,
        ),
    }
    return invented_fit(models[name](), table), patients


@pytest.mark.parametrize(
    "name",
    [
        "grid",
        *(
            pytest.param(n, marks=pytest.mark.slow)
            for n in ("causes", "causes on a grid", "binary")
        ),
    ],
)
def test_the_gradient_gives_the_spread_of_whole_predictions(name, table, uneven, monkeypatch):
    fit, patients = case(name, table, uneven)
    fit, asked = paired(fit, 1e-3), {"landmark": "last", "times": [1.5, 2.8, 3, 3.2, 3.5]}
    monkeypatch.delattr(Forecaster, "_percentiles")
    scale, draws = special.logit if fit.model.competes else log_hazard, fit._record.draws
    each = [
        with_estimate(fit, parameters=draws.map(lambda values, d=d: values[d]))
        .predict_risk(patients, **asked, intervals=False)
        .risk
        for d in range(4)
    ]
    ahead, behind = np.split(scale(np.array(each)), 2)
    std_error = np.sqrt(((ahead - behind) ** 2 / 4).mean(axis=0))
    low, high = scale(fit.predict_risk(patients, **asked)[LIMITS].to_numpy().T)
    assert_allclose((high - low) / (2 * 1.96), std_error, rtol=0.02)


def test_the_limits_are_those_of_the_draws_to_their_monte_carlo_error(exact, fresh, monkeypatch):
    patients = fresh[fresh.id <= 20]
    quick = exact.predict_risk(patients, landmark=1)
    drawn = by_draws(monkeypatch, exact, patients, landmark=1)
    std_error = (quick.conf_high - quick.conf_low) / (2 * 1.96)
    apart = (quick[LIMITS] - drawn[LIMITS]).div(std_error, axis=0).abs().to_numpy()
    assert 0 < apart.mean() < 0.15
    assert apart.max() < 0.5


def test_draws_give_the_limits_that_a_line_cannot(table, patient, monkeypatch):
    fit = invented_fit(model_of(), table)
    wide = paired(fit, 1e-3, pairs=10)
    wide._record.estimate.draws.hazard[0, :, -1] += np.repeat([3, -3], 10)
    found, drawn = (
        wide.predict_risk(patient, landmark=1),
        by_draws(monkeypatch, wide, patient, landmark=1),
    )
    assert (found.conf_low == drawn.conf_low).tolist() == [False, False, True]

    # At a variance of zero, both draws of a pair lie above the estimate.
    at_boundary = paired(fit, 1e-3, pairs=10)
    at_boundary._record.estimate.draws.covariance[..., 1, 1] += 0.05
    drawn = by_draws(monkeypatch, at_boundary, patient, landmark=0)
    assert_frame_equal(at_boundary.predict_risk(patient, landmark=0)[1:], drawn[1:])


def test_only_a_finite_normal_approximation_has_a_gradient(exact, fit):
    assert (
        delta.steps_from_estimate(exact._record).count == 2 + exact._record.estimate.free_parameters
    )
    assert exact.diagnostics.details["limits_of_risks"] == "delta method"
    assert delta.steps_from_estimate(fit._record) is None
    clustered = with_estimate(exact, freedom=np.full(len(exact.tidy()), 8.0))
    assert delta.steps_from_estimate(clustered._record) is None
    draws = exact._record.estimate.draws
    diverged = with_estimate(exact, draws=draws._replace(limit=draws.limit + np.eye(1, 6)))
    assert delta.steps_from_estimate(diverged._record) is None


@pytest.mark.slow
def test_a_large_call_without_padding_gives_a_patient_the_same(table, uneven, monkeypatch):
    fit, patients = case("binary", table, uneven)
    fit, asked = paired(fit, 0.02), {"landmark": "last", "times": [3, 3.5]}
    alone = [fit.predict(visits, **asked) for _, visits in patients.groupby("id", sort=False)]
    monkeypatch.setattr(curves, "_MANY_SUBJECTS", 1)
    assert_frame_equal(
        fit.predict(patients, **asked), pd.concat(alone, ignore_index=True), rtol=1e-9
    )


@pytest.mark.slow
def test_the_limits_cover_the_true_risks_of_a_small_study():
    by_run = limits.outcomes(limits.DESIGNS[1], runs=80, workers=1).groupby("run").covered.mean()
    assert by_run.sem() < 0.025
    assert abs(by_run.mean() - 0.95) < 3 * by_run.sem()
