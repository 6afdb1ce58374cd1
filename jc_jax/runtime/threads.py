"""Running the independent pieces of one fit side by side. A compiled kernel releases the GIL.

`in_threads` is a thin layer over one `ThreadPoolExecutor` that lasts as long as the process,
because it is called for every evaluation of the likelihood. With 2,000 subjects and two threads an
evaluation takes 6.1 ms of CPU time, and 6.9 ms with a new executor each time. The executor's `map`
alone will not do, since it cannot limit one call to the user's number of `workers`.

Whole replicates and fits, which may go to other machines, are run by `resampling.spread`.
"""

import threading
from collections import deque
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import jax

from jc_jax.runtime import kernel

_executor = ThreadPoolExecutor(4096, thread_name_prefix="jc-jax")
"""It starts a thread only when none is idle, so its large limit costs nothing."""


def in_threads(
    work: Callable[[Any], Any],
    items: Collection[Any],
    workers: int,
    stop: threading.Event | None = None,
) -> list[Any]:
    """Give ``[work(item) for item in items]``, using up to `workers` threads on this one's device.

    The calling thread takes items too, so calls may be nested and the work is done even if no other
    thread starts. After an error or Ctrl-C no further item is begun, and `stop` is set to tell
    those in progress. The first error is raised once they have ended.
    """
    threads = min(workers, len(items))
    if threads <= 1:
        return [work(item) for item in items]
    waiting = deque(enumerate(items))
    results: list[Any] = [None] * len(items)
    errors: list[BaseException] = []

    def fail(error: BaseException) -> None:
        errors.append(error)
        if stop is not None:
            stop.set()

    def take_items() -> None:
        while not errors:
            try:
                index, item = waiting.popleft()
            except IndexError:
                return
            try:
                results[index] = work(item)
            except BaseException as error:
                fail(error)

    def take_items_on(device: Any) -> None:
        with jax.default_device(device):
            take_items()

    others = [_executor.submit(take_items_on, kernel.device()) for _ in range(threads - 1)]
    try:
        take_items()
        for future in others:
            if not future.cancel():
                future.result()
    except BaseException as error:
        fail(error)
        wait([future for future in others if not future.cancel()])
    if errors:
        raise errors[0]
    return results
