"""A file's columns of text, with the decimal mark of their numbers settled.

Every number and limit leaves here with a decimal point and no grouping, whatever else its column
holds. A column of nothing but numbers becomes numeric.
"""

import re
from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from jc_jax.data.tables.columns import MISSING, plain_spaces
from jc_jax.data.tables.numerals import OTHER_MARK, Numerals
from jc_jax.errors import DataError, DataWarning, warn
from jc_jax.guards.text import quote

LONG_INTEGER = 10**15
"""From here on a float may drop digits, and a whole number is a code more often than a count."""

_CODE = "(?:0[0-9]+|[-+−]?[0-9]{16,})"
_WHOLE = re.compile("[-+]?[0-9]{1,18}")
TRUTH = {"true": True, "false": False}


@dataclass(frozen=True)
class TextColumn:
    """A column held as its distinct cells, so that each is looked at once."""

    name: Hashable
    lines: pd.Index
    codes: np.ndarray
    """For each row its place in `cells`, or -1 where it is missing."""
    cells: pd.Series

    @classmethod
    def of(cls, column: pd.Series) -> "TextColumn":
        """Trim the cells of a column whose index counts lines, and find the missing ones."""
        codes, distinct = pd.factorize(column)
        cells = plain_spaces(pd.Series(distinct).astype(str)).str.strip()
        present = ~cells.isin(MISSING).to_numpy()
        if not present.all():
            codes = np.append(np.where(present, present.cumsum() - 1, -1), -1)[codes]
        return cls(column.name, column.index, codes, cells[present].reset_index(drop=True))

    @cached_property
    def numerals(self) -> Numerals:
        """The distinct cells, parsed."""
        return Numerals(self.cells)

    @cached_property
    def has_words(self) -> bool:
        """Whether some cell is neither a number nor a limit. A code such as 007 is a word."""
        return not self.numerals.readable.all() or bool(self.cells.str.fullmatch(_CODE).any())

    @cached_property
    def mostly_numbers(self) -> bool:
        """Whether half or more of the distinct cells are numbers, not counting limits."""
        numbers = self.numerals.readable & (self.numerals.side == 0)
        return 2 * int(numbers.sum()) >= len(numbers)

    def text(self) -> pd.Series:
        """The column as it was written."""
        return self._spread(self.cells)

    def rewritten(self, mark: str, unsettled: np.ndarray | None = None) -> pd.Series:
        """The column as text with decimal points. The `unsettled` cells stay as they were."""
        cells = self.numerals.standard(mark)
        if unsettled is not None:
            cells = np.where(unsettled, self.cells, cells)
        return self._spread(pd.Series(cells, dtype=str))

    def typed(self, mark: str) -> pd.Series:
        """The column as numbers or truth values if every cell is one, and otherwise as text."""
        if self.cells.empty:
            return pd.Series(np.nan, index=self.lines)
        if len(self.cells) < 7 and all(cell.lower() in TRUTH for cell in self.cells):
            truth = self.cells.str.lower().map(TRUTH)
            return self._spread(truth.astype(bool if self.codes.min() >= 0 else "boolean"))
        if self.has_words or self.numerals.side.any() or not self.numerals.fits[mark].all():
            return self.rewritten(mark)
        digits = self.numerals.standard(mark)
        whole = all(map(_WHOLE.fullmatch, digits))
        return self._spread(pd.Series(digits.astype(np.int64 if whole else float)))

    def refuse(self, ambiguous: np.ndarray, unit: str = "line") -> None:
        """Refuse the column if any of its cells is `ambiguous`."""
        if ambiguous.any():
            raise DataError(self.two_readings(ambiguous, unit))

    def two_readings(self, ambiguous: np.ndarray, unit: str) -> str:
        """Name the first of the `ambiguous` cells, with both of its readings."""
        code = int(np.argmax(ambiguous))
        cell, line = self.cells[code], self.lines[np.argmax(self.codes == code)]
        sign = "." if "." in cell else ","
        return (
            f"{quote(cell)} ({unit} {line}, column {quote(self.name)}) can be read in two ways. "
            f'Pass decimal="{sign}" if it means {cell.replace(sign, ".")}, or '
            f'decimal="{OTHER_MARK[sign]}" if it means {cell.replace(sign, "")}.'
        )

    def _spread(self, values: pd.Series) -> pd.Series:
        array = values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
        spread = pd.api.extensions.take(array, self.codes, allow_fill=True)
        return pd.Series(spread, index=self.lines, copy=False)


