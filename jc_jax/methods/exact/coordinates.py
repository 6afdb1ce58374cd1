"""The free parameters as one vector, and where a search for them starts."""

from typing import NamedTuple

import numpy as np

from jc_jax.design import Design
from jc_jax.design.parameters import Mixed, Standard
from jc_jax.design.paths import PathDesign, block_diagonal
from jc_jax.design.summaries import Summaries, least_squares_path
from jc_jax.numerics.maximum import LEAST_VARIANCE, Layout

_SMALLEST_PIVOT = 1e-24
"""A variance whose root is rounding, and must not be divided by."""


class Position(NamedTuple):
    """A vector of parameters, and how to read it."""

    x: np.ndarray
    layout: Layout

    @property
    def parameters(self) -> Standard:
        """The parameters on the standard scale."""
        return self.layout.parameters(self.x)

    @property
    def markers(self) -> Mixed:
        """Those of the mixed model."""
        markers = self.parameters.markers
        assert markers is not None
        return markers


def mean_map(paths: PathDesign) -> np.ndarray:
    """Orthonormal columns that span the mean paths of all markers."""
    return block_diagonal([own[:, own.any(axis=0)] for own in paths.mean_maps])


def locate(design: Design, at: Standard, like: Position | None = None) -> Position:
    """The vector for these parameters.

    The Cholesky factor takes the largest variance left at each step. Its zeros then come last,
    where they leave the other entries determined. With `like`, it keeps that position's order.
    """
    assert at.markers is not None
    assert at.term is not None
    paths, left = design.paths, at.markers.covariance.copy()
    means, waiting = mean_map(paths), paths.random.ravel().copy()
    factor = np.zeros((paths.terms, waiting.sum()))
    free = np.zeros(factor.shape, dtype=bool)
    for column in range(factor.shape[1]):
        priority = np.diag(left) if like is None else (like.layout.factor < 0).sum(axis=1)
        pivot = np.where(waiting, priority, -np.inf).argmax()
        free[:, column] = waiting
        if left[pivot, pivot] > _SMALLEST_PIVOT:
            # What rounding leaves of a singular matrix need not respect Cauchy and Schwarz.
            bound = np.sqrt(np.abs(np.diag(left)))
            factor[:, column] = np.clip(waiting * left[pivot] / bound[pivot], -bound, bound)
            left -= np.outer(factor[:, column], factor[:, column])
        waiting[pivot] = False
    noise = np.sqrt(np.maximum(at.markers.residual_variance - LEAST_VARIANCE, 0.0))
    parts = [at.hazard, at.markers.path.ravel() @ means, factor[free], noise[paths.noisy], at.term]
    x = np.concatenate(parts)
    hazard, mean, free_entries, sds, own = np.split(
        np.arange(len(x)), np.cumsum([len(part) for part in parts[:-1]])
    )
    entries, places = np.full(factor.shape, -1), np.full(len(noise), -1)
    entries[free], places[paths.noisy] = free_entries, sds
    return Position(x, Layout(hazard, mean, entries, places, own, means))


def markers_start(paths: PathDesign, data: Summaries, columns: np.ndarray) -> Mixed:
    """Least-squares paths, with the variance about them shared between subjects and noise."""
    path = np.zeros((len(paths.markers), paths.width, paths.columns))
    variance, noise = np.zeros(paths.random.shape), np.zeros(len(path))
    for p in range(len(path)):
        root, projection, leftover, count = own = Summaries(*(field[p] for field in data))
        path[p] = least_squares_path(paths, p, own, columns)
        fitted = np.einsum("abi,bi->ai", root, path[p] @ columns)
        squares = ((projection - fitted) ** 2).sum() + leftover.sum()
        total = max(squares / count.sum(), 1e-10)
        spare = count.sum() - np.count_nonzero(np.diagonal(root))
        noise[p] = np.clip(leftover.sum() / spare, 1e-8 * total, total) if spare > 4 else total / 2
        shares = np.where(np.arange(paths.width) == 0, 1.0, 0.1) * paths.random[p]
        variance[p] = max(total - noise[p], 0.1 * total) * shares
        if p not in paths.noisy:
            noise[p], variance[p] = 1.0, shares
    return Mixed(path.reshape(paths.terms, -1), np.diag(variance.ravel()), noise)
