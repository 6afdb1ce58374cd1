"""The free parameters as one vector."""

from typing import Any, NamedTuple

import numpy as np

from jc_jax.design import Design
from jc_jax.design.markers.covariance import Factored, root_of
from jc_jax.design.markers.paths import PathDesign, block_diagonal
from jc_jax.design.parameters import MixedParameters, StandardParameters
from jc_jax.likelihood.maximum import LEAST_VARIANCE, AnyLayout, FactorLayout, Layout

RIDGE = 1e-13
"""Just above rounding: it keeps an inverse finite, and changes no direction that is determined."""
_SMALLEST_PIVOT = 1e-24
"""A variance whose root is rounding, and must not be divided by."""


class Position(NamedTuple):
    """A vector of parameters, and how to read it."""

    x: np.ndarray
    layout: AnyLayout

    @property
    def parameters(self) -> StandardParameters:
        """The parameters on the standard scale."""
        return self.layout.parameters(self.x)

    @property
    def markers(self) -> MixedParameters:
        """Those of the mixed model."""
        markers = self.parameters.markers
        assert markers is not None
        return markers


def mean_map(paths: PathDesign) -> np.ndarray:
    """Orthonormal columns that span the mean paths of all markers."""
    return block_diagonal([own[:, own.any(axis=0)] for own in paths.mean_maps])


def locate(design: Design, at: StandardParameters, like: Position | None = None) -> Position:
    """The vector for these parameters.

    The Cholesky factor takes the largest variance left at each step. Its zeros then come last,
    where they leave the other entries determined. With `like`, it keeps that position's order.
    """
    assert at.markers is not None
    assert at.term_parameters is not None
    if isinstance(at.markers.covariance, Factored):
        return _locate_factors(design.paths, at, at.markers.covariance)
    paths, left = design.paths, at.markers.covariance.copy()
    order = like.layout.factor if like and isinstance(like.layout, Layout) else None
    means, waiting = mean_map(paths), paths.random.ravel().copy()
    factor = np.zeros((paths.terms, waiting.sum()))
    free = np.zeros(factor.shape, dtype=bool)
    for column in range(factor.shape[1]):
        priority = np.diag(left) if order is None else (order < 0).sum(axis=1)
        pivot = np.where(waiting, priority, -np.inf).argmax()
        free[:, column] = waiting
        if left[pivot, pivot] > _SMALLEST_PIVOT:
            # What rounding leaves of a singular matrix need not respect Cauchy and Schwarz.
            bound = np.sqrt(np.abs(np.diag(left)))
            factor[:, column] = np.clip(waiting * left[pivot] / bound[pivot], -bound, bound)
            left -= np.outer(factor[:, column], factor[:, column])
        waiting[pivot] = False
    noise = np.sqrt(np.maximum(at.markers.residual_variance - LEAST_VARIANCE, 0.0))
    parts = [
        at.hazard,
        at.markers.fixed_effects.ravel() @ means,
        factor[free],
        noise[paths.noisy],
        at.term_parameters,
    ]
    x = np.concatenate(parts)
    hazard, mean, free_entries, sds, own = np.split(
        np.arange(len(x)), np.cumsum([len(part) for part in parts[:-1]])
    )
    entries, places = np.full(factor.shape, -1), np.full(len(noise), -1)
    entries[free], places[paths.noisy] = free_entries, sds
    return Position(x, Layout(hazard, mean, entries, places, own, means))


def _locate_factors(paths: PathDesign, at: StandardParameters, sigma: Factored) -> Position:
    assert at.markers is not None
    used = np.asarray(paths.mean_maps.any(axis=1))
    used = used[:, : used.sum(axis=1).max()]
    maps, random = paths.mean_maps[:, :, : used.shape[1]], paths.random
    noise = np.sqrt(np.maximum(at.markers.residual_variance - LEAST_VARIANCE, 0.0))
    parts: list[tuple[Any, Any]] = [
        (at.hazard, True),
        ((at.markers.fixed_effects.reshape(len(maps), 1, -1) @ maps)[:, 0], used),
        (sigma.loadings, random.reshape(-1, 1)),
        (root_of(sigma.blocks), np.triu(random[:, :, None] & random[:, None])),
        (noise, np.isin(np.arange(len(noise)), paths.noisy)),
        (at.term_parameters, True),
    ]
    x, places = np.zeros(0), []
    for values, mask in parts:
        free = np.broadcast_to(mask, values.shape)
        places.append(np.where(free, len(x) + free.cumsum().reshape(free.shape) - 1, -1))
        x = np.r_[x, values[free]]
    hazard, means, loadings, roots, sds, own = places
    return Position(
        x, FactorLayout(hazard, means, loadings, np.maximum(roots, roots.mT), sds, own, maps)
    )


def inverse_root(information: np.ndarray) -> np.ndarray:
    """W with W·information·W' = I, which stays finite where the information vanishes."""
    scale = 1 / np.sqrt(np.diagonal(information, axis1=-2, axis2=-1) + RIDGE)[..., None, :]
    roots, vectors = np.linalg.eigh(information * scale * scale.mT)
    return vectors.mT * scale / np.sqrt(np.maximum(roots, RIDGE))[..., None]
