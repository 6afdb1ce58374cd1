"""Data that strain the search or have no proper maximum. Most share one compiled shape."""

import pickle
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy import special

import jc_jax as jc
from jc_jax.likelihood.coordinates import locate
from jc_jax.likelihood.quadrature.tables import SMOOTH, RuleTable
from jc_jax.likelihood.study.parts import KERNEL
from jc_jax.methods.exact.search.rounds import Search
from jc_jax.methods.subsets import draw_counts
from jc_jax.runtime import executables
from jc_jax.runtime.resources import Resources
from tests.methods.exact import brute_force
from tests.methods.exact.shared import each_subject, fit_of, rows
from tests.methods.studies import GRID


def simulated(subjects=300, **truth):
    return jc.simulate(subjects, ["x"], **({"grid": GRID, "seed": 1} | truth))


def exact(visits, grid=GRID, **options):
    return fit_of(visits, "x", grid, **options)


def estimator_of(fit):
    return fit.method.estimator(fit._record.design, fit._study_for(), 0, Resources())


@pytest.fixture(scope="module")
def visits():
    return simulated(association=0.6, jitter=0.2, missing=0.1, censoring=0.2)


@pytest.fixture(scope="module")
def fit(visits):
    return exact(visits)


def assert_equals_brute_force(fit, visits, order):
    ours, grid = each_subject(fit), fit.grid
    total = 0.0
    for name, patient in list(visits.groupby("id"))[:40]:
        expected = brute_force.log_likelihood(
            fit, patient, [brute_force.line], lambda x, g, v, k: [x[0](grid[k])], order=order
        )
        total += abs(ours[str(name)] - expected)
    assert total < 2e-3
    assert fit.log_likelihood == pytest.approx(sum(ours.values()), abs=5e-3)


@pytest.mark.parametrize(
    ("factor", "offset", "unit"), [(1e3, 0, 365.25), (1e-6, 0, 1), (1, 1e4, 0.01)]
)
def test_other_units_give_the_same_fit(visits, fit, factor, offset, unit):
    times = {name: visits[name] * unit for name in ("time", "event_time")}
    other = exact(visits.assign(x=visits.x * factor + offset, **times), [t * unit for t in GRID])
    scales = {"association": 1 / factor, "slope": factor / unit, "var_slope": (factor / unit) ** 2}
    for parameter, scale in (scales | {"correlation": 1, "residual_sd": factor}).items():
        ours, theirs = (rows(f, parameter)[["estimate", "std_error"]] for f in (other, fit))
        np.testing.assert_allclose(ours, theirs * scale, rtol=1e-4)
    jacobian = fit.usage.measurements[0] * np.log(factor)
    assert other.log_likelihood == pytest.approx(fit.log_likelihood - jacobian, abs=1e-5)
    assert other.convergence_warnings == ()


def test_a_study_of_another_size_compiles_nothing(fit):
    compiled = set(executables._in_memory)
    other = exact(simulated(1420, association=2.5, baseline=-5))
    assert (
        other.diagnostics.details["quadrature_nodes"] > fit.diagnostics.details["quadrature_nodes"]
    )
    assert not [key for key in set(executables._in_memory) - compiled if key[0] is KERNEL]


def test_each_subjects_likelihood_takes_no_finer_rule_than_it_needs(fit):
    with mock.patch.object(RuleTable, "uniform", wraps=SMOOTH.uniform) as rule:
        each_subject(fit)
    assert max(call.args[1] for call in rule.call_args_list) <= 3


def test_a_strong_association_refines_the_rule_until_it_holds():
    visits = simulated(association=2.5, baseline=-5, seed=3)
    fit = exact(visits)
    assert fit.diagnostics.details["quadrature_nodes"] >= 49
    assert fit.diagnostics.details["quadrature_error"] < 1e-3
    assert_equals_brute_force(fit, visits, order=80)


def test_a_rule_that_does_not_settle_is_reported():
    method = jc.Exact(tolerance=1e-7, max_nodes=512)
    fit = exact(simulated(association=2.5, baseline=-5, seed=3), method=method)
    assert "did not settle within 289 nodes" in fit.convergence_warnings[0]
    assert "quadrature not settled" in rows(fit, "association").note.item()


def test_one_visit_a_subject_is_integrated_correctly():
    visits = simulated(400, association=0.8, jitter=0.2).groupby("id").head(1)
    visits = visits.assign(time=np.random.default_rng(0).random(400) * visits.event_time)
    fit = exact(visits)
    assert fit.diagnostics.converged
    assert_equals_brute_force(fit, pd.concat([visits.assign(time=0.0, x=np.nan), visits]), order=60)


@pytest.mark.slow
def test_forty_intervals_are_integrated_correctly():
    grid = np.arange(41) / 8
    visits = simulated(500, grid=grid, visits=range(6), association=0.8, baseline=-3)
    fit = exact(visits, grid)
    assert abs(rows(fit, "association").estimate.item() - 0.8) < 0.15
    assert_equals_brute_force(fit, visits, order=60)


def test_an_interval_with_no_event_affects_only_its_baseline(visits):
    fit = exact(visits.assign(event=(visits.event > 0) & ~visits.event_time.between(1, 2)))
    table = fit.tidy()
    assert table.term[~np.isfinite(table.std_error)].tolist() == ["(1, 2]"]
    assert rows(fit, "baseline").estimate.iloc[2] == -np.inf
    assert ["(1, 2]" in warning for warning in fit.convergence_warnings] == [True]


@pytest.mark.parametrize(("noise", "seed"), [(0.02, 1), (0.3, 2), (0.75, 1)])
def test_events_decided_by_the_true_path_give_no_sound_estimate(noise, seed):
    fit = exact(simulated(120, association=1e3, baseline=-2e3, residual_sd=noise, seed=seed))
    assert rows(fit, "association").note.item().endswith(("diverged", "size not bounded"))
    assert any("separated" in warning for warning in fit.convergence_warnings)


