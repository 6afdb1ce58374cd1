"""Checking the user's `executor`, and opening the pool of workers that it stands for."""

import multiprocessing
import sys
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from jc_jax.errors import DataError
from jc_jax.guards.text import quote
from jc_jax.resampling.pools import ThreadPool, Work, WorkerPool
from jc_jax.resampling.remote import DaskPool, ProcessPool


def check_executor(executor: Any) -> None:
    """Refuse an executor that could not run a task."""
    if _is_dask(executor):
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
def open_pool(work: Work, workers: int, executor: Any) -> Iterator[WorkerPool]:
    """Open a pool that applies `work`: on the executor, or if it is None on `workers` threads.

    An executor that we make is shut down afterwards. The user's is left open.
    """
    ours = ThreadPoolExecutor(workers, "jc-jax") if executor is None else _spawning_twin(executor)
    executor = ours or executor
    try:
        if isinstance(executor, ThreadPoolExecutor):
            yield ThreadPool(work, executor)
        else:
            yield (DaskPool if _is_dask(executor) else ProcessPool)(work, executor)
    except BrokenExecutor as error:
        if isinstance(executor, ThreadPoolExecutor):
            raise
        raise DataError(
            "A process of the executor died. In a script, put the fit under "
            "`if __name__ == '__main__':`. If memory ran out, lower `memory` or use fewer "
            "processes. With `checkpoint`, a second run goes on from here."
        ) from error
    finally:
        if ours is not None:
            ours.shutdown(wait=False, cancel_futures=True)


def _is_dask(executor: Any) -> bool:
    """Say whether this is a Dask client. Whoever has one has imported Dask already."""
    return isinstance(executor, getattr(sys.modules.get("distributed"), "Client", ()))


def _spawning_twin(executor: Any) -> ProcessPoolExecutor | None:
    """If the executor would fork its processes, make one like it that spawns them instead.

    A fork of a process in which JAX has started its threads deadlocks.
    """
    if not isinstance(executor, ProcessPoolExecutor):
        return None
    given = vars(executor)
    if given["_mp_context"].get_start_method() != "fork":
        return None
    spawn = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(
        given["_max_workers"], spawn, given["_initializer"], given["_initargs"]
    )
