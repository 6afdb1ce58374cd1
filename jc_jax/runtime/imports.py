"""Speeding up the import of the large libraries that a first fit waits for."""

import gc
import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

_FROZEN_BY_PYTHON = 1000
"""Python 3.12 freezes a few hundred objects itself. If there are more than this, the user has
called `gc.freeze`, and they must stay frozen."""


@contextmanager
def collector_at_rest(module: str) -> Iterator[None]:
    """Pause the garbage collector for the block, unless `module` is imported already.

    Large libraries make many objects and no garbage, so its passes would only slow their import.
    """
    if module in sys.modules or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        if gc.get_freeze_count() < _FROZEN_BY_PYTHON:
            # This moves the new objects to the oldest generation, with no pass over them.
            gc.freeze()
            gc.unfreeze()
        gc.enable()


@contextmanager
def numpy_tools_deferred() -> Iterator[None]:
    """Keep an import of SciPy within the block from loading `numpy.testing` and `numpy.f2py`.

    SciPy copies every name in NumPy, and so loads those two and pytest, which it never uses and
    which take two fifths of its time. It gets stand-ins, and NumPy is left as it was. This can go
    when SciPy no longer copies them.
    """
    import numpy

    names = vars(numpy)
    stand_ins = {tool: _StandIn(f"numpy.{tool}") for tool in {"testing", "f2py"} - names.keys()}
    names.update(stand_ins)
    try:
        yield
    finally:
        for tool, stand_in in stand_ins.items():
            if names.get(tool) is stand_in:
                del names[tool]


class _StandIn(ModuleType):
    """A module that imports the real one of its name when something is asked of it."""

    def __getattr__(self, name: str) -> Any:
        return getattr(importlib.import_module(self.__name__), name)
