"""R's dates and date-times, which it stores as days or seconds since 1970."""

import datetime
import re
import time
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from jc_jax.errors import DataWarning, warn
from jc_jax.guards.text import counted, quote

DAY = 86400
_FIRST, _LAST = -719_162 * DAY, 2_932_897 * DAY  # The years 1 to 9999.
_OFFSET = re.compile(r"(?:[A-Za-z]{3,}|<[^>]+>)([-+]?)([0-9]{1,2})(?::([0-9]{2}))?")
_WEST, _EAST = -8 * 3600, 11 * 3600  # From California to eastern Australia.


def dates(seconds: pd.Series, name: str) -> pd.Series:
    """Convert seconds since 1970 to dates. `name` is the column's, for the warning.

    R's ``min()`` of no dates is infinite, and such a date becomes missing.
    """
    values = seconds.to_numpy(float)
    if (invalid := (values < _FIRST) | (values >= _LAST)).any():
        warn(
            f"Column {quote(name)} has a date that is infinite, or outside the years 1 to 9999, "
            f"in {counted(int(invalid.sum()), 'rows')}, starting at row {invalid.argmax() + 1}. "
            "It was read as missing.",
            DataWarning,
        )
    microseconds = np.round(np.where(invalid, np.nan, values) * 1e6)
    return pd.Series(microseconds.astype("timedelta64[us]") + np.datetime64(0, "us"))


def clock_times(seconds: pd.Series, name: str, zone: str) -> pd.Series:
    """Convert seconds since 1970 to what the clock showed in the column's zone, or else in UTC."""
    instants = dates(seconds, name)
    if (rules := _find_zone(zone)) is not None:
        return instants.dt.tz_localize("UTC").dt.tz_convert(rules).dt.tz_localize(None)
    if (doubtful := _may_change_day(instants)).any():
        stated = f"the unknown time zone {quote(zone)}" if zone else "no time zone"
        warn(
            f"Column {quote(name)} has {stated}, and was read as UTC. That may move the date of "
            f"{counted(int(doubtful.sum()), 'rows')}, such as {instants[doubtful].iloc[0]}: "
            "midnight in Berlin is the day before in UTC. Set the study's zone in R, as in "
            'attr(x, "tzone") <- "Europe/Berlin", and save again.',
            DataWarning,
        )
    return instants


def _find_zone(zone: str) -> datetime.tzinfo | None:
    """Look up a time zone by its name, or read a fixed offset such as GMT+1. None if unknown."""
    try:
        return ZoneInfo(zone)
    except (KeyError, ValueError, OSError):
        fixed = _OFFSET.fullmatch(zone)
    if fixed is None or int(fixed[2]) > 23:
        return None
    # R follows POSIX, in which GMT+1 is an hour behind Greenwich.
    behind = datetime.timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0))
    return datetime.timezone(behind if fixed[1] == "-" else -behind)


def _may_change_day(instants: pd.Series) -> pd.Series:
    """Return which instants in UTC fall on another day in a populous zone, or in this machine's."""
    seconds_of_day = (instants - instants.dt.normalize()).dt.total_seconds()
    offsets = [_WEST, _EAST, -time.timezone, -time.altzone]
    moved = (seconds_of_day + min(offsets) < 0) | (seconds_of_day + max(offsets) >= DAY)
    # Nothing but midnights shows that the dates were made in UTC.
    return moved & (seconds_of_day > 0).any()
