"""Calibration with a marker covariate that has many levels."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jc_jax as jc
from jc_jax.methods.calibration.effects import EmpiricalBayes, error_term_count
from jc_jax.runtime.kernel import Kernel
from jc_jax.runtime.settings import jax_settings
from tests.methods.studies import GRID, bind, simulated_model


def study(subjects, levels, **options):
    visits = jc.simulate(subjects, markers=2, grid=GRID)
    visits["site"] = [f"site {id % levels}" for id in visits.id]
    markers = [jc.Marker(name, covariates="site", **options) for name in ("x1", "x2")]
    return simulated_model(markers, covariates="site"), visits


@pytest.mark.parametrize(
    ("used", "random", "count"), [(1, 4, 1), (3, 4, 6), (30, 4, 11), (2, 1, 2)]
)
def test_the_terms_add_up_to_each_subjects_error_and_the_first_is_constant(used, random, count):
    rng = np.random.default_rng(0)
    root = rng.normal(size=(used, random, 50))
    effects = EmpiricalBayes(None, np.einsum("ark,bqk->abrq", root, root))
    columns = rng.normal(size=(used, 7))
    columns[0] = 1
    with jax_settings():
        matrices, weights = map(np.asarray, effects.error_terms(columns))
    assert len(weights) == error_term_count(used, random) == count
    assert (weights[0] == 1).all()
    assert_allclose(
        np.einsum("trq,ti->irq", matrices, weights),
        np.einsum("abrq,ai,bi->irq", effects.error, columns, columns),
        atol=1e-9,
    )


def test_what_cannot_fit_the_memory_is_refused_before_any_fitting_with_a_size_that_will_do():
    model, visits = study(1000, 50, association=jc.Association(interaction="site"))
    with pytest.raises(jc.DataError, match=r"levels of 'site'.*method='exact'") as refusal:
        bind(model, visits)
    size = int(re.search(r"memory='(\d+)GB'", str(refusal.value))[1])
    assert bind(model, visits, memory=size * 10**9).replicate_bytes > 10 * 10**9


def test_a_small_memory_alone_is_no_reason_to_refuse():
    assert bind(*study(400, 20), memory=10**6).replicate_bytes > 10**6


@pytest.mark.slow
def test_a_hundred_levels_stay_within_the_memory(monkeypatch):
    taken, find = [], Kernel._executable

    def measured(*arguments):
        sizes = (executable := find(*arguments)).memory_analysis()
        taken.append(sizes.temp_size_in_bytes + sizes.output_size_in_bytes)
        return executable

    monkeypatch.setattr(Kernel, "_executable", measured)
    estimator = bind(*study(4000, 100), jc.Calibration(imputations=4), memory=200 * 10**6)
    estimate = estimator.point()
    assert max(taken) < estimator.replicate_bytes < estimator.resources.memory
    assert np.isfinite(estimate.parameters.hazard[:2]).all()
