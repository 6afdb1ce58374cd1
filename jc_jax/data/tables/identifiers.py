"""Which subject each row belongs to, within one table and between tables.

Within a table, text is compared as text, so 007 and 7 are two subjects. Between tables, one program
may have stored as a number what another kept as text. So 007 meets 7 there, provided that one table
has only plain numbers and none has both spellings.
"""

import re
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from jc_jax.data.tables.columns import factorize, label, read_column, tidy_labels
from jc_jax.data.tables.table import Table
from jc_jax.errors import DataError
from jc_jax.guards.text import listing, quote

_PLAIN_INTEGER = "0|[1-9][0-9]*"
_PADDED_INTEGER = r"^\+?0*([0-9]+)(?:\.0*)?$"
_EXPONENT = re.compile(r"[0-9]+(\.[0-9]*)?[eE]\+?[0-9]{1,2}")


class RowSubjects(NamedTuple):
    """The subject of each row of a table. Subjects are numbered as they first appear."""

    rows: Int[np.ndarray, " rows"]
    """The positions in the table of the rows that are not empty."""
    subject: Int[np.ndarray, " rows"]
    """For each of those rows, the number of its subject."""
    ids: pd.Index
    """Each subject's identifier, as the user gave it."""
    keys: pd.Index
    """Each subject's identifier in the form that is compared: a number, or trimmed text."""


def identify(table: Table, column: str) -> RowSubjects:
    """Number the subjects of a table by its `column` of identifiers.

    A row with no identifier is left out if it is empty, and is otherwise refused.
    """
    series = table.series(table.require(column, "The id"))
    series, repeats = _runs(series)
    numbered = _factorize_digits(series)
    codes, ids = numbered or factorize(series)
    codes = codes if repeats is None else codes.repeat(repeats)
    keys = ids
    if ids.dtype.kind == "f" and len(ids):
        exact_up_to = 2.0 ** (24 if ids.dtype.itemsize == 4 else 53)
        if np.abs(ids.to_numpy(dtype=float)).max() >= exact_up_to:
            raise DataError(
                f"The id {quote(column)} of {table.name} holds numbers too long to be stored "
                "exactly, so two subjects may have become one. Read that column as text."
            )
        # R, SPSS and SAS store a typed 7 as 7.0, and so does pandas beside an empty row.
        if (ids.to_numpy(dtype=float) % 1 == 0).all():
            keys = ids = ids.astype(np.int64)
    elif ids.dtype.kind not in "iu" and not numbered:
        # Identifiers that differ only in their padding are one subject.
        tidy = tidy_labels(np.arange(len(ids)), ids)
        if len(tidy.levels) < len(ids):
            merged, first = np.unique(tidy.codes, return_index=True)
            codes = np.append(tidy.codes, -1)[codes]
            ids = ids[first[merged >= 0]]
        keys = tidy.levels
    rows = np.arange(len(codes))
    if (nameless := codes < 0).any():
        _require_empty(table, rows[nameless], column)
        rows, codes = rows[~nameless], codes[~nameless]
    return RowSubjects(rows, codes, ids, keys)


def _is_arrow_text(series: pd.Series) -> bool:
    return getattr(series.dtype, "storage", None) == "pyarrow" and series.dtype == "string"


def _runs(series: pd.Series) -> tuple[pd.Series, np.ndarray | None]:
    """Reduce text to the first cell of each run of equal ones, and give the lengths of the runs.

    This is only for speed, since a subject's rows mostly stand together. Any other column is
    returned whole, with no lengths.
    """
    if not _is_arrow_text(series) or series.hasnans or len(series) < 2:
        return series, None
    cells = series.array
    starts = np.flatnonzero(np.append(True, np.asarray(cells[1:] != cells[:-1], dtype=bool)))
    return pd.Series(cells.take(starts)), np.diff(starts, append=len(cells))


def _factorize_digits(series: pd.Series) -> tuple[np.ndarray, pd.Index] | None:
    """Factorize text that spells plain whole numbers, or return None for any other column.

    This is only for speed: integers hash several times faster than text.
    """
    if not _is_arrow_text(series):
        return None
    if series.hasnans or not series.str.isdecimal().all() or series.str.startswith("0").any():
        return None
    try:
        codes, numbers = pd.factorize(series.astype("int64[pyarrow]").to_numpy())
    except ValueError:  # too long, or digits of another script
        return None
    row = np.empty(len(numbers), dtype=np.intp)
    row[codes] = np.arange(len(codes))
    return codes, pd.Index(series.array.take(row))


def _require_empty(table: Table, rows: np.ndarray, column: str) -> None:
    """Refuse any of these rows, which have no identifier, that holds a value."""
    part = table.frame.iloc[rows]
    filled = np.zeros(len(rows), dtype=bool)
    for _, series in part.items():
        filled |= ~read_column(series).missing
    if filled.any():
        raise DataError(
            f"The id {quote(column)} is missing in {table.name}, in rows "
            f"{listing(part.index[filled])}. Fill it in on every row, or drop those rows."
        )


