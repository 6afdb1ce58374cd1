import jax
import numpy as np
import pytest
from numpyro import distributions, handlers, infer
from scipy import special, stats

import jc_jax as jc
from jc_jax.numpyro_models import bivariate_mixed_model, calibrated_probit

TIME = np.array([0, 0.5, 2, 3])


@pytest.fixture(autouse=True)
def _double_precision():
    with jax.enable_x64(True):
        yield


def factor_of(model, site, values, *arguments):
    def run(values):
        trace = handlers.trace(handlers.substitute(model, values)).get_trace(*arguments)
        return trace[site]["fn"].log_factor

    return np.asarray(jax.jit(run)(values))


def test_the_mixed_model_is_the_dense_normal_of_the_values_that_are_there():
    rng = np.random.default_rng(0)
    values = np.where(rng.random((12, 4, 2)) < 0.4, np.nan, rng.normal(size=(12, 4, 2)))
    time = TIME + rng.random((12, 4))
    correlation, sd = 0.4 + 0.6 * np.eye(4), np.array([1, 0.3, 0.7, 0.2])
    site = {"intercept": np.array([0.3, -1]), "slope": np.array([0.1, 0.2]), "random_sd": sd}
    site |= {"correlation_factor": np.linalg.cholesky(correlation), "residual_sd": np.r_[0.5, 0.8]}
    found = factor_of(bivariate_mixed_model, "markers", site, time, values)
    for times, series, value in zip(time, values.mT.reshape(12, 8), found, strict=True):
        basis, seen = np.kron(np.eye(2), np.vander(times, 2, increasing=True)), ~np.isnan(series)
        covariance = basis @ (correlation * np.outer(sd, sd)) @ basis.T
        covariance += np.diag(np.repeat([0.25, 0.64], 4))
        dense = stats.multivariate_normal(
            (basis @ [0.3, 0.1, -1, 0.2])[seen], covariance[seen][:, seen]
        )
        assert value == pytest.approx(dense.logpdf(series[seen]))


def test_the_probit_is_equation_9():
    rng = np.random.default_rng(0)
    values, half = rng.normal(size=(30, 3, 2)), rng.normal(size=(3, 2, 2))
    at_risk = rng.random((30, 3)) < 0.8
    failed, error = at_risk & (rng.random((30, 3)) < 0.3), half @ half.mT
    alpha, baseline = np.array([0.5, -0.8]), np.array([-1, -0.5, 0.2])
    eta = (baseline + values @ alpha) / np.sqrt(1 + alpha @ error @ alpha)
    arrays = np.where(at_risk[..., None], values, np.nan), error, at_risk, failed
    found = factor_of(
        calibrated_probit, "events", {"association": alpha, "baseline": baseline}, *arrays
    )
    assert found == pytest.approx(special.log_ndtr(np.where(failed, eta, -eta))[at_risk].sum())


@pytest.mark.slow
def test_numpyros_own_sampler_undoes_the_attenuation_and_takes_a_users_prior():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(3000, 1, 1))
    failed = rng.normal(size=(3000, 1)) < -0.5 + 0.8 * rng.normal(values[..., 0])
    chain = infer.MCMC(
        infer.NUTS(calibrated_probit), num_warmup=100, num_samples=100, progress_bar=False
    )
    priors = {"association": distributions.HalfNormal(2.0)}
    chain.run(jax.random.key(0), values, [[1.0]], [True], failed, priors=priors)
    assert chain.get_samples()["association"].mean() == pytest.approx(0.8, abs=0.1)


VALUES = np.arange(24.0).reshape(3, 4, 2)
ONES = np.ones((3, 4))


@pytest.mark.parametrize(
    ("model", "arguments", "priors", "message"),
    [
        (bivariate_mixed_model, (TIME[:3], VALUES), None, r"time must have the shape \(3, 4\)"),
        (bivariate_mixed_model, (TIME, VALUES[0]), None, "values must have 3 axes"),
        (bivariate_mixed_model, (TIME * np.nan, VALUES), None, "time is missing"),
        (bivariate_mixed_model, (TIME, 0 * VALUES), None, "two different values"),
        (calibrated_probit, (VALUES, -np.eye(2), ONES, ONES), None, "must be a covariance"),
        (calibrated_probit, (VALUES, np.eye(2), 0 * ONES, ONES), None, "only where at_risk"),
        (calibrated_probit, (VALUES * np.nan, np.eye(2), ONES, ONES), None, "must be known"),
        (calibrated_probit, (VALUES, np.eye(2), ONES, ONES), {"slope": 1}, "does not sample"),
        (calibrated_probit, (VALUES, np.eye(2), ONES, ONES), {"association": 1}, "distribution"),
    ],
)
def test_bad_arrays_and_priors_are_refused(model, arguments, priors, message):
    with pytest.raises(jc.DataError, match=message):
        model(*arguments, priors=priors)
