"""From the user's tables to a checked `Study`, or to the histories of new subjects."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from jc_jax.data import collinearity, follow_up, suspects
from jc_jax.data.covariates import absent_text, constant_covariates, varying_covariates
from jc_jax.data.intervals import Risk, place_grid, risk_sets, tolerance
from jc_jax.data.ordering import in_order, reorder, subject_order
from jc_jax.data.records import Records
from jc_jax.data.separation import separation_notes
from jc_jax.data.study import CENSORED_INSIDE, Coding, Histories, Omission, Study, Usage
from jc_jax.data.times import Clock
from jc_jax.data.visits import Visits
from jc_jax.errors import DataError, DataWarning, warn
from jc_jax.model.description import Description
from jc_jax.model.expression import Name
from jc_jax.model.marker import Marker
from jc_jax.text import quote


def prepare(
    model: Description, visits: Any, subjects: Any = None, *, coding: Coding | None = None
) -> Study:
    """Check the tables and reduce them to arrays, with a `DataWarning` for all that is suspect.

    With `coding`, its grid and levels are used. The tables are then taken to be part of a study,
    or new data for a fit, and need not be able to support a fit by themselves: nothing is said of
    missing events, empty intervals, or constant or collinear columns.
    """
    records = Records(visits, subjects, model.id)
    study = read_study(model, records, coding)
    _warn(records.notes)
    return study


def read_study(model: Description, records: Records, coding: Coding | None = None) -> Study:
    """Do the work of `prepare`, and leave the warnings in ``records.notes``."""
    return in_order(checked_study(model, records, coding))


def checked_study(model: Description, records: Records, coding: Coding | None = None) -> Study:
    """Make every check. Subjects keep the table's order, so there is no fingerprint yet."""
    clock = Clock(records, model.origin, model.unit)
    visits = Visits(records, model.markers, clock.visit_times(model.time))
    event_time, event = _outcomes(model, records, clock, fitting=coding is None)
    clock.check_used()
    grid = coding.grid if coding else _settle_grid(model, visits, event_time[event])
    risk = risk_sets(grid, event_time, event, model.censored_inside)
    at_risk = risk.exposure > 0
    if coding is None:
        follow_up.check_events(model, grid, event_time, event, int(risk.failed.sum()))
    kept = _trim(model, visits, grid, event_time, event)

    constant, columns = constant_covariates(
        records, model.constant_covariates, coding.covariates if coding else None, kept
    )
    varying, paths = varying_covariates(
        records,
        model.time_varying,
        coding.time_varying if coding else None,
        visits.time,
        grid,
        at_risk,
    )
    # What was recorded once a subject had left must not reach the order or the fingerprint.
    paths = np.where(at_risk, paths, 0.0)[..., kept]
    histories = Histories(np.asarray(records.ids[kept]), visits.series(kept), columns, paths)
    study = Study(
        Coding(grid, constant, varying),
        histories,
        event_time[kept],
        event[kept],
        risk.exposure.compress(kept, axis=1),
        risk.failed.compress(kept, axis=1),
        _usage(model, visits, histories, risk, event, kept),
        fingerprint="",
    )
    if coding is None:
        _check_fittable(model, visits, study)
    return study


def prepare_histories(
    model: Description, coding: Coding, visits: Any, subjects: Any = None, *, landmark: float | str
) -> tuple[Histories, np.ndarray]:
    """Read what was known of each subject at a landmark, and return each subject's landmark.

    No event columns are needed. With ``landmark="last"`` it is the time of the subject's last
    measurement, or the grid's start if that is later or there is none. It may then lie past the
    grid, though measurements past the grid are never used.
    """
    grid, slack = coding.grid, tolerance(coding.grid)
    records = Records(visits, subjects, model.id)
    clock = Clock(records, model.origin, model.unit)
    time = clock.visit_times(model.time)
    landmarks = _landmarks(model, records, time, grid, landmark)
    early = ~(time > np.minimum(landmarks, grid[-1])[records.subject] + slack)
    known = records.only(early)
    series = Visits(known, model.markers, time[early]).series()

    # A constant covariate is a fact from entry, so later rows serve for a subject with no other.
    seen = np.bincount(known.subject, minlength=len(records.ids)) > 0
    everyone = np.ones(len(records.ids), dtype=bool)
    _, columns = constant_covariates(
        records.only(early | ~seen[records.subject]),
        model.constant_covariates,
        coding.covariates,
        everyone,
    )
    needed = np.broadcast_to(everyone, (len(grid) - 1, len(everyone)))
    _, paths = varying_covariates(
        known, model.time_varying, coding.time_varying, time[early], grid, needed
    )
    _warn(records.notes)
    return Histories(records.ids.to_numpy(), series, columns, paths), landmarks


