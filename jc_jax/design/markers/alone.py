"""Each marker's measurements given the common factors, under which markers are independent.

The algebra of a marker is written out entry by entry, on arrays [markers, subjects] that may be
NumPy's or JAX's. A small matrix is a NumPy array of such objects.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jc_jax.design.markers.summaries import Summaries
from jc_jax.runtime.arrays import Array, Float, namespace


class Alone(NamedTuple):
    """As `numerics.gaussian.Marginal`, for each marker by itself, with the factors at zero."""

    log_density: Float[Array, "markers subjects"]
    score: np.ndarray
    """b = B'V⁻¹(x − Bm), as a small column."""
    precision: np.ndarray
    """A = B'V⁻¹B"""
    inverse: np.ndarray
    """S⁻¹, in the terms of `alone`."""
    solved: np.ndarray
    """S⁻¹r"""
    squares: Float[Array, "markers subjects"]
    """(x − Bm)'V⁻¹(x − Bm)"""


def small(array: Float[Array, "markers rows columns #subjects"]) -> np.ndarray:
    """Take an array apart into a small matrix."""
    _, rows, columns, _ = array.shape
    return of_entries([[array[:, a, b] for b in range(columns)] for a in range(rows)])


def of_entries(rows: list[list[Array]]) -> np.ndarray:
    """A small matrix."""
    matrix = np.empty((len(rows), len(rows[0])), dtype=object)
    for a, b in np.ndindex(matrix.shape):
        matrix[a, b] = rows[a][b]
    return matrix


def joined(matrix: np.ndarray) -> Float[Array, "rows columns markers subjects"]:
    """Put a small matrix together. Its axes come first, so that each entry stays contiguous."""
    xp = namespace(matrix[0, 0])
    return xp.stack([xp.stack(list(row)) for row in matrix])


def alone(
    data: Summaries,
    mean: Float[Array, "terms subjects"],
    blocks: Float[Array, "markers width width"],
    residual_variance: Float[Array, " markers"],
    log: Callable[[Array], Array] = np.log,
) -> Alone:
    """With B = QR, r = Q'x − Rm and S = RDR' + σ²I, for n values of a path with w terms,

    −2 log p(x) = log|S| + r'S⁻¹r + leftover / σ² + (n − w) log σ² + n log 2π.
    """
    root, noise, width = small(data.root), residual_variance[:, None], blocks.shape[1]
    spread = root @ small(blocks[..., None]) @ root.T
    for a in range(width):
        spread[a, a] = spread[a, a] + noise
    inverse, determinant = _inverted(spread)
    means = mean.reshape(len(blocks), width, 1, -1)
    residual = small(data.projection[:, :, None]) - root @ small(means)
    solved = inverse @ residual
    squares = (residual.T @ solved)[0, 0] + data.leftover * (1 / noise)
    deviance = log(determinant) + squares - width * log(noise)
    deviance += data.count * log(2 * math.pi * noise)
    precision = root.T @ inverse @ root
    return Alone(-0.5 * deviance, root.T @ solved, precision, inverse, solved, squares)


def _inverted(matrix: np.ndarray) -> tuple[np.ndarray, Array]:
    """The inverse of a positive definite small matrix, and its determinant, by sweeping it."""
    swept, determinant, size = matrix.copy(), 1.0, len(matrix)
    for k in range(size):
        determinant, reciprocal = determinant * swept[k, k], 1 / swept[k, k]
        others = [a for a in range(size) if a != k]
        row = {a: swept[k, a] * reciprocal for a in others}
        for a in others:
            for b in (b for b in others if b >= a):
                swept[a, b] = swept[b, a] = swept[a, b] - swept[k, a] * row[b]
        for a in others:
            swept[a, k] = swept[k, a] = row[a]
        swept[k, k] = -reciprocal
    return -swept, determinant
