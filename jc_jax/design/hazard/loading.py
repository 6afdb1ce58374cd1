"""What each of the hazard's coefficients multiplies of the markers' terms.

As an array [coefficients, rows, terms] that would grow as the square of the markers. But a
coefficient reads few markers, mostly one, so it is stored marker by marker.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jc_jax.runtime.arrays import Array, Float

_NULL = 1e-10
"""A singular value that counts as zero. Loadings are standardised, so one cut-off serves."""


class Loading(NamedTuple):
    """Each marker has a slot for every coefficient that reads it.

    A spare slot holds zeros, and belongs to the last coefficient, which reads no marker.
    """

    coefficient: Int[Array, "slots markers"]
    values: Float[Array, "slots rows markers width"]

    @classmethod
    def empty(cls, readers: Sequence[Sequence[int]], rows: int, width: int) -> "Loading":
        """Zeros, with a slot for each of the coefficients that are listed for a marker."""
        slots = max(1, *map(len, readers))
        coefficient = np.array([[*own, *[-1] * (slots - len(own))] for own in readers]).T
        return cls(coefficient, np.zeros((slots, rows, len(readers), width)))

    def with_values(self, values: np.ndarray) -> "Loading":
        """The same slots."""
        return self._replace(values=values)

    def scaled(self, factor: Float[np.ndarray, " coefficients"]) -> "Loading":
        """Each coefficient's loading times its factor."""
        return self.with_values(self.values * factor[self.coefficient][:, None, :, None])

    def weighted(self, weights: Float[Array, "... coefficients"]) -> Float[Array, "... rows terms"]:
        """Σⱼ weightⱼ·loadingⱼ"""
        total = (weights[..., self.coefficient][..., None, :, None] * self.values).sum(axis=-4)
        return total.reshape(*total.shape[:-2], total.shape[-2] * total.shape[-1])

    def gathered(self, parts: Float[np.ndarray, "slots markers ..."], count: int) -> np.ndarray:
        """Add up what belongs to each of `count` coefficients."""
        total = np.zeros((count, *parts.shape[2:]))
        for coefficient, part in zip(self.coefficient, parts, strict=True):
            if len(np.unique(coefficient)) == len(coefficient):
                total[coefficient] += part  # many times as fast
            else:
                np.add.at(total, coefficient, part)
        return total

    def times(
        self, matrix: Float[np.ndarray, "terms any"], count: int
    ) -> Float[np.ndarray, "coefficients rows any"]:
        """Each of `count` loadings, times a matrix."""
        blocks = matrix.reshape(*self.values.shape[2:], matrix.shape[1])
        return self.gathered(self.values.swapaxes(1, 2) @ blocks, count)

    def dense(self, count: int) -> Float[np.ndarray, "coefficients rows terms"]:
        """The whole array, for a model of few markers."""
        _, rows, markers, width = self.values.shape
        whole = np.zeros((count, markers, rows, width))
        np.add.at(whole, (self.coefficient, np.arange(markers)), self.values.swapaxes(1, 2))
        return whole.swapaxes(1, 2).reshape(count, rows, markers * width)


class FactoredLoading(NamedTuple):
    """For any θ, Σⱼ θⱼ loadingⱼ = [(1, θ)·slopes] [kept + θ·combinations]."""

    slopes: Float[np.ndarray, "1+coefficients times rank"]
    kept: Float[np.ndarray, "rank terms"]
    combinations: Loading


def reduce_rank(loading: Loading, by_time: Bool[np.ndarray, " coefficients"]) -> FactoredLoading:
    """Factor a loading through as few dimensions as it can be.

    For straight paths every loading lies in the span of (1, t), so the rank is 2 for any number
    of markers. A coefficient that differs `by_time` would widen that span, and it may be cheaper
    to keep its random effects as they are. Of keeping none, those or all, the least rank wins.
    """
    count, reads = len(by_time), loading.values.any(axis=(1, 3))
    alone = reads & (loading.gathered(reads, count) == 1)[loading.coefficient]
    terms = loading.values[0, 0].size
    best = _split(loading, np.zeros((0, terms)), count)
    for chosen in (by_time, np.ones(count, dtype=bool)):
        # A marker that a chosen coefficient reads by itself takes a dimension at least.
        if (alone & chosen[loading.coefficient]).any(axis=0).sum() < len(best.kept):
            place = (chosen.cumsum() * chosen)[loading.coefficient]
            rows = Loading(place, loading.values).dense(chosen.sum() + 1)[1:]
            other = _split(loading, _span(rows.reshape(len(rows) * rows.shape[1], terms)), count)
            best = other if len(other.kept) < len(best.kept) else best
    return best


def _span(rows: np.ndarray) -> np.ndarray:
    """Orthonormal rows with the same span, each of which starts with a positive number.

    LAPACK's signs depend on the processor, and quasi-Monte Carlo's error would follow them.
    """
    _, sizes, basis = np.linalg.svd(rows, full_matrices=False)
    basis = basis[sizes > _NULL]
    return basis * np.array([np.sign(row[np.abs(row) > _NULL][0]) for row in basis])[:, None]


def _split(loading: Loading, kept: np.ndarray, count: int) -> FactoredLoading:
    slots, times, markers, width = loading.values.shape
    on_kept = loading.times(kept.T, count)
    blocks = kept.reshape(len(kept), markers, width)
    rest = loading.values - np.einsum("sptk,kpa->stpa", on_kept[loading.coefficient], blocks)
    functions = _span(np.moveaxis(rest, 1, -1).reshape(-1, times))
    first, rank = len(functions), len(functions) + len(kept)
    # If the hazard sees none of the random effects, the quadrature still needs a dimension.
    size = max(rank, min(markers * width, 1))
    left, right = np.zeros((1 + count, times, size)), np.zeros((slots, size, markers, width))
    left[0, :, :first], right[:, :first] = functions.T, np.einsum("ft,stpa->sfpa", functions, rest)
    left[1:, :, first:rank] = on_kept
    return FactoredLoading(
        left, np.pad(kept, [(first, size - rank), (0, 0)]), loading.with_values(right)
    )
