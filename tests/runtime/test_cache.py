import os
import sys
import time
from collections import OrderedDict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from importlib import metadata
from unittest.mock import Mock

import jax
import numpy as np
import platformdirs
import pytest
from jax.experimental.compilation_cache.compilation_cache import reset_cache
from numpy.testing import assert_allclose

import jc_jax as jc
from jc_jax.links import LINKS
from jc_jax.runtime import cache, executables
from jc_jax.runtime.kernel import Kernel
from jc_jax.runtime.resources import Resources
from tests.runtime.processes import elsewhere
from tests.runtime.tracing import MATRIX, factor, traced


def traced_elsewhere(folder, **variables):
    code = (
        "import jc_jax as jc; from tests.runtime.tracing import traced;"
        f"jc.use_compilation_cache({str(folder)!r}); print(int(traced()))"
    )
    unset = dict.fromkeys(name for name in os.environ if name.startswith("JAX_"))
    return bool(int(elsewhere(code, **unset | variables).stdout))


@pytest.fixture
def folder(tmp_path):
    """Our cache, with JAX's own turned off, since ours writes nothing beside it."""
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    reset_cache()  # Once in use, JAX's cache takes no notice of that setting.
    jc.use_compilation_cache(tmp_path / "kernels")
    yield tmp_path / "kernels"
    jc.use_compilation_cache(False)
    jax.config.update("jax_compilation_cache_dir", before)
    reset_cache()


def test_a_second_process_traces_nothing_and_still_finds_lapack_linked(tmp_path):
    """The kernel calls LAPACK's Cholesky. Loaded with no such routine linked, it would crash."""
    assert [traced_elsewhere(tmp_path / "kernels") for _ in range(2)] == [True, False]
    assert [b"lapack_" in path.read_bytes() for path in (tmp_path / "kernels").iterdir()] == [True]


@pytest.mark.slow
def test_a_warm_cache_of_jax_does_not_spoil_ours(tmp_path):
    variables = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    for name in ("first", "second", "second"):
        assert traced_elsewhere(tmp_path / name, **variables)


def test_kernels_that_differ_in_a_static_argument_are_kept_apart(folder):
    assert [traced(power) for power in (1, 2, 1, 2)] == [True, True, False, False]


@pytest.mark.parametrize("library", ["numpyro", "optax"])
def test_another_version_of_a_library_not_yet_loaded_is_compiled_anew(folder, monkeypatch, library):
    traced()
    version = metadata.version
    monkeypatch.delitem(sys.modules, library, raising=False)
    monkeypatch.setattr(metadata, "version", lambda name: version(name) + "1" * (name == library))
    # A new process would not remember the version that this one has read.
    monkeypatch.setattr(cache, "_installed_version", cache._installed_version.__wrapped__)
    assert [traced(), traced()] == [True, False]


@pytest.mark.parametrize("library", ["jax", "jaxlib", "numpy"])
def test_code_is_filed_under_the_version_that_is_loaded(folder, monkeypatch, library):
    """JAX is upgraded on the disk, and a later process loads the new version."""
    version = metadata.version
    monkeypatch.setattr(metadata, "version", lambda name: version(name) + "1" * (name == library))
    assert traced()
    monkeypatch.setattr(sys.modules[library], "__version__", metadata.version(library))
    assert [traced(), traced()] == [True, False]


@pytest.mark.parametrize("is_on", [False, True])
def test_a_jax_that_cannot_serialise_code_costs_only_time(folder, monkeypatch, is_on):
    jc.use_compilation_cache(is_on and folder)
    monkeypatch.delattr(jax.experimental, "serialize_executable", raising=False)
    monkeypatch.setitem(sys.modules, "jax.experimental.serialize_executable", None)
    assert [traced(), traced()] == [True, True]


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")
def test_a_file_is_its_owners_alone_whatever_the_umask(folder):
    before = os.umask(0)
    try:
        traced()
    finally:
        os.umask(before)
    assert [path.stat().st_mode & 0o777 for path in folder.iterdir()] == [0o600]


