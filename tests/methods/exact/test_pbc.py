"""The three fits of `reference/pbc.json`, which come from a separate program."""

import numpy as np
import pytest

import jc_jax as jc
from jc_jax.fitting import fit_quietly
from tests.methods.exact.shared import rows
from tests.methods.studies import GRID, reference


@pytest.fixture(scope="module", params=["exact", "exact_all_slopes", "exact_one_marker"])
def fitted(request):
    expected = reference("pbc")[request.param]
    pairs = zip(expected["markers"], expected["random"], strict=True)
    model = jc.JointModel(
        [jc.Marker(name, random=random) for name, random in pairs],
        id="id",
        time="day / 365.25",
        event_time="futime / 365.25",
        event="status > 0",
        grid=GRID,
        censored_inside="dropped",
    )
    return request.param, expected, fit_quietly(model, jc.datasets.pbc(), method="exact")


def test_the_maximum_and_its_standard_errors_match(fitted):
    _, expected, fit = fitted
    assert fit.log_likelihood == pytest.approx(expected["log_likelihood"], abs=1e-3)
    found, error = rows(fit, "association"), np.array(expected["association_std_error"])
    assert np.abs((found.estimate - expected["association"]) / error).max() < 0.01
    np.testing.assert_allclose(found.std_error, error, rtol=0.01)
    for parameter in (
        "baseline",
        "intercept",
        "slope",
        "residual_sd",
        "var_intercept",
        "var_slope",
    ):
        values = [value for value in expected[parameter] if value]
        np.testing.assert_allclose(rows(fit, parameter).estimate, values, rtol=1e-3)


def test_only_the_singular_covariance_is_flagged(fitted):
    name, _, fit = fitted
    if name != "exact_all_slopes":
        assert fit.convergence_warnings == ()
        assert "note" not in fit.tidy()
        return
    (warning,) = fit.convergence_warnings
    assert "rank 5 of 6" in warning
    flagged = fit.tidy().query("note == 'boundary'").parameter
    assert flagged.value_counts().to_dict() == {
        "correlation": 15,
        "var_intercept": 3,
        "var_slope": 3,
    }


def test_the_draws_have_the_spread_of_the_standard_errors(fitted):
    _, _, fit = fitted
    draws = np.asarray(fit.to_arviz().posterior["association"])[0]
    np.testing.assert_allclose(draws.std(axis=0), rows(fit, "association").std_error, rtol=0.15)
