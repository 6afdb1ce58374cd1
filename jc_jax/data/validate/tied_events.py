"""Event times that were rounded, and are fitted as exact in continuous time.

An event that is recorded at the next whole year seems later than it was, so the fitted risk lags
behind the true one, and the markers are read too late.
"""

import numpy as np

from jc_jax.data.intervals import tolerance
from jc_jax.data.study import Study
from jc_jax.data.tables.records import Records
from jc_jax.guards.text import counted, quote
from jc_jax.model.description import Description

_COARSE = 0.05
"""Times are coarse if two events tie with at least this chance, as they do with 20 equally likely
times. The fitted risk then lags by 2.5% of all the risk, on average."""
_FEWEST_TIED = 15
"""Times count as coarse only if at least this many events are tied."""


def _distinct_times(study: Study) -> tuple[np.ndarray, np.ndarray]:
    """The distinct event times, and the number of events at each."""
    times = np.sort(study.event_time[study.event])
    first = np.flatnonzero(np.diff(times, prepend=-np.inf) > tolerance(study.coding.grid))
    return times[first], np.diff(first, append=len(times))


def has_coarse_times(model: Description, study: Study) -> bool:
    """Whether events that are taken as exact tie so often that their times must be rounded.

    With d events at each time and D in all, two events tie with chance Σ d(d − 1) / (D(D − 1)).
    """
    if not model.is_continuous or model.event_after is not None:
        return False
    _, events = _distinct_times(study)
    total = events.sum()
    is_coarse = events @ (events - 1) >= _COARSE * total * (total - 1)
    return bool(is_coarse and events[events > 1].sum() >= _FEWEST_TIED)


def tie_notes(model: Description, records: Records, study: Study) -> list[str]:
    """Warn of coarse event times, with the window that would mend them."""
    if not has_coarse_times(model, study):
        return []
    times, events = _distinct_times(study)
    steps, end = np.diff(times), model.event_time
    if model.competes:  # Competing causes take no event_after.
        remedy = "Use a grid of those times."
    elif model.origin is None and steps.size and np.isclose(np.median(steps), steps.min()):
        end = f"`{end}`" if records.has(end) and not end.isidentifier() else end
        start = quote(f"{end} - {steps.min():g}")
        remedy = f"For times rounded up, give event_after={start}, or use a grid of those times."
    else:
        remedy = "Give the last time known to be event-free as event_after, or use a grid."
    return [
        f"The {counted(int(events.sum()), 'events')} fall on only {counted(len(times), 'times')}, "
        f"with up to {events.max():,} ties at one. They are fitted as exact, so if they were "
        "rounded or found at visits, a risk can be off by some "
        f"{100 * events.max() / len(study.event):.0f} percentage points. {remedy}"
    ]
