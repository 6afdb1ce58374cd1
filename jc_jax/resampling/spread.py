"""Keeping a pool of workers busy, and stopping it without losing what is finished.

The bootstrap and `fit_many` both run this way. An executor's `map` will not do, because it draws
all its tasks at once. A batch must read its data sets only as workers come free, and a bootstrap
sizes each chunk by the speed of the last. With chunks, 500 replicates of `observed` for 500
subjects take 0.17 s of CPU time, and with a task for each replicate 0.51 s.
"""

import queue
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from contextvars import ContextVar, copy_context
from typing import Any

from jc_jax.resampling.pools import TaskLost, WorkerPool

_POLL_SECONDS = 0.1
_GRACE_SECONDS = 3.0
"""How long a stop waits for the tasks that are running."""

_stops: ContextVar[tuple[threading.Event, ...]] = ContextVar("stops", default=())
"""The stop of each enclosing `spread`, so that stopping a batch stops the bootstraps inside it."""


def enclosing_stops() -> tuple[threading.Event, ...]:
    """Give the events of which any, once set, asks this task to save what it has and end."""
    return _stops.get()


def spread(
    pool: WorkerPool,
    tasks: Iterable[Any],
    keep: Callable[[Any, Any, float], None],
    lose: Callable[[Any, TaskLost], None] | None = None,
) -> None:
    """Run the tasks, and call ``keep(task, result, seconds)`` as each ends, one at a time.

    Tasks are drawn only as slots come free. A separate thread does that and calls `keep`,
    because Python raises KeyboardInterrupt anywhere in the main thread, even halfway through
    writing a result. Any error ends the run, except that a `TaskLost` goes to ``lose(task, error)``
    if that is given. A run that ends early still keeps the tasks that finish within a few seconds.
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
    """Submits the tasks of one `spread` and collects their results, in a single thread."""

    def __init__(
        self, pool: WorkerPool, tasks: Iterable[Any], keep: Callable, lose: Callable | None
    ) -> None:
        self.stop, self.ended = threading.Event(), threading.Event()
        self.error: BaseException | None = None
        self._pool, self._tasks, self._keep, self._lose = pool, iter(tasks), keep, lose
        self._running: dict[Any, Any] = {}
        """The task of each future that is not yet collected."""
        self._finished: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def run(self) -> None:
        """Run the tasks until they are done or stopped. The first error is left in `error`."""
        _stops.set((*_stops.get(), self.stop))
        try:
            while self._fill_slots():
                self._collect()
        except BaseException as error:
            self.error = error
        self.stop.set()
        try:
            self._wind_down()
        except BaseException as error:
            self.error = self.error or error
        self.ended.set()

    def _fill_slots(self) -> bool:
        """Submit a task for each free slot, and say whether anything is running."""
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
        """Wait a moment for a task to finish, and keep its result or submit it again."""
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
        """Withdraw the waiting tasks, and keep those that finish in time. Errors are ignored."""
        for future in self._running:
            self._pool.withdraw(future)
        deadline = time.monotonic() + _GRACE_SECONDS
        while self._running and time.monotonic() < deadline:
            with suppress(BaseException):
                self._collect()
        for future in self._running:
            future.cancel()