def test_a_level_with_no_event_diverges_alone(visits):
    spared = (visits.event == 0) & (visits.id % 4 == 0)
    fit = exact(visits.assign(spared=spared * 1), covariates="spared")
    assert rows(fit, "hazard_covariate").estimate.item() == -np.inf
    assert 0.03 < rows(fit, "association").std_error.item() < 0.2
    assert np.isfinite(rows(fit, "baseline").std_error).all()
    assert ["'spared'" in warning for warning in fit.convergence_warnings] == [True]


def test_a_residual_sd_of_zero_has_no_standard_error():
    visits = simulated(residual_sd=1e-3, jitter=0.2, seed=2).groupby("id").head(2)
    fit = exact(visits)
    assert rows(fit, "residual_sd").note.item() == "boundary"
    assert rows(fit, "residual_sd").std_error.isna().all()
    assert "zero for the residual_sd" in fit.convergence_warnings[0]


def test_variances_that_two_visits_cannot_separate_are_named():
    visits = simulated(association=0, visits=[0, 0.25])
    last = np.random.default_rng(0).choice([0.5, 1, 2, 3, 4, 5, 5, 5], 301)[visits.id]
    fit = exact(visits.assign(event_time=last, event=last < 5))
    assert "The likelihood is flat" in fit.convergence_warnings[0]
    for parameter in ("var_intercept", "var_slope", "residual_sd"):
        assert rows(fit, parameter).note.item() == "not identified"
        assert rows(fit, parameter).std_error.isna().all()
    assert np.isfinite(rows(fit, "slope").std_error).all()


@pytest.mark.parametrize("field", ["covariance", "residual_variance"])
def test_a_search_that_starts_on_a_boundary_leaves_it(field):
    visits = simulated(jitter=0.2, covariance=[1, 0.5])
    # With no more visits than random effects, a residual variance of zero is a stationary point.
    fit = exact(visits.sample(frac=1, random_state=0).groupby("id").head(2))
    assert fit.convergence_warnings == ()
    estimator = estimator_of(fit)
    best = estimator._maximise(objective := estimator._objective())
    at = best.point.position.markers
    zeroed = {"covariance": at.covariance * [[1, 0], [0, 0]], "residual_variance": np.zeros(1)}
    moved = best.point.position.parameters._replace(markers=at._replace(**{field: zeroed[field]}))
    start = locate(estimator.design, moved)
    again = Search(objective, None, 2**15).run(start, objective.likelihood.plain_quadrature())
    assert again.check.log_likelihood == pytest.approx(best.check.log_likelihood, abs=2e-3)


def test_a_resample_equals_a_study_with_repeated_subjects(visits, fit):
    counts, ids = draw_counts(0, 1, 300), fit._study_for().histories.ids
    copies = [visits[visits.id == int(name)] for name in np.repeat(ids, counts)]
    expected = exact(pd.concat([patient.assign(id=i) for i, patient in enumerate(copies)])).tidy()
    estimator = estimator_of(fit)
    estimator.point()
    found = pickle.loads(pickle.dumps(estimator)).replicates([1], counts[None])
    values = estimator.design.table.values(found.parameters)[0]
    assert np.abs((values - expected.estimate) / expected.std_error).max() < 0.005


def test_the_bootstrap_agrees_with_the_hessian(visits, fit):
    resampled = exact(visits, bootstrap=60)
    assert resampled.convergence_warnings == ()
    np.testing.assert_allclose(resampled.tidy().std_error, fit.tidy().std_error, rtol=0.35)


def test_a_saved_fit_is_the_same(fit, tmp_path):
    fit.save(tmp_path / "fit")
    loaded = jc.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.tidy(), fit.tidy())
    assert (loaded.method, loaded.aic) == (jc.Exact(), 2 * 12 - 2 * fit.log_likelihood)


@pytest.mark.parametrize(
    "options", [{"tolerance": 0}, {"tolerance": "fine"}, {"tolerance": np.nan}, {"max_nodes": 7}]
)
def test_bad_options_are_refused_by_name(options):
    with pytest.raises(jc.DataError, match=next(iter(options))):
        jc.Exact(**options)


@pytest.mark.parametrize(
    ("markers", "association", "message"),
    [(11, jc.Association(by_interval=True), "22 dimensions"), (40, "value", "at most 3,000")],
)
def test_a_model_past_the_limits_is_refused(markers, association, message):
    grid = np.arange(25) / 6
    visits = jc.simulate(200, markers, grid=grid, association=0, visits=range(5), baseline=-2.2)
    described = [jc.Marker(f"x{p + 1}", association=association) for p in range(markers)]
    with pytest.raises(jc.DataError, match=message):
        fit_of(visits, described, grid)


@pytest.mark.slow
def test_a_hazard_that_sees_no_random_effect_is_a_probit_on_the_mean_slopes():
    marker = jc.Marker("x1", association="slope", random="intercept", trend_covariates="z")
    truth = {"covariates": {"z": "binary"}, "trend_covariate": 0.5, "association": [1.0]}
    visits = jc.simulate(400, [marker], grid=[0, 1, 2, 3], **truth)
    fit = fit_of(visits, [marker], [0, 1, 2, 3], baseline="constant")
    people = visits.drop_duplicates("id")
    rate = people.groupby("z").event.sum() / np.ceil(people.event_time).groupby(people.z).sum()
    effect = rows(fit, "association").estimate.item() * rows(fit, "trend_covariate").estimate.item()
    assert effect == pytest.approx(np.diff(special.ndtri(rate)).item(), abs=1e-4)
