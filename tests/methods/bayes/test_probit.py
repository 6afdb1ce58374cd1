from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special

from jc_jax.methods.bayes import probit
from jc_jax.methods.two_stage.hazard import PersonPeriods, SharedDesign
from jc_jax.runtime.resources import Resources
from tests.methods.exact.shared import cuda_platforms, kernel_calls

SUBJECTS, ERRORS = 200, np.array([0.1, 0.5])
DESIGN = SimpleNamespace(hazard=SimpleNamespace(baseline=np.array([[False], [True]])))


@pytest.fixture(scope="module")
def problem():
    """Two imputations of one marker in one interval."""
    rng = np.random.default_rng(0)
    values = rng.normal(size=(2, SUBJECTS))
    failed = rng.normal(size=(2, 1, SUBJECTS)) < 0.6 * values[:, None] - 0.7
    ones, error = np.ones((2, 1, SUBJECTS)), np.zeros((2, 2, 2, 1, 1))
    error[:, 0, 0, 0, 0] = ERRORS
    rows = PersonPeriods(
        np.stack([values, ones[:, 0]], 1), np.zeros((2, 0, 1, SUBJECTS)), ones, ones, failed
    )
    return rows, SharedDesign(np.tile(np.eye(2)[:, None], (2, 1, 1, 1)), np.zeros((2, 2, 0)), error)


@pytest.fixture(scope="module")
def sampled(problem):
    with kernel_calls() as calls:
        return probit.sample(DESIGN, *problem, np.zeros(2), 0, Resources(workers=2)), calls


@pytest.mark.parametrize("m", [0, 1])
def test_each_imputations_draws_match_its_posterior_on_a_grid(problem, sampled, m):
    rows, found = problem[0], sampled[0]
    alpha, level = np.meshgrid(np.linspace(-0.5, 3, 120), np.linspace(-2.5, 0.5, 120))
    eta = (alpha[..., None] * rows.regressors[m, 0] + level[..., None]) / np.sqrt(
        1 + ERRORS[m] * alpha[..., None] ** 2
    )
    log_density = special.log_ndtr(eta * (2 * rows.failed[m, 0] - 1.0)).sum(axis=-1)
    weight = np.exp(log_density - (alpha / 2.5) ** 2 / 2 - (level / 5) ** 2 / 2).ravel()
    points = np.stack([alpha.ravel(), level.ravel()])
    sd = np.sqrt(np.diag(np.cov(points, aweights=weight)))
    assert np.abs((found.draws[m].mean(axis=0) - np.average(points, 1, weight)) / sd).max() < 0.15
    np.testing.assert_allclose(found.draws[m].std(axis=0), sd, rtol=0.15)
    assert found.r_hat[m].max() < 1.02
    assert found.ess_bulk[m].min() > 200
    assert not found.stats["diverging"][m].any()


def test_an_imputation_does_not_depend_on_its_batch(problem, sampled):
    rows, terms = (type(part)(*(array[1:] for array in part)) for part in problem)
    alone = probit.sample(DESIGN, rows, terms, np.zeros(2), 0, Resources(), first=1)
    np.testing.assert_array_equal(alone.draws[0], sampled[0].draws[1])


def test_the_kernels_lower_for_cuda(sampled):
    assert [cuda_platforms(kernel, *call) for kernel, call in sampled[1].items()] == [("cuda",)] * 2
