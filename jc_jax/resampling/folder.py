"""A checkpoint's folder: a manifest that says what is being computed, and files written whole."""

import hashlib
import io
import json
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

import jc_jax
from jc_jax.errors import DataError
from jc_jax.guards.files import as_path, cause, flush_folder, written_whole
from jc_jax.guards.limits import MAX_MODEL_FILE_BYTES
from jc_jax.guards.text import printable, quote

FORMAT = 2
"""It rises when the files change, and when a seed no longer gives the same resamples. The models
in it are written as in the saved fit of the same version."""
_MANIFEST = "checkpoint.json"


def digest(value: Any) -> str:
    """A fingerprint of JSON values."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def manifest_of(path: Any) -> dict[str, Any]:
    """The manifest of a checkpoint, or an empty one. `Folder` explains anything that is amiss."""
    try:
        with (as_path(path) / _MANIFEST).open("rb") as file:
            return dict(json.loads(file.read(4 * MAX_MODEL_FILE_BYTES)))
    except (OSError, ValueError, TypeError, RecursionError):
        return {}


class Folder:
    """Opens the checkpoint at `path`, or starts one there for this `kind` and `job`.

    Attributes
    ----------
    version : int
        Its format.
    job : dict
        What the checkpoint was started for. The caller compares it with its own.
    """

    def __init__(self, path: Any, kind: str, job: dict[str, Any]) -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise DataError(f"checkpoint must be the path of a folder, not {quote(path)}.")
        self.path = as_path(path)
        self._name = f"The checkpoint {quote(os.fspath(path))}"
        with self._access():
            if self.path.is_file():
                raise self.refusal("is a file, not a folder")
            self.path.mkdir(parents=True, exist_ok=True)
            if not (self.path / _MANIFEST).exists():
                manifest = {"format": FORMAT, "kind": kind, "jc_jax": jc_jax.__version__}
                self.write(_MANIFEST, json.dumps(manifest | {"job": job}, indent=1).encode())
                flush_folder(self.path.parent)
            self.version, self.job = self._read_job(kind)

    def refusal(self, reason: str) -> DataError:
        """The error for a checkpoint that this run cannot use."""
        return DataError(f"{self._name} {reason}. Name another folder, or delete it to start anew.")

    def write(self, name: str, content: bytes) -> None:
        """Make a file appear whole or not at all."""
        with written_whole(self.path / name) as file:
            file.write(content)

    def write_arrays(self, name: str, header: dict[str, Any], arrays: dict[str, Any]) -> None:
        """Write NumPy's archive, with the names of `arrays`, by which a lost one is noticed."""
        members: dict[str, Any] = header | {"names": list(arrays)} | arrays
        np.savez(content := io.BytesIO(), **members)
        self.write(name, content.getvalue())

    def read_arrays(self, name: str, *header: str) -> tuple[list[Any], dict[str, Any]] | None:
        """Undo `write_arrays`, given the header's keys. None if the file is damaged."""
        try:
            with zipfile.ZipFile(self.path / name) as archive:
                # Reading each member to its end checks its CRC.
                arrays = {
                    member.removesuffix(".npy"): np.load(io.BytesIO(archive.read(member)))
                    for member in archive.namelist()
                }
            values = [arrays.pop(key) for key in header]
            whole = sorted(arrays.pop("names").tolist()) == sorted(arrays)
        except Exception:  # zipfile and NumPy raise a dozen kinds on damaged bytes
            return None
        return (values, arrays) if whole else None

    def set_aside(self, name: str) -> None:
        """Rename a damaged file, so that later runs pass it by."""
        with suppress(OSError):
            (self.path / name).replace(self.path / f"{name}.damaged")

    def _read_job(self, kind: str) -> tuple[int, dict[str, Any]]:
        with (self.path / _MANIFEST).open("rb") as file:
            text = file.read(4 * MAX_MODEL_FILE_BYTES)
        try:
            manifest = json.loads(text)
        except (ValueError, RecursionError):
            manifest = None
        match manifest:
            case {"format": int(found)} if found > FORMAT:
                raise DataError(
                    f"{self._name} has format {quote(found)}, from a newer jc-jax, and this one "
                    f"reads format {FORMAT}. Upgrade jc-jax, or name another folder."
                )
            case {"format": 1 | 2 as version, "kind": str(found_kind), "job": dict(job)}:
                if found_kind != kind:
                    raise self.refusal(f"is that of a {printable(found_kind[:40])}, not a {kind}")
                return version, job
        raise self.refusal(f"has a {_MANIFEST} that is damaged, or was not written by jc-jax")

    @contextmanager
    def _access(self) -> Iterator[None]:
        try:
            yield
        except DataError:
            raise
        except (OSError, ValueError) as error:
            raise DataError(
                f"{self._name} cannot be used: {cause(error)}. Check its path, its permissions "
                "and the free space. What it holds already is kept."
            ) from None
