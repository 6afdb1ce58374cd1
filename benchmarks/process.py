"""Measuring in a fresh process, so that nothing compiled or allocated carries over."""

import multiprocessing
import os
import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from subprocess import DEVNULL, Popen
from typing import Any

import jc_jax as jc

ROOT = Path(__file__).parents[1]
PINNABLE = hasattr(os, "sched_setaffinity")
CORES = len(os.sched_getaffinity(0)) if PINNABLE else os.cpu_count() or 1


def apart(function: Callable[..., dict], *arguments: Any, one_core: bool = False) -> dict:
    """What the function returns in a new process with no cache, with that process's ``peak_gb``."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_run, function, arguments, one_core).result()


def _run(function: Callable[..., dict], arguments: tuple, one_core: bool) -> dict:
    if one_core and PINNABLE:
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    warnings.simplefilter("ignore")
    jc.use_compilation_cache(False)
    found = function(*arguments)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {**found, "peak_gb": gigabytes(peak)}


@contextmanager
def whole_processes(*arguments: str) -> Iterator[Callable[..., tuple[float, float]]]:
    """Fill a cache by one run of Python with these arguments, and yield a function for more runs.

    The function gives a run's seconds and gigabytes. With ``warm=False`` the run has no cache.
    """
    command = [sys.executable, *arguments]
    with tempfile.TemporaryDirectory() as folder:
        # An installed package has its bytecode, which a checkout may not be allowed to keep.
        bytecode = os.path.join(folder, "bytecode")
        variables = os.environ | {"PYTHONPATH": str(ROOT), "PYTHONPYCACHEPREFIX": bytecode}
        variables.pop("PYTHONDONTWRITEBYTECODE", None)

        def run(warm: bool = True) -> tuple[float, float]:
            cache = os.path.join(folder, "cache") if warm else "off"
            own, start = variables | {"JC_JAX_CACHE": cache}, time.perf_counter()
            child = Popen(command, cwd=folder, env=own, stdout=DEVNULL, stderr=DEVNULL)
            _, status, usage = os.wait4(child.pid, 0)
            if status:
                raise RuntimeError(f"{' '.join(command)} failed.")
            return time.perf_counter() - start, gigabytes(usage.ru_maxrss)

        run()
        yield run


def gigabytes(maxrss: int) -> float:
    """macOS counts it in bytes, and Linux in kilobytes."""
    return maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds on the wall clock, and the result."""
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result
