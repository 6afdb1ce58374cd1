"""Joint models of many noisy biomarkers and the time to an event."""

import time as _time

import lazy_loader

from jc_jax.runtime.imports import collector_at_rest as _collector_at_rest

__version__ = "0.3.0"
_IMPORTED = _time.time()

# The public names are listed in __init__.pyi, and each is imported when it is first used.
_public, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    with _collector_at_rest("pandas"):
        return _public(name)
