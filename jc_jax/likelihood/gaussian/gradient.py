"""The gradient of the joint likelihood, carried back through the conditioning on a whole Σ.

It is written out, since automatic derivatives would cost three more cubic passes over each
subject's covariance. The symbols are those of `gaussian.whole`, with W = ΣU = Cov(γ, u | x). Here g
and H are the gradients of log G in the mean and in the covariance of u, and m has the coefficients
of the mean paths. docs/reference/equations.md derives the equations.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jc_jax.design.parameters import MixedParameters
from jc_jax.likelihood.gaussian.marginal import NormalPart, invert, with_jitter
from jc_jax.likelihood.gaussian.whole import GivenWhole
from jc_jax.runtime.arrays import Array, Float, contract, stored
from jc_jax.terms.base import BySubject, Psi

ByRank = Float[Array, "terms rank subjects"]


class Upstream(NamedTuple):
    """The gradient of the weighted log-likelihood in the three results of the conditioning."""

    weight: BySubject
    """The gradient in log p(x), which is the subject's weight."""
    mean: Float[Array, "rank subjects"]
    """g, times the weight."""
    covariance: Float[Array, "rank rank subjects"]
    """H, times the weight."""

    def times_g(self, matrix: ByRank) -> Float[Array, "terms subjects"]:
        """Return matrix·g."""
        return contract(matrix, self.mean[None], 1)

    def times_h(self, matrix: ByRank) -> ByRank:
        """Return matrix·H."""
        return stored(contract(stored(matrix)[:, :, None], self.covariance[None], 1))


def through_conditioning(
    part: NormalPart, given: GivenWhole, upstream: Upstream
) -> tuple[MixedParameters, Float[Array, "rank terms subjects"], Psi]:
    """Return the gradient of log L in the mixed model's parameters, and in each subject's R and ψ.

    Apart from the errors' parameters, which have functions of their own, it is

        ∂/∂m = s − PΣR'g,
        ∂/∂Σ = ½(ss' − P) + Ugs' + UHU', made symmetric,
        ∂/∂R = g(Σs)' + 2HW'.
    """
    markers, unexplained, weight = given.markers, given.unexplained, upstream.weight
    score = markers.score * weight
    d_sigma = (0.5 * score + upstream.times_g(unexplained)) @ markers.score.T
    d_sigma -= 0.5 * markers.precision @ weight
    d_sigma += jnp.tensordot(upstream.times_h(unexplained), unexplained, [(1, 2), (1, 2)])
    of_errors = _of_correlated_errors if part.errors.correlated else _of_independent_errors
    d_variance, d_psi = of_errors(part, given, upstream)
    d_fixed_effects = (score - upstream.times_g(given.explained)) @ part.cohort.columns.T
    d_combinations = upstream.mean[:, None] * given.effects
    d_combinations += 2 * upstream.times_h(given.cross).swapaxes(0, 1)
    d_model = MixedParameters(d_fixed_effects, 0.5 * (d_sigma + d_sigma.T), d_variance)
    return d_model, stored(d_combinations), d_psi


def _of_independent_errors(part: NormalPart, given: GivenWhole, upstream: Upstream) -> tuple:
    """Return the gradient in the residual variances and in ψ, if the errors are independent.

    Let Bₚ be the basis at marker p's visits, and xₚ its values less any shift by visit covariates.
    With the residuals r = x − B(m + Σs),

        ∂/∂σₚ² = ∂ log p(x)/∂σₚ² + [tr(BₚWHW'Bₚ') − rₚ'BₚWg] / σₚ⁴,
        ∂/∂xₚ  = (BₚWg − rₚ) / σₚ².

    The second is carried on to the coefficients of the visit covariates, which stand in ψ.
    """
    data, to_psi = jax.vjp(lambda psi: part._replace(psi=psi).summaries(), part.psi)
    variance, weight = part.model.residual_variance[:, None], upstream.weight

    def at_visits(matrix: Float[Array, "terms any subjects"]) -> Float[Array, "terms any subjects"]:
        """Multiply by B. Only inner products are needed, so its triangular factor stands in."""
        blocks = matrix.reshape(len(variance), 1, data.root.shape[1], *matrix.shape[1:])
        return contract(data.root[:, :, :, None], blocks, 2).reshape(matrix.shape)

    fitted = at_visits((part.means + given.effects)[:, None])[:, 0]
    residual = data.projection.reshape(fitted.shape) - fitted
    cross = at_visits(given.cross)
    bracket = contract(cross, upstream.times_h(cross), 1) - upstream.times_g(cross) * residual
    d_variance = (given.markers.noise_score / variance) @ weight
    d_variance += (bracket.reshape(len(variance), -1) / variance**2).sum(axis=1)
    d_values = (upstream.times_g(cross) - residual * weight).reshape(data.projection.shape)
    d_data = data._replace(
        projection=d_values / variance[:, None], leftover=-0.5 * weight / variance
    )
    return d_variance, to_psi(d_data)[0]


def _of_correlated_errors(part: NormalPart, given: GivenWhole, upstream: Upstream) -> tuple:
    """Return the gradient in the residual variances and in ψ, if some errors are correlated.

    By Fisher's identity it is the gradient of E log p(x | γ) = k + h' Eγ − ½ tr(Ξ Eγγ'), with the
    two moments held fixed. Given all that was observed, they are

        Eγ = Σs + Wg,        Eγγ' = Σ − ΣPΣ + Σs(Σs)' + 2Wg(Σs)' + 2WHW', made symmetric.
    """
    model, cohort, psi, errors = part
    sigma, effects, weight = with_jitter(model.covariance), given.effects, upstream.weight
    moved = upstream.times_g(given.cross)
    spread = sigma[:, :, None] - jnp.einsum("ab,bci,cd->adi", sigma, given.markers.precision, sigma)
    second = weight * spread + (weight * effects + 2 * moved)[:, None] * effects
    second += 2 * contract(upstream.times_h(given.cross)[:, None], given.cross[None], 2)

    def coefficients(variance: Array, psi: Psi) -> tuple[Array, Array, Array]:
        evidence = cohort.evidence(model._replace(residual_variance=variance), psi, errors, invert)
        return evidence.constant, evidence.score.reshape(effects.shape), evidence.precision

    moments = weight, weight * effects + moved, -0.25 * (second + second.swapaxes(0, 1))
    return jax.vjp(coefficients, model.residual_variance, psi)[1](moments)