def test_a_setting_of_jax_is_compiled_anew_only_if_it_may_change_the_code(folder):
    traced()
    with jax.softmax_custom_jvp(not jax.config.jax_softmax_custom_jvp):
        assert [traced(), traced()] == [True, False]
    with jax.numpy_rank_promotion("raise"), jax.log_compiles(), jax.default_device("cpu"):
        assert not traced()


def test_a_kernel_is_loaded_for_its_own_device_when_the_default_is_of_another_kind(
    folder, monkeypatch
):
    traced()
    monkeypatch.setattr(jax, "devices", lambda backend=None: [Mock(name="a GPU")])
    assert not traced()


@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:-99] + bytes([b[-99] ^ 1]) + b[-98:]],
    ids=["empty", "cut short", "one bit"],
)
def test_a_damaged_file_is_replaced(folder, damage):
    traced()
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [traced(), traced()] == [True, False]


def test_a_folder_that_has_vanished_costs_only_time(folder):
    folder.rmdir()
    assert traced()


def test_the_cache_can_be_turned_off(folder):
    traced()
    jc.use_compilation_cache(False)
    assert traced()


def test_the_oldest_kernels_are_dropped_and_other_files_left_alone(folder):
    for age, name in enumerate(["notes.txt", *(f"{n}.kernel" for n in range(200))]):
        (folder / name).touch()
        os.utime(folder / name, (age, age))
    traced()
    assert len(list(folder.glob("*.kernel"))) == 200
    assert [(folder / name).exists() for name in ("notes.txt", "0.kernel")] == [True, False]


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")
def test_a_folder_that_others_can_write_to_is_not_used(folder):
    assert folder.stat().st_mode & 0o777 == 0o700
    folder.chmod(0o777)
    with pytest.warns(jc.DataWarning, match="other users can write to it"):
        jc.use_compilation_cache(folder)
    traced()
    assert not list(folder.iterdir())


def test_a_file_in_place_of_the_folder_gets_a_warning(folder):
    (folder / "file").touch()
    with pytest.warns(jc.DataWarning, match="is not used"):
        jc.use_compilation_cache(folder / "file")


def test_the_variable_names_the_default_folder(folder, monkeypatch):
    monkeypatch.setenv("JC_JAX_CACHE", str(folder / "named"))
    jc.use_compilation_cache()
    traced()
    assert len(list((folder / "named").glob("*.kernel"))) == 1


@pytest.fixture
def home(folder, tmp_path, monkeypatch):
    """A process that has made no choice, for a user whose cache folder is this one."""
    monkeypatch.setattr(platformdirs, "user_cache_dir", lambda name: str(tmp_path / "home" / name))
    monkeypatch.delenv("JC_JAX_CACHE")
    monkeypatch.setattr(cache, "_chosen", None)
    return tmp_path / "home"


def test_the_cache_is_on_and_private_with_no_call(home):
    assert [traced(), traced()] == [True, False]
    assert (home / "jc-jax").stat().st_mode & 0o777 == 0o700 or os.name != "posix"


@pytest.mark.parametrize("word", ["off", "0", "False"])
def test_the_variable_turns_the_default_off(home, monkeypatch, word):
    monkeypatch.setenv("JC_JAX_CACHE", word)
    monkeypatch.chdir(home.parent)
    assert [traced(), traced()] == [True, True]
    assert os.listdir() == ["kernels"]
    jc.use_compilation_cache("kernels")
    assert [traced(), traced()] == [True, False]


@pytest.mark.filterwarnings("error")
def test_a_home_that_cannot_be_written_costs_only_time(home):
    home.touch()
    assert [traced(), traced()] == [True, True]


@pytest.mark.filterwarnings("error")
def test_with_no_home_nothing_is_written_to_the_working_folder(home, folder, monkeypatch):
    monkeypatch.setattr(platformdirs, "user_cache_dir", lambda name: f"~/.cache/{name}")
    monkeypatch.chdir(folder)
    assert [traced(), traced()] == [True, True]
    assert not os.listdir()


