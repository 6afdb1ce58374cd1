"""The conditioning on the markers when Σ = ΛΛ' + D, at a cost in proportion to their number.

The random effects are γ = Λf + δ, and the terms need u = Rγ. Given the factors f the markers are
independent. When f = 0, marker p's values xₚ have the score bₚ and the precision Aₚ in its mean
path's coefficients, as `design.markers.densities` finds them.

Let Q = [Λ | DR'], with the block of rows Qₚ for marker p. The markers enter only through the sums

    v = Σₚ Qₚ'bₚ,        K = Σₚ Qₚ'AₚQₚ,

each of which has a part for f and a part for u. With M = I + K_ff and T = RΛ − K_uf,

    f | x ~ N(M⁻¹v_f, M⁻¹),
    u | x ~ N(v_u + T E(f | x),  RDR' − K_uu + TM⁻¹T'),
    log p(x) = Σₚ log p(xₚ | f = 0) − ½ log|M| + ½ v_f' E(f | x).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jc_jax.design.markers.covariance import Factored
from jc_jax.design.markers.densities import marker_densities, of_entries, small_matrix
from jc_jax.design.markers.summaries import Summaries
from jc_jax.likelihood.gaussian.marginal import Combinations, NormalPart, invert
from jc_jax.runtime import special
from jc_jax.runtime.arrays import Array, Float, contract, triangle_places


class GivenFactors(NamedTuple):
    """log p(x) and the moments of u given x, with the steps from which those of γ follow."""

    log_density: Float[Array, " subjects"]
    mean: Float[Array, "rank subjects"]
    covariance: Float[Array, "rank rank subjects"]
    score: Float[Array, "width markers subjects"]
    """Each marker's b."""
    precision: Float[Array, "pairs markers subjects"]
    """The upper triangle of each marker's A."""
    factor_mean: Float[Array, "factors subjects"]
    """E(f | x)"""
    factor_covariance: Float[Array, "factors factors subjects"]
    """Var(f | x) = M⁻¹"""
    factor_cross: Float[Array, "factors rank subjects"]
    """Cov(f, u | x) = M⁻¹T'"""


def condition_on_factors(part: NormalPart, combinations: Combinations) -> GivenFactors:
    """Condition a block of subjects on their measurements, by the equations at the top."""
    sigma, variance = part.model.covariance, part.model.residual_variance
    data, k = part.summaries(), sigma.loadings.shape[1]
    log_density, score, precision = _by_marker(data, part.means, sigma.blocks, variance)
    r_by_marker = combinations.reshape(len(combinations), *sigma.blocks.shape[:2], -1)
    q_of_u = jnp.einsum("pab,rpbi->rapi", sigma.blocks, r_by_marker)
    q_of_f = jnp.broadcast_to(sigma.by_marker.T[..., None], (k, *q_of_u.shape[1:]))
    v, gram = _sums(jnp.concatenate([q_of_f, q_of_u]), score, precision)

    inverse, log_determinant = invert(jnp.eye(k)[:, :, None] + gram[:k, :k])
    factors = contract(inverse, v[None, :k], 1)
    slopes = jnp.einsum("rti,tk->rki", combinations, sigma.loadings) - gram[k:, :k]  # T
    cross = contract(inverse[:, None], slopes[None], 2)
    covariance = jnp.einsum("rpai,sapi->rsi", r_by_marker, q_of_u) - gram[k:, k:]
    log_density = log_density + 0.5 * (contract(v[:k], factors, 0) - log_determinant)
    mean = v[k:] + contract(slopes, factors[None], 1)
    covariance = covariance + contract(slopes[:, :, None], cross[None], 1)
    return GivenFactors(log_density, mean, covariance, score, precision, factors, inverse, cross)


@jax.custom_vjp
def _by_marker(data: Summaries, means: Array, blocks: Array, variance: Array) -> tuple:
    """Return Σₚ log p(xₚ | f = 0), each marker's b, and the upper triangle of its A."""
    results, _ = _forward(data, means, blocks, variance)
    return results


def _forward(data: Summaries, means: Array, blocks: Array, variance: Array) -> tuple[tuple, tuple]:
    """Return the results of `_by_marker`, and what `_backward` needs for their gradient."""
    given = marker_densities(data, means, blocks, variance, special.log)
    score = jnp.stack(list(given.score[:, 0]))
    precision = jnp.stack(list(given.precision[np.triu_indices(len(score))]))
    rest = (data, blocks, variance, given.squares, given.inverse.tolist(), given.solved.tolist())
    return (given.log_density.sum(axis=0), score, precision), (score, precision, *rest)


