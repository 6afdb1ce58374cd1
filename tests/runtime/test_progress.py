"""The status line, as a terminal would show it."""

import io
import sys
import threading
import time

import pytest

import jc_jax as jc
from jc_jax import fitting
from jc_jax.mixed_model import fitting as mixed_fitting
from jc_jax.runtime import progress
from jc_jax.runtime.progress import noting, progress_bar, stage, status_line

COLUMNS = {"id": "id", "time": "time"}
MODEL = jc.JointModel("x1", **COLUMNS, event_time="event_time", event="event", grid=range(5))


class Terminal(io.StringIO):
    def isatty(self):
        return True

    def wait_for(self, text):
        deadline = time.monotonic() + 60
        while text not in self.getvalue():
            assert time.monotonic() < deadline, self.getvalue()
            time.sleep(0.005)

    def screen(self):
        """The lines that are left, once each carriage return has been obeyed."""
        lines = []
        for written in self.getvalue().split("\n"):
            line = ""
            for part in written.split("\r"):
                line = part + line[len(part) :]
            lines.append(line.rstrip())
        return lines


@pytest.fixture
def terminal(monkeypatch):
    """Call it in the test itself: pytest replaces standard error after the fixtures."""

    def attach(patience=0.0):
        monkeypatch.setattr(progress, "_PATIENCE_SECONDS", patience)
        monkeypatch.setattr(progress, "_REDRAW_SECONDS", 0.005)
        monkeypatch.setattr(sys, "stderr", Terminal())
        return sys.stderr

    return attach


def test_quick_work_prints_nothing(terminal):
    seen = terminal(patience=60)
    with status_line("reading", True):
        time.sleep(0.05)
    assert seen.getvalue() == ""


def test_a_hidden_line_prints_nothing(terminal):
    seen = terminal()
    with status_line("reading", False):
        time.sleep(0.05)
    assert seen.getvalue() == ""


def test_the_line_follows_the_stages_of_any_thread_and_is_cleared(terminal):
    seen = terminal()
    with status_line("reading a great many files", True):
        seen.wait_for("Reading a great many files: ")
        threading.Thread(target=stage, args=["round 3"]).start()
        with noting("compiling"), noting("compiling"):
            seen.wait_for("Round 3 (compiling): ")
        stage("end")
        seen.wait_for("End: ")
        assert seen.screen()[0].endswith(" s")
    assert seen.screen() == [""]


def test_an_error_clears_the_line_and_ends_its_thread(terminal):
    seen, before = terminal(), set(threading.enumerate())

    def fail():
        with status_line("reading", True):
            seen.wait_for("Reading")
            started.extend(set(threading.enumerate()) - before)
            raise KeyboardInterrupt

    started = []
    with pytest.raises(KeyboardInterrupt):
        fail()
    started[0].join(60)
    assert not started[0].is_alive()
    assert seen.screen() == [""]


def test_the_line_gives_way_to_a_bar_and_comes_back(terminal):
    seen = terminal()
    with status_line("reading", True):
        seen.wait_for("Reading")
        with progress_bar("Bootstrap", 0, 2, True) as advance:
            stage("unseen")
            time.sleep(0.05)
            advance(2)
            stage("checking")
        seen.wait_for("Checking")
    assert "Unseen" not in seen.getvalue()
    bar, last = seen.screen()
    assert "2/2" in bar
    assert last == ""


def test_a_warning_starts_at_the_left_edge(terminal):
    seen = terminal()
    with status_line("reading", True):
        seen.wait_for("Reading")
        seen.write("Warning: a subject was left out.\n")
    assert seen.screen() == ["Warning: a subject was left out.", ""]


def test_an_inner_block_leaves_the_line_to_the_outer(terminal):
    seen = terminal()
    with status_line("outer", True):
        with status_line("inner", True):
            seen.wait_for("Inner")
        stage("after")
        seen.wait_for("After")


def test_a_closed_terminal_does_not_end_the_work(terminal):
    seen = terminal()
    with status_line("reading", True):
        seen.wait_for("Reading")
        seen.close()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("module", "step", "call", "expected"),
    [
        (
            fitting,
            "check_risk",
            lambda v: MODEL.fit(v, method="observed", bootstrap=2),
            "Checking the fit: ",
        ),
        (
            mixed_fitting,
            "sandwich",
            lambda v: jc.MixedModel("x1", **COLUMNS).fit(v),
            "Standard errors: ",
        ),
    ],
    ids=["JointModel", "MixedModel"],
)
def test_a_slow_fit_shows_its_stage_in_a_terminal(
    terminal, monkeypatch, module, step, call, expected
):
    seen, real = terminal(), getattr(module, step)
    monkeypatch.setattr(module, step, lambda *given: seen.wait_for(expected) or real(*given))
    call(jc.simulate(200, markers=1))
    assert expected in seen.getvalue()
    assert seen.screen()[-1] == ""


def test_cross_validation_shows_its_fold_beside_the_stage(terminal, monkeypatch):
    seen, expected = terminal(), "Checking the fit (fold 1 of 2): "

    def stop_once_shown(*_):
        """The other fold and the predictions would only compile."""
        seen.wait_for(expected)
        raise KeyboardInterrupt

    monkeypatch.setattr(fitting, "check_risk", stop_once_shown)
    visits = jc.simulate(200, markers=1)
    with pytest.raises(KeyboardInterrupt):
        jc.cross_validate(MODEL, visits, landmark=1, horizon=3, method="observed", folds=2)
    assert expected in seen.getvalue()
    assert seen.screen()[-1] == ""
