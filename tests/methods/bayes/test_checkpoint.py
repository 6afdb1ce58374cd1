"""A sampler that is stopped goes on from its checkpoint, and gives the draws of a whole run."""

import _thread
import json
import os
import shutil
import signal
import subprocess
import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist

import jc_jax as jc
from jc_jax.methods.bayes import guided, history
from jc_jax.methods.bayes.rules import RuleTrial
from jc_jax.resampling.spread import enclosing_stops
from tests.methods.bayes import make_released
from tests.methods.bayes.test_posterior import METHOD, MODEL, draws_of, study_of

SHORT = replace(METHOD, chains=2, warmup=40, draws=30, target_accept=0.9)
GUIDED = replace(METHOD, chains=2, draws=30)
TRANSITIONS = 2 * (40 + 30)
VISITS = study_of([0.6, -0.8, -0.6, 0.2, 0.1, 0.7, 0.25, 0.3, 0.5], 120, seed=1)

pytestmark = pytest.mark.filterwarnings("ignore::jc_jax.ConvergenceWarning")


def fitted(checkpoint, model=MODEL, visits=VISITS, method=SHORT, **options):
    return model.fit(visits, method=method, checkpoint=checkpoint, **{"workers": 1} | options)


@pytest.fixture(scope="module")
def whole():
    return draws_of(fitted(None))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    fitted(folder := tmp_path_factory.mktemp("chains"))
    return folder


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "chains")


class Work:
    """Counts the transitions that are computed, and interrupts once there are `limit`."""

    def __init__(self, monkeypatch):
        self.done, self.limit, add = 0, np.inf, history.History.add

        def counted(record, chain, numbers, rows):
            self.done += len(numbers)
            add(record, chain, numbers, rows)
            if self.done >= self.limit:
                self.limit = np.inf
                self.interrupt()

        monkeypatch.setattr(history.History, "add", counted)

    def interrupt(self):
        raise KeyboardInterrupt


@pytest.fixture
def work(monkeypatch):
    return Work(monkeypatch)


@pytest.mark.parametrize(("limit", "workers"), [(15, 1), (82, 2)], ids=["warm-up", "draws"])
def test_an_interrupted_run_loses_nothing_and_ends_as_a_whole_one(
    whole, work, tmp_path, limit, workers
):
    work.limit = limit
    with pytest.raises(KeyboardInterrupt):
        fitted(tmp_path, workers=workers)
    assert work.done < TRANSITIONS
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", jc.ConvergenceWarning)
        np.testing.assert_array_equal(draws_of(fitted(tmp_path)), whole)
    assert work.done == TRANSITIONS


def test_guided_chains_go_on_after_an_interrupt_and_for_more_draws(work, tmp_path):
    work.limit, longer = 60, replace(GUIDED, draws=45)
    with pytest.raises(KeyboardInterrupt):
        fitted(tmp_path, method=GUIDED)
    fitted(tmp_path, method=GUIDED, workers=2)
    resumed = fitted(tmp_path, method=longer)
    assert resumed.diagnostics.details["sampler"] == "guided HMC"
    assert work.done == 2 * (guided.BURN_IN + 45)
    np.testing.assert_array_equal(draws_of(resumed), draws_of(fitted(None, method=longer)))


def test_a_checkpoint_of_nuts_goes_on_with_nuts_and_with_its_rule(work, tmp_path, monkeypatch):
    """It does so though guided chains would work, and another rule would be chosen."""
    with monkeypatch.context() as earlier:
        earlier.setattr(jc.Bayes, "needs_nuts", True)
        earlier.setattr(RuleTrial, "fine_enough", lambda _, rule: rule.at_refinement(3))
        first = fitted(tmp_path, method=GUIDED)
    work.done = 0
    more = fitted(tmp_path, method=replace(GUIDED, draws=35))
    assert work.done == 2 * 5
    np.testing.assert_array_equal(draws_of(more)[:30], draws_of(first)[:30])


@pytest.mark.slow
def test_a_checkpoint_of_the_second_release_goes_on_under_its_own_nodes(work, tmp_path):
    """The estimate and the number of nodes are those that the release printed."""
    folder = shutil.copytree(make_released.STORED, tmp_path / "chains")
    opened = make_released.fitted(folder)
    assert opened.tidy().estimate[0] == pytest.approx(0.4443608971260474, rel=1e-12)
    assert (opened.diagnostics.details["quadrature_nodes"], work.done) == (51, 0)
    more = make_released.fitted(folder, draws=12)
    np.testing.assert_array_equal(draws_of(more)[:10], draws_of(opened))
    assert work.done == 2


