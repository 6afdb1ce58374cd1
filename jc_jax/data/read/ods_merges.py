"""The merged cells of an ods file, which calamine reports only for xlsx and xls."""

import io
import re
import zipfile
from html import unescape

MergedRange = tuple[tuple[int, int], tuple[int, int]]
"""The first and the last cell of a merged range, each as its row and column, counted from 0."""

_TAG = re.compile(rb"<table:(table|table-row|(?:covered-)?table-cell)(\s[^<>]*|/)?>")
_COUNT = re.compile(rb"""number-(\w+-(?:repeated|spanned))\s*=\s*["']([0-9]+)""")
_NAME = re.compile(rb"""table:name\s*=\s*(["'])(.*?)\1""")


def merged_ranges(data: bytes) -> dict[str, list[MergedRange]]:
    """List the merged ranges of each sheet of an ods file. Other workbooks give no sheets."""
    if not data.startswith(b"PK"):
        return {}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        content = archive.read("content.xml") if "content.xml" in archive.namelist() else b""
    sheets: dict[str, list[MergedRange]] = {}
    ranges: list[MergedRange] = []
    # A cell has no address: its place follows from the repeats of those before it.
    row = next_row = column = 0
    for tag in _TAG.finditer(content):
        attributes = tag[2] or b""
        counts = {key: int(count) for key, count in _COUNT.findall(attributes)}
        if tag[1] == b"table":
            name = _NAME.search(attributes)
            next_row = 0
            ranges = sheets[unescape(name[2].decode()) if name else ""] = []
        elif tag[1] == b"table-row":
            row, column = next_row, 0
            next_row += counts.get(b"rows-repeated", 1)
        else:
            down, across = counts.get(b"rows-spanned", 1), counts.get(b"columns-spanned", 1)
            if down * across > 1:
                ranges.append(((row, column), (row + down - 1, column + across - 1)))
            column += counts.get(b"columns-repeated", 1)
    return sheets
