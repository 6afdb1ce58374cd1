"""Errors and tests with few or unequal clusters, against refits and dense formulas."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jc_jax as jc
from benchmarks.studies.clusters import MODEL, SIZES, trial
from jc_jax.data.validate.clusters import effective_number, few_clusters_notes
from jc_jax.fitting import fit_quietly
from jc_jax.methods import leverage
from jc_jax.methods.leverage import Leverage, Regressors
from jc_jax.numerics.uncertainty import percentile_p, percentile_spread, widened

FEW = (150, 90, 60, *[20] * 7)
SIMPLE = replace(
    MODEL, markers=[jc.Marker("x", random="intercept", covariates="arm")], baseline="constant"
)


def regression(sizes=(30, 14, 9, 4, 4, 3, 3, 2)):
    """Least squares, for which one Newton step is a whole refit."""
    rng, cluster = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    x = np.c_[np.ones(len(cluster)), cluster % 2, rng.normal(size=(len(cluster), 2))]
    return cluster, x, rng.normal(size=len(cluster))


def leverage_of(cluster, x):
    rows = Regressors(cluster, x[:, None], np.ones((len(x), 1)))
    return Leverage(np.bincount(cluster), x.shape[1], [rows])


def refit_moves(cluster, x):
    """[clusters, coefficients, subjects]: what takes the outcomes to each cluster's move."""
    kept = [(cluster != k)[:, None] * x for k in np.unique(cluster)]
    return np.linalg.pinv(x) - np.linalg.pinv(kept)


def test_the_jackknife_of_a_regression_is_that_of_real_refits():
    cluster, x, y = regression()
    influence = np.linalg.pinv(x) * (y - x @ np.linalg.pinv(x) @ y)
    by_cluster = np.array([np.bincount(cluster, row) for row in influence]).T
    found = leverage_of(cluster, x).jackknife(by_cluster)
    assert_allclose(found, refit_moves(cluster, x) @ y, atol=1e-12)


def test_the_bias_and_the_degrees_of_freedom_are_those_of_the_quadratic_form():
    cluster, x, _ = regression()
    found = leverage_of(cluster, x).adjustment(np.eye(4))
    for j, moves in enumerate(refit_moves(cluster, x).swapaxes(0, 1)):
        roots = np.linalg.eigvalsh(moves.T @ moves)
        assert found.bias[j] == pytest.approx(roots.sum() / np.linalg.inv(x.T @ x)[j, j])
        assert found.freedom[j] == pytest.approx(roots.sum() ** 2 / (roots**2).sum())


def test_the_degrees_of_freedom_of_a_joint_test_match_the_variance_of_its_covariance():
    cluster, x, _ = regression()
    moves = refit_moves(cluster, x)[:, 2:] @ np.random.default_rng(1).normal(size=(len(x), 40_000))
    root = np.linalg.cholesky(np.einsum("ksr,ktr->st", moves, moves) / 40_000)
    whitened = np.linalg.inv(root) @ moves
    variance = np.einsum("ksr,ktr->str", whitened, whitened).var(axis=-1).sum()
    found = leverage_of(cluster, x).joint_freedom(np.eye(4)[2:])
    assert found == pytest.approx(2 * 3 / variance, rel=0.03)


def test_two_arms_of_equal_clusters_get_the_degrees_of_freedom_of_a_t_test():
    cluster, x, _ = regression([5] * 12)
    assert leverage_of(cluster, x[:, :2]).adjustment(np.eye(2)).freedom[1] == pytest.approx(10)


def test_small_clusters_may_go_without_a_matrix_of_their_own(monkeypatch):
    cluster, x, _ = regression((200, 150, 100, *[1] * 300))
    whole = leverage_of(cluster, x).adjustment(np.eye(4))
    monkeypatch.setattr(leverage, "_MOST_NUMBERS", 5 * 4**2)
    assert_allclose(leverage_of(cluster, x).adjustment(np.eye(4))[:2], whole[:2], rtol=0.02)


@pytest.mark.slow
def test_a_stratum_that_is_one_cluster_keeps_its_error_among_very_many(monkeypatch):
    visits = jc.simulate(600, 1, grid=None, covariates={"centre": list("abcdefghijkl")})
    columns = {"id": "id", "time": "time", "event_time": "event_time", "event": "event"}
    marker = jc.Marker("x1", random="intercept")
    model = jc.JointModel(marker, **columns, baseline="constant", strata="centre", cluster="centre")
    expected = model.fit(visits).tidy().std_error
    # This leaves room for the matrices of four of the twelve clusters.
    monkeypatch.setattr(leverage, "_MOST_NUMBERS", 4 * 13**2)
    assert_allclose(model.fit(visits).tidy().std_error, expected, rtol=0.05)


def test_widened_normal_replicates_have_students_limits_and_p_value():
    normal = stats.norm.ppf(np.linspace(0, 1, 20_001))[:, None] + 3
    wider, scale = widened(normal, 4, clusters=5), np.sqrt(5 / 4)
    limits = np.ravel(percentile_spread(normal, 0.95, wider)[1:])
    assert_allclose(limits, stats.t.interval(0.95, 4, 3, scale), rtol=1e-3)
    assert percentile_p(wider)[0] == pytest.approx(2 * stats.t.sf(3 / scale, 4), rel=1e-3)
    variances = widened(np.exp(normal[1:-1]), 4, 5, ["var_slope"])
    assert_allclose(np.log(variances), widened(normal[1:-1], 4, 5))


