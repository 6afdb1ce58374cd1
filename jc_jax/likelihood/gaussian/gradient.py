"""The gradient of the joint likelihood, carried back through the conditioning on the markers.

It is written out, since automatic derivatives would cost three more cubic passes over each
subject's covariance. docs/reference/equations.md derives it.
"""

import jax
import jax.numpy as jnp

from jc_jax.design.hazard.predictor import Cohort, Linear
from jc_jax.design.markers.summaries import shifted
from jc_jax.design.parameters import MixedParameters
from jc_jax.likelihood.gaussian import correlated
from jc_jax.likelihood.gaussian.conditioning import Conditional
from jc_jax.likelihood.gaussian.marginal import as_factored, through_cholesky
from jc_jax.runtime.arrays import Array, Float, contract, stored
from jc_jax.terms.markers import Measuring

Own = Float[Array, "own subjects"]
MOST_ROWS = 64
"""Rows of the predictor whose sum is still written out. XLA would not vectorise a reduction."""


def through_standardising(
    linear: Linear,
    mean: Float[Array, "rank subjects"],
    root: Float[Array, "rank rank subjects"],
    gradient: Float[Array, "rows 1+rank subjects"],
) -> tuple[Array, Array, Float[Array, "rank subjects"], Float[Array, "rank rank subjects"]]:
    """From the gradient S in η's coefficients (offset + L·mean, L·root), those in the offset, in
    each subject's L, and in the mean and the covariance of u:

        S₀,    S(mean, root)',    L'S₀,    and L'S₁ carried back through the root.
    """
    both = jnp.concatenate([mean[:, None], root], axis=1)
    d_both = contract(linear.left[:, :, None], gradient[:, None], 0, MOST_ROWS)
    d_both = stored(d_both)
    d_left = contract(gradient[:, None], both[None], 2)
    return gradient[:, 0], d_left, d_both[:, 0], through_cholesky(root, d_both[:, 1:])


def through_conditioning(
    model: MixedParameters,
    cohort: Cohort,
    given: Conditional,
    weight: Float[Array, " subjects"],
    g: Float[Array, "rank subjects"],
    h: Float[Array, "rank rank subjects"],
    psi: Own,
    measuring: Measuring | None,
) -> tuple[MixedParameters, Float[Array, "rank terms subjects"], Own]:
    """The gradient of log L in the markers' parameters, and in each subject's R and ψ.

    g and H are the weighted gradients of log G in the mean and the covariance of u. In the terms
    of `conditioning`, with W = ΣU and the mean coefficients m,

        ∂/∂m = s − PΣR'g
        ∂/∂Σ = ½(ss' − P) + Ugs' + UHU', made symmetric
        ∂/∂R = g(Σs)' + 2HW'.
    """
    markers, score, u = given.markers, given.markers.score * weight, given.unexplained
    d_sigma = (0.5 * score + _times_g(u, g)) @ markers.score.T - 0.5 * markers.precision @ weight
    d_sigma += jnp.tensordot(_times_h(u, h), u, [(1, 2), (1, 2)])
    errors = _of_correlated_errors if measuring and measuring.correlated else _of_errors
    d_variance, d_psi = errors(model, cohort, given, weight, g, h, psi, measuring)
    d_path = (score - _times_g(given.explained, g)) @ cohort.columns.T
    d_right = g[:, None] * given.effects + 2 * _times_h(given.cross, h).swapaxes(0, 1)
    return MixedParameters(d_path, 0.5 * (d_sigma + d_sigma.T), d_variance), d_right, d_psi


def _times_g(
    matrix: Float[Array, "terms rank subjects"], g: Array
) -> Float[Array, "terms subjects"]:
    return contract(matrix, g[None], 1)


def _times_h(matrix: Float[Array, "terms rank subjects"], h: Array) -> Array:
    return contract(matrix[:, :, None], h[None], 1)


def _of_errors(
    model: MixedParameters,
    cohort: Cohort,
    given: Conditional,
    weight: Array,
    g: Array,
    h: Array,
    psi: Own,
    measuring: Measuring | None,
) -> tuple[Float[Array, " markers"], Own]:
    """With the residuals r = x − B(m + Σs), where x is less the shift by any visit covariates,

    ∂/∂σₚ² = ∂ log p(x)/∂σₚ² + [tr(BₚWHW'Bₚ') − rₚ'BₚWg] / σₚ⁴
    ∂/∂xₚ  = (BₚWg − rₚ) / σₚ².
    """
    data, to_psi = jax.vjp(lambda own: shifted(cohort.data, cohort.shifts, measuring, own), psi)
    noise = model.residual_variance[:, None]

    def at_visits(matrix: Float[Array, "terms any subjects"]) -> Float[Array, "terms any subjects"]:
        """B times it, as far as inner products go: the triangular factor stands in for B."""
        blocks = matrix.reshape(len(noise), 1, data.root.shape[1], *matrix.shape[1:])
        return contract(data.root[:, :, :, None], blocks, 2).reshape(matrix.shape)

    fitted = at_visits((model.fixed_effects @ cohort.columns + given.effects)[:, None])[:, 0]
    residual, seen = data.projection.reshape(fitted.shape) - fitted, at_visits(given.cross)
    d_noise = contract(seen, _times_h(seen, h), 1) - _times_g(seen, g) * residual
    d_variance = (given.markers.noise_score / noise) @ weight
    d_variance += (d_noise.reshape(len(noise), -1) / noise**2).sum(axis=1)
    d_values = (_times_g(seen, g) - residual * weight).reshape(data.projection.shape)
    d_data = data._replace(projection=d_values / noise[:, None], leftover=-0.5 * weight / noise)
    return d_variance, to_psi(d_data)[0]


def _of_correlated_errors(
    model: MixedParameters,
    cohort: Cohort,
    given: Conditional,
    weight: Array,
    g: Array,
    h: Array,
    psi: Own,
    measuring: Measuring | None,
) -> tuple[Float[Array, " markers"], Own]:
    """By Fisher's identity, the gradient is that of E log p(x | γ), given x and y.

    That needs E γ = Σs + Wg, and E γγ' = Σ − ΣPΣ + Σs(Σs)' + 2Wg(Σs)' + 2WHW', made symmetric.
    """
    assert measuring is not None
    sigma, effects, moved = as_factored(model.covariance), given.effects, _times_g(given.cross, g)
    spread = sigma[:, :, None] - jnp.einsum("ab,bci,cd->adi", sigma, given.markers.precision, sigma)
    second = weight * spread + (weight * effects + 2 * moved)[:, None] * effects
    second += 2 * contract(_times_h(given.cross, h)[:, None], given.cross[None], 2)

    def quadratic(variance: Array, own: Own) -> correlated.Quadratic:
        means = model.fixed_effects @ cohort.columns
        return correlated.quadratic(means, variance[:, None], own, cohort, measuring)

    moments = weight, weight * effects + moved, -0.25 * (second + second.swapaxes(0, 1))
    return jax.vjp(quadratic, model.residual_variance, psi)[1](correlated.Quadratic(*moments))
