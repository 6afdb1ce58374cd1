import errno
import json
import os
import shutil
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jc_jax as jc
from jc_jax.runtime.resources import Resources
from tests.resampling.toy import COLUMNS, MODEL, Job, assert_same, run, stored_numbers

VERSION_1 = Path(__file__).with_name("checkpoint_v1")


def resume(folder, **arguments):
    """The replicates, and the numbers of those that had to be fitted."""
    fitted = []
    return run(checkpoint=folder, hook=fitted.extend, **arguments), sorted(fitted)


def test_a_finished_run_is_not_fitted_again(tmp_path):
    first = run(checkpoint=tmp_path / "new" / "folder")
    second, fitted = resume(tmp_path / "new" / "folder")
    assert fitted == []
    assert_same(second, first)


def test_more_replicates_and_another_chunk_size_reuse_what_is_there(tmp_path):
    run(count=33, checkpoint=tmp_path)
    found, fitted = resume(tmp_path, count=60, resources=Resources(10**6, 3))
    assert fitted == list(range(34, 61))
    assert_same(found, run(count=60))


def test_fewer_replicates_are_the_first_ones(tmp_path):
    run(count=60, checkpoint=tmp_path)
    assert_same(run(count=7, checkpoint=tmp_path), run(count=7))


def test_chunks_of_two_runs_may_overlap(tmp_path):
    run(checkpoint=tmp_path / "a", resources=Resources(vmap_width=7))
    run(checkpoint=tmp_path / "b")
    shutil.copytree(tmp_path / "b", tmp_path / "a", dirs_exist_ok=True)
    assert_same(run(checkpoint=tmp_path / "a"), run())


def test_shuffled_rows_with_other_identifiers_are_the_same_data(tmp_path):
    run(checkpoint=tmp_path)
    visits = jc.datasets.pbc().sample(frac=1, random_state=0)
    assert resume(tmp_path, visits=visits.assign(id="P" + visits.id.astype(str)))[1] == []


def one_value_changed():
    visits = jc.datasets.pbc()
    visits.loc[0, "bili"] += 0.1
    return visits


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda: {"seed": 1}, r"made with another seed \(0, not 1\)\."),
        (lambda: {"visits": one_value_changed()}, r"made with other data\."),
        (lambda: {"method": jc.Observed()}, r"another method \('calibration', not 'observed'\)"),
        (lambda: {"method": jc.Calibration(imputations=3)}, r"options .* differ in imputations"),
        (
            lambda: {"model": jc.JointModel("bili", grid=MODEL.grid, link="logit", **COLUMNS)},
            r"made with another model \(it differs in link\)\.",
        ),
    ],
)
def test_another_fit_is_refused_with_what_differs(tmp_path, change, message):
    job = {"checkpoint": tmp_path, "method": jc.Calibration()}
    run(**job)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(jc.DataError, match=message):
        Job(**job | change()).bootstrap()
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_chunks_of_another_fit_are_refused_without_their_manifest_too(tmp_path):
    run(checkpoint=tmp_path)
    (tmp_path / "checkpoint.json").unlink()
    with pytest.raises(jc.DataError, match="from another fit"):
        run(checkpoint=tmp_path, seed=1)


def test_no_damage_to_a_chunk_changes_the_numbers(tmp_path):
    job = {"count": 4, "checkpoint": tmp_path, "resources": Resources(vmap_width=4)}
    expected, (path,) = run(**job), tmp_path.glob("*.npz")
    whole, store = path.read_bytes(), Job(**job).bootstrap()._store
    flipped = [
        whole[:at] + bytes([whole[at] ^ 16]) + whole[at + 1 :] for at in range(0, len(whole), 3)
    ]
    for damaged in [*flipped, *(whole[:at] for at in range(0, len(whole), 97))]:
        path.write_bytes(damaged)
        for chunk in store.read():
            assert_same(chunk.replicates, expected)
            assert chunk.replicates.details.keys() == expected.details.keys()
    found, fitted = resume(tmp_path, count=4)
    assert fitted == [1, 2, 3, 4]
    assert_same(found, expected)


def test_a_pickle_in_a_chunk_is_not_loaded(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    np.savez(tmp_path / "replicates-0000001-0000001.npz", numbers=np.array([Trap()]))
    assert_same(run(checkpoint=tmp_path), run())
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "damaged"),
        ('{"format": 1, "kind": "boot', "damaged"),
        ("[" * 100_000, "damaged"),
        ('{"format": 3}', "newer jc-jax"),
        ('{"format": 1, "kind": "batch", "job": {}}', "that of a batch"),
        ('{"format": 1, "kind": "bootstrap", "job": {"model": 3}}', "cannot read"),
    ],
    ids=range(6),
)
def test_a_manifest_that_cannot_be_used_is_explained(tmp_path, text, message):
    (tmp_path / "checkpoint.json").write_text(text)
    with pytest.raises(jc.DataError, match=message):
        Job(checkpoint=tmp_path).bootstrap()