def test_the_warning_goes_by_the_effective_number_of_clusters():
    unequal, equal = (np.repeat(np.arange(24), sizes) for sizes in SIZES.values())
    assert effective_number(equal) == pytest.approx(24)
    assert few_clusters_notes("The cluster", equal) == []
    assert "the effective number is 6.5" in few_clusters_notes("The cluster", unequal)[0]
    assert "only 5 clusters" in few_clusters_notes("The cluster", equal % 5)[0]


@pytest.fixture(scope="module")
def visits():
    return trial(0, FEW)


@pytest.fixture(scope="module")
def fit(visits):
    return fit_quietly(SIMPLE, visits)


@pytest.mark.slow
def test_the_errors_are_those_of_refits_without_each_cluster(visits, fit):
    table, alone = fit.tidy(), replace(SIMPLE, cluster=None)
    refits = [fit_quietly(alone, visits[visits.centre != k]).tidy() for k in range(len(FEW))]
    moves = np.array([refit.estimate - table.estimate for refit in refits])
    # Leaving out a share h of a mean's data moves it with h / (1 − h) times its variance.
    arm = visits.groupby("centre").arm.first().to_numpy()
    arm_sizes, share = np.bincount(arm, FEW)[arm], np.divide(FEW, sum(FEW))
    of_arm = (FEW / (arm_sizes - FEW) / arm_sizes).sum() / (1 / np.bincount(arm, FEW)).sum()
    bias = np.where(table.term.str.contains("arm"), of_arm, (share / (1 - share)).sum())
    expected = np.sqrt((moves**2).sum(axis=0) / bias)
    chosen = ~table.parameter.isin(["baseline", "intercept"])
    assert_allclose(table.std_error[chosen], expected[chosen], rtol=0.15)


@pytest.mark.slow
def test_each_row_has_students_interval_and_test_also_once_saved(fit, tmp_path):
    fit.save(tmp_path / "fit.jcfit")
    table = jc.load(tmp_path / "fit.jcfit").tidy()
    pd.testing.assert_frame_equal(table, fit.tidy())
    arm = table.query("parameter == 'hazard_covariate'").iloc[0]
    student = stats.t(arm.df, arm.estimate, arm.std_error)
    assert arm.df < 5
    assert_allclose([arm.conf_low, arm.conf_high], student.interval(0.95))
    assert arm.p_value == pytest.approx(2 * min(student.cdf(0), student.sf(0)))
    assert "the effective number is 5.2" in " ".join(str(fit).split())


@pytest.mark.slow
def test_the_draws_behind_predictions_are_about_as_wide_as_the_tables_intervals(fit):
    table = fit.tidy()[:3]
    low, high = np.quantile(fit._record.draws.hazard, [0.025, 0.975], axis=0)
    assert_allclose(high - low, table.conf_high - table.conf_low, rtol=0.25)


@pytest.mark.slow
def test_an_effect_of_one_cluster_keeps_the_models_error_and_is_flagged(visits):
    alone = visits.assign(arm=(visits.centre == 1) * 1)
    clustered, plain = (fit_quietly(m, alone) for m in (SIMPLE, replace(SIMPLE, cluster=None)))
    arm, independent = (f.tidy().set_index("parameter").iloc[2] for f in (clustered, plain))
    assert arm.note == "rests on one cluster"
    assert arm.std_error > 0.8 * independent.std_error
    assert sum("single cluster" in text for text in clustered.convergence_warnings) == 1


@pytest.mark.slow
def test_a_test_of_one_change_over_time_is_students_and_causes_get_the_fewer_df(visits):
    association = jc.Association(over_time=jc.Piecewise([3]))
    model = replace(
        SIMPLE,
        markers=[jc.Marker("x", random="intercept", association=association)],
        event={"odd": "event and odd == 1", "even": "event and odd == 0"},
    )
    fit = fit_quietly(model, visits.assign(odd=visits.id % 2))
    test = fit.diagnostics.details["change_over_time"][0]
    assert test["denominator_df"] < 6
    student = 2 * stats.t.sf(np.sqrt(test["chi_square"]), test["denominator_df"])
    assert test["p_value"] == pytest.approx(student)
    arm = fit.compare_causes().query("term == 'arm'").iloc[0]
    assert arm.df == fit.tidy().query("term == 'arm'").df.min()
    assert arm.p_value == pytest.approx(2 * stats.t.sf(abs(arm.difference) / arm.std_error, arm.df))


@pytest.mark.parametrize("grid", [None, pytest.param(range(8), marks=pytest.mark.slow)])
def test_a_bootstrap_of_few_clusters_is_widened_by_the_designs_degrees_of_freedom(visits, grid):
    model = replace(MODEL, grid=grid, baseline="constant") if grid else MODEL
    fit = fit_quietly(model, visits, method="observed", bootstrap=50)
    table = fit.tidy()
    (row,) = np.flatnonzero(table.term == "arm")
    subjects = visits.groupby("id").first()
    design = leverage_of(subjects.centre.to_numpy(), np.c_[np.ones(len(subjects)), subjects.arm])
    assert table.df[row] == pytest.approx(design.adjustment(np.eye(2)).freedom[1], rel=0.2)
    plain = np.ptp(np.quantile(fit._rows.sample[:, row], [0.025, 0.975]))
    factor = stats.t.ppf(0.975, table.df[row]) / 1.96 * np.sqrt(10 / 9)
    assert table.conf_high[row] - table.conf_low[row] == pytest.approx(factor * plain, rel=0.1)
