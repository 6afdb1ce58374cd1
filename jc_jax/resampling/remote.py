"""Pools of other processes, on this machine or a Dask cluster, which keep the data between tasks.

The function, with the data that it holds, is pickled once into a parcel. Only the first tasks carry
the parcel. A worker that lacks it, such as one that replaces a dead one, says so, and that task is
sent again with it. This asks nothing of an executor but `submit`. The `initializer` of a process
pool cannot serve, since the user has made the pool before the fit.

A screen of 30 markers from a table of 65 MB takes 1.1 s of CPU time in a process pool this way, and
7.1 s if every task carries the parcel.
"""

import os
import pickle
import threading
import time
import uuid
from concurrent.futures import CancelledError
from typing import Any

import jc_jax
from jc_jax.errors import DataError
from jc_jax.resampling.pools import Devices, TaskLost, TimedResult, Work, WorkerPool
from jc_jax.runtime import cache
from jc_jax.runtime.blas import one_blas_thread

_PARCELS_KEPT = 2
"""A worker keeps the parcels of this many recent pools."""
_RECOUNT_SECONDS = 2.0
"""How often a Dask scheduler is asked for its number of threads."""
_GPU_MEMORY = (
    "XLA_PYTHON_CLIENT_PREALLOCATE",
    "XLA_PYTHON_CLIENT_MEM_FRACTION",
    "XLA_CLIENT_MEM_FRACTION",
)
"""A user who sets one of these variables has decided how processes share a GPU's memory."""

_unpacked: dict[str, tuple[Work, Devices]] = {}
"""In a worker, the function of each parcel and the devices for it, by the token of its pool."""
_lock = threading.Lock()


def _run(version: str, token: str, parcel: bytes | None, task: bytes) -> TimedResult | None:
    """Do one task in a worker. Give None if it neither has the pool's parcel nor was sent it."""
    if version != jc_jax.__version__:
        raise DataError(
            f"A worker has jc-jax {jc_jax.__version__}, but the fit was started with {version}. "
            "Install the same version on every machine."
        )
    with _lock:
        if token not in _unpacked:
            if parcel is None:
                return None
            _share_gpu_memory()
            work, cache_choice = pickle.loads(parcel)
            cache.use_compilation_cache(cache_choice)
            _unpacked[token] = work, Devices()
            for old in list(_unpacked)[:-_PARCELS_KEPT]:
                del _unpacked[old]
        work, devices = _unpacked[token]
    with one_blas_thread():
        return devices.run(work, pickle.loads(task))


def _share_gpu_memory() -> None:
    """Take a GPU's memory as it is needed. By default each process claims three quarters.

    JAX reads the variable when its backend starts, which importing it does not do.
    """
    if not any(os.environ.get(name) for name in _GPU_MEMORY):
        os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"


def _pack(value: Any) -> bytes:
    """Pickle a value, which may hold the user's lambdas and local functions."""
    import cloudpickle

    try:
        return cloudpickle.dumps(value)
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise DataError(
            f"The work cannot be sent to the executor's processes: {error}. Open files and "
            "connections inside the function that needs them, or fit with no executor."
        ) from error


class ProcessPool(WorkerPool):
    """The workers of any `concurrent.futures` executor that does not share our memory."""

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


class DaskPool(ProcessPool):
    """The workers of a Dask client. Its scheduler hands the tasks of a dead one to the others."""

    _counted_at = -float("inf")

    def workers(self) -> int:
        if time.monotonic() - self._counted_at > _RECOUNT_SECONDS:
            self._threads = max(1, sum(self._executor.nthreads().values()))
            self._counted_at = time.monotonic()
        return self._threads

    def _send(self, *arguments: Any) -> Any:
        import dask

        # Dask would advise scattering a large parcel, but scattered data die with their workers.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
            return self._executor.submit(_run, *arguments, key=f"jc_jax-{uuid.uuid4().hex}")

    def outcome(self, future: Any) -> TimedResult | None:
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
