"""What every pool of workers offers, and the pool of threads on this machine's devices."""

import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import Any, NamedTuple

import jax

from jc_jax.errors import DataError
from jc_jax.runtime import kernel

Work = Callable[[Any], Any]
"""The function that a pool applies to each task."""

_UNLIMITED = 2**16


class TimedResult(NamedTuple):
    """A task's result, and the seconds that it took."""

    result: Any
    seconds: float


class TaskLost(DataError):
    """A task killed every worker that tried it. The pool itself can go on."""


class WorkerPool(ABC):
    """Workers that all apply one function to tasks. It hides how their executors differ."""

    @abstractmethod
    def workers(self) -> int:
        """Count the tasks that can run at once. A cluster may grow or shrink."""

    @abstractmethod
    def submit(self, task: Any, again: bool) -> Any:
        """Start a task and give its future. `again` is true if its last `outcome` was None."""

    def slots(self) -> int:
        """Count the tasks to hand out at a time, so that each worker finds its next one waiting."""
        return 2 * self.workers()

    def outcome(self, future: Any) -> TimedResult | None:
        """Give what a finished future holds, or None if its task must be submitted again."""
        return future.result()

    def withdraw(self, future: Any) -> None:
        """Cancel a task, unless it has started."""
        future.cancel()


class Devices:
    """This machine's devices. Each task borrows the least busy one, once there is room for it."""

    def __init__(self) -> None:
        chosen = jax.default_device.value
        devices = jax.local_devices(backend=chosen) if isinstance(chosen, str | None) else [chosen]
        # With one device, keep the setting as it is: JAX traces again whenever it changes.
        self._tasks_on = dict.fromkeys(devices if len(devices) > 1 else [chosen], 0)
        self._lock = threading.Lock()
        self.capacity = len(devices) * kernel.at_once(_UNLIMITED)
        """How many tasks may run at once, on all devices together."""
        self._room = threading.Semaphore(self.capacity)

    def run(self, work: Work, task: Any) -> TimedResult:
        """Do one task in the calling thread, on a borrowed device."""
        with self._room:
            with self._lock:
                device = min(self._tasks_on, key=self._tasks_on.__getitem__)
                # Popping moves the device to the end, so equally busy devices take turns.
                self._tasks_on[device] = self._tasks_on.pop(device) + 1
            try:
                with jax.default_device(device):
                    start = time.perf_counter()
                    return TimedResult(work(task), time.perf_counter() - start)
            finally:
                with self._lock:
                    self._tasks_on[device] -= 1


class ThreadPool(WorkerPool):
    """The threads of a `ThreadPoolExecutor`, which share this machine's devices."""

    def __init__(self, work: Work, executor: ThreadPoolExecutor) -> None:
        self._work, self._executor, self._devices = work, executor, Devices()

    def workers(self) -> int:
        return min(self._executor._max_workers, self._devices.capacity)

    def submit(self, task: Any, again: bool) -> Any:
        # The context carries `spread.enclosing_stops` into the task.
        return self._executor.submit(copy_context().run, self._devices.run, self._work, task)
