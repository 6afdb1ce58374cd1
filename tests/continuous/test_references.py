"""PBC in continuous time, against fits by a separate program with dense quadrature."""

import numpy as np
import pytest

import jc_jax as jc
from jc_jax.fitting import fit_quietly
from tests.continuous.brute_force import values
from tests.methods.studies import reference


@pytest.mark.parametrize("name", reference("continuous"))
def test_the_maximum_and_its_standard_errors_match(name, tmp_path):
    expected = reference("continuous")[name]
    fit = fit_quietly(jc.JointModel.from_dict(expected["model"]), jc.datasets.pbc())
    events = [sum(counts) for counts in fit.usage.cause_events] or [fit.usage.events]
    assert (fit.usage.subjects, events) == (expected["subjects"], expected["events"])
    assert fit.log_likelihood == pytest.approx(expected["log_likelihood"], abs=0.01)
    rows, error = fit.tidy().query("parameter == 'association'"), expected["association_std_error"]
    assert np.abs((rows.estimate - expected["association"]) / error).max() < 0.02
    np.testing.assert_allclose(rows.std_error, error, rtol=0.02)
    for parameter in ("hazard_covariate", "slope", "residual_sd"):
        np.testing.assert_allclose(values(fit, parameter), expected[parameter], rtol=1e-3)
    assert fit.diagnostics.converged
    fit.save(tmp_path / "fit.jcfit")
    loaded = jc.load(tmp_path / "fit.jcfit")
    assert loaded.model == fit.model
    assert loaded.tidy().equals(fit.tidy())


@pytest.mark.slow
@pytest.mark.reference
@pytest.mark.parametrize("name", ["weibull", "late_entry", "competing_one_marker", "count"])
def test_the_posterior_lies_about_the_maximum(name):
    expected = reference("continuous")[name]
    model, method = (
        jc.JointModel.from_dict(expected["model"]),
        jc.Bayes(chains=2, warmup=100, draws=250),
    )
    row = fit_quietly(model, jc.datasets.pbc(), method=method).tidy().iloc[0]
    error = expected["association_std_error"][0]
    assert row.estimate == pytest.approx(expected["association"][0], abs=0.3 * error)
    assert row.std_error == pytest.approx(error, rel=0.15)
