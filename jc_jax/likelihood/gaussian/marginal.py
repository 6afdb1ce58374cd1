"""The Gaussian likelihood of a subject's markers, for any number of them.

Subjects lie on the last axis, so the small algebra is a few passes over contiguous memory.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jc_jax.design.markers.evidence import Evidence
from jc_jax.design.markers.summaries import Summaries
from jc_jax.runtime import special
from jc_jax.runtime.arrays import UNROLLED, contract
from jc_jax.runtime.loops import short_loop

_JITTER = 1e-9
"""A variance added to each u, so that the root of a singular covariance has a derivative."""


class Marginal(NamedTuple):
    """Each subject's log-density with its derivatives, which also give γ given the data.

    With B the basis at the visits and V the covariance of the series, γ has mean Σ·score and
    covariance Σ − Σ·precision·Σ.
    """

    log_density: Float[Array, " subjects"]
    score: Float[Array, "terms subjects"]
    """B'V⁻¹(x − Bm): the derivative in the mean coefficients m."""
    precision: Float[Array, "terms terms subjects"]
    """B'V⁻¹B. The derivative in Σ is half of score·score' − precision."""
    noise_score: Float[Array, "markers subjects"]
    """The derivative in each log residual variance."""
    noise_information: Float[Array, "markers subjects"]
    """Close to the expected second derivative in each log residual variance."""


