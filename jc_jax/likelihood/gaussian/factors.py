"""The conditioning on the markers when Σ = ΛΛ' + D, at a cost in proportion to their number.

Given the factors f the markers are independent, each with the b and A of `alone`. All that
is left of them is v = Σₚ Qₚ'bₚ and K = Σₚ Qₚ'AₚQₚ, for Q = [Λ | DR']. With T = RΛ − K_uf,

    f | x ~ N(M⁻¹v_f, M⁻¹),    M = I + K_ff,
    u | x ~ N(v_u + T E(f | x),  RDR' − K_uu + TM⁻¹T'),
    log p(x) = Σₚ log p(xₚ | f = 0) − ½ log|M| + ½ v_f' E(f | x).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jc_jax.design.cohort import Cohort
from jc_jax.design.markers.alone import alone, of_entries, small
from jc_jax.design.markers.covariance import Factored
from jc_jax.design.markers.summaries import Summaries
from jc_jax.design.parameters import MixedParameters
from jc_jax.likelihood.gaussian.marginal import invert
from jc_jax.runtime import special
from jc_jax.runtime.arrays import Array, Float, contract, triangle_places
from jc_jax.terms import NormalErrors


class GivenFactors(NamedTuple):
    """See the module."""

    log_density: Float[Array, " subjects"]
    mean: Float[Array, "rank subjects"]
    covariance: Float[Array, "rank rank subjects"]
    score: Float[Array, "width markers subjects"]
    precision: Float[Array, "pairs markers subjects"]
    """The upper triangle of each A."""
    factor_mean: Float[Array, "factors subjects"]
    factor_covariance: Float[Array, "factors factors subjects"]
    with_u: Float[Array, "factors rank subjects"]
    """Cov(f, u | x) = M⁻¹T'"""


def condition_on_factors(
    model: MixedParameters,
    cohort: Cohort,
    right: Float[Array, "rank terms #subjects"],
    psi: Float[Array, "parameters subjects"],
    errors: NormalErrors,
) -> GivenFactors:
    """Evaluate the module's equations for a block of subjects."""
    sigma, data = model.covariance, cohort.shifted(psi, errors)
    assert isinstance(sigma, Factored)
    means, k = model.fixed_effects @ cohort.columns, sigma.loadings.shape[1]
    log_density, score, precision = _each(data, means, sigma.blocks, model.residual_variance)
    own = right.reshape(len(right), *sigma.blocks.shape[:2], -1)
    unique = jnp.einsum("pab,rpbi->rapi", sigma.blocks, own)
    common = jnp.broadcast_to(sigma.by_marker.T[..., None], (k, *unique.shape[1:]))
    v, gram = _sums(jnp.concatenate([common, unique]), score, precision)

    inverse, log_determinant = invert(jnp.eye(k)[:, :, None] + gram[:k, :k])
    factors = contract(inverse, v[None, :k], 1)
    through = jnp.einsum("rti,tk->rki", right, sigma.loadings) - gram[k:, :k]
    with_u = contract(inverse[:, None], through[None], 2)
    covariance = jnp.einsum("rpai,sapi->rsi", own, unique) - gram[k:, k:]
    return GivenFactors(
        log_density + 0.5 * (contract(v[:k], factors, 0) - log_determinant),
        v[k:] + contract(through, factors[None], 1),
        covariance + contract(through[:, :, None], with_u[None], 1),
        score,
        precision,
        factors,
        inverse,
        with_u,
    )


def _forward(data: Summaries, means: Array, blocks: Array, noise: Array) -> tuple[tuple, tuple]:
    each = alone(data, means, blocks, noise, special.log)
    score = jnp.stack(list(each.score[:, 0]))
    precision = jnp.stack(list(each.precision[np.triu_indices(len(score))]))
    rest = (data, blocks, noise, each.squares, each.inverse.tolist(), each.solved.tolist())
    return (each.log_density.sum(axis=0), score, precision), (score, precision, *rest)


@jax.custom_vjp
def _each(data: Summaries, means: Array, blocks: Array, noise: Array) -> tuple:
    """Σₚ log p(xₚ | f = 0), and each marker's b and A."""
    return _forward(data, means, blocks, noise)[0]


