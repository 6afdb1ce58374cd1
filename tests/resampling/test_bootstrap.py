import json
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

import jc_jax as jc
from jc_jax.data.prepare.pipeline import prepare
from jc_jax.methods.subsets import draw_counts
from jc_jax.resampling.chunks import Chunker
from jc_jax.runtime.resources import Resources
from tests.resampling.toy import COLUMNS, MODEL, Job, assert_same, run


def test_counts_are_multinomial():
    counts = np.array([draw_counts(3, number, 20) for number in range(1, 4001)])
    assert (counts.sum(axis=1) == 20).all()
    np.testing.assert_allclose(counts.mean(axis=0), 1, atol=0.06)
    np.testing.assert_allclose(np.cov(counts.T), np.eye(20) - 1 / 20, atol=0.1)


def test_neighbouring_seeds_share_no_resample():
    drawn = {draw_counts(seed, r, 50).tobytes() for seed in range(5) for r in range(1, 21)}
    assert len(drawn) == 100


def test_the_spread_of_a_mean_is_its_standard_error():
    times = prepare(MODEL, jc.datasets.pbc()).event_time
    spread = run(count=2000).parameters.hazard.std()
    assert spread == pytest.approx(times.std() / np.sqrt(len(times)), rel=0.05)


@pytest.mark.parametrize(
    "resources", [Resources(), Resources(10**6, 7), Resources(workers=3, vmap_width=32)]
)
def test_the_split_of_the_work_changes_nothing(resources):
    found = run(count=70, resources=resources)
    assert found.details["number"].tolist() == list(range(1, 71))
    assert_same(found, run(count=70))


@pytest.mark.filterwarnings("ignore::jc_jax.ConvergenceWarning", "ignore::jc_jax.DataWarning")
@pytest.mark.parametrize(
    "method",
    ["observed", *(pytest.param(x, marks=pytest.mark.slow) for x in ("calibration", "naive"))],
)
def test_the_size_of_a_chunk_changes_no_digit(monkeypatch, method):
    """Sizes follow the speed, so otherwise the same call would not print the same twice."""
    markers = ["bili", "log(chol)"] if method == "observed" else ["bili"]
    model = jc.JointModel(markers, grid=MODEL.grid, covariates="sex", **COLUMNS)
    found = []
    for chunks in ([[r] for r in range(1, 13)], [[1, 2, 3], [*range(4, 13)]], [[*range(1, 13)]]):
        monkeypatch.setattr(Chunker, "__iter__", lambda _, chunks=chunks: iter(chunks))
        fit = model.fit(jc.datasets.pbc(), method=method, bootstrap=12)
        found.append(tuple(fit._record.replicates.parameters))
    np.testing.assert_equal(found[1], found[0])
    np.testing.assert_equal(found[2], found[0])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jc_jax.ConvergenceWarning")
@pytest.mark.parametrize("method", ["observed", "calibration"])
def test_vmap_width_and_memory_move_nothing_by_a_millionth_of_a_standard_error(method):
    plain, other = (
        MODEL.fit(jc.datasets.pbc(), method=method, bootstrap=20, **settings).tidy()
        for settings in ({}, {"vmap_width": 4, "memory": "40MB", "workers": 3})
    )
    for column in ("estimate", "std_error", "conf_low", "conf_high"):
        gap = abs(plain[column] - other[column]) / plain.std_error
        assert (gap < 1e-6).all()


def test_no_replicates_give_none():
    assert run(count=0) is None


def test_chunks_stay_within_the_memory_budget():
    assert run(count=200, resources=Resources(10**6, 2)).details["chunk"].max() <= 5


def test_all_the_workers_run_at_once():
    barrier = threading.Barrier(3, timeout=60)

    def meet(numbers):
        if numbers[0] <= 3:
            barrier.wait()

    found = run(hook=meet, resources=Resources(workers=3))
    assert len(set(found.details["thread"])) == 3


def chunk_sizes(count, seconds_each, **resources):
    estimator = SimpleNamespace(resources=Resources(**resources), replicate_bytes=1)
    chunker, sizes = Chunker(list(range(count)), estimator, lambda: 4), []
    for chunk in chunker:
        sizes.append(len(chunk))
        chunker.record(len(chunk), len(chunk) * seconds_each)
    assert sum(sizes) == count
    return sizes


def test_slow_replicates_come_in_small_chunks():
    assert max(chunk_sizes(500, 0.001)) == 25
    assert max(chunk_sizes(500, 0.25)) == 4
    assert max(chunk_sizes(500, 30)) == 1


def test_the_last_chunks_are_small_so_that_workers_end_together():
    assert chunk_sizes(500, 0.04)[-4:] == [1, 1, 1, 1]


def test_a_wide_vmap_is_kept_full_however_slow():
    assert chunk_sizes(130, 30, vmap_width=64) == [64, 64, 2]


def test_an_error_in_a_worker_reaches_the_caller_and_stops_the_rest():
    seen = []

    def fail(numbers):
        seen.extend(numbers)
        if 2 in numbers:
            raise ZeroDivisionError("in a worker")

    with pytest.raises(ZeroDivisionError, match="in a worker"):
        run(count=100_000, hook=fail)
    assert len(seen) < 100_000


def test_the_progress_bar_goes_to_standard_error_and_only_when_asked(capsys):
    run()
    assert capsys.readouterr() == ("", "")
    run(resources=Resources(progress=True))
    out, err = capsys.readouterr()
    assert out == ""
    assert "40/40" in err.split("\r")[-1]


def test_a_thread_pool_does_the_work_and_stays_open():
    with ThreadPoolExecutor(1) as executor:
        found = run(executor=executor)
        thread = executor.submit(threading.get_native_id).result()
    assert set(found.details["thread"]) == {thread}
    assert_same(found, run())


@pytest.mark.parametrize("executor", [4, "threads", ThreadPoolExecutor])
def test_what_is_no_executor_is_refused_before_any_fitting(executor):
    with pytest.raises(jc.DataError, match="executor must be"):
        Job(executor=executor).bootstrap()


def test_an_executor_that_was_shut_down_is_refused():
    with ThreadPoolExecutor(1) as executor:
        pass
    with pytest.raises(jc.DataError, match="shut down"):
        Job(executor=executor).bootstrap()


ON_THREE_DEVICES = """
import json, jax, jc_jax as jc
from jc_jax.runtime.kernel import Kernel
from tests.resampling.toy import MODEL, run

used, find = set(), Kernel._executable

def spy(kernel, *arguments):
    def call(*arguments_):
        result = find(kernel, *arguments)(*arguments_)
        used.update(d.id for d in jax.tree.leaves(result)[0].devices())
        return result
    return call

Kernel._executable = spy
fit = MODEL.fit(jc.datasets.pbc(), method="observed", bootstrap=30, workers=2)
with jax.default_device(jax.devices()[2]):
    chosen = set(run().details["device"].tolist())
print(json.dumps([sorted(used), sorted(chosen), fit.tidy().std_error.tolist()]))
"""


def test_replicates_run_on_every_device_unless_the_user_chose_one(pytestconfig):
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=3", "JAX_PLATFORMS": "cpu"}
    printed = subprocess.check_output(
        [sys.executable, "-c", ON_THREE_DEVICES], env=os.environ | flags, cwd=pytestconfig.rootpath
    )
    used, chosen, std_error = json.loads(printed)
    assert (used, chosen) == ([0, 1, 2], [2])
    alone = MODEL.fit(jc.datasets.pbc(), method="observed", bootstrap=30, workers=1)
    np.testing.assert_allclose(std_error, alone.tidy().std_error, rtol=1e-9)
