"""Keeping a pool busy, and stopping it without losing what is finished."""

import queue
import threading
import time
from collections.abc import Callable, Iterable
from contextvars import ContextVar, copy_context
from typing import Any

from jc_jax.resampling.pools import Pool, TaskLost

_POLL_SECONDS = 0.1
_GRACE_SECONDS = 3.0
"""How long a stop waits for the tasks that are running."""

_stops: ContextVar[tuple[threading.Event, ...]] = ContextVar("stops", default=())
"""Those of the enclosing calls, so that stopping a batch stops the bootstraps inside it."""


def enclosing_stops() -> tuple[threading.Event, ...]:
    """Events of which any, once set, asks this task to keep what it has and end."""
    return _stops.get()


def spread(
    pool: Pool,
    tasks: Iterable[Any],
    keep: Callable[[Any, Any, float], None],
    lose: Callable[[Any, TaskLost], None] | None = None,
) -> None:
    """Run the tasks, and call ``keep(task, result, seconds)`` as each ends, one at a time.

    Tasks are drawn only as slots come free. A thread of its own does that and calls `keep`,
    because Python raises KeyboardInterrupt anywhere in the main thread, even halfway through
    writing a result. Any error ends the run, except a `TaskLost` that there is a `lose` for.
    """
    dispatcher = _Dispatcher(pool, tasks, keep, lose)
    thread = threading.Thread(target=copy_context().run, args=[dispatcher.run], name="jc-jax")
    try:
        thread.start()
        while not dispatcher.ended.wait(_POLL_SECONDS):  # Windows cannot interrupt a plain wait
            pass
    except BaseException:
        dispatcher.stop.set()
        dispatcher.ended.wait(_GRACE_SECONDS + 1)
        raise
    if dispatcher.error is not None:
        raise dispatcher.error


class _Dispatcher:
    def __init__(
        self, pool: Pool, tasks: Iterable[Any], keep: Callable, lose: Callable | None
    ) -> None:
        self.stop, self.ended = threading.Event(), threading.Event()
        self.error: BaseException | None = None
        self._pool, self._tasks, self._keep, self._lose = pool, iter(tasks), keep, lose
        self._running: dict[Any, Any] = {}
        self._finished: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def run(self) -> None:
        _stops.set((*_stops.get(), self.stop))
        try:
            while self._fill():
                self._collect()
        except BaseException as error:
            self.error = error
        self.stop.set()
        try:
            self._wind_down()
        except BaseException as error:
            self.error = self.error or error
        self.ended.set()

    def _fill(self) -> bool:
        """Use the free slots, and say whether anything is running."""
        while True:
            if any(stop.is_set() for stop in _stops.get()):
                raise KeyboardInterrupt
            if len(self._running) >= self._pool.slots():
                return True
            if (task := next(self._tasks, None)) is None:
                return bool(self._running)
            self._submit(task, again=False)

    def _submit(self, task: Any, again: bool) -> None:
        future = self._pool.submit(task, again)
        self._running[future] = task
        future.add_done_callback(self._finished.put)

    def _collect(self) -> None:
        try:
            future = self._finished.get(timeout=_POLL_SECONDS)
        except queue.Empty:
            return
        task = self._running.pop(future)
        try:
            outcome = self._pool.outcome(future)
        except TaskLost as error:
            if self._lose is None:
                raise
            self._lose(task, error)
            return
        if outcome is not None:
            self._keep(task, *outcome)
        elif not self.stop.is_set():
            self._submit(task, again=True)

    def _wind_down(self) -> None:
        """Keep whatever ends within the grace. The first error has been recorded already."""
        for future in self._running:
            self._pool.withdraw(future)
        deadline = time.monotonic() + _GRACE_SECONDS
        while self._running and time.monotonic() < deadline:
            try:
                self._collect()
            except BaseException:
                continue
        for future in self._running:
            future.cancel()
