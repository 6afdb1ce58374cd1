"""The places where tasks run: this machine's devices, or the user's executor."""

import sys
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from typing import Any

import jax

from jc_jax.errors import DataError
from jc_jax.guards.text import quote
from jc_jax.runtime import kernel

Work = Callable[[Any], Any]
Outcome = tuple[Any, float]
"""A task's result, and the seconds that it took."""

_ANY_NUMBER = 2**16


class TaskLost(DataError):
    """A task took down each worker that tried it. The pool itself can go on."""


class Pool(ABC):
    """Workers that all apply one function to tasks."""

    @abstractmethod
    def workers(self) -> int:
        """The tasks that can run at once. A cluster may grow or shrink."""

    @abstractmethod
    def submit(self, task: Any, again: bool) -> Any:
        """Start a task and give its future. `again` follows an outcome of None."""

    def slots(self) -> int:
        """The tasks to hand out at a time: each worker finds its next one waiting."""
        return 2 * self.workers()

    def outcome(self, future: Any) -> Outcome | None:
        """What a finished future holds, or None if its task must be submitted again."""
        return future.result()

    def withdraw(self, future: Any) -> None:
        """Cancel a task, unless it has started."""
        future.cancel()


class Devices:
    """Lends each task the device that has the least to do, once that device has room for it."""

    def __init__(self) -> None:
        chosen = jax.default_device.value
        found = jax.local_devices(backend=chosen) if isinstance(chosen, str | None) else [chosen]
        # With nothing to choose, leave the setting alone: JAX traces again when it changes.
        self._busy = dict.fromkeys(found if len(found) > 1 else [chosen], 0)
        self._lock = threading.Lock()
        self.capacity = len(found) * kernel.at_once(_ANY_NUMBER)
        """The tasks that may run at once, on all devices together."""
        self._room = threading.Semaphore(self.capacity)

    def run(self, work: Work, task: Any) -> Outcome:
        """Do one task in the calling thread."""
        with self._room:
            with self._lock:
                device = min(self._busy, key=self._busy.__getitem__)
                self._busy[device] = self._busy.pop(device) + 1  # last in line among equals
            try:
                with jax.default_device(device):
                    start = time.perf_counter()
                    return work(task), time.perf_counter() - start
            finally:
                with self._lock:
                    self._busy[device] -= 1


class _Threads(Pool):
    def __init__(self, work: Work, executor: ThreadPoolExecutor) -> None:
        self._work, self._executor, self._devices = work, executor, Devices()

    def workers(self) -> int:
        return min(self._executor._max_workers, self._devices.capacity)

    def submit(self, task: Any, again: bool) -> Any:
        return self._executor.submit(copy_context().run, self._devices.run, self._work, task)


def is_dask(executor: Any) -> bool:
    """Whether this is a Dask client. Whoever has one has imported Dask already."""
    return isinstance(executor, getattr(sys.modules.get("distributed"), "Client", ()))


def check_executor(executor: Any) -> None:
    """Refuse what could not run a task."""
    if is_dask(executor):
        if executor.asynchronous or executor.status != "running":
            raise DataError("executor is a closed or asynchronous Dask Client. Make a new Client.")
    elif not isinstance(executor, Executor | None):
        raise DataError(
            "executor must be a concurrent.futures executor or a Dask Client, as in "
            f"Client(address), not {quote(executor)}. For a number of threads, use workers."
        )
    elif getattr(executor, "_shutdown", False) or getattr(executor, "_shutdown_thread", False):
        raise DataError("executor has been shut down. Fit inside its `with` block.")


@contextmanager
def open_pool(work: Work, workers: int, executor: Any) -> Iterator[Pool]:
    """The executor as a pool or, if there is none, `workers` threads on the local devices."""
    if executor is None:
        threads = ThreadPoolExecutor(workers, thread_name_prefix="jc-jax")
        try:
            yield _Threads(work, threads)
        finally:
            threads.shutdown(wait=False, cancel_futures=True)
    elif isinstance(executor, ThreadPoolExecutor):
        yield _Threads(work, executor)
    else:
        from jc_jax.resampling.remote import open_remote

        with open_remote(work, executor) as pool:
            yield pool
