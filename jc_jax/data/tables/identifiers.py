"""Which subject each row belongs to."""

import re
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from jc_jax.data.tables.columns import factorize, label, read_column, tidy_labels
from jc_jax.data.tables.table import Table, no_such_column
from jc_jax.errors import DataError
from jc_jax.guards.text import listing, quote

_PLAIN = "0|[1-9][0-9]*"
_WHOLE = r"^\+?0*([0-9]+)(?:\.0*)?$"
_EXPONENT = re.compile(r"[0-9]+(\.[0-9]*)?[eE]\+?[0-9]{1,2}")


class Identified(NamedTuple):
    """The rows of a table that are not empty, and their subjects in order of first appearance."""

    rows: Int[np.ndarray, " rows"]
    subject: Int[np.ndarray, " rows"]
    ids: pd.Index
    """As the user gave them."""
    keys: pd.Index
    """As they are compared: numbers, or unpadded text."""


def identify(table: Table, column: str) -> Identified:
    """Number a table's subjects. Text stays text, so 007 and 7 are two."""
    position = table.find(column)
    if position is None:
        raise no_such_column(column, "The id", [table])
    series = table.series(position)
    numbered = _number_digits(series)
    codes, ids = numbered or factorize(series)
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
        tidy = tidy_labels(np.arange(len(ids)), ids)
        if len(tidy.levels) < len(ids):
            merged, first = np.unique(tidy.codes, return_index=True)
            codes, ids = np.append(tidy.codes, -1)[codes], ids[first[merged >= 0]]
        keys = tidy.levels
    rows = np.arange(len(codes))
    if (nameless := codes < 0).any():
        _check_empty(table, rows[nameless], column)
        rows, codes = rows[~nameless], codes[~nameless]
    return Identified(rows, codes, ids, keys)


def _number_digits(series: pd.Series) -> tuple[np.ndarray, pd.Index] | None:
    """Number text that spells plain whole numbers, which hash several times faster than text."""
    if getattr(series.dtype, "storage", None) != "pyarrow" or series.dtype != "string":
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


def _check_empty(table: Table, rows: np.ndarray, column: str) -> None:
    part = table.frame.iloc[rows]
    filled = np.zeros(len(rows), dtype=bool)
    for _, series in part.items():
        filled |= ~read_column(series).missing
    if filled.any():
        raise DataError(
            f"The id {quote(column)} is missing in {table.name}, in rows "
            f"{listing(part.index[filled])}. Fill it in on every row, or drop those rows."
        )


def match(visits: Identified, subjects: Identified, column: str) -> np.ndarray:
    """Find each subject of the visits among the rows of the subjects."""
    repeated = np.bincount(subjects.subject, minlength=len(subjects.ids)) > 1
    if repeated.any():
        raise DataError(
            f"subjects has more than one row for the {quote(column)} "
            f"{listing(subjects.ids[repeated])}. Keep one row for each subject."
        )
    found = locate(visits.keys, subjects.keys, column)
    if (found < 0).any():
        raise DataError(
            f"visits has subjects that subjects lacks: {quote(column)} "
            f"{listing(visits.ids[found < 0])}. Add them to subjects or drop their visits, and "
            "check that both tables write identifiers alike"
            + (f" (subjects has {listing(subjects.ids[:2])})." if len(subjects.ids) else ".")
        )
    return found


def locate(ours: pd.Index, theirs: pd.Index, column: str) -> np.ndarray:
    """The place of each of our identifiers among theirs, or −1."""
    if _are_numbers(ours) == _are_numbers(theirs):
        found = theirs.get_indexer(ours)
        if _are_numbers(ours) or (found >= 0).all():
            return found
    ours, theirs = _comparable([ours, theirs], column)
    return theirs.get_indexer(ours)


def pool(tables: Sequence[Identified], column: str) -> tuple[np.ndarray, pd.Index]:
    """Number the subjects of several tables together: each row's, and their identifiers."""
    tables = [table for table in tables if len(table.ids)] or tables[:1]
    keys = [table.keys for table in tables]
    if not all(_are_numbers(each) and each.dtype == keys[0].dtype for each in keys):
        keys = _comparable(keys, column)
    codes, distinct = keys[0].append(keys[1:]).factorize()
    if not _are_numbers(distinct) and not any(_as_numbers(each).has_duplicates for each in keys):
        alike = _as_numbers(distinct).duplicated(keep=False)
        if alike.any():
            raise DataError(
                f"The tables of visits have the {quote(column)} {listing(distinct[alike])}, which "
                "are the same as numbers. Write a subject's identifier alike in every table."
            )
    given = [table.ids for table in tables]
    if any(ids.dtype != given[0].dtype for ids in given):
        given = [ids.astype(object) if _is_spelled(ids) else _text(ids) for ids in given]
    # A subject's identifier comes from the first table that spells it out, as 007 does.
    last = np.concatenate([np.full(len(ids), not _is_spelled(ids)) for ids in given])
    order = np.lexsort((last, codes))
    ids = given[0].append(given[1:])[order[np.unique(codes[order], return_index=True)[1]]]
    own = np.split(codes, np.cumsum([len(each) for each in keys])[:-1])
    return np.concatenate([x[table.subject] for x, table in zip(own, tables, strict=True)]), ids


def as_typed(listed: pd.Index, visited: pd.Index, position: np.ndarray) -> pd.Index:
    """The identifiers of the subjects, with the visits' spelling where a 007 has become a 7."""
    if _is_spelled(listed) or not _is_spelled(visited):
        return listed
    ids = _text(listed).to_numpy(copy=True)
    ids[position] = visited.to_numpy(dtype=object)
    return pd.Index(ids)


def _are_numbers(ids: pd.Index) -> bool:
    return ids.dtype.kind in "iuf"


def _text(ids: pd.Index) -> pd.Index:
    return pd.Index([label(each) for each in ids], dtype=object)


def _is_spelled(ids: pd.Index) -> bool:
    """Whether some identifier is text that no whole number would be written as."""
    # The first few mostly settle it, which spares a large study the search.
    return ids.inferred_type == "string" and not all(
        part.str.strip().str.fullmatch(_PLAIN).all() for part in (ids[:100], ids)
    )


def _comparable(keys: Sequence[pd.Index], column: str) -> list[pd.Index]:
    """Each table's identifiers as text, written as numbers if some table stored them so."""
    texts = [tidy_labels(np.arange(len(each)), each).levels.astype(object) for each in keys]
    stored = any(map(_are_numbers, keys))
    # A file's numbers come as text when the reader is told which column is the id.
    if not stored and all(map(_is_spelled, texts)):
        return texts
    numbers = [_as_numbers(text) for text in texts]
    for text, plain in zip(texts, numbers, strict=True):
        if plain.has_duplicates and not stored:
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
    return text.astype(object).str.replace(_WHOLE, r"\1", regex=True)
