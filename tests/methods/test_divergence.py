"""Coefficients with no finite maximum, or about which a sample says nothing."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jc_jax as jc
from jc_jax.methods.subsets import draw_counts
from jc_jax.numerics.status import Status
from tests.methods.studies import (
    COX,
    GRID,
    POOLED,
    bind,
    covariate_model,
    estimates,
    everyone,
    quiet_fit,
    simulated_model,
    table_of,
)

METHODS = {"observed": jc.Observed(), "calibration": POOLED, "cox": COX}
MODEL = covariate_model()
pytestmark = pytest.mark.usefixtures("one_cox_shape")


@pytest.fixture(scope="module")
def visits():
    return jc.simulate(200, 2, grid=GRID, covariates={"z": "binary"})


def some(visits, event, count):
    return visits.id[visits.event == event].unique()[:count]


def without(estimator, ids):
    """A resample in which others take the places of these subjects."""
    counts, gone = everyone(estimator), np.isin(estimator.study.histories.ids, ids)
    counts[0, gone] = 0
    counts[0, np.flatnonzero(~gone)[: gone.sum()]] = 2
    return counts


@pytest.mark.parametrize("method", ["observed", "calibration"])
def test_a_level_with_no_event_diverges_alone(visits, method):
    safe = visits.assign(z=visits.id.isin(some(visits, 0, 8)) * 1)
    fit = quiet_fit(MODEL, safe, method=METHODS[method])
    assert any("diverged for the covariate 'z'" in text for text in fit.convergence_warnings)
    assert estimates(fit, "hazard_covariate") == [-np.inf]
    assert np.isfinite(estimates(fit, "association", "baseline")).all()


def test_the_other_coefficients_are_those_without_the_separated_subjects(visits):
    safe = visits.id.isin(some(visits, 0, 8))
    fit = quiet_fit(MODEL, visits.assign(z=safe * 1), method="observed")
    rest = quiet_fit(simulated_model(["x1", "x2"]), visits[~safe], method="observed")
    assert_allclose(fit.tidy().estimate[:-1], rest.tidy().estimate, atol=1e-5)


@pytest.mark.parametrize("method", ["observed", "calibration"])
def test_a_reference_level_with_no_event_takes_the_baselines_with_it(visits, method):
    safe = visits.assign(z=1 - visits.id.isin(some(visits, 0, 8)))
    fit = quiet_fit(MODEL, safe, method=METHODS[method])
    assert estimates(fit, "hazard_covariate") == [np.inf]
    assert np.isneginf(estimates(fit, "baseline")).all()
    assert np.isfinite(estimates(fit, "association")).all()


@pytest.mark.parametrize("sign", [1, -1])
def test_a_marker_that_foretells_each_event_diverges_in_its_direction(visits, sign):
    last = (visits.event == 1) & ~visits.id.duplicated(keep="last")
    fit = quiet_fit(MODEL, visits.assign(x1=sign * (visits.x1 + 20 * last)), method="observed")
    assert estimates(fit, "association")[0] == sign * np.inf


def test_a_strong_but_finite_effect_is_not_called_diverged(visits):
    last = (visits.event == 1) & ~visits.id.duplicated(keep="last")
    fit = quiet_fit(MODEL, visits.assign(x1=visits.x1 + 4 * last), method="observed")
    assert np.isfinite(fit.tidy().estimate).all()
    assert fit.diagnostics.converged


@pytest.mark.parametrize("method", METHODS)
def test_an_interval_with_no_event_affects_only_its_own_baseline(visits, method):
    kept = visits[~((visits.event == 1) & visits.event_time.between(1, 2))]
    values = quiet_fit(MODEL, kept, method=METHODS[method]).tidy().estimate
    assert values[4] == -np.inf
    assert np.isfinite(values.drop(4)).all()


@pytest.mark.parametrize("method", METHODS)
def test_a_resample_with_no_event_in_an_interval_is_kept(visits, method):
    estimator = bind(MODEL, visits, METHODS[method])
    estimator.point()
    gone = visits.id[(visits.event == 1) & visits.event_time.between(1, 2)]
    replicates = estimator.replicates([1], without(estimator, gone))
    values = table_of(estimator, replicates).iloc[0].to_numpy()
    assert replicates.status <= Status.DIVERGED
    assert np.flatnonzero(~np.isfinite(values)).tolist() == [4]
    assert values[4] == -np.inf


@pytest.mark.parametrize("method", METHODS)
def test_a_resample_with_no_event_at_all_says_nothing_about_the_associations(visits, method):
    few = visits[(visits.event == 0) | visits.id.isin(some(visits, 1, 12))]
    estimator = bind(MODEL, few, METHODS[method])
    estimator.point()
    replicates = estimator.replicates([1], without(estimator, some(visits, 1, 12)))
    (values,) = table_of(estimator, replicates).to_numpy()
    assert_allclose(values[:8], [np.nan] * 2 + [-np.inf] * 5 + [np.nan])


@pytest.mark.parametrize("method", ["observed", "calibration"])
def test_an_interval_in_which_everyone_fails_has_an_infinite_baseline(visits, method):
    doomed = visits.assign(event=1)
    values = quiet_fit(MODEL, doomed, method=METHODS[method]).tidy().estimate
    assert values[6] == np.inf
    assert np.isfinite(values.drop(6)).all()


@pytest.mark.parametrize("method", METHODS)
def test_a_level_missing_from_a_resample_leaves_only_its_own_coefficient_unknown(visits, method):
    rare = [*some(visits, 0, 2), *some(visits, 1, 2)]
    table = visits.assign(z=visits.id.isin(rare) * 1)
    estimator = bind(MODEL, table, METHODS[method])
    estimator.point()
    replicates = estimator.replicates(range(1, 9), without(estimator, rare).repeat(8, axis=0))
    assert (replicates.status == Status.CONVERGED).all()
    hazard = table_of(estimator, replicates).to_numpy()[:, :8]
    assert np.isfinite(hazard[:, :7]).all()
    assert np.isnan(hazard[:, 7]).all()


def test_a_marker_coefficient_of_a_missing_level_stays_out_of_its_interval(visits):
    rare = some(visits[visits.event_time > 2], 1, 1)
    table = visits.assign(z=visits.id.isin(rare) * 1)
    method = METHODS["calibration"]
    fit = quiet_fit(MODEL, table, method=method, bootstrap=12)
    place = np.isin(bind(MODEL, table, "observed").study.histories.ids, rare)
    missing = [not draw_counts(0, number, 200)[place].any() for number in range(1, 13)]
    assert 0 < sum(missing) < 12
    unknown = np.isnan(fit._record.replicates.parameters.fixed)
    assert unknown[:, 2].tolist() == missing
    assert unknown.sum() == sum(missing)


def test_a_rare_level_gives_one_warning_for_all_the_replicates_that_it_spoils(visits):
    rare = visits.assign(z=visits.id.isin([*some(visits, 1, 1), *some(visits, 0, 2)]) * 1)
    fit = quiet_fit(MODEL, rare, method="observed", bootstrap=100)
    counts = fit.diagnostics.estimates.set_index("term").loc["z"]
    (warning,) = fit.convergence_warnings
    assert f"{counts.diverged} diverged and up to {counts.no_value} give no value" in warning
