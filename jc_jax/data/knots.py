"""Where a baseline in continuous time may bend, and whether the events can support it."""

from itertools import pairwise

import numpy as np
from jaxtyping import Int

from jc_jax.data.intervals import tolerance
from jc_jax.data.study import Study
from jc_jax.errors import DataError
from jc_jax.model.curves import Curve, Piecewise, Spline
from jc_jax.model.description import Description
from jc_jax.text import listing, quote

_EVENTS_FOR_KNOTS = (25, 50, 100, 300, 1000)
"""The events, in the smallest stratum, from which the default spline has 1, 2, … inner knots."""
_BETWEEN_KNOTS = 3
"""The fewest events of each stratum between two default knots. With none, the spline dives."""


def stratum_of(model: Description, study: Study) -> Int[np.ndarray, " subjects"]:
    """Each subject's stratum, counted from 0."""
    count = len(study.coding.covariates[-1].terms) if model.strata else 0
    columns = study.histories.covariates[len(study.histories.covariates) - count :]
    return (np.arange(1, count + 1) @ columns).astype(int)


def event_quantiles(study: Study, parts: int) -> tuple[float, ...]:
    """The distinct times that cut the events into equal parts, with the first and the last.

    An event that lies in a window counts at its middle.
    """
    after = study.event_time if study.event_after is None else study.event_after
    times, weights = ((after + study.event_time) / 2)[study.event], study.weights[study.event]
    cuts = np.quantile(times, np.linspace(0, 1, parts + 1), method="inverted_cdf", weights=weights)
    return tuple(cuts[np.diff(cuts, prepend=-np.inf) > 10 * tolerance(study.coding.grid)].tolist())


def default_knots(model: Description, study: Study) -> tuple[float, ...]:
    """As many quantiles of the event times as every stratum has the events for."""
    stratum, weight = stratum_of(model, study)[study.event], study.weights[study.event]
    events = np.bincount(stratum, weight / study.weights.min()).min()
    for inner in range(np.searchsorted(_EVENTS_FOR_KNOTS, events + 1e-6), 0, -1):
        knots = event_quantiles(study, inner + 1)
        if _events_between(model, study, (-np.inf, *knots[1:-1], np.inf)).min() >= _BETWEEN_KNOTS:
            return knots
    return event_quantiles(study, 1)


def deciles_with_events(model: Description, study: Study) -> tuple[float, ...]:
    """The deciles of the event times that leave every stratum an event on either side."""
    kept: list[float] = []
    for cut in event_quantiles(study, 10)[1:-1]:
        if _events_between(model, study, (-np.inf, *kept, cut, np.inf)).min() > 0:
            kept.append(cut)
    return tuple(kept)


def check_baselines(model: Description, study: Study) -> None:
    """Refuse a stratum, or a piece of one, that has no event, and knots outside the data."""
    grid, coding = study.coding.grid, study.coding
    levels = coding.covariates[-1].levels if model.strata else None
    if levels and (empty := _events_between(model, study, (grid[0], grid[-1]))[:, 0] == 0).any():
        raise DataError(
            f"There is no event in the stratum {listing(np.array(levels)[empty].tolist())} of "
            f"{quote(model.strata)}, so it has no baseline hazard. Merge it with another."
        )
    if model.baseline == "weibull" and grid[0] < 0:
        raise DataError(
            f"Weibull's baseline needs times from zero on, but follow-up starts at {grid[0]:g}. "
            "Shift the times, or use the default spline."
        )
    if model.baseline == "weibull" and len(coding.knots) < 2:
        raise DataError("All events are at one time, so Weibull's shape is unbounded. Use a grid.")
    curves = [form.over_time for marker in model.markers for form in marker.associations]
    for curve in (model.baseline, *curves):
        if isinstance(curve, Curve):
            _check_inside(curve, study)
    if isinstance(model.baseline, Piecewise):
        edges = model.baseline.points((grid[0], grid[-1]))
        events, remedy = _events_between(model, study, edges), "Use fewer knots, or the spline."
    elif levels and model.grid is not None:
        edges, groups = grid, np.array(model.baseline_groups(len(grid) - 1))
        events = _events_between(model, study, grid) @ (groups[:, None] == groups)
        remedy = "Use a coarser grid, a shared baseline, or fewer strata."
    else:
        return
    if cells := [
        f"({edges[k]:g}, {edges[k + 1]:g}]" + (f" of stratum {quote(levels[s])}" if levels else "")
        for s, k in np.argwhere(events == 0)
    ]:
        raise DataError(
            f"There is no event in {listing(cells, show=str)}, so the baseline hazard there cannot "
            f"be estimated. {remedy}"
        )


def _check_inside(curve: Curve, study: Study) -> None:
    smooth, coding = isinstance(curve, Spline), study.coding
    first, last = (coding.knots[0], coding.knots[-1]) if smooth else coding.grid
    if not all(a < b for a, b in pairwise(curve.points((first, last)))):
        raise DataError(
            f"The knots {list(curve.knots)} of {type(curve).__name__} must lie strictly inside "
            f"{'the times of the events' if smooth else 'follow-up'}, from {first:g} to {last:g}. "
            "Give the inner knots alone, in the unit of event_time."
        )


def _events_between(
    model: Description, study: Study, edges: tuple[float, ...]
) -> Int[np.ndarray, "strata pieces"]:
    """The events that lie in each piece (a, b], or whose windows reach into it."""
    stratum, slack, cases = stratum_of(model, study), tolerance(study.coding.grid), study.event
    end = study.event_time[cases] - slack
    begin = end if study.event_after is None else study.event_after[cases]
    begin = np.where(begin < end, begin + slack, end)
    return np.column_stack(
        [
            np.bincount(stratum[cases], (end > a) & (begin <= b), stratum.max() + 1)
            for a, b in pairwise(edges)
        ]
    )
