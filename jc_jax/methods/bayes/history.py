"""Every transition of a run's chains, and which of them a checkpoint has yet to be given."""

import time
from collections.abc import Callable
from typing import Protocol

import jax
import numpy as np
from jaxtyping import Float

from jc_jax.methods.base import ChainStore, Segment
from jc_jax.methods.bayes.legs import State, Transitions, empty

_SAVE_SECONDS = 5.0
"""The time between two saves of a chain, which is about the most work that a kill costs it."""
_SAME_DENSITY = 0.01
"""The most that a saved draw's log-density may have changed. Rounding on another machine, and the
mode that follows from it, change it by less."""


class Checkpoint(Protocol):
    """Where a fit keeps its runs. A run's name says which sampler and which rule it used."""

    def __call__(self, name: str) -> ChainStore:
        """Give the store of one run's chains."""

    def names(self) -> set[str]:
        """The names of the runs of which something is kept."""


class History:
    """Arrays [chains, transitions], warm-up included. One thread at a time writes to a chain."""

    def __init__(self, chains: int, length: int, like: State, store: ChainStore | None) -> None:
        self.states, self.statistics = empty((chains, length), like)
        self.known = np.zeros((chains, length), bool)
        self._arrays = self.states._asdict() | self.statistics._asdict()
        self._store, self._saved_at = store, np.full(chains, time.monotonic())
        self._saved = self.known.copy()

    def recall(self, log_density: Callable[[np.ndarray], Float[np.ndarray, " points"]]) -> None:
        """Read the checkpoint, and refuse it unless its last draws have this log-density."""
        if self._store is None:
            return
        for chain, first, arrays in self._store.read():
            for name, whole in self._arrays.items():
                rows = whole[chain, first : first + len(arrays[name])]
                rows[:] = arrays[name][: len(rows)]
            self.known[chain, first : first + len(arrays["y"])] = True
        self._saved = self.known.copy()
        ends = self.known & ~np.pad(self.known[:, 1:], [(0, 0), (0, 1)])
        if ends.any():
            change = log_density(self.states.y[ends]) - self.states.log_density[ends]
            if not np.abs(change).max() <= _SAME_DENSITY:
                raise self._store.refusal(
                    "holds draws at which this run finds another posterior density, as may "
                    "happen with another version of jc-jax"
                )

    def gap(self, chain: int, window: range) -> range:
        """The first run of transitions that a chain lacks in this window. It may be empty."""
        known = np.append(self.known[chain, window.start : window.stop], True)
        first = int(known.argmin())
        return window[first : first + int(known[first:].argmax())]

    def add(self, chain: int, numbers: range, rows: Transitions) -> None:
        """Record transitions from the first of `rows`, and save them if that is due.

        Whoever catches an interrupt from here must `save`.
        """
        for whole, new in zip(self._arrays.values(), jax.tree.leaves(rows), strict=True):
            whole[chain, numbers.start : numbers.stop] = new[: len(numbers)]
        self.known[chain, numbers.start : numbers.stop] = True
        if self._store is not None and self._store.is_interrupted:
            raise KeyboardInterrupt
        if time.monotonic() - self._saved_at[chain] >= _SAVE_SECONDS:
            self.save(chain)

    def save(self, chain: int) -> None:
        """Give the checkpoint all that it lacks of a chain."""
        if self._store is None:
            return
        unsaved = np.pad(self.known[chain] & ~self._saved[chain], 1)
        for first, end in np.flatnonzero(np.diff(unsaved)).reshape(-1, 2).tolist():
            arrays = {name: whole[chain, first:end] for name, whole in self._arrays.items()}
            self._store.write(Segment(chain, first, arrays))
            self._saved[chain, first:end] = True
        self._saved_at[chain] = time.monotonic()
