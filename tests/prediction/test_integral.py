import numpy as np
import pytest
from scipy import special, stats

from jc_jax.likelihood.quadrature.rules import gauss_hermite
from jc_jax.links import LINKS
from jc_jax.prediction.dynamic import integral, rules
from jc_jax.prediction.dynamic.rules import ESTIMATE, Fineness
from jc_jax.terms import Terms
from jc_jax.terms.event import Outcomes
from jc_jax.terms.grid import GridHazard

LOG_NO_EVENT = {
    "probit": lambda eta: special.log_ndtr(-eta),
    "cloglog": lambda eta: -np.exp(np.minimum(eta, 200)),
}
TIME = np.linspace(-1, 1, 4)


def survival_after(link, predictor, finished, fineness):
    seen = Outcomes(finished, np.zeros_like(finished))
    integrals = integral.Integrals(predictor, np.zeros((0, finished.shape[1])), seen)
    return integral.survival_after(Terms(GridHazard(LINKS[link])), integrals, finished, fineness)


def dense(link, predictor, finished):
    """A sheared lattice that reaches far into the tail where unlikely survivors lie."""
    first, second = np.meshgrid(np.arange(-11, 7, 0.02), np.linspace(-6, 6, 31))
    z = np.array([first + np.arange(31)[:, None] * 0.618 % 1 * 0.02, second]).reshape(2, -1)
    log_alive = LOG_NO_EVENT[link](predictor[:, :1] + predictor[:, 1:] @ z).cumsum(axis=0)
    terms = np.vstack([np.zeros(z.shape[1]), log_alive]) - 0.5 * (z**2).sum(axis=0)
    curve = special.logsumexp(terms, axis=1)
    return np.exp(np.minimum(curve[1:] - curve[finished], 0))


@pytest.mark.parametrize("link", LOG_NO_EVENT)
@pytest.mark.parametrize(
    ("level", "slope", "at_estimate", "at_draw"),
    [
        (0.1, 0.02, 1e-6, 3e-3),
        (0.5, 0.2, 1e-6, 3e-3),
        (1, 0.7, 1e-6, 3e-3),
        (3, 0.5, 1e-4, 3e-3),
        (300, 30, 3e-3, 0.05),
    ],
)
def test_rules_hold_for_steep_hazards_and_unlikely_survivors(
    link, level, slope, at_estimate, at_draw
):
    cases = [(mean, finished) for mean in (-2.5, -1, 0, 1, 3) for finished in (0, 2)]
    predictors = [
        np.column_stack([(mean + 0.2 * TIME) * np.hypot(1, level), np.full(4, level), slope * TIME])
        for mean, _ in cases
    ]
    truth = np.array([dense(link, p, k) for p, (_, k) in zip(predictors, cases, strict=True)]).T
    finished = np.arange(4)[:, None] < [k for _, k in cases]
    for fineness, error in (ESTIMATE, at_estimate), (Fineness.for_draws(0.1), at_draw):
        found = survival_after(link, np.stack(predictors, axis=-1), finished, fineness)
        assert abs(found - truth).max() < error


def test_many_dimensions_match_the_multivariate_normal_distribution():
    rng = np.random.default_rng(0)
    mean, loading = rng.uniform(-2, -1, 4), rng.normal(0, 0.4, (4, 8))
    covariance = np.eye(4) + loading @ loading.T
    truth = stats.multivariate_normal(cov=covariance, seed=0).cdf(-mean)
    predictor = np.column_stack([mean, loading])[..., None]
    found = survival_after("probit", predictor, np.zeros((4, 1), dtype=bool), ESTIMATE)
    assert found[-1, 0] == pytest.approx(truth, abs=5e-4)


@pytest.mark.parametrize("error", [1e-6, 1e-5, 1e-4, 2e-3, 1e-2])
def test_a_continuous_hazard_gets_rules_that_meet_their_bound(error):
    z = np.arange(-9, 9, 0.02)
    steepest = rules._steepest_slopes(Fineness(error, 2**15), None)
    for order, slope in zip(rules._ORDERS[:-1], steepest, strict=False):
        level, rule = np.linspace(-4 - slope, 3 + slope, 41)[:, None], gauss_hermite(order)
        found = np.exp(LOG_NO_EVENT["cloglog"](level + slope * rule.points) + rule.log_weight)
        truth = np.exp(LOG_NO_EVENT["cloglog"](level + slope * z)) * 0.02 * stats.norm.pdf(z)
        assert abs(found.sum(axis=1) - truth.sum(axis=1)).max() < 0.4 * error
