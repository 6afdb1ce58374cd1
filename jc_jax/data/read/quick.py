"""The fast path for a long and regular text file: pandas' C parser, followed by checks.

`delimited` defines what a text file means, and this module must give the same table. pandas alone
does not: it pads short lines and drops leading zeros without a word, and it keeps no line numbers
for messages. So bytes are counted to show that nothing was padded or dropped, and any file that is
irregular or in doubt is left to `delimited`.

The second reader is kept for its speed. On 200,000 visits in nine columns, ``read_table`` takes 1.3
times as long as ``pandas.read_csv`` by this path, and 20 times as long line by line. Having pandas
read every cell as text, to be typed afterwards, takes 7 times as long.
"""

import io
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jc_jax.data.read.columns import identifiers, place_of
from jc_jax.data.read.layout import FOOT, Rows, is_summary
from jc_jax.data.read.numbers import (
    LONG_INTEGER,
    TRUTH,
    TextColumn,
    file_marks,
    proven_marks,
    type_columns,
)
from jc_jax.data.read.options import Options
from jc_jax.data.tables.columns import MISSING
from jc_jax.data.tables.numerals import is_numeral
from jc_jax.errors import DataError

_ROUNDS_CORRECTLY = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
_BLOCK = 2**17  # Small enough for the temporary arrays to stay in the processor's cache.


def read_quickly(
    data: bytes, separator: str, header: int, names: Sequence[str], sample: Rows, options: Options
) -> pd.DataFrame | None:
    """Read the lines below line `header`, of which `sample` holds the first."""
    if (
        separator not in ",;\t|"
        or max(options.skip, default=0) >= min(sample)
        or any(len(cells) != len(names) for cells in sample.values())
    ):
        return None
    stream = io.BytesIO(data)
    for _ in range(min(sample) - 1):
        stream.readline()
    start = stream.tell()

    id_place = place_of(options.id, names)
    first = pd.DataFrame(list(sample.values()), dtype=object)
    heads = {place: TextColumn.of(first[place]) for place in first}
    values = [head for place, head in heads.items() if place != id_place]
    marks = set(options.decimal or file_marks(values, commas=separator == ","))
    mark = marks.pop() if len(marks) == 1 and marks != {separator} else None
    as_text = {
        place: "category" if len(head.cells) < 20 and _are_words(head.cells) else "object"
        for place, head in heads.items()
        if head.has_words
    }
    # Text is read fastest when pandas finds it by itself, which is checked below.
    if id_place in as_text:
        as_text[id_place] = "found"
    settings: dict[str, Any] = {"sep": separator, "names": list(heads), "decimal": mark or "."}
    settings["skipinitialspace"] = data.find(b" ", start) >= 0
    if not _ROUNDS_CORRECTLY and _has_long_numbers(data, start, mark or "."):
        settings["float_precision"] = "round_trip"

    def parse(text: dict[int, str], only: list[int] | None = None) -> pd.DataFrame:
        stream.seek(start)
        missing = {place: [] if place in text else list(MISSING) for place in heads}
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            return pd.read_csv(
                stream,
                header=None,
                dtype={place: dtype for place, dtype in text.items() if dtype != "found"},
                usecols=only,
                na_values=missing,
                keep_default_na=False,
                **settings,
            )

    try:
        table = parse(as_text)
    except (ValueError, TypeError, OverflowError):
        return None
    # Categories are the fastest way to read text, but pandas may make numbers of them.
    for place, dtype in as_text.items():
        if dtype == "category" and not _are_words(table[place].cat.categories):
            return None
        if dtype == "found" and pd.api.types.infer_dtype(table[place]) != "string":
            table[place] = parse({place: "object"}, [place])[place]
    signed_id = id_place is not None and data.find(b"+", start) >= 0
    again = [
        place
        for place in table
        if place not in as_text
        and (
            not _is_sound(table[place], floats=mark is not None and place != id_place)
            or (place == id_place and signed_id)
        )
    ]
    if again:
        table[again] = parse(dict.fromkeys(again, "object"), again)
    text_places = [*as_text, *again]

    if not _adds_up(data, start, separator, table, text_places):
        return None

    # A repeated header makes every column text.
    if len(text_places) == len(names) and table[0].astype(str).str.strip().eq(names[0]).any():
        return None
    columns = {place: TextColumn.of(table[place]) for place in text_places if place != id_place}
    if id_place in text_places:
        cells = table[id_place].astype(str).str.strip()
        table[id_place] = cells.mask(cells.isin(MISSING))
    elif id_place is not None:
        table[id_place] = identifiers(table[id_place])
    if mark and not options.decimal and proven_marks(columns.values()) - {mark}:
        return None
    foot = data[-(2**16) :].decode(errors="ignore").rstrip(f"\r\n {separator}").split("\n")[-FOOT:]
    if any(is_summary([cell.strip('" \r') for cell in line.split(separator)]) for line in foot):
        return None
    try:
        typed = type_columns(columns, options.decimal, commas=separator == ",", seen=mark)
    except DataError:
        # Only the other reader knows the line to name.
        return None
    for place, column in typed.items():
        table[place] = column
    table.columns = list(names)
    return table


