"""The steps that the readers of all formats share: names, identifiers, and empty rows."""

from collections.abc import Callable, Sequence
from decimal import Decimal
from itertools import count

import numpy as np
import pandas as pd
from pandas.arrays import ArrowExtensionArray

from jc_jax.data.read.numbers import TextColumn, stored_text
from jc_jax.data.read.options import ReadOptions
from jc_jax.data.tables.columns import label, widen
from jc_jax.data.tables.table import Table
from jc_jax.errors import DataError
from jc_jax.guards.text import quote


def column_position(name: str | None, names: Sequence[str], option: str = "id") -> int | None:
    """Return the position among `names` of the column that an option names, if it names one."""
    if name is None:
        return None
    tidied = list(map(tidy_name, names))
    # Repeated names are judged by `finish`, when their values are known.
    header = Table(pd.DataFrame(columns=list(dict.fromkeys(filter(None, tidied)))), "the file")
    return tidied.index(str(header.headers[header.require(name, option)]))


def tidy_name(name: object) -> str:
    """Trim a header cell, and join the lines of one that a spreadsheet wrapped."""
    return " ".join(filter(None, (line.strip() for line in str(name).splitlines())))


def identifiers(column: pd.Series) -> pd.Series:
    """Return a column of stored identifiers, such as integers, as text."""
    if column.dtype == np.int64 and isinstance(pd.Series(dtype=str).array, ArrowExtensionArray):
        # Arrow writes a million integers several times faster than Python does.
        return column.astype("int64[pyarrow]").astype("large_string[pyarrow]").astype(str)
    codes, distinct = pd.factorize(column)
    if column.dtype.kind == "f" and (np.abs(distinct) >= 2**53).any():
        raise DataError(
            f"Column {quote(column.name)} stores identifiers such as {np.abs(distinct).max():.0f} "
            "as numbers, which keep about 15 digits, so subjects may have merged. Export the "
            "identifiers as text."
        )
    write: Callable[[object], str] = str if column.dtype.kind in "iu" else label
    cells = pd.Series(list(map(write, distinct.tolist())), dtype=str)
    return TextColumn(column.name, column.index, codes, cells).text()


def from_stored(columns: Sequence[tuple[str, pd.Series]], options: ReadOptions) -> pd.DataFrame:
    """Make a table of named columns from a file that records their types.

    Identifiers become text, dates become pandas' dates, and 32-bit floats are widened. Decimals
    become floats, or text if they have more than 15 whole digits. Text follows `stored_text`.
    """
    names = [name for name, _ in columns]
    id_position = column_position(options.id, names)
    converted: dict[int, pd.Series] = {}
    text: dict[int, TextColumn] = {}
    for position, (name, column) in enumerate(columns):
        column = column.rename(name)
        kind = pd.api.types.infer_dtype(column)
        if kind == "string" and position != id_position:
            text[position] = TextColumn.of(column.set_axis(pd.RangeIndex(1, len(column) + 1)))
        elif kind == "string":
            column = TextColumn.of(column).text()
        elif kind == "categorical" and options.decimal and position != id_position:
            column = _with_decimal_points(column, options.decimal)
        elif column.dtype == np.float32:
            column = widen(column)
        elif kind in ("date", "datetime"):
            column = pd.to_datetime(column)
        elif kind == "decimal" and position != id_position:
            short = column.dropna().map(Decimal.adjusted).max() < 15
            column = column.astype(float) if short else column.map(str, na_action="ignore")
        converted[position] = identifiers(column) if position == id_position else column
    for position, column in stored_text(text, options.decimal).items():
        converted[position] = column.set_axis(converted[position].index)
    return pd.DataFrame(converted).set_axis(names, axis="columns")


def _with_decimal_points(column: pd.Series, decimal: str) -> pd.Series:
    """Give a decimal point to the numbers among a factor's levels.

    Before version 4, R made a factor of any column of text, so "8,5" is often a level.
    """
    levels = pd.Series(column.cat.categories)
    if pd.api.types.infer_dtype(levels) != "string":
        return column
    merged, distinct = pd.factorize(TextColumn.of(levels).rewritten(decimal))
    codes = np.append(merged, -1)[column.cat.codes]
    return pd.Series(pd.Categorical.from_codes(codes, distinct, column.cat.ordered), column.index)


def finish(table: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    """Give each column a distinct name, and drop empty rows and empty columns that have no name.

    A column that repeats another's name and values is dropped too, unless `rename_repeats` is set.
    """
    names = [tidy_name(name) for name in table.columns]
    columns: dict[str, pd.Series] = {}
    for position, name in enumerate(names):
        column = table.iloc[:, position]
        if not name and column.isna().all():
            continue
        name = name or f"column {position + 1}"
        if name in columns:
            if options.rename_repeats:
                renamed = (f"{name}.{number}" for number in count(1))
                name = next(new for new in renamed if new not in columns and new not in names)
            elif not column.equals(columns[name]):
                raise DataError(
                    f"Column {position + 1} repeats the name {quote(name)} with other values. "
                    f"Rename it, or pass rename_repeats=True to read it as {quote(name + '.1')}."
                )
        columns.setdefault(name, column)
    table = pd.DataFrame(columns, copy=False)
    # One complete column rules out empty rows, and spares a large table the search.
    if all(column.hasnans for column in columns.values()):
        table = table.dropna(how="all")
    if table.empty:
        raise DataError("The file has no rows of data.")
    table.index = pd.RangeIndex(len(table))
    return table
