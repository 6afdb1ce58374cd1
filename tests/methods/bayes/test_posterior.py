"""The sampler on one small model, whose every parameter has a prior in its own units."""

from dataclasses import replace
from types import SimpleNamespace
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist
from scipy import stats

import jc_jax as jc
from jc_jax.fitting import fit_quietly
from jc_jax.methods.bayes import guided, legs, sampler, wait, warmup
from jc_jax.methods.bayes.density import TARGET
from jc_jax.methods.bayes.surrogate import Surrogate
from jc_jax.runtime.arviz_import import import_arviz
from jc_jax.runtime.kernel import width_of
from jc_jax.runtime.resources import Resources
from jc_jax.runtime.settings import jax_settings
from tests.methods.exact import brute_force
from tests.methods.exact.shared import COLUMNS, cuda_platforms, kernel_calls, rows

GRID = (0, 1, 2)
MODEL = jc.JointModel("x", grid=GRID, **COLUMNS)
SIGNED = {
    "association": (0, 0.7),
    "baseline": (-0.8, 0.4),
    "intercept": (0, 0.5),
    "slope": (0, 0.4),
}
POSITIVE = {"var_intercept": (-0.3, 0.5), "var_slope": (-1.5, 0.5), "residual_sd": (-0.7, 0.3)}
METHOD = jc.Bayes(
    priors={name: dist.Normal(*arguments) for name, arguments in SIGNED.items()}
    | {name: dist.LogNormal(*arguments) for name, arguments in POSITIVE.items()}
    | {"correlation": dist.LKJ(2, 2.0)},
    warmup=100,
)
SAMPLERS = {"guided HMC": {}, "NUTS": {"target_accept": 0.9}}
KERNELS = {"guided HMC": "glide", "NUTS": "advance"}


def from_prior(rng, size=()):
    """Along the table's rows. In two dimensions, LKJ(2) is Beta(2, 2) stretched over (−1, 1)."""
    names = ("association", "baseline", "baseline", "intercept", "slope")
    signed = [rng.normal(*SIGNED[name], size) for name in names]
    first, second, noise = (rng.lognormal(*arguments, size) for arguments in POSITIVE.values())
    return np.array([*signed, first, second, 2 * rng.beta(2, 2, size) - 1, noise])


def study_of(truth, subjects, seed):
    association, early, late, intercept, slope, first, second, correlation, noise = truth
    between = correlation * np.sqrt(first * second)
    return jc.simulate(
        subjects,
        ["x"],
        grid=GRID,
        association=association,
        baseline=[early, late],
        intercept=intercept,
        slope=slope,
        covariance=[[first, between], [between, second]],
        residual_sd=noise,
        event_at="end",
        seed=seed,
    )


def sampled(visits, workers=1, seed=0, vmap_width=None, **options):
    settings = {"workers": workers, "seed": seed, "vmap_width": vmap_width}
    return fit_quietly(MODEL, visits, method=replace(METHOD, **options), **settings)


def draws_of(fit):
    return fit._record.design.table.values(fit._record.draws)


@pytest.fixture(scope="module")
def visits():
    return study_of([0.6, -0.8, -0.6, 0.2, 0.1, 0.7, 0.25, 0.3, 0.5], 120, seed=1)


@pytest.fixture(scope="module")
def fit(visits):
    return sampled(visits, draws=600)


def sampler_of(fit):
    return fit.diagnostics.details["sampler"]


@pytest.mark.parametrize("name", SAMPLERS)
def test_the_posterior_equals_that_of_importance_sampling(visits, name):
    """The weights are the priors of SciPy times the likelihood that `exact` is tested with."""
    fit = sampled(visits, draws=600, **SAMPLERS[name])
    assert sampler_of(fit) == name
    draws, design = draws_of(fit), fit._record.design
    proposal = stats.multivariate_t(draws.mean(axis=0), 1.1 * np.cov(draws.T), df=8, seed=0)
    points = proposal.rvs(4000)
    points = points[(points[:, [5, 6, 8]] > 0).all(axis=1) & (np.abs(points[:, 7]) < 1)]
    between = points[:, 7] * np.sqrt(points[:, 5] * points[:, 6])
    covariance = np.array([[points[:, 5], between], [between, points[:, 6]]]).T
    fields = points[:, :3], 0 * points[:, :3], points[:, 3:5], covariance, points[:, 8:]
    at = type(fit._record.draws)(*(field[None] for field in fields))
    log_weight = METHOD.subject_log_likelihood(design, fit._study_for(), at)[0].sum(axis=1)
    for (parameter, *_), column in zip(design.table.labels, points.T, strict=True):
        if parameter in SIGNED:
            log_weight += stats.norm(*SIGNED[parameter]).logpdf(column)
        elif parameter in POSITIVE:
            log_weight += stats.norm(*POSITIVE[parameter]).logpdf(np.log(column)) - np.log(column)
    log_weight += np.log1p(-(points[:, 7] ** 2)) - proposal.logpdf(points)
    weight = np.exp(log_weight - log_weight.max())
    sd = np.sqrt(np.diag(np.cov(points.T, aweights=weight)))
    assert np.abs((np.average(points, 0, weight) - draws.mean(axis=0)) / sd).max() < 0.1
    np.testing.assert_allclose(fit.tidy().std_error, sd, rtol=0.08)
    assert fit.convergence_warnings == ()


