"""Importing the large libraries that a first fit waits for."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_PYTHONS_OWN = 1000
"""Python 3.12 freezes a few hundred objects itself. More are a user's, and must stay frozen."""


@contextmanager
def collector_at_rest(module: str) -> Iterator[None]:
    """Pause the garbage collector during the first import of this module.

    JAX and SciPy make many objects and no garbage, so its passes would only slow their import.
    """
    if module in sys.modules or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        if gc.get_freeze_count() < _PYTHONS_OWN:
            # This moves the new objects to the oldest generation, with no pass over them.
            gc.freeze()
            gc.unfreeze()
        gc.enable()
