import builtins
import io
import os

import numpy as np
import pytest

import jc_jax as jc
from jc_jax.runtime.resources import Resources


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("2GB", 2 * 10**9),
        (" 1.5 gib ", 3 * 2**29),
        ("500M", 5 * 10**8),
        (10**6, 10**6),
        (2e9, 2 * 10**9),
        (np.int64(10**9), 10**9),
    ],
)
def test_memory_is_read_in_bytes_or_with_a_unit(given, expected):
    assert Resources.of(memory=given).memory == expected


@pytest.mark.parametrize(
    "setting",
    [
        *({"memory": given} for given in (2, "-1GB", "lots", "", True, float("nan"))),
        *({"workers": given} for given in (0, 1.5, "all")),
        {"vmap_width": 0},
        {"progress": "yes"},
    ],
    ids=str,
)
def test_a_bad_setting_is_named(setting):
    with pytest.raises(jc.DataError, match=next(iter(setting))):
        Resources.of(**setting)


def test_workers_divide_the_memory_and_each_holds_at_least_one_item():
    resources = Resources.of(memory="8MB", workers=4)
    assert [resources.how_many(size, 100) for size in (0, 10**5, 10**9)] == [100, 20, 1]


@pytest.mark.parametrize(("quota", "workers"), [("250000", 3), ("50000", 1), ("max", 64)])
@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="needs Linux")
def test_the_default_workers_keep_to_a_containers_quota(monkeypatch, quota, workers):
    limit, exists, real_open = "/sys/fs/cgroup/cpu.max", os.path.exists, open

    def opened(path, *arguments, **options):
        if path == limit:
            return io.StringIO(f"{quota} 100000\n")
        return real_open(path, *arguments, **options)

    monkeypatch.delenv("LOKY_MAX_CPU_COUNT", raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)))
    monkeypatch.setattr(os.path, "exists", lambda path: path == limit or exists(path))
    monkeypatch.setattr(builtins, "open", opened)
    assert Resources.of().workers == workers
