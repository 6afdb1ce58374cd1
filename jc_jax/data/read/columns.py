"""The steps that every format shares: names, identifiers, and empty rows and columns."""

from collections.abc import Callable, Sequence
from decimal import Decimal
from itertools import count

import numpy as np
import pandas as pd
from pandas.arrays import ArrowExtensionArray

from jc_jax.data.read.numbers import TextColumn, stored_text
from jc_jax.data.read.options import Options
from jc_jax.data.tables.columns import label, widen
from jc_jax.data.tables.table import Table, no_such_column
from jc_jax.errors import DataError
from jc_jax.guards.text import quote


def place_of(name: str | None, names: Sequence[str], option: str = "id") -> int | None:
    """Find a column that an option names."""
    if name is None:
        return None
    trimmed = [tidy_name(each) for each in names]
    # Repeated names are judged later, when their values are known.
    header = Table(pd.DataFrame(columns=list(dict.fromkeys(filter(None, trimmed)))), "the file")
    place = header.find(name)
    if place is None:
        raise no_such_column(name, option, [header])
    return trimmed.index(str(header.headers[place]))


def tidy_name(name: object) -> str:
    """Trim a header cell, and join the lines of one that a spreadsheet wrapped."""
    return " ".join(filter(None, (line.strip() for line in str(name).splitlines())))


def identifiers(column: pd.Series) -> pd.Series:
    """Return a column of stored identifiers as text."""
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


def from_stored(columns: Sequence[tuple[str, pd.Series]], options: Options) -> pd.DataFrame:
    """Make a table of columns whose types the file records."""
    names = [name for name, _ in columns]
    id_place = place_of(options.id, names)
    plain: dict[int, pd.Series] = {}
    text: dict[int, TextColumn] = {}
    for place, (name, column) in enumerate(columns):
        column = column.rename(name)
        kind = pd.api.types.infer_dtype(column)
        if kind == "string" and place != id_place:
            text[place] = TextColumn.of(column.set_axis(pd.RangeIndex(1, len(column) + 1)))
        elif kind == "string":
            column = TextColumn.of(column).text()
        elif kind == "categorical" and options.decimal and place != id_place:
            column = _with_decimal_points(column, options.decimal)
        elif column.dtype == np.float32:
            column = widen(column)
        elif kind in ("date", "datetime"):
            column = pd.to_datetime(column)
        elif kind == "decimal" and place != id_place:
            short = column.dropna().map(Decimal.adjusted).max() < 15
            column = column.astype(float) if short else column.map(str, na_action="ignore")
        plain[place] = identifiers(column) if place == id_place else column
    for place, column in stored_text(text, options.decimal).items():
        plain[place] = column.set_axis(plain[place].index)
    return pd.DataFrame(plain).set_axis(names, axis="columns")


def _with_decimal_points(column: pd.Series, decimal: str) -> pd.Series:
    """Rewrite the numbers among a factor's levels. Older R made a factor of any text."""
    levels = pd.Series(column.cat.categories)
    if pd.api.types.infer_dtype(levels) != "string":
        return column
    merged, distinct = pd.factorize(TextColumn.of(levels).rewritten(decimal))
    codes = np.append(merged, -1)[column.cat.codes]
    return pd.Series(pd.Categorical.from_codes(codes, distinct, column.cat.ordered), column.index)


def finish(table: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Give each column a name of its own, and drop the rows and nameless columns that are empty."""
    names = [tidy_name(name) for name in table.columns]
    columns: dict[str, pd.Series] = {}
    for place, name in enumerate(names):
        column = table.iloc[:, place]
        if not name and column.isna().all():
            continue
        name = name or f"column {place + 1}"
        if name in columns:
            if options.rename_repeats:
                renamed = (f"{name}.{number}" for number in count(1))
                name = next(new for new in renamed if new not in columns and new not in names)
            elif not column.equals(columns[name]):
                raise DataError(
                    f"Column {place + 1} repeats the name {quote(name)} with other values. Rename "
                    f"it, or pass rename_repeats=True to read it as {quote(name + '.1')}."
                )
        columns.setdefault(name, column)
    table = pd.DataFrame(columns, copy=False)
    # One full column rules out empty rows, which spares a large table the search.
    if all(column.hasnans for column in columns.values()):
        table = table.dropna(how="all")
    if table.empty:
        raise DataError("The file has no rows of data.")
    table.index = pd.RangeIndex(len(table))
    return table
