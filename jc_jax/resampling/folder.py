"""A checkpoint's folder: a manifest that says what is being computed, and files written whole."""

import hashlib
import io
import json
import os
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

import jc_jax
from jc_jax.errors import DataError
from jc_jax.guards.files import as_path, flush_folder, reason_of, written_whole
from jc_jax.guards.limits import MAX_MODEL_FILE_BYTES
from jc_jax.guards.text import printable, quote

FORMAT = 2
"""The version of a checkpoint's format. It rises when the files change, or the resamples that a
seed gives. A checkpoint writes its model as the saved fit of the same version does."""
_MANIFEST = "checkpoint.json"


def digest(value: Any) -> str:
    """Give a fingerprint of JSON values, which ignores the order of keys."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def manifest_of(path: Any) -> dict[str, Any]:
    """Read a checkpoint's manifest, or give an empty one. `Folder` will explain what is amiss."""
    try:
        return _read_manifest(as_path(path))
    except (OSError, ValueError):
        return {}


def _read_manifest(folder: Path) -> dict[str, Any]:
    """Read the manifest in a folder. It is empty if the file is damaged."""
    with (folder / _MANIFEST).open("rb") as file:
        try:
            return dict(json.loads(file.read(4 * MAX_MODEL_FILE_BYTES)))
        except (ValueError, TypeError, RecursionError):
            return {}


class Folder:
    """The checkpoint at `path`. If there is none, one is started for this `kind` and `job`.

    The kind is "bootstrap", "sampler" or "batch", and a checkpoint of another kind is refused.

    Attributes
    ----------
    version : int
        The format in which the checkpoint was started.
    job : dict
        What the checkpoint was started for. The caller compares it with the job in hand.
    """

    def __init__(self, path: Any, kind: str, job: dict[str, Any]) -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise DataError(f"checkpoint must be the path of a folder, not {quote(path)}.")
        self.path = as_path(path)
        self._name = f"The checkpoint {quote(os.fspath(path))}"
        try:
            if self.path.is_file():
                raise self.refusal("is a file, not a folder")
            self.path.mkdir(parents=True, exist_ok=True)
            if not (self.path / _MANIFEST).exists():
                manifest = {"format": FORMAT, "kind": kind, "jc_jax": jc_jax.__version__}
                self.write(_MANIFEST, json.dumps(manifest | {"job": job}, indent=1).encode())
                flush_folder(self.path.parent)
            self.version, self.job = self._read_job(kind)
        except DataError:
            raise
        except (OSError, ValueError) as error:
            raise DataError(
                f"{self._name} cannot be used: {reason_of(error)}. Check its path, its permissions "
                "and the free space. What it holds already is kept."
            ) from None

    def refusal(self, reason: str) -> DataError:
        """Make the error for a checkpoint that this run cannot use. `reason` follows its name."""
        return DataError(f"{self._name} {reason}. Name another folder, or delete it to start anew.")

    def write(self, name: str, content: bytes) -> None:
        """Make a file appear whole or not at all."""
        with written_whole(self.path / name) as file:
            file.write(content)

    def write_arrays(self, name: str, job: str, arrays: dict[str, Any], **header: Any) -> None:
        """Write arrays and a header as an npz file, marked with the digest of their `job`.

        The file also lists the names of `arrays`, so that the loss of one is noticed.
        """
        members: dict[str, Any] = {"job": job, **header, "names": list(arrays), **arrays}
        np.savez(content := io.BytesIO(), **members)
        self.write(name, content.getvalue())

    def read_arrays(self, name: str, job: str, *header: str) -> dict[str, Any] | None:
        """Read the arrays and the `header` that `write_arrays` wrote, into one dict.

        A damaged file gives None. A sound file of another `job` is refused.
        """
        try:
            with zipfile.ZipFile(self.path / name) as archive:
                # Reading each member to its end checks its CRC.
                arrays = {
                    member.removesuffix(".npy"): np.load(io.BytesIO(archive.read(member)))
                    for member in archive.namelist()
                }
            stored_job, names = arrays.pop("job"), arrays.pop("names").tolist()
            if sorted([*header, *names]) != sorted(arrays):
                return None
        except Exception:  # zipfile and NumPy raise a dozen kinds on damaged bytes
            return None
        if str(stored_job) != job:
            raise self.refusal(f"holds {quote(name)}, which is from another fit")
        return arrays

    def set_aside(self, name: str) -> None:
        """Rename a damaged file, so that later runs pass it by."""
        with suppress(OSError):
            (self.path / name).replace(self.path / f"{name}.damaged")

    def _read_job(self, kind: str) -> tuple[int, dict[str, Any]]:
        """Give the manifest's format and job, or refuse a manifest that this run cannot use."""
        match _read_manifest(self.path):
            case {"format": int(version)} if version > FORMAT:
                raise DataError(
                    f"{self._name} has format {quote(version)}, from a newer jc-jax, and this one "
                    f"reads format {FORMAT}. Upgrade jc-jax, or name another folder."
                )
            case {"format": 1 | 2 as version, "kind": str(old_kind), "job": dict(job)}:
                if old_kind != kind:
                    raise self.refusal(f"is that of a {printable(old_kind[:40])}, not a {kind}")
                return version, job
        raise self.refusal(f"has a {_MANIFEST} that is damaged, or was not written by jc-jax")
