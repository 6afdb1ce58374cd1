"""The container of a saved fit: a zip of one JSON document and plain NumPy arrays."""

import json
import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from jc_jax.errors import DataError
from jc_jax.guards.files import reason_of, written_whole
from jc_jax.guards.limits import MAX_FILE_BYTES
from jc_jax.guards.text import printable, quote

FORMAT_VERSION = 3
"""The newest version of the format. A fit is written in the oldest version that can hold it: see
docs/reference/saved-fits.md."""
_FORMAT = "jc-jax fit"
_DOCUMENT = "fit.json"
_MAX_DOCUMENT_BYTES = 2**26
_MAX_MEMBERS = 1000


def write(
    path: Path, version: int, document: dict[str, Any], arrays: dict[str, np.ndarray]
) -> None:
    """Write a document and arrays as one file. The same content always gives the same bytes."""
    header = {"format": _FORMAT, "format_version": version}
    text = json.dumps(header | document, indent=1, default=lambda value: value.tolist())
    with written_whole(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), text)
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, np.asarray(array, order="C"), allow_pickle=False)


@contextmanager
def opened(path: Path) -> Iterator[tuple[dict[str, Any], dict[str, np.ndarray]]]:
    """Yield a file's document and arrays.

    Any error in reading them, or in the body of the `with` statement, becomes a `DataError`.
    """
    name = quote(str(path))
    try:
        if path.exists() and not path.is_file():
            raise OSError("it is a folder or a device, not a file")
        file = path.open("rb")
    except (OSError, ValueError) as error:
        raise DataError(
            f"Cannot open the fit {name}: {reason_of(error)}. Check its path."
        ) from None
    try:
        with file:
            if file.read(2) != b"PK":
                raise Refusal("is not a saved fit. Give a file that fit.save() wrote.")
            with zipfile.ZipFile(file) as archive:
                _check_members(archive.infolist(), path.stat().st_size)
                document = _read_document(archive)
                members = [info for info in archive.infolist() if info.filename.endswith(".npy")]
                arrays = {}
                for info in members:
                    with archive.open(info) as member:
                        arrays[info.filename.removesuffix(".npy")] = _read_array(member, info)
        yield document, arrays
    except Refusal as refusal:
        raise DataError(f"The file {name} {refusal}") from None
    except Exception as error:  # damaged bytes raise a dozen kinds in zipfile, json and NumPy
        detail = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise DataError(
            f"The saved fit {name} is truncated or damaged ({printable(detail[:300])}). "
            "Copy it again from its source, or fit and save the model again."
        ) from error


class Refusal(Exception):
    """The reason why a file that may be undamaged is not read. It follows the file's name."""


def _check_members(members: list[zipfile.ZipInfo], file_size: int) -> None:
    """Refuse a zip archive that is not a saved fit, or that would unpack to too many bytes."""
    # zipfile bounds what one read unpacks for these two methods alone.
    known = all(m.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members)
    if not known or len(members) > _MAX_MEMBERS or _DOCUMENT not in [m.filename for m in members]:
        raise Refusal("is a zip archive, but not a saved fit. Give a file that fit.save() wrote.")
    if sum(member.file_size for member in members) > max(file_size, MAX_FILE_BYTES):
        raise Refusal(
            f"would unpack to over {MAX_FILE_BYTES:,} bytes, which is the limit. "
            "Give the file as fit.save() wrote it, without compression."
        )


def _read_document(archive: zipfile.ZipFile) -> dict[str, Any]:
    """Read the JSON document, and refuse one of another format or of a newer version."""
    with archive.open(_DOCUMENT) as member:
        text = member.read(_MAX_DOCUMENT_BYTES + 1)
    if len(text) > _MAX_DOCUMENT_BYTES:
        raise ValueError(f"{_DOCUMENT} is over {_MAX_DOCUMENT_BYTES:,} bytes")
    document = json.loads(text)
    version = document["format_version"]
    if document["format"] != _FORMAT or type(version) is not int or version < 1:
        raise ValueError("its format is unknown")
    if version > FORMAT_VERSION:
        raise Refusal(
            f"has format version {quote(version)}, from a newer jc-jax, and this release reads "
            f"up to version {FORMAT_VERSION}. Upgrade jc-jax."
        )
    json.dumps(document, ensure_ascii=False).encode()  # refuses half of a surrogate pair
    return document


def _read_array(member: IO[bytes], info: zipfile.ZipInfo) -> np.ndarray:
    """Read a plain array. Unlike `np.load`, check its shape against the member's size first."""
    if np.lib.format.read_magic(member) != (1, 0):
        raise ValueError(f"{quote(info.filename)} has an unknown header")
    shape, fortran, dtype = np.lib.format.read_array_header_1_0(member)
    size = math.prod(shape) * dtype.itemsize
    if fortran or dtype.kind not in "fiub" or size != info.file_size - member.tell():
        raise ValueError(f"{quote(info.filename)} is not a plain array of numbers")
    return np.frombuffer(member.read(size), dtype).reshape(shape)