def read_markers(
    markers: tuple[Marker, ...],
    time: str,
    records: Records,
    origin: str | None = None,
    unit: str | None = None,
) -> tuple[Coding, Histories, Visits]:
    """Read the tables for a mixed model with no event. The grid is the span of the times.

    Warnings are left in ``records.notes``.
    """
    clock = Clock(records, origin, unit)
    rows = Visits(records, markers, clock.visit_times(time))
    clock.check_used()
    times = rows.time[rows.used]
    if not times.size or times.min() == times.max():
        raise DataError(
            f"The markers need values at two or more values of the time {quote(time)}. "
            "Check those columns."
        )
    grid = (float(times.min()), float(times.max()))
    for marker in markers:
        marker.path.pieces(*grid)
    texts = list(dict.fromkeys(name for marker in markers for name in marker.all_covariates))
    count = len(records.ids)
    covariates, columns = constant_covariates(records, texts, None, np.ones(count, dtype=bool))
    histories = Histories(records.ids.to_numpy(), rows.series(), columns, np.empty((0, 1, count)))
    histories = reorder(histories, subject_order(histories, (), tolerance(grid)))
    collinearity.check_markers(markers, rows, histories)
    collinearity.check_marker_covariates(markers, covariates, histories)
    records.notes += suspects.missing_code_notes(records)
    records.notes += suspects.two_value_notes(markers, histories)
    return Coding(grid, covariates), histories, rows


def _warn(notes: list[str]) -> None:
    for note in dict.fromkeys(notes):
        warn(note, DataWarning)


def _outcomes(
    model: Description, records: Records, clock: Clock, fitting: bool
) -> tuple[np.ndarray, np.ndarray]:
    event_time = clock.event_times(model.event_time)
    expression = records.by_subject(model.event, "event")
    event = expression.truths()
    for title, values, remedy in (
        (f"The event_time {quote(model.event_time)}", event_time, "the end of their follow-up"),
        (expression.title, event, "0 or false"),
    ):
        if (missing := np.isnan(values)).any():
            raise DataError(
                f"{title} is missing for {records.name_subjects(missing)}. Fill it in, with "
                f"{remedy} for subjects who had no event, or drop those subjects."
            )
    if fitting:
        records.notes += [*absent_text(expression), *suspects.censoring_flag_notes(expression)]
        if not event.any():
            raise DataError(
                f"There are no events: {quote(model.event)} is false for every subject. Check how "
                "the event is coded, and write the comparison that picks it, as in 'status == 2'."
            )
        if event.all() and not isinstance(expression.node, Name):
            records.notes.append(
                f"{expression.title} is true for every subject, so nobody is censored. If the "
                "codes are 1 for censored and 2 for the event, compare as in 'status == 2'."
            )
    return event_time + 0.0, event == 1


def _settle_grid(model: Description, visits: Visits, event_times: np.ndarray) -> tuple[float, ...]:
    grid = model.grid
    if isinstance(grid, int):
        grid = place_grid(grid, event_times, float(visits.time[visits.used].min(initial=np.inf)))
    for marker in model.markers:
        marker.path.pieces(grid[0], grid[-1])
    return grid


