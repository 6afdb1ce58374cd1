"""The check of far measurements: which rows of the table they are, and what to say of them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jc_jax.checks.at_event import values_at_event
from jc_jax.checks.findings import flagged
from jc_jax.checks.influence import are_harmless, influence
from jc_jax.checks.outliers import Outlier, find_outliers
from jc_jax.data.prepare.times import Clock
from jc_jax.data.prepare.visits import VisitRows
from jc_jax.data.study import Study
from jc_jax.data.tables.joined import JoinedTable
from jc_jax.data.tables.records import Records
from jc_jax.design import Design
from jc_jax.errors import DataError
from jc_jax.guards.text import counted, listing, quote
from jc_jax.methods.base import Estimate, Estimator
from jc_jax.methods.record import Record
from jc_jax.model.description import Description

_FLAG = "moved by far measurements"
_MANY = 10
"""More far values than this are likelier to be the tail of the marker's distribution than slips."""


class FarMeasurements(NamedTuple):
    """The result of the check of far measurements.

    The `estimate` has gained a count and flags. The `table` and the `warnings` name subjects, so
    they are never saved.
    """

    estimate: Estimate
    table: pd.DataFrame
    warnings: tuple[str, ...] = ()


def check_measurements(
    record: Record, estimator: Estimator, records: Records, warned_at_event: bool
) -> FarMeasurements:
    """List the far measurements, and warn of those that move an association.

    Values at the event that already have their warning are listed, and not warned of again.
    """
    design, study = record.design, estimator.study
    outliers = find_outliers(design.paths, study.histories)
    details = record.estimate.details | {"far_measurements": len(outliers)}
    estimate = replace(record.estimate, details=details)
    far = _OutlierRows(design.model, study, records, outliers)
    listed = FarMeasurements(estimate, far.table())
    if warned_at_event:
        is_explained = values_at_event(study)
        outliers = [x for x in outliers if not is_explained[x.marker][x.position]]
    if not outliers or are_harmless(estimator, outliers):
        return listed
    if (change := influence(record, estimator, outliers)) is None:
        warning = (
            f"{far.name(outliers)}. The model cannot be fitted without such values, so the "
            f"estimates rest on them. {_remedy(len(outliers))}"
        )
        return listed._replace(warnings=(warning,))
    if not (moved := change.moved):
        return listed
    count = len(change.outliers)
    warning = (
        f"{far.name(change.outliers)}. Without {'it' if count == 1 else 'them'}"
        f"{change.describe(record, moved)}. {_remedy(count)}"
    )
    return FarMeasurements(flagged(estimate, moved, _FLAG), listed.table, (warning,))


@contextmanager
def naming_far_values(design: Design, study: Study, records: Records) -> Iterator[None]:
    """Add any far measurements to a refusal, since one gross value can make a marker all noise."""
    try:
        yield
    except DataError as error:
        if not (outliers := find_outliers(design.paths, study.histories)):
            raise
        far = _OutlierRows(design.model, study, records, outliers)
        raise DataError(f"{error} Note too that {far.name(outliers)}.") from error


class _OutlierRows:
    """The row of the user's table that holds each outlier.

    A study keeps no trace of the rows, so the table is read again.
    """

    def __init__(
        self, model: Description, study: Study, records: Records, outliers: list[Outlier]
    ) -> None:
        self._visits = records.visits
        self._lines: dict[Outlier, tuple[int, object, str, float, float]] = {}
        if not outliers:
            return
        ids = study.histories.ids
        times = Clock(records, model.origin, model.unit).visit_times(model.time)
        values = VisitRows(records, model.markers, times).values
        measured = study.histories.measurements
        # Only the rows of subjects who have an outlier are searched.
        wanted = np.unique([measured[far.marker].subject[far.position] for far in outliers])
        place = pd.Index(ids[wanted]).get_indexer(records.ids)[records.subject]
        searched: dict[int, list[int]] = {who: [] for who in wanted.tolist()}
        for row in np.flatnonzero(place >= 0).tolist():
            searched[wanted[place[row]]].append(row)
        taken = set()
        for outlier in outliers:
            series, p = measured[outlier.marker], outlier.marker
            who, when = series.subject[outlier.position], series.time[outlier.position]
            value = series.value[outlier.position]
            same = (row for row in searched[who] if times[row] == when and values[p][row] == value)
            row = next(row for row in same if (p, row) not in taken)
            taken.add((p, row))
            name = model.markers[p].expression
            self._lines[outlier] = records.rows[row], ids[who], name, when, value

    def table(self) -> pd.DataFrame:
        """Build the table of `Diagnostics.far_measurements`.

        A row that was joined from several tables has no single label, so it is named in words.
        """
        visits = self._visits
        is_joined = isinstance(visits, JoinedTable)
        label = visits.name_row if is_joined else visits.frame.index.__getitem__
        lines = [
            (label(row), *rest, outlier.expected, outlier.distance)
            for outlier, (row, *rest) in self._lines.items()
        ]
        columns = ["row", "id", "marker", "time", "value", "expected", "distance"]
        return pd.DataFrame(lines, columns=columns)

    def name(self, outliers: list[Outlier]) -> str:
        """Write a sentence that counts some `outliers` and describes the first few."""

        def show(outlier: Outlier) -> str:
            row, id, marker, _, value = self._lines[outlier]
            expected, distance = outlier.expected, outlier.distance
            return (
                f"{self._visits.name_row(row)} of subject {quote(id)} ({quote(marker)} is "
                f"{value:.4g} where {expected:.3g} is expected, {distance:,.0f} SDs away)"
            )

        return (
            f"{counted(len(outliers), 'measurements')} {'lies' if len(outliers) == 1 else 'lie'} "
            f"far from the subject's path: {listing(outliers, 3, show)}"
        )


def _remedy(count: int) -> str:
    if count > _MANY:
        return (
            "See fit.diagnostics.far_measurements and check their units; if they are right, use "
            "family='student' or a transform such as the logarithm."
        )
    return "Correct a wrong value or leave it empty; if it is right, report both fits."
