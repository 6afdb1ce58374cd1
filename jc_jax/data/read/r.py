"""The reader of R's .rds and .rda files.

The library rdata parses them. The columns are converted here, because rdata's conversion gives
dates as bare numbers, reads 64-bit integers as floats, and fails on a workspace that also holds a
model.
"""

import codecs
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jc_jax.data.read import r_dates
from jc_jax.data.read.columns import from_stored
from jc_jax.data.read.options import ReadOptions, choose
from jc_jax.data.tables.columns import quiet_nans
from jc_jax.errors import DataError, DataWarning, warn
from jc_jax.guards.text import quote


def read(data: bytes, options: ReadOptions) -> pd.DataFrame:
    """Read one data frame: the file's only object, or one in a workspace or a list."""
    from jc_jax.data.read.r_stream import parse

    parsed, encoding = parse(data)
    root = _RValue(parsed, options.encoding or _codec(encoding))
    if "data.frame" not in root.classes:
        root = _choose_frame(dict(_frames(root)), options.sheet)
    columns = [column for name, node in root.items() for column in _columns(name, node)]
    if len({len(column) for _, column in columns}) > 1:
        raise DataError("The columns of the data frame differ in length.")
    # Identifiers often stand in the row names.
    if row_names := root.strings("row.names"):
        columns.append(("row.names", pd.Series(row_names, dtype=object)))
    return from_stored(columns, options)


def _codec(native: str | None) -> str:
    """Return the encoding of unmarked text, given that of the R session that saved the file.

    A session in the C locale names ASCII, and stores whatever bytes it was given. R reads them back
    as UTF-8.
    """
    try:
        codec = codecs.lookup(native or "ascii").name
    except LookupError:
        return "utf-8"
    return "utf-8" if codec == "ascii" else codec


class _RValue:
    """An R object as rdata parsed it, with the encoding of any text in it that has no mark."""

    def __init__(self, parsed: Any, encoding: str) -> None:
        self.parsed = parsed.referenced_object or parsed
        self.encoding = encoding
        self.type = self.parsed.info.type.name

    def child(self, parsed: Any) -> "_RValue":
        """Wrap a parsed part of this object."""
        return _RValue(parsed, self.encoding)

    @property
    def attributes(self) -> dict[str, "_RValue"]:
        """The object's attributes, by name."""
        return self.child(self.parsed.attributes).pairs() if self.parsed.attributes else {}

    @property
    def classes(self) -> list[str]:
        """The object's classes, as R's ``oldClass`` gives them."""
        return self.strings("class")

    def pairs(self) -> dict[str, "_RValue"]:
        """Return the entries of a pairlist, which is how R stores attributes and workspaces."""
        entries = {}
        link = self
        while link.type == "LIST":
            head, rest = link.parsed.value
            entries[self._decode(self.child(link.parsed.tag).parsed.value)] = self.child(head)
            link = self.child(rest)
        return entries

    def items(self) -> list[tuple[str, "_RValue"]]:
        """Return the named entries of a list. Names may repeat, and are empty where R has none."""
        if self.type != "VEC":
            return []
        names = self.strings("names") or [""] * len(self.parsed.value)
        entries = zip(names, self.parsed.value, strict=False)
        return [(name or "", self.child(entry)) for name, entry in entries]

    def strings(self, attribute: str) -> list[str]:
        """Return an attribute that is a character vector, or else an empty list."""
        node = self.attributes.get(attribute)
        return node.values().tolist() if node and node.type == "STR" else []

    def values(self) -> pd.Series:
        """Return the values of an atomic vector, without regard to its class."""
        value = self.parsed.value
        if self.type == "STR":
            return pd.Series([self._decode(string) for string in value], dtype=object)
        plain = np.ma.getdata(value)
        column = pd.Series(quiet_nans(plain) if self.type == "REAL" else plain)
        if not np.ma.is_masked(value):
            return column
        return column.astype("boolean" if self.type == "LGL" else float).mask(value.mask)

    def _decode(self, string: Any) -> Any:
        """Decode one of R's strings by its mark, if it has one. NA gives None."""
        from rdata.parser import CharFlags

        if string.value is None:
            return None
        if string.info.gp & CharFlags.LATIN1:
            return string.value.decode("cp1252")
        return string.value.decode("utf-8" if string.info.gp & CharFlags.UTF8 else self.encoding)


