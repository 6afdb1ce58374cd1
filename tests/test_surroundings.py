"""Fits in a process with an unusual home folder, parent, threads or settings of JAX."""

import builtins
import json
import os
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import jc_jax as jc
from jc_jax.methods.bayes.health import diagnose
from jc_jax.methods.bayes.sampler import Sampler
from jc_jax.runtime.arviz_import import import_arviz
from tests.methods.studies import pbc_model, quiet_fit
from tests.runtime.processes import elsewhere

STRICT = {
    "JAX_NUMPY_RANK_PROMOTION": "raise",
    "JAX_NUMPY_DTYPE_PROMOTION": "strict",
    "JAX_TRANSFER_GUARD": "disallow_explicit",
    "JAX_DISABLE_JIT": "1",
    "JAX_DEBUG_NANS": "1",
    "JAX_DEBUG_INFS": "1",
    "JAX_DEBUG_KEY_REUSE": "1",
    "JAX_DEFAULT_PRNG_IMPL": "rbg",
    "JAX_LEGACY_PRNG_KEY": "error",
    "JAX_THREEFRY_PARTITIONABLE": "0",
    "JAX_DEFAULT_MATMUL_PRECISION": "bfloat16",
}
BAYES = jc.Bayes(chains=2, warmup=50, draws=50)
METHODS = {
    "observed": ("observed", 4),
    "naive": ("naive", 4),
    "calibration": (jc.Calibration(2), 4),
    "cox": (jc.Calibration(2, second_stage="cox"), 0),
    "sampled": (jc.Calibration(2, second_stage="sampled_probit"), 0),
    "exact": ("exact", 0),
    "bayes": (BAYES, 0),
}


def numbers(*methods):
    """Estimates and predictions, made in several threads."""
    found, pbc = [], jc.datasets.pbc()
    for method, bootstrap in map(METHODS.get, methods):
        model = pbc_model(["log(bili)"])
        fit = quiet_fit(model, pbc, method=method, bootstrap=bootstrap, workers=2)
        found += fit.tidy()[["estimate", "std_error"]].to_numpy().ravel().tolist()
        if method != "observed":
            found += fit.predict(pbc[pbc.id.isin([2, 4])], landmark=1).survival.tolist()
    return found


def numbers_elsewhere(methods, before="", **variables):
    code = (
        f"from tests.test_surroundings import *; {before}\nprint(json.dumps(numbers(*{methods})))"
    )
    done = elsewhere(code, **variables)
    return json.loads(done.stdout), done.stderr


@pytest.fixture
def homeless(tmp_path):
    """A home below a file, where not even the superuser can write."""
    (tmp_path / "file").touch()
    unset = dict.fromkeys(["XDG_CACHE_HOME", "XDG_CONFIG_HOME", "MPLCONFIGDIR"])
    return unset | {"HOME": str(tmp_path / "file/home")}


@pytest.mark.slow
def test_neither_the_settings_of_jax_nor_the_lack_of_a_home_folder_changes_a_result(homeless):
    found, _ = numbers_elsewhere(list(METHODS), **STRICT, **homeless)
    np.testing.assert_allclose(found, numbers(*METHODS), rtol=1e-9)


@pytest.mark.slow
def test_a_warm_cache_gives_the_same_results_in_silence_and_gains_no_file(tmp_path):
    def run(also=""):
        found, said = numbers_elsewhere(
            ["calibration", "exact", "bayes"],
            f"jc.use_compilation_cache({str(tmp_path)!r}); {also}",
            JAX_COMPILATION_CACHE_DIR=None,
        )
        return found, said, {path.name: path.stat().st_ino for path in tmp_path.iterdir()}

    cold, _, written = run()
    warm, said, kept = run("import jc_jax.runtime.cache as c; c.noting = None  # forbids compiling")
    np.testing.assert_array_equal(warm, cold)
    assert said == ""
    assert kept == written != {}


def test_chains_are_diagnosed_without_a_home_folder(homeless):
    code = (
        "import numpy as np, platformdirs; from jc_jax.methods.bayes.health import diagnose;"
        "print(diagnose(np.random.default_rng(0).normal(size=(4, 1000, 1))).r_hat[0]);"
        "print(platformdirs.user_cache_dir())"
    )
    r_hat, cache = elsewhere(code, **homeless).stdout.splitlines()
    assert float(r_hat) == pytest.approx(1, abs=0.01)
    assert cache.startswith(homeless["HOME"])


def test_with_nowhere_to_write_the_remedy_comes_before_any_draw(monkeypatch):
    real = builtins.__import__

    def refusing(name, *arguments, **options):
        if name == "arviz":
            raise OSError(30, "Read-only file system")
        return real(name, *arguments, **options)

    import_arviz.cache_clear()
    monkeypatch.setattr(builtins, "__import__", refusing)
    with pytest.raises(jc.DataError, match=r"Read-only file system.*TMPDIR"):
        Sampler.sample(*[None] * 4)


def test_threads_that_diagnose_chains_leave_the_warning_filters_as_they_were(monkeypatch):
    arviz, draws = import_arviz(), np.random.default_rng(0).normal(size=(2, 50, 1))
    rhat, pauses = arviz.rhat, iter([0.1, 0.2])

    def silenced(data):
        """It does as ArviZ does, but slowly, so that the first thread to enter leaves first."""
        with warnings.catch_warnings(action="ignore"):
            time.sleep(next(pauses))
            return rhat(data)

    diagnose(draws)
    before = list(warnings.filters)
    monkeypatch.setattr(arviz, "rhat", silenced)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(diagnose, [draws, draws]))
    assert warnings.filters == before


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_forked_after_a_fit_is_told_to_spawn():
    code = """
import multiprocessing, jc_jax as jc
from tests.resampling.toy import MODEL

def fit():
    MODEL.fit(jc.datasets.pbc(), method="observed", bootstrap=0)

fit()
with multiprocessing.get_context("fork").Pool(1) as pool:
    try:
        pool.apply_async(fit).get(60)
    except jc.DataError as error:
        print(error)
"""
    assert "multiprocessing.get_context('spawn')" in elsewhere(code).stdout
