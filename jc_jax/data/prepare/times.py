"""Times of visits and events, from numbers or from dates."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from jc_jax.data.tables.columns import Column, Labels, Numbers, level_numbers
from jc_jax.data.tables.dates import SERIAL_ADVICE, level_days, looks_like_date, looks_like_serials
from jc_jax.data.tables.evaluate import Expression
from jc_jax.data.tables.records import Records
from jc_jax.errors import DataError
from jc_jax.guards.text import quote
from jc_jax.model.options import DAYS_IN

_CENTURY = 36525
"""The days in a century, which is more than anyone's age at their first visit."""


def without_infinity(expression: Expression, infinity: float) -> tuple[Expression, np.ndarray]:
    """Treat one signed `infinity` as missing in an expression's columns, and mark its rows."""
    columns: dict[str, Column] = {}
    is_infinite = []
    for name, column in expression.columns.items():
        if isinstance(column, Labels):
            is_infinite.append(column.spread(level_numbers(column.levels)) == infinity)
            columns[name] = replace(column, codes=np.where(is_infinite[-1], -1, column.codes))
        else:
            is_infinite.append(column.values == infinity)
            columns[name] = replace(column, values=np.where(is_infinite[-1], np.nan, column.values))
    return replace(expression, columns=columns), np.any(is_infinite, axis=0)


class Clock:
    """Reads times in the model's unit, from dates, durations or plain numbers.

    A date is counted from the `origin`. Plain numbers are taken to be in the unit already.
    """

    def __init__(self, records: Records, origin: str | None, unit: str | None) -> None:
        self.records, self.origin, self.unit = records, origin, unit
        self.kinds: set[str] = set()
        self.advice = ""
        """A sentence on the likely cause, if times that should be dates are numbers."""

    def visit_times(self, text: str) -> np.ndarray:
        """Read the time of each visit, with NaN where it is missing."""
        return self._times(self.records.by_visit(text, "time"), self.records.subject)

    def subject_times(self, text: str, role: str) -> np.ndarray:
        """Read one time for each subject, such as their event's, with NaN where it is missing."""
        everyone = np.arange(len(self.records.ids))
        return self._times(self.records.by_subject(text, role), everyone)

    def open_times(self, text: str, role: str, infinity: float) -> np.ndarray:
        """Read one end of each subject's window, which is open where a cell holds `infinity`."""
        expression, is_open = without_infinity(self.records.by_subject(text, role), infinity)
        return np.where(is_open, infinity, self._times(expression, np.arange(len(is_open))))

    def check_used(self) -> None:
        """Refuse an origin or a unit that converted nothing, since the user expects it to."""
        if self.origin is not None and "date" not in self.kinds:
            raise DataError(
                f"The model has the origin {quote(self.origin)}, but its times are not dates. "
                f"{self.advice}Drop origin and unit, and shift or scale times in their "
                "expressions, as in time='(day - entry) / 365.25'."
            )
        if self.unit is not None and not self.kinds & {"date", "duration"}:
            raise DataError(
                f"unit={quote(self.unit)} converts dates, but the times are plain numbers. "
                f"{self.advice}Drop unit, and scale times in their expressions, as in "
                "time='day / 365.25'."
            )

    def _times(self, expression: Expression, subject: np.ndarray) -> np.ndarray:
        """Convert an expression to the model's unit. `subject` gives the subject of each row."""
        times = expression.numbers(dates=True)
        self.kinds.add(times.kind)
        if times.kind == "duration":
            return times.values / DAYS_IN[self.unit or "days"]
        if times.kind != "date":
            self._check_serials(expression, times.values)
            return times.values
        if self.origin is None or self.unit is None:
            raise DataError(
                f"{expression.title} holds dates. Give the model an origin, the column or the "
                "date from which time runs, and a unit, as in origin='enrolled', unit='years'."
            )
        origins = self._origins(self.origin)
        lacking = np.zeros(len(origins), dtype=bool)
        lacking[subject[np.isnan(origins[subject]) & ~times.missing]] = True
        if lacking.any():
            raise DataError(
                f"The origin {quote(self.origin)} is missing for "
                f"{self.records.name_subjects(lacking)}. Fill it in, or drop those subjects."
            )
        return (times.values - origins[subject]) / DAYS_IN[self.unit]

    def _check_serials(self, expression: Expression, values: np.ndarray) -> None:
        """Refuse numbers that look like a spreadsheet's serial dates, where a unit is given."""
        if self.unit is None or not looks_like_serials(values):
            return
        # Days since birth can be as large, but nothing else can.
        if self.unit != "days" or np.nanmin(values) > _CENTURY:
            raise DataError(
                f"{expression.title} holds numbers from {np.nanmin(values):g} up, where dates or "
                f"times in {self.unit} are expected. {SERIAL_ADVICE}"
            )
        self.advice = f"{SERIAL_ADVICE} If not: "

    def _origins(self, origin: str) -> np.ndarray:
        """Read each subject's origin in days, from a column or from one date for everyone."""
        if looks_like_date(origin) and not self.records.has(origin):
            wall_clock = re.sub(r"(?<=:[0-9]{2})[-+][0-9]{2}:[0-9]{2}$", "", origin)
            day = level_days(pd.Index([wall_clock], dtype=object), "the origin")[0]
            if np.isnan(day):
                raise DataError(f"The origin {quote(origin)} is no date. Write it as 2020-03-14.")
            return np.full(len(self.records.ids), day)
        dates: Numbers = self.records.by_subject(origin, "origin").numbers(dates=True)
        if dates.kind != "date" and not dates.missing.all():
            advice = f" {SERIAL_ADVICE}" if looks_like_serials(dates.values) else ""
            raise DataError(
                f"The origin {quote(origin)} must hold dates, but it holds numbers.{advice}"
            )
        return dates.values