def test_a_read_only_cache_still_serves(folder, monkeypatch):
    traced()
    monkeypatch.setattr(os, "utime", Mock(side_effect=PermissionError))
    assert not traced()


def test_importing_makes_no_folder_and_loads_no_jax(tmp_path):
    code = "import sys, jc_jax as jc; jc.use_compilation_cache; print('jax' in sys.modules)"
    assert elsewhere(code, JC_JAX_CACHE=str(tmp_path / "kernels")).stdout == "False\n"
    assert not list(tmp_path.iterdir())


def test_threads_may_fill_and_read_it_at_once(home):
    def run(power):
        return Kernel(factor)(MATRIX, Resources(), power=power)

    powers = [1, 2, 3] * 3
    with ThreadPoolExecutor(len(powers)) as pool:
        for power, found in zip(powers, pool.map(run, powers), strict=True):
            assert_allclose(found, np.linalg.cholesky(MATRIX) ** power)
    assert len(list((home / "jc-jax").iterdir())) == 3
    assert not any(map(traced, (1, 2, 3)))


def test_a_users_own_link_is_never_kept_since_they_may_edit_it(folder):
    @dataclass(frozen=True)
    class Mine(type(LINKS["logit"])):
        pass

    assert [traced(link=Mine()) for _ in range(2)] == [True, True]
    assert [traced(link=LINKS["logit"]) for _ in range(2)] == [True, False]


@dataclass(frozen=True)
class Unnamed:
    """A user's class of a kind that the package does not know, whose repr hides it."""

    def __repr__(self):
        return "0"


def test_any_class_of_a_users_is_found_however_deep_in_a_static_argument(folder):
    assert [traced(pieces=(1, frozenset([Unnamed()]))) for _ in range(2)] == [True, True]
    assert [traced(pieces=(1, frozenset([0]))) for _ in range(2)] == [True, False]


def test_a_users_class_is_found_in_the_structure_of_the_arguments_too(folder):
    jax.tree_util.register_static(Unnamed)
    Kernel(lambda matrix, _: matrix)(MATRIX, Resources(), (Unnamed(),))
    assert not list(folder.iterdir())
    Kernel(lambda matrix, _: matrix)(MATRIX, Resources(), (None,))
    assert list(folder.iterdir())


def test_an_argument_known_only_by_its_address_is_never_kept(folder):
    assert [traced(function=factor) for _ in range(2)] == [True, True]


def test_nothing_is_kept_once_the_sources_change_under_the_process(folder, monkeypatch, tmp_path):
    cache._installation()
    (tmp_path / "upgraded.py").touch()
    monkeypatch.setattr(cache, "_sources", lambda: [tmp_path / "upgraded.py"])
    monkeypatch.setattr(jc, "_IMPORTED", time.time() - 60)
    traced()
    assert not list(folder.iterdir())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("method", "grid"),
    [
        ("exact", None),
        ("calibration", range(5)),
        (jc.Bayes(chains=2, warmup=20, draws=20), range(5)),
    ],
)
def test_the_files_hold_no_data(folder, monkeypatch, method, grid):
    """Other subjects need no other file, so no file depends on the subjects."""

    def files_after(seed):
        monkeypatch.setattr(executables, "_in_memory", OrderedDict())
        visits = jc.simulate(200, 1, seed=seed).rename(columns={"x1": "secret_marker"})
        visits["id"] = "secret_" + visits.id.astype(str)
        columns = {name: name for name in ("id", "time", "event_time", "event")}
        model = jc.JointModel("secret_marker", grid=grid, baseline="constant", **columns)
        model.fit(visits, method=method, bootstrap=0)
        return visits, {path: path.read_bytes() for path in folder.iterdir()}

    (visits, first), (_, second) = files_after(0), files_after(1)
    assert second == first != {}
    content = b"".join(first.values())
    assert b"secret_" not in content
    assert not any(value.tobytes() in content for value in visits.secret_marker.to_numpy()[:200])