@jax.custom_jvp
def invert(matrix: Float[Array, "size size subjects"]) -> tuple[Array, Array]:
    """The inverse and the log-determinant of positive definite matrices, by the sweep operator."""
    size = len(matrix)
    index = jnp.arange(size)

    # Each step hands the next its pivot row. Fused into the update, it would not be vectorised.
    def pivot_of(swept: Array, k: Any) -> tuple[Array, ...]:
        row = lax.dynamic_index_in_dim(swept, k, keepdims=False, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, k, keepdims=False, allow_negative_indices=False)
        here = index == k
        row = jnp.where(here[:, None], -1.0, row)
        return swept, row, row / pivot, jnp.where(here[:, None] | here, 0.0, 1.0)

    def sweep(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        swept, row, scaled, keep, log_determinant = state
        minus_reciprocal = lax.dynamic_index_in_dim(
            scaled, k, 0, False, allow_negative_indices=False
        )
        swept = swept * keep[:, :, None] - row[:, None] * scaled
        return *pivot_of(swept, k + 1), log_determinant - special.log(-minus_reciprocal)

    start = *pivot_of(matrix, 0), jnp.zeros(matrix.shape[2:], matrix.dtype)
    swept, *_, log_determinant = short_loop(0, size, sweep, start)
    return -swept, log_determinant


@invert.defjvp
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    inverse, log_determinant = invert(*primals)
    half = _product(inverse, tangents[0])
    return (inverse, log_determinant), (-_product(half, inverse), jnp.trace(half))


def cholesky(covariance: Float[Array, "rank rank subjects"]) -> Float[Array, "rank rank subjects"]:
    """Lower Cholesky factors, with finite derivatives where a covariance is singular."""
    rank = len(covariance)
    columns = []
    for k in range(rank):
        pivot = jnp.maximum(covariance[k, k] + _JITTER, _JITTER / 2)
        position = np.arange(rank)[:, None]
        column = jnp.where(position == k, pivot, covariance[k] * (position > k)) * lax.rsqrt(pivot)
        covariance = covariance - column[:, None] * column
        columns.append(column)
    return jnp.stack(columns, axis=1)


def through_cholesky(
    root: Float[Array, "rank rank subjects"], gradient: Float[Array, "rank rank subjects"]
) -> Float[Array, "rank rank subjects"]:
    """The symmetric gradient in a covariance, from that in its `cholesky` factor.

    Column k of the factor is c = v/√vₖ, for what is left v of the covariance's column, and cc' is
    taken from the later ones. So the columns are undone from the last.
    """
    rank, total = len(root), jnp.zeros_like(root)
    position = np.arange(rank)[:, None]
    for k in reversed(range(rank)):
        column, pivot = root[:, k], root[k, k]
        d_column = (
            gradient[:, k] - 2 * contract(total, column[None], 1)
            if k < rank - 1
            else gradient[:, k]
        )
        d_pivot = (d_column[k] - 0.5 * contract(d_column, column, 0) / pivot) / pivot
        d_pivot = jnp.where(pivot * pivot > 0.51 * _JITTER, d_pivot, 0.0)  # else it is held there
        half = 0.5 * jnp.where(position == k, d_pivot, d_column * (position > k) / pivot)
        here = 1.0 * (position == k)
        total += here[:, None] * half + half[:, None] * here
    return total


def as_factored(covariance: Float[Array, "rank rank"]) -> Float[Array, "rank rank"]:
    """The matrix of which `cholesky` really gives the factor."""
    return covariance + _JITTER * np.eye(len(covariance))


def _product(a: Array, b: Array) -> Array:
    if len(a) > UNROLLED:
        return jnp.einsum("abi,bci->aci", a, b)
    return contract(a[:, :, None], b[None], 1)


def _apply(root: Array, vector: Array) -> Array:
    """Multiply by the block-diagonal matrix that has one block a marker."""
    markers, width = root.shape[:2]
    blocks = vector.reshape(markers, 1, width, -1)
    return contract(root, blocks, 2).reshape(markers * width, -1)


def _sandwich(root: Array, matrix: Array) -> Array:
    """R·matrix·R' for that block-diagonal R."""
    markers, width = root.shape[:2]
    size = markers * width
    left = contract(root[:, :, :, None], matrix.reshape(markers, 1, width, size, -1), 2)
    both = contract(left.reshape(size, markers, 1, width, -1), root[None], 3)
    return both.reshape(size, size, -1)


def marginal(
    data: Summaries,
    mean: Float[Array, "terms #subjects"],
    covariance: Float[Array, "terms terms #subjects"],
    residual_variance: Float[Array, " markers"],
) -> Marginal:
    """Integrate the random effects out of each subject's measurements.

    A subject's n values x have the mean Bm and the covariance V = BΣB' + σ²I. With B = QR, the
    part Q'x has the mean Rm and the covariance S = RΣR' + σ²I, and the rest is pure noise. So for
    r = Q'x − Rm, and with a sum over the markers in the last three terms,

        −2 log p(x) = log|S| + r'S⁻¹r + leftover / σ² + (n − width) log σ² + n log 2π.
    """
    root = jnp.asarray(data.root)
    markers, width, _, subjects = root.shape
    size = markers * width
    identity = jnp.eye(size)[:, :, None]
    noise = jnp.repeat(residual_variance, width)[:, None]
    inverse, log_determinant = invert(_sandwich(root, covariance) + identity * noise)
    residual = data.projection.reshape(size, subjects) - _apply(root, mean)
    solved = contract(inverse, residual[:, None], 0)

    # Rows of zeros in R each added log σ² to the determinant, which the spare count takes back.
    spare = data.count - width
    within = data.leftover / residual_variance[:, None]
    outside = within + spare * jnp.log(residual_variance)[:, None]
    constant = data.count * math.log(2 * math.pi)
    deviance = log_determinant + contract(residual, solved, 0) + (outside + constant).sum(axis=0)

    share = (contract(inverse, identity, 0) * noise).reshape(markers, width, subjects)
    explained = (solved**2 * noise).reshape(markers, width, subjects)
    transposed = root.swapaxes(1, 2)
    return Marginal(
        -0.5 * deviance,
        _apply(transposed, solved),
        _sandwich(transposed, inverse),
        0.5 * (within - spare + (explained - share).sum(axis=1)),
        0.5 * (spare + (share**2).sum(axis=1)),
    )


def marginal_of_evidence(
    evidence: Evidence,
    covariance: Float[Array, "terms terms"],
    count: Float[np.ndarray, "markers subjects"],
) -> Marginal:
    """Integrate the random effects out of measurements whose errors may be correlated.

    The `evidence` has log p(x | γ) = k + h'γ − ½ γ'Λγ. With Σ = FF' and M = I + F'ΛF, the variance
    of γ given x is C = FM⁻¹F'. The density, the score s and the precision P are then

        log p(x) = k + ½ h'Ch − ½ log|M|,        s = h − ΛCh,        P = Λ − ΛCΛ.

    `count` has each marker's number of values. The score in the residual variances is left at zero,
    since the gradient finds it from the evidence.
    """
    precision = evidence.precision
    score, identity = (
        evidence.score.reshape(precision.shape[1:]),
        np.eye(len(precision))[:, :, None],
    )
    factor = cholesky(covariance[:, :, None])[..., 0]
    loaded = jnp.einsum("abi,bc->aci", precision, factor)
    inverse, log_determinant = invert(identity + jnp.einsum("ba,bci->aci", factor, loaded))
    whitened = factor.T @ score
    solved = contract(inverse, whitened[None], 1)
    gain = contract(loaded[:, :, None], inverse[None], 1)
    # The trace of a marker's block of ΛC is the degrees of freedom that its random effects use up.
    used = contract(gain, factor[:, :, None], 1).reshape(len(count), -1, count.shape[1]).sum(axis=1)
    return Marginal(
        evidence.constant + 0.5 * (contract(whitened, solved, 0) - log_determinant),
        score - contract(loaded, solved[None], 1),
        precision - contract(gain[:, None], loaded[None], 2),
        jnp.zeros_like(count),
        0.5 * (count - used),
    )
