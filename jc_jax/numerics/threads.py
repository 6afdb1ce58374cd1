"""Independent pieces of one fit, side by side. A compiled kernel does not hold the GIL."""

import threading
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from jc_jax.numerics import kernel


def in_threads(
    work: Callable[[Any], Any],
    items: Collection[Any],
    workers: int,
    stop: threading.Event | None = None,
) -> list[Any]:
    """Do the work on this thread's device. An error or an interrupt sets `stop` and cancels."""
    if min(workers, len(items)) == 1:
        return [work(item) for item in items]
    device, pool = kernel.device(), ThreadPoolExecutor(workers)

    def placed(item: Any) -> Any:
        with jax.default_device(device):
            return work(item)

    try:
        return list(pool.map(placed, items))
    finally:
        if stop is not None:
            stop.set()
        pool.shutdown(cancel_futures=True)
