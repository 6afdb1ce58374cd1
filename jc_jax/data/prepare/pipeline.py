"""From the user's tables to a checked `Study`, or to the histories of new subjects.

A study is made in three steps. `unchecked_study` reads the tables, `checked_study` asks whether
they can support a fit, and `read_study` puts the subjects in order. Warnings gather in
``records.notes`` on the way, and `prepare` raises them.
"""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from jc_jax.data.intervals import Risk, elapsed, next_grid_time, tolerance
from jc_jax.data.prepare.covariates import (
    changing_covariates,
    constant_covariates,
    strata_columns,
    varying_covariates,
)
from jc_jax.data.prepare.knots import check_baselines, coding_of_causes, with_knots
from jc_jax.data.prepare.ordering import in_order, subject_order
from jc_jax.data.prepare.outcomes import FollowUp, read_entry, read_follow_up
from jc_jax.data.prepare.selection import count_usage, exposure_of, settle_grid, trim
from jc_jax.data.prepare.shape_knots import code_covariate_curves
from jc_jax.data.prepare.times import Clock
from jc_jax.data.prepare.visits import VisitRows
from jc_jax.data.study import CodedCovariate, Coding, Histories, Measurements, Study
from jc_jax.data.tables.records import Records
from jc_jax.data.validate import causes, collinearity, follow_up, suspects
from jc_jax.data.validate.immortal import immortal_time_notes
from jc_jax.data.validate.interactions import main_effect_notes
from jc_jax.data.validate.separation import separation_notes
from jc_jax.data.validate.tied_events import tie_notes
from jc_jax.errors import DataError, DataWarning, warn
from jc_jax.guards.text import quote
from jc_jax.model.causes import about_cause
from jc_jax.model.covariate import as_covariates
from jc_jax.model.description import Description, refuse_correlated_limits
from jc_jax.model.marker import Marker
from jc_jax.model.options import is_number
from jc_jax.model.panel import Panel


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
    """Read the tables and, unless a `coding` is given, check that they can support a fit.

    The subjects keep the table's order, so the study has no fingerprint yet.
    """
    study, visits = unchecked_study(model, records, coding)
    study = study if coding else _validated(model, visits, study)
    remarks = tuple(dict.fromkeys(records.remarks))
    return replace(study, usage=replace(study.usage, remarks=remarks))


def unchecked_study(
    model: Description, records: Records, coding: Coding | None = None
) -> tuple[Study, VisitRows]:
    """Read the tables, without asking whether they can support a fit."""
    assert not model.has_panel
    clock = Clock(records, model.origin, model.unit)
    visits = VisitRows(records, model.markers, clock.visit_times(model.time), coding is not None)
    as_read = read_follow_up(model, records, clock, fitting=coding is None)
    clock.check_used()
    grid = coding.grid if coding else settle_grid(model, visits, as_read)
    outcomes, risk = exposure_of(model, grid, as_read)
    if coding is None and not model.is_continuous:
        seen = bool(risk.failed.any())
        follow_up.check_events(model, grid, outcomes.event_time, outcomes.event, seen)
    kept, omitted = trim(model, visits, grid, as_read)

    constant, columns = read_constant(model, records, coding, kept)
    known, changes = coding.time_varying if coding else None, None
    if model.is_continuous:
        during = np.where(kept, outcomes.entry_or(grid[0]), np.nan), outcomes.event_time
        varying, values, changes = changing_covariates(
            records, model.varying_covariates, known, visits.time, during, tolerance(grid)
        )
    else:
        at_risk = (risk.exposure > 0) & kept
        varying, values = varying_covariates(
            records, model.varying_covariates, known, visits.time, grid, at_risk
        )
        # What was recorded once a subject had left must not reach the order or the fingerprint.
        values = np.where(at_risk, values, 0.0)

    def of_kept(array: Any) -> Any:
        return None if array is None else array.compress(kept, axis=-1)

    outcomes, risk = FollowUp(*map(of_kept, outcomes)), Risk(*map(of_kept, risk))
    ids, series = np.asarray(records.ids[kept]), _measurements(model, visits, kept, coding)
    if changes is not None:  # only subjects who are kept have any
        changes = replace(changes, subject=(kept.cumsum() - 1)[changes.subject])
    fields = outcomes._asdict()
    histories = Histories(ids, series, columns, of_kept(values), changes, fields.pop("entry"))
    is_new = coding is None
    coding = coding or Coding(grid, constant, varying, markers=visits.codings)
    usage = count_usage(model, visits, histories, outcomes, risk, grid, omitted)
    fields |= {"exposure": risk.exposure, "failed": risk.failed}
    study = Study(coding, histories, usage=usage, fingerprint="", **fields)
    return _with_covariate_curves(model, study) if is_new else study, visits


