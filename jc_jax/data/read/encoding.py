"""The bytes of a text file, turned into UTF-8. The library chardet tells their encoding."""

import re

import chardet

from jc_jax.errors import DataError, DataWarning, warn
from jc_jax.guards.text import listing, quote

# These are chardet's answers for a file that begins with a byte-order mark.
_MARKED = ["utf-8-sig", "utf-16", "utf-32"]
_UNMARKED = ["ascii", "utf-8", "utf-16-le", "utf-16-be"]
# A table has few words to judge by, so only the code pages in which Windows commonly saves are
# offered. Big5 is left out because chardet takes a Western "µg" for one of its characters.
_CODE_PAGES = [f"cp{page}" for page in (1250, 1251, 1252, 1253, 1255, 1256, 932, 949)] + ["gb18030"]

_CELL_BREAK = re.compile(r'[,;|\t"\r\n]')
_MOST_EXAMPLES = 12
_REACH = 60
"""How many characters of a long cell are shown on either side of the one in question."""


def to_utf8(data: bytes, encoding: str | None) -> bytes:
    """Decode a text file, and return it as UTF-8 without a byte-order mark.

    `encoding` is the one that the user named, if any. A byte-order mark overrules it, because the
    command applies one ``--encoding`` to all its files. A guessed code page gives a warning.
    """
    detected = chardet.detect(
        data,
        # A file's only accent may be on its last line. Without any, its start is enough.
        max_bytes=chardet.DEFAULT_MAX_BYTES if data.isascii() else len(data),
        include_encodings=_MARKED + _UNMARKED + _CODE_PAGES,
        compat_names=False,
    )["encoding"]
    codec = detected if detected in _MARKED else encoding or detected
    if codec is None:
        raise DataError(
            "The file is not text, or is damaged, and is in none of the other formats read: "
            "xlsx, xls, ods, Parquet, SAS, Stata, SPSS, .rds and .rda."
        )
    if codec == detected == "ascii":  # It is UTF-8 already, and a large file is spared two copies.
        return data
    try:
        text = data.decode(codec)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(codec, "replace").count("\n") + 1
        raise DataError(
            f"Line {line} is not valid {codec}. The file is cut short, or has another "
            'encoding: name it, as in encoding="cp1252".'
        ) from None
    if encoding is None and codec in _CODE_PAGES:
        _warn_of_guess(text, codec)
    # Files that were joined end to end have a mark before each part.
    return text.replace("\ufeff", "").encode()


def _warn_of_guess(text: str, codec: str) -> None:
    """Name the guessed code page, and show the cells by which the user can judge it.

    Code pages agree on many letters: cp1250 reads a Western "Zürich" rightly, but "São" as "Săo".
    So the warning shows the first cell in which each character beyond ASCII appears, up to
    `_MOST_EXAMPLES` cells. That also exposes a file of which some lines are UTF-8.
    """
    first = re.search(r"[^\0-\x7f]", text)
    if first is None:
        return
    cells: list[str] = []
    unseen: re.Match[str] | None = first
    while unseen and len(cells) < _MOST_EXAMPLES:
        before = _CELL_BREAK.split(text[max(0, unseen.start() - _REACH) : unseen.start()])[-1]
        after = _CELL_BREAK.split(text[unseen.start() : unseen.start() + _REACH])[0]
        cells.append(before + after)
        unseen = re.compile(rf"[^\0-\x7f{re.escape(''.join(cells))}]").search(text, unseen.end())
    line = len(re.findall("\r\n?|\n", text[: first.start()])) + 1
    others = f" Other cells were read as {listing(cells[1:], _MOST_EXAMPLES)}." if cells[1:] else ""
    warn(
        f"The file is not UTF-8 and was read as {codec}, so line {line} has "
        f'{quote(cells[0])}.{others} If that is right, pass encoding="{codec}"; if not, name the '
        "right encoding.",
        DataWarning,
    )
