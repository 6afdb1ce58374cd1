"""The decimal mark of the numbers that a file holds as text.

"8,5" can only have a decimal comma, and so proves that mark. "1.200" has a reading for either mark.
Such a cell is settled by the user's `decimal`, or by what other cells prove, and is otherwise
refused. A settled number or limit is rewritten with a decimal point and no grouping, whatever else
its column holds. A column of nothing but numbers becomes numeric.
"""

import re
from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from jc_jax.data.tables.columns import MISSING, TRUE_FALSE, plain_spaces
from jc_jax.data.tables.numerals import OTHER_MARK, Numerals
from jc_jax.errors import DataError, DataWarning, warn
from jc_jax.guards.text import quote

_CODE = "(?:0[0-9]+|[-+−]?[0-9]{16,})"
"""A whole number with a leading zero, or with more digits than a float keeps, is a code."""
_WHOLE = re.compile("[-+]?[0-9]{1,18}")


@dataclass(frozen=True)
class TextColumn:
    """A column of text, held as its distinct cells so that each is parsed only once."""

    name: Hashable
    lines: pd.Index
    """For each row, the number by which messages name it."""
    codes: np.ndarray
    """For each row, the position of its cell in `cells`, or −1 where it is missing."""
    cells: pd.Series
    """The distinct cells, trimmed, without those that spell a missing value."""

    @classmethod
    def of(cls, column: pd.Series) -> "TextColumn":
        """Trim the cells of a column whose index holds line numbers, and find the missing ones."""
        codes, distinct = pd.factorize(column)
        cells = plain_spaces(pd.Series(distinct).astype(str)).str.strip()
        present = ~cells.isin(MISSING).to_numpy()
        if not present.all():
            codes = np.append(np.where(present, present.cumsum() - 1, -1), -1)[codes]
        return cls(column.name, column.index, codes, cells[present].reset_index(drop=True))

    @cached_property
    def numerals(self) -> Numerals:
        """The distinct cells, parsed as numbers and limits."""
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
        """Return the column as it was written, apart from its padding."""
        return self._spread(self.cells)

    def rewritten(self, mark: str, unsettled: np.ndarray | None = None) -> pd.Series:
        """Return the column as text, with the decimal `mark` of its numbers turned into a point.

        `unsettled` picks any of the distinct cells that are to stay as they were written.
        """
        cells = self.numerals.standard(mark)
        if unsettled is not None:
            cells = np.where(unsettled, self.cells, cells)
        return self._spread(pd.Series(cells, dtype=str))

    def typed(self, mark: str) -> pd.Series:
        """Return the column as numbers or truth values if every cell is one, and else as text."""
        if self.cells.empty:
            return pd.Series(np.nan, index=self.lines)
        # True and false have three usual spellings each, as in TRUE, True and true.
        if len(self.cells) < 7 and all(cell.lower() in TRUE_FALSE for cell in self.cells):
            truth = self.cells.str.lower().map(TRUE_FALSE)
            return self._spread(truth.astype(bool if self.codes.min() >= 0 else "boolean"))
        if self.has_words or self.numerals.side.any() or not self.numerals.fits[mark].all():
            return self.rewritten(mark)
        digits = self.numerals.standard(mark)
        whole = all(map(_WHOLE.fullmatch, digits))
        return self._spread(pd.Series(digits.astype(np.int64 if whole else float)))

    def refuse(self, ambiguous: np.ndarray, unit: str = "line") -> None:
        """Raise an error if the mask `ambiguous` picks any of the distinct cells."""
        if ambiguous.any():
            raise DataError(self.two_readings(ambiguous, unit))

    def two_readings(self, ambiguous: np.ndarray, unit: str) -> str:
        """Describe the first `ambiguous` cell and its two readings. `unit` is "line" or "row"."""
        code = int(np.argmax(ambiguous))
        cell = self.cells[code]
        line = self.lines[np.argmax(self.codes == code)]
        sign = "." if "." in cell else ","
        return (
            f"{quote(cell)} ({unit} {line}, column {quote(self.name)}) can be read in two ways. "
            f'Pass decimal="{sign}" if it means {cell.replace(sign, ".")}, or '
            f'decimal="{OTHER_MARK[sign]}" if it means {cell.replace(sign, "")}.'
        )

    def _spread(self, values: pd.Series) -> pd.Series:
        """Give each row the value of its cell, from one value for each distinct cell."""
        array = values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
        spread = pd.api.extensions.take(array, self.codes, allow_fill=True)
        return pd.Series(spread, index=self.lines, copy=False)


