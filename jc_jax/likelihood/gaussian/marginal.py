"""The density of a subject's normal measurements, with the random effects integrated out.

The values x of all markers have the mean Bm and the covariance V = BΣB' + Ω. B is the basis of the
paths at the visits, m has the coefficients of the mean paths, Σ is the covariance of the random
effects γ, and Ω is that of the errors.

The matrices are small and the subjects many. So subjects lie on the last axis, and the inverse and
the Cholesky factor are written out here, as a few passes over contiguous memory.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jc_jax.design.cohort import Cohort
from jc_jax.design.markers.evidence import Evidence
from jc_jax.design.markers.summaries import Summaries
from jc_jax.design.parameters import MixedParameters
from jc_jax.runtime import special
from jc_jax.runtime.arrays import UNROLLED, contract, stored
from jc_jax.runtime.loops import short_loop
from jc_jax.terms import NormalErrors

Matrices = Float[Array, "size size subjects"]
Combinations = Float[Array, "rank terms #subjects"]
"""R, which makes the few combinations u = Rγ of the random effects that the terms read."""

_JITTER = 1e-9
"""What `cholesky` adds to each variance, so that it has a derivative at a singular matrix."""


class NormalPart(NamedTuple):
    """All on which the density of some subjects' normal measurements depends."""

    model: MixedParameters
    cohort: Cohort
    psi: Float[Array, "parameters subjects"]
    errors: NormalErrors

    @property
    def means(self) -> Float[Array, "terms subjects"]:
        """m, the coefficients of each subject's mean paths."""
        return self.model.fixed_effects @ self.cohort.columns

    def summaries(self) -> Summaries:
        """Return the summaries of the measurements, less the shift by their visit covariates."""
        return self.cohort.shifted(self.psi, self.errors)


class Marginal(NamedTuple):
    """Each subject's log-density with its derivatives, which also give γ given the data.

    Given x, γ has the mean Σ·score and the covariance Σ − Σ·precision·Σ.
    """

    log_density: Float[Array, " subjects"]
    score: Float[Array, "terms subjects"]
    """B'V⁻¹(x − Bm): the derivative in the mean coefficients m."""
    precision: Float[Array, "terms terms subjects"]
    """B'V⁻¹B. The derivative in Σ is half of score·score' − precision."""
    noise_score: Float[Array, "markers subjects"]
    """The derivative in each log residual variance."""
    noise_information: Float[Array, "markers subjects"]
    """An approximation to the expected information in each log residual variance."""


