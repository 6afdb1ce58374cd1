"""Importing and using ArviZ, which is not safe in threads.

Version 0.23 also announces 1.x once a day, and writes the date of that notice in the user's home
folder. The workarounds for the notice can go when ArviZ 1.0 is the oldest version supported.
"""

import functools
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

from jc_jax.errors import DataError
from jc_jax.guards.files import reason_of

_lock = threading.RLock()


@contextmanager
def using_arviz() -> Iterator[ModuleType]:
    """Give ArviZ to one thread at a time.

    It silences warnings with `catch_warnings`. Two threads inside that would restore each other's
    filters, and could leave every later warning of the process silenced.
    """
    with _lock:
        yield import_arviz()


@functools.cache
def import_arviz() -> ModuleType:
    """Import ArviZ without its daily notice, even if the home folder cannot be written."""
    with _lock, warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        try:
            import arviz
        except OSError:
            return _import_without_home()
    return arviz


def _import_without_home() -> ModuleType:
    """Import ArviZ so that it writes to a temporary folder. It has no setting for that."""
    from unittest.mock import patch

    try:
        with (
            tempfile.TemporaryDirectory() as folder,
            patch("platformdirs.user_cache_dir", return_value=folder),
        ):
            import arviz
    except OSError as error:
        raise DataError(
            f"ArviZ cannot be imported: {reason_of(error)}. It needs a folder that it can write "
            "to. Name one in the environment variable TMPDIR."
        ) from error
    return arviz