def test_a_path_that_cannot_be_a_folder_is_refused(tmp_path):
    (tmp_path / "file").touch()
    for path in [tmp_path / "file", tmp_path / "file" / "below", "", True, "a\0b"]:
        with pytest.raises(jc.DataError, match="checkpoint"):
            Job(checkpoint=path).bootstrap()


def test_a_full_disk_is_reported_and_leaves_whole_files(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    run(count=10, checkpoint=tmp_path)
    before = set(tmp_path.iterdir())
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(jc.DataError, match="No space left"):
        run(checkpoint=tmp_path)
    assert set(tmp_path.iterdir()) == before


def test_a_fit_with_no_bootstrap_says_that_it_keeps_nothing(tmp_path):
    with pytest.warns(UserWarning, match="this fit has none") as caught:
        MODEL.fit(jc.datasets.pbc(), method="observed", bootstrap=0, checkpoint=tmp_path / "kept")
    assert caught[0].filename == __file__
    assert not (tmp_path / "kept").exists()


def test_a_checkpoint_holds_nothing_about_a_subject(tmp_path):
    visits = jc.datasets.pbc()
    visits["id"] = "patient-" + visits.id.astype(str)
    MODEL.fit(visits, method="observed", bootstrap=20, checkpoint=tmp_path)
    assert not any(b"patient" in path.read_bytes() for path in tmp_path.iterdir())
    shapes = [a.shape for path in tmp_path.glob("*.npz") for a in np.load(path).values()]
    assert max(size for shape in shapes for size in shape) <= 20


def test_a_checkpoint_of_format_1_still_resumes(tmp_path):
    """The folder holds five replicates of this very call. It is never to be made again."""
    folder = shutil.copytree(VERSION_1, tmp_path / "checkpoint")
    assert json.loads((folder / "checkpoint.json").read_text())["format"] == 1
    options = {"method": "observed", "bootstrap": 8, "seed": 5}
    with pytest.warns(jc.DataWarning, match="keeps that rule, censored_inside='dropped'"):
        resumed = MODEL.fit(jc.datasets.pbc(), checkpoint=folder, **options)
    assert stored_numbers(folder) == list(range(1, 9))
    assert all((folder / p.name).read_bytes() == p.read_bytes() for p in VERSION_1.iterdir())
    assert resumed.model == replace(MODEL, censored_inside="dropped")
    fresh = resumed.model.fit(jc.datasets.pbc(), **options)
    pd.testing.assert_frame_equal(resumed.tidy(), fresh.tidy(), rtol=1e-6)


ENDLESS = """
import os, signal, sys, time
from tests.resampling.toy import run

def work(numbers):
    time.sleep(0.02 * len(numbers))
    os.write(1, b"".join(b"%d\\n" % number for number in numbers))

signal.signal(signal.SIGINT, signal.default_int_handler)
run(count=10**5, checkpoint=sys.argv[1], hook=work)
"""


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_a_stopped_process_resumes_to_the_same_numbers(tmp_path, pytestconfig, name):
    command = [sys.executable, "-c", ENDLESS, tmp_path]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "bufsize": 0}
    with subprocess.Popen(command, cwd=pytestconfig.rootpath, **pipes) as process:
        try:
            finished = [int(process.stdout.readline()) for _ in range(60)]
            process.send_signal(getattr(signal, name))
            finished += map(int, process.communicate(timeout=60)[0].split())
        finally:
            process.kill()
    assert process.returncode == -getattr(signal, name)
    kept = stored_numbers(tmp_path)
    assert kept
    if name == "SIGINT":
        assert kept == sorted(finished)
    found, fitted = resume(tmp_path, count=400)
    assert sorted(kept + fitted) == list(range(1, 401))
    assert_same(found, run(count=400))


def test_a_new_checkpoint_refuses_the_other_rule_for_censoring(tmp_path):
    options = {"method": "observed", "bootstrap": 2, "checkpoint": tmp_path}
    replace(MODEL, censored_inside="dropped").fit(jc.datasets.pbc(), **options)
    with pytest.raises(jc.DataError, match="differs in censored_inside"):
        MODEL.fit(jc.datasets.pbc(), **options)
