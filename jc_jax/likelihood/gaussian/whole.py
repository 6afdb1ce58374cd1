"""The random effects given a subject's normal measurements x, if their covariance Σ is whole.

The measurements have the mean Bm and the covariance V. Let s = B'V⁻¹(x − Bm) be the score in the
coefficients m of the mean paths, and P = B'V⁻¹B the information about m, which the code calls the
precision. Then the random effects γ, and their combinations u = Rγ, have

    γ | x ~ N(Σs, Σ − ΣPΣ),        u | x ~ N(RΣs, RΣU),        for U = (I − PΣ)R'.

Σ is never inverted, so it may be singular.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jc_jax.likelihood.gaussian import marginal
from jc_jax.runtime.arrays import Array, Float, contract, stored


class GivenWhole(NamedTuple):
    """The moments of u given x, with the steps on the way that the gradient needs again."""

    markers: marginal.Marginal
    effects: Float[Array, "terms subjects"]
    """E(γ | x) = Σs"""
    explained: Float[Array, "terms rank subjects"]
    """PΣR'"""
    unexplained: Float[Array, "terms rank subjects"]
    """U = R' − PΣR'"""
    cross: Float[Array, "terms rank subjects"]
    """Cov(γ, u | x) = ΣU"""
    mean: Float[Array, "rank subjects"]
    """E(u | x)"""
    covariance: Float[Array, "rank rank subjects"]
    """Var(u | x)"""


def condition_on_whole(
    part: marginal.NormalPart, combinations: marginal.Combinations
) -> GivenWhole:
    """Evaluate the module's equations for a block of subjects, whose R is `combinations`."""
    model, cohort, psi, errors = part
    sigma, transposed = model.covariance, combinations.swapaxes(0, 1)
    if errors.correlated:
        evidence = cohort.evidence(model, psi, errors, marginal.invert)
        markers = marginal.marginal_of_evidence(evidence, sigma, cohort.data.count)
        sigma = marginal.with_jitter(sigma)
    else:
        means, data = part.means, part.summaries()
        markers = marginal.marginal(data, means, sigma[:, :, None], model.residual_variance)
    effects = sigma @ markers.score
    prior_cross = jnp.tensordot(sigma, transposed, 1)
    explained = stored(
        contract(stored(markers.precision)[:, :, None], stored(prior_cross)[:, None], 0)
    )
    unexplained = transposed - explained
    cross = jnp.tensordot(sigma, unexplained, 1)
    mean = contract(transposed, effects[:, None], 0)
    covariance = contract(transposed[:, :, None], cross[:, None], 0)
    return GivenWhole(markers, effects, explained, unexplained, cross, mean, covariance)
