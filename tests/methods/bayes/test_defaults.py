"""The default priors and the horseshoe, on studies of a real size."""

import numpy as np
import pytest

import jc_jax as jc
from jc_jax.fitting import fit_quietly
from tests.methods.exact.shared import fit_of, rows
from tests.methods.studies import GRID, PBC_MARKERS, reference

pytestmark = pytest.mark.slow


@pytest.mark.reference
def test_pbc_mixes_well_agrees_with_the_maximum_and_ignores_its_units():
    def fitted(markers, unit, method):
        columns = {"id": "id", "time": f"day / {unit}", "event_time": f"futime / {unit}"}
        grid = [t * 365.25 / unit for t in GRID]
        model = jc.JointModel(markers, event="status > 0", grid=grid, **columns)
        return fit_quietly(model, jc.datasets.pbc(), method=method)

    fit, exact = fitted(PBC_MARKERS, 365.25, "bayes"), reference("pbc")["exact"]
    assert fit.convergence_warnings == ()
    assert fit.summary().r_hat.max() < 1.01
    assert fit.summary().ess_bulk.iloc[:3].min() > 400
    assert fit.diagnostics.details["divergences"] == 0
    found, error = rows(fit, "association"), exact["association_std_error"]
    assert np.abs((found.estimate - exact["association"]) / error).max() < 0.25
    np.testing.assert_allclose(found.std_error, error, rtol=0.1)

    markers = ["1000 * log(bili) + 10000", *PBC_MARKERS[1:]]
    other = rows(fitted(markers, 1, jc.Bayes(chains=1, draws=200)), "association")
    assert np.abs((other.estimate * [1000, 1, 1] - found.estimate) / error).max() < 0.3


def test_the_horseshoe_shrinks_the_null_associations_and_keeps_the_real_one():
    markers = [jc.Marker(name, random="intercept") for name in "abcde"]
    truth = [0.8, 0, 0, 0, 0]
    visits = jc.simulate(250, markers, grid=[0, 1, 2], association=truth, covariance=0.6)
    method = jc.Bayes(priors={"association": jc.Horseshoe()}, chains=2, warmup=200, draws=250)
    fit = fit_of(visits, markers, [0, 1, 2], method=method)
    found = rows(fit, "association")
    assert abs(found.estimate.iloc[0] - 0.8) < 3 * found.std_error.iloc[0]
    assert found.std_error.iloc[1:].mean() < 0.65 * found.std_error.iloc[0]
    assert found.estimate.iloc[1:].abs().max() < 0.15
    assert fit.diagnostics.details["divergences"] == 0
