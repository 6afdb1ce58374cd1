"""Letting a process end without searching the libraries' objects for garbage.

pandas, JAX and SciPy hold about 350,000 objects. As Python ends, its collector goes through them
several times, which is a quarter of the time of a script that makes one fit. The system takes back
their memory in any case. All that the search can do for the user is to run a finaliser, such as the
one that flushes a file that was left open. So it is skipped only if no finaliser has work to do.
"""

import atexit
import functools
import gc
import io
import itertools
import sys
import sysconfig
from contextlib import suppress
from types import GeneratorType, ModuleType
from typing import Any

_IDLE_GENERATORS = ("jax.", "numpy.")
"""These packages keep a few generators for good, which hold nothing that needs closing."""
_TRACKER = "joblib.externals.loky.backend.resource_tracker"
"""The module of joblib's tracker of resources, which ends with the process in any case."""


@functools.cache
def hasten_exit() -> None:
    """Arrange for this process to skip its last searches for garbage, if that proves harmless."""
    atexit.register(_skip_collections)


def _skip_collections() -> None:
    """Hide all objects from the collector, unless one of them is waiting to be finalised."""
    has_finaliser = functools.cache(lambda kind: hasattr(kind, "__del__"))
    # An object that cannot be examined, such as a file that is half built, gets the ordinary exit.
    with suppress(Exception):
        objects = gc.get_objects()
        with_finaliser = itertools.compress(objects, map(has_finaliser, map(type, objects)))
        if not any(map(_awaits_finaliser, with_finaliser)):
            _keep_users_modules()
            gc.freeze()


def _keep_users_modules() -> None:
    """Keep the user's modules alive, so that Python empties them and so frees their variables.

    An extension's object may close a file as it is freed, and yet have no `__del__` that shows it.
    """
    installed = sysconfig.get_path("stdlib"), sysconfig.get_path("purelib")
    kept: list[Any] = [
        module
        for module in list(sys.modules.values())
        if type(module) is ModuleType
        and not str(vars(module).get("__file__")).startswith(installed)
    ]
    kept.append(kept)  # A list that holds itself outlives this function.


def _awaits_finaliser(thing: Any) -> bool:
    """Say whether anything could be lost if this object's `__del__` never ran."""
    kind = type(thing)
    if kind in (io.BytesIO, io.StringIO):
        return False
    if kind in (io.TextIOWrapper, io.BufferedWriter, io.BufferedReader, io.FileIO):
        # Python flushes the standard streams in any case.
        return not thing.closed and thing.writable() and not _is_standard_stream(thing)
    if kind is GeneratorType:
        frame = thing.gi_frame
        return frame is not None and not frame.f_globals["__name__"].startswith(_IDLE_GENERATORS)
    return kind.__module__ != _TRACKER


def _is_standard_stream(file: Any) -> bool:
    """Say whether this is standard output or standard error, or a layer beneath one of them."""
    for layer in (sys.stdout, sys.stderr):
        buffer = getattr(layer, "buffer", None)
        if any(file is part for part in (layer, buffer, getattr(buffer, "raw", None))):
            return True
    return False