def test_more_draws_go_on_from_the_end_and_fewer_cost_none(whole, folder, work):
    longer = replace(SHORT, draws=45)
    more = draws_of(fitted(folder, method=longer))
    np.testing.assert_array_equal(draws_of(fitted(folder)), whole)
    assert work.done == 2 * 15
    np.testing.assert_array_equal(more, draws_of(fitted(None, method=longer)))


def test_a_damaged_file_costs_only_its_own_transitions(whole, folder, work):
    (path,) = folder.glob("*chain-1-0000006-0000013.npz")
    content = bytearray(path.read_bytes())
    content[content.index(b"y.npy") + 300] ^= 1
    path.write_bytes(content)
    with pytest.warns(jc.DataWarning, match=f"damage in '{path.name}'"):
        np.testing.assert_array_equal(draws_of(fitted(folder)), whole)
    assert fitted(folder).data_warnings == ()
    assert work.done == 8


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"seed": 1}, r"another seed \(0, not 1\)"),
        ({"visits": VISITS.assign(x=VISITS.x + 1e-3)}, "other data"),
        ({"model": replace(MODEL, link="logit")}, "another model .* link"),
        ({"method": replace(SHORT, warmup=41)}, "other options .* warmup"),
        (
            {"method": replace(SHORT, priors=dict(SHORT.priors) | {"slope": dist.Normal(0, 1)})},
            "other options .* priors",
        ),
        ({"method": "exact", "bootstrap": 2}, "that of a sampler, not a bootstrap"),
    ],
)
def test_the_checkpoint_of_another_fit_is_refused(finished, change, words):
    with pytest.raises(jc.DataError, match=words):
        fitted(finished, **change)


@pytest.mark.slow
def test_a_file_from_another_fit_is_refused(folder):
    manifest = json.loads((folder / "checkpoint.json").read_text())
    manifest["job"]["seed"] = 1
    (folder / "checkpoint.json").write_text(json.dumps(manifest))
    with pytest.raises(jc.DataError, match="which is from another fit"):
        fitted(folder, seed=1)


@pytest.mark.slow
def test_draws_of_another_density_are_refused(folder):
    path = max(folder.glob("*.npz"))
    with np.load(path, allow_pickle=False) as file:
        arrays = dict(file)
    np.savez(path, **arrays | {"log_density": arrays["log_density"] + 0.1})
    with pytest.raises(jc.DataError, match="another posterior density"):
        fitted(folder)


def test_an_interrupted_batch_stops_its_sampler_and_goes_on_inside_it(whole, work, tmp_path):
    def from_the_keyboard():
        _thread.interrupt_main()
        enclosing_stops()[-1].wait(30)

    work.limit, work.interrupt = 15, from_the_keyboard
    # A job in the background starts with SIGINT ignored.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            jc.fit_many(MODEL, VISITS, method=SHORT, checkpoint=tmp_path, workers=1)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert work.done < TRANSITIONS
    table = jc.fit_many(MODEL, VISITS, method=SHORT, checkpoint=tmp_path, workers=1)
    assert work.done == TRANSITIONS
    assert table.estimate[0] == pytest.approx(whole[:, 0].mean(), rel=1e-12)
    assert not list(tmp_path.rglob("*.npz"))


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_killed_run_goes_on_from_its_last_saved_state(work, tmp_path):
    method = replace(SHORT, draws=5000)
    code = (
        "import sys; from tests.methods.bayes.test_checkpoint import *;"
        "history._SAVE_SECONDS = 0.05; fitted(sys.argv[1], method=replace(SHORT, draws=5000))"
    )
    root = Path(__file__).parents[3]
    with subprocess.Popen([sys.executable, "-c", code, tmp_path], cwd=root) as process:
        while not list(tmp_path.glob("*chain-0-0000040-*.npz")) and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    resumed = fitted(tmp_path, method=method)
    assert 5000 <= work.done < 2 * 5000
    pd.testing.assert_frame_equal(
        resumed.tidy(), fitted(None, method=method).tidy(), check_exact=True
    )
