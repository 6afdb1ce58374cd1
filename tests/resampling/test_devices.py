"""How many tasks a device is given at a time."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from unittest import mock

import jax
import pytest

from jc_jax.resampling.executors import open_pool
from jc_jax.resampling.spread import spread
from jc_jax.runtime import kernel


def most_at_once(executor, seconds):
    """Each task waits so long for a sixth to join it, so that all that can overlap do."""
    running, counts, six = set(), [], threading.Barrier(6)

    def work(task):
        running.add(task)
        counts.append(len(running))
        with suppress(threading.BrokenBarrierError):
            six.wait(seconds)
        running.remove(task)

    with jax.default_device(jax.devices()[0]), open_pool(work, 16, executor) as pool:
        spread(pool, range(6), lambda *_: None)
    return max(counts)


def test_a_cpu_runs_a_task_for_each_worker():
    assert most_at_once(None, 30) == 6


@pytest.mark.parametrize("has_executor", [False, True])
def test_an_accelerator_runs_two_tasks_however_many_workers_there_are(has_executor):
    with (
        mock.patch.object(kernel, "device", return_value=mock.Mock(platform="gpu")),
        ThreadPoolExecutor(16) as executor,
    ):
        assert most_at_once(executor if has_executor else None, 0.25) == 2