def _with_covariate_curves(model: Description, study: Study) -> Study:
    """Settle the shapes of the covariates. Those of the markers need a model of their paths."""
    if not (curved := [covariate for covariate in model.listed_covariates if covariate.is_curved]):
        return study
    coding, histories, events = study.coding, study.histories, study.usage.events
    _, varying = histories.varying_values(study.covariate_periods)
    curves = code_covariate_curves(curved, coding.covariates, histories.covariates, events)
    curves += code_covariate_curves(curved, coding.time_varying, varying, events, is_varying=True)
    return replace(study, coding=replace(coding, curves=curves))


def _measurements(
    model: Description, visits: VisitRows, kept: np.ndarray | None, coding: Coding | None
) -> tuple[Measurements, ...]:
    """Give each marker's measurements, and refuse censored ones whose errors are correlated."""
    series = visits.series(kept, coding, paired=bool(model.correlated))
    censored = [model.markers[p] for p in model.correlated if series[p].side is not None]
    refuse_correlated_limits(censored)
    return series


def read_constant(
    model: Description, records: Records, coding: Coding | None, kept: np.ndarray
) -> tuple[tuple[CodedCovariate, ...], np.ndarray]:
    """Code the time-constant covariates of the subjects who are `kept`, and then any strata."""
    known = coding.covariates if coding else None
    covariates, columns = constant_covariates(records, model.constant_covariates, known, kept)
    if model.strata is None:
        return covariates, columns
    strata, members = strata_columns(records, model.strata, known, kept)
    return (*covariates, strata), np.concatenate([columns, members])


def prepare_histories(
    model: Description, coding: Coding, visits: Any, subjects: Any = None, *, landmark: float | str
) -> tuple[Histories, np.ndarray]:
    """Read what was known of each subject at a landmark, and return each subject's landmark.

    No event columns are needed. With ``landmark="last"`` it is the time of the subject's last
    measurement, or the grid's start if that is later or there is none. It may then lie past the
    grid, though measurements past the grid are never used. Entry is read only if the hazard runs
    from it, and is then no later than the landmark.
    """
    grid, slack = coding.grid, tolerance(coding.grid)
    records = Records(visits, subjects, model.id)
    clock = Clock(records, model.origin, model.unit)
    time = clock.visit_times(model.time)
    landmarks = _landmarks(model, records, time, grid, landmark)
    last = np.inf if model.is_continuous else grid[-1]
    early = ~(time > np.minimum(landmarks, last)[records.subject] + slack)
    by_landmark = records.only(early)
    rows = VisitRows(by_landmark, model.markers, time[early], is_new=True)
    series = _measurements(model, rows, None, coding)

    # A constant covariate is a fact from entry, so later rows serve for a subject with no other.
    seen = np.bincount(by_landmark.subject, minlength=len(records.ids)) > 0
    everyone = np.ones(len(records.ids), dtype=bool)
    constant_rows = records.only(early | ~seen[records.subject])
    _, columns = read_constant(model, constant_rows, coding, everyone)
    texts, varying, changes = model.varying_covariates, coding.time_varying, None
    entry = None if model.is_marginal and not texts else read_entry(model, records, clock)
    if model.is_continuous:
        entry = None if entry is None else np.minimum(entry, landmarks)
        begin = np.minimum(grid[0], landmarks) if entry is None else entry
        during = begin, np.full(len(begin), np.inf)
        _, values, changes = changing_covariates(
            by_landmark, texts, varying, time[early], during, slack
        )
    else:
        needed = np.ones((len(grid) - 1, len(everyone)), dtype=bool)
        if entry is not None:
            entry = np.minimum(next_grid_time(grid, entry), landmarks)
            needed = elapsed(np.array(grid), entry) < 1
        _, values = varying_covariates(by_landmark, texts, varying, time[early], grid, needed)
    _warn(records.notes)
    return Histories(records.ids.to_numpy(), series, columns, values, changes, entry), landmarks


