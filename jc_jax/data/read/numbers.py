"""Columns of text, turned into numbers where that is sure and loses nothing."""

import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from jc_jax.data.columns import LIMIT_SIGN, MISSING, plain_spaces
from jc_jax.errors import DataError
from jc_jax.text import quote

LONG_INTEGER = 10**15
"""From here on a float may drop digits, and a whole number is a code more often than a count."""

_OTHER = {".": ",", ",": "."}
_SPACERS = " '’\u00a0\u202f\u2009"
_SIGN = "[-+−]?"
_CODE = f"(?:0[0-9]+|{_SIGN}[0-9]{{16,}})"
TRUTH = {"true": True, "false": False}


def _number(mark: str) -> str:
    """The pattern of a number with this decimal mark, in syntax that Arrow also takes."""
    groups = f"(?:[{_OTHER[mark]}][0-9]{{3}})+|(?:[{_SPACERS}][0-9]{{3}})+"
    whole = f"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{groups}))"
    digits = f"(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    return f"{_SIGN}(?:{digits}|[Ii]nf(?:inity)?|INF)"


_ANY_NUMBER = re.compile(f"{_number('.')}|{_number(',')}")


def looks_numeric(cell: str) -> bool:
    """Whether a trimmed cell is a number with either decimal mark."""
    return _ANY_NUMBER.fullmatch(cell) is not None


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

    def text(self) -> pd.Series:
        """The column as text."""
        return self._spread(self.cells)

    def typed(self, mark: str) -> pd.Series:
        """The column as numbers or truth values if every cell is one, and otherwise as text."""
        if self.cells.empty:
            return pd.Series(np.nan, index=self.lines)
        if not self.is_numeric:
            truth = self.cells.head(7).str.lower().map(TRUTH)
            if len(self.cells) < 7 and truth.notna().all():
                return self._spread(truth.astype(bool if self.codes.min() >= 0 else "boolean"))
            return self.text()
        plain = self.cells.str.replace(f"[{_OTHER[mark]}{_SPACERS}]", "", regex=True)
        plain = plain.str.replace(mark, ".", regex=False).str.replace("−", "-", regex=False)
        if not self.fits[mark].all():
            # With the numbers in the usual form, only the cells at fault get named later.
            # Only here is it known whether the point in a limit such as >750.000 groups thousands.
            limits = self.cells.str.fullmatch(LIMIT_SIGN + _number(mark)).to_numpy(bool)
            limits = limits & self.cells.str.contains(_OTHER[mark], regex=False).to_numpy(bool)
            return self._spread(plain.where(self.fits[mark] | limits, self.cells))
        whole = plain.str.fullmatch("[-+]?[0-9]{1,18}").all()
        # This goes through Python's float(), which rounds correctly; pd.to_numeric does not.
        return self._spread(pd.Series(plain.to_numpy(object).astype(np.int64 if whole else float)))

    @cached_property
    def is_numeric(self) -> bool:
        """Whether the cells are numbers for the most part, and none is a code such as 007."""
        first = self.cells.head(200)
        if sum(map(looks_numeric, first)) < max(len(first) / 2, 1):
            return False
        return not self.cells.str.fullmatch(_CODE).any()

    @cached_property
    def fits(self) -> dict[str, np.ndarray]:
        """For each decimal mark, which cells are numbers with it."""
        return {mark: self.cells.str.fullmatch(_number(mark)).to_numpy(bool) for mark in _OTHER}

    @cached_property
    def proven(self) -> set[str]:
        """The decimal marks that some cell cannot be read without."""
        if not self.is_numeric:
            return set()
        return {mark for mark in _OTHER if (self.fits[mark] & ~self.fits[_OTHER[mark]]).any()}

    def first_doubtful(self, sign: str) -> tuple[str, str] | None:
        """The first cell, with its place, in which `sign` may mark decimals or thousands."""
        doubtful = self.fits["."] & self.fits[","] & self.cells.str.contains(sign, regex=False)
        if not doubtful.any():
            return None
        code = int(np.argmax(doubtful))
        line = self.lines[np.argmax(self.codes == code)]
        return self.cells[code], f"line {line}, column {quote(self.name)}"

    def shows_thousands(self, sign: str) -> bool:
        """Whether `sign` surely groups thousands in some cell, as in 1,234.5 or 1,234,567."""
        if not self.is_numeric:
            return False
        sure = self.cells[self.fits[_OTHER[sign]] & ~self.fits[sign]]
        return bool(sure.str.contains(sign, regex=False).any())

    def _spread(self, values: pd.Series) -> pd.Series:
        array = values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
        spread = pd.api.extensions.take(array, self.codes, allow_fill=True)
        return pd.Series(spread, index=self.lines, copy=False)


def proven_marks(columns: Iterable[TextColumn]) -> set[str]:
    """The decimal marks that these columns surely use."""
    return set().union(*(column.proven for column in columns))


def type_columns(
    columns: dict[int, TextColumn], decimal: str | None, *, commas: bool, seen: str | None = None
) -> dict[int, pd.Series]:
    """Read the text columns of one file, which lend each other evidence of the decimal mark.

    `commas` says that commas separate the file's cells, and `seen` is the mark of any columns
    that were read apart from these.
    """
    if decimal is not None:
        return {place: column.typed(decimal) for place, column in columns.items()}
    marks = proven_marks(columns.values()) | set(seen or "")
    if commas and not marks:
        marks = {"."}
    typed = {}
    for place, column in columns.items():
        # Among decimal points, a quoted "1,2" is as likely a list of ticked boxes.
        if len(column.proven) == 2 or (commas and column.proven == {","} and "." in marks):
            typed[place] = column.text()
            continue
        likely = column.proven or marks
        mark = next(iter(likely)) if len(likely) == 1 else None
        if column.is_numeric:
            _refuse_doubt(column, mark, columns.values())
        typed[place] = column.typed(mark or ".")
    return typed


def _refuse_doubt(column: TextColumn, mark: str | None, columns: Iterable[TextColumn]) -> None:
    for sign in _OTHER:
        doubt = None if sign == mark else column.first_doubtful(sign)
        # A lone 1,234 among decimal points may be a slip for 1.234, so thousands need proof too.
        if doubt is None or (mark and any(other.shows_thousands(sign) for other in columns)):
            continue
        cell, place = doubt
        raise DataError(
            f"{quote(cell)} ({place}) can be read in two ways. Pass "
            f'decimal="{sign}" if it means {cell.replace(sign, ".")}, or '
            f'decimal="{_OTHER[sign]}" if it means {cell.replace(sign, "")}.'
        )