def test_arviz_gets_the_statistics_and_each_subjects_likelihood(visits, fit):
    data = fit.to_arviz()
    assert {"diverging", "energy", "tree_depth", "lp"} <= set(data.sample_stats.data_vars)
    assert data.log_likelihood["joint"].shape == (4, 600, 120)
    loo = import_arviz().loo(data)
    assert 4 < (loo.p_loo if hasattr(loo, "p_loo") else loo.p) < 11
    assert fit.summary().r_hat.max() == pytest.approx(fit.diagnostics.details["largest_r_hat"])
    patient = visits[visits.id == 7]
    at_mean = brute_force.log_likelihood(
        fit, patient, [brute_force.line], lambda x, g, v, k: [x[0](k)]
    )
    assert float(data.log_likelihood["joint"].sel(subject="7").mean()) == pytest.approx(
        at_mean, abs=0.15
    )


@pytest.mark.parametrize("name", SAMPLERS)
def test_the_draws_depend_on_the_seed_and_not_on_the_threads(visits, name):
    one, two, other = (
        draws_of(sampled(visits, workers, seed, draws=25, chains=3, **SAMPLERS[name]))
        for workers, seed in [(1, 0), (2, 0), (1, 1)]
    )
    np.testing.assert_array_equal(one, two)
    assert len(np.unique(np.r_[one[::25, 0], other[::25, 0]])) == 6


