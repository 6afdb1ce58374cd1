"""The markers' values visit by visit, and the visits that are left out."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from jc_jax.data.prepare.copies import are_copies
from jc_jax.data.prepare.covariates import visit_covariates
from jc_jax.data.prepare.ordering import by_subject_and_time, measured_in_order
from jc_jax.data.prepare.readings import check_reading, read_marker
from jc_jax.data.study import Coding, MarkerCoding, Measurements, Omission
from jc_jax.data.tables.records import Records
from jc_jax.guards.limits import MANY
from jc_jax.guards.text import listing
from jc_jax.model.marker import Marker
from jc_jax.runtime.arrays import map_arrays


class VisitRows:
    """Every row's time and marker values, with a mask of the rows that are still `used`.

    Rows with no time or no value are left out at once, and `leave_out` drops further ones. Then
    `series` turns the remaining rows into each marker's `Measurements`.
    """

    def __init__(
        self, records: Records, markers: Sequence[Marker], time: np.ndarray, is_new: bool = False
    ) -> None:
        """Read the markers. A table that `is_new` to a fit of many markers may lack some."""
        self.records, self.time, self._markers = records, time, markers
        self.is_new = is_new
        absent = _absent_markers(records, markers) if is_new and len(markers) >= MANY else set()
        self._readings = [
            None if marker.expression in absent else read_marker(records, marker)
            for marker in markers
        ]
        nothing = np.full(len(time), np.nan)
        self.values = [reading.values if reading else nothing for reading in self._readings]
        self.codings: tuple[MarkerCoding, ...] = ()
        """The value for `Coding.markers`, which `series` sets."""
        self.used = np.ones(len(time), dtype=bool)
        self.kept: np.ndarray | slice = slice(None)
        """Picks the subjects who are kept from all those of the table. `series` sets it."""
        self.left_out: list[Omission] = []
        empty = np.ones(len(time), dtype=bool)
        for values in self.values:
            empty &= np.isnan(values)
        self.leave_out(empty, "no value of any marker")
        if (undated := self.leave_out(np.isnan(time), "no time")).any():
            records.notes.append(
                f"Measurements with no time were left out: {records.name_rows(undated)}. "
                "Fill in their time to use them."
            )

    def leave_out(self, mask: np.ndarray, reason: str) -> np.ndarray:
        """Drop and count the visits that a mask picks. Return those that were still in use."""
        dropped = mask & self.used
        if dropped.any():
            self.used &= ~dropped
            self.left_out.append(Omission("visits", reason, int(dropped.sum())))
        return dropped

    @cached_property
    def first_times(self) -> np.ndarray:
        """The time of each subject's first row, whether or not it is used, or NaN."""
        first = np.full(len(self.records.ids), np.nan)
        np.fmin.at(first, self.records.subject, self.time)
        return first

    def series(
        self, kept: np.ndarray | None = None, known: Coding | None = None, paired: bool = False
    ) -> tuple[Measurements, ...]:
        """Give each marker's measurements, with the subjects numbered among those `kept`.

        `known` is the coding of an earlier fit. With `paired`, `Measurements.repeat` records which
        values share a row, where a subject has several rows at one time.
        """
        rows = np.flatnonzero(self.used)
        rows = rows[by_subject_and_time(self.records.subject[rows], self.time[rows])]
        subject, time = self.records.subject[rows], self.time[rows] + 0.0
        self._warn_of_copies(rows, subject, time)
        if kept is not None and not kept.all():
            self.kept, subject = kept, (np.cumsum(kept) - 1)[subject]
        read = [self._code_marker(p, known) for p in range(len(self._markers))]
        codings = tuple(coding for coding, _ in read)
        self.codings = codings if set(codings) != {MarkerCoding()} else ()
        repeat = self._number_repeats(rows, subject, time) if paired else None
        # Adding zero turns −0 into 0, which would otherwise change the fingerprint.
        in_use = (map_arrays(lambda array: array[..., rows] + 0.0, arrays) for _, arrays in read)
        return tuple(
            measured_in_order(Measurements(subject, time, value, side, columns, repeat))
            for value, side, columns in in_use
        )

    def _code_marker(self, p: int, known: Coding | None) -> tuple[MarkerCoding, tuple]:
        """Give marker p's coding, and its values, sides and visit covariates on every row."""
        marker, given = self._markers[p], known.of_marker(p) if known else MarkerCoding()
        if (read := self._readings[p]) is None:
            columns = np.zeros((len(given.terms), len(self.time)))
            return given, (self.values[p], None, columns if given.covariates else None)
        reading, levels = check_reading(read, marker, self.used, given.levels)
        self.values[p] = reading.values
        measured = self.used & ~np.isnan(reading.values)
        covariates, columns = visit_covariates(
            self.records, marker.visit_covariates, given.covariates if known else None, measured
        )
        arrays = reading.values, reading.side, columns if covariates else None
        return MarkerCoding(levels, covariates), arrays

    def _number_repeats(
        self, rows: np.ndarray, subject: np.ndarray, time: np.ndarray
    ) -> np.ndarray:
        """Number a subject's rows at one time from 0, in an order that the values alone decide."""
        order = np.lexsort([*(values[rows] for values in self.values), time, subject])
        keys, repeat = subject + 1j * time, np.empty(len(rows), dtype=int)
        repeat[order] = np.arange(len(rows)) - np.searchsorted(keys, keys)
        return repeat

    def _warn_of_copies(self, rows: np.ndarray, subject: np.ndarray, time: np.ndarray) -> None:
        """Warn of identical rows at one visit, if there are more than rounding explains."""
        same = (subject[1:] == subject[:-1]) & (time[1:] == time[:-1])
        if not same.any():
            return
        at_one_visit = np.append(same, False) | np.append(False, same)
        visit, rows = np.cumsum(np.append(True, ~same))[at_one_visit], rows[at_one_visit]
        columns = [self.records.subject, self.time, *self.values]
        repeated = np.zeros(len(self.time), dtype=bool)
        in_order = np.sort(rows)
        repeated[in_order] = pd.DataFrame(np.transpose([x[in_order] for x in columns])).duplicated()
        if repeated.any() and are_copies(self.values, rows, visit):
            self.records.notes.append(
                f"visits has repeated identical rows: {self.records.name_rows(repeated)}. They "
                "are used as separate measurements, which understates the measurement error if "
                "they are copies. Remove copies with drop_duplicates()."
            )


def _absent_markers(records: Records, markers: Sequence[Marker]) -> set[str]:
    """Find the markers for which the table has no column, and warn of them.

    If all are absent, it is the wrong table. None is then excused, so that reading them fails.
    """
    names = [marker.expression for marker in markers if not records.has_columns(marker.expression)]
    if not 0 < len(names) < len(markers):
        return set()
    records.notes.append(
        f"visits has no column for {len(names):,} of the {len(markers):,} markers "
        f"({listing(names, 3)}). They count as not measured. If they were, check the spelling."
    )
    return set(names)