def file_marks(columns: Collection[TextColumn], *, commas: bool) -> set[str]:
    """Return the decimal marks that a file uses, as far as these columns show.

    A stray 3.1 among words says too little about the other columns, and is not counted. If `commas`
    separate the cells, the mark is a point unless some cell shows otherwise.
    """
    marks = proven_marks(column for column in columns if column.mostly_numbers)
    return {"."} if commas and not marks and "," not in proven_marks(columns) else marks


def proven_marks(columns: Iterable[TextColumn]) -> set[str]:
    """Return the decimal marks without which some cell of these columns cannot be read."""
    return set().union(*(column.numerals.proven for column in columns))


def type_columns(
    columns: dict[int, TextColumn], decimal: str | None, *, commas: bool, seen: str | None = None
) -> dict[int, pd.Series]:
    """Give a type to each column of a text file or a sheet. The keys are the columns' positions.

    Without the user's `decimal`, a column has the mark that its cells prove, or else the mark of
    the file's other columns. `commas` says that commas separate the file's cells, and `seen` is the
    mark of any columns that were read apart from these.
    """
    if decimal is not None:
        return {position: column.typed(decimal) for position, column in columns.items()}
    marks = file_marks(columns.values(), commas=commas) | set(seen or "")
    typed = {}
    for position, column in columns.items():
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
        if unsettled.any():
            typed[position] = column.rewritten(mark, unsettled)
        else:
            typed[position] = column.typed(mark)
    return typed


def stored_text(columns: dict[int, TextColumn], decimal: str | None) -> dict[int, pd.Series]:
    """Read the text columns of a file that records its types. They stay text, even 1.10.

    Without `decimal` they stay as written too. A model would then take 1.200 for 1.2, so such a
    cell is refused unless other text shows a decimal point. If every number of its column has that
    form, as sample numbers may, the readings differ only in their unit, and a warning is enough.
    """
    if decimal is not None:
        return {position: column.rewritten(decimal) for position, column in columns.items()}
    marks = file_marks(columns.values(), commas=False)
    for column in columns.values():
        if (column.numerals.proven or marks) == {"."}:
            continue
        ambiguous = column.numerals.ambiguous(".")
        if "," in marks or (column.numerals.readable & ~ambiguous).any():
            column.refuse(ambiguous, "row")
        elif ambiguous.any():
            warn(f"{column.two_readings(ambiguous, 'row')} It is kept as written.", DataWarning)
    return {position: column.text() for position, column in columns.items()}


def _unsettled(column: TextColumn, mark: str | None, columns: Iterable[TextColumn]) -> np.ndarray:
    """Return which distinct cells still have two readings, given the decimal mark if known."""
    if mark is None:
        return column.numerals.ambiguous(".") | column.numerals.ambiguous(",")
    # A lone 1,234 among decimal points may be a slip for 1.234, so thousands need proof too, such
    # as 1,234.5 or 1,234,567.
    grouped = column.numerals.ambiguous(OTHER_MARK[mark])
    # A limit is no slip, so it is enough that its column shows the decimal mark.
    if mark in column.numerals.proven:
        grouped &= column.numerals.side == 0
    proofs = (
        other.numerals.needs(mark) & other.numerals.has(OTHER_MARK[mark]) for other in columns
    )
    is_proven = grouped.any() and any(proof.any() for proof in proofs)
    return np.zeros_like(grouped) if is_proven else grouped
