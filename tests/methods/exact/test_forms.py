"""Every association, trend and link. A case holds several, since each costs a compilation."""

from typing import Any, NamedTuple

import numpy as np
import pytest

import jc_jax as jc
from tests.methods.exact import brute_force
from tests.methods.exact.brute_force import average, line, slope
from tests.methods.exact.shared import each_subject, fit_of, rows

GRID = (0, 1, 2, 3)
SPLINE = jc.NaturalSpline([1.5])


class Case(NamedTuple):
    markers: list
    truth: dict
    bases: list
    predictor: Any
    dimensions: int
    model: dict | None = None
    grid: tuple = GRID
    subjects: int = 1500


def powers(degree):
    return lambda t: np.asarray(t)[..., None] ** np.arange(degree + 1)


def broken(t):
    return np.stack([np.ones_like(t), t, np.maximum(t - 1.5, 0)], axis=-1)


def correlated(*variances):
    sds = np.sqrt(variances)
    return np.outer(sds, sds) * (0.3 + 0.7 * np.eye(len(sds)))


BY_INTERVAL = jc.Association(by_interval=True)
CASES = {
    "value, slope, average, lag and covariates": Case(
        [
            jc.Marker("a", association=["value", "slope"]),
            jc.Marker("b", association=["average", jc.Association(lag=1)], trend="quadratic"),
        ],
        {
            "association": [0.4, -0.7, 0.6, -0.5],
            "curve": 0.1,
            "covariance": correlated(0.6, 0.3, 0.6, 0.4),
            "covariates": {"age": "normal"},
            "time_varying": {"switched": "switch"},
            "hazard_covariate": {"age": 0.3, "switched": -0.6},
        },
        [line, powers(2)],
        lambda x, g, visit, k: [
            *(x[0](k), slope(x[0], k), average(x[1], k), x[1](k - 1)),
            *(visit.age, visit.switched),
        ],
        2,
        {"covariates": "age", "time_varying": "switched"},
    ),
    "random effects, a shared mean and the logit": Case(
        [
            jc.Marker("a", association=["random_intercept", "random_slope"]),
            jc.Marker("b", random="intercept", association=jc.Association(shared="both")),
            jc.Marker("c", random="intercept", association=jc.Association(shared="both")),
        ],
        {"association": [0.6, -0.9, 0.8], "slope": 0.2, "covariance": correlated(1, 0.4, 1, 1)},
        [line] * 3,
        lambda x, g, visit, k: [g[0][:, 0], g[0][:, 1], (x[1](k) + x[2](k)) / 2],
        1,
        {"link": "logit"},
    ),
    "intervals, interactions and the cloglog": Case(
        [
            jc.Marker(
                "a",
                association=["value", jc.Association(interaction="z")],
                covariates="z",
                trend_covariates="z",
            ),
            jc.Marker("b", random="intercept", association=BY_INTERVAL),
        ],
        {
            "association": [0.3, 0.5, 0.7, 0.0, -0.7],
            "covariance": correlated(0.6, 0.3, 1),
            "covariates": {"z": "binary"},
            "marker_covariate": -0.5,
            "trend_covariate": 0.3,
        },
        [line] * 2,
        lambda x, g, v, k: [x[0](k), x[0](k) * v.z, *(x[1](k) * (k == j) for j in range(3))],
        3,
        {"link": "cloglog"},
    ),
    "a broken line and a random square": Case(
        [
            jc.Marker("a", trend=jc.BrokenLine([1.5]), random="all"),
            jc.Marker("b", trend="quadratic", random="all"),
        ],
        {
            "association": [0.5, -0.4],
            "curve": [-0.4, 0.1],
            "covariance": correlated(0.6, 0.3, 0.3, 0.6, 0.3, 0.03),
        },
        [broken, powers(2)],
        lambda x, g, visit, k: [x[0](k), x[1](k)],
        3,
    ),
    "a spline and a cubic": Case(
        [
            jc.Marker("a", trend=SPLINE, random="all"),
            jc.Marker("b", trend=jc.Polynomial(3), random="intercept"),
        ],
        {
            "association": [0.5, -0.4],
            "curve": [-0.5, 0.3, -0.1],
            "covariance": correlated(0.6, 0.3, 0.5, 0.6),
        },
        [lambda t: SPLINE.basis(t, (0, 3)), powers(3)],
        lambda x, g, visit, k: [x[0](k), x[1](k)],
        3,
    ),
    "six dimensions": Case(
        [jc.Marker(name, association=BY_INTERVAL) for name in "abc"],
        {"association": [0.4] * 6 + [0.0] * 6 + [-0.3] * 6, "covariance": 0.4},
        [line] * 3,
        lambda x, g, v, k: [x[p](k / 2) * (k == j) for p in range(3) for j in range(6)],
        6,
        grid=(0, 0.5, 1, 1.5, 2, 2.5, 3),
        subjects=250,
    ),
}
SLOW = ("six dimensions",)


@pytest.fixture(
    scope="module",
    params=[pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in CASES],
)
def fitted(request):
    case = CASES[request.param]
    model = case.model or {}
    visits = jc.simulate(
        case.subjects,
        case.markers,
        grid=case.grid,
        link=model.get("link", "probit"),
        baseline=-1.5,
        residual_sd=0.4,
        visits=np.arange(0, 3.1, 0.5),
        missing=0.15,
        censoring=0.2,
        **case.truth,
    )
    return case, visits, fit_of(visits, case.markers, case.grid, **model)


def test_the_likelihood_equals_the_integral_over_all_random_effects(fitted):
    case, visits, fit = fitted
    ours = each_subject(fit)
    sampled = fit.diagnostics.details["quadrature_rule"] == "quasi-Monte Carlo"
    subjects = [patient for _, patient in visits.groupby("id")][:16]
    assert {bool(patient.event.iloc[0]) for patient in subjects} == {True, False}
    for patient in subjects:
        # With 6 nodes per dimension, the brute force itself is off by up to 2e-5.
        expected = brute_force.log_likelihood(
            fit, patient, case.bases, case.predictor, lambda row, t: [row.z + 0 * t, row.z * t], 7
        )
        assert ours[str(patient.id.iloc[0])] == pytest.approx(
            expected, abs=3e-3 if sampled else 2e-5
        )
    assert sum(ours.values()) == pytest.approx(fit.log_likelihood, abs=0.3 if sampled else 2e-3)


def test_the_truth_is_recovered(fitted):
    case, _, fit = fitted
    truth = {"baseline": -1.5, "residual_sd": 0.4, "slope": 0.0} | case.truth
    truth["hazard_covariate"] = list(truth.get("hazard_covariate", {}).values())
    for parameter in set(truth) & set(fit.tidy().parameter):
        found = rows(fit, parameter)
        assert (abs(found.estimate - truth[parameter]) < 3.5 * found.std_error).all(), found
    assert rows(fit, "association").std_error.max() < 10 / np.sqrt(case.subjects)
    assert fit.convergence_warnings == ()


def test_the_integral_has_the_rank_of_the_loading(fitted):
    case, _, fit = fitted
    assert fit.diagnostics.details["quadrature_dimensions"] == case.dimensions
