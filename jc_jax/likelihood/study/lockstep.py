"""Searches that advance together, so that one vmapped call evaluates a point of each.

A search decides much between two evaluations: when to move the nodes, which rule to try, whether
there is a maximum. So each runs as it would alone, in a thread, and waits here for the others.
"""

import threading
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import numpy as np

from jc_jax.likelihood import joint
from jc_jax.runtime import kernel

Problem = Any
Lanes = Callable[[Problem, joint.Data], Any]
"""The kernel, for problems with a first axis of lanes."""


class _Request(NamedTuple):
    key: Hashable
    problem: Problem
    answer: Future


class Lockstep:
    """Once every search waits, the largest group that shares its data and rule is evaluated."""

    def __init__(self, lanes: Lanes) -> None:
        self._lanes, self._changed = lanes, threading.Condition()
        self._waiting: list[_Request] = []
        self._running = 0
        self._sent: dict[Hashable, tuple[joint.Data, Any]] = {}
        """For each key, its data on the device, and the object that the key names."""
        self._error: BaseException | None = None

    def call(self, key: Hashable, problem: Problem, data: joint.Data, named: Any = None) -> Any:
        """Evaluate one problem, from within `run`.

        Equal keys promise equal data, which therefore go to the device once. The key holds the
        `id` of `named`, which is kept alive here so that no other object can come by that id.
        """
        request = _Request(key, problem, Future())
        with self._changed:
            if self._error is not None:
                raise self._error
            if key not in self._sent:
                self._sent[key] = kernel.on_device(data), named
            self._waiting.append(request)
            self._changed.notify()
        return request.answer.result()

    def run(self, work: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """Do the work on each item. The kernel runs in this thread."""
        results: list[Future] = [Future() for _ in items]
        device, self._running = kernel.device(), len(items)

        def one(item: Any, result: Future) -> None:
            try:
                with jax.default_device(device):
                    result.set_result(work(item))
            except BaseException as error:
                result.set_exception(error)
            with self._changed:
                self._running -= 1
                self._changed.notify()

        try:
            for pair in zip(items, results, strict=True):
                threading.Thread(target=one, args=pair, daemon=True).start()
            while group := self._next_group():
                self._answer(group)
        except BaseException as error:
            with self._changed:
                self._error = error
                for request in self._waiting:
                    request.answer.set_exception(error)
            raise
        return [result.result() for result in results]

    def _next_group(self) -> list[_Request]:
        with self._changed:
            self._changed.wait_for(lambda: len(self._waiting) == self._running)
            keys = Counter(request.key for request in self._waiting).most_common(1)
            return [request for request in self._waiting if request.key == keys[0][0]]

    def _answer(self, group: list[_Request]) -> None:
        key, each = group[0].key, (request.problem for request in group)
        problems = jax.tree.map(lambda *arrays: np.stack(arrays), *each)
        leaves, tree = jax.tree.flatten(self._lanes(problems, self._sent[key][0]))
        with self._changed:
            self._waiting = [request for request in self._waiting if request.key != key]
            for lane, request in enumerate(group):
                request.answer.set_result(jax.tree.unflatten(tree, [leaf[lane] for leaf in leaves]))
