"""The one parser of numbers that are written as text, such as 8,5 or 1 200 or >1.500.

A numeral is a number, or a limit of detection: a number with a sign such as < before it. Most
numerals have one reading. A few, such as 1.200, have a reading for each decimal mark, and the
caller must settle those: `jc_jax.data.read.numbers` does so for a file, and
`jc_jax.data.tables.columns` for a table in memory.
"""

import re
from functools import cached_property

import numpy as np
import pandas as pd

OTHER_MARK = {".": ",", ",": "."}
"""For each decimal mark, the character that may then group thousands."""

LIMIT_SIGN = "(?:[<>]=?|[≤≥]) *"
"""What stands before a limit of detection."""

# These group thousands under either decimal mark.
_SPACERS = " '’\u00a0\u202f\u2009"
_SIGN = "[-+−]?"
_BEFORE_A_LIMIT = "<>=≤≥ "
_THREE_DECIMALS = re.compile(r"[-+]?[1-9][0-9]{0,2}\.[0-9]{3}")
_TO_STANDARD = {
    mark: str.maketrans(f"{mark}−", ".-", grouping + _SPACERS)
    for mark, grouping in OTHER_MARK.items()
}
_FEW_CELLS = 100
"""Up to so many cells, a loop is faster than one call of pandas."""


def _pattern(mark: str) -> str:
    """Return the pattern of a numeral with this decimal mark, in syntax that Arrow also takes."""
    groups = f"(?:[{OTHER_MARK[mark]}][0-9]{{3}})+|(?:[{_SPACERS}][0-9]{{3}})+"
    decimals = f"(?:[{mark}][0-9]*)?"
    grouped = f"[1-9][0-9]{{0,2}}(?:{groups}){decimals}"
    plain = f"(?:[0-9]+{decimals}|[{mark}][0-9]+)(?:[eE]{_SIGN}[0-9]+)?"
    infinity = "[Ii]nf(?:inity)?|INF(?:INITY)?"
    return f"(?:{LIMIT_SIGN})?{_SIGN}(?:{plain}|{grouped}|{infinity})"


_PATTERNS = {mark: _pattern(mark) for mark in OTHER_MARK}
_ANY_NUMERAL = re.compile("|".join(_PATTERNS.values()))


def is_numeral(cell: str) -> bool:
    """Whether a trimmed cell is a number or a limit, with either decimal mark."""
    return _ANY_NUMERAL.fullmatch(cell) is not None


def _matching(cells: pd.Series, pattern: str) -> np.ndarray:
    """Return which cells match a pattern from their first character to their last."""
    if len(cells) > _FEW_CELLS:
        return cells.str.fullmatch(pattern).to_numpy(bool)
    return np.array([re.fullmatch(pattern, cell) is not None for cell in cells.tolist()], bool)


def _standard(numeral: str, mark: str) -> str:
    """Rewrite one numeral with a decimal point and no grouping."""
    digits = numeral.lstrip(_BEFORE_A_LIMIT)
    sign = numeral.removesuffix(digits)
    digits = digits.translate(_TO_STANDARD[mark])
    # The limit >1.500 would still look ambiguous, so it becomes >1.5.
    if sign and _THREE_DECIMALS.fullmatch(digits):
        digits = digits.rstrip("0").removesuffix(".")
    return sign + digits


class Numerals:
    """Trimmed cells of text, any of which may be a numeral.

    Every array that a method or property returns has one entry for each cell.
    """

    def __init__(self, cells: pd.Series | pd.Index) -> None:
        self.cells = pd.Series(cells.array, dtype=str)

    @cached_property
    def fits(self) -> dict[str, np.ndarray]:
        """For each decimal mark, which cells are numerals with that mark."""
        return {mark: _matching(self.cells, pattern) for mark, pattern in _PATTERNS.items()}

    @property
    def readable(self) -> np.ndarray:
        """Which cells are numerals with one decimal mark or the other."""
        return self.fits["."] | self.fits[","]

    @cached_property
    def side(self) -> np.ndarray:
        """−1 for a cell that begins with "less than", 1 for "greater than", and otherwise 0."""
        return 1.0 * _matching(self.cells, "[>≥].*") - _matching(self.cells, "[<≤].*")

    @cached_property
    def proven(self) -> set[str]:
        """The decimal marks that some cell cannot be read without."""
        return {mark for mark in OTHER_MARK if self.needs(mark).any()}

    def needs(self, mark: str) -> np.ndarray:
        """Return which cells are numerals with this decimal mark only, as 8,5 is with the comma."""
        return self.fits[mark] & ~self.fits[OTHER_MARK[mark]]

    def has(self, character: str) -> np.ndarray:
        """Return which cells contain a character."""
        return _matching(self.cells, f".*[{character}].*")

    def ambiguous(self, character: str) -> np.ndarray:
        """Return the cells in which a point, or a comma, may mark decimals or group thousands."""
        both = self.fits["."] & self.fits[","]
        return both & self.has(character) if both.any() else both

    def standard(self, mark: str) -> np.ndarray:
        """Return the cells, with each numeral of this mark given a point and no grouping."""
        cells = self.cells.to_numpy(object).copy()
        # Most numbers are standard already, and are spared the loop.
        plain = "[-+0-9.eE]*" if mark == "." else "[-+0-9eE]*"
        changed = self.fits[mark] & ~_matching(self.cells, plain)
        cells[changed] = [_standard(cell, mark) for cell in cells[changed]]
        return cells

    def values(self, mark: str) -> np.ndarray:
        """Return each cell's number or limit, with NaN where it is no numeral with this mark."""
        values = np.full(len(self.cells), np.nan)
        if self.fits[mark].any():
            digits = self.standard(mark)
            limits = self.side != 0
            digits[limits] = [cell.lstrip(_BEFORE_A_LIMIT) for cell in digits[limits]]
            # This goes through Python's float(), which rounds correctly; pd.to_numeric does not.
            values[self.fits[mark]] = digits[self.fits[mark]].astype(float)
        return values


def rewritten_from(levels: pd.Index, typed: pd.Index) -> np.ndarray:
    """Return a matrix that says whether reading a file turns each `typed` label into each level.

    It has a row for each of `levels`. A user, or a stored fit, may name the level <0,5, which
    stands in the table as <0.5.
    """
    numerals = Numerals(typed)
    labels = levels.to_numpy(object)[:, None]
    point, comma = (labels == numerals.standard(mark) for mark in OTHER_MARK)
    return point | comma
