"""How far a workbook's values reach, found before calamine reserves the whole rectangle.

It ends the process if the memory is not there. It also does not tell an ods file's merged cells.
"""

import io
import re
import zipfile
from collections.abc import Iterator
from html import unescape

from jc_jax import limits
from jc_jax.errors import DataError
from jc_jax.text import quote

Merged = tuple[tuple[int, int], tuple[int, int]]
"""The first and the last cell of a merged range, as row and column from 0."""

_XLSX_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]+)([0-9]+)"[^<>]*(?<!/)>')
_ODS_TAG = re.compile(rb"<table:(table|table-row|(?:covered-)?table-cell)(\s[^<>]*|/)?>")
_ODS_COUNT = re.compile(rb"""number-(\w+-(?:repeated|spanned))\s*=\s*["']([0-9]+)""")
_ODS_NAME = re.compile(rb"""table:name\s*=\s*(["'])(.*?)\1""")


def survey(data: bytes) -> dict[str, list[Merged]]:
    """Refuse an xlsx or ods file that reaches too far. Give the merged ranges of ods sheets."""
    merged = {}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        for name in archive.namelist():
            if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
                _check_xlsx(archive.read(name))
            elif name == "content.xml":
                merged = dict(_ods_sheets(archive.read(name)))
    return merged


def _check(rows: int, columns: int, limit: int, earlier: int = 0) -> None:
    if earlier + rows * columns <= limit:
        return
    letters = ""
    while columns:
        columns, letter = divmod(columns - 1, 26)
        letters = chr(ord("A") + letter) + letters
    raise DataError(
        f"A sheet reaches to {quote(letters + str(rows))}, past the limit of "
        f"{limit:,} cells. Delete any stray cells, or save it as CSV."
    )


def _check_xlsx(sheet: bytes) -> None:
    rows, letters = 0, b"A"
    for cell in _XLSX_CELL.finditer(sheet):
        rows = max(rows, int(cell[2]))
        if (len(cell[1]), cell[1]) > (len(letters), letters):
            letters = cell[1]
    columns = sum((letter - 64) * 26**power for power, letter in enumerate(letters[::-1]))
    _check(rows, columns, limits.MAX_SHEET_CELLS)


def _ods_sheets(content: bytes) -> Iterator[tuple[str, list[Merged]]]:
    """A cell has no address: its place follows from the repeats of those before it."""
    row = next_row = column = height = width = earlier = 0
    ranges: list[Merged] = []
    for tag in _ODS_TAG.finditer(content):
        attributes = tag[2] or b""
        counts = {key: int(count) for key, count in _ODS_COUNT.findall(attributes)}
        if tag[1] == b"table":
            earlier += height * width
            name, ranges, next_row, width = _ODS_NAME.search(attributes), [], 0, 0
            yield unescape(name[2].decode()) if name else "", ranges
        elif tag[1] == b"table-row":
            row, next_row, column = next_row, next_row + counts.get(b"rows-repeated", 1), 0
        else:
            down, across = counts.get(b"rows-spanned", 1), counts.get(b"columns-spanned", 1)
            if down * across > 1:
                ranges.append(((row, column), (row + down - 1, column + across - 1)))
            column += counts.get(b"columns-repeated", 1)
            if b"value" in attributes or b"formula" in attributes:
                height, width = next_row, max(width, column)
                _check(height, width, limits.MAX_ODS_CELLS, earlier)
