"""Where the header and the data stand among the lines of a text file or the rows of a sheet."""

import re
from collections.abc import Mapping, Sequence, Set
from itertools import islice, pairwise

from jc_jax.data.tables.columns import MISSING
from jc_jax.data.tables.numerals import is_numeral
from jc_jax.errors import DataError
from jc_jax.guards.text import quote

CellsByLine = Mapping[int, Sequence[str]]
"""Trimmed cells by the number of their line, without the lines that are blank or skipped."""

FOOT_LINES = 5
"""How many of the last rows are searched for totals."""

_SEARCHED_LINES = 200
_MOST_NOTES = 50
_LIKE_A_VALUE = re.compile(r"[-+−<>≤≥=., ]*[0-9][^A-Za-z]*$|[0-9]{4}-")
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|mean|average|median):?", re.IGNORECASE)


def find_header(rows: CellsByLine, header: int | None) -> int:
    """Return the number of the line that names the columns: `header`, if the user gave it.

    The first candidate is the first line with more than half as many cells filled as the fullest. A
    fuller line of words directly below it takes its place, and so does a header below notes.
    """
    if not rows:
        raise DataError("The file is empty.")
    if header is not None:
        if header not in rows:
            raise DataError(f"header={header} names a line that is empty or past the end.")
        return header
    top = dict(islice(rows.items(), _SEARCHED_LINES))
    filled = {line: sum(map(bool, cells)) for line, cells in top.items()}
    widest = max(filled.values())
    candidate = next(line for line in top if filled[line] > widest / 2)
    # A title or a row of group names is followed by a fuller row of words.
    for line, below in pairwise(line for line in top if line >= candidate):
        if filled[below] <= filled[line] or any(map(is_numeral, top[below])):
            break
        candidate = below
    candidate = _below_notes(top, filled, candidate) or candidate
    if sum(map(is_numeral, top[candidate])) >= filled[candidate] / 2:
        raise DataError(
            f"Line {candidate} should name the columns, but half or more of its cells are numbers. "
            f"Add a line of names, or say which line has them, as in header={candidate}."
        )
    return candidate


def _below_notes(top: CellsByLine, filled: Mapping[int, int], first: int) -> int | None:
    """Find a header that stands under several notes of more than one cell, such as "Site, Mayo".

    Such a header is a line of distinct words, as full as any line below it, and followed by columns
    of numbers that the lines above it do not have. `first` is the candidate so far, and `filled`
    counts each line's cells. None means that the candidate stands.
    """
    lines = [line for line in top if line >= first]
    for position in range(2, min(len(lines) - 1, _MOST_NOTES)):
        line, above, below = lines[position], lines[:position], lines[position + 1 :]
        if not _could_be_names(top[line], [top[other] for other in above + below]):
            continue
        numeric = _numeric_columns([top[other] for other in below[:5]])
        if not numeric or filled[line] < max(filled[other] for other in below):
            continue
        # Lines that have numbers where the table has them are data, and so is all below them.
        lines_like_data = sum(_numeric_columns([top[other]]) >= numeric for other in above)
        # With one column of numbers, a note such as "Year, 2020" may look like data by chance.
        may_be_chance = len(numeric) == 1 and filled[first] != filled[line]
        if lines_like_data > (len(above) / 2 if may_be_chance else 0):
            return None
        if filled[line] > max(filled[other] for other in above) or line - 1 not in top:
            return line
        raise DataError(
            f"Line {first} or line {line} could name the columns. Say which, as in header={line}, "
            "and leave out any lines of units or labels below it with skip."
        )
    return None


def _could_be_names(cells: Sequence[str], others: Sequence[Sequence[str]]) -> bool:
    """Whether the cells are distinct words, of which none recurs in its column as values do."""
    names = [cell for cell in cells if cell]
    if len(set(names) - MISSING) < len(names) or any(map(_LIKE_A_VALUE.match, names)):
        return False
    pairs = (pair for other in others for pair in zip(cells, other, strict=False))
    return not any(name and name == cell for name, cell in pairs)


def _numeric_columns(rows: Sequence[Sequence[str]]) -> set[int]:
    """Return the positions of the columns that hold numbers, and otherwise only missing values."""
    columns = (
        [cell for cell in cells if cell not in MISSING] for cells in zip(*rows, strict=False)
    )
    return {k for k, cells in enumerate(columns) if cells and all(map(is_numeral, cells))}


def find_body(rows: CellsByLine, header: int, codes: Set[str]) -> CellsByLine:
    """Return the lines of data, without the copies of the header that joined files have.

    A line of units under the header is refused, and so is a line of totals at the foot. `codes` are
    the user's spellings of a missing value.
    """
    names = rows[header]
    body = {line: cells for line, cells in rows.items() if line > header and cells != names}
    if not body:
        raise DataError(f"There are no rows of data below the column names on line {header}.")
    _refuse_second_header(dict(islice(body.items(), 3)), MISSING | codes)
    _refuse_summary(body)
    return body


def is_summary(cells: Sequence[str]) -> bool:
    """Whether a row begins with a word such as Total."""
    return _SUMMARY.fullmatch(_first_filled(cells)) is not None


def _first_filled(cells: Sequence[str]) -> str:
    """Return the first cell of a row that is not empty."""
    return next(filter(None, cells), "")


def _refuse_summary(body: CellsByLine) -> None:
    """Refuse a row of totals or means at the foot, which would pass for one more subject."""
    for line in islice(reversed(list(body)), FOOT_LINES):
        word = _first_filled(body[line])
        # A word that opens other rows too is a value, such as an "average" grade.
        if is_summary(body[line]) and list(map(_first_filled, body.values())).count(word) == 1:
            raise DataError(
                f"Line {line} begins with {quote(word)}, so it seems to sum up the rows above. "
                f"Leave it out with skip=[{line}]."
            )


def _refuse_second_header(top: CellsByLine, missing: Set[str]) -> None:
    """Refuse a first line of data that has words above numbers, as a line of units does."""
    (line, first), *others = top.items()
    if not others or any(map(is_numeral, first)):
        return
    words = [
        cell
        for cell, *below in zip(first, *(cells for _, cells in others), strict=False)
        if cell not in missing and all(map(is_numeral, below))
    ]
    if len(words) > 1:
        raise DataError(
            f"Line {line} has words, such as {quote(words[0])}, where the lines below have "
            f"numbers. If they are units or labels, pass skip=[{line}]; if they are the column "
            f"names, pass header={line}."
        )