def read_markers(
    markers: tuple[Marker, ...],
    time: str,
    records: Records,
    origin: str | None = None,
    unit: str | None = None,
) -> tuple[Coding, Histories, VisitRows]:
    """Read the tables for a mixed model with no event. The grid is the span of the times.

    Warnings are left in ``records.notes``.
    """
    if any(isinstance(marker, Panel) for marker in markers):
        raise DataError("A Panel needs a JointModel. Here, list the markers of fit.model.")
    clock = Clock(records, origin, unit)
    rows = VisitRows(records, markers, clock.visit_times(time))
    clock.check_used()
    times = rows.time[rows.used]
    if not times.size or times.min() == times.max():
        raise DataError(
            f"The markers need values at two or more values of the time {quote(time)}. "
            "Check those columns."
        )
    grid = (float(times.min()), float(times.max()))
    for marker in markers:
        marker.path.check_knots(*grid)
    texts = list(dict.fromkeys(name for marker in markers for name in marker.path_covariates))
    count = len(records.ids)
    covariates, columns = constant_covariates(records, texts, None, np.ones(count, dtype=bool))
    histories = Histories(records.ids.to_numpy(), rows.series(), columns, np.empty((0, 1, count)))
    histories = histories.take(subject_order(histories, (), tolerance(grid)))
    collinearity.check_markers(markers, rows, histories)
    collinearity.check_marker_covariates(markers, covariates, histories)
    records.notes += suspects.missing_code_notes(records)
    records.notes += suspects.two_value_notes(markers, histories)
    listed = as_covariates(covariate for marker in markers for covariate in marker.covariates)
    curves = code_covariate_curves(listed, covariates, histories.covariates, count)
    return Coding(grid, covariates, curves=curves), histories, rows


def _warn(notes: list[str]) -> None:
    for note in dict.fromkeys(notes):
        warn(note, DataWarning)


def _validated(model: Description, visits: VisitRows, study: Study) -> Study:
    """Place the knots, refuse what no method could fit, and note all that is suspect."""
    histories = study.histories
    codings, cause_notes = [], []
    collinearity.check_markers(model.markers, visits, histories)
    for c, name in enumerate(model.causes):
        cause_model, cause_study = model.of_cause(name), study.of_cause(c)
        label = name if model.competes else ""
        try:
            notes = list(causes.size_notes(model, name, cause_study)) if model.competes else []
            cause_study = with_knots(cause_model, cause_study)
            notes += _check_hazard(cause_model, cause_study)
        except DataError as error:
            raise DataError(about_cause(label, str(error))) from None
        codings.append(cause_study.coding)
        cause_notes += [about_cause(label, note) for note in notes]
    coding = coding_of_causes(model, study, codings)
    study = replace(study, coding=coding)
    collinearity.check_marker_covariates(model.markers, coding.covariates, histories)
    collinearity.check_visit_covariates(model.markers, coding, histories)
    visits.records.notes += [
        *suspects.missing_code_notes(visits.records),
        *suspects.two_value_notes(model.markers, histories),
        *suspects.measurement_notes(model, study),
        *suspects.outcome_notes(model, visits.records, study),
        *main_effect_notes(model, study),
        *follow_up.unit_notes(model, study),
        *(follow_up.entry_notes(model, visits, study) or immortal_time_notes(model, visits, study)),
        *tie_notes(model, visits.records, study),
        *(() if model.is_continuous else follow_up.grid_notes(model, study)),
        *cause_notes,
    ]
    return study


def _check_hazard(model: Description, study: Study) -> list[str]:
    """Refuse a baseline or covariates that one cause's data cannot support, and list warnings."""
    histories, coding = study.histories, study.coding
    check_baselines(model, study)
    covariates, columns = collinearity.select_constant(study, model.covariates)
    varying: Sequence[CodedCovariate] = ()
    if model.time_varying:
        subject, values = histories.varying_values(study.covariate_periods)
        varying, values = collinearity.select(coding.time_varying, values, model.time_varying)
        columns = np.vstack([columns[:, subject], values])
    else:
        columns = columns.compress(study.at_risk.any(axis=0), axis=1)
    collinearity.check_covariates([*covariates, *varying], columns, "the hazard")
    empty = [] if model.is_continuous else follow_up.baseline_notes(model, study)
    return [*empty, *separation_notes(model, study)]


def _landmarks(
    model: Description, records: Records, time: np.ndarray, grid: Sequence[float], landmark: Any
) -> np.ndarray:
    """Give each subject's landmark: one checked time for all, or their last visit for "last"."""
    landmarks = np.full(len(records.ids), grid[0])
    if isinstance(landmark, str) and landmark == "last":
        measured = VisitRows(records, model.markers, time, True).used
        np.maximum.at(landmarks, records.subject[measured], time[measured])
        return landmarks
    if not isinstance(landmark, Real) or isinstance(landmark, bool):
        raise DataError(f"landmark must be a time or 'last', not {quote(landmark)}.")
    if model.is_continuous:
        if not (is_number(landmark) and float(landmark) >= grid[0] - tolerance(grid)):
            raise DataError(
                f"The landmark {float(landmark):g} is not a time from {grid[0]:g} on, when the "
                "fitted follow-up starts. Choose one on the scale of event_time."
            )
    elif not grid[0] - tolerance(grid) <= float(landmark) <= grid[-1] + tolerance(grid):
        raise DataError(
            f"The landmark {float(landmark):g} is outside the grid, which runs from {grid[0]:g} "
            f"to {grid[-1]:g}. Choose a time within it, in the same unit."
        )
    return np.full_like(landmarks, float(landmark))
