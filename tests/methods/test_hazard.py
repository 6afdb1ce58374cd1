import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jc_jax.links import LINKS
from jc_jax.methods.two_stage import hazard

THRESHOLD = {"probit": stats.norm, "logit": stats.logistic, "cloglog": stats.gumbel_l}


def log_probability(link, eta, failed):
    return np.where(failed, THRESHOLD[link].logcdf(eta), THRESHOLD[link].logsf(eta))


def outcome(link, eta, failed):
    with jax.enable_x64(True):
        found = jax.jit(LINKS[link].outcome)(eta, failed)
        return jax.tree.map(np.asarray, found)


@pytest.mark.parametrize("link", THRESHOLD)
def test_a_link_and_its_derivatives_equal_scipy(link):
    eta, failed = np.tile(np.linspace(-12, 5, 50), 2), np.repeat([0.0, 1.0], 50)
    found = outcome(link, eta, failed)
    down, here, up = (log_probability(link, eta + step, failed) for step in (-1e-3, 0, 1e-3))
    assert_allclose(found.log_probability, here, rtol=1e-10, atol=1e-13)
    assert_allclose(found.score, (up - down) / 2e-3, rtol=1e-6, atol=1e-6)
    assert_allclose(found.information, (2 * here - up - down) / 1e-6, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("link", THRESHOLD)
def test_far_in_the_tails_a_link_is_finite_and_points_back(link):
    far = np.geomspace(20, 1e6, 25)
    eta, failed = np.tile(np.r_[-far, far], 2), np.repeat([0.0, 1.0], 50)
    found, wrong = outcome(link, eta, failed), (eta > 0) != failed
    assert np.isfinite(found).all()
    assert (found.information >= 0).all()
    assert (np.sign(found.score[wrong]) == -np.sign(eta[wrong])).all()
    assert_allclose(found.log_probability[~wrong], 0, atol=1e-8)


@pytest.mark.parametrize("link", THRESHOLD)
def test_the_likelihood_and_its_gradient_equal_a_sum_over_person_periods(link):
    rng = np.random.default_rng(0)
    rows = hazard.PersonPeriods(
        rng.normal(size=(4, 20)),
        rng.normal(size=(2, 5, 20)),
        rng.random((2, 20)),
        rng.integers(3, size=(5, 20)) * 1.0,
        rng.integers(2, size=(5, 20)) * 1.0,
    )
    root = rng.normal(size=(5, 2, 3, 3))
    error = (root @ root.mT).transpose(2, 3, 0, 1)
    terms = hazard.SharedDesign(rng.normal(size=(3, 5, 4)), rng.normal(size=(3, 2)), error)

    def plain(theta):
        total = 0.0
        for k, i in np.ndindex(5, 20):
            x = terms.design[:, k] @ rows.regressors[:, i] + terms.pick @ rows.varying[:, k, i]
            eta = theta @ x / np.sqrt(1 + theta @ (error[:, :, k] @ rows.products[:, i]) @ theta)
            total += rows.weight[k, i] * log_probability(link, eta, rows.failed[k, i])
        return total

    theta = np.array([0.3, -0.2, 0.4])
    with jax.enable_x64(True):
        both = jax.jit(jax.value_and_grad(hazard.log_likelihood), static_argnums=3)
        value, gradient = both(theta, rows, terms, LINKS[link])
    assert_allclose(value, plain(theta), rtol=1e-12)
    slopes = [(plain(theta + step) - plain(theta - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    assert_allclose(gradient, slopes, rtol=1e-6)
