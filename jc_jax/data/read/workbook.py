"""The reader of Excel and OpenDocument workbooks, which python-calamine parses."""

import datetime
import io
from bisect import bisect_left, bisect_right
from collections.abc import Sequence

import pandas as pd

from jc_jax.data.read.columns import column_position, identifiers
from jc_jax.data.read.layout import find_body, find_header
from jc_jax.data.read.numbers import TextColumn, type_columns
from jc_jax.data.read.ods_merges import MergedRange, merged_ranges
from jc_jax.data.read.options import ReadOptions, choose
from jc_jax.data.tables.columns import label
from jc_jax.errors import DataError

SheetCells = dict[int, list[object]]
"""The cells of each row that has any, by the row's number."""


def read(data: bytes, options: ReadOptions) -> pd.DataFrame:
    """Read one sheet of a workbook. Where messages name a line, it is the sheet's row."""
    sheet_rows, merged = _load_sheet(data, options.sheet)
    texts = ((line, [label(cell).strip() for cell in cells]) for line, cells in sheet_rows.items())
    rows = {line: cells for line, cells in texts if any(cells) and line not in options.skip}
    header = find_header(rows, options.header)
    body = find_body(rows, header, options.missing.words)
    _fill_merged(sheet_rows, merged, header)
    names = [label(cell).strip() for cell in sheet_rows[header]]
    cells = pd.DataFrame([sheet_rows[line] for line in body], list(body), names, dtype=object)

    # One column can hold numbers and typed text side by side. Only the text needs reading.
    stored, typed_in = {}, {}
    for position in range(len(names)):
        column = cells.iloc[:, position]
        is_text = column.map(lambda cell: isinstance(cell, str))
        stored[position] = column[~is_text]
        typed_in[position] = TextColumn.of(column[is_text])
    id_position = column_position(options.id, names)
    columns = {}
    if id_position is not None:
        parts = [identifiers(stored[id_position].infer_objects()), typed_in.pop(id_position).text()]
        columns[id_position] = _in_row_order(parts)
    for position, text in type_columns(typed_in, options.decimal, commas=False).items():
        columns[position] = _combine(stored[position], text.dropna())
    table = pd.DataFrame(dict(sorted(columns.items())), index=cells.index)
    return table.set_axis(names, axis="columns")


def _load_sheet(data: bytes, wanted: str | None) -> tuple[SheetCells, Sequence[MergedRange]]:
    """Return the cells and merged ranges of the `wanted` sheet, or of the only one with data."""
    import python_calamine as calamine

    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
    except calamine.PasswordError:
        raise DataError("The workbook has a password. Save a copy without one.") from None
    except calamine.CalamineError:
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
        if entry.typ == calamine.SheetTypeEnum.WorkSheet
        and (entry.visible == calamine.SheetVisibleEnum.Visible or entry.name == wanted)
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
    sheet_rows = {line: [*margin, *cells] for line, cells in rows if cells.count("") < len(cells)}
    return sheet_rows, merged_in_ods.get(chosen, ()) if merged_in_ods else sheet.merged_cell_ranges


def _fill_merged(sheet_rows: SheetCells, merged: Sequence[MergedRange], header: int) -> None:
    """Copy the value of each merged range into its cells, in place.

    A name that is merged down into the header row names its column. Titles above the header, and
    notes that span the whole table, are left as they are.
    """
    named = [position for position, cell in enumerate(sheet_rows[header]) if cell != ""]
    lines = list(sheet_rows)
    for (top, left), (bottom, right) in merged:
        first, last = top + 1, bottom + 1  # Ranges count rows from 0, and a sheet from 1.
        if first not in sheet_rows or left >= len(sheet_rows[first]):
            continue
        value = sheet_rows[first][left]
        if first < header <= last and left == right:
            sheet_rows[header][left] = value
        elif first > header and not left <= named[0] < named[-1] <= right:
            for line in lines[bisect_left(lines, first) : bisect_right(lines, last)]:
                width = len(sheet_rows[line][left : right + 1])
                sheet_rows[line][left : right + 1] = [value] * width


def _combine(stored: pd.Series, text: pd.Series) -> pd.Series:
    """Put a column's stored values and its typed text together, as text unless of one kind."""
    if stored.empty:
        return text
    kinds = set(map(type, stored))
    if kinds <= {int, float} and (text.empty or text.dtype.kind in "if"):
        numbers = _in_row_order([stored.astype(float), text.astype(float)])
        whole = (numbers.abs() < 2**53) & (numbers % 1 == 0)
        return numbers.astype("int64") if whole.all() else numbers
    if text.empty and kinds <= {datetime.date, datetime.datetime}:
        return pd.to_datetime(stored)
    if text.empty and len(kinds) == 1:
        return stored.infer_objects()
    return _in_row_order([stored.map(label), text.map(label)])


def _in_row_order(parts: list[pd.Series]) -> pd.Series:
    """Put the parts of a column together. An empty part is left out, lest it change the type."""
    return pd.concat([part for part in parts if len(part)] or parts[:1]).sort_index()
