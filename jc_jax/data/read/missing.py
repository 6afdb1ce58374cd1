"""The codes by which a file marks a missing value, such as 999, as the user lists them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jc_jax.data.read.numbers import TextColumn
from jc_jax.data.tables.columns import label, level_numbers, read_numbers
from jc_jax.data.tables.dates import level_days
from jc_jax.data.tables.table import Table, no_such_column
from jc_jax.errors import DataError
from jc_jax.guards.text import quote


@dataclass(frozen=True)
class MissingCodes:
    """The user's codes for a missing value, written as text.

    Those in `everywhere` hold for every column but the identifiers, and those in `by_column` for
    the column that they are listed under.
    """

    everywhere: tuple[str, ...] = ()
    by_column: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    shared: bool = False
    """Whether the codes serve several files, so that one file may lack a named column."""

    @classmethod
    def of(cls, given: Any) -> "MissingCodes":
        """Check the argument `missing` of `read_table`, and convert it."""
        if isinstance(given, cls):
            return given
        if isinstance(given, Mapping):
            return cls(by_column={str(name): _checked(codes) for name, codes in given.items()})
        return cls(() if given is None else _checked(given))

    @property
    def words(self) -> set[str]:
        """All the codes, whichever columns they hold for."""
        return set(self.everywhere).union(*self.by_column.values())

    def blank(self, frame: pd.DataFrame, id: str | None, decimal: str | None) -> pd.DataFrame:
        """Return the table with a missing value in each cell that holds one of its codes."""
        if not (self.everywhere or self.by_column):
            return frame
        table = Table(frame, "the file")
        frame = frame.copy(deep=False)
        codes = dict.fromkeys(range(frame.shape[1]), self.everywhere)
        if id is not None and (position := table.find(id)) is not None:
            codes[position] = ()  # There may well be a patient 999.
        for name, of_column in self.by_column.items():
            if (position := table.find(name)) is not None:
                codes[position] += of_column
            elif not self.shared:
                raise no_such_column(name, "missing", [table])
        spellings = {typed: _spellings(typed, decimal) for typed in set(codes.values()) if typed}
        for position, typed in codes.items():
            if typed:
                frame.isetitem(position, _blanked(table.series(position), spellings[typed]))
        return frame


def _checked(given: Any) -> tuple[str, ...]:
    """Return one code, or a list of them, as text. Only numbers and text can be codes."""
    several = isinstance(given, Iterable) and not isinstance(given, str | bytes | Mapping)
    codes = list(given) if several else [given]
    for code in codes:
        if isinstance(code, bool) or not isinstance(code, str | Real):
            raise DataError(
                "missing takes numbers or text, as in [999, 'ND'] or {'bili': [999]}, "
                f"not {quote(code)}."
            )
    return tuple(label(code).strip() for code in codes)


def _spellings(codes: tuple[str, ...], decimal: str | None) -> pd.Index:
    """Return the codes both as typed and as reading rewrites them: -99,9 becomes -99.9."""
    typed = TextColumn.of(pd.Series(codes, dtype=object))
    unsettled = None if decimal else typed.numerals.ambiguous(".") | typed.numerals.ambiguous(",")
    return pd.Index([*codes, *typed.rewritten(decimal or ",", unsettled).dropna()], dtype=object)


def _blanked(column: pd.Series, codes: pd.Index) -> pd.Series:
    """Return a column without its coded cells. Numbers and dates match however they are written."""
    numbers = level_numbers(codes)
    numbers = numbers[~np.isnan(numbers)]
    if column.dtype.kind in "iuf":
        return column.mask(column.isin(numbers))
    if column.dtype.kind == "M":
        days = read_numbers(column).values
        return column.mask(np.isin(days, level_days(codes, "missing", "ymd")))
    if column.dtype.kind in "bm":
        return column
    cells = pd.Series(column.dropna().unique(), dtype=object)
    text = pd.Index(cells.map(label), dtype=object).str.strip()
    coded = text.isin(codes) | np.isin(level_numbers(text), numbers)
    if not coded.any():
        return column
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_categories(cells[coded])
    column = column.mask(column.isin(cells[coded]))
    # A word such as ND may be all that kept a column of numbers as text.
    words = np.isnan(level_numbers(text))
    return TextColumn.of(column).typed(".") if words.any() and coded[words].all() else column
