"""The Gaussian likelihood when the errors of several markers at one visit are correlated.

With Ω the covariance of the errors that a visit has, and r = x − Wδ − Bm its residuals,

    log p(x | γ) = k + h'γ − ½ γ'Λγ,    h = Σ B'Ω⁻¹r,    Λ = Σ B'Ω⁻¹B,
    k = −½ Σ (r'Ω⁻¹r + log|2πΩ|),

where the sums run over the visits. Every other marker adds its own block, from its summaries.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jc_jax.design.hazard.predictor import Cohort
from jc_jax.design.markers.measurement import error_correlation
from jc_jax.design.markers.summaries import shifted
from jc_jax.likelihood.gaussian.marginal import Marginal, cholesky, invert
from jc_jax.runtime.arrays import Array, contract
from jc_jax.terms.markers import Measuring


class Quadratic(NamedTuple):
    """k, h and Λ."""

    constant: Float[Array, " subjects"]
    linear: Float[Array, "terms subjects"]
    precision: Float[Array, "terms terms subjects"]


def quadratic(
    mean: Float[Array, "terms subjects"],
    variance: Float[Array, "markers subjects"],
    psi: Float[Array, "own subjects"],
    cohort: Cohort,
    measuring: Measuring,
) -> Quadratic:
    """See the module."""
    visits, joined = cohort.together, np.array(measuring.correlated)
    assert visits is not None
    data = shifted(cohort.data, cohort.shifts, measuring, psi)
    (markers, width, subjects), size = data.projection.shape, len(joined)
    mean, apart = mean.reshape(data.projection.shape), ~np.isin(range(markers), joined)[:, None]
    residual = data.projection - contract(data.root, mean[:, None], 2)
    squares = (contract(residual, residual, 1) + data.leftover) / variance
    deviance = (apart * (squares + data.count * jnp.log(2 * math.pi * variance))).sum(axis=0)
    weighted = data.root * (apart / variance)[:, None, None]
    linear = contract(weighted, residual[:, :, None], 1)
    blocks = contract(weighted[:, :, :, None], data.root[:, :, None], 1)
    precision = blocks[:, :, None] * np.eye(markers)[:, None, :, None, None]

    shifts = [measuring.markers[p].shifts for p in joined]
    moved = [
        contract(own, psi[None, place.start : place.stop], 1)
        for own, place in zip(visits.covariates, shifts, strict=True)
    ]
    residual = visits.value - jnp.stack(moved, 1) - contract(visits.basis, mean[None, joined], 2)
    free, sd = psi[np.array(measuring.correlations)], jnp.sqrt(variance[joined])
    omega = (error_correlation(free, size) * sd * sd[:, None])[:, :, None]
    # A marker that a visit lacks gets an error of its own with the variance 1, and no residual.
    seen = visits.seen.swapaxes(0, 1)
    omega = omega * seen * seen[:, None] + np.eye(size)[:, :, None, None] * (1 - seen)
    inverse, log_determinant = invert(omega.reshape(size, size, -1))
    inverse = inverse.reshape(omega.shape)
    solved = jnp.einsum("pqvi,vqi->vpi", inverse, residual)
    deviance += (solved * residual + visits.seen * math.log(2 * math.pi)).sum(axis=(0, 1))
    deviance += log_determinant.reshape(-1, subjects).sum(axis=0)
    linear = linear.at[joined].add((visits.basis * solved[:, :, None]).sum(axis=0))
    left = jnp.moveaxis(inverse, 2, 0)[:, :, None, :, None] * visits.basis[:, :, :, None, None]
    rows = (joined[:, None] * width + np.arange(width)).ravel()
    within = (left * visits.basis[:, None, None]).sum(axis=0).reshape(len(rows), len(rows), -1)
    precision = precision.reshape(markers * width, markers * width, -1)
    return Quadratic(
        -0.5 * deviance, linear.reshape(-1, subjects), precision.at[np.ix_(rows, rows)].add(within)
    )


def marginal(
    given: Quadratic,
    covariance: Float[Array, "terms terms"],
    count: Float[Array, "markers subjects"],
) -> Marginal:
    """With Σ = FF' and M = I + F'ΛF, the variance of γ given x is C = FM⁻¹F', and

    log p(x) = k + ½ h'Ch − ½ log|M|,    s = h − ΛCh,    P = Λ − ΛCΛ.
    """
    constant, linear, precision = given
    factor, identity = cholesky(covariance[:, :, None])[..., 0], np.eye(len(linear))[:, :, None]
    loaded = jnp.einsum("abi,bc->aci", precision, factor)
    inverse, log_determinant = invert(identity + jnp.einsum("ba,bci->aci", factor, loaded))
    white = factor.T @ linear
    solved, gain = contract(inverse, white[None], 1), contract(loaded[:, :, None], inverse[None], 1)
    used = contract(gain, factor[:, :, None], 1).reshape(len(count), -1, count.shape[1]).sum(axis=1)
    return Marginal(
        constant + 0.5 * (contract(white, solved, 0) - log_determinant),
        linear - contract(loaded, solved[None], 1),
        precision - contract(gain[:, None], loaded[None], 2),
        jnp.zeros_like(count),
        0.5 * (count - used),
    )
