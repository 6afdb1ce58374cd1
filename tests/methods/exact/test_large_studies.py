"""A large study is sampled for its start and its Hessian. Here "large" is made to mean 6,000."""

import re
import warnings
from contextlib import contextmanager
from itertools import islice

import numpy as np
import pytest

import jc_jax as jc
from jc_jax.likelihood.study import likelihood, point
from jc_jax.methods.exact import remeasuring
from jc_jax.methods.exact.search import sampling
from jc_jax.runtime.resources import Resources

COLUMNS = {name: name for name in ("id", "time", "event_time", "event")}
SUBJECTS, SIZE, ERROR = 6000, 256, 0.04


@contextmanager
def small_samples():
    with pytest.MonkeyPatch.context() as patch:
        for module in (sampling, remeasuring):
            patch.setattr(module, "SIZE", SIZE)
        patch.setattr(sampling, "_LEAST_STUDY", 4 * SIZE)
        patch.setattr(sampling, "USUAL_SAMPLES", 6)
        patch.setattr(sampling, "_ERROR", ERROR)
        patch.setattr(point, "_MOST_KEPT", 4 * SIZE)
        yield


def simulated(markers=("x",), **truth):
    """Fifteen subjects are in a rare level, of whom half of all random samples would hold none."""
    truth = {"grid": None, "baseline": -2.5, "association": 0.6, "censoring": 0.2} | truth
    rare = {"rare": lambda rng, subjects: 1.0 * (np.arange(subjects) % 400 == 0)}
    return jc.simulate(SUBJECTS, list(markers), covariates=rare, jitter=0.2, seed=4, **truth)


def both_ways(model, visits, **options):
    """The fit by samples, and the fit that takes everyone throughout."""
    with small_samples():
        sampled = model.fit(visits, progress=False, **options)
    return sampled, model.fit(visits, progress=False, **options)


def assert_alike(sampled, whole):
    ours, theirs = sampled.tidy(), whole.tidy()
    assert np.abs((ours.estimate - theirs.estimate) / theirs.std_error).max() < 0.005
    assert sampled.log_likelihood == pytest.approx(whole.log_likelihood, abs=0.005)
    error = sampled.diagnostics.details.get("sampling_error", 0.0)
    np.testing.assert_allclose(ours.std_error, theirs.std_error, rtol=0.01 + 3 * error)


@pytest.fixture(scope="module")
def model():
    return jc.JointModel("x", **COLUMNS, covariates="rare")


@pytest.fixture(scope="module")
def fits(model):
    return both_ways(model, simulated())


def test_samples_give_the_estimates_of_everyone_and_errors_as_close_as_they_say(fits):
    sampled, whole = fits
    details = sampled.diagnostics.details
    assert details["hessian_subjects"] < SUBJECTS / 2
    assert 0 < details["sampling_error"] <= ERROR
    assert "hessian_subjects" not in whole.diagnostics.details
    assert_alike(sampled, whole)


def test_the_table_says_that_the_curvature_is_a_samples(fits):
    assert "the curvature of a sample of" in " ".join(str(fits[0]).split())


def test_a_rare_level_is_in_every_sample_so_its_standard_error_is_exact(fits):
    ours, theirs = (fit.tidy().query("term == 'rare'").std_error.item() for fit in fits)
    assert ours == pytest.approx(theirs, rel=0.01)


def test_a_smaller_tolerance_measures_the_curvature_on_everyone(model):
    with small_samples():
        fit = model.fit(simulated(), method=jc.Exact(tolerance=1e-4))
    assert "hessian_subjects" not in fit.diagnostics.details


def test_the_weights_of_a_sample_estimate_the_totals_of_the_study(fits):
    fit = fits[1]
    study = fit._study_for()
    whole = likelihood.Likelihood.of(fit._record.design, study, Resources())
    with small_samples():
        samples = list(islice(sampling.subsamples(whole, study.event_time), 10))
    totals = [scale * part.weight @ part.study.event for part, scale, _ in samples]
    assert np.mean(totals) == pytest.approx(study.event.sum(), rel=0.03)
    assert len(np.unique(np.concatenate([who for *_, who in samples]))) > 7 * SIZE


def test_far_values_are_judged_as_a_fit_without_them_would_judge(model):
    visits = simulated()
    wild = visits.index[visits.groupby("id").cumcount() == 2][:: SUBJECTS // 8]
    spoilt = visits.assign(x=visits.x.mask(visits.index.isin(wild), visits.x + 25))
    with pytest.warns(jc.DataWarning, match="far from the subject"):
        sampled, whole = both_ways(model, spoilt)
    assert_alike(sampled, whole)
    named = [int(name) for name in re.findall(r"of subject (\d+)", whole.data_warnings[0])]
    with warnings.catch_warnings(action="ignore"):
        clean = model.fit(spoilt[~(spoilt.id.isin(named) & spoilt.index.isin(wild))])
    clean = clean.tidy().query("parameter == 'association'")
    for fit in (sampled, whole):
        without = float(re.search(r"goes from \S+ to (\S+)", fit.data_warnings[0])[1])
        assert without == pytest.approx(clean.estimate.item(), abs=0.05 * clean.std_error.item())


def test_a_level_with_no_event_diverges_in_a_large_study_too(model):
    visits = simulated()
    visits = visits.assign(event=visits.event * (1 - visits.rare).astype(int))
    with small_samples(), pytest.warns(Warning, match="'rare'"):
        table = model.fit(visits).tidy()
    assert table.query("term == 'rare'").estimate.item() == -np.inf
    assert np.isfinite(table.query("parameter == 'association'").std_error).all()


BINARY = jc.Marker("x", family="binary", random="intercept")
CAUSES = {"common": "event == 1", "seldom": "event == 2"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "options"),
    [
        ({"grid": range(5), "baseline": -1.75}, {"grid": range(5)}),
        ({"causes": CAUSES, "baseline": {"common": -2.5, "seldom": -6}}, {"event": CAUSES}),
        ({"markers": [BINARY], "covariance": 2.0}, {"markers": [BINARY]}),
        ({"entry": 1.0}, {"entry": "entry", "truncation": "marginal"}),
        ({}, {"weights": "1 + 9 * (id <= 120)"}),
    ],
    ids=["a grid", "a rare cause", "a binary marker", "truncation", "unequal weights"],
)
def test_samples_serve_every_kind_of_model(truth, options):
    model = jc.JointModel(**({"markers": "x", **COLUMNS, "covariates": "rare"} | options))
    truth = truth | ({"causes": list(CAUSES)} if "causes" in truth else {})
    assert_alike(*both_ways(model, simulated(**truth), method="exact"))
