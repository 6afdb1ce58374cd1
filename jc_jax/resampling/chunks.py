"""Cutting the replicates into chunks, and joining the chunks' results."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jc_jax.design.parameters import UserParameters
from jc_jax.methods.base import Estimator, Replicates
from jc_jax.runtime.kernel import replicate_width, room_for

_MOST_REPLICATES = 25
"""The most replicates in a chunk, unless a vmap is wider."""
_LONGEST_SECONDS = 1.0
"""A chunk should last no longer, since Ctrl-C waits for it and a kill loses it."""
_SHORTEST_SECONDS = 0.05
"""Handing out a shorter chunk than this costs more than a better balance gains."""


class Chunk(NamedTuple):
    """The results of some replicates, with the replicates' numbers."""

    numbers: Sequence[int]
    replicates: Replicates


class Chunker:
    """Hands out replicate numbers in chunks that fit the memory and last about a second at most.

    The first chunks are small, since nothing is known of the speed, and so are the last, so that
    the workers finish together. `slots` says how many chunks the pool takes at a time.
    """

    def __init__(self, numbers: list[int], estimator: Estimator, slots: Callable[[], int]) -> None:
        resources, replicate_bytes = estimator.resources, estimator.replicate_bytes
        self._least = replicate_width(resources, replicate_bytes)
        self._most = room_for(resources, replicate_bytes, max(self._least, _MOST_REPLICATES))
        self._numbers, self._slots = numbers, slots
        self._per_second = 0.0

    def record(self, size: int, seconds: float) -> None:
        """Learn the speed from the latest chunk alone, since the first may include compiling."""
        self._per_second = size / max(seconds, 1e-6)

    def __iter__(self) -> Iterator[list[int]]:
        first = 0
        while remaining := len(self._numbers) - first:
            share = max(remaining / self._slots(), self._per_second * _SHORTEST_SECONDS)
            size = int(min(share, self._per_second * _LONGEST_SECONDS, self._most))
            size = min(max(size, self._least), remaining)
            yield self._numbers[first : first + size]
            first += size


def assemble(chunks: Sequence[Chunk], count: int) -> Replicates:
    """Join chunks into replicates 1 to `count`, in order. They may overlap, and go past `count`."""
    numbers = np.concatenate([chunk.numbers for chunk in chunks])
    order = np.unique(numbers, return_index=True)[1][:count]

    def join(arrays: Sequence[Any]) -> Any:
        return None if arrays[0] is None else np.concatenate(arrays)[order]

    parameters, status, details = zip(*(chunk.replicates for chunk in chunks), strict=True)
    return Replicates(
        UserParameters(*map(join, zip(*parameters, strict=True))),
        join(status),
        {name: join([part[name] for part in details]) for name in details[0]},
    )
