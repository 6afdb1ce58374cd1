"""The reader of SAS, Stata and SPSS files, which pyreadstat parses."""

import io
import re
from typing import Any

import pandas as pd

from jc_jax.data.read.columns import column_position, from_stored
from jc_jax.data.read.options import ReadOptions, choose
from jc_jax.data.read.source import CUT_SHORT, check_size
from jc_jax.data.tables.columns import label, widen
from jc_jax.errors import DataError
from jc_jax.guards.text import quote

_RECORD_BYTES = 80  # A transport file is a stack of 80-byte records.


def read(data: bytes, options: ReadOptions, *, extension: str) -> pd.DataFrame:
    """Read a file of the format that pyreadstat calls `extension`.

    A labelled column gives its codes, unless `options.labels` lists it. Every value that the file
    declares to be missing is missing.
    """
    import pyreadstat

    reader = getattr(pyreadstat, f"read_{extension}")
    # An SPSS portable file is padded to its end with the letter Z.
    if extension == "por" and not data.rstrip(b"\r\n \x1a").endswith(b"Z"):
        raise DataError(CUT_SHORT)
    if extension == "xport":
        data = _one_data_set(data, options.sheet)
    # A portable file names its own characters, and its reader takes no encoding.
    settings = {} if extension == "por" else {"encoding": options.encoding}
    _, metadata = reader(io.BytesIO(data), metadataonly=True, **settings)
    declared_rows = metadata.number_rows or 0
    check_size(8 * declared_rows * metadata.number_columns)
    table, metadata = reader(io.BytesIO(data), **settings)
    if len(table) < declared_rows or (extension == "xport" and _ends_inside_a_row(data, metadata)):
        raise DataError(CUT_SHORT)

    for name, kind in metadata.readstat_variable_types.items():
        if kind == "float" and table[name].dtype.kind == "f":
            table[name] = widen(table[name])
        elif kind.startswith("int") and table[name].dtype == object:
            table[name] = table[name].infer_objects()
    if options.labels:  # A missing code must be blanked before its label replaces it.
        table = options.missing.blank(table, options.id, options.decimal)
    for wanted in options.labels:
        name = table.columns[column_position(wanted, table.columns, "labels")]
        table[name] = _labelled(table[name], metadata.variable_value_labels.get(name))
    return from_stored(list(table.items()), options)


def _labelled(column: pd.Series, labels: dict[Any, str] | None) -> pd.Series:
    """Replace a column's codes by their labels, as levels in the order of the codes."""
    if not labels:
        raise DataError(f"Column {quote(column.name)} has no value labels. Take it out of labels.")
    present = sorted(code for code in column.dropna().unique() if code != "")
    names = {code: labels.get(code, label(code)) for code in present}
    return column.map(names).astype(pd.CategoricalDtype(list(dict.fromkeys(names.values()))))


def _one_data_set(data: bytes, wanted: str | None) -> bytes:
    """Cut a SAS transport file down to its opening records and the `wanted` data set.

    pyreadstat would take a second data set for more rows of the first.
    """
    if len(data) % _RECORD_BYTES:
        raise DataError(CUT_SHORT)
    headers = list(re.finditer(rb"HEADER RECORD\*{7}MEMB(ER|V8) ", data))
    bounds = [*(header.start() for header in headers), len(data)]
    members = {}
    for header, end in zip(headers, bounds[1:], strict=True):
        # The name stands in the third record, and has 8 bytes in version 5 and 32 in version 8.
        at = header.start() + 2 * _RECORD_BYTES + 8
        name = data[at : at + (8 if header[1] == b"ER" else 32)].decode("latin-1").strip()
        members[name] = data[header.start() : end]
    name = choose(list(members), wanted, kind="data set", option="sheet")
    return data[: bounds[0]] + members[name]


def _ends_inside_a_row(data: bytes, metadata: Any) -> bool:
    """Whether a SAS transport file was cut short in the middle of a row.

    Such a file does not count its rows, but only blanks may follow the last whole one.
    """
    first = data.index(b"HEADER RECORD*******OBS") + _RECORD_BYTES
    spare = (len(data) - first) % sum(metadata.variable_storage_width.values())
    return bool(data[len(data) - spare :].strip(b" \0"))
