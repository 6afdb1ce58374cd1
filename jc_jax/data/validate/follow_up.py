"""Signs that the grid, the visits and the events do not fit together."""

from collections.abc import Sequence

import numpy as np

from jc_jax.data.intervals import elapsed, interval_names, tolerance
from jc_jax.data.prepare.visits import VisitRows
from jc_jax.data.study import Study
from jc_jax.data.tables.dates import SERIAL_ADVICE, looks_like_serials
from jc_jax.errors import DataError
from jc_jax.guards.text import counted, listing, quote
from jc_jax.model.association import FORMS
from jc_jax.model.description import Description

_SAME_UNIT = (
    "Look for a mix of units, such as a grid in years with times in days, and convert as in "
    "time='day / 365.25'."
)
_OVERSTATED = 0.05
"""Dropping those censored inside an interval is warned of if it raises the hazard by this share."""
_OTHER_UNIT = 3
"""Visits that run this many times as long as all follow-up may not be on its clock."""
_FEWEST_BY_DESIGN, _SHARE_BY_DESIGN = 5, 0.05
"""Visits go on after follow-up by design if they do for so many subjects, and for this share of the
number of events. Fewer are likelier to be wrong dates."""
_MANY_LATE = 0.25
"""Late first visits are warned of if more than this share of the subjects have one."""
_EARLY_EVENTS, _LONG_WAIT = 0.25, 0.25
"""A first visit is late if it comes after the first interval (in continuous time, after the first
of these shares of the events), or after the second share of the median follow-up."""


def likely_cause(times: np.ndarray) -> str:
    """Name the likely reason why these times do not fit the others: serial dates, or a unit."""
    return SERIAL_ADVICE if looks_like_serials(times) else _SAME_UNIT


def _span(times: Sequence[float] | np.ndarray) -> str:
    return f"from {np.min(times):g} to {np.max(times):g}"


def check_events(
    model: Description, grid: Sequence[float], event_time: np.ndarray, event: np.ndarray, seen: bool
) -> None:
    """Refuse a grid in which no event is `seen`, or whose first interval outlasts follow-up."""
    times = f"the event_time {quote(model.event_time)}"
    if not seen:
        raise DataError(
            f"There are no events within the grid, which runs {_span(grid)}: for the events "
            f"{times} runs {_span(event_time[event])}. {likely_cause(event_time)} "
            "If the units agree, extend the grid."
        )
    if len(grid) > 2 and event_time.max() - grid[0] < (grid[1] - grid[0]) / 2:
        raise DataError(
            f"All follow-up ends early in the first interval: {times} runs {_span(event_time)}, "
            f"and the grid {_span(grid)}. {_SAME_UNIT}"
        )


def unit_notes(model: Description, study: Study) -> list[str]:
    """Warn of a likely mix of units: a grid or visits that are far too short, or a long lag."""
    grid = study.coding.grid
    follow_up = float(np.median(study.event_time)) - grid[0]
    if follow_up > 20 * (grid[-1] - grid[0]) and study.usage.events < 0.1 * study.event.sum():
        return [
            f"The grid runs {_span(grid)} and holds only {study.usage.events:,} of "
            f"{counted(int(study.event.sum()), 'events')}, while the event_time "
            f"{quote(model.event_time)} runs {_span(study.event_time)}. {_SAME_UNIT}"
        ]
    last = max(series.time.max() for series in study.histories.measurements) - grid[0]
    span, reach = ("follow-up", grid[-1]) if model.is_continuous else ("the grid", grid[-2])
    if last > 0 and 6 * last < min(follow_up, reach - grid[0]):
        return [
            f"The time {quote(model.time)} never passes {last + grid[0]:g}, while {span} runs "
            f"{_span(grid)}, so the paths are carried far beyond the visits. {_SAME_UNIT}"
        ]
    return [
        f"The lag {form.lag:g} of {quote(marker.expression)} is longer than {span}, which runs "
        f"{_span(grid)}, and reaches back before every visit. Give it in the same unit."
        for marker, series in zip(model.markers, study.histories.measurements, strict=True)
        for form in marker.associations
        if form.lag and grid[-1] - form.lag < series.time.min()
    ]


def late_visit_notes(
    model: Description,
    visits: VisitRows,
    late: np.ndarray,
    event_time: np.ndarray,
    event: np.ndarray,
) -> list[str]:
    """Warn of the `late` rows, which follow event or censoring, unless they do so by design.

    Visits go on after a non-fatal event, and after an endpoint has closed. Such rows are only
    counted. They are a fault if they are a few strays, or if their times are in another unit.
    """
    records = visits.records
    left_out = (
        f"Left out after the subject's event or censoring: {records.name_rows(late)}. Check the "
        f"time {quote(model.time)} and the event_time {quote(model.event_time)}."
    )
    subject, first = records.subject, np.nanmin(visits.time)
    last = np.full(len(event), first)
    np.maximum.at(last, subject[late | visits.used], visits.time[late | visits.used])
    last, follow_up = last - first, event_time - first
    subjects = len(np.unique(subject[late]))
    # Visits far outlast all follow-up in a mix of units, and when an endpoint closes early.
    if last.max() > _OTHER_UNIT * follow_up.max():
        if follow_up.max() <= 0 or _are_stretched(last, follow_up, event):
            return [f"{left_out} {likely_cause(visits.time)}"]
        if not visits.is_new and np.bincount(subject[visits.used]).max(initial=0) == 1:
            return []  # The checks of data to be fitted warn of a marker's single values.
        distinct = np.unique(subject[visits.used] + 1j * visits.time[visits.used])
        if np.count_nonzero(np.bincount(distinct.real.astype(int)) > 1) < 0.1 * subjects:
            return [
                f"{left_out} Follow-up ends before nearly everyone's second visit, so the paths "
                f"rest on a few subjects. {likely_cause(visits.time)}"
            ]
    return [] if subjects >= max(_FEWEST_BY_DESIGN, _SHARE_BY_DESIGN * event.sum()) else [left_out]


