"""A column of any storage type, reduced to numbers or to labels."""

import datetime
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Literal, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jc_jax.data.tables.numerals import Numerals

MISSING = frozenset(
    {"", ".", "NA", "na", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NULL", "Null", "null"}
    | {"NaN", "NAN", "nan", "NaT"}
)
"""Spellings of "no value". "None" and "Na" are not among them: they name treatments and tests."""

_ODD_SPACES = "[\u00a0\u2000-\u200a\u202f\u205f\u3000]"
_INVISIBLE = "[\u00ad\u200b\u200e\u200f\u2060\ufeff]"

Cells = TypeVar("Cells", pd.Series, pd.Index)
Kind = Literal["number", "truth", "date", "duration"]


@dataclass(frozen=True)
class Numbers:
    """Values with NaN for missing. Dates are days since 1970, and durations are days."""

    values: Float[np.ndarray, " rows"]
    kind: Kind = "number"
    side: Float[np.ndarray, " rows"] | None = None
    """−1 or 1 where the value is a limit, and the truth lies below or above it; else 0."""

    @property
    def missing(self) -> np.ndarray:
        return np.isnan(self.values)

    def take(self, rows: np.ndarray) -> "Numbers":
        return Numbers(self.values[rows], self.kind, None if self.side is None else self.side[rows])


@dataclass(frozen=True)
class Labels:
    """Text, as positions in `levels` with −1 for missing. It may yet prove to be numbers."""

    codes: Int[np.ndarray, " rows"]
    levels: pd.Index
    categorical: bool = False
    """The user declared it a category, and `levels` stand in the order they chose."""
    ordered: bool = False
    """They declared too that the levels rise in that order."""

    @property
    def missing(self) -> np.ndarray:
        return self.codes < 0

    def take(self, rows: np.ndarray) -> "Labels":
        return replace(self, codes=self.codes[rows])

    def spread(self, of_levels: np.ndarray, missing: float = np.nan) -> np.ndarray:
        """Give each row the value of its level."""
        return np.append(of_levels, missing)[self.codes]

    def used(self) -> "Labels":
        """Drop the levels that no row has."""
        seen = np.bincount(self.codes + 1, minlength=len(self.levels) + 1)[1:] > 0
        if seen.all():
            return self
        return replace(self, codes=self.spread(np.cumsum(seen) - 1, -1), levels=self.levels[seen])


Column = Numbers | Labels


def label(value: object) -> str:
    """Write a value as text, so that 7, 7.0 and "7" are one label."""
    if isinstance(value, str):
        return value
    if isinstance(value, bytes):
        return value.decode("utf-8", "backslashreplace")
    if isinstance(value, bool | np.bool_):
        return str(bool(value))
    if isinstance(value, Integral) or (isinstance(value, Real) and float(value).is_integer()):
        return str(int(value))  # type: ignore[call-overload]
    if isinstance(value, datetime.datetime):
        return value.replace(tzinfo=None).isoformat()
    return str(value)


def level_numbers(levels: pd.Index) -> np.ndarray:
    """Read each level as a number with a decimal point, with NaN for those that are not one."""
    numerals = Numerals(levels)
    if not numerals.fits["."].any():
        return np.full(len(levels), np.nan)
    return np.where((numerals.side != 0) | numerals.ambiguous(","), np.nan, numerals.values("."))


def level_limits(levels: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """Read each level as a number or a limit, such as "<0.5", and give its `Numbers.side` too.

    A limit may have a decimal comma. A level that could have either decimal mark gives NaN.
    """
    numerals = Numerals(levels)
    values = numerals.values(".")
    if (with_comma := numerals.needs(",") & (numerals.side != 0)).any():
        values[with_comma] = numerals.values(",")[with_comma]
    return np.where(_has_two_readings(numerals), np.nan, values), numerals.side


def _has_two_readings(numerals: Numerals) -> np.ndarray:
    """Which cells of a table's column are ambiguous, where no file can show the decimal mark.

    A point is taken to mark decimals, with two exceptions: beside cells that show only decimal
    commas, and in a round limit such as >1.500 when no measured value has a point.
    """
    points = numerals.ambiguous(".")
    if "." in numerals.proven:
        points[:] = False
    elif points.any() and "," not in numerals.proven:
        is_round = numerals.cells.str.endswith("0").to_numpy(bool)
        points &= is_round & ~(points & (numerals.side == 0)).any()
    return points | numerals.ambiguous(",")


def to_labels(column: Column) -> Labels:
    """Treat each distinct number as a label."""
    if isinstance(column, Labels):
        return column
    codes, distinct = pd.factorize(column.values, sort=True)
    values = distinct.astype(bool) if column.kind == "truth" else distinct
    return Labels(codes, pd.Index([label(value) for value in values], dtype=object))


def tidy_labels(codes: np.ndarray, distinct: pd.Index, categorical: bool = False) -> Labels:
    """Write distinct values as unpadded text, and merge those that then coincide."""
    is_text = len(distinct) > 0 and pd.api.types.infer_dtype(distinct) == "string"
    written = distinct if is_text else pd.Index([label(x) for x in distinct], dtype=object)
    text = written if _is_bare(written) else one_spelling(written)
    blank = text.isin(MISSING)
    if is_text and not blank.any() and (text is written or text.equals(written)):
        return Labels(codes, text, categorical)
    merged, levels = text.where(~blank).factorize()
    return Labels(np.append(merged, -1)[codes], levels, categorical)


def _holds_objects(values: pd.Series | pd.Index) -> bool:
    return values.dtype == object or getattr(values.dtype, "storage", None) == "python"


def _is_bare(text: pd.Index) -> bool:
    """Whether Python strings have no space or accent, which one pass over them all can show."""
    if not _holds_objects(text):
        return False
    joined = "".join(np.asarray(text).tolist())
    return joined.isascii() and joined.isprintable() and " " not in joined


def _is_ascii(text: pd.Series | pd.Index) -> bool:
    # pandas has had str.isascii since 3.0.
    return text.str.isascii().all() if hasattr(text.str, "isascii") else "".join(text).isascii()


def plain_spaces(text: Cells) -> Cells:
    """Make no-break spaces and their kin ordinary, and drop the characters that do not show."""
    if _is_ascii(text):
        return text
    return text.str.replace(_ODD_SPACES, " ", regex=True).str.replace(_INVISIBLE, "", regex=True)


def one_spelling(text: pd.Index) -> pd.Index:
    """Spell alike what looks alike. macOS writes an accent as a character of its own."""
    return (text if _is_ascii(text) else plain_spaces(text).str.normalize("NFC")).str.strip()


def factorize(series: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Number the distinct values in order of first appearance, whatever the cells hold."""
    try:
        codes, distinct = series.factorize()
    except (TypeError, NotImplementedError):  # cells that are lists or the like
        codes, distinct = series.astype(object).map(str, na_action="ignore").factorize()
    if isinstance(distinct, pd.CategoricalIndex):
        distinct = distinct.astype(distinct.categories.dtype)
    return codes, distinct


def read_column(series: pd.Series) -> Column:
    """Reduce a column of any NumPy, nullable, categorical or Arrow type."""
    if isinstance(series.dtype, pd.SparseDtype):
        series = series.sparse.to_dense()
    if isinstance(series.dtype, pd.CategoricalDtype):
        codes, categories = series.cat.codes.to_numpy(dtype=np.intp), series.cat.categories
        if categories.dtype.kind in "bMm" or categories.inferred_type == "boolean":
            return _spread_numbers(codes, categories)
        labels = tidy_labels(codes, categories, categorical=True)
        return replace(labels, ordered=bool(series.cat.ordered))
    if series.dtype.kind in "biufMm":
        return _read_numbers(series)
    if series.dtype == object:
        content = pd.api.types.infer_dtype(series)
        if content in ("floating", "integer", "mixed-integer-float", "boolean", "empty"):
            values = series.where(series.notna(), np.nan).to_numpy(dtype=float)
            return Numbers(values, "truth" if content == "boolean" else "number")
        if content == "timedelta":
            return _read_numbers(pd.to_timedelta(series))
    return tidy_labels(*factorize(series))


def _spread_numbers(codes: np.ndarray, categories: pd.Index) -> Numbers:
    numbers = _read_numbers(pd.Series(categories).infer_objects())
    return replace(numbers, values=np.append(numbers.values, np.nan)[codes])


def _read_numbers(series: pd.Series) -> Numbers:
    kind = series.dtype.kind
    if kind == "m":
        return Numbers(_days(series.astype("timedelta64[us]").to_numpy()), "duration")
    if kind == "M":
        # The clock on the wall: a change to summer time must not move a visit off its day.
        stamps = pd.DatetimeIndex(series).tz_localize(None).to_numpy()
        return Numbers(_days(stamps - np.datetime64(0, "s")), "date")
    if kind == "f" and series.dtype.itemsize == 4:
        series = widen(series)
    values = series.to_numpy(dtype=float, na_value=np.nan)
    return Numbers(quiet_nans(values), "truth" if kind == "b" else "number")


def quiet_nans(values: np.ndarray) -> np.ndarray:
    """Replace R's NA, a signalling NaN, which NumPy's fmin and fmax do not skip."""
    missing = np.isnan(values)
    return np.where(missing, np.nan, values) if missing.any() else values


def widen(column: pd.Series) -> pd.Series:
    """Turn a 32-bit 1.1 into 1.1, where a cast gives 1.100000023841858 and breaks ties."""
    distinct, codes = np.unique(column.to_numpy(np.float32, na_value=np.nan), return_inverse=True)
    # Past 2**24 the shortest spelling would round off whole numbers, such as identifiers.
    wide = np.where(np.abs(distinct) < 2**24, distinct.astype(str).astype(float), distinct)
    return pd.Series(wide[codes], index=column.index, name=column.name)


def _days(durations: np.ndarray) -> np.ndarray:
    return durations / np.timedelta64(1, "D")