def _trim(
    model: Description,
    visits: Visits,
    grid: Sequence[float],
    event_time: np.ndarray,
    event: np.ndarray,
) -> np.ndarray:
    """Leave out the visits beyond follow-up or the grid, and return the subjects to keep."""
    records, slack = visits.records, tolerance(grid)
    early = event & (event_time <= grid[0] + slack)
    if early.all():
        raise DataError(
            f"Every subject has the event at or before the start of the grid ({grid[0]:g}). "
            f"Check the event_time {quote(model.event_time)}."
        )
    if early.any():
        visits.leave_out(early[records.subject], "of subjects left out")
        records.notes.append(
            f"Left out {records.name_subjects(early)} with an event at or before the start of the "
            f"grid ({grid[0]:g}). Check the event_time {quote(model.event_time)}, or start the "
            "grid earlier."
        )
    if (before := ~event & (event_time < grid[0] - slack)).any():
        records.notes.append(
            f"Follow-up ends before the start of the grid ({grid[0]:g}) for "
            f"{records.name_subjects(before)}, who are never at risk. Check the event_time "
            f"{quote(model.event_time)}."
        )
    beyond = visits.time > grid[-1] + slack
    # Follow-up that was cut off at the grid's end leaves later visits behind, and is no fault.
    late = (visits.time > event_time[records.subject] + slack) & (~beyond | event[records.subject])
    if (late := visits.leave_out(late, "after the subject's event or censoring")).any():
        records.notes.append(follow_up.late_visit_note(model, visits, late, event_time, event))
    visits.leave_out(beyond, "past the end of the grid")
    return ~early


def _usage(
    model: Description,
    visits: Visits,
    histories: Histories,
    risk: Risk,
    event: np.ndarray,
    kept: np.ndarray,
) -> Usage:
    at_risk, later = risk.exposure > 0, event & kept & ~risk.failed.any(axis=0)
    dropped = int(risk.censored_inside.sum()) if model.censored_inside == "dropped" else 0
    omissions = (
        Omission("subjects", "event at or before the start of the grid", int((~kept).sum())),
        *visits.left_out,
        Omission("events", "past the end of the grid, where follow-up stops", int(later.sum())),
        Omission("person-periods", CENSORED_INSIDE, dropped),
    )
    return Usage(
        subjects=len(histories.ids),
        visits=int(visits.used.sum()),
        person_periods=int(at_risk.sum()),
        events=int(risk.failed.sum()),
        measurements=tuple(len(series.value) for series in histories.measurements),
        at_risk=tuple(at_risk.sum(axis=1).tolist()),
        interval_events=tuple(risk.failed.sum(axis=1).tolist()),
        censored_inside=tuple(risk.censored_inside.tolist()),
        left_out=tuple(omission for omission in omissions if omission.count),
    )


def _check_fittable(model: Description, visits: Visits, study: Study) -> None:
    histories, coding = study.histories, study.coding
    collinearity.check_markers(model.markers, visits, histories)
    covariates, columns = collinearity.select(
        coding.covariates, histories.covariates, model.covariates
    )
    if coding.time_varying:
        interval, subject = np.nonzero(study.at_risk)
        columns = np.vstack([columns[:, subject], histories.time_varying[:, interval, subject]])
    else:
        columns = columns.compress(study.at_risk.any(axis=0), axis=1)
    collinearity.check_covariates([*covariates, *coding.time_varying], columns, "the hazard")
    collinearity.check_marker_covariates(model.markers, coding.covariates, histories)
    visits.records.notes += [
        *suspects.missing_code_notes(visits.records),
        *suspects.two_value_notes(model.markers, histories),
        *suspects.outcome_notes(model, visits.records, study),
        *follow_up.unit_notes(model, study),
        *follow_up.entry_notes(visits, coding.grid),
        *follow_up.interval_notes(model, study),
        *separation_notes(model, study),
    ]


def _landmarks(
    model: Description, records: Records, time: np.ndarray, grid: Sequence[float], landmark: Any
) -> np.ndarray:
    landmarks = np.full(len(records.ids), grid[0])
    if isinstance(landmark, str) and landmark == "last":
        measured = Visits(records, model.markers, time).used
        np.maximum.at(landmarks, records.subject[measured], time[measured])
        return landmarks
    if not isinstance(landmark, Real) or isinstance(landmark, bool):
        raise DataError(f"landmark must be a time or 'last', not {quote(landmark)}.")
    if not grid[0] - tolerance(grid) <= float(landmark) <= grid[-1] + tolerance(grid):
        raise DataError(
            f"The landmark {float(landmark):g} is outside the grid, which runs from {grid[0]:g} "
            f"to {grid[-1]:g}. Choose a time within it, in the same unit."
        )
    return np.full_like(landmarks, float(landmark))
