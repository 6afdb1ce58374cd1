"""Excel and OpenDocument workbooks."""

import datetime
import io
from bisect import bisect_left, bisect_right
from collections.abc import Sequence

import pandas as pd

from jc_jax.data.read.columns import identifiers, place_of
from jc_jax.data.read.layout import find_body, find_header
from jc_jax.data.read.numbers import TextColumn, type_columns
from jc_jax.data.read.ods_merges import Merged, merged_ranges
from jc_jax.data.read.options import Options, choose
from jc_jax.data.tables.columns import label
from jc_jax.errors import DataError

Grid = dict[int, list[object]]
"""The cells of each row that has any, by the row's number."""


def read(data: bytes, options: Options) -> pd.DataFrame:
    """Read one sheet. Line numbers are the sheet's row numbers."""
    grid, merged = _sheet(data, options.sheet)
    texts = ((line, [label(cell).strip() for cell in cells]) for line, cells in grid.items())
    rows = {line: cells for line, cells in texts if any(cells) and line not in options.skip}
    header = find_header(rows, options.header)
    body = find_body(rows, header, options.missing.words)
    _fill(grid, merged, header)
    names = [label(cell).strip() for cell in grid[header]]
    cells = pd.DataFrame([grid[line] for line in body], index=list(body), dtype=object)
    cells.columns = list(names)

    # One column can hold numbers and typed text side by side. Only the text needs reading.
    stored, typed_in = {}, {}
    for place in range(len(names)):
        column = cells.iloc[:, place]
        is_text = column.map(lambda cell: isinstance(cell, str))
        stored[place] = column[~is_text]
        typed_in[place] = TextColumn.of(column[is_text])
    id_place = place_of(options.id, names)
    columns = {}
    if id_place is not None:
        parts = [identifiers(stored[id_place].infer_objects()), typed_in.pop(id_place).text()]
        columns[id_place] = _join(parts)
    for place, text in type_columns(typed_in, options.decimal, commas=False).items():
        columns[place] = _merge(stored[place], text.dropna())
    table = pd.DataFrame(dict(sorted(columns.items())), index=cells.index)
    return table.set_axis(names, axis="columns")


def _sheet(data: bytes, wanted: str | None) -> tuple[Grid, Sequence[Merged]]:
    from python_calamine import (
        CalamineError,
        CalamineWorkbook,
        PasswordError,
        SheetTypeEnum,
        SheetVisibleEnum,
    )

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    except PasswordError:
        raise DataError("The workbook has a password. Save a copy without one.") from None
    except CalamineError:
        if b"opendocument.spreadsheet" not in data[:200]:
            raise
        # calamine reads all of an ods file at once, and does not say why it gave up.
        raise DataError(
            "It is damaged or has a password, or the values of a sheet lie too far apart. Delete "
            "any stray cells far from the table, or save it as CSV."
        ) from None
    names = [
        entry.name
        for entry in book.sheets_metadata
        if entry.typ == SheetTypeEnum.WorkSheet
        and (entry.visible == SheetVisibleEnum.Visible or entry.name == wanted)
    ]
    if wanted not in names:
        widths = {
            name: book.get_sheet_by_name(name, load_merged_cells=False).width for name in names
        }
        # A single column beside a wider sheet is a page of notes.
        names = [name for name in names if widths[name] > 1] or list(filter(widths.get, names))
    chosen = choose(names, wanted, kind="sheet", option="sheet")
    # calamine refuses to load the merged cells of an ods file, so those are read here.
    merged_in_ods = merged_ranges(data)
    sheet = book.get_sheet_by_name(chosen, load_merged_cells=not merged_in_ods)
    # Row by row, so that the empty rows above a stray cell are never all in memory.
    margin: list[object] = [""] * (sheet.start[1] if sheet.start else 0)
    rows = enumerate(sheet.iter_rows() if sheet.start else (), 1)
    grid = {line: [*margin, *cells] for line, cells in rows if cells.count("") < len(cells)}
    return grid, merged_in_ods.get(chosen, ()) if merged_in_ods else sheet.merged_cell_ranges


def _fill(grid: Grid, merged: Sequence[Merged], header: int) -> None:
    """Give each cell of a merged range its value. Titles and notes across the table stay one."""
    named = [place for place, cell in enumerate(grid[header]) if cell != ""]
    lines = list(grid)
    for (top, left), (bottom, right) in merged:
        first, last = top + 1, bottom + 1
        if first not in grid or left >= len(grid[first]):
            continue
        value = grid[first][left]
        if first < header <= last and left == right:
            grid[header][left] = value
        elif first > header and not left <= named[0] < named[-1] <= right:
            for line in lines[bisect_left(lines, first) : bisect_right(lines, last)]:
                width = len(grid[line][left : right + 1])
                grid[line][left : right + 1] = [value] * width


def _merge(stored: pd.Series, text: pd.Series) -> pd.Series:
    """Put the two parts of a column together, as text unless they are of one kind."""
    if stored.empty:
        return text
    kinds = set(map(type, stored))
    if kinds <= {int, float} and (text.empty or text.dtype.kind in "if"):
        numbers = _join([stored.astype(float), text.astype(float)])
        whole = (numbers.abs() < 2**53) & (numbers % 1 == 0)
        return numbers.astype("int64") if whole.all() else numbers
    if text.empty and kinds <= {datetime.date, datetime.datetime}:
        return pd.to_datetime(stored)
    if text.empty and len(kinds) == 1:
        return stored.infer_objects()
    return _join([stored.map(label), text.map(label)])


def _join(parts: list[pd.Series]) -> pd.Series:
    return pd.concat([part for part in parts if len(part)] or parts[:1]).sort_index()
