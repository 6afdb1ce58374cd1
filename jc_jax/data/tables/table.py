"""One of the user's tables, and how its columns are found."""

import difflib
import os
import unicodedata
from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

from jc_jax.errors import DataError
from jc_jax.guards.text import listing, printable, quote


def folded(name: object) -> str:
    """A column's name without regard to case and padding."""
    words = unicodedata.normalize("NFC", str(name)).replace("\ufeff", "").split()
    return " ".join(words).casefold()


class Table:
    """A DataFrame that is only ever read. Named levels of its index count as columns."""

    def __init__(self, given: Any, name: str) -> None:
        self.name = name
        self.frame = _as_frame(given, name)
        levels = [x for x in self.frame.index.names if x is not None and x not in self.frame]
        self.headers: list[Hashable] = [*self.frame.columns, *levels]
        self._near: dict[str, list[int]] = {}
        for position, header in enumerate(self.headers):
            self._near.setdefault(folded(header), []).append(position)

    def find(self, name: str, exactly: bool = False) -> int | None:
        """The position of a column. Case and padding matter only where they tell two apart."""
        near = self._near.get(folded(name), [])
        exact = [position for position in near if str(self.headers[position]) == name]
        matches = exact if exact or exactly else near
        if len(matches) > 1:
            raise DataError(
                f"{self.name} has {len(matches)} columns that could be {quote(name)}: "
                f"{listing([self.headers[position] for position in matches])}. "
                "Rename or drop all but one."
            )
        return matches[0] if matches else None

    def series(self, position: int) -> pd.Series:
        """The column at a position that `find` gave."""
        if position < self.frame.shape[1]:
            return self.frame.iloc[:, position]
        return pd.Series(self.frame.index.get_level_values(self.headers[position]))

    def name_row(self, row: int) -> str:
        """Name the row at a position by its index."""
        return f"row {quote(self.frame.index[row])}"


def no_such_column(name: str, title: str, tables: list[Table]) -> DataError:
    """The error for a name that none of the tables has."""
    headers = list(dict.fromkeys(str(header) for table in tables for header in table.headers))
    close = difflib.get_close_matches(name[:100], headers, n=1)
    return DataError(
        f"{title}: there is no column {quote(name)} in "
        f"{' or '.join(table.name for table in tables)}. "
        + (f"Did you mean {quote(close[0])}? " if close else "")
        + f"Use one of {listing(headers, 30)}."
    )


def _as_frame(given: Any, name: str) -> pd.DataFrame:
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
            # Unordered dictionaries list their levels as met, which would let the order of the
            # rows choose the reference level.
            unordered = [
                header
                for header, dtype in frame.dtypes.items()
                if isinstance(dtype, pd.CategoricalDtype) and not dtype.ordered
            ]
            for header in unordered:
                levels = frame[header].cat.categories.sort_values()
                frame[header] = frame[header].cat.reorder_categories(levels)
            return frame
    raise DataError(
        f"{name} must be a pandas or Polars DataFrame or an Arrow table, "
        f"not {quote(type(given).__name__)}."
    )
