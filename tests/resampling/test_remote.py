import multiprocessing
import os
import threading
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from functools import partial

import pandas as pd
import pytest

import jc_jax as jc
from jc_jax import cli, resampling
from jc_jax.resampling import remote
from jc_jax.resampling.executors import open_pool
from jc_jax.runtime import cache
from tests.resampling.toy import MODEL, Job, assert_same, run, stored_numbers
from tests.runtime.processes import elsewhere


class Recorder(Executor):
    """Runs each task at once, and loses its memory, as a new worker would, before some."""

    _max_workers = 2

    def __init__(self, forget_before=()):
        self.parcels, self.forget_before = [], forget_before

    def submit(self, function, version, token, parcel, task):
        if len(self.parcels) in self.forget_before:
            remote._unpacked.clear()
        self.parcels.append(parcel is not None)
        future = Future()
        future.set_result(function(version, token, parcel, task))
        return future


def test_the_data_travel_once_for_each_worker():
    executor = Recorder()
    assert_same(run(count=300, executor=executor), run(count=300))
    assert len(executor.parcels) > 10
    assert sum(executor.parcels) == 2


def test_a_new_worker_asks_for_the_data():
    executor = Recorder(forget_before=[6])
    assert_same(run(count=300, executor=executor), run(count=300))
    assert 2 < sum(executor.parcels) < len(executor.parcels) / 2


def test_a_worker_with_another_version_is_refused():
    with pytest.raises(jc.DataError, match="same version"):
        remote._run("0.0.0", "token", None, b"")


def test_work_that_cannot_travel_is_explained():
    with pytest.raises(jc.DataError, match="cannot be sent"):
        run(executor=Recorder(), hook=threading.Lock().acquire)


def surroundings(_):
    return os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE"), cache.choice()


def in_a_worker(executor):
    with open_pool(surroundings, 1, executor) as pool:
        return pool.outcome(pool.submit(None, again=True)).result


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({}, "false"),
        ({"XLA_PYTHON_CLIENT_PREALLOCATE": "true"}, "true"),
        ({"XLA_PYTHON_CLIENT_MEM_FRACTION": ".2"}, None),
        ({"XLA_CLIENT_MEM_FRACTION": ".2"}, None),
    ],
)
def test_a_worker_claims_no_share_of_a_gpu_unless_the_user_set_one(monkeypatch, given, expected):
    others = {name: value for name, value in os.environ.items() if not name.startswith("XLA_")}
    monkeypatch.setattr(os, "environ", others | given)
    assert in_a_worker(Recorder())[0] == expected


def test_a_worker_sets_that_before_its_backend_starts():
    code = """
import os, pickle, jax._src.xla_bridge as bridge
start, seen = bridge.backends, []
bridge.backends = lambda: seen.append(os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE")) or start()
import jc_jax.batch, jc_jax.methods.bayes.estimator, jc_jax.methods.exact.estimator
from jc_jax.resampling import remote
remote._run(jc_jax.__version__, "token", pickle.dumps((abs, False)), pickle.dumps(1))
print(seen[0])
"""
    assert elsewhere(code, **dict.fromkeys(remote._GPU_MEMORY)).stdout == "false\n"


def test_a_worker_follows_each_choice_of_cache(tmp_path):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        for choice in (tmp_path / "kernels", False):
            jc.use_compilation_cache(choice)
            assert in_a_worker(executor)[1] == choice


def die_at(number, numbers, flag=None):
    """End this worker's process when it meets a replicate: always or, with a flag, once."""
    if number in numbers and not (flag and flag.exists()):
        if flag:
            flag.write_text(str(os.getpid()))
        os._exit(1)


@pytest.mark.skipif(os.name != "posix", reason="needs fork")
@pytest.mark.filterwarnings("error:.*fork")
def test_a_pool_that_would_fork_jax_works_and_its_death_costs_no_finished_chunk(tmp_path):
    expected = run(count=200)
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as executor,
        pytest.raises(jc.DataError, match="process of the executor died"),
    ):
        run(count=200, executor=executor, checkpoint=tmp_path, hook=partial(die_at, 150))
    assert 100 < len(stored_numbers(tmp_path)) < 150
    found = run(count=200, checkpoint=tmp_path)
    assert found.details["process"][0] != os.getpid()
    assert_same(found, expected)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    dask = pytest.importorskip("dask")
    loopback = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    loopback["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 1}),
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_a_cluster_whose_worker_dies_midway_gives_the_local_numbers(client, tmp_path, monkeypatch):
    flag = tmp_path / "died"
    options = {"method": "observed", "bootstrap": 120, "seed": 2}
    local = MODEL.fit(jc.datasets.pbc(), **options)

    def refit_or_die(estimator, numbers):
        die_at(60, numbers, flag)
        (tmp_path / f"process-{os.getpid()}").touch()
        return resampling._refit(estimator, numbers)

    workers = set(client.run(os.getpid).values())
    monkeypatch.setattr(resampling, "_refit", refit_or_die)
    far = MODEL.fit(jc.datasets.pbc(), executor=client, **options)
    assert int(flag.read_text()) in workers
    assert all((tmp_path / f"process-{pid}").exists() for pid in workers - {int(flag.read_text())})
    assert not (tmp_path / f"process-{os.getpid()}").exists()
    pd.testing.assert_frame_equal(far.tidy(), local.tidy(), rtol=1e-9)


def test_the_command_fits_on_a_scheduler(client, capsys):
    arguments = ["demo", "--method=observed", "--bootstrap=20", "--format=csv", "--no-cache"]
    assert cli.run(arguments) == 0
    local = capsys.readouterr().out
    client.run(lambda: remote._unpacked.clear())
    assert cli.run([*arguments, "--scheduler", client.scheduler.address]) == 0
    assert capsys.readouterr().out == local
    assert any(client.run(lambda: len(remote._unpacked)).values())


@pytest.mark.slow
def test_in_a_batch_a_fit_that_kills_its_workers_is_one_row(client):
    data = {"sound": jc.datasets.pbc, "fatal": partial(os._exit, 1)}
    client.wait_for_workers(2, timeout=120)
    with pytest.warns(jc.DataWarning, match="1 of 2 fits failed"):
        table = jc.fit_many(MODEL, data, method="observed", bootstrap=0, executor=client)
    assert table[table.data == "fatal"].error.str.contains("died").tolist() == [True]
    local = MODEL.fit(jc.datasets.pbc(), method="observed", bootstrap=0).tidy()
    assert table[table.data == "sound"].estimate.tolist() == pytest.approx(local.estimate.tolist())


def test_a_closed_client_is_refused(client):
    closed = type(client)(client.scheduler.address, set_as_default=False)
    closed.close()
    with pytest.raises(jc.DataError, match="closed"):
        Job(executor=closed).bootstrap()