def _are_stretched(last: np.ndarray, follow_up: np.ndarray, event: np.ndarray) -> bool:
    """Whether the last visits are about one multiple of the event times, as in another unit."""
    cases = event & (last > 0) & (follow_up > 0)
    if cases.sum() < 2:
        return False
    visited, followed = last[cases] / last.max(), follow_up[cases] / follow_up.max()
    is_in_proportion = np.abs(visited / followed - 1) < 0.5
    is_correlated = np.cov(visited, followed, bias=True)[0, 1] > visited.std() * followed.std() / 2
    return bool(is_in_proportion.mean() > 0.7 and is_correlated)


def entry_notes(model: Description, visits: VisitRows, study: Study) -> list[str]:
    """Warn of delayed entry that the model lacks, which makes the wait count as time survived.

    This is common when time is age. The sign is that many first visits come after events that other
    subjects have had.
    """
    records, start = visits.records, study.coding.grid[0]
    first, events = visits.first_times, study.event_time[study.is_case]
    early = np.quantile(events, _EARLY_EVENTS) if model.is_continuous else study.coding.grid[1]
    wait = min(early - start, _LONG_WAIT * np.median(study.event_time - start))
    late = first > start + wait + tolerance(study.coding.grid)
    if model.entry is not None or late.mean() <= _MANY_LATE:
        return []
    return [
        f"The first visit comes well after the start ({start:g}) for "
        f"{records.name_subjects(late)}. If they joined late, the wait counts as time survived and "
        "the hazard is too low. Give entry='age_at_entry' or the like, or measure time from each "
        "subject's entry."
    ]


def grid_notes(model: Description, study: Study) -> list[str]:
    """Warn of intervals that are empty or lose many subjects, and of a slope that a grid biases."""
    notes, points = _interval_notes(model, study), np.array(study.coding.grid)
    rates = [
        marker.expression
        for marker in model.markers
        if {"level", "rate"} <= {FORMS[form.form].measures for form in marker.associations}
    ]
    if not rates:
        return notes
    # With events on the grid's points alone, time may really be discrete.
    inside = (elapsed(points, study.event_time) % 1 > 0) & study.failed
    if inside.sum() > study.failed.sum() / 2:
        notes.append(
            f"The grid reads the value of {listing(rates)} at each interval's start, and events "
            "come later. The slope's association is then off by about half an interval times the "
            "value's. Leave grid out to fit in continuous time."
        )
    return notes


def baseline_notes(model: Description, study: Study) -> list[str]:
    """Warn of intervals in which one event's baseline has no finite estimate."""
    at_risk, events = study.at_risk.sum(axis=1), study.failed.sum(axis=1)
    groups = np.array(model.baseline_groups(len(events)))
    if any(form.by_interval for marker in model.markers for form in marker.associations):
        groups = np.arange(len(events))
    group_events, group_size = (np.bincount(groups, x)[groups] for x in (events, at_risk))
    no_event = group_events == 0
    consequence = (
        ", so the hazard there cannot be estimated. Merge it with a neighbour in the grid, or "
        "share its baseline."
    )
    early = " If nobody could have the event that early, start the grid later, or give entry."
    findings = {
        "There is no event in {}" + consequence + early * bool(no_event[0]): no_event,
        "Everyone at risk in {} has the event" + consequence: group_events == group_size,
    }
    return _naming_intervals(study, {text: mask & (at_risk > 0) for text, mask in findings.items()})


def _interval_notes(model: Description, study: Study) -> list[str]:
    """Warn of intervals with nobody at risk, or whose hazard is raised by dropping the censored."""
    usage, at_risk = study.usage, np.array(study.usage.at_risk)
    # A hazard is events over exposure, so it rises by the exposure lost over the exposure kept.
    lost = np.zeros(len(at_risk))
    if model.censored_inside == "dropped":
        stayed = elapsed(np.array(study.coding.grid), study.event_time)
        entered = elapsed(np.array(study.coding.grid), study.entry) == 0
        lost = np.where(study.at_risk, 0.0, stayed * entered).sum(axis=1)
    many = (np.array(usage.censored_inside) >= 5) & (at_risk > 0) & (lost > _OVERSTATED * at_risk)
    rise = lost[many].sum() / max(at_risk[many].sum(), 1)
    # With delayed entry, an empty interval may also lie before or between the subjects' follow-up.
    after_all = at_risk[::-1].cumsum()[::-1] == 0
    empty = "Nobody is at risk in {}, so its hazard is unknown. "
    dropped = (
        "With censored_inside='dropped', those who are censored inside {} do not count as at "
        f"risk, which raises the chance of the event there by about {rise:.0%}. Use the "
        "default, censored_inside='partial'."
    )
    findings = {
        empty + "End the grid earlier, and check its unit.": after_all,
        empty + "Start the grid later, or merge it with a neighbour.": (at_risk == 0) & ~after_all,
        dropped: many,
    }
    return _naming_intervals(study, findings)


def _naming_intervals(study: Study, findings: dict[str, np.ndarray]) -> list[str]:
    """Fill each message's "{}" with the intervals that its mask picks, if it picks any."""
    names = np.array(interval_names(study.coding.grid))
    return [
        message.format(f"the interval{'s' * int(mask.sum() > 1)} {listing(names[mask], 8, str)}")
        for message, mask in findings.items()
        if mask.any()
    ]
