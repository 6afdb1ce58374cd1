"""A process skips its last searches for garbage only when nothing could be lost by that."""

import gzip

import pytest

from tests.runtime.processes import elsewhere

START = """
import atexit, gc, gzip
from jc_jax.runtime.shutdown import hasten_exit
atexit.register(lambda: print("skipped", gc.get_freeze_count() > 1000))
hasten_exit()
"""


def test_a_process_with_nothing_left_open_skips_them_and_still_prints():
    code = START + "reading = open('README.md'); done = open('README.md'); done.close(); print(1)"
    done = elsewhere(code, PYTHONUNBUFFERED=None)
    assert (done.stdout, done.stderr) == ("1\nskipped True\n", "")


@pytest.mark.parametrize("opener", [open, gzip.open])
def test_a_file_that_the_user_left_open_gets_the_ordinary_exit(tmp_path, opener):
    name = "open" if opener is open else "gzip.open"
    code = START + f"file = {name}({str(tmp_path / 'left')!r}, 'wt'); file.write('kept')"
    assert elsewhere(code).stdout == "skipped False\n"
    with opener(tmp_path / "left", "rt") as file:
        assert file.read() == "kept"


@pytest.mark.parametrize(
    "code",
    [
        "class Log:\n  def __del__(self): print('ran')\nlog = Log(); log.me = log",
        "def steps():\n  try: yield\n  finally: print('ran')\nstarted = steps(); next(started)",
    ],
)
def test_the_users_finalisers_run(code):
    assert elsewhere(START + code).stdout == "skipped False\nran\n"


def test_a_variable_of_the_script_is_freed_though_it_has_no_finaliser_to_show():
    code = """
import os, weakref
class Handle: pass
handle = Handle()
watch = [weakref.ref(handle, lambda _, write=os.write: write(2, b"freed"))]
watch.append(watch)
"""
    done = elsewhere(START + code)
    assert (done.stdout, done.stderr) == ("skipped True\n", "freed")


def test_a_script_that_fits_and_reports_skips_them(tmp_path):
    code = f"""
import atexit, gc
atexit.register(lambda: print(gc.get_freeze_count() > 1000))
import jc_jax as jc
model = jc.JointModel("bili", id="id", time="day", event_time="futime", event="status == 2")
model.fit(jc.datasets.pbc(), method="observed").report({str(tmp_path / "page.html")!r})
"""
    done = elsewhere(code)
    assert done.stdout == "True\n"
    assert "Exception ignored" not in done.stderr