def match(visits: RowSubjects, subjects: RowSubjects, column: str) -> np.ndarray:
    """Return the position of each subject of the visits in the table of subjects.

    Each must stand there exactly once. `column` names the identifiers in messages.
    """
    repeated = np.bincount(subjects.subject, minlength=len(subjects.ids)) > 1
    if repeated.any():
        raise DataError(
            f"subjects has more than one row for the {quote(column)} "
            f"{listing(subjects.ids[repeated])}. Keep one row for each subject."
        )
    position = locate_identifiers(visits.keys, subjects.keys, column)
    if (position < 0).any():
        raise DataError(
            f"visits has subjects that subjects lacks: {quote(column)} "
            f"{listing(visits.ids[position < 0])}. Add them to subjects or drop their visits, and "
            "check that both tables write identifiers alike"
            + (f" (subjects has {listing(subjects.ids[:2])})." if len(subjects.ids) else ".")
        )
    return position


def locate_identifiers(wanted: pd.Index, known: pd.Index, column: str) -> np.ndarray:
    """Return the position of each `wanted` identifier among the `known` ones, or −1."""
    if _are_numbers(wanted) == _are_numbers(known):
        position = known.get_indexer(wanted)
        if _are_numbers(wanted) or (position >= 0).all():
            return position
    wanted, known = _comparable([wanted, known], column)
    return known.get_indexer(wanted)


def pool(tables: Sequence[RowSubjects], column: str) -> tuple[np.ndarray, pd.Index]:
    """Number the subjects of several tables together.

    Return the subject of each row, with the tables put end to end, and each subject's identifier.
    """
    tables = [table for table in tables if len(table.ids)] or tables[:1]
    keys = [table.keys for table in tables]
    if not all(_are_numbers(index) and index.dtype == keys[0].dtype for index in keys):
        keys = _comparable(keys, column)
    codes, distinct = keys[0].append(keys[1:]).factorize()
    if not _are_numbers(distinct) and not any(_as_numbers(index).has_duplicates for index in keys):
        alike = _as_numbers(distinct).duplicated(keep=False)
        if alike.any():
            raise DataError(
                f"The tables of visits have the {quote(column)} {listing(distinct[alike])}, which "
                "are the same as numbers. Write a subject's identifier alike in every table."
            )
    given = [table.ids for table in tables]
    if any(ids.dtype != given[0].dtype for ids in given):
        given = [ids.astype(object) if _is_spelled(ids) else _as_text(ids) for ids in given]
    # A subject's identifier comes from the first table that spells it out, as 007 does.
    is_plain = np.concatenate([np.full(len(ids), not _is_spelled(ids)) for ids in given])
    order = np.lexsort((is_plain, codes))
    ids = given[0].append(given[1:])[order[np.unique(codes[order], return_index=True)[1]]]
    starts = np.cumsum([0, *map(len, keys)])
    subjects = [codes[starts[k] + table.subject] for k, table in enumerate(tables)]
    return np.concatenate(subjects), ids


def as_typed(listed: pd.Index, visited: pd.Index, position: np.ndarray) -> pd.Index:
    """Return the `listed` identifiers, spelled as in the visits where a 007 has become a 7.

    `visited` are the identifiers of the visits, and `position` is the place of each in `listed`.
    """
    if _is_spelled(listed) or not _is_spelled(visited):
        return listed
    ids = _as_text(listed).to_numpy(copy=True)
    ids[position] = visited.to_numpy(dtype=object)
    return pd.Index(ids)


def _are_numbers(ids: pd.Index) -> bool:
    """Whether identifiers are stored as numbers."""
    return ids.dtype.kind in "iuf"


def _as_text(ids: pd.Index) -> pd.Index:
    """Write identifiers as text, with 7.0 as "7"."""
    return pd.Index(list(map(label, ids)), dtype=object)


def _is_spelled(ids: pd.Index) -> bool:
    """Whether some identifier is text that differs from a plain whole number, as 007 does."""
    # The first few mostly settle it, which spares a large study the search.
    return ids.inferred_type == "string" and not all(
        part.str.strip().str.fullmatch(_PLAIN_INTEGER).all() for part in (ids[:100], ids)
    )


def _comparable(keys: Sequence[pd.Index], column: str) -> list[pd.Index]:
    """Return each table's identifiers as text that can be compared between the tables.

    If some table has only numbers, all are written as numbers, so that 007 meets 7. That is not
    done where it would merge two subjects of one table.
    """
    texts = [tidy_labels(np.arange(len(index)), index).levels.astype(object) for index in keys]
    stored_as_numbers = any(map(_are_numbers, keys))
    # A file's numbers come as text when the reader is told which column is the id.
    if not stored_as_numbers and all(map(_is_spelled, texts)):
        return texts
    numbers = [_as_numbers(text) for text in texts]
    for text, plain in zip(texts, numbers, strict=True):
        if plain.has_duplicates and not stored_as_numbers:
            return texts
        if plain.has_duplicates:
            raise DataError(
                f"The id {quote(column)} is a number in one table and text in the other, where "
                f"{listing(text[plain.duplicated(keep=False)])} are the same as numbers. "
                "Read that column as text in both."
            )
    return numbers


def _as_numbers(text: pd.Index) -> pd.Index:
    """Write identifiers as they would be after being stored as numbers, without rounding them."""
    if text.str.contains("[0-9.][eE]").any():  # R writes 100000 as 1e+05.
        text = pd.Index([f"{Decimal(x):f}" if _EXPONENT.fullmatch(x) else x for x in text])
    return text.astype(object).str.replace(_PADDED_INTEGER, r"\1", regex=True)
