"""Reducing a resample to a few weighted rows that have the same Gaussian likelihood.

Call a set of subjects who share a stratum and visit times a cell. The likelihood sees a cell only
through the second moments of its subjects' covariates and measurements. So a cell of any size can
be replaced by a few rows with the same moments.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jc_jax.design.markers.summaries import Summaries
from jc_jax.numerics import spectral
from jc_jax.runtime import kernel, places

_RUN = 128
"""The number of a cell's members whose moments are added up at a time."""


class PooledSample(NamedTuple):
    """A resample as weighted rows, on the last axis. Only the first `used` have a weight."""

    data: Summaries
    columns: Float[Array, "columns rows"]
    stratum: Int[Array, " rows"]
    weight: Float[Array, " rows"]
    used: Int[Array, ""]


def rows_like(moments: Float[Array, "size size"], total: Float[Array, ""]) -> tuple[Array, Array]:
    """Make rows whose weighted sum of outer products is `moments`, and give their weights.

    There are as many rows as the matrix has, and their equal weights add up to `total`.
    """
    size = len(moments)
    return spectral.square_root(moments * size / total.clip(1)), jnp.full(size, total / size)


class SubjectPool(NamedTuple):
    """The subjects who take part in a mixed model, sorted into cells where enough are alike."""

    table: Float[Any, "padded fields"]
    """A row for each subject: stratum, counts, roots, leftovers, columns and projections. All but
    the stratum and the columns are fields of `Summaries`.
    """
    alone: Float[Any, " padded"]
    """1 for a subject who takes part and is in no cell."""
    members: Int[Any, " padded+run"]
    """The subjects of the first cell, then those of the second, and so on."""
    edges: Int[Any, " padded"]
    """Cell c consists of members[edges[c] : edges[c + 1]]."""
    cells: Int[Any, ""]
    """The number of cells."""

    @classmethod
    def of(
        cls,
        data: Summaries,
        columns: Float[np.ndarray, "columns subjects"],
        stratum: Int[np.ndarray, " subjects"],
        included: Bool[np.ndarray, " subjects"],
    ) -> "SubjectPool":
        """Find the cells among the `included` subjects. No array's shape depends on the cells."""
        subjects, padded = len(stratum), places.capacity(len(stratum))
        pattern = np.vstack([stratum, data.count, data.root.reshape(-1, subjects)])
        values = np.vstack([columns, data.projection.reshape(-1, subjects)])
        cells = _cells(pattern, np.flatnonzero(included), 2 * len(values))
        members = np.concatenate([np.zeros(0, dtype=int), *cells])
        alone = included.copy()
        alone[members] = False
        table = kernel.aligned_zeros((padded, len(pattern) + len(data.leftover) + len(values)))
        np.concatenate([pattern.T, data.leftover.T, values.T], axis=1, out=table[:subjects])
        edges = np.pad(np.cumsum([0, *map(len, cells)]), (0, padded - len(cells) - 1))
        members = np.pad(members, (0, padded + _RUN - len(members)))
        return cls(table, places.padded(alone), members, edges, np.int64(len(cells)))

    def sample(self, counts: Int[Array, " padded"], markers: int, width: int) -> PooledSample:
        """The rows of a resample: first those of the cells, then the other subjects drawn."""
        padded, fields = self.table.shape
        ends = np.cumsum([1, markers, markers * width**2, markers]).tolist()
        size = fields - ends[-1]
        drawn, place = (counts * self.alone > 0).astype(int), jnp.arange(padded)
        first = self.cells * size
        who, used = places.occupants(drawn, first), first + drawn.sum()
        rows = self.table[who], jnp.where(place < used, counts[who], 0.0)

        def put(cell: Array, rows: tuple[Array, Array]) -> tuple[Array, Array]:
            pooled = self._pooled(cell, counts, *ends[2:])
            update = lax.dynamic_update_slice_in_dim
            return jax.tree.map(lambda old, new: update(old, new, cell * size, 0), rows, pooled)

        table, weight = lax.fori_loop(0, self.cells, put, rows) if 2 * size <= padded else rows
        stratum, count, root, leftover, columns, projection = jnp.split(
            table.T, [*ends, fields - markers * width]
        )
        root = root.reshape(markers, width, width, -1)
        projection = projection.reshape(markers, width, -1)
        data = Summaries(root, projection, leftover, count)  # type: ignore[arg-type]
        return PooledSample(data, columns, stratum[0].astype(int), weight, used)

    def _pooled(self, cell: Array, counts: Array, alike: int, values: int) -> tuple[Array, Array]:
        """The rows of `table` that stand for one cell of a resample, and their weights.

        The fields before the position `alike` are the same for every member. Those from there to
        `values` are the leftovers, of which the mean is taken. The rest keep their second moments.
        """
        first, last = self.edges[cell], self.edges[cell + 1]

        def add(run: Array, moments: Array) -> Array:
            start = first + run * _RUN
            who = lax.dynamic_slice_in_dim(self.members, start, _RUN)
            weight = counts[who] * (start + jnp.arange(_RUN) < last)
            fields = self.table[who, alike:]
            return moments + (fields.T * weight) @ fields[:, values - alike :]

        zero = jnp.zeros((self.table.shape[1] - alike, self.table.shape[1] - values))
        moments = lax.fori_loop(0, (last - first + _RUN - 1) // _RUN, add, zero)
        leftover, moments = jnp.split(moments, [values - alike])
        total = moments[0, 0]  # The first column is the constant 1.
        rows, weight = rows_like(moments, total)
        same = jnp.append(self.table[self.members[first], :alike], leftover[:, 0] / total.clip(1))
        return jnp.hstack([jnp.broadcast_to(same, (len(rows), values)), rows]), weight


def _cells(pattern: np.ndarray, subjects: np.ndarray, least: int) -> list[np.ndarray]:
    """Find the sets of at least `least` subjects whose columns of `pattern` are the same.

    Subjects are sorted by a random linear digest of their column, and then compared exactly.
    """
    digest = np.zeros(len(subjects))
    for row, factor in zip(pattern, np.random.default_rng(0).random(len(pattern)), strict=True):
        digest += factor * row[subjects]
    order = np.argsort(digest, stable=True)
    edges = np.flatnonzero(np.r_[True, np.diff(digest[order]) != 0, True])
    cells = []
    for i in np.flatnonzero(np.diff(edges) >= least):
        cell = subjects[order[edges[i] : edges[i + 1]]]
        cells.append(cell[(pattern[:, cell] == pattern[:, cell[:1]]).all(axis=0)])
    return sorted(cells, key=lambda cell: cell[0])
