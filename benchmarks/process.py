"""Measuring in a fresh process, so that nothing compiled or allocated carries over."""

import multiprocessing
import os
import resource
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jc_jax as jc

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


def gigabytes(maxrss: int) -> float:
    """macOS counts it in bytes, and Linux in kilobytes."""
    return maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds on the wall clock, and the result."""
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result