def _frames(node: _RValue) -> Iterator[tuple[tuple[str, ...], _RValue]]:
    """Yield the data frames in a workspace or a list, each with the names that lead to it."""
    entries = list(node.pairs().items()) or node.items()
    uses = Counter(name for name, _ in entries)
    for number, (name, entry) in enumerate(entries, 1):
        name = name if name and uses[name] == 1 else f"{name}{number}"
        if "data.frame" in entry.classes:
            yield (name,), entry
        # A fitted model is a list too, but the frames inside it are not the user's tables.
        elif entry.type == "VEC" and (not entry.classes or "list" in entry.classes):
            yield from (((name, *path), frame) for path, frame in _frames(entry))


def _choose_frame(frames: dict[tuple[str, ...], _RValue], wanted: str | None) -> _RValue:
    """Pick a data frame by its whole name, such as study$labs, or by a unique last part.

    If none is `wanted`, a lone frame at the top level is taken, whatever the lists beside it hold.
    """
    named = {"$".join(path): frame for path, frame in frames.items()}
    likely: list[tuple[str, ...]]
    if wanted is None:
        likely = [path for path in frames if len(path) == 1]
    else:
        likely = [path for path in frames if path[-1] == wanted and wanted not in named]
    if len(likely) == 1:
        return frames[likely[0]]
    return named[choose(list(named), wanted, kind="data frame", option="sheet")]


def _columns(name: str, node: _RValue) -> Iterator[tuple[str, pd.Series]]:
    """Yield the named columns that one column of a data frame gives: one, several or none."""
    if node.type not in ("LGL", "INT", "REAL", "STR"):
        warn(
            f"Column {quote(name)} is not a plain vector and was left out. To use it, convert it "
            "in R with unlist(), as.numeric() or as.POSIXct().",
            DataWarning,
        )
        return
    values = _by_class(node, name)
    shape = node.attributes.get("dim")
    width = 1 if shape is None else int(shape.values()[1:].prod())
    if width == 1:
        yield name, values
        return
    # A matrix, such as a Surv object, becomes several columns, as in write.csv.
    dimnames = node.attributes.get("dimnames")
    labels = dimnames.child(dimnames.parsed.value[1]) if dimnames else None
    suffixes = labels.values() if labels and labels.type == "STR" else range(1, width + 1)
    height = len(values) // width
    for position, suffix in enumerate(suffixes):
        yield f"{name}.{suffix}", values[position * height :][:height].reset_index(drop=True)


def _by_class(node: _RValue, name: str) -> pd.Series:
    """Convert an atomic vector by its R class: a factor, a date, a 64-bit integer or labelled."""
    values, classes, attributes = node.values(), node.classes, node.attributes
    if "factor" in classes:
        levels = pd.Series(node.strings("levels"), dtype=object)
        labels = levels.reindex(values.fillna(0).astype(int) - 1).to_numpy()
        return pd.Series(pd.Categorical(labels, categories=levels.dropna().unique()))
    if "Date" in classes and node.type != "STR":
        return r_dates.dates(values.astype(float) * r_dates.DAY, name)
    if "POSIXct" in classes:
        zone = next(iter(node.strings("tzone")), None) or ""
        return r_dates.clock_times(values.astype(float), name, zone)
    if "integer64" in classes:
        # The bit64 package keeps its integers in the bits of doubles.
        bits = node.parsed.value.view(np.int64)
        return pd.Series(bits, dtype="Int64").mask(bits == np.iinfo(np.int64).min)
    # haven keeps SPSS's user-missing codes as ordinary values, and lists them beside.
    if "na_values" in attributes:
        values = values.mask(values.isin(attributes["na_values"].values()))
    if "na_range" in attributes:
        values = values.mask(values.between(*attributes["na_range"].values()))
    return values
