"""A column of any storage type, reduced to one of two forms: `Numbers` or `Labels`."""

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

TRUE_FALSE = {"true": True, "false": False}

_ODD_SPACES = "[\u00a0\u2000-\u200a\u202f\u205f\u3000]"
_INVISIBLE = "[\u00ad\u200b\u200e\u200f\u2060\ufeff]"
_DAY = np.timedelta64(1, "D")

Cells = TypeVar("Cells", pd.Series, pd.Index)
Kind = Literal["number", "truth", "date", "duration"]


@dataclass(frozen=True)
class Numbers:
    """A column of numbers, with NaN where a value is missing.

    `kind` says what they stand for. Truth values are 0 and 1, dates are days since 1970, and
    durations are days.
    """

    values: Float[np.ndarray, " rows"]
    kind: Kind = "number"
    side: Float[np.ndarray, " rows"] | None = None
    """−1 or 1 where the value is a limit of detection and the truth lies below or above it, and 0
    where it was measured. None means that every value was measured."""

    @property
    def missing(self) -> np.ndarray:
        """Which rows have no value."""
        return np.isnan(self.values)

    def take(self, rows: np.ndarray) -> "Numbers":
        """Return the rows that some positions, or a mask, pick."""
        return Numbers(self.values[rows], self.kind, None if self.side is None else self.side[rows])


@dataclass(frozen=True)
class Labels:
    """A column of text, held as positions in its distinct `levels`, with −1 where it is missing.

    The text may spell numbers or dates. It is read as those when an expression needs them.
    """

    codes: Int[np.ndarray, " rows"]
    levels: pd.Index
    categorical: bool = False
    """Whether the column is a declared category, so that the order of `levels` is to be kept."""
    ordered: bool = False
    """Whether the user declared that the levels rise in that order, as grades do."""

    @property
    def missing(self) -> np.ndarray:
        """Which rows have no value."""
        return self.codes < 0

    def take(self, rows: np.ndarray) -> "Labels":
        """Return the rows that some positions, or a mask, pick. All the levels are kept."""
        return replace(self, codes=self.codes[rows])

    def spread(self, of_levels: np.ndarray, missing: float = np.nan) -> np.ndarray:
        """Give each row the entry of `of_levels` for its level, or `missing` if it has none."""
        return np.append(of_levels, missing)[self.codes]

    def same_as(self, other: "Labels") -> np.ndarray:
        """Return which rows have the same text in both columns, of the rows where both have any."""
        return self.codes == other.spread(self.levels.get_indexer(other.levels), -1)

    def used(self) -> "Labels":
        """Return the column without the levels that no row has."""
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
    """Read each level as a number or a limit, such as "<0.5". Return the values and their sides.

    The sides are those of `Numbers.side`. A limit may have a decimal comma. A level that is no
    number, or that could have either decimal mark, gives NaN.
    """
    numerals = Numerals(levels)
    values = numerals.values(".")
    if (with_comma := numerals.needs(",") & (numerals.side != 0)).any():
        values[with_comma] = numerals.values(",")[with_comma]
    return np.where(_has_two_readings(numerals), np.nan, values), numerals.side


def _has_two_readings(numerals: Numerals) -> np.ndarray:
    """Return which cells are ambiguous, in a table where no file can show the decimal mark.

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
    """Return a column as labels. Each distinct number becomes a level, in rising order."""
    if isinstance(column, Labels):
        return column
    codes, distinct = pd.factorize(column.values, sort=True)
    values = distinct.astype(bool) if column.kind == "truth" else distinct
    return Labels(codes, pd.Index([label(value) for value in values], dtype=object))


def one_per_subject(column: Column, subject: np.ndarray, count: int) -> tuple[Column, np.ndarray]:
    """Reduce a column of visits to a value for each of `count` subjects.

    Missing values are passed over. The second result marks the subjects whose visits disagree.
    """
    values = column.codes if isinstance(column, Labels) else column.values
    if (missing := column.missing).any():
        values, subject = values[~missing], subject[~missing]
    of_subject = np.full(count, -1 if isinstance(column, Labels) else np.nan)
    of_subject[subject] = values
    row_differs = of_subject[subject] != values
    if isinstance(column, Labels) and row_differs.any():  # "400" and "400.0" are one value.
        numbers = level_numbers(column.levels)
        row_differs &= numbers[values] != numbers[of_subject[subject]]
    differs = np.bincount(subject[row_differs], minlength=count) > 0
    if isinstance(column, Labels):
        return replace(column, codes=of_subject), differs
    return replace(column, values=of_subject), differs


def tidy_labels(codes: np.ndarray, distinct: pd.Index, categorical: bool = False) -> Labels:
    """Make labels of a column that is given as `codes` into its `distinct` values.

    The values are written as trimmed text. Those that then coincide become one level, and those
    that spell a missing value become missing.
    """
    is_text = len(distinct) > 0 and pd.api.types.infer_dtype(distinct) == "string"
    written = distinct if is_text else pd.Index(list(map(label, distinct)), dtype=object)
    text = written if _needs_no_tidying(written) else one_spelling(written)
    blank = text.isin(MISSING)
    if is_text and not blank.any() and (text is written or text.equals(written)):
        return Labels(codes, text, categorical)
    merged, levels = text.where(~blank).factorize()
    return Labels(np.append(merged, -1)[codes], levels, categorical)


def _needs_no_tidying(text: pd.Index) -> bool:
    """Whether one quick pass shows that no label has a space, an accent or a control character.

    That pass pays only for Python's strings, so text that Arrow stores always gives False.
    """
    if text.dtype != object and getattr(text.dtype, "storage", None) != "python":
        return False
    joined = "".join(np.asarray(text).tolist())
    return joined.isascii() and joined.isprintable() and " " not in joined


def _is_ascii(text: pd.Series | pd.Index) -> bool:
    """Whether all of the text is ASCII."""
    # pandas has had str.isascii since 3.0.
    return text.str.isascii().all() if hasattr(text.str, "isascii") else "".join(text).isascii()


def plain_spaces(text: Cells) -> Cells:
    """Turn no-break and other special spaces into ordinary ones, and drop invisible characters."""
    if _is_ascii(text):
        return text
    return text.str.replace(_ODD_SPACES, " ", regex=True).str.replace(_INVISIBLE, "", regex=True)


def one_spelling(text: pd.Index) -> pd.Index:
    """Trim text, and give one spelling to labels that look alike.

    For example, macOS writes an accent as a separate character, and Windows as part of its letter.
    """
    return (text if _is_ascii(text) else plain_spaces(text).str.normalize("NFC")).str.strip()


def factorize(series: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Number a column's distinct values as they first appear. Return the codes and the values.

    Unlike pandas' function, this takes any cells, and never returns a categorical index.
    """
    try:
        codes, distinct = series.factorize()
    except (TypeError, NotImplementedError):  # cells that are lists or the like
        codes, distinct = series.astype(object).map(str, na_action="ignore").factorize()
    if isinstance(distinct, pd.CategoricalIndex):
        distinct = distinct.astype(distinct.categories.dtype)
    return codes, distinct


