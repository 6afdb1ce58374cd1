"""Models that differ a little share compiled code, and the zeros that allow it change nothing."""

from dataclasses import replace
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jc_jax as jc
from jc_jax.data.prepare.pipeline import prepare
from jc_jax.design.hazard.packed import PackedBasis
from jc_jax.design.hazard.timeline import observe, remeasured
from jc_jax.design.scaling import Scaling
from jc_jax.likelihood.study.likelihood import Likelihood
from jc_jax.likelihood.study.padding import Padding
from jc_jax.methods.exact.search.guess import first_guess
from jc_jax.runtime import executables
from jc_jax.runtime.resources import Resources

COLUMNS = {"id": "id", "time": "day / 365.25", "event_time": "futime / 365.25"}
MODEL = jc.JointModel("log(bili)", **COLUMNS, event="status == 2", covariates="age")


def likelihood_of(model, visits):
    study = prepare(model, visits)
    design = jc.Exact().design(model, study.coding, Scaling.of(study.histories))
    return Likelihood(design, study, observe(design, study), Resources())


def evaluated(likelihood):
    position = first_guess(likelihood)
    position.x[:] += 0.1 * np.random.default_rng(0).normal(size=len(position.x))
    return likelihood.at(position, likelihood.plain_quadrature(2))


def test_other_covariates_knots_and_subjects_compile_nothing():
    visits = jc.datasets.pbc()
    evaluated(likelihood_of(MODEL, visits))
    compiled, seen = set(executables._in_memory), set()
    for change in (
        {"covariates": ()},
        {"covariates": ["age", "sex", "trt"]},
        {"markers": jc.Marker("albumin", covariates="sex", trend_covariates="age")},
        {"baseline": jc.Spline([3, 6])},
        {"baseline": jc.Spline([1, 2, 4, 8])},
    ):
        likelihood = likelihood_of(replace(MODEL, **change), visits[visits.id > len(seen)])
        seen.add((len(evaluated(likelihood).gradient), *likelihood.cohort.basis.shape))
    assert len(seen) == 5
    assert set(executables._in_memory) == compiled


@pytest.mark.parametrize(
    "change",
    [
        {},
        pytest.param({"time_varying": "ascites", "strata": "sex"}, marks=pytest.mark.slow),
        pytest.param({"event_after": "futime / 365.25 * 0.9"}, marks=pytest.mark.slow),
    ],
    ids=["plain", "time-varying", "windows"],
)
def test_padding_changes_no_part_of_an_evaluation(change):
    model, visits = replace(MODEL, **change), jc.datasets.pbc()
    padded = likelihood_of(model, visits)
    padding = padded.paged[0].padding
    assert padding.columns
    assert padding.coefficients
    assert padding.functions or padding.rows
    with mock.patch.object(Padding, "of", return_value=Padding()):
        plain = likelihood_of(model, visits)
    ours, theirs = (
        jax.tree.leaves((at.gradient, at.evaluation)) for at in map(evaluated, (padded, plain))
    )
    for one, other in zip(ours, theirs, strict=True):
        assert_allclose(one, other, rtol=1e-9, atol=1e-9, strict=True)


@pytest.mark.slow
def test_many_copies_of_a_study_have_so_many_times_its_information():
    """Twenty copies are past the size at which the pages are large and nothing is kept twice."""
    visits = jc.datasets.pbc()
    copies = pd.concat([visits.assign(id=visits.id + 1000 * k) for k in range(20)])
    model = replace(MODEL, baseline="weibull")
    one, many = (model.fit(table) for table in (visits, copies))
    assert many.log_likelihood == pytest.approx(20 * one.log_likelihood, abs=0.02)
    assert_allclose(many.tidy().estimate, one.tidy().estimate, rtol=1e-3)
    assert_allclose(many.tidy().std_error * 20**0.5, one.tidy().std_error, rtol=5e-3)
    assert isinstance(likelihood_of(model, copies).cohort.basis, PackedBasis)


@pytest.mark.parametrize("change", [{}, {"entry": "futime / 3652.5"}], ids=["plain", "divisors"])
def test_other_measurements_on_the_same_rows_are_laid_out_as_from_the_start(change):
    model, visits = replace(MODEL, **change), jc.datasets.pbc()
    likelihood = likelihood_of(model, visits)
    design, study = likelihood.design, likelihood.study
    series = study.histories.measurements[0]
    fewer = series.take(np.arange(len(series.value)) % 7 > 0)
    study = replace(study, histories=replace(study.histories, measurements=(fewer,)))
    ours, theirs = (
        remeasured(design, study, likelihood.arrangement.observed),
        observe(design, study),
    )
    assert (ours.normaliser is not None) == bool(change)
    assert ours.cohort.data.count.sum() < likelihood.cohort.data.count.sum()
    for one, other in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        assert_array_equal(one, other)
