"""SAS, Stata and SPSS files."""

import io
import re
from typing import Any

import pandas as pd

from jc_jax.data.read.columns import from_stored, place_of
from jc_jax.data.read.options import Options, choose
from jc_jax.data.read.source import CUT_SHORT, check_size
from jc_jax.data.tables.columns import label, widen
from jc_jax.errors import DataError
from jc_jax.guards.text import quote

_CARD = 80  # A transport file is a stack of 80-byte records.


def read(data: bytes, options: Options, *, extension: str) -> pd.DataFrame:
    """Read stored codes, not their labels, with every kind of declared missing value missing."""
    import pyreadstat

    reader = getattr(pyreadstat, f"read_{extension}")
    if extension == "por" and not data.rstrip(b"\r\n \x1a").endswith(b"Z"):
        raise DataError(CUT_SHORT)
    if extension == "xport":
        data = _one_member(data, options.sheet)
    # A portable file names its own characters, and its reader takes no encoding.
    settings = {} if extension == "por" else {"encoding": options.encoding}
    _, about = reader(io.BytesIO(data), metadataonly=True, **settings)
    promised = about.number_rows or 0
    check_size(8 * promised * about.number_columns)
    table, about = reader(io.BytesIO(data), **settings)
    if len(table) < promised or (extension == "xport" and _ends_inside_a_row(data, about)):
        raise DataError(CUT_SHORT)

    for name, kind in about.readstat_variable_types.items():
        if kind == "float" and table[name].dtype.kind == "f":
            table[name] = widen(table[name])
        elif kind.startswith("int") and table[name].dtype == object:
            table[name] = table[name].infer_objects()
    if options.labels:  # A code must go before its label hides it.
        table = options.missing.blank(table, options.id, options.decimal)
    for wanted in options.labels:
        name = table.columns[place_of(wanted, table.columns, "labels")]
        table[name] = _labelled(table[name], about.variable_value_labels.get(name))
    return from_stored(list(table.items()), options)


def _labelled(column: pd.Series, labels: dict[Any, str] | None) -> pd.Series:
    """Replace codes by their labels, in the order of the codes."""
    if not labels:
        raise DataError(f"Column {quote(column.name)} has no value labels. Take it out of labels.")
    present = sorted(code for code in column.dropna().unique() if code != "")
    names = {code: labels.get(code, label(code)) for code in present}
    return column.map(names).astype(pd.CategoricalDtype(list(dict.fromkeys(names.values()))))


def _one_member(data: bytes, wanted: str | None) -> bytes:
    """ReadStat would take a second data set for more rows of the first."""
    if len(data) % _CARD:
        raise DataError(CUT_SHORT)
    found = re.finditer(rb"HEADER RECORD\*{7}MEMB(ER|V8) ", data)
    starts = {match.start(): 8 if match[1] == b"ER" else 32 for match in found}
    members = {}
    for start, end in zip(starts, [*list(starts)[1:], len(data)], strict=False):
        at = start + 2 * _CARD + 8
        members[data[at : at + starts[start]].decode("latin-1").strip()] = data[start:end]
    name = choose(list(members), wanted, kind="data set", option="sheet")
    return data[: min(starts)] + members[name]


def _ends_inside_a_row(data: bytes, about: Any) -> bool:
    """A transport file does not count its rows, but only blanks may follow the last one."""
    first = data.index(b"HEADER RECORD*******OBS") + _CARD
    spare = (len(data) - first) % sum(about.variable_storage_width.values())
    return bool(data[len(data) - spare :].strip(b" \0"))
