"""Speeding up the import of the large libraries that a first fit waits for."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_FROZEN_BY_PYTHON = 1000
"""Python 3.12 freezes a few hundred objects itself. If there are more than this, the user has
called `gc.freeze`, and they must stay frozen."""


@contextmanager
def collector_at_rest(module: str) -> Iterator[None]:
    """Pause the garbage collector for the block, unless `module` is imported already.

    JAX and SciPy make many objects and no garbage, so its passes would only slow their import.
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
