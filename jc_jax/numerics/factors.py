"""The conditioning on the markers when Σ = ΛΛ' + D, at a cost in proportion to their number.

Given the factors f the markers are independent, each with the b and A of `design.alone`. All that
is left of them is v = Σₚ Qₚ'bₚ and K = Σₚ Qₚ'AₚQₚ, for Q = [Λ | DR']. With T = RΛ − K_uf,

    f | x ~ N(M⁻¹v_f, M⁻¹),    M = I + K_ff,
    u | x ~ N(v_u + T E(f | x),  RDR' − K_uu + TM⁻¹T'),
    log p(x) = Σₚ log p(xₚ | f = 0) − ½ log|M| + ½ v_f' E(f | x).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jc_jax import special
from jc_jax.arrays import Array, Float, contract
from jc_jax.design.alone import alone, joined
from jc_jax.design.covariance import Factored
from jc_jax.design.parameters import Mixed
from jc_jax.design.predictor import Cohort
from jc_jax.design.summaries import shifted
from jc_jax.numerics.gaussian import invert
from jc_jax.terms.markers import Measuring


class GivenFactors(NamedTuple):
    """See the module."""

    log_density: Float[Array, " subjects"]
    mean: Float[Array, "rank subjects"]
    covariance: Float[Array, "rank rank subjects"]
    score: Float[Array, "width markers subjects"]
    precision: Float[Array, "width width markers subjects"]
    factor_mean: Float[Array, "factors subjects"]
    factor_covariance: Float[Array, "factors factors subjects"]
    with_u: Float[Array, "factors rank subjects"]
    """Cov(f, u | x) = M⁻¹T'"""


def condition_on_factors(
    model: Mixed,
    right: Float[Array, "rank terms #subjects"],
    psi: Float[Array, "own subjects"],
    cohort: Cohort,
    measuring: Measuring | None,
) -> GivenFactors:
    """Its derivatives are automatic."""
    sigma, data = model.covariance, shifted(cohort.data, cohort.shifts, measuring, psi)
    assert isinstance(sigma, Factored)
    means, k = model.path @ cohort.columns, sigma.loadings.shape[1]
    each = alone(data, means, sigma.blocks, model.residual_variance, special.log)
    score, precision = joined(each.score)[:, 0], joined(each.precision)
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
        each.log_density.sum(axis=0) + 0.5 * (contract(v[:k], factors, 0) - log_determinant),
        v[k:] + contract(through, factors[None], 1),
        covariance + contract(through[:, :, None], with_u[None], 1),
        score,
        precision,
        factors,
        inverse,
        with_u,
    )


def _sums(
    q: Float[Array, "size width markers #subjects"], score: Array, precision: Array
) -> tuple[Float[Array, "size subjects"], Float[Array, "size size subjects"]]:
    """v and K. If all subjects share Q, each is one product of matrices."""
    if q.shape[-1] > 1:
        moved = contract(precision[None], q[:, None], 2)
        return (q * score).sum(axis=(1, 2)), jnp.einsum("kapi,lapi->kli", q, moved)
    q, (first, second) = q[..., 0], np.triu_indices(len(q))
    place = np.zeros((len(q),) * 2, dtype=int)
    place[first, second] = place[second, first] = np.arange(len(first))
    pairs = q[first][:, :, None] * q[second][:, None]
    return jnp.tensordot(q, score, 2), jnp.tensordot(pairs, precision, 3)[place]


def effects_with_factors(
    sigma: Factored, right: Float[Array, "rank terms #subjects"], given: GivenFactors
) -> tuple[Array, Array, Array]:
    """E(γ | x), its covariance within each marker, and that with u, each [markers, width, ...].

    Given f, a marker's effects have the mean Db + (I − DA)Λf and the covariance (I − DA)D.
    """
    blocks, loadings = sigma.blocks, sigma.by_marker
    kept = jnp.eye(blocks.shape[1])[..., None] - jnp.einsum(
        "pac,cbpi->pabi", blocks, given.precision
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
