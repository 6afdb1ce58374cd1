import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jc_jax as jc
from jc_jax.design.markers.summaries import summarise
from jc_jax.design.parameters import MixedParameters
from jc_jax.likelihood.gaussian import marginal as gaussian
from jc_jax.methods.two_stage.pairwise import fitter
from jc_jax.methods.two_stage.pairwise.pooling import SubjectPool
from jc_jax.methods.two_stage.pairwise.projection import project
from jc_jax.methods.two_stage.pairwise.visits import VisitsModel, task_of
from jc_jax.runtime import places
from jc_jax.runtime.resources import Resources
from tests.methods import dense
from tests.methods.studies import (
    GRID,
    bind,
    compiled,
    everyone,
    pbc_model,
    reference,
    resampled,
    simulated_model,
)

ALBUMIN = jc.Marker("log(albumin)", random="intercept")
NLME = {
    "bili_albumin_slopes": ["log(bili)", "log(albumin)"],
    "bili_albumin": ["log(bili)", ALBUMIN],
    "bili_albumin_covariates": [jc.Marker("log(bili)", covariates=["age", "sex"]), ALBUMIN],
    "bili": ["log(bili)"],
    "bili_chol_slopes": ["log(bili)", "log(chol)"],
    "bili_quadratic": [jc.Marker("log(bili)", trend="quadratic", random="all")],
}


def visits_model(estimator):
    design, histories = estimator.design, estimator.study.histories
    data = summarise(histories, design.paths)
    return VisitsModel(
        data, design.scaling.columns(histories), design.paths.mean_maps, design.paths.random
    )


def only(fitted):
    return MixedParameters(
        fitted.fixed_effects[0], fitted.covariance[0, 0], fitted.residual_variance[0]
    )


def log_densities(data, columns, model):
    mean, covariance = model.fixed_effects @ columns, model.covariance[..., None]
    batch = jax.tree.map(lambda array: array[None], data)
    found = compiled(gaussian.marginal, batch, mean, covariance, model.residual_variance)
    return found.log_density[0]


@pytest.mark.parametrize("name", NLME)
def test_the_maximum_equals_that_of_nlme(name):
    expected = reference("nlme")["marginal"][name]
    estimator = bind(pbc_model(NLME[name]), jc.datasets.pbc(), "naive")
    model, paths = visits_model(estimator), estimator.design.paths
    fitted, termination = model.fit(everyone(estimator), Resources())
    assert not termination.status.any()
    fixed, covariance, residual_sd = paths.to_user(only(fitted))
    order = sorted(expected["fixed"], key=lambda key: expected["markers"].index(key.split(":")[0]))
    assert_allclose(fixed, [expected["fixed"][key] for key in order], rtol=1e-4)
    assert_allclose(covariance, expected["covariance"], rtol=1e-3, atol=2e-6)
    assert_allclose(residual_sd, expected["residual_sd"], rtol=1e-4)
    standard = log_densities(model.data, model.columns, only(fitted)).sum()
    change_of_scale = model.data.count.sum(axis=1) @ np.log(paths.marker_scale)
    assert standard - change_of_scale == pytest.approx(expected["log_likelihood"], abs=1e-5)


@pytest.fixture(scope="module")
def three_markers():
    visits = jc.simulate(150, grid=GRID, covariance=0.15 + 0.2 * np.eye(6), missing=0.1, seed=4)
    estimator = bind(simulated_model(), visits, "naive")
    ids = estimator.study.histories.ids
    line = dense.powers(dense.wide(visits, "time", ids), 2)
    blocks = [dense.Block(dense.wide(visits, x, ids), line, line) for x in ("x1", "x2", "x3")]
    return estimator, blocks


def assert_same_model(estimator, fitted, expected):
    for found, wanted in zip(estimator.design.paths.to_user(only(fitted)), expected, strict=True):
        assert_allclose(found, np.squeeze(wanted), atol=2e-5)


@pytest.mark.parametrize("threads", [1, 2])
def test_three_markers_get_the_average_of_their_pairs(three_markers, threads):
    estimator, blocks = three_markers
    fitted, _ = visits_model(estimator).fit(everyone(estimator), Resources(), threads=threads)
    assert_same_model(estimator, fitted, dense.pairwise(blocks))


def maximise_sum(counts, *model):
    return fitter.maximise_sum(task_of(counts, *model), 128)[0]


def test_the_pseudo_likelihood_equals_a_brute_force_maximum(three_markers):
    estimator, blocks = three_markers
    model, counts = visits_model(estimator), places.padded(everyone(estimator))
    start = fitter.cold_start(1, 1, model.random)
    found = compiled(maximise_sum, counts, model.pool, model.mean_maps, model.random, start)
    expected = dense.maximum(blocks, parts=[(0, 1), (0, 2), (1, 2)])
    assert np.abs(expected.covariance - dense.pairwise(blocks).covariance).max() > 2e-4
    assert_same_model(estimator, found, expected)


def test_pooled_rows_have_the_likelihood_of_the_subjects_that_they_replace():
    markers = [jc.Marker("x1", covariates="age"), "x2"]
    visits = jc.simulate(500, 2, grid=GRID, covariates={"age": "normal"}, missing=0.03)
    estimator = bind(simulated_model(markers), visits, "naive")
    model, rng = visits_model(estimator), np.random.default_rng(0)
    stratum, included = np.arange(500) % 2, np.arange(500) % 7 > 0
    pool = SubjectPool.of(model.data, model.columns, stratum, included)
    counts = resampled(estimator, 3)
    counts[0] = 1
    counts[2, stratum == 1] = 0
    root = rng.normal(size=(4, 4))
    anywhere = MixedParameters(rng.normal(size=(4, 2)), root @ root.T, np.array([0.3, 0.7]))
    each = log_densities(model.data, model.columns, anywhere) * included
    sample = compiled(lambda weights, pool: pool.sample(weights, 2, 2), places.padded(counts), pool)
    assert (sample.used < 0.7 * included.sum()).all()
    assert not sample.weight[np.arange(512) >= sample.used[:, None]].any()
    for r, weights in enumerate(counts):
        rows = jax.tree.map(lambda array, r=r: array[r], sample)
        pooled = log_densities(rows.data, rows.columns, anywhere) * rows.weight
        found = np.bincount(rows.stratum, pooled, 2)
        assert_allclose(found, np.bincount(stratum, weights * each), rtol=1e-10, atol=1e-10)


def test_a_sound_covariance_is_not_moved_by_the_projection():
    root = np.random.default_rng(0).normal(size=(20, 5, 5)) * np.logspace(-4, 4, 5)[:, None]
    found = project(root @ root.mT)
    assert_allclose(found.covariance, root @ root.mT, rtol=1e-9)
    assert not found.largest_change.any()


def test_the_projection_mends_the_correlations_and_keeps_the_variances():
    # With equal correlations r < -1/2, dropping the negative root leaves correlations of -1/2.
    sd = np.array([0.01, 1.0, 50.0])
    found = project((1.8 * np.eye(3) - 0.8) * np.outer(sd, sd))
    assert_allclose(found.covariance, (1.5 * np.eye(3) - 0.5) * np.outer(sd, sd))
    assert_allclose(found.root @ found.root.T, found.covariance)
    assert (found.smallest_eigenvalue, found.largest_change) == pytest.approx((-0.6, 0.3))


def test_a_variance_of_zero_survives_the_projection():
    covariance = np.array([[2.0, 0.0, 1.0], [0.0, 0.0, 0.0], [1.0, 0.0, 3.0]])
    assert_allclose(project(covariance).covariance, covariance, atol=1e-14)
