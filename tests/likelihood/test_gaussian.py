from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

from jc_jax.data.study import Coding, Histories, Measurements
from jc_jax.design.markers.paths import PathDesign
from jc_jax.design.markers.summaries import summarise
from jc_jax.design.scaling import Scaling
from jc_jax.likelihood.gaussian import marginal as gaussian
from jc_jax.model.marker import Marker

SUBJECTS = 30
MARKERS = {
    "one line": [Marker("a")],
    "two lines": [Marker("a"), Marker("b")],
    "three shapes": [Marker("a", trend="quadratic"), Marker("b"), Marker("c", random="intercept")],
}


@pytest.fixture(scope="module", params=MARKERS)
def case(request):
    """Subjects with none to five values a marker, some at one time, and a singular covariance."""
    markers, rng = MARKERS[request.param], np.random.default_rng(0)
    measurements = []
    for _ in markers:
        subject = np.repeat(np.arange(SUBJECTS), rng.integers(0, 6, SUBJECTS))
        time = rng.integers(0, 9, len(subject)) / 2
        time = time[np.lexsort([time, subject])]
        measurements.append(Measurements(subject, time, rng.normal(size=len(subject))))
    empty = np.zeros((0, SUBJECTS))
    histories = Histories(np.arange(SUBJECTS), tuple(measurements), empty, empty[:, None])
    paths = PathDesign(markers, Coding((0.0, 4.0)), Scaling(((0.0, 1.0),) * len(markers)))
    root = rng.normal(size=(paths.terms, paths.terms - 1)) * paths.random.reshape(-1, 1)
    mean, noise = rng.normal(size=(paths.terms, SUBJECTS)), rng.uniform(0.2, 2, len(markers))
    with jax.enable_x64(True):
        arguments = summarise(histories, paths), mean, (root @ root.T)[..., None], noise
        found = jax.tree.map(np.asarray, jax.jit(gaussian.marginal)(*arguments))
    return SimpleNamespace(
        paths=paths, histories=histories, mean=mean, sigma=root @ root.T, noise=noise, found=found
    )


def dense(case, i, noise=None):
    """One subject's basis, residuals and their covariance."""
    own = [(m.time[m.subject == i], m.value[m.subject == i]) for m in case.histories.measurements]
    basis = linalg.block_diag(*(case.paths.basis(p, time) for p, (time, _) in enumerate(own)))
    noise = np.repeat(case.noise if noise is None else noise, [len(time) for time, _ in own])
    residual = np.concatenate([value for _, value in own]) - basis @ case.mean[:, i]
    return basis, residual, basis @ case.sigma @ basis.T + np.diag(noise)


def log_densities(case, noise=None):
    subjects = (dense(case, i, noise) for i in range(SUBJECTS))
    logpdf = stats.multivariate_normal.logpdf
    return np.array([logpdf(r, cov=variance) if len(r) else 0.0 for _, r, variance in subjects])


def test_the_likelihood_equals_a_dense_gaussian_log_density(case):
    assert_allclose(case.found.log_density, log_densities(case), atol=1e-9)


def test_the_score_and_the_precision_equal_their_dense_forms(case):
    for i in range(SUBJECTS):
        basis, residual, variance = dense(case, i)
        weighted = basis.T @ np.linalg.inv(variance)
        assert_allclose(case.found.score[:, i], weighted @ residual, atol=1e-9)
        assert_allclose(case.found.precision[..., i], weighted @ basis, atol=1e-9)


def test_the_noise_score_is_the_slope_in_the_log_variance(case):
    for found, step in zip(case.found.noise_score, 1e-5 * np.eye(len(case.noise)), strict=True):
        up, down = (log_densities(case, case.noise * np.exp(s)) for s in (step, -step))
        assert_allclose(found, (up - down) / 2e-5, atol=1e-6)


def test_the_derivatives_of_the_inverse_equal_finite_differences():
    root, change = np.random.default_rng(0).normal(size=(2, 3, 4, 4))
    matrix, change = root @ root.mT + np.eye(4), change + change.mT
    with jax.enable_x64(True):
        derive = jax.jit(lambda a, b: jax.jvp(gaussian.invert, (a,), (b,))[1])
        inverse, log_determinant = derive(matrix.T, change.T)
    up, down = matrix + 1e-6 * change, matrix - 1e-6 * change
    assert_allclose(inverse, (np.linalg.inv(up) - np.linalg.inv(down)).T / 2e-6, atol=1e-7)
    assert_allclose(log_determinant, np.log(np.linalg.det(up) / np.linalg.det(down)) / 2e-6, 1e-6)
