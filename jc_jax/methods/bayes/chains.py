"""Running the chains through a window of their transitions, in threads or vmapped."""

import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jc_jax.methods.bayes.history import History
from jc_jax.methods.bayes.legs import MOST_TRANSITIONS, Leg, State, Transitions
from jc_jax.runtime.threads import in_threads

_CALL_SECONDS = 0.5
"""The time that one compiled call aims to take, since an interrupt is noticed only between two."""


class Schedule(NamedTuple):
    """How long to sample, and how carefully."""

    chains: int
    warmup: int
    draws: int
    target_accept: float


class ChainRun:
    """Fills in a `History` of the chains.

    Whatever it finds there it would have computed, so a resumed run is the same as a whole one.

    Parameters
    ----------
    advance
        Makes the legs of up to `width` chains, under a tuning that they share.
    count
        Is told of finished transitions, by one thread at a time.
    """

    def __init__(
        self,
        advance: Callable[[Leg, Any], Transitions],
        history: History,
        keys: np.ndarray,
        width: int,
        workers: int,
        count: Callable[[int], None],
    ) -> None:
        self._advance, self.history, self._keys = advance, history, keys
        self._groups = [range(len(keys))[i : i + width] for i in range(0, len(keys), width)]
        self._workers, self._count, self._counting = workers, count, threading.Lock()

    def through(self, window: range, start: State, tuning: Any) -> State:
        """Take every chain from `start` to the window's end, and give the states there."""
        stop = threading.Event()

        def work(chains: Sequence[int]) -> None:
            try:
                self._fill(chains, window, start, tuning, stop)
            finally:
                for chain in chains:
                    self.history.save(chain)

        in_threads(work, self._groups, self._workers, stop)
        return _rows(self.history.states, np.s_[:, window.stop - 1])

    def _fill(
        self, chains: Sequence[int], window: range, start: State, tuning: Any, stop: threading.Event
    ) -> None:
        """Make the transitions that some chains lack in a window, a few at each call."""
        history, most = self.history, 1

        def leg(chain: int, numbers: range) -> Leg:
            opens = numbers.start == window.start
            state = _rows(start, chain) if opens else _rows(history.states, (chain, numbers[0] - 1))
            return Leg(state, self._keys[chain], *np.array([numbers.start, len(numbers)]))

        while not stop.is_set():
            gaps = {chain: gap[:most] for chain in chains if (gap := history.gap(chain, window))}
            if not gaps:
                return
            legs = jax.tree.map(lambda *a: np.stack(a), *map(leg, gaps, gaps.values()))
            began = time.monotonic()
            rows = self._advance(legs, tuning)
            pace = legs.count.max() / max(time.monotonic() - began, 1e-6)
            most = int(np.clip(pace * _CALL_SECONDS, 1, min(8 * most, MOST_TRANSITIONS)))
            for element, (chain, numbers) in enumerate(gaps.items()):
                history.add(chain, numbers, _rows(rows, element))
            with self._counting:
                self._count(int(legs.count.sum()))


def _rows(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda array: array[index], tree)
