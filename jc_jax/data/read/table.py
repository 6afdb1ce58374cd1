"""`read_table`, which reads a file of any format and reports every failure as a `DataError`."""

import gzip
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from jc_jax.data.read import delimited, parquet, r, readstat, workbook
from jc_jax.data.read.columns import finish
from jc_jax.data.read.missing import MissingCodes
from jc_jax.data.read.options import ReadOptions
from jc_jax.data.read.source import load
from jc_jax.errors import DataError
from jc_jax.guards.text import quote

Reader = Callable[[bytes, ReadOptions], pd.DataFrame]
Codes = float | str | Iterable[float | str]

# Formats are told by their first bytes, since many an ".xls" is text and many a ".dat" is not.
_FORMATS: dict[bytes, Reader] = {
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": workbook.read,
    rb"PAR1[\x00-\x1f]": parquet.read,
    rb"(RD[XAB][23]\r?\n)?([XB]\n[\0\2\3]\0\0|A\r?\n[23]\r?\n)": r.read,
    rb"\$FL[23]": partial(readstat.read, extension="sav"),
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01": partial(readstat.read, extension="dta"),
    rb"\0{12}\xc2\xea\x81\x60": partial(readstat.read, extension="sas7bdat"),
    rb"HEADER RECORD\*{7}LIB": partial(readstat.read, extension="xport"),
    rb"(?s).{456,470}SPSSPORT": partial(readstat.read, extension="por"),
}
_UNPACKING_ERRORS = (EOFError, gzip.BadGzipFile, lzma.LZMAError, zipfile.BadZipFile, zlib.error)
_OPTIONAL_PACKAGES = ("pyarrow", "pyreadstat", "python-calamine", "rdata")


def read_table(
    path: str | os.PathLike[str],
    *,
    id: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    member: str | None = None,
    header: int | None = None,
    skip: Iterable[int] = (),
    pad: bool = False,
    rename_repeats: bool = False,
    labels: Iterable[str] = (),
    missing: Codes | Mapping[str, Codes] | MissingCodes | None = None,
) -> pd.DataFrame:
    """Read a study's file into a table.

    The format is told from the content: CSV or other delimited text, xlsx, xls, ods, Parquet, SAS
    (sas7bdat, xpt), Stata, SPSS (sav, por), .rds or .rda, plain or packed with gzip, bzip2, xz or
    zip. All but text need the ``files`` extra. Most files need no option; one that can be read in
    two ways raises an error that names the option to pass.

    Parameters
    ----------
    path
        A local file.
    id
        The column of identifiers, which then stays text as written, so that ``1.10`` and ``1.1``
        are two subjects. Leading zeros and long integers are kept in any column.
    encoding
        The encoding of the file's text, such as ``"cp1252"``. A byte-order mark overrules it.
    separator
        The character between the cells of a text file. ``" "`` means any run of spaces.
    decimal
        The decimal mark, ``"."`` or ``","``. The other one is then taken to group thousands.
        It holds for every number and limit that is written as text, in a file of any format.
    sheet
        The name of the sheet, R data frame or SAS transport data set to read. A frame in an R list
        is ``"study$labs"``, or just ``"labs"``.
    member
        The name of the file to read from a zip archive.
    header
        The line of a text file, or row of a sheet, that names the columns. The first is 1.
    skip
        Lines or rows to leave out, such as units or totals, counted in the same way.
    pad
        Whether a line with too few cells is filled up with missing values.
    rename_repeats
        Whether a second column named ``x`` is read as ``x.1``, a third as ``x.2``, and so on.
    labels
        Columns of a Stata or SPSS file to read as their value labels, not as their codes.
    missing
        Codes for a missing value. A list, such as ``[999, "ND"]``, holds for every column but
        `id`. A mapping, such as ``{"bili": [999]}``, spares a true 999 in the other columns.

    Returns
    -------
    pandas.DataFrame
        A column of numbers that also holds something else, such as ``<0.5``, is text, in which
        numbers have a decimal point. The dates of a text file are text too.

    Raises
    ------
    DataError
        If the file is missing, empty, damaged, ambiguous or too large, or needs a missing extra.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import jc_jax as jc
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "visits.csv")
    ...     _ = path.write_text("Liver study\\n\\nid;day;bili\\n007;0;1,5\\n7;30;NA\\n")
    ...     jc.read_table(path, id="id")
        id  day  bili
    0  007    0   1.5
    1    7   30   NaN
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read_table takes the path of a file, not a {type(path).__name__}.")
    options = ReadOptions(
        id=id,
        encoding=encoding,
        separator="\t" if separator in ("\\t", "tab") else separator,
        decimal=decimal,
        sheet=sheet,
        member=member,
        header=header,
        skip=frozenset(_as_tuple(skip)),
        pad=pad,
        rename_repeats=rename_repeats,
        labels=_as_tuple(labels),
        missing=MissingCodes.of(missing),
    )
    try:
        data = load(Path(path).expanduser(), member)
        matching = (reader for start, reader in _FORMATS.items() if re.match(start, data))
        reader = next(matching, delimited.read)
        # Only the readers of `readstat`, which are partial functions, know of value labels.
        if options.labels and not isinstance(reader, partial):
            raise DataError("labels is for Stata and SPSS files, and this is neither.")
        return options.missing.blank(finish(reader(data, options), options), id, decimal)
    except BaseException as error:
        # A panic in calamine's Rust code is not an Exception, but must be reported as one. A
        # warning that the user has turned into an error must reach them unchanged.
        ordinary = isinstance(error, Exception) and not isinstance(error, Warning)
        if not ordinary and type(error).__name__ != "PanicException":
            raise
        cause = None if isinstance(error, DataError) else error
        raise DataError(f"Cannot read {quote(Path(path).name)}. {_explain(error)}") from cause


def _as_tuple(value: Any) -> tuple[Any, ...]:
    """Return a collection as a tuple, and a single value or a string as a tuple of one."""
    return tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)


def _explain(error: BaseException) -> str:
    """Say why a file could not be read, and what to do, whichever library raised the error."""
    if isinstance(error, DataError):
        return str(error)
    package = str(getattr(error, "name", "")).split(".")[0].replace("_", "-")
    if isinstance(error, ImportError) and package in _OPTIONAL_PACKAGES:
        return (
            f'This format needs the "files" extra. Run pip install ".[files]" in a clone of '
            f"jc-jax, or pip install {package}."
        )
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}."
    if isinstance(error, MemoryError):
        return "It does not fit in memory. Save only the rows and columns that the model uses."
    if "Cell limit exceeded" in str(error):  # calamine has no class for this error
        return (
            f"The values of a sheet lie too far apart ({quote(str(error))}). Delete any stray "
            "cells far from the table, or save it as CSV."
        )
    if isinstance(error, UnicodeError) or "encoding" in str(error):
        return 'Its text is not in the expected encoding. Name one, as in encoding="cp1252".'
    detail = f"{type(error).__name__}: {quote(str(error))}"
    if isinstance(error, _UNPACKING_ERRORS):
        return f"It cannot be unpacked, so it is damaged or cut short ({detail}). Copy it again."
    return (
        f"The library for its format failed ({detail}). If the program that wrote the file opens "
        "it, export the table from there as CSV. If not, copy the file again."
    )
