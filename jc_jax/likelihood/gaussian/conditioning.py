"""The random effects, and so the linear predictor, given a subject's measurements.

With the score s and the precision P of `gaussian.Marginal`,

    γ | x ~ N(Σs, Σ − ΣPΣ),    u = Rγ | x ~ N(RΣs, RΣU),    U = (I − PΣ)R'.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jc_jax.design.hazard.predictor import Cohort, Linear
from jc_jax.design.markers.summaries import shifted
from jc_jax.design.parameters import MixedParameters
from jc_jax.likelihood.gaussian import correlated
from jc_jax.likelihood.gaussian.marginal import Marginal, as_factored, marginal
from jc_jax.runtime.arrays import contract
from jc_jax.terms.markers import Measuring


class Conditional(NamedTuple):
    """See the module."""

    markers: Marginal
    effects: Float[Array, "terms subjects"]
    """E(γ | x) = Σs"""
    explained: Float[Array, "terms rank subjects"]
    """PΣR'"""
    unexplained: Float[Array, "terms rank subjects"]
    """U"""
    cross: Float[Array, "terms rank subjects"]
    """Cov(γ, u | x) = ΣU"""
    mean: Float[Array, "rank subjects"]
    """E(u | x)"""
    covariance: Float[Array, "rank rank subjects"]
    """Var(u | x)"""


def condition(
    model: MixedParameters,
    cohort: Cohort,
    right: Float[Array, "rank terms #subjects"],
    psi: Float[Array, "own subjects"] | None = None,
    measuring: Measuring | None = None,
) -> Conditional:
    """Condition on the markers, in closed form."""
    sigma, loading = model.covariance, right.swapaxes(0, 1)
    means, variance = model.fixed_effects @ cohort.columns, model.residual_variance
    if measuring and measuring.correlated:
        given = correlated.quadratic(means, variance[:, None], psi, cohort, measuring)
        markers = correlated.marginal(given, sigma, cohort.data.count)
        sigma = as_factored(sigma)
    else:
        data = shifted(cohort.data, cohort.shifts, measuring, psi)
        markers = marginal(data, means, sigma[:, :, None], variance)
    effects = sigma @ markers.score
    explained = contract(
        markers.precision[:, :, None], jnp.tensordot(sigma, loading, 1)[:, None], 0
    )
    unexplained = loading - explained
    cross = jnp.tensordot(sigma, unexplained, 1)
    mean = contract(loading, effects[:, None], 0)
    covariance = contract(loading[:, :, None], cross[:, None], 0)
    return Conditional(markers, effects, explained, unexplained, cross, mean, covariance)


def standardise(
    linear: Linear,
    mean: Float[Array, "rank subjects"],
    root: Float[Array, "rank rank subjects"],
) -> Float[Array, "rows 1+rank subjects"]:
    """η's coefficients on (1, z), where u = mean + root·z and z is standard normal."""
    spread = contract(linear.left[:, :, None], jnp.concatenate([mean[:, None], root], 1)[None], 1)
    return spread + linear.offset[:, None] * (np.arange(1 + len(mean)) == 0)[:, None]
