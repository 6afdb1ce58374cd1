"""Fits that cannot succeed end early, and name the marker or the term at fault."""

import numpy as np
import pytest

import jc_jax as jc
from jc_jax.fitting import fit_quietly
from tests.methods.studies import pbc_model, simulated_model


def pbc_with_noise(seed=0):
    pbc = jc.datasets.pbc()
    return pbc.assign(noise=np.random.default_rng(seed).normal(size=len(pbc)))


@pytest.mark.parametrize("method", ["exact", "bayes", "calibration", "naive"])
@pytest.mark.parametrize("seed", range(5))
def test_a_marker_of_pure_noise_is_refused_by_name(method, seed):
    model = pbc_model(["log(bili)", "noise"], covariates=["age", "trt"])
    with pytest.raises(jc.DataError, match="path of 'noise' does not vary between subjects"):
        model.fit(pbc_with_noise(seed), method=method)


def test_one_gross_value_does_not_make_a_marker_pass_for_noise():
    pbc = jc.datasets.pbc()
    pbc.loc[5, "albumin"] = 5000
    assert fit_quietly(pbc_model(["albumin"]), pbc, method="naive", bootstrap=0).usage.events == 86


def test_noise_that_a_covariate_shifts_is_fitted():
    marker = jc.Marker("x1", random="intercept", covariates="dose")
    visits = jc.simulate(
        2000, [marker], covariance=0, covariates={"dose": "normal"}, marker_covariate=1
    )
    table = fit_quietly(simulated_model([marker], grid=range(5)), visits, method="exact").tidy()
    assert table.estimate[0] == pytest.approx(0.4, abs=3 * table.std_error[0])


def test_two_markers_with_one_true_path_are_named_after_a_short_search():
    pbc = pbc_with_noise()
    pbc["twin"] = np.log(pbc.bili) + 0.3 * pbc.noise
    model = pbc_model(["log(bili)", "twin"], covariates=["age", "trt"])
    fit = fit_quietly(model, pbc, method="exact")
    assert fit.diagnostics.optimisations.evaluations[0] < 500
    assert "'log(bili)' and 'twin' grew for next to no gain" in fit.convergence_warnings[0]
    table = fit.tidy().set_index(["parameter", "term"])
    assert np.isinf(table.estimate["association"]).all()
    assert not table.estimate.isna().any()
    assert table.note["hazard_covariate", "age"] == "not converged"
