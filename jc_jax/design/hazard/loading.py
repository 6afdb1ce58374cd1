"""Loadings: the weights that each of the hazard's coefficients gives to the paths' coefficients.

As an array [coefficients, rows, terms] they would grow as the square of the number of markers. But
a hazard coefficient reads few markers, mostly one, so they are stored marker by marker.

`reduce_rank` finds the few combinations u of the random effects that the loadings see. Their number
is the dimension of the likelihood's integral.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jc_jax.runtime.arrays import Array, Float

_NULL = 1e-10
"""A singular value that counts as zero. Loadings are standardised, so one cut-off serves."""


class Loading(NamedTuple):
    """The loadings of all coefficients, in which each marker has a slot for each that reads it.

    A spare slot holds zeros, and belongs to the last coefficient, which reads no marker.
    """

    coefficient: Int[Array, "slots markers"]
    """The hazard coefficient to which each slot belongs."""
    values: Float[Array, "slots rows markers width"]

    @classmethod
    def empty(cls, readers: Sequence[Sequence[int]], rows: int, width: int) -> "Loading":
        """Return zeros, with a slot for each coefficient that `readers` lists for a marker."""
        slots = max(1, *map(len, readers))
        coefficient = np.array([[*listed, *[-1] * (slots - len(listed))] for listed in readers]).T
        return cls(coefficient, np.zeros((slots, rows, len(readers), width)))

    def with_values(self, values: np.ndarray) -> "Loading":
        """Return the same slots with other values."""
        return self._replace(values=values)

    def scaled(self, factor: Float[np.ndarray, " coefficients"]) -> "Loading":
        """Multiply each coefficient's loading by its factor."""
        return self.with_values(self.values * factor[self.coefficient][:, None, :, None])

    def weighted(self, weights: Float[Array, "... coefficients"]) -> Float[Array, "... rows terms"]:
        """Return Σⱼ weightⱼ·loadingⱼ. The arrays may be NumPy's or JAX's."""
        total = (weights[..., self.coefficient][..., None, :, None] * self.values).sum(axis=-4)
        return total.reshape(*total.shape[:-2], total.shape[-2] * total.shape[-1])

    def gathered(self, parts: Float[np.ndarray, "slots markers ..."], count: int) -> np.ndarray:
        """Add up the `parts` in the slots that belong to each of `count` coefficients."""
        total = np.zeros((count, *parts.shape[2:]))
        for coefficient, part in zip(self.coefficient, parts, strict=True):
            if len(np.unique(coefficient)) == len(coefficient):
                total[coefficient] += part  # many times as fast as add.at
            else:
                np.add.at(total, coefficient, part)
        return total

    def times(
        self, matrix: Float[np.ndarray, "terms any"], count: int
    ) -> Float[np.ndarray, "coefficients rows any"]:
        """Multiply the loading of each of `count` coefficients by a matrix."""
        blocks = matrix.reshape(*self.values.shape[2:], matrix.shape[1])
        return self.gathered(self.values.swapaxes(1, 2) @ blocks, count)

    def dense(self, count: int) -> Float[np.ndarray, "coefficients rows terms"]:
        """Return the loadings of `count` coefficients as one array, which suits few markers."""
        _, rows, markers, width = self.values.shape
        whole = np.zeros((count, markers, rows, width))
        np.add.at(whole, (self.coefficient, np.arange(markers)), self.values.swapaxes(1, 2))
        return whole.swapaxes(1, 2).reshape(count, rows, markers * width)


class FactoredLoading(NamedTuple):
    """A loading as a product L·R, where u = Rγ has few entries. For any coefficients θ,

    Σⱼ θⱼ loadingⱼ = L·R,        L = (1, θ)·slopes,        R = kept + θ·combinations.

    Each entry of u is of one of two kinds. Either θ is in R, and L has a fixed function of time, or
    R keeps a fixed combination of the random effects, and θ is in L.
    """

    slopes: Float[np.ndarray, "1+coefficients times rank"]
    kept: Float[np.ndarray, "rank terms"]
    combinations: Loading


def reduce_rank(loading: Loading, by_time: Bool[np.ndarray, " coefficients"]) -> FactoredLoading:
    """Factor a loading through as few dimensions as it can be.

    For straight paths every loading is a combination of the functions 1 and t, so the rank is 2 for
    any number of markers. A coefficient that differs `by_time` adds functions of time, and it may
    be cheaper to keep the random effects that it reads. The choices are to keep the effects of no
    coefficient, of those `by_time`, or of all, and the least rank wins.
    """
    count, reads = len(by_time), loading.values.any(axis=(1, 3))
    reads_only_it = reads & (loading.gathered(reads, count) == 1)[loading.coefficient]
    terms = loading.values[0, 0].size
    best = _factor(loading, np.zeros((0, terms)), count)
    for chosen in (by_time, np.ones(count, dtype=bool)):
        # A marker that a chosen coefficient reads by itself takes a dimension at least.
        if (reads_only_it & chosen[loading.coefficient]).any(axis=0).sum() < len(best.kept):
            # The chosen coefficients are numbered from 1. The others fall to 0, which is dropped.
            number = (chosen.cumsum() * chosen)[loading.coefficient]
            rows = Loading(number, loading.values).dense(chosen.sum() + 1)[1:]
            kept = _row_space(rows.reshape(len(rows) * rows.shape[1], terms))
            best = min(best, _factor(loading, kept, count), key=lambda choice: len(choice.kept))
    return best


def _row_space(rows: np.ndarray) -> np.ndarray:
    """Return orthonormal rows with the same span, each of which starts with a positive number.

    LAPACK's signs depend on the processor, and quasi-Monte Carlo's error would follow them.
    """
    _, singular_values, basis = np.linalg.svd(rows, full_matrices=False)
    basis = basis[singular_values > _NULL]
    return basis * np.array([np.sign(row[np.abs(row) > _NULL][0]) for row in basis])[:, None]


def _factor(loading: Loading, kept: Float[np.ndarray, "kept terms"], count: int) -> FactoredLoading:
    """Factor the loadings of `count` coefficients, given orthonormal combinations to be `kept`.

    u has an entry for each function of time in the rest of the loading, and then the kept ones.
    """
    slots, times, markers, width = loading.values.shape
    on_kept = loading.times(kept.T, count)
    blocks = kept.reshape(len(kept), markers, width)
    rest = loading.values - np.einsum("sptk,kpa->stpa", on_kept[loading.coefficient], blocks)
    functions = _row_space(np.moveaxis(rest, 1, -1).reshape(-1, times))
    first_kept, rank = len(functions), len(functions) + len(kept)
    # If the hazard sees none of the random effects, the quadrature still needs a dimension.
    size = max(rank, min(markers * width, 1))
    slopes = np.zeros((1 + count, times, size))
    slopes[0, :, :first_kept], slopes[1:, :, first_kept:rank] = functions.T, on_kept
    combinations = np.zeros((slots, size, markers, width))
    combinations[:, :first_kept] = np.einsum("ft,stpa->sfpa", functions, rest)
    kept = np.pad(kept, [(first_kept, size - rank), (0, 0)])
    return FactoredLoading(slopes, kept, loading.with_values(combinations))
