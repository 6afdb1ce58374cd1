"""The reader of CSV and other delimited text.

It goes line by line, and so defines what a text file means. A long and regular file takes the fast
path in `quick`, which must give the same table.
"""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import islice

import pandas as pd

from jc_jax.data.read.columns import column_position
from jc_jax.data.read.encoding import to_utf8
from jc_jax.data.read.layout import CellsByLine, find_body, find_header
from jc_jax.data.read.numbers import TextColumn, type_columns
from jc_jax.data.read.options import ReadOptions
from jc_jax.data.read.quick import read_quickly
from jc_jax.data.tables.numerals import is_numeral
from jc_jax.errors import DataError
from jc_jax.guards.text import quote

# Ties go to the earlier one: commas turn up in names and numbers, and tabs do not.
_SEPARATORS = "\t;|,"
# Excel takes a first line such as "sep=;" to declare the separator.
_DECLARATION = re.compile(rb'"?sep=(.)"?[,;\t]*\r?\n', re.IGNORECASE)
SAMPLE_ROWS = 1000
"""So many rows are read line by line before the fast path is tried."""


def read(data: bytes, options: ReadOptions) -> pd.DataFrame:
    """Read a text file: find its separator and its header, and give each column a type."""
    data = _plain_lines(to_utf8(data, options.encoding))
    if re.match(rb"\s*(<\?xml|<!doctype|<html|<table|\{\s*\"|\[\s*\{|%PDF)", data, re.IGNORECASE):
        raise DataError("The file is HTML, XML, JSON or PDF. Export the table as CSV or xlsx.")
    separator = options.separator
    if declared := _DECLARATION.match(data):
        separator = separator or declared[1].decode()
        data = data[declared.end() - 1 :]  # Its line end stays, so that lines keep their numbers.
    separator = separator or _find_separator(data, options)

    lines = _lines(data, separator, options)
    rows = dict(islice(lines, SAMPLE_ROWS))
    header = find_header(rows, options.header)
    if len(rows) == SAMPLE_ROWS and header < max(rows):
        sample = find_body(rows, header, options.missing.words)
        table = read_quickly(data, separator, rows[header], sample, options)
        if table is not None:
            return table
    rows.update(lines)

    body = find_body(rows, header, options.missing.words)
    names = _column_names(rows[header], body, data)
    cells = pd.DataFrame(
        _even_rows(body, len(names), separator, options), index=list(body), dtype=object
    )
    cells.columns = names
    columns = {position: TextColumn.of(cells.iloc[:, position]) for position in range(len(names))}
    id_position = column_position(options.id, names)
    typed = {} if id_position is None else {id_position: columns.pop(id_position).text()}
    typed |= type_columns(columns, options.decimal, commas=separator == ",")
    return pd.DataFrame(dict(sorted(typed.items()))).set_axis(names, axis="columns")


def _plain_lines(data: bytes) -> bytes:
    """End every line in LF or CR LF, and refuse a NUL, at which pandas would cut a cell short."""
    if (nul := data.find(b"\0")) >= 0:
        raise DataError(
            f"Line {len(data[: nul + 1].splitlines())} has a NUL character, so the file is "
            "damaged or was padded with them. Export it again, or delete those characters."
        )
    if b"\r" in data and re.search(rb"\r(?!\n)", data):
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removesuffix(b"\x1a")  # DOS programs end a file with this byte.


