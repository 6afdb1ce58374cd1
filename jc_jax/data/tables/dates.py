"""Dates written as text. The order of day and month is never guessed."""

import re

import numpy as np
import pandas as pd

from jc_jax.data.tables.columns import level_numbers
from jc_jax.errors import DataError
from jc_jax.guards.text import quote

ORDERS = ("dmy", "mdy", "ymd", "excel")
"""What the second argument of ``date(column, order)`` may be."""
SERIAL_ADVICE = (
    "Numbers such as 43831 may be Excel's serial dates. If so, read them with "
    "date(column, 'excel'), or format them as dates in Excel."
)

_SERIAL_OF_1970 = 25569
_FIRST_SERIAL, _LAST_SERIAL = 61, 2958465  # From March 1900, past Excel's false 29 February.
_USUAL_SERIALS = 20000, 60000  # From 1954 to 2064.

# Unlike the module calendar, pandas gives English names in any locale.
_MONTHS = pd.date_range("2000", periods=12, freq="MS").month_name().str.lower()
_MONTH_NUMBERS = {
    spelling: number
    for number, name in enumerate(_MONTHS, 1)
    for spelling in (name, name[:3], name[:4])
}
_CLOCK = (
    r"(?:[t :](?P<hour>[0-9]{1,2}):(?P<minute>[0-9]{2})"
    r"(?::(?P<second>[0-9]{2}(?:\.[0-9]+)?))?z?)?$"
)
_YEAR_FIRST = r"^(?P<year>[0-9]{4})[-/.](?P<month>[0-9]{1,2})[-/.](?P<day>[0-9]{1,2})"
_YEAR_LAST = r"^(?P<day>[0-9]{1,2})[-/.](?P<month>[0-9]{1,2})[-/.](?P<year>[0-9]{4})"
_NAMED_MONTH = (
    r"^(?P<day>[0-9]{1,2})[-/ ]?(?P<month>[a-z]{3,9})[-/ ]?(?P<year>[0-9]{4})",
    r"^(?P<month>[a-z]{3,9})\.? (?P<day>[0-9]{1,2}),? (?P<year>[0-9]{4})",
)
_EIGHT_DIGITS = r"^(?P<year>[0-9]{4})(?P<month>[0-9]{2})(?P<day>[0-9]{2})"
_LIKE_A_DATE = re.compile(
    r"[0-9]{1,4}([-/.])[0-9]{1,2}\1[0-9]{1,4}|[0-9]{1,2}[-/ ]?[a-z]{3,9}[-/ ]?[0-9]{2,4}"
    r"|[a-z]{3,9}\.? [0-9]{1,2},? [0-9]{4}",
    re.IGNORECASE,
)


def looks_like_date(text: str) -> bool:
    """Whether text begins as a date does, even if it cannot be read as one."""
    return _LIKE_A_DATE.match(text) is not None


def looks_like_serials(values: np.ndarray) -> bool:
    """Whether there are numbers, and each could be the date of a study as Excel counts days."""
    present = values[~np.isnan(values)]
    low, high = _USUAL_SERIALS
    return bool(present.size and low <= present.min() and present.max() <= high)


def level_days(levels: pd.Index, name: str, order: str | None = None) -> np.ndarray:
    """Read each level as days since 1970, with NaN for those that are not a date.

    `order` is one of `ORDERS`, and `name` is what messages call the column. Without an order, dates
    such as 03/04/2020 are read only if one order is impossible for some of the column's dates, and
    the other for none.
    """
    if order == "excel":
        serials = level_numbers(levels)
        valid = (serials >= _FIRST_SERIAL) & (serials <= _LAST_SERIAL)
        return np.where(valid, serials - _SERIAL_OF_1970, level_days(levels, name))
    text = pd.Series(levels, dtype=object).str.lower()
    days = np.full(len(text), np.nan)
    for pattern in (_YEAR_FIRST, *_NAMED_MONTH, *([_EIGHT_DIGITS] if order == "ymd" else [])):
        unread = np.isnan(days)
        days[unread] = _days_since_1970(text[unread].str.extract(pattern + _CLOCK))
    unread = np.flatnonzero(np.isnan(days))
    if not unread.size or order == "ymd":
        return days
    parts = text.iloc[unread].str.extract(_YEAR_LAST + _CLOCK)
    readings = {
        "dmy": _days_since_1970(parts),
        "mdy": _days_since_1970(parts.rename(columns={"day": "month", "month": "day"})),
    }
    days[unread] = readings[order or _only_order(readings, levels[unread], name)]
    return days


def _only_order(readings: dict[str, np.ndarray], levels: pd.Index, name: str) -> str:
    """Return the one order, "dmy" or "mdy", that the dates allow, or raise an error.

    `readings` holds the days that each order gives, with NaN where it gives no date.
    """
    day_first, month_first = (~np.isnan(readings[order]) for order in ("dmy", "mdy"))
    only_day = day_first & ~month_first
    only_month = month_first & ~day_first
    if only_day.any() and only_month.any():
        raise DataError(
            f"{name} mixes dates with the day first, as in {quote(levels[only_day][0])}, and "
            f"with the month first, as in {quote(levels[only_month][0])}. Write all of them as "
            "year-month-day."
        )
    unclear = day_first & month_first & (readings["dmy"] != readings["mdy"])
    if unclear.any() and not (only_day.any() or only_month.any()):
        raise DataError(
            f"In {name}, {quote(levels[unclear][0])} could have the day or the month first. "
            "Say which, with date(column, 'dmy') or date(column, 'mdy'), or write dates as "
            "year-month-day."
        )
    return "mdy" if only_month.any() else "dmy"


def _days_since_1970(parts: pd.DataFrame) -> np.ndarray:
    """Convert the parts of dates, from year to second, with NaN where they make no date."""
    parts = parts.assign(month=[_MONTH_NUMBERS.get(month, month) for month in parts["month"]])
    year, month, day, hour, minute, second = (
        pd.to_numeric(parts[part], errors="coerce").to_numpy(dtype=float)
        for part in ("year", "month", "day", "hour", "minute", "second")
    )
    hour, minute, second = np.nan_to_num([hour, minute, second])
    months = np.nan_to_num(12 * (year - 1970) + month - 1).astype(np.int64)
    month_start, next_month_start = (
        (months + step).astype("datetime64[M]").astype("datetime64[D]").astype(float)
        for step in (0, 1)
    )
    valid = (month >= 1) & (month <= 12) & (day >= 1) & (day <= next_month_start - month_start)
    valid &= (hour < 24) & (minute < 60) & (second < 61)
    fraction = (3600 * hour + 60 * minute + second) / 86400
    return np.where(valid, month_start + day - 1 + fraction, np.nan)