def read_column(series: pd.Series) -> Column:
    """Reduce a column of any NumPy, nullable, categorical or Arrow type to numbers or labels."""
    if isinstance(series.dtype, pd.SparseDtype):
        series = series.sparse.to_dense()
    if isinstance(series.dtype, pd.CategoricalDtype):
        codes = series.cat.codes.to_numpy(dtype=np.intp)
        categories = series.cat.categories
        if categories.dtype.kind in "bMm" or categories.inferred_type == "boolean":
            numbers = read_numbers(pd.Series(categories).infer_objects())
            return replace(numbers, values=np.append(numbers.values, np.nan)[codes])
        labels = tidy_labels(codes, categories, categorical=True)
        return replace(labels, ordered=bool(series.cat.ordered))
    if series.dtype.kind in "biufMm":
        return read_numbers(series)
    if series.dtype == object:
        content = pd.api.types.infer_dtype(series)
        if content in ("floating", "integer", "mixed-integer-float", "boolean", "empty"):
            values = series.where(series.notna(), np.nan).to_numpy(dtype=float)
            return Numbers(values, "truth" if content == "boolean" else "number")
        if content == "timedelta":
            return read_numbers(pd.to_timedelta(series))
    return tidy_labels(*factorize(series))


def read_numbers(series: pd.Series) -> Numbers:
    """Convert a column that is stored as numbers, truth values, dates or durations."""
    kind = series.dtype.kind
    if kind == "m":
        return Numbers(series.astype("timedelta64[us]").to_numpy() / _DAY, "duration")
    if kind == "M":
        # Local clock times are used, so that summer time does not move a visit off its day.
        stamps = pd.DatetimeIndex(series).tz_localize(None).to_numpy()
        return Numbers((stamps - np.datetime64(0, "s")) / _DAY, "date")
    if is_float32(series):
        series = widen(series)
    values = series.to_numpy(dtype=float, na_value=np.nan)
    return Numbers(quiet_nans(values), "truth" if kind == "b" else "number")


def quiet_nans(values: np.ndarray) -> np.ndarray:
    """Replace R's NA by an ordinary NaN. It is a signalling NaN, which `np.fmin` does not skip."""
    missing = np.isnan(values)
    return np.where(missing, np.nan, values) if missing.any() else values


def is_float32(column: pd.Series) -> bool:
    """Whether a column holds 32-bit floats, in NumPy's, pandas' or Arrow's storage."""
    return column.dtype.kind == "f" and column.dtype.itemsize == 4


def widen(column: pd.Series) -> pd.Series:
    """Convert 32-bit floats to 64 bits by way of their shortest decimal spelling.

    A 32-bit 1.1 so becomes 1.1. A cast would give 1.100000023841858, which does not tie with a
    1.1 from another column.
    """
    distinct, codes = np.unique(column.to_numpy(np.float32, na_value=np.nan), return_inverse=True)
    # Past 2**24 the shortest spelling would round off whole numbers, such as identifiers.
    wide = np.where(np.abs(distinct) < 2**24, distinct.astype(str).astype(float), distinct)
    return pd.Series(wide[codes], index=column.index, name=column.name)
