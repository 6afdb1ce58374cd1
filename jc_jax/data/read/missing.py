"""The user's own codes for a missing value, such as 999."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jc_jax.data.read.numbers import TextColumn
from jc_jax.data.tables.columns import label, level_numbers
from jc_jax.data.tables.dates import level_days
from jc_jax.data.tables.table import Table, no_such_column
from jc_jax.errors import DataError
from jc_jax.guards.text import quote


@dataclass(frozen=True)
class MissingCodes:
    """Codes as text: those of every column but the id, and those of named columns."""

    everywhere: tuple[str, ...] = ()
    by_column: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    shared: bool = False
    """The codes serve several files, so one of them may lack a named column."""

    @classmethod
    def of(cls, given: Any) -> "MissingCodes":
        """Check the argument `missing`."""
        if isinstance(given, cls):
            return given
        if isinstance(given, Mapping):
            return cls(by_column={str(name): _checked(codes) for name, codes in given.items()})
        return cls(() if given is None else _checked(given))

    @property
    def words(self) -> set[str]:
        """Every code, whatever its column."""
        return set(self.everywhere).union(*self.by_column.values())

    def blank(self, frame: pd.DataFrame, id: str | None, decimal: str | None) -> pd.DataFrame:
        """Make the cells that hold a code missing."""
        if not (self.everywhere or self.by_column):
            return frame
        table, frame = Table(frame, "the file"), frame.copy(deep=False)
        codes = dict.fromkeys(range(frame.shape[1]), self.everywhere)
        if id is not None and (place := table.find(id)) is not None:
            codes[place] = ()  # There may well be a patient 999.
        for name, of_column in self.by_column.items():
            if (place := table.find(name)) is not None:
                codes[place] += of_column
            elif not self.shared:
                raise no_such_column(name, "missing", [table])
        spellings = {typed: _spellings(typed, decimal) for typed in set(codes.values()) if typed}
        for place, typed in codes.items():
            if typed:
                frame.isetitem(place, _blanked(table.series(place), spellings[typed]))
        return frame


def _checked(given: Any) -> tuple[str, ...]:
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
    """The codes as they were typed, and as they stand in the table once -99,9 has become -99.9."""
    typed = TextColumn.of(pd.Series(codes, dtype=object))
    unsettled = None if decimal else typed.numerals.ambiguous(".") | typed.numerals.ambiguous(",")
    return pd.Index([*codes, *typed.rewritten(decimal or ",", unsettled).dropna()], dtype=object)


def _blanked(column: pd.Series, codes: pd.Index) -> pd.Series:
    numbers = level_numbers(codes)
    numbers = numbers[~np.isnan(numbers)]
    if column.dtype.kind in "iuf":
        return column.mask(column.isin(numbers))
    if column.dtype.kind == "M":
        stamps = column.dt.tz_localize(None).to_numpy()
        days = (stamps - np.datetime64(0, "s")) / np.timedelta64(1, "D")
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
