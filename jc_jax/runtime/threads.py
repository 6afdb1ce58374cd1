"""Independent pieces of one fit, side by side. A compiled kernel does not hold the GIL."""

import threading
from collections import deque
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import jax

from jc_jax.runtime import kernel

_helpers = ThreadPoolExecutor(4096, thread_name_prefix="jc-jax")
"""It starts a thread only when none is idle, which would take as long as a small evaluation."""


def in_threads(
    work: Callable[[Any], Any],
    items: Collection[Any],
    workers: int,
    stop: threading.Event | None = None,
) -> list[Any]:
    """Do the work on this thread's device. An error or an interrupt sets `stop` and cancels.

    This thread takes items too, so the work gets done even if no other thread starts.
    """
    if min(workers, len(items)) <= 1:
        return [work(item) for item in items]
    waiting, results = deque(enumerate(items)), {}
    device, errors = kernel.device(), list[BaseException]()

    def take() -> None:
        while not errors:
            try:
                place, item = waiting.popleft()
            except IndexError:
                return
            try:
                results[place] = work(item)
            except BaseException as error:
                fail(error)

    def fail(error: BaseException) -> None:
        errors.append(error)
        if stop is not None:
            stop.set()

    def help_out() -> None:
        with jax.default_device(device):
            take()

    helping = [_helpers.submit(help_out) for _ in range(min(workers, len(items)) - 1)]
    try:
        take()
        for helper in helping:
            if not helper.cancel():
                helper.result()
    except BaseException as error:
        fail(error)
        wait([helper for helper in helping if not helper.cancel()])
    if errors:
        raise errors[0]
    return [results[place] for place in range(len(items))]