def _lines(data: bytes, separator: str, options: ReadOptions) -> Iterator[tuple[int, list[str]]]:
    """Yield the number and the trimmed cells of each line that is neither blank nor skipped.

    A row with a line break inside quotation marks has the number of its first line.
    """
    text: Iterator[str] = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8")
    if separator == " ":
        text = (line.strip(" \n") + "\n" for line in text)
    exhausted = False

    def blank_if_skipped() -> Iterator[str]:
        nonlocal exhausted
        for number, line in enumerate(text, 1):
            before_header = number < (options.header or 0)
            yield "\n" if before_header or number in options.skip else line
        exhausted = True

    reader = csv.reader(blank_if_skipped(), delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            # The reader asks for a line beyond the last only from inside quotation marks.
            if exhausted or (reader.line_num > number and _swallowed_rows(cells, separator)):
                raise csv.Error
            if any(trimmed := [cell.strip() for cell in cells]):
                yield number, trimmed
            number = reader.line_num + 1
    except csv.Error:
        raise DataError(
            f'Line {number} opens a quotation mark (") that it does not close. Mend the line, or '
            f"leave it out with skip=[{number}]."
        ) from None


def _swallowed_rows(cells: list[str], separator: str) -> bool:
    """Whether a cell of several lines is really whole rows between two stray quotation marks."""
    lines = separator.join(cells).split("\n")
    return len(cells) > 1 and all(line.count(separator) >= len(cells) - 1 for line in lines if line)


def _find_separator(data: bytes, options: ReadOptions) -> str:
    """Choose the separator from the first hundred lines.

    The best one leaves the most cells that are numbers or hold no other separator. Spaces are
    chosen only where most lines have them and do not have that one.
    """
    sample = data[: 2**16].decode(errors="ignore").split("\n")[(options.header or 1) - 1 :][:100]

    def score(separator: str) -> int:
        others = set(_SEPARATORS) - {separator}
        # Quoted text may hold any separator, and is no evidence.
        rows = (re.sub('"[^"]*"', "x", line).strip().split(separator) for line in sample)
        cells = (cell.strip() for row in rows if len(row) > 1 for cell in row)
        return sum(others.isdisjoint(cell) or is_numeral(cell) for cell in cells if cell)

    lines = [line for line in sample if line.strip()]
    present = [candidate for candidate in _SEPARATORS if any(candidate in line for line in lines)]
    best = max(present, key=score, default=",")
    if sum(best in line for line in lines) > len(lines) / 2:
        return best
    return " " if sum(" " in line.strip() for line in lines) > len(lines) / 2 else best


def _column_names(header: Sequence[str], body: CellsByLine, data: bytes) -> list[str]:
    """Return the names of the columns, fitted to the width of the data if all its lines agree.

    The header may differ from the data by empty cells at the end, or by a column of R's row names.
    """
    names = list(header)
    widths = {len(cells) for cells in body.values()}
    if len(widths) > 1:
        return names
    width = widths.pop()
    if not any(names[width:]) and not any(any(cells[len(names) :]) for cells in body.values()):
        return (names + [""] * width)[:width]
    # R's write.table starts each line with a quoted row name, for which the header has no cell.
    first_cells = {cells[0] for cells in body.values()}
    quoted = len(re.findall(rb'\n"[0-9]+"', data))
    if width == len(names) + 1 and len(first_cells) == quoted == len(body):
        return ["", *names]
    return names


def _even_rows(
    body: CellsByLine, width: int, separator: str, options: ReadOptions
) -> list[Sequence[str]]:
    """Return rows of `width` cells each. Short rows are padded on request, and others refused."""
    for line, cells in body.items():
        if len(cells) == width or (len(cells) < width and options.pad):
            continue
        # Even an empty extra cell is refused: an unquoted 1,5 shifts a missing value into it.
        remedy = (
            "If the last cells are just missing, pass pad=True."
            if len(cells) < width
            else f"A cell that holds {quote(separator)} needs quotation marks around it. If the "
            "separator or the line of names was misjudged, pass separator= or header=."
        )
        raise DataError(
            f"The header has {width} cells, but line {line} has {len(cells)}: "
            f"{quote(separator.join(cells))}. {remedy} To leave the line out, pass skip=[{line}]."
        )
    return [
        cells if len(cells) == width else [*cells, *[""] * (width - len(cells))]
        for cells in body.values()
    ]
