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

from jc_jax.data.read.columns import column_position, identifiers
from jc_jax.data.read.layout import FOOT_LINES, CellsByLine, is_summary
from jc_jax.data.read.numbers import TextColumn, file_marks, proven_marks, type_columns
from jc_jax.data.read.options import ReadOptions
from jc_jax.data.tables.columns import MISSING, TRUE_FALSE
from jc_jax.data.tables.numerals import is_numeral
from jc_jax.errors import DataError

_PANDAS_ROUNDS_CORRECTLY = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
_LONG_INTEGER = 10**15
"""From this size on, a float may drop digits, and a whole number is more often a code."""
_BLOCK_BYTES = 2**17  # Small enough for the temporary arrays to stay in the processor's cache.


def read_quickly(
    data: bytes, separator: str, names: Sequence[str], sample: CellsByLine, options: ReadOptions
) -> pd.DataFrame | None:
    """Read the data of a text file with pandas, or return None if the file is irregular.

    `names` are the cells of the header. `sample` holds the first lines of data, already read line
    by line, from which the decimal mark and the columns of text are foreseen.
    """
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

    id_position = column_position(options.id, names)
    positions = list(range(len(names)))
    sample_cells = pd.DataFrame(list(sample.values()), dtype=object)
    sampled = [TextColumn.of(sample_cells[position]) for position in positions]
    measured = [column for column in sampled if column.name != id_position]
    marks = set(options.decimal or file_marks(measured, commas=separator == ","))
    mark = marks.pop() if len(marks) == 1 and marks != {separator} else None
    text_dtypes = {
        position: "category" if len(column.cells) < 20 and _are_words(column.cells) else "object"
        for position, column in enumerate(sampled)
        if column.has_words
    }
    # Text is read fastest when pandas finds it by itself, which is checked below.
    if id_position in text_dtypes:
        text_dtypes[id_position] = "inferred"
    settings: dict[str, Any] = {"sep": separator, "names": positions, "decimal": mark or "."}
    settings["skipinitialspace"] = data.find(b" ", start) >= 0
    if not _PANDAS_ROUNDS_CORRECTLY and _has_long_numbers(data, start, mark or "."):
        settings["float_precision"] = "round_trip"

    def parse(text: dict[int, str], only: list[int] | None = None) -> pd.DataFrame:
        """Parse all columns or `only` some, with `text` giving the types of those of text."""
        stream.seek(start)
        missing = {position: [] if position in text else list(MISSING) for position in positions}
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            return pd.read_csv(
                stream,
                header=None,
                dtype={position: dtype for position, dtype in text.items() if dtype != "inferred"},
                usecols=only,
                na_values=missing,
                keep_default_na=False,
                **settings,
            )

    try:
        table = parse(text_dtypes)
    except (ValueError, TypeError, OverflowError):
        return None
    # Categories are the fastest way to read text, but pandas may make numbers of them.
    for position, dtype in text_dtypes.items():
        if dtype == "category" and not _are_words(table[position].cat.categories):
            return None
        if dtype == "inferred" and pd.api.types.infer_dtype(table[position]) != "string":
            table[position] = parse({position: "object"}, [position])[position]
    # pandas reads the identifier +7 as 7, so with any plus sign the identifiers are read as text.
    signed_id = id_position is not None and data.find(b"+", start) >= 0
    misread = [
        position
        for position in table
        if position not in text_dtypes
        and (
            not _are_numbers(table[position], floats=mark is not None and position != id_position)
            or (position == id_position and signed_id)
        )
    ]
    if misread:
        table[misread] = parse(dict.fromkeys(misread, "object"), misread)
    text_positions = [*text_dtypes, *misread]

    if not _bytes_add_up(data, start, separator, table, text_positions):
        return None

    # A repeated header makes every column text.
    if len(text_positions) == len(names) and table[0].astype(str).str.strip().eq(names[0]).any():
        return None
    columns = {k: TextColumn.of(table[k]) for k in text_positions if k != id_position}
    if id_position in text_positions:
        cells = table[id_position].astype(str).str.strip()
        table[id_position] = cells.mask(cells.isin(MISSING))
    elif id_position is not None:
        table[id_position] = identifiers(table[id_position])
    # The sample's decimal mark was used for the whole file, so no later cell may contradict it.
    if mark and not options.decimal and proven_marks(columns.values()) - {mark}:
        return None
    tail = data[-(2**16) :].decode(errors="ignore").rstrip(f"\r\n {separator}")
    foot = tail.split("\n")[-FOOT_LINES:]
    if any(is_summary([cell.strip('" \r') for cell in line.split(separator)]) for line in foot):
        return None
    try:
        typed = type_columns(columns, options.decimal, commas=separator == ",", seen=mark)
    except DataError:
        # Only the line-by-line reader knows which line to name in the message.
        return None
    for position, column in typed.items():
        table[position] = column
    table.columns = list(names)
    return table