@jax.custom_jvp
def invert(matrix: Matrices) -> tuple[Array, Array]:
    """Return the inverses and the log-determinants of positive definite matrices.

    Sweeping a matrix on every pivot in turn gives minus its inverse, and the product of the pivots
    is its determinant.
    """
    size = len(matrix)
    index = jnp.arange(size)
    entry = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)

    # Each step hands the next its pivot row. Fused into the update, it would not be vectorised.
    def pivot_of(swept: Array, k: Any) -> tuple[Array, ...]:
        row = entry(swept, k)
        pivot = entry(row, k)
        here = index == k
        row = jnp.where(here[:, None], -1.0, row)
        return swept, row, row / pivot, jnp.where(here[:, None] | here, 0.0, 1.0)

    def sweep(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        swept, row, scaled, keep, log_determinant = state
        minus_reciprocal = entry(scaled, k)
        swept = swept * keep[:, :, None] - row[:, None] * scaled
        return *pivot_of(swept, k + 1), log_determinant - special.log(-minus_reciprocal)

    start = *pivot_of(matrix, 0), jnp.zeros(matrix.shape[2:], matrix.dtype)
    swept, *_, log_determinant = short_loop(0, size, sweep, start)
    return -swept, log_determinant


@invert.defjvp
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    """Differentiate `invert`: d(A⁻¹) = −A⁻¹·dA·A⁻¹, and d log|A| = tr(A⁻¹·dA)."""
    inverse, log_determinant = invert(*primals)
    half = _product(inverse, tangents[0])
    return (inverse, log_determinant), (-_product(half, inverse), jnp.trace(half))


def cholesky(covariance: Matrices) -> Matrices:
    """Return lower Cholesky factors, with finite derivatives where a covariance is singular."""
    rank = len(covariance)
    columns = []
    for k in range(rank):
        pivot = jnp.maximum(covariance[k, k] + _JITTER, _JITTER / 2)
        position = np.arange(rank)[:, None]
        column = jnp.where(position == k, pivot, covariance[k] * (position > k)) * lax.rsqrt(pivot)
        covariance = covariance - column[:, None] * column
        columns.append(column)
    return jnp.stack(columns, axis=1)


def through_cholesky(root: Matrices, gradient: Matrices) -> Matrices:
    """Turn a gradient in the `cholesky` factor `root` into the symmetric one in the covariance.

    Let v be what is left of the covariance's column k when its turn comes. The factor's column is
    c = v/√vₖ, and cc' is then taken from the later columns. So they are undone from the last.
    """
    rank, total = len(root), jnp.zeros_like(root)
    position = np.arange(rank)[:, None]
    for k in reversed(range(rank)):
        column, pivot = root[:, k], root[k, k]
        d_column = gradient[:, k]
        if k < rank - 1:
            d_column = stored(d_column - 2 * contract(stored(total), column[None], 1))
        d_pivot = (d_column[k] - 0.5 * contract(d_column, column, 0) / pivot) / pivot
        d_pivot = jnp.where(pivot * pivot > 0.51 * _JITTER, d_pivot, 0.0)  # or it is at its floor
        half = 0.5 * jnp.where(position == k, d_pivot, d_column * (position > k) / pivot)
        here = 1.0 * (position == k)
        total += here[:, None] * half + half[:, None] * here
    return total


def with_jitter(covariance: Float[Array, "rank rank"]) -> Float[Array, "rank rank"]:
    """Return the covariance with its jitter, which is the matrix that `cholesky` factors."""
    return covariance + _JITTER * np.eye(len(covariance))


def _product(a: Array, b: Array) -> Array:
    """Multiply each subject's two square matrices."""
    if len(a) > UNROLLED:
        return jnp.einsum("abi,bci->aci", a, b)
    return contract(a[:, :, None], b[None], 1)


def _apply(root: Array, vector: Array) -> Array:
    """Multiply a vector by the block-diagonal matrix T, of which `root` has each marker's block."""
    markers, width = root.shape[:2]
    blocks = vector.reshape(markers, 1, width, -1)
    return contract(root, blocks, 2).reshape(markers * width, -1)


def _sandwich(root: Array, matrix: Array) -> Array:
    """Return T·matrix·T', for the block-diagonal T of which `root` has each marker's block."""
    markers, width = root.shape[:2]
    size = markers * width
    half = contract(root[:, :, :, None], matrix.reshape(markers, 1, width, size, -1), 2)
    both = contract(half.reshape(size, markers, 1, width, -1), root[None], 3)
    return both.reshape(size, size, -1)


def marginal(
    data: Summaries,
    mean: Float[Array, "terms #subjects"],
    covariance: Float[Array, "terms terms #subjects"],
    residual_variance: Float[Array, " markers"],
) -> Marginal:
    """Integrate the random effects out of each subject's measurements.

    A subject's n values x have the mean Bm and the covariance V = BΣB' + σ²I. With B = QT, the
    part Q'x has the mean Tm and the covariance S = TΣT' + σ²I, and the rest is pure noise. So for
    r = Q'x − Tm, and with a sum over the markers in the last three terms,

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

    # Rows of zeros in T each added log σ² to the determinant, which the spare count takes back.
    spare = data.count - width
    within = data.leftover / residual_variance[:, None]
    outside = within + spare * jnp.log(residual_variance)[:, None]
    constant = data.count * math.log(2 * math.pi)
    deviance = log_determinant + contract(residual, solved, 0) + (outside + constant).sum(axis=0)

    # The score in log σ² is ½σ²(|S⁻¹r|² − tr S⁻¹) over a marker's rows, plus that of the rest.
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
    evidence: Evidence, covariance: Float[Array, "terms terms"], count: np.ndarray
) -> Marginal:
    """Integrate the random effects out of measurements whose errors may be correlated.

    The `evidence` has log p(x | γ) = k + h'γ − ½ γ'Ξγ. With Σ = FF' and N = I + F'ΞF, the variance
    of γ given x is Γ = FN⁻¹F'. The density, the score s and the precision P are then

        log p(x) = k + ½ h'Γh − ½ log|N|,        s = h − ΞΓh,        P = Ξ − ΞΓΞ.

    `count` has each marker's number of values. The score in the residual variances is left at zero,
    since the gradient finds it from the evidence.
    """
    precision = evidence.precision
    score = evidence.score.reshape(precision.shape[1:])
    identity = np.eye(len(precision))[:, :, None]
    factor = cholesky(covariance[:, :, None])[..., 0]
    loaded = jnp.einsum("abi,bc->aci", precision, factor)
    inverse, log_determinant = invert(identity + jnp.einsum("ba,bci->aci", factor, loaded))
    whitened = factor.T @ score
    solved = contract(inverse, whitened[None], 1)
    gain = contract(loaded[:, :, None], inverse[None], 1)
    # The trace of a marker's block of ΞΓ is the degrees of freedom that its random effects use up.
    used = contract(gain, factor[:, :, None], 1).reshape(len(count), -1, count.shape[1]).sum(axis=1)
    return Marginal(
        evidence.constant + 0.5 * (contract(whitened, solved, 0) - log_determinant),
        score - contract(loaded, solved[None], 1),
        precision - contract(gain[:, None], loaded[None], 2),
        jnp.zeros_like(count),
        0.5 * (count - used),
    )
