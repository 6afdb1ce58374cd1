"""Constraints: the maps from free numbers to the value of a block of parameters, and back.

No free number has a bound. A variance is the square of a number of either sign, so a variance of
zero, or a singular covariance, is an ordinary point that an optimiser can reach.

Each constraint is a named tuple of arrays, so that it can be an argument of compiled code.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Int

from jc_jax.design.markers.covariance import Factored, root_of
from jc_jax.design.markers.paths import PathDesign, block_diagonal
from jc_jax.runtime.arrays import Array, Float, namespace

LEAST_VARIANCE = 1e-12
"""It is added to each residual variance on the standard scale, so that its SD may reach zero."""
_SMALLEST_PIVOT = 1e-24
"""A variance whose root is no more than rounding, and must not be divided by."""

Packed = tuple[Float[np.ndarray, " free"], Any]
"""A block's free numbers, and the place of each entry among them, which is −1 for a zero."""


class ArrayConstraint(Protocol):
    """What a block of parameters must provide."""

    def value(self, entries: Any) -> Any:
        """Map the block's entries to its value. They may have leading axes, and be JAX's."""

    def pack(self, value: Any, paths: PathDesign) -> Packed:
        """Find the free numbers that give a value."""


def numbered(is_free: Bool[np.ndarray, "..."], first: int = 0) -> Int[np.ndarray, "..."]:
    """Number the free entries of an array from `first` on, row by row. The others get −1."""
    return np.where(is_free, first + is_free.cumsum().reshape(is_free.shape) - 1, -1)


def _packed(entries: np.ndarray, is_free: np.ndarray | bool = True, first: int = 0) -> Packed:
    is_free = np.broadcast_to(is_free, entries.shape)
    return entries[is_free], numbered(is_free, first)


class AsGiven(NamedTuple):
    """The value is the free numbers themselves."""

    def value(self, entries: Array) -> Array:
        return entries

    def pack(self, value: np.ndarray, paths: PathDesign) -> Packed:
        return _packed(value)


class PluggedIn(NamedTuple):
    """The value is given, so the block has no free numbers."""

    given: Any

    def value(self, entries: tuple[()]) -> Any:
        return self.given

    def pack(self, value: Any, paths: PathDesign) -> Packed:
        return np.zeros(0), ()


class MeanPaths(NamedTuple):
    """The fixed effects of all markers, as coordinates in the space that the model allows them."""

    basis: Float[Array, "terms columns means"]
    """An orthonormal basis of that space."""

    @classmethod
    def of(cls, paths: PathDesign) -> "MeanPaths":
        """Join the bases of the markers."""
        matrix = block_diagonal([paths.mean_space(p) for p in range(len(paths.markers))])
        return cls(matrix.reshape(paths.terms, paths.columns, -1))

    @property
    def matrix(self) -> Float[Array, "terms*columns means"]:
        """The basis as the columns of a matrix."""
        return self.basis.reshape(-1, self.basis.shape[-1])

    def value(self, entries: Array) -> Array:
        return (entries @ self.matrix.T).reshape(*entries.shape[:-1], *self.basis.shape[:2])

    def pack(self, value: np.ndarray, paths: PathDesign) -> Packed:
        return _packed(value.ravel() @ self.matrix)


class MeanPathsByMarker(NamedTuple):
    """As `MeanPaths`, with a basis for each marker, so that the cost is linear in the markers."""

    bases: Float[Array, "markers width columns means"]
    """A marker with fewer fixed effects than the others has zeros in its last places."""

    @classmethod
    def of(cls, paths: PathDesign) -> "MeanPathsByMarker":
        """Keep as many places as the marker with the most fixed effects needs."""
        bases = paths.mean_maps[:, :, : paths.mean_maps.any(axis=1).sum(axis=1).max()]
        return cls(bases.reshape(len(bases), paths.width, paths.columns, -1))

    def value(self, entries: Array) -> Array:
        by_marker = (self.bases * entries[..., None, None, :]).sum(axis=-1)
        return by_marker.reshape(*entries.shape[:-2], -1, self.bases.shape[2])

    def pack(self, value: np.ndarray, paths: PathDesign) -> Packed:
        matrices = self.bases.reshape(len(self.bases), -1, self.bases.shape[-1])
        return _packed((value.reshape(len(matrices), 1, -1) @ matrices)[:, 0], matrices.any(axis=1))


class CholeskyFactor(NamedTuple):
    """Σ = FF', where F is triangular once its rows are put in the order of the pivots.

    Each pivot is the term with the largest variance that is left. The zeros of a singular Σ then
    come in the last columns, where they leave the other entries determined.
    """

    priority: Int[np.ndarray, " terms"] | None = None
    """If given, the pivots are taken in this order instead, from the highest."""

    def value(self, entries: Float[Array, "... terms random"]) -> Array:
        return entries @ entries.mT

    def pack(self, value: np.ndarray, paths: PathDesign) -> Packed:
        left, waiting = value.copy(), paths.random.ravel().copy()
        factor = np.zeros((paths.terms, waiting.sum()))
        is_free = np.zeros(factor.shape, dtype=bool)
        for column in range(factor.shape[1]):
            priority = np.diag(left) if self.priority is None else self.priority
            pivot = np.where(waiting, priority, -np.inf).argmax()
            is_free[:, column] = waiting
            if left[pivot, pivot] > _SMALLEST_PIVOT:
                # What rounding leaves of a singular matrix need not respect Cauchy and Schwarz.
                bound = np.sqrt(np.abs(np.diag(left)))
                factor[:, column] = np.clip(waiting * left[pivot] / bound[pivot], -bound, bound)
                left -= np.outer(factor[:, column], factor[:, column])
            waiting[pivot] = False
        return _packed(factor, is_free)


class CommonFactors(NamedTuple):
    """Σ = ΛΛ' + D. The entries are the loadings Λ, and a symmetric root of each block of D."""

    def value(self, entries: tuple[Array, Array]) -> Factored:
        loadings, roots = entries
        return Factored(loadings, (roots[..., None] * roots[..., None, :, :]).sum(-2))

    def pack(self, value: Factored, paths: PathDesign) -> Packed:
        random = paths.random
        loadings, loading_places = _packed(value.loadings, random.reshape(-1, 1))
        is_upper = np.triu(random[:, :, None] & random[:, None])
        roots, upper_places = _packed(root_of(value.blocks), is_upper, len(loadings))
        return np.r_[loadings, roots], (loading_places, np.maximum(upper_places, upper_places.mT))


class ResidualVariances(NamedTuple):
    """Each variance is the square of an SD. A marker whose family has no SD has the variance 1."""

    has_sd: Bool[Array, " markers"]

    @classmethod
    def of(cls, paths: PathDesign) -> "ResidualVariances":
        """Mark the markers that have an SD."""
        return cls(np.isin(np.arange(len(paths.markers)), paths.noisy))

    def value(self, entries: Array) -> Array:
        return namespace(entries).where(self.has_sd, entries**2 + LEAST_VARIANCE, 1.0)

    def pack(self, value: np.ndarray, paths: PathDesign) -> Packed:
        return _packed(np.sqrt(np.maximum(value - LEAST_VARIANCE, 0.0)), self.has_sd)
