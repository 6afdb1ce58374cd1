"""The horseshoe with factors, against a sampler that integrates nothing out."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import distributions as d
from numpyro.infer import MCMC, NUTS
from scipy import stats

import jc_jax as jc
from jc_jax.design.markers.covariance import Factored
from jc_jax.methods.bayes.factors import FactorPrior
from jc_jax.runtime.settings import jax_settings
from tests.many.studies import fitted, model, quietly

NAMES = [f"x{p + 1}" for p in range(5)]


def latent(who, time, x, at_risk, failed, global_scale):
    """Every subject's factor and effects are parameters. The markers are standardised."""
    subjects, markers = len(at_risk), x.shape[1]

    def each(name, prior, *shape):
        return numpyro.sample(name, prior.expand(shape or (markers,)))

    effects = each("f", d.Normal(), subjects, 1) * each("loading", d.Normal())
    effects += each("own", d.Normal(), subjects, markers) * each("sd", d.Exponential())
    level, slope = each("level", d.Normal(0, 5)) + effects, each("slope", d.Normal(0, 5))
    noise = each("noise", d.Exponential())
    numpyro.sample("x", d.Normal(level[who] + slope * time[:, None], noise), obs=x)

    spread = global_scale * each("global", d.HalfCauchy(), 1) * each("local", d.HalfCauchy())
    slab = 4 * each("slab", d.InverseGamma(2.0, 2.0), 1)
    alpha = numpyro.deterministic("alpha", each("z", d.Normal()) * (spread**-2 + 1 / slab) ** -0.5)
    eta = (
        each("baseline", d.Normal(0, 5), 4)
        + (level @ alpha)[:, None]
        + slope @ alpha * jnp.arange(4)
    )
    log_chance = jax.scipy.special.log_ndtr(jnp.where(failed, eta, -eta))
    numpyro.factor("event", (at_risk * log_chance).sum())


@pytest.mark.slow
def test_the_posterior_is_that_of_an_independent_sampler():
    markers = [jc.Marker(name, random="intercept") for name in NAMES]
    truth = {"association": [0.6, -0.25, 0, 0, 0], "intercept": 0, "baseline": -1.2}
    sigma = {"covariance": 0.5, "loadings": [[0.7], [0.6], [0.7], [-0.5], [0.6]]}
    visits = jc.simulate(150, markers, **truth, **sigma)
    method = jc.Bayes(priors={"association": jc.Horseshoe()}, chains=2, draws=2000)
    ours = quietly(model(markers, factors=1), visits, method=method).tidy().head(5)

    subjects, x = visits.groupby("id").first(), visits[NAMES].to_numpy()
    at_risk = np.arange(4) < subjects.event_time.to_numpy()[:, None]
    last = np.arange(4) == np.ceil(subjects.event_time.to_numpy()[:, None]) - 1
    failed = last & (subjects.event.to_numpy()[:, None] == 1)
    rate = failed.sum() / at_risk.sum()
    information = at_risk.sum() * stats.norm.pdf(stats.norm.ppf(rate)) ** 2 / (rate * (1 - rate))
    with jax_settings():
        chain = MCMC(
            NUTS(latent, target_accept_prob=0.95),
            num_warmup=700,
            num_samples=3000,
            progress_bar=False,
        )
        data = visits.id.to_numpy() - 1, visits.time.to_numpy(), stats.zscore(x), at_risk, failed
        chain.run(jax.random.key(0), *data, 0.25 / np.sqrt(information))
        theirs = np.asarray(chain.get_samples()["alpha"]) / x.std(axis=0)
    np.testing.assert_allclose((ours.estimate - theirs.mean(0)) / theirs.std(0), 0, atol=0.2)
    np.testing.assert_allclose(ours.std_error, theirs.std(0), rtol=0.2)


def test_the_triangular_prior_gives_each_row_the_law_of_normal_loadings():
    """By importance sampling: every row's sum of squares is χ²(k)/k, anchor or not."""
    paths, rng = fitted()._record.design.paths, np.random.default_rng(0)
    prior = FactorPrior.near(
        paths, Factored(rng.normal(size=(8, 3)), np.zeros((4, 2, 2))), np.ones(8)
    )
    is_diagonal = prior.power > 0
    free = (
        rng.normal(size=(40_000, len(prior.power)))
        / np.where(is_diagonal, 1, prior.precision) ** 0.5
    )
    free[:, is_diagonal] = np.log(rng.exponential(0.7, (len(free), 3)))
    log_proposal = (free - np.exp(free) / 0.7)[:, is_diagonal].sum(axis=1)
    log_proposal -= 0.5 * (prior.precision * free**2)[:, ~is_diagonal].sum(axis=1)
    with jax_settings():
        sigma, log_prior = jax.jit(jax.vmap(lambda numbers: prior.unfold(jnp.ones(8), numbers)))(
            free
        )
        squares, weight = (
            np.sum(np.square(sigma.loadings), axis=2),
            np.exp(np.asarray(log_prior) - log_proposal),
        )
    np.testing.assert_allclose(np.average(squares, axis=0, weights=weight), 1, atol=0.04)
