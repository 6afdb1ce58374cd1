"""Time at the start of follow-up in which nobody could have had the event.

A baseline spreads the events over all the time at risk. If subjects had to survive for a while to
be in the data, the fit gives them a risk in that time, and too low a hazard just after it.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jc_jax.data.intervals import tolerance
from jc_jax.data.prepare.knots import stratum_names, stratum_of
from jc_jax.data.prepare.visits import VisitRows
from jc_jax.data.study import Study
from jc_jax.data.validate.tied_events import has_coarse_times
from jc_jax.guards.text import listing, quote
from jc_jax.model.causes import about_cause
from jc_jax.model.curves import TimeCurve
from jc_jax.model.description import Description

_FIRST_EVENTS = 10
"""The wait for the first event is compared with the rate of this many first events."""
_CHANCE = 1e-3
"""The level of the test of a long wait, which is shared among the strata or the causes."""
_MATTERS, _LARGE = 0.03, 0.5
"""Two bounds on the events that are lacking, as a share of those seen. From the first they matter,
and from the second they matter even if a steeply rising hazard could explain them."""
_NEARLY_ALL, _FEWEST_LACKING = 0.9, 3
"""Late first visits are warned of only if this share of the subjects have one, and if at least so
many events are lacking."""
_NEGLIGIBLE_EVENTS = 2
"""A first piece of the baseline with no more events than this has a risk of about zero."""


class _Gap(NamedTuple):
    """A stretch with no event, and the events that the rate just after it would have put there."""

    until: float
    lacking: float


def immortal_time_notes(model: Description, visits: VisitRows, study: Study) -> list[str]:
    """Give at most one warning: of late first visits, or else of a late first event.

    The subjects of the `study` must still be in the order of the table.
    """
    note = _late_first_visits(model, visits, study)
    return [note] if note else list(_late_first_event(model, study))[:1]


def has_immortal_time(model: Description, study: Study) -> bool:
    """Whether the first event comes so late that the data get a warning of it."""
    return any(_late_first_event(model, study))


def _late_first_visits(model: Description, visits: VisitRows, study: Study) -> str | None:
    """Warn if nearly every first visit is late, and nobody has the event before theirs."""
    first, slack = visits.first_times[visits.kept], tolerance(study.coding.grid)
    is_late, failed = first > study.entry + slack, study.is_case
    if is_late.mean() < _NEARLY_ALL or not failed.any():
        return None
    # A subject with no visit would have been seen at about the usual time.
    usual = np.nanmedian(first - study.entry)
    seen = np.maximum(np.where(np.isnan(first), study.entry + usual, first), study.entry)
    if (failed & (study.event_time < seen - slack)).any():
        return None
    early = np.quantile(study.event_time[failed], 0.25)
    followed = (np.minimum(study.event_time, early) - seen).clip(0).sum()
    waited = (np.minimum(study.event_time, seen) - study.entry).clip(0).sum()
    lacking = waited * (failed & (study.event_time <= early)).sum() / followed if followed else 0
    if lacking < max(_FEWEST_LACKING, _MATTERS * failed.sum()):
        return None
    return (
        f"First visits come about {usual:.3g} after {'entry' if model.entry else 'the start'}, and "
        f"nobody has the event before theirs. The rate just after them would give about "
        f"{lacking:,.0f} events in that time, so if subjects had to reach a visit to be in the "
        "data, the early risks are wrong. Give each subject's time of first visit as entry, as in "
        "entry='first_visit'."
    )


def _late_first_event(model: Description, study: Study) -> Iterator[str]:
    """Yield warnings of a late first event: in the whole study, in strata, then for each cause."""
    if has_coarse_times(model, study):
        return
    everyone, failed = np.ones(len(study.event), dtype=bool), study.is_case
    causes = [(name, model.of_cause(name)) for name in model.causes]
    piece_end = max(_first_piece_end(of_cause, study) for _, of_cause in causes)
    if gap := _gap(model, study, everyone, failed, piece_end):
        yield f"There is no event before time {gap.until:g}. {_harm(gap)} {_remedy(model, gap)}"
    stratum, levels = stratum_of(model, study), stratum_names(model, study)
    gaps = {
        level: gap
        for s, level in enumerate(levels)
        if (gap := _gap(model, study, stratum == s, failed, piece_end, len(levels)))
    }
    if gaps:
        level, gap = max(gaps.items(), key=lambda item: item[1].lacking)
        others = [other for other in gaps if other != level]
        yield (
            f"The stratum {quote(level)} has no event before time {gap.until:g}"
            + f", and there are like gaps in {listing(others, 3)}" * bool(others)
            + f". {_harm(gap)} If its subjects came under observation later, give each subject's "
            "time of that as entry."
        )
    for c, (name, of_cause) in enumerate(causes if model.competes else ()):
        cases = study.of_cause(c).is_case
        piece_end = _first_piece_end(of_cause, study)
        if gap := _gap(model, study, everyone, cases, piece_end, len(causes)):
            second = np.partition(study.event_time[cases], 1)[1]
            cut = f"baseline=Piecewise([{second:.6g}, ...])" if model.is_continuous else "the grid"
            yield about_cause(
                name,
                f"There is no event before time {gap.until:g}. {_harm(gap)} An entry would hold "
                f"for every cause, so give this one's first events a piece of their own, by {cut}.",
            )


def _harm(gap: _Gap) -> str:
    return (
        f"The rate just after it would give about {gap.lacking:,.0f} events by then, so the fit "
        "predicts a risk where there was none, and too low a hazard afterwards."
    )


def _remedy(model: Description, gap: _Gap) -> str:
    if not model.is_continuous:
        remedy = f"start the grid at {gap.until:g}, or give their times as entry"
    elif model.entry is None and model.origin is None:
        remedy = f"add a column 'start' that holds {gap.until:g}, and give entry='start'"
    else:
        remedy = f"give an entry of at least {gap.until:g}"
    return f"If subjects had to survive that long to be in the data, {remedy}."


def _first_piece_end(model: Description, study: Study) -> float:
    """The end of the baseline's first piece, or infinity if the model gives it no pieces.

    A first piece with hardly any events gets a hazard near zero, so a gap there misleads nobody.
    """
    grid = study.coding.grid
    if not model.is_continuous:
        groups = np.array(model.baseline_groups(len(grid) - 1))
        return grid[np.flatnonzero(groups == groups[0])[-1] + 1]
    knots = model.baseline.knots if isinstance(model.baseline, TimeCurve) else ()
    return min(knots, default=np.inf)


def _gap(
    model: Description,
    study: Study,
    among: Bool[np.ndarray, " subjects"],
    failed: Bool[np.ndarray, " subjects"],
    piece_end: float,
    tests: int = 1,
) -> _Gap | None:
    """Find the wait for the first event `among` some subjects, if chance cannot explain it.

    Let s be the share of the time at risk up to the kth event that lies before the first. Under a
    constant hazard, so long a wait has the chance (1 − s)^(k − 1). Under one that rises from zero
    in proportion to time, it has the chance (1 − s²)^(k − 1). The level is shared among that many
    `tests`.
    """
    cases, slack = among & failed, tolerance(study.coding.grid)
    times = np.sort(study.event_time[cases])
    if len(times) < _FIRST_EVENTS or (times < piece_end - slack).sum() <= _NEGLIGIBLE_EVENTS:
        return None
    until, last = _earliest_possible(model, study, cases, times), times[_FIRST_EVENTS - 1]
    entry, end = study.entry[among], study.event_time[among]
    before, whole = ((np.minimum(end, time) - entry).clip(0).sum() for time in (until, last))
    if not 0 < before < whole:
        return None
    share, count = before / whole, np.searchsorted(times, last + slack)
    lacking = count * share / (1 - share)
    # Weibull's baseline follows a hazard that rises from zero, so only a longer wait misleads it.
    is_large = lacking >= _LARGE * len(times) and model.baseline != "weibull"
    chance = (1 - (share if is_large else share**2)) ** (count - 1)
    if chance * tests >= _CHANCE or lacking < _MATTERS * len(times):
        return None
    step = 10.0 ** (math.floor(math.log10(until - entry.min())) - 2)
    return _Gap(math.floor(until / step) * step, lacking)


def _earliest_possible(
    model: Description,
    study: Study,
    cases: Bool[np.ndarray, " subjects"],
    times: Float[np.ndarray, " events"],
) -> float:
    """The earliest time at which the first event may have come, given how times are rounded."""
    grid, slack = np.array(study.coding.grid), tolerance(study.coding.grid)
    if not model.is_continuous and np.abs(grid - times[0]).min() <= slack:
        return float(grid[grid < times[0] - slack].max(initial=grid[0]))
    distinct = times[np.diff(times, prepend=-np.inf) > slack]
    is_tied = times[1] - times[0] <= slack
    step = (distinct[1] - distinct[0] if len(distinct) > 1 else np.inf) if is_tied else 2 * slack
    window = np.inf if study.event_after is None else study.event_after[cases].min()
    return float(min(times[0] - step, window))
