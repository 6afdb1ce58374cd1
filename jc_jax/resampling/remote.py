"""Tasks in other processes, which keep the data from one task to the next.

The function, with the data that it holds, travels as a parcel. Only the first tasks carry it. A
worker that lacks it, such as one that replaces a dead one, says so, and that task is sent again
with the parcel. This asks nothing of an executor but `submit`.
"""

import multiprocessing
import os
import pickle
import threading
import time
import uuid
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, CancelledError, ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any

import cloudpickle

import jc_jax
from jc_jax.errors import DataError
from jc_jax.resampling.pools import Devices, Outcome, Pool, TaskLost, Work, is_dask
from jc_jax.runtime import cache
from jc_jax.runtime.blas import one_blas_thread

_PARCELS_KEPT = 2
_RECOUNT_SECONDS = 2.0
_GPU_MEMORY = (
    "XLA_PYTHON_CLIENT_PREALLOCATE",
    "XLA_PYTHON_CLIENT_MEM_FRACTION",
    "XLA_CLIENT_MEM_FRACTION",
)
"""Whoever sets one of these has decided how the card is shared."""

_unpacked: dict[str, tuple[Work, Devices]] = {}
_lock = threading.Lock()


def _run(version: str, token: str, parcel: bytes | None, task: bytes) -> Outcome | None:
    """Do one task in a worker."""
    if version != jc_jax.__version__:
        raise DataError(
            f"A worker has jc-jax {jc_jax.__version__}, but the fit was started with {version}. "
            "Install the same version on every machine."
        )
    with _lock:
        if token not in _unpacked:
            if parcel is None:
                return None
            _share_the_card()
            work, cache_choice = pickle.loads(parcel)
            cache.use_compilation_cache(cache_choice)
            _unpacked[token] = work, Devices()
            for old in list(_unpacked)[:-_PARCELS_KEPT]:
                del _unpacked[old]
        work, devices = _unpacked[token]
    with one_blas_thread():
        return devices.run(work, pickle.loads(task))


def _share_the_card() -> None:
    """Take a GPU's memory as it is needed. By default each process claims three quarters.

    JAX reads the variable when its backend starts, which importing it does not do.
    """
    if not any(os.environ.get(name) for name in _GPU_MEMORY):
        os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"


def _pack(value: Any) -> bytes:
    try:
        return cloudpickle.dumps(value)
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise DataError(
            f"The work cannot be sent to the executor's processes: {error}. Open files and "
            "connections inside the function that needs them, or fit with no executor."
        ) from error


class _Processes(Pool):
    def __init__(self, work: Work, executor: Any) -> None:
        self._executor, self._token, self._sent = executor, uuid.uuid4().hex, 0
        self._parcel = _pack((work, cache.choice()))

    def workers(self) -> int:
        return getattr(self._executor, "_max_workers", None) or os.cpu_count() or 1

    def submit(self, task: Any, again: bool) -> Any:
        self._sent += 1
        parcel = self._parcel if again or self._sent <= self.workers() else None
        return self._send(jc_jax.__version__, self._token, parcel, _pack(task))

    def _send(self, *arguments: Any) -> Any:
        return self._executor.submit(_run, *arguments)


class _Dask(_Processes):
    """The scheduler itself hands the tasks of a dead worker to the others."""

    _counted = -float("inf")

    def workers(self) -> int:
        if time.monotonic() - self._counted > _RECOUNT_SECONDS:
            self._threads = max(1, sum(self._executor.nthreads().values()))
            self._counted = time.monotonic()
        return self._threads

    def _send(self, *arguments: Any) -> Any:
        import dask

        # Dask would advise scattering a large parcel, but scattered data die with their workers.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
            return self._executor.submit(_run, *arguments, key=f"jc_jax-{uuid.uuid4().hex}")

    def outcome(self, future: Any) -> Outcome | None:
        from distributed import KilledWorker

        try:
            return future.result()
        except KilledWorker:
            raise TaskLost(
                "Each Dask worker that took this work died, most likely for want of memory. "
                "Lower `memory`, or give the workers more."
            ) from None
        except CancelledError:
            raise DataError(
                "The Dask cluster cancelled the work, as it does when it is closed or the "
                "connection is lost. With `checkpoint`, a second run goes on from here."
            ) from None

    def withdraw(self, future: Any) -> None:
        """Leave the task be: Dask would discard the result of one that is running or done."""


@contextmanager
def open_remote(work: Work, executor: Any) -> Iterator[Pool]:
    """A pool over a Dask client, or over a `concurrent.futures` executor of processes."""
    own = _without_fork(executor)
    try:
        yield _Dask(work, executor) if is_dask(executor) else _Processes(work, own or executor)
    except BrokenExecutor as error:
        raise DataError(
            "A process of the executor died. In a script, put the fit under "
            "`if __name__ == '__main__':`. If memory ran out, lower `memory` or use fewer "
            "processes. With `checkpoint`, a second run goes on from here."
        ) from error
    finally:
        if own is not None:
            own.shutdown(wait=False, cancel_futures=True)


def _without_fork(executor: Any) -> ProcessPoolExecutor | None:
    """A like pool that spawns, in place of one that forks: a fork of JAX's threads deadlocks."""
    if not isinstance(executor, ProcessPoolExecutor):
        return None
    given = vars(executor)
    if given["_mp_context"].get_start_method() != "fork":
        return None
    spawn = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(
        given["_max_workers"], spawn, given["_initializer"], given["_initargs"]
    )
