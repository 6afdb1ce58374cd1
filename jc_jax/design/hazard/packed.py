"""The basis of time in the rows of a large study, stored without its repeats.

The basis has a number for every function of time in every row of every subject, which makes it far
the largest array of a study. But subjects stand in order of event time, so neighbours have the same
times in nearly all their rows: only the last stretch and the event's row differ. Each block of
subjects therefore keeps a table of its distinct rows, and the place of each row in that table.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jc_jax.design.hazard.bases import BasisAtRows, StratumIndex, TimeBasis, Times
from jc_jax.runtime.arrays import Array, Float, stored

BLOCK = 64
"""The subjects who share a table."""
_BLOCKS_AT_ONCE = 64
_ROOM = 6 * BLOCK
"""A table has a multiple of this many rows, so that studies share compiled code. The least holds
five rows for each subject, besides those that they all share."""


class BasisTables(NamedTuple):
    """The tables of some blocks of subjects, or of one block, as compiled code takes them."""

    values: Float[Array, "*blocks distinct functions"]
    place: Int[Array, "*blocks rows size"]

    def unpacked(self) -> Float[Array, "rows functions size"]:
        """Look up the basis of one block, in JAX."""
        return stored(self.values.at[self.place].get(mode="promise_in_bounds").swapaxes(1, 2))


class PackedBasis:
    """A basis at each subject's times, of which ``basis[..., subjects]`` gives any part."""

    def __init__(self, basis: TimeBasis, time: Times, stratum: StratumIndex) -> None:
        from jc_jax.runtime.kernel import aligned_zeros

        self._subjects = subjects = time.shape[-1]
        causes, time = len(time) if time.ndim > 2 else 1, time.reshape(-1, subjects)
        step = BLOCK * _BLOCKS_AT_ONCE
        chunks = [slice(first, first + step) for first in range(0, subjects, step)]
        is_new = [_is_new(time[:, who], stratum[who]) for who in chunks]
        most = max(int(np.count_nonzero(block)) for chunk in is_new for block in chunk)
        distinct = -(-most // _ROOM) * _ROOM
        # The kernel takes a power of two of blocks at a time. Zeros that stay unused cost nothing.
        blocks = 1 << (len(chunks) * _BLOCKS_AT_ONCE - 1).bit_length()
        self.tables = BasisTables(
            aligned_zeros((blocks, distinct, basis.size)),
            np.zeros((blocks, len(time), BLOCK), np.min_scalar_type(distinct)),
        )
        for who, new in zip(chunks, is_new, strict=True):
            # Each mark starts a run of subjects who share a row, and so an entry of the table.
            starts = np.flatnonzero(new)
            block, row, within = np.unravel_index(starts, new.shape)
            subject, run = who.start + BLOCK * block + within, np.arange(len(starts))
            # Every cause's basis is evaluated at each time, and that of the row's cause is kept.
            by_cause = basis.at(time[row, subject][None], stratum[subject])
            place = run - np.searchsorted(block, np.arange(len(new)))[block]
            values, places = (table[who.start // BLOCK :][: len(new)] for table in self.tables)
            values[block, place] = by_cause[row // (len(time) // causes), :, run]
            places[:] = place.repeat(np.diff(starts, append=new.size)).reshape(new.shape)

    def __getitem__(self, index: tuple[Any, slice | np.ndarray]) -> BasisAtRows:
        who = index[1]
        chosen = np.arange(*who.indices(self._subjects)) if isinstance(who, slice) else who
        block, within = np.divmod(chosen, BLOCK)
        values, place = self.tables
        entries = (block * values.shape[1])[:, None] + place[block, :, within]
        return np.moveaxis(values.reshape(-1, values.shape[2]).take(entries, axis=0), 0, -1)


def _is_new(
    time: Float[np.ndarray, "rows subjects"], stratum: StratumIndex
) -> Bool[np.ndarray, "blocks rows size"]:
    """Mark the rows that need an entry in their block's table, as their neighbour's differs."""
    rows, subjects = time.shape
    is_new = np.zeros((rows, -(-subjects // BLOCK) * BLOCK), dtype=bool)
    is_new[:, 1:subjects] = (time[:, 1:] != time[:, :-1]) | (stratum[1:] != stratum[:-1])
    is_new[:, ::BLOCK] = True
    return np.ascontiguousarray(is_new.reshape(rows, -1, BLOCK).swapaxes(0, 1))
