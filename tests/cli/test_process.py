"""The command as a process: what it imports, and how it ends."""

import json
import os
import re
import signal
import subprocess
import sys
import time

import pytest

import jc_jax as jc
from jc_jax import cli
from tests.cli.examples import CSV, FLAGS, QUICK
from tests.resampling.toy import MODEL, stored_numbers

posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and pipes")
# A process that a shell starts in the background inherits the order to ignore Ctrl-C.
HEEDING = """
import runpy, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
runpy.run_module("jc_jax", run_name="__main__")
"""


def start(*words, python=("-m", "jc_jax"), **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    words = [sys.executable, *python, *map(str, words)]
    return subprocess.Popen(words, **pipes | options)


def imported_by(*words):
    process = start(*words, python=["-X", "importtime", "-m", "jc_jax"])
    _, err = process.communicate()
    assert process.returncode == 0, err[-2000:]
    return set(re.findall(r"^import time:.*\| +(\w+)", err, re.MULTILINE))


def test_check_imports_no_jax(pbc_file):
    imported = imported_by("check", pbc_file, *FLAGS)
    assert "pandas" in imported
    assert not imported & {"jax", "jaxlib", "arviz", "matplotlib"}


def test_a_fit_imports_nothing_that_it_does_not_need(pbc_file):
    imported = imported_by("fit", pbc_file, *FLAGS, *QUICK)
    assert "jax" in imported
    assert not imported & {"arviz", "xarray", "matplotlib", "numpyro", "distributed"}


def test_check_shows_the_intervals(command, pbc_file):
    expected = MODEL.check(jc.read_table(pbc_file, id="id"))
    assert command("check", pbc_file, *FLAGS) == (0, f"{expected}\n", "")
    usage = json.loads(command("check", pbc_file, *FLAGS, "--format", "json").out)["usage"]
    assert usage["interval_events"] == [22, 12, 52]


def test_check_with_no_model_lists_the_columns(command, pbc_file):
    assert re.search(r"chol +numbers +821 +55 to 1775", command("check", pbc_file).out)


def test_version_and_help(command):
    assert command("--version") == (0, f"jc-jax {jc.__version__}\n", "")
    for name, summary in cli.COMMANDS.items():
        assert name in command().out
        assert summary in command(name, "--help").out
    assert command("fitt").status == 2


def test_every_flag_is_in_the_manual(command, pytestconfig):
    manual = (pytestconfig.rootpath / "docs/reference/command.md").read_text(encoding="utf-8")
    helps = "".join(command(name, "--help").out for name in cli.COMMANDS)
    assert set(re.findall(r"--[a-z-]+", helps)) <= set(re.findall(r"--[a-z-]+", manual))


def test_the_cache_goes_where_it_is_told(command, pbc_file, tmp_path, monkeypatch):
    monkeypatch.setenv("JC_JAX_CACHE", str(tmp_path / "default"))
    for flags, folders in [
        (["--no-cache"], set()),
        (["--cache-dir", tmp_path / "named"], {"named"}),
        ([], {"named", "default"}),
    ]:
        assert command("fit", pbc_file, *FLAGS, *QUICK, *flags).status == 0
        assert {path.name for path in tmp_path.iterdir()} == folders


@posix
def test_a_closed_pipe_makes_no_noise(pbc_file):
    reader, writer = os.pipe()
    os.close(reader)
    process = start("check", pbc_file, stdout=writer)
    os.close(writer)
    assert process.communicate()[1] == ""
    assert process.returncode == 141


def test_a_terminal_without_unicode_gets_escapes(tmp_path):
    (tmp_path / "a.csv").write_text("id,β\n1,2\n2,3\n", encoding="utf-8")
    process = start("check", tmp_path / "a.csv", env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert "\\u03b2" in process.communicate()[0]


DEAF = """
import os, signal, time
from jc_jax.cli import interrupt

interrupt.PATIENCE_SECONDS = 0.1
signal.signal(signal.SIGINT, signal.default_int_handler)
with interrupt.ends_on_ctrl_c():
    try:
        os.kill(os.getpid(), signal.SIGINT)
        time.sleep(60)
    except KeyboardInterrupt:
        time.sleep(60)
        print("went on")
"""


@posix
def test_ctrl_c_ends_a_process_that_does_not_heed_it():
    process = start(python=["-c", DEAF])
    assert process.communicate() == ("", "Interrupted.\n")
    assert process.returncode == 130


@posix
def test_ctrl_c_gives_status_130_and_the_same_command_resumes(command, pbc_file, tmp_path):
    fit = ["fit", pbc_file, *FLAGS]
    endless = ["--method", "observed", "--bootstrap", 10**6, "--checkpoint", tmp_path]
    with start(*fit, *endless, python=["-c", HEEDING]) as process:
        try:
            while process.poll() is None and len(list(tmp_path.glob("*.npz"))) < 8:
                time.sleep(0.02)
            process.send_signal(signal.SIGINT)
            out, err = process.communicate(timeout=60)
            said = [line for line in err.splitlines() if not line.startswith("This fit will take")]
            assert (out, said) == ("", ["Interrupted."])
        finally:
            process.kill()
    assert process.returncode == 130
    kept = stored_numbers(tmp_path)
    assert kept == list(range(1, len(kept) + 1))
    assert command(*fit, *CSV, "--checkpoint", tmp_path) == command(*fit, *CSV)
    assert "another seed" in command(*fit, *CSV, "--checkpoint", tmp_path, "--seed", 1).err
