"""The leapfrog step, and what the warm-up makes of its draws."""

import jax
import numpy as np
import pytest

from jc_jax.methods.bayes import nuts, warmup
from jc_jax.runtime.settings import jax_settings

ROOT = np.array([[2.0, 0.5, 0], [0, 0.3, -1], [0.2, 0, 5]])
COVARIANCE, MEAN = ROOT.T @ ROOT, np.array([1.0, -2, 30])


def normal(y):
    gradient = np.linalg.inv(COVARIANCE) @ (MEAN - y)
    return 0.5 * gradient @ (y - MEAN), gradient


def skewed(y):
    return (y - jax.numpy.exp(y)).sum(), 1 - jax.numpy.exp(y)


def stepped(density, step_size, y_and_momentum):
    y, momentum = y_and_momentum[:3], y_and_momentum[3:]
    moved = nuts.leapfrog(density, ROOT, step_size, (y, momentum, None, density(y)[1]))
    return jax.numpy.concatenate(moved[:2])


def test_a_step_in_a_normal_density_is_a_rotation():
    z, momentum = np.random.default_rng(0).normal(size=(2, 3))
    with jax_settings():
        found = np.asarray(stepped(normal, 1.1, np.r_[MEAN + z @ ROOT, momentum]))
    cos, sin = np.cos(1.1), np.sin(1.1)
    expected = np.r_[MEAN + (cos * z + sin * momentum) @ ROOT, cos * momentum - sin * z]
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_a_step_in_any_density_is_reversible_and_keeps_volume():
    start = np.random.default_rng(0).normal(size=6) / 4
    with jax_settings():
        there = jax.jit(lambda point, step_size: stepped(skewed, step_size, point))
        np.testing.assert_allclose(there(there(start, 0.3), -0.3), start, rtol=1e-9)
        assert np.linalg.det(jax.jit(jax.jacfwd(there))(start, 0.3)) == pytest.approx(1)


def test_the_preconditioner_learns_a_normal_covariance_from_draws_that_are_too_narrow():
    y = MEAN + 0.5 * np.random.default_rng(0).normal(size=(2, 2000, 3)) @ ROOT
    gradient = (MEAN - y) @ np.linalg.inv(COVARIANCE)
    found = warmup.refined(np.diag([10, 0.1, 1]), y, gradient) @ np.linalg.inv(ROOT)
    np.testing.assert_allclose(found.T @ found, np.eye(3), atol=0.03)


def test_chains_that_have_not_moved_leave_the_preconditioner_as_it_was():
    y = np.repeat(np.random.default_rng(0).normal(size=(2, 1, 3)), 10, axis=1)
    np.testing.assert_allclose(warmup.refined(ROOT, y, -y), ROOT, atol=1e-12)


def test_the_last_step_size_makes_a_tree_turn_before_it_comes_full_circle():
    adapted = np.geomspace(0.005, nuts.LONGEST_STEP, 500)
    chosen = warmup.turning(adapted)
    assert ((0.6 * adapted < chosen) & (chosen <= adapted)).all()
    angles = chosen[:, None] * (2 ** np.arange(1, 12) - 1)
    first = np.where(angles > np.pi, angles, np.inf).min(axis=1)
    assert (np.sin(first) < -0.1).all()
    assert first.max() < 2 * np.pi


@pytest.mark.parametrize("length", [20, 21, 300, 1001])
def test_the_windows_fill_the_warmup(length):
    windows = warmup.windows(length)
    assert [number for window in windows for number in window] == list(range(length))
    assert min(map(len, windows)) >= 3