def _backward(kept: tuple, gradients: tuple) -> tuple:
    """Written out, which nearly halves an evaluation. For the gradients w, g and H in those three,

        ∂/∂m = wb − Ag,    ∂/∂D = ½w(bb' − A) − Agb' − AHA, made symmetric.

    Multiplying both D and σ² by a number divides b and A by it. That gives, for n values,

        σ² ∂/∂σ² + tr(D ∂/∂D) = ½w(squares − n) − g'b − tr(HA).
    """
    (score, precision, data, blocks, noise, squares, inverse, solved), w = kept, gradients[0]
    place, (first, second) = triangle_places(len(score)), np.triu_indices(len(score))
    b, g = (of_entries([[own] for own in stack]) for stack in (score, gradients[1]))
    a = of_entries([[precision[j] for j in row] for row in place])
    shares = np.where(first == second, 1.0, 0.5)
    h = of_entries([[shares[j] * gradients[2][j] for j in row] for row in place])
    weight = of_entries([[w]])
    d_mean = weight * b - a @ g
    half = (d_mean - 0.5 * weight * b) @ b.T
    d_blocks = 0.5 * (half + half.T - weight * a) - a @ h @ a
    scaled = 0.5 * w * (squares - data.count) - (g.T @ b)[0, 0] - (h * a).sum()
    totals = jnp.stack([own @ jnp.ones_like(w) for own in (*d_blocks[first, second], scaled)])
    d_blocks = jnp.moveaxis(totals[place], -1, 0)
    d_noise = (totals[-1] - (blocks * d_blocks).sum(axis=(1, 2))) / noise
    # Only a shift by visit covariates makes the values themselves depend on a parameter.
    d_values = of_entries(inverse) @ small(data.root) @ g - weight * of_entries(solved)
    d_data = jax.tree.map(jnp.zeros_like, data)._replace(
        projection=jnp.stack(list(d_values[:, 0]), axis=1), leftover=-0.5 * w / noise[:, None]
    )
    return d_data, jnp.stack(list(d_mean[:, 0]), axis=1).reshape(-1, len(w)), d_blocks, d_noise


_each.defvjp(_forward, _backward)


def _sums(
    q: Float[Array, "size width markers #subjects"], score: Array, precision: Array
) -> tuple[Float[Array, "size subjects"], Float[Array, "size size subjects"]]:
    """v and K. If all subjects share Q, each is one product of matrices."""
    if q.shape[-1] > 1:
        moved = contract(precision[None, triangle_places(len(score))], q[:, None], 2)
        return (q * score).sum(axis=(1, 2)), jnp.einsum("kapi,lapi->kli", q, moved)
    q, (first, second) = q[..., 0], np.triu_indices(len(q))
    member = triangle_places(len(score))[..., None] == np.arange(len(precision))
    pairs = jnp.einsum("jap,jbp,abt->jtp", q[first], q[second], member * 1.0)
    return jnp.tensordot(q, score, 2), jnp.tensordot(pairs, precision, 2)[triangle_places(len(q))]


def effects_with_factors(
    sigma: Factored, right: Float[Array, "rank terms #subjects"], given: GivenFactors
) -> tuple[Array, Array, Array]:
    """E(γ | x), its covariance within each marker, and that with u, each [markers, width, ...].

    Given f, a marker's effects have the mean Db + (I − DA)Λf and the covariance (I − DA)D.
    """
    blocks, loadings = sigma.blocks, sigma.by_marker
    kept = jnp.eye(blocks.shape[1])[..., None] - jnp.einsum(
        "pac,cbpi->pabi", blocks, given.precision[triangle_places(blocks.shape[1])]
    )
    unique = jnp.einsum("pab,rpbi->pari", blocks, right.reshape(len(right), *blocks.shape[:2], -1))

    def shrunk(matrix: Array) -> Array:
        return contract(kept[:, :, :, None], matrix[:, None], 2)

    mean = shrunk(jnp.tensordot(loadings, given.factor_mean, 1)[:, :, None])[:, :, 0]
    common = jnp.einsum("pak,pbl,kli->pabi", loadings, loadings, given.factor_covariance)
    return (
        mean + jnp.einsum("pab,bpi->pai", blocks, given.score),
        shrunk(blocks[..., None] + shrunk(common).swapaxes(1, 2)),
        shrunk(unique + jnp.tensordot(loadings, given.with_u, 1)),
    )