def _backward(saved: tuple, gradients: tuple) -> tuple:
    """Carry gradients back through `_by_marker`. Writing this out nearly halves an evaluation.

    Let w, g and H be the gradients in the log-density, in b and in A. Then those in the mean path's
    coefficients m and in the marker's block D are

        ∂/∂m = wb − Ag,    ∂/∂D = ½w(bb' − A) − Agb' − AHA, made symmetric.

    Multiplying both D and σ² by a number divides b and A by it. For a marker with n values, and the
    `squares` of `marker_densities`, that gives the gradient in σ²:

        σ² ∂/∂σ² + tr(D ∂/∂D) = ½w(squares − n) − g'b − tr(HA).
    """
    score, precision, data, blocks, variance, squares, inverse, solved = saved
    w, d_score, d_precision = gradients
    place, (first, second) = triangle_places(len(score)), np.triu_indices(len(score))
    b, g = (of_entries([[entry] for entry in column]) for column in (score, d_score))
    a = of_entries([[precision[j] for j in row] for row in place])
    shares = np.where(first == second, 1.0, 0.5)  # an entry off the diagonal stands for two
    h = of_entries([[shares[j] * d_precision[j] for j in row] for row in place])
    weight = of_entries([[w]])
    d_mean = weight * b - a @ g
    half = (d_mean - 0.5 * weight * b) @ b.T
    d_blocks = 0.5 * (half + half.T - weight * a) - a @ h @ a
    d_scale = 0.5 * w * (squares - data.count) - (g.T @ b)[0, 0] - (h * a).sum()
    totals = jnp.stack([entry @ jnp.ones_like(w) for entry in (*d_blocks[first, second], d_scale)])
    d_blocks = jnp.moveaxis(totals[place], -1, 0)
    d_variance = (totals[-1] - (blocks * d_blocks).sum(axis=(1, 2))) / variance
    # Only a shift by visit covariates makes the values themselves depend on a parameter.
    d_values = of_entries(inverse) @ small_matrix(data.root) @ g - weight * of_entries(solved)
    d_data = jax.tree.map(jnp.zeros_like, data)._replace(
        projection=jnp.stack(list(d_values[:, 0]), axis=1), leftover=-0.5 * w / variance[:, None]
    )
    return d_data, jnp.stack(list(d_mean[:, 0]), axis=1).reshape(-1, len(w)), d_blocks, d_variance


_by_marker.defvjp(_forward, _backward)


def _sums(
    q: Float[Array, "size width markers #subjects"], score: Array, precision: Array
) -> tuple[Float[Array, "size subjects"], Float[Array, "size size subjects"]]:
    """Return v = Σₚ Qₚ'bₚ and K = Σₚ Qₚ'AₚQₚ. If subjects share Q, each is one matrix product."""
    if q.shape[-1] > 1:
        times_a = contract(precision[None, triangle_places(len(score))], q[:, None], 2)
        return (q * score).sum(axis=(1, 2)), jnp.einsum("kapi,lapi->kli", q, times_a)
    q, (first, second) = q[..., 0], np.triu_indices(len(q))
    member = triangle_places(len(score))[..., None] == np.arange(len(precision))
    pairs = jnp.einsum("jap,jbp,abt->jtp", q[first], q[second], member * 1.0)
    return jnp.tensordot(q, score, 2), jnp.tensordot(pairs, precision, 2)[triangle_places(len(q))]


def effects_with_factors(sigma: Factored, combinations: Combinations, given: GivenFactors) -> tuple:
    """Return E(γ | x), the covariance within each marker, and Cov(γ, u | x), marker by marker.

    Given f, a marker's effects have the mean Db + (I − DA)Λf and the covariance (I − DA)D. The
    moments of f given x then average over it.
    """
    blocks, loadings, (markers, width, _) = sigma.blocks, sigma.by_marker, sigma.blocks.shape
    precision = given.precision[triangle_places(width)]
    shrinkage = jnp.eye(width)[..., None] - jnp.einsum("pac,cbpi->pabi", blocks, precision)
    r_by_marker = combinations.reshape(len(combinations), markers, width, -1)
    delta_with_u = jnp.einsum("pab,rpbi->pari", blocks, r_by_marker)

    def shrunk(matrix: Array) -> Array:
        return contract(shrinkage[:, :, :, None], matrix[:, None], 2)

    mean = shrunk(jnp.tensordot(loadings, given.factor_mean, 1)[:, :, None])[:, :, 0]
    of_factors = jnp.einsum("pak,pbl,kli->pabi", loadings, loadings, given.factor_covariance)
    return (
        mean + jnp.einsum("pab,bpi->pai", blocks, given.score),
        shrunk(blocks[..., None] + shrunk(of_factors).swapaxes(1, 2)),
        shrunk(delta_with_u + jnp.tensordot(loadings, given.factor_cross, 1)),
    )
