"""Which subjects, visits and stretches of follow-up a fit uses, with a count of the rest."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jc_jax.data import intervals
from jc_jax.data.intervals import Risk, is_at_event, next_grid_time, tolerance
from jc_jax.data.prepare.outcomes import FollowUp, read_follow_up
from jc_jax.data.prepare.times import Clock
from jc_jax.data.prepare.visits import VisitRows
from jc_jax.data.study import CENSORED_INSIDE, Histories, Omission, Usage
from jc_jax.data.tables.records import Records
from jc_jax.data.validate import follow_up
from jc_jax.errors import DataError
from jc_jax.guards.text import counted, quote
from jc_jax.model.description import Description


def intervals_before_entry(model: Description, visits: Any, subjects: Any) -> int:
    """Count the intervals at the start of a listed grid in which nobody has entered yet.

    No data bear on their hazard, which marginal truncation would need for every prediction.
    """
    if model.entry is None or not isinstance(model.grid, tuple):
        return 0
    records = Records(visits, subjects, model.id)
    clock = Clock(records, model.origin, model.unit)
    clock.visit_times(model.time)  # This settles which table a name in both of them belongs to.
    outcomes, risk = exposure_of(model, model.grid, read_follow_up(model, records, clock, False))
    at_risk = (risk.exposure > 0) & outcomes.has_weight
    return int(at_risk.any(axis=1).argmax())


def settle_grid(model: Description, visits: VisitRows, outcomes: FollowUp) -> tuple[float, ...]:
    """Choose the grid, and check that each marker's knots lie within it.

    A number of intervals is placed by the event times. In continuous time the result is the span
    from the earliest entry to the end of the longest follow-up.
    """
    grid, event_times = model.grid, outcomes.event_time[outcomes.event]
    entry = outcomes.entry_or(0.0)
    followed = (outcomes.event_time > entry) & outcomes.has_weight
    if (grid is None or outcomes.entry is not None) and not (followed & outcomes.event).any():
        start = f"the entry {quote(model.entry)}" if model.entry else "time zero"
        raise DataError(
            f"No event comes after {start}{' with a positive weight' * bool(model.weights)}: the "
            f"event_time {quote(model.event_time)} runs from {outcomes.event_time.min():g} to "
            f"{outcomes.event_time.max():g}. Put both on one scale, as in entry='age' with "
            "event_time='age + years'."
        )
    if grid is None:
        grid = (float(entry[followed].min()), float(outcomes.event_time[followed].max()))
    elif isinstance(grid, int) and outcomes.entry is None:
        first = float(visits.time[visits.used].min(initial=np.inf))
        grid = intervals.place_grid(grid, event_times, first)
    elif isinstance(grid, int):
        first = float(entry[followed].min())
        grid = intervals.place_grid(grid, event_times[event_times > first], first)
    early = np.flatnonzero(visits.used & (visits.time < grid[0]))
    for marker, values in zip(model.markers, visits.values, strict=True):
        # A knot may lie at or before the start, if the marker has earlier visits.
        first_visit = visits.time[early][~np.isnan(values[early])].min(initial=grid[0])
        marker.path.check_knots(float(first_visit), grid[-1])
    return grid


def exposure_of(
    model: Description, grid: Sequence[float], outcomes: FollowUp
) -> tuple[FollowUp, Risk]:
    """Compute each subject's exposure, and give the outcomes as the model takes them.

    On a grid, entry is rounded up to a grid time. In continuous time, an event's window is cut so
    that it starts no earlier than entry.
    """
    event_time, event, entry = outcomes.event_time, outcomes.event, outcomes.entry
    if not model.is_continuous:
        entry = None if entry is None else next_grid_time(grid, entry)
        risk = intervals.risk_sets(grid, event_time, event, model.censored_inside, entry)
        return outcomes._replace(entry=entry), risk
    if outcomes.event_after is not None:
        # Entry shows that a subject was event-free then.
        after = np.maximum(outcomes.event_after, outcomes.entry_or(grid[0]))
        outcomes = outcomes._replace(event_after=np.minimum(after, event_time))
    return outcomes, intervals.time_at_risk(grid, event_time, event, entry)


def _choose_subjects(
    model: Description, visits: VisitRows, grid: Sequence[float], outcomes: FollowUp
) -> tuple[np.ndarray, list[Omission]]:
    """Mark the subjects to keep, and count the others by the reason for leaving them out.

    A subject is left out, with their visits, if follow-up ends before it starts or their weight is
    zero. Entry must be as the table gives it, and not yet rounded to the grid.
    """
    records, event_time, entry = visits.records, outcomes.event_time, outcomes.entry
    slack, times = tolerance(grid), f"the event_time {quote(model.event_time)}"
    ended = suspect = event_time <= outcomes.entry_or(grid[0]) + slack
    if entry is not None:
        reason = "follow-up that ends at or before entry"
        if not model.is_continuous:
            # Those who enter and leave within one interval are lost to the grid, and are no fault.
            reason += ", which is put at the next grid time"
            start = next_grid_time(grid, entry)
            ended = suspect | (event_time <= start + slack) | (start >= grid[-1])
        words = f"with {reason}. Check the entry {quote(model.entry)} and {times}"
    elif model.is_continuous:
        reason = "follow-up that ends at or before time zero"
        words = f"with {reason}. Check {times}, or give an earlier entry"
    else:
        ended = suspect = ended & outcomes.event
        reason = "event at or before the start of the grid"
        words = f"with an {reason} ({grid[0]:g}). Check {times}, or start the grid earlier"
    if ended.all():
        raise DataError(f"Every subject is left out, {words}.")
    if suspect.any():
        records.notes.append(f"Left out {records.name_subjects(suspect)} {words}.")
    weightless = ~ended & ~outcomes.has_weight
    visits.leave_out((ended | weightless)[records.subject], "of subjects left out")
    counts = {reason: ended, "a weight of zero": weightless}
    omitted = [Omission("subjects", why, int(mask.sum())) for why, mask in counts.items()]
    return ~(ended | weightless), omitted


def trim(
    model: Description, visits: VisitRows, grid: Sequence[float], outcomes: FollowUp
) -> tuple[np.ndarray, list[Omission]]:
    """Choose the subjects, and leave out the visits that the model does not use.

    The results are a mask of the subjects who are kept, and counts of the others. Entry must be as
    the table gives it, and not yet rounded to the grid.
    """
    records, slack = visits.records, tolerance(grid)
    event_time, event = outcomes.event_time, outcomes.event
    kept, omitted = _choose_subjects(model, visits, grid, outcomes)
    if (before := kept & ~event & (event_time < grid[0] - slack)).any():
        records.notes.append(
            f"Follow-up ends before the start of the grid ({grid[0]:g}) for "
            f"{records.name_subjects(before)}, who are never at risk. Check the event_time "
            f"{quote(model.event_time)}."
        )
    beyond = (visits.time > grid[-1] + slack) & (not model.is_continuous)
    # Follow-up that was cut off at the grid's end leaves later visits behind, and is no fault.
    late = (visits.time > event_time[records.subject] + slack) & (~beyond | event[records.subject])
    if (late := visits.leave_out(late, "after the subject's event or censoring")).any():
        records.notes += follow_up.late_visit_notes(model, visits, late, event_time, event)
    visits.leave_out(beyond, "past the end of the grid")
    _account_for_ends(model, visits, grid, outcomes)
    return kept, omitted


def _account_for_ends(
    model: Description, visits: VisitRows, grid: Sequence[float], outcomes: FollowUp
) -> None:
    """Count the visits before entry and those at the event, and drop the latter if asked to."""
    records, slack, subject = visits.records, tolerance(grid), visits.records.subject
    entry, after = outcomes.entry_or(grid[0]), outcomes.event_after
    after = None if after is None else np.maximum(after, entry)[subject]
    at_event = is_at_event(visits.time, outcomes.event_time[subject], after, slack)
    at_event &= outcomes.event[subject]
    when = "at the event" + " or inside its window" * bool(model.event_after)
    if model.at_event == "dropped":
        visits.leave_out(at_event, f"{when}, by at_event='dropped'")
    before_entry = visits.time < entry[subject] - slack
    for words, mask in (("before entry", before_entry), (when, at_event)):
        if count := int((mask & visits.used).sum()):
            records.remarks.append(f"Measured {words}, and kept: {counted(count, 'visits')}.")


def count_usage(
    model: Description,
    visits: VisitRows,
    histories: Histories,
    outcomes: FollowUp,
    risk: Risk,
    grid: Sequence[float],
    omitted: list[Omission],
) -> Usage:
    """Count what is used of the subjects who are kept, and all that is left out."""
    at_risk, later = risk.exposure > 0, outcomes.event & ~risk.failed.any(axis=0)
    dropped = int(risk.censored_inside.sum()) if model.censored_inside == "dropped" else 0
    omissions = (
        *omitted,
        *visits.left_out,
        Omission("events", "past the end of the grid, where follow-up stops", int(later.sum())),
        Omission("person-periods", CENSORED_INSIDE, dropped),
    )
    after = outcomes.event_time if outcomes.event_after is None else outcomes.event_after
    sides = [np.zeros(0) if x.side is None else x.side for x in histories.measurements]
    beyond = [(int((side < 0).sum()), int((side > 0).sum())) for side in sides]
    first = min(series.time.min(initial=np.inf) for series in histories.measurements)
    person_time = float(risk.exposure.sum() * (grid[1] - grid[0]))
    return Usage(
        subjects=len(histories.ids),
        visits=int(visits.used.sum()),
        person_periods=int(at_risk.sum()),
        events=int(risk.failed.sum()),
        measurements=tuple(len(series.value) for series in histories.measurements),
        at_risk=tuple(at_risk.sum(axis=1).tolist()),
        interval_events=tuple(risk.failed.sum(axis=1).tolist()),
        censored_inside=tuple(risk.censored_inside.sum(axis=1).tolist()),
        left_out=tuple(omission for omission in omissions if omission.count),
        person_time=person_time if model.is_continuous else None,
        interval_censored=int((after < outcomes.event_time).sum()),
        clusters=None if outcomes.cluster is None else len(np.unique(outcomes.cluster)),
        cause_events=tuple(
            tuple((risk.failed & (outcomes.cause == c)).sum(axis=1).tolist())
            for c in range(len(model.causes) * model.competes)
        ),
        beyond_limits=tuple(beyond) if np.any(beyond) else (),
        first_visit=float(first) if first < grid[0] - tolerance(grid) else None,
        median_entry=None if histories.entry is None else float(np.median(histories.entry)),
    )