def file_marks(columns: Collection[TextColumn], *, commas: bool) -> set[str]:
    """The decimal marks that a file uses, as far as these columns show.

    A stray 3.1 among words says too little about the other columns, and is not counted. If
    `commas` separate the cells, the mark is a point unless some cell shows otherwise.
    """
    marks = proven_marks(column for column in columns if column.mostly_numbers)
    return {"."} if commas and not marks and "," not in proven_marks(columns) else marks


def proven_marks(columns: Iterable[TextColumn]) -> set[str]:
    """The decimal marks that some cell of these columns cannot be read without."""
    return set().union(*(column.numerals.proven for column in columns))


def type_columns(
    columns: dict[int, TextColumn], decimal: str | None, *, commas: bool, seen: str | None = None
) -> dict[int, pd.Series]:
    """Read the text columns of one file, which lend each other evidence of the decimal mark.

    `commas` says that commas separate the file's cells, and `seen` is the mark of any columns
    that were read apart from these.
    """
    if decimal is not None:
        return {place: column.typed(decimal) for place, column in columns.items()}
    marks = file_marks(columns.values(), commas=commas) | set(seen or "")
    typed = {}
    for place, column in columns.items():
        likely = column.numerals.proven or marks
        # Among decimal points, a quoted "1,2" is as likely a list of ticked boxes.
        if commas and "." in marks:
            likely = likely | {"."}
        mark = "," if likely == {","} else "."
        # Among words a 401.9 may be a code, so it does not overrule the other columns.
        is_sure = len(likely | marks if column.has_words else likely) == 1
        unsettled = _unsettled(column, mark if is_sure else None, columns.values())
        # A model refuses <10,000 where it needs a number, so a category of that name may stay.
        may_be_category = not column.mostly_numbers and (commas or column.has_words)
        column.refuse(unsettled & column.numerals.has(".") if may_be_category else unsettled)
        typed[place] = column.rewritten(mark, unsettled) if unsettled.any() else column.typed(mark)
    return typed


def stored_text(columns: dict[int, TextColumn], decimal: str | None) -> dict[int, pd.Series]:
    """Read the text columns of a file that records its types. They stay text, even 1.10.

    Without `decimal` they stay as written too. A model would then take 1.200 for 1.2, so such a
    cell is refused unless other text shows a decimal point. If every number of its column has that
    form, as sample numbers may, the readings differ only in their unit, and a warning is enough.
    """
    if decimal is not None:
        return {place: column.rewritten(decimal) for place, column in columns.items()}
    marks = file_marks(columns.values(), commas=False)
    for column in columns.values():
        if (column.numerals.proven or marks) == {"."}:
            continue
        ambiguous = column.numerals.ambiguous(".")
        if "," in marks or (column.numerals.readable & ~ambiguous).any():
            column.refuse(ambiguous, "row")
        elif ambiguous.any():
            warn(f"{column.two_readings(ambiguous, 'row')} It is kept as written.", DataWarning)
    return {place: column.text() for place, column in columns.items()}


def _unsettled(column: TextColumn, mark: str | None, columns: Iterable[TextColumn]) -> np.ndarray:
    """The cells that still have two readings, given the decimal mark if it is known."""
    if mark is None:
        return column.numerals.ambiguous(".") | column.numerals.ambiguous(",")
    # A lone 1,234 among decimal points may be a slip for 1.234, so thousands need proof too, such
    # as 1,234.5 or 1,234,567.
    grouped = column.numerals.ambiguous(OTHER_MARK[mark])
    # A limit is no slip, so it is enough that its own column shows the decimal mark.
    if mark in column.numerals.proven:
        grouped &= column.numerals.side == 0
    proofs = (
        other.numerals.needs(mark) & other.numerals.has(OTHER_MARK[mark]) for other in columns
    )
    is_proven = grouped.any() and any(proof.any() for proof in proofs)
    return np.zeros_like(grouped) if is_proven else grouped
