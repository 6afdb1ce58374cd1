"""What importing the runtime loads, and how a first import treats the garbage collector."""

import gc

import pytest

from jc_jax.runtime.imports import collector_at_rest
from tests.runtime.processes import elsewhere


def test_arrays_and_resources_load_neither_jax_nor_a_layer_above_the_guards():
    code = "import sys, jc_jax.runtime.arrays, jc_jax.runtime.resources; print(*sys.modules)"
    modules = elsewhere(code).stdout.split()
    assert "jax" not in modules
    layers = {name.split(".")[1] for name in modules if name.startswith("jc_jax.")}
    assert layers == {"runtime", "guards", "errors"}


def test_the_collector_rests_for_a_first_import_alone():
    with collector_at_rest("not_yet_imported"):
        assert not gc.isenabled()
    assert gc.isenabled()
    with collector_at_rest("pytest"):
        assert gc.isenabled()


def test_it_runs_again_after_an_import_that_fails():
    with pytest.raises(ImportError), collector_at_rest("not_installed"):
        import not_installed  # noqa: F401
    assert gc.isenabled()


def test_a_collector_that_the_user_stopped_stays_stopped():
    gc.disable()
    try:
        with collector_at_rest("not_yet_imported"):
            pass
        assert not gc.isenabled()
    finally:
        gc.enable()


@pytest.mark.parametrize("is_frozen", [False, True])
def test_only_what_the_user_froze_is_left_frozen(is_frozen):
    gc.unfreeze()
    if is_frozen:
        gc.freeze()
    try:
        with collector_at_rest("not_yet_imported"):
            pass
        assert (gc.get_freeze_count() > 1000) == is_frozen
    finally:
        gc.unfreeze()


def test_scipy_is_imported_without_numpys_tools_which_still_work_afterwards():
    code = """
import sys, numpy
from jc_jax.runtime.imports import numpy_tools_deferred
with numpy_tools_deferred():
    import scipy.optimize
    stand_in = numpy.testing
print("numpy.f2py" in sys.modules, "f2py" in vars(numpy))
print(stand_in.assert_equal is numpy.testing.assert_equal, numpy.testing is not stand_in)
"""
    assert elsewhere(code).stdout == "False False\nTrue True\n"
