"""Checking paths, and writing files so that they appear whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from jc_jax.errors import DataError
from jc_jax.guards.text import printable, quote

EXPORTED_NAME = "fit.jcfit"
"""The name of the saved fit in the folder that `Fit.export` writes."""


def as_path(given: object) -> Path:
    """Refuse anything but a path, and expand a leading ``~``."""
    if not isinstance(given, str | os.PathLike) or not os.fspath(given):
        raise DataError(f"A file or folder is given by its path, not by {quote(given)}.")
    return Path(os.path.expanduser(os.fsdecode(given)))


def reason_of(error: Exception) -> str:
    """Give the system's reason for an error, such as "Permission denied", without the path."""
    return printable(getattr(error, "strerror", None) or error)


def check_replaceable(path: Path) -> None:
    """Refuse a path that holds a read-only file, a folder or a device.

    `written_whole` ends with a rename, which needs permission only for the folder. Without this
    check it would replace a file that the user has protected.
    """
    if not os.path.exists(path):
        return
    if not path.is_file():
        obstacle = "it is a folder or a device, not a file. Name a file"
    # The mode counts too, since `os.access` lets the superuser write anything.
    elif not os.access(path, os.W_OK) or not path.stat().st_mode & 0o222:
        obstacle = "it is read-only, and is left as it is. Name another, or make it writable"
    else:
        return
    raise DataError(f"Cannot write {quote(str(path))}: {obstacle}.")


def flush_folder(folder: Path) -> None:
    """Put a folder's new names on the disk, so that a power cut cannot undo them."""
    with suppress(OSError):  # Windows and some network disks cannot flush a folder
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextmanager
def written_whole(path: Path) -> Iterator[BinaryIO]:
    """Open a temporary file, which takes the place of `path` once it is complete and on the disk.

    If anything fails, an earlier file at `path` is left unchanged. A symbolic link is followed, and
    the new file keeps the permissions of the old.
    """
    check_replaceable(path)
    try:
        target = Path(os.path.realpath(path))
        partial = target.with_name(f".{uuid.uuid4().hex}.partial")
        try:
            with partial.open("xb") as file:
                with suppress(OSError):  # there is no old file, or the disk knows no modes
                    shutil.copymode(target, partial)
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(target)
            flush_folder(target.parent)
        finally:
            with suppress(OSError):
                partial.unlink()
    except (OSError, ValueError) as error:
        raise DataError(
            f"Cannot write {quote(str(path))}: {reason_of(error)}. Check that its folder exists, "
            "may be written and has space. Any earlier file there is unchanged."
        ) from error
