"""One of the user's tables, and how its columns are found by name."""

import difflib
import os
import unicodedata
from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

from jc_jax.errors import DataError
from jc_jax.guards.text import listing, printable, quote


def folded(name: object) -> str:
    """Return a column's name as names are compared: without case, and with single spaces."""
    words = unicodedata.normalize("NFC", str(name)).replace("\ufeff", "").split()
    return " ".join(words).casefold()


class Table:
    """One of the user's tables, as a DataFrame that is read and never changed.

    `name` is what messages call the table, such as "visits". `headers` lists its columns and then
    the named levels of its index, which count as columns. A column's position is its place there.
    """

    def __init__(self, given: Any, name: str) -> None:
        self.name = name
        self.frame = _as_frame(given, name)
        index_names = self.frame.index.names
        levels = [level for level in index_names if level is not None and level not in self.frame]
        self.headers: list[Hashable] = [*self.frame.columns, *levels]
        self._by_folded_name: dict[str, list[int]] = {}
        for position, header in enumerate(self.headers):
            self._by_folded_name.setdefault(folded(header), []).append(position)

    def find(self, name: str, exactly: bool = False) -> int | None:
        """Return the position of the column of this name, or None if there is none.

        Case and padding are ignored, unless they tell two columns apart or `exactly` is true.
        """
        near = self._by_folded_name.get(folded(name), [])
        exact = [position for position in near if str(self.headers[position]) == name]
        matches = exact if exact or exactly else near
        if len(matches) > 1:
            raise DataError(
                f"{self.name} has {len(matches)} columns that could be {quote(name)}: "
                f"{listing([self.headers[position] for position in matches])}. "
                "Rename or drop all but one."
            )
        return matches[0] if matches else None

    def require(self, name: str, title: str) -> int:
        """Return the position of a column that must exist. `title` says who asked for it."""
        position = self.find(name)
        if position is None:
            raise no_such_column(name, title, [self])
        return position

    def series(self, position: int) -> pd.Series:
        """Return the column at a position that `find` gave."""
        if position < self.frame.shape[1]:
            return self.frame.iloc[:, position]
        return pd.Series(self.frame.index.get_level_values(self.headers[position]))

    def name_row(self, row: int) -> str:
        """Name a row for a message, given its position, by its label in the user's index."""
        return f"row {quote(self.frame.index[row])}"


def no_such_column(name: str, title: str, tables: list[Table]) -> DataError:
    """Make the error for a column that none of the tables has. It begins with `title`."""
    headers = list(dict.fromkeys(str(header) for table in tables for header in table.headers))
    close = difflib.get_close_matches(name[:100], headers, n=1)
    return DataError(
        f"{title}: there is no column {quote(name)} in "
        f"{' or '.join(table.name for table in tables)}. "
        + (f"Did you mean {quote(close[0])}? " if close else "")
        + f"Use one of {listing(headers, 30)}."
    )


def sort_unordered(column: pd.Series) -> pd.Series:
    """Sort the levels of a categorical column that came from Arrow, unless they are ordered.

    Arrow lists levels as it meets them, so the order of the rows would choose the reference level.
    """
    if column.cat.ordered:
        return column
    return column.cat.reorder_categories(column.cat.categories.sort_values())


def _as_frame(given: Any, name: str) -> pd.DataFrame:
    """Convert a pandas, Polars or Arrow table, or a mapping of columns, to a DataFrame."""
    if isinstance(given, pd.DataFrame):
        return given
    if isinstance(given, str | os.PathLike):
        raise DataError(f"{name} must be a table, not a path. Pass jc.read_table(path).")
    if isinstance(given, Mapping):
        try:
            return pd.DataFrame(dict(given))
        except (ValueError, TypeError) as error:
            raise DataError(f"{name} is not a table: {printable(error)}.") from None
    if hasattr(given, "collect_schema") and hasattr(given, "collect"):  # a Polars LazyFrame
        given = given.collect()
    if hasattr(given, "to_pandas"):
        try:
            frame = given.to_pandas()
        except ImportError:  # Polars without pyarrow
            frame = pd.DataFrame(given.to_dict(as_series=False))
        if isinstance(frame, pd.DataFrame):
            for header, dtype in frame.dtypes.items():
                if isinstance(dtype, pd.CategoricalDtype):
                    frame[header] = sort_unordered(frame[header])
            return frame
    raise DataError(
        f"{name} must be a pandas or Polars DataFrame or an Arrow table, "
        f"not {quote(type(given).__name__)}."
    )
