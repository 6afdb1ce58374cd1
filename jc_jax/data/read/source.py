"""The bytes of a local file, with any compression undone and a limit on their number."""

import bz2
import gzip
import io
import lzma
import zipfile
from pathlib import Path, PurePosixPath

from jc_jax.data.read.options import choose
from jc_jax.errors import DataError
from jc_jax.guards import limits

CUT_SHORT = "The file is cut short. Copy or export it again."

_PIECE_BYTES = 2**24
_MOST_LAYERS = 3


def check_size(size: int) -> None:
    """Refuse a table that would take more bytes than the limit, before the memory is spent."""
    if size > limits.MAX_FILE_BYTES:
        raise DataError(
            f"Unpacked, the file is larger than the limit of {limits.MAX_FILE_BYTES / 2**20:,.0f} "
            "MiB. Save only the rows and columns that the model uses."
        )


def load(path: Path, member: str | None) -> bytes:
    """Return a file's content with any compression undone.

    `member` names the file to take from a zip archive. A workbook is a zip archive too, and is
    returned as it is.
    """
    if not path.is_file():
        if path.is_dir():
            raise DataError("This is a folder. Name a file in it.")
        if path.parts and path.parts[0].endswith(":") and len(path.parts[0]) > 2:
            raise DataError("Only local files are read. Download the file and give its path.")
        raise DataError("This is no regular file." if path.exists() else "There is no such file.")
    check_size(path.stat().st_size)
    data = path.read_bytes()
    # An archive can contain itself, so the depth needs a bound as much as the size.
    for _ in range(_MOST_LAYERS + 1):
        inner = _unpack(data, member)
        if inner is None:
            return data
        data = inner
    raise DataError(f"The file is packed more than {_MOST_LAYERS} times over. Unpack it first.")


def _unpack(data: bytes, member: str | None) -> bytes | None:
    """Undo one layer of compression, or return None if the data have none."""
    packed = io.BytesIO(data)
    if data.startswith(b"\x1f\x8b"):
        return _read_within_limit(gzip.GzipFile(fileobj=packed))
    if data.startswith(b"BZh") and data[4:10] == b"1AY&SY":
        return _read_within_limit(bz2.BZ2File(packed))
    if data.startswith(b"\xfd7zXZ\0"):
        return _read_within_limit(lzma.LZMAFile(packed))
    if not data.startswith((b"PK\3\4", b"PK\5\6")):
        return None
    with zipfile.ZipFile(packed) as archive:
        names = archive.namelist()
        # These entries mark an xlsx and an ods workbook.
        if {"[Content_Types].xml", "META-INF/manifest.xml"} & set(names):
            check_size(sum(entry.file_size for entry in archive.infolist()))
            return None
        name = choose(list(filter(_is_content, names)), member, kind="file", option="member")
        # zipfile never returns more than the size that an entry declares.
        declared_size = archive.getinfo(name).file_size
        check_size(declared_size)
        with archive.open(name) as stream:
            return stream.read(declared_size + 1)


def _is_content(name: str) -> bool:
    """Whether an archive's entry is a file of the user's, not a folder or a hidden file."""
    return not name.endswith("/") and not PurePosixPath(name).name.startswith(".")


def _read_within_limit(stream: io.BufferedIOBase) -> bytes:
    """Decompress a stream piece by piece, and stop as soon as it passes the limit of size."""
    unpacked = io.BytesIO()
    with stream:
        while piece := stream.read(_PIECE_BYTES):
            check_size(unpacked.tell() + len(piece))
            unpacked.write(piece)
    return unpacked.getvalue()