@pytest.mark.slow
@pytest.mark.parametrize(("name", "kernel"), KERNELS.items())
def test_vmapped_chains_give_the_draws_of_chains_in_threads(visits, name, kernel):
    """Three chains at a width of two leave a group half empty."""
    alone = sampled(visits, 2, chains=3, draws=50, **SAMPLERS[name])
    with mock.patch.object(TARGET, kernel, wraps=getattr(TARGET, kernel)) as advance:
        together = sampled(visits, 2, vmap_width=2, chains=3, draws=50, **SAMPLERS[name])
    assert {call.args[1].vmap_width for call in advance.call_args_list} == {2}
    np.testing.assert_allclose(draws_of(together), draws_of(alone), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(("platform", "width"), [("gpu", 4), ("cpu", 1)])
@pytest.mark.parametrize("name", SAMPLERS)
def test_chains_advance_in_one_program_that_lowers_for_cuda(visits, name, platform, width):
    class Seen(Exception):
        pass

    def seen(*arguments, **static):
        if arguments[0].count.any():
            raise Seen(*arguments, static)

    def width_there(*arguments):
        with mock.patch("jc_jax.runtime.kernel.device", return_value=device):
            return width_of(*arguments)

    kernel, device = getattr(TARGET, KERNELS[name]), SimpleNamespace(platform=platform)
    with (
        mock.patch.object(TARGET, KERNELS[name], seen),
        mock.patch.object(sampler, "on_cpu", return_value=platform == "cpu"),
        mock.patch.object(sampler, "width_of", width_there),
        pytest.raises(Seen) as call,
    ):
        sampled(visits, workers=1, **SAMPLERS[name])
    asked, resources, shared, static = call.value.args
    assert len(asked.count) == resources.vmap_width == width
    if platform == "gpu":
        arguments = np.int64(1), jax.tree.map(lambda a: a[None], asked), shared
        with jax_settings():
            traced = kernel.batched(**static).trace(*jax.tree.map(np.asarray, arguments))
            program = traced.lower(lowering_platforms=("cuda",)).as_text()
        assert "callback" not in program
        assert f"tensor<1x{width}x{legs.MOST_TRANSITIONS}x9xf64>" in program


def test_poor_sampling_is_reported(visits, monkeypatch):
    """Under a good preconditioner, even the longest step is too short to diverge."""
    monkeypatch.setattr(warmup, "refined", lambda preconditioner, *_: 3 * preconditioner)
    warnings = " ".join(sampled(visits, draws=25, target_accept=0.02).convergence_warnings)
    for words in ("transitions diverged", "R-hat is above 1.01", "effective sample size is below"):
        assert words in warnings


def test_nuts_takes_over_from_guided_chains_that_stick(visits, monkeypatch):
    """A surrogate that is too wide has most of its proposals rejected."""

    def too_wide(self, mode, *_):
        return Surrogate.normal(mode.point.y, 1.6 * mode.preconditioner)

    monkeypatch.setattr(sampler.Sampler, "surrogate", too_wide)
    with mock.patch.object(guided, "have_mixed", wraps=guided.have_mixed) as judged:
        fit = sampled(visits, draws=50)
    assert (judged.call_count, sampler_of(fit)) == (1, "NUTS")
    asked_for = sampled(visits, draws=50, **SAMPLERS["NUTS"])
    np.testing.assert_array_equal(draws_of(fit), draws_of(asked_for))


@pytest.mark.slow
def test_the_tails_of_a_small_skewed_study_are_those_of_nuts():
    """Under the default priors, with 60 subjects. A share's Monte Carlo error is about 0.002."""
    visits = study_of([0.6, -0.8, -0.6, 0.2, 0.1, 0.7, 0.25, 0.3, 0.5], 60, seed=2)
    fits = [sampled(visits, priors={}, draws=4000, **options) for options in SAMPLERS.values()]
    assert list(map(sampler_of, fits)) == list(SAMPLERS)
    found, reference = map(draws_of, fits)
    assert stats.skew(reference).max() > 0.5
    shares = np.array([0.025, 0.5, 0.975])
    below = (found < np.quantile(reference, shares, axis=0)[:, None]).mean(axis=1)
    assert np.abs((below.T - shares) / np.sqrt(shares * (1 - shares))).max() < 0.055


@pytest.mark.parametrize(
    ("name", "words"), [("guided HMC", r"Bayes\(draws=400\)"), ("NUTS", "Without target_accept")]
)
def test_a_long_wait_is_foreseen_before_any_chain_runs(visits, monkeypatch, name, words):
    def tell(message):
        raise InterruptedError(message)

    monkeypatch.setattr(sampler.Sampler, "mode", None)
    monkeypatch.setattr(wait, "_seconds", lambda evaluate: 0.1)
    with (
        mock.patch.object(wait, "foresee", lambda seconds, remedy: tell(f"{seconds:.0f} {remedy}")),
        pytest.raises(InterruptedError, match=words) as told,
    ):
        sampled(visits, **SAMPLERS[name])
    assert int(str(told.value).split()[0]) == {"guided HMC": 428, "NUTS": 3080}[name]


def test_an_interval_with_no_event_is_said_to_depend_on_the_prior(visits):
    fit = sampled(visits.assign(event=(visits.event > 0) & (visits.event_time < 2)), draws=25)
    assert ["depends on the prior" in note for note in rows(fit, "baseline").note] == [False, True]
    assert any("baseline[(1, 2]]" in warning for warning in fit.convergence_warnings)


def test_a_strong_association_gets_a_finer_rule_or_a_warning():
    visits = study_of([4, -0.8, -0.6, 0, 0, 1, 0.5, 0, 0.8], 120, seed=1)
    priors = dict(METHOD.priors) | {"association": dist.Normal(4, 0.7)}
    free = sampled(visits, priors=priors, chains=1, draws=25)
    assert free.diagnostics.details["quadrature_nodes"] > 25
    assert free.diagnostics.details["quadrature_error"] < 0.05
    assert "depends on the prior" in rows(free, "association").note.item()
    held = sampled(visits, priors=priors, chains=1, draws=25, max_nodes=32)
    assert any("did not settle within 25 nodes" in warning for warning in held.convergence_warnings)


def test_the_kernels_lower_for_cuda(visits):
    with kernel_calls() as calls:
        sampled(visits, draws=10)
    assert [cuda_platforms(kernel, *call) for kernel, call in calls.items()] == [("cuda",)] * 4


def test_a_saved_fit_keeps_its_priors_and_draws(fit, tmp_path):
    fit.save(tmp_path / "fit")
    loaded = jc.load(tmp_path / "fit")
    assert loaded.method == fit.method
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"), [("guided HMC", {"warmup": 400}), ("NUTS", SAMPLERS["NUTS"])]
)
def test_simulation_based_calibration_gives_uniform_ranks(name, options):
    """Talts and others (2018): a truth drawn from the prior ranks uniformly among the draws."""
    rng, runs, ranks, names = np.random.default_rng(0), 100, [], []
    for run in range(runs):
        truth = from_prior(rng)
        fit = sampled(study_of(truth, 40, run), seed=run, chains=1, draws=100, **options)
        draws = draws_of(fit)[::2]
        names.append(sampler_of(fit))
        ranks.append(((draws < truth).sum(axis=0) + rng.random(len(truth))) / (len(draws) + 1))
    assert names.count(name) > 0.8 * runs
    scores = stats.norm.ppf(ranks)
    assert min(stats.kstest(column, "norm").pvalue for column in scores.T) > 0.001
    assert np.abs(scores.mean(axis=0)).max() < 3.3 / np.sqrt(runs)
    assert 0.85 < scores.var() < 1.15


@pytest.mark.slow
def test_the_shifts_from_other_measurements_are_those_of_the_maximum(visits):
    """The priors are weak, so the posterior's mode and curvature are about the likelihood's."""
    fit, shifts = fit_quietly(MODEL, visits, method="exact"), []
    study = fit._study_for()
    for method in (jc.Bayes(draws=10), jc.Exact()):
        estimator = method.estimator(fit._record.design, study, 0, Resources.of(workers=1))
        estimator.point()
        (series,) = study.histories.measurements
        moved = replace(series, value=series.value + 2.0 * (np.arange(len(series.value)) % 40 == 0))
        shifts.append(estimator.shifts_with(replace(study.histories, measurements=(moved,))))
    assert np.abs(shifts[1]).max() > 0.1
    np.testing.assert_allclose(*shifts, atol=0.03)
