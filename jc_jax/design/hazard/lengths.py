"""Sets of subjects whose follow-up takes a similar number of rows.

An array has one column for each subject, and is as long as its longest column. One subject with
thousands of visits would thus set the size of everyone's arrays, unless they are kept apart.
"""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from jaxtyping import Int

from jc_jax.runtime.arrays import leaves, map_arrays

T = TypeVar("T")
Positions = Int[np.ndarray, " chosen"]

_WORTH_SPLITTING = 2**17
"""The padded rows that a split must save. Each new shape takes seconds to compile."""
_ROWS_AT_ONCE = 2**18
"""The padded rows of a batch, which NumPy then holds in some tens of megabytes."""


def similar_lengths(lengths: Int[np.ndarray, " subjects"]) -> list[Positions]:
    """Group the subjects by length, and return each group's positions, the shortest group first.

    The subjects are split at the length that leaves the fewest padded rows, if that at least halves
    them, and each side may be split again. Most studies stay in one group.
    """
    everyone, ordered = np.arange(len(lengths)), np.sort(lengths)
    longest = lengths.max(initial=0)
    saved = (longest - ordered) * (everyone + 1)
    if not saved.any() or saved.max() < max(_WORTH_SPLITTING, longest * len(lengths) / 2):
        return [everyone]
    is_short = lengths <= ordered[saved.argmax()]
    sides = np.flatnonzero(is_short), np.flatnonzero(~is_short)
    return [side[group] for side in sides for group in similar_lengths(lengths[side])]


def batches(
    lengths: Int[np.ndarray, " subjects"], most: int, rows: int = _ROWS_AT_ONCE
) -> list[Positions]:
    """Cut the groups of `similar_lengths` into parts of at `most` so many subjects and `rows`."""
    parts = []
    for group in similar_lengths(lengths):
        size = int(np.clip(rows // lengths[group].max(initial=1), 1, most))
        parts += np.split(group, range(size, len(group), size))
    return parts


def rejoined(parts: Sequence[T], positions: Sequence[Positions]) -> T:
    """Join the results of some groups, with the subjects back in order on the last axis.

    Each result is an array, or a tuple that holds arrays. If a subject is in several groups, the
    last one counts.
    """
    if len(parts) == 1:
        return parts[0]
    everyone = np.concatenate(positions)
    order = np.zeros(everyone.max() + 1, dtype=int)
    order[everyone] = np.arange(len(everyone))
    arrays = zip(*map(leaves, parts), strict=True)
    return map_arrays(lambda _: np.concatenate(next(arrays), axis=-1)[..., order], parts[0])