def _are_words(cells: Iterable[object]) -> bool:
    """Whether every cell is text that pandas would read as neither a number nor a truth value."""
    return all(
        isinstance(cell, str) and not is_numeral(cell) and cell.lower() not in TRUE_FALSE
        for cell in cells
    )


def _are_numbers(column: pd.Series, *, floats: bool) -> bool:
    """Whether pandas read a column as numbers, none of which is so long that it may be a code.

    Floats are accepted only if `floats` is true. They depend on the decimal mark, and an identifier
    such as 1.10 would lose its last digit.
    """
    if column.dtype.kind not in ("if" if floats else "i"):
        return False
    values = column.to_numpy()
    return not (np.fmax.reduce(values) >= _LONG_INTEGER or np.fmin.reduce(values) <= -_LONG_INTEGER)


def _bytes_add_up(
    data: bytes, start: int, separator: str, table: pd.DataFrame, text_positions: list[int]
) -> bool:
    """Whether pandas padded no short line and dropped no leading zero.

    The data must hold exactly the separators that full lines need, plus those inside cells of text.
    Every number with a leading zero must be in a column that was kept as text.
    """
    separators, zeros = _count_separators_and_zeros(data, start - 1, separator)
    separators -= len(table) * (table.shape[1] - 1)
    quoted = data.find(b'"', start) >= 0
    for position in text_positions:
        column = table[position]
        # A quoted separator could make up for the one that a short line lacks.
        if zeros or (quoted and separator in "".join(column.unique())):
            joined = "\n".join(["", *column.to_numpy(object), ""]).encode()
            if joined.count(b"\n") != len(table) + 1:
                return False
            separators_in_text, zeros_in_text = _count_separators_and_zeros(joined, 0, separator)
            separators -= separators_in_text
            zeros -= zeros_in_text
    return separators == zeros == 0


def _blocks(data: bytes, start: int, overlap: int) -> Iterator[np.ndarray]:
    """Yield the bytes from `start` on in blocks, each reaching `overlap` bytes into the next."""
    array = np.frombuffer(data, np.uint8)
    for at in range(start, len(array), _BLOCK_BYTES):
        yield array[at : at + _BLOCK_BYTES + overlap]


def _count_separators_and_zeros(data: bytes, start: int, separator: str) -> tuple[int, int]:
    """Count the separators, and the whole numbers that begin with a needless zero."""
    separators = zeros = 0
    for block in _blocks(data, start, overlap=2):
        is_separator = block == ord(separator)
        separators += int(np.count_nonzero(is_separator[:_BLOCK_BYTES]))
        # Line ends, tabs, spaces and quotation marks all come before "#".
        opens = is_separator[:-2] | (block[:-2] < ord("#"))
        padded = (block[1:-1] == ord("0")) & (block[2:] - ord("0") < 10)
        zeros += int(np.count_nonzero(opens & padded))
    return separators, zeros


def _has_long_numbers(data: bytes, start: int, mark: str) -> bool:
    """Whether some number has more than 15 digits or an exponent.

    Before version 3.1, pandas' fast conversion may round such a number wrongly.
    """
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
