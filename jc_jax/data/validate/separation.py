"""Separation: one covariate or marker that alone tells the events from the rest.

A maximiser finds this by diverging. A prior, or calibration's imputed paths, would keep the
estimate finite and hide it, so it is also looked for in the data.
"""

import numpy as np

from jc_jax.data.intervals import tolerance
from jc_jax.data.study import Measurements, Study
from jc_jax.data.validate.collinearity import select_constant
from jc_jax.data.validate.suspects import levels_fix_the_event
from jc_jax.guards.text import listing, quote
from jc_jax.model.description import Description

_FIRST_LOOK = 2000
"""The number of subjects who are looked at first. Overlap among them settles it for a large
study."""
_FEWEST_EVENTS = 5
"""Fewer events than this can stand apart from the rest by chance."""


def separation_notes(model: Description, study: Study) -> list[str]:
    """Warn of each level with no event, and each marker with a threshold that fixes the event."""
    notes = [
        f"The measured values of {quote(marker.expression)} separate the events from the rest in "
        "every interval, so the data set no bound on its association. Check that the event is not "
        "defined by this marker."
        for marker, series in zip(model.markers, study.histories.measurements, strict=True)
        if not model.is_continuous
        and _events_apart(series, study, _FIRST_LOOK) is not None
        and (_events_apart(series, study, len(study.event)) or 0) >= _FEWEST_EVENTS
    ]
    return [*notes, *empty_level_notes(model, study)]


def empty_level_notes(model: Description, study: Study) -> list[str]:
    """Warn of the levels of the hazard's covariates that have no event."""
    if not (groups := _groups_without_events(model, study)):
        return []
    return [
        f"There is no event among the subjects with {listing(groups)}, so the data set no bound on "
        "that covariate's effect. Merge rare levels, or take it out of the hazard."
    ]


def _groups_without_events(model: Description, study: Study) -> list[str]:
    """Name each level of a category or of a 0/1 covariate whose subjects have no event."""
    covariates, columns = select_constant(study, model.covariates)
    cases, groups = np.flatnonzero(study.is_case), []
    for covariate in covariates:
        values, columns = np.split(columns, [len(covariate.terms)])
        if covariate.levels is None and not ((values == 0) | (values == 1)).all():
            continue
        if levels_fix_the_event(covariate, values, study.event):  # It is warned of as the outcome.
            continue
        events = values.take(cases, axis=1).sum(axis=1)
        counts = [len(cases) - events.sum(), *events]
        groups += [
            f"{covariate.expression}[{level}]"
            for level, count in zip(covariate.levels or ("0", "1"), counts, strict=True)
            if not count
        ]
    return groups


def _events_apart(series: Measurements, study: Study, subjects: int) -> int | None:
    """Count the events that a marker separates from the rest, among the first `subjects`.

    In each interval, the last values by its start of those who have the event must all lie on the
    same side of the others'. The result is None if they do not.
    """
    grid = study.coding.grid
    part = slice(np.searchsorted(series.subject, subjects))
    subject, time, value = series.subject[part], series.time[part], series.value[part]
    above, below, events = True, True, 0
    for k, start in enumerate(grid[:-1]):
        failed, at_risk = study.failed[k, :subjects], study.at_risk[k, :subjects]
        known = time <= start + tolerance(grid)
        last = np.full(len(failed), np.nan)
        last[subject[known]] = value[known]
        measured = ~np.isnan(last)
        cases, rest = last[measured & failed], last[measured & at_risk & ~failed]
        if cases.size and rest.size:
            above &= cases.min() > rest.max()
            below &= cases.max() < rest.min()
            events += cases.size
        if not (above or below):
            return None
    return events
