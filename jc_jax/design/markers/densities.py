"""The normal density of each marker's measurements by itself, with its derivatives.

Given the common factors the markers are independent, so a model with factors starts from this. One
marker's values x have the mean Bm and the covariance V = BDB' + σ²I. B is the basis at the visits,
m has the coefficients of the mean path, and D is the covariance of the marker's random effects.

A marker has few basis functions, so its algebra is written out entry by entry. A "small matrix" is
a NumPy array of objects, each of which is an array [markers, subjects] of NumPy's or JAX's. Its
products then become elementwise arithmetic, for all markers and subjects at once.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jc_jax.design.markers.summaries import Summaries
from jc_jax.runtime.arrays import Array, Float, namespace


class MarkerDensities(NamedTuple):
    """Each marker's log-density by itself, with the small matrices that its derivatives need."""

    log_density: Float[Array, "markers subjects"]
    score: np.ndarray
    """b = B'V⁻¹(x − Bm), the derivative of the log-density in m, as one column."""
    precision: np.ndarray
    """A = B'V⁻¹B, which is minus the second derivative in m."""
    inverse: np.ndarray
    """S⁻¹, for the S and r that `marker_densities` defines."""
    solved: np.ndarray
    """S⁻¹r"""
    squares: Float[Array, "markers subjects"]
    """(x − Bm)'V⁻¹(x − Bm)"""


def small_matrix(array: Float[Array, "markers rows columns #subjects"]) -> np.ndarray:
    """Take the two middle axes of an array apart, to make a small matrix."""
    _, rows, columns, _ = array.shape
    return of_entries([[array[:, a, b] for b in range(columns)] for a in range(rows)])


def of_entries(rows: list[list[Array]]) -> np.ndarray:
    """Make a small matrix of some rows of entries, which NumPy would otherwise stack."""
    matrix = np.empty((len(rows), len(rows[0])), dtype=object)
    for a, b in np.ndindex(matrix.shape):
        matrix[a, b] = rows[a][b]
    return matrix


def stacked(matrix: np.ndarray) -> Float[Array, "rows columns markers subjects"]:
    """Stack a small matrix into one array. Its axes come first, so each entry stays contiguous."""
    xp = namespace(matrix[0, 0])
    return xp.stack([xp.stack(list(row)) for row in matrix])


def marker_densities(
    data: Summaries,
    mean: Float[Array, "terms subjects"],
    blocks: Float[Array, "markers width width"],
    residual_variance: Float[Array, " markers"],
    log: Callable[[Array], Array] = np.log,
) -> MarkerDensities:
    """Evaluate each marker's density by itself, where `blocks` has each marker's D.

    The summaries have B = QT. Let r = Q'x − Tm, whose covariance is S = TDT' + σ²I. Then for n
    values of a path with w basis functions,

        −2 log p(x) = log|S| + r'S⁻¹r + leftover / σ² + (n − w) log σ² + n log 2π.
    """
    root, noise, width = small_matrix(data.root), residual_variance[:, None], blocks.shape[1]
    covariance = root @ small_matrix(blocks[..., None]) @ root.T
    for a in range(width):
        covariance[a, a] = covariance[a, a] + noise
    inverse, determinant = _inverted(covariance)
    means = mean.reshape(len(blocks), width, 1, -1)
    residual = small_matrix(data.projection[:, :, None]) - root @ small_matrix(means)
    solved = inverse @ residual
    squares = (residual.T @ solved)[0, 0] + data.leftover * (1 / noise)
    deviance = log(determinant) + squares - width * log(noise)
    deviance += data.count * log(2 * math.pi * noise)
    precision = root.T @ inverse @ root
    return MarkerDensities(-0.5 * deviance, root.T @ solved, precision, inverse, solved, squares)


def _inverted(matrix: np.ndarray) -> tuple[np.ndarray, Array]:
    """Return the inverse and the determinant of a positive definite small matrix, by sweeping."""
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