def _are_words(cells: Iterable[object]) -> bool:
    return all(
        isinstance(cell, str) and not is_numeral(cell) and cell.lower() not in TRUTH
        for cell in cells
    )


def _is_sound(column: pd.Series, *, floats: bool) -> bool:
    """Whether pandas read numbers, and none so large that it may be a code."""
    if column.dtype.kind not in ("if" if floats else "i"):
        return False
    values = column.to_numpy()
    return not (np.fmax.reduce(values) >= LONG_INTEGER or np.fmin.reduce(values) <= -LONG_INTEGER)


def _adds_up(
    data: bytes, start: int, separator: str, table: pd.DataFrame, text_places: list[int]
) -> bool:
    """Whether each line was full, and every leading zero of the file is in a column of text."""
    separators, zeros = _tally(data, start - 1, separator)
    separators -= len(table) * (table.shape[1] - 1)
    quoted = data.find(b'"', start) >= 0
    for place in text_places:
        column = table[place]
        # A quoted separator could make up for the one that a short line lacks.
        if zeros or (quoted and separator in "".join(column.unique())):
            joined = "\n".join(["", *column.to_numpy(object), ""]).encode()
            if joined.count(b"\n") != len(table) + 1:
                return False
            in_text = _tally(joined, 0, separator)
            separators, zeros = separators - in_text[0], zeros - in_text[1]
    return separators == zeros == 0


def _blocks(data: bytes, start: int, overlap: int) -> Iterator[np.ndarray]:
    array = np.frombuffer(data, np.uint8)
    for at in range(start, len(array), _BLOCK):
        yield array[at : at + _BLOCK + overlap]


def _tally(data: bytes, start: int, separator: str) -> tuple[int, int]:
    """Count the separators, and the whole numbers that begin with a needless zero."""
    separators = zeros = 0
    for block in _blocks(data, start, overlap=2):
        is_separator = block == ord(separator)
        separators += int(np.count_nonzero(is_separator[:_BLOCK]))
        # Line ends, tabs, spaces and quotation marks all come before "#".
        opens = is_separator[:-2] | (block[:-2] < ord("#"))
        padded = (block[1:-1] == ord("0")) & (block[2:] - ord("0") < 10)
        zeros += int(np.count_nonzero(opens & padded))
    return separators, zeros


def _has_long_numbers(data: bytes, start: int, mark: str) -> bool:
    """Before 3.1, pandas' fast conversion is exact only up to 15 digits and with no exponent."""
    for block in _blocks(data, start, overlap=16):
        run = (block - ord("0") < 10) | (block == ord(mark))
        if (run[:-1] & (block[1:] | 32 == ord("e"))).any():
            return True
        # These steps leave the starts of runs of 17: 16 digits and the mark.
        for step in (1, 2, 4, 8, 1):
            run = run[:-step] & run[step:]
        if run.any():
            return True
    return False
