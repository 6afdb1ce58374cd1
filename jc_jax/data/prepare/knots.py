"""The knots of the baseline hazard in each stratum, and whether the events can support them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from jaxtyping import Bool, Float, Int

from jc_jax.data.intervals import interval_names, tolerance
from jc_jax.data.study import Coding, Stratum, Study
from jc_jax.errors import DataError
from jc_jax.guards.text import listing, quote
from jc_jax.model.covariate import as_covariates
from jc_jax.model.curves import Span, TimeCurve
from jc_jax.model.description import Description

Times = tuple[float, ...]

_EVENTS_FOR_KNOTS = (25, 50, 100, 300, 1000)
"""The numbers of events from which the default spline has 1, 2, … inner knots."""
_BETWEEN_KNOTS = 3
"""The fewest events between two default knots. With none, the log hazard there falls without
end."""
_EVENTS_FOR_ENDS = 10
"""With fewer events, a stratum's linear log baseline spans its follow-up. Ends at its first and
last event would follow those few events too closely, which biases the other coefficients."""
_EVENTS_PER_PIECE = 5
"""The fewest events in a piece of a stratum's Cox baseline, so that few resamples have none."""


def stratum_of(model: Description, study: Study) -> Int[np.ndarray, " subjects"]:
    """Each subject's stratum, counted from 0."""
    return study.histories.stratum(len(stratum_names(model, study)) or 1)


def stratum_names(model: Description, study: Study) -> tuple[str, ...]:
    """The name of each stratum, or nothing if the model has no strata."""
    return study.coding.covariates[-1].levels or () if model.strata else ()


def event_quantiles(study: Study, parts: int) -> Times:
    """The distinct times that cut the events into equal parts, with the first and last event."""
    return _EventTimes.of(study).quantiles(parts)


@dataclass(frozen=True)
class _EventTimes:
    """The events of a study or of one stratum.

    An event lies in the window (after, time], or exactly at `time` if the two are equal.
    """

    after: Float[np.ndarray, " events"]
    time: Float[np.ndarray, " events"]
    weight: Float[np.ndarray, " events"]
    lightest: float
    """The smallest weight of any subject. An event of this weight counts as one event."""
    stratum: Int[np.ndarray, " events"]
    strata: int
    slack: float

    @classmethod
    def of(
        cls, study: Study, stratum: np.ndarray | None = None, among: np.ndarray | None = None
    ) -> "_EventTimes":
        """Collect the events `among` some subjects, who are one stratum by default."""
        among = np.ones(len(study.event), dtype=bool) if among is None else among
        stratum = np.zeros(len(among), dtype=int) if stratum is None else stratum
        after = study.event_time if study.event_after is None else study.event_after
        cases, slack = np.flatnonzero(study.event & among), tolerance(study.coding.grid)
        time, weight = study.event_time[cases], study.weights[cases]
        lightest = study.weights[among].min()
        return cls(after[cases], time, weight, lightest, stratum[cases], stratum.max() + 1, slack)

    def quantiles(self, parts: int) -> Times:
        """The distinct weighted quantiles of the event times at 0, 1 / parts, …, 1.

        An event that lies in a window counts at the window's middle.
        """
        middle, shares = (self.after + self.time) / 2, np.linspace(0, 1, parts + 1)
        cuts = np.quantile(middle, shares, method="inverted_cdf", weights=self.weight)
        return tuple(cuts[np.diff(cuts, prepend=-np.inf) > 10 * self.slack].tolist())

    def between(self, edges: Sequence[float]) -> Float[np.ndarray, "strata pieces"]:
        """Count each stratum's events in each piece (a, b] between the `edges`.

        An event with a window counts in every piece that the window reaches.
        """
        end = self.time - self.slack
        begin = np.where(self.after < end, self.after + self.slack, end)
        inside = ((end > a) & (begin <= b) for a, b in pairwise(edges))
        if self.strata == 1:
            return np.array([[float(np.count_nonzero(mask)) for mask in inside]])
        return np.column_stack([np.bincount(self.stratum, mask, self.strata) for mask in inside])

    def default_knots(self) -> Times:
        """Place the default spline's knots at as many quantiles as every stratum has events for."""
        fewest = np.bincount(self.stratum, self.weight / self.lightest).min()
        for inner in range(np.searchsorted(_EVENTS_FOR_KNOTS, fewest + 1e-6), 0, -1):
            knots = self.quantiles(inner + 1)
            if self.between((-np.inf, *knots[1:-1], np.inf)).min() >= _BETWEEN_KNOTS:
                return knots
        return self.quantiles(1)

    def cox_cuts(self, pieces: int = 10) -> Times:
        """Cut a Cox baseline at the quantiles that leave each stratum an event in every piece."""
        cuts = self.quantiles(pieces)[1:-1]
        if self.between((-np.inf, *cuts, np.inf)).min() > 0:
            return cuts
        kept: list[float] = []
        for cut in cuts:
            if self.between((-np.inf, *kept, cut, np.inf)).min() > 0:
                kept.append(cut)
        return tuple(kept)


def with_knots(model: Description, study: Study) -> Study:
    """Add the knots of one cause's baseline to the coding, both common and for each stratum."""
    stratum = stratum_of(model, study)
    if model.is_continuous:
        study = replace(study, coding=_with_common_knots(study, stratum))
    if model.strata is None:
        return study
    strata = tuple(_stratum_knots(model, study, stratum == s) for s in range(stratum.max() + 1))
    return replace(study, coding=replace(study.coding, strata=(strata,)))


def coding_of_causes(model: Description, study: Study, codings: Sequence[Coding]) -> Coding:
    """Join the codings that `with_knots` gave for each cause into that of the whole study."""
    if not model.competes:
        return codings[0]
    strata = tuple(strata for coding in codings for strata in coding.strata)
    if not model.is_continuous:
        return replace(study.coding, strata=strata)
    return replace(
        _with_common_knots(study, stratum_of(model, study)),
        cause_knots=tuple(coding.knots for coding in codings),
        cause_deciles=tuple(coding.deciles for coding in codings),
        strata=strata,
    )


def _with_common_knots(study: Study, stratum: np.ndarray) -> Coding:
    """The study's coding with the spline knots and the Cox cuts that all strata can support."""
    events = _EventTimes.of(study, stratum)
    return replace(study.coding, knots=events.default_knots(), deciles=events.cox_cuts())


def _stratum_knots(
    model: Description, study: Study, members: Bool[np.ndarray, " subjects"]
) -> Stratum:
    """Find one stratum's span of follow-up, and the knots that its events support."""
    coding, events = study.coding, _EventTimes.of(study, among=members)
    start, end = study.entry[members].min(), study.event_time[members].max()
    start, end = np.clip([start, end], coding.grid[0], coding.grid[-1]).tolist()
    if not events.between((coding.grid[0], coding.grid[-1])).any():
        return Stratum((start, end))  # `check_baselines` refuses a stratum with no event.
    if not model.is_continuous:
        return Stratum((start, end), _grid_times(model, coding.grid, events, (start, end)))
    knots = common = coding.knots
    if model.baseline == "spline":
        knots = events.default_knots()
        if len(knots) == 2 and len(events.time) < _EVENTS_FOR_ENDS:
            knots = max(common[0], start), min(common[-1], end)
    elif isinstance(model.baseline, TimeCurve) and model.baseline.is_smooth:
        common = model.baseline.points((coding.knots[0], coding.knots[-1]))
        knots = _spline_points(common, events)
    elif isinstance(model.baseline, TimeCurve):
        knots = common = model.baseline.points((coding.grid[0], coding.grid[-1]))
        if not (reached := _pieces_reached(common, events.between(common)[0], (start, end))).all():
            knots = (start, *np.compress(reached, common[1:])[:-1].tolist(), end)
    deciles = events.cox_cuts(int(np.clip(len(events.time) // _EVENTS_PER_PIECE, 1, 10)))
    differing = None if knots == common else knots, None if deciles == coding.deciles else deciles
    return Stratum((start, end), *differing)


def _spline_points(common: Times, events: _EventTimes) -> Times:
    """Keep the user's knots that lie among a stratum's events, and choose the spline's two ends.

    A `common` end is kept if the stratum has an event in the half of the outer piece that is next
    to it. Otherwise the spline ends at the stratum's first or last event.
    """
    if len(outer := events.quantiles(1)) == 1 or len(common) == 1:
        return outer
    first = common[0] if outer[0] < (common[0] + common[1]) / 2 else outer[0]
    last = common[-1] if outer[1] > (common[-2] + common[-1]) / 2 else outer[1]
    margin = 10 * events.slack
    return first, *(knot for knot in common if first + margin < knot < last - margin), last


def _pieces_reached(
    edges: Times, events: np.ndarray, follow_up: Span
) -> Bool[np.ndarray, " pieces"]:
    """Mark the run of pieces that a stratum's follow-up reaches, given its `events` in each.

    A piece at either end is outside that run if it has none of the stratum's events, and the
    stratum was followed for less than half of it.
    """
    followed = np.diff(np.clip(edges, *follow_up)) / np.diff(edges).clip(1e-300)
    inside = (events > 0) | (followed >= 0.5)
    return np.logical_or.accumulate(inside) & np.logical_or.accumulate(inside[::-1])[::-1]


def _grid_times(
    model: Description, grid: Times, events: _EventTimes, follow_up: Span
) -> Times | None:
    """The part of the grid that a stratum reaches, or None if that part needs every baseline."""
    groups = np.array(model.baseline_groups(len(grid) - 1))
    reached = np.flatnonzero(_pieces_reached(grid, events.between(grid)[0], follow_up))
    return None if np.isin(groups, groups[reached]).all() else grid[reached[0] : reached[-1] + 2]


def check_baselines(model: Description, study: Study) -> None:
    """Refuse a stratum, or a piece of one, that has no event, and knots outside the data."""
    grid, coding = study.coding.grid, study.coding
    levels = stratum_names(model, study)
    events = _EventTimes.of(study, stratum_of(model, study))
    if levels and (empty := events.between((grid[0], grid[-1]))[:, 0] == 0).any():
        raise DataError(
            f"There is no event in the stratum {listing(np.array(levels)[empty].tolist())} of "
            f"{quote(model.strata)}, and a baseline hazard needs one. Merge each such stratum with "
            "another, or give the column as cluster."
        )
    if model.baseline == "weibull" and grid[0] < 0:
        raise DataError(
            f"Weibull's baseline needs times from zero on, but follow-up starts at {grid[0]:g}. "
            "Shift the times, or use the default spline."
        )
    if model.baseline == "weibull" and len(coding.knots) < 2:
        raise DataError("All events are at one time, so Weibull's shape is unbounded. Use a grid.")
    curves = [form.over_time for marker in model.markers for form in marker.associations]
    curves += [c.over_time for c in as_covariates([*model.covariates, *model.time_varying])]
    for curve in (model.baseline, *curves):
        if isinstance(curve, TimeCurve):
            _check_inside(curve, study, model.is_continuous)
    if isinstance(model.baseline, TimeCurve) and not model.baseline.is_smooth:
        edges = model.baseline.points((grid[0], grid[-1]))
        counts, remedy = events.between(edges), "Use fewer knots, or the spline."
    elif levels and not model.is_continuous:
        edges, groups = grid, np.array(model.baseline_groups(len(grid) - 1))
        counts = events.between(grid) @ (groups[:, None] == groups)
        remedy = "Use a coarser grid, a shared baseline, or fewer strata."
    else:
        return
    lacking = counts == 0
    for s, stratum in enumerate(coding.strata[0] if coding.strata else ()):
        if stratum.knots is not None:
            lacking[s] &= _pieces_reached(edges, events.between(edges)[s], stratum.follow_up)
    names, within = interval_names(edges), [f" of stratum {quote(level)}" for level in levels]
    if cells := [names[k] + (within[s] if levels else "") for s, k in np.argwhere(lacking)]:
        raise DataError(
            f"There is no event in {listing(cells, show=str)}, so the baseline hazard there cannot "
            f"be estimated. {remedy}"
        )


def _check_inside(curve: TimeCurve, study: Study, is_continuous: bool) -> None:
    """Refuse knots outside the event times (for a spline) or outside follow-up (for steps).

    On a grid, a step must be at one of its times.
    """
    smooth, coding = curve.is_smooth, study.coding
    first, last = coding.event_span if smooth else (coding.grid[0], coding.grid[-1])
    if not all(a < b for a, b in pairwise(curve.points((first, last)))):
        span = "the times of the events" if is_continuous else "the middles of the intervals"
        raise DataError(
            f"The knots {list(curve.knots)} of {type(curve).__name__} must lie strictly inside "
            f"{span if smooth else 'follow-up'}, from {first:g} to {last:g}. "
            "Give the inner knots alone, in the unit of event_time."
        )
    if is_continuous or smooth:
        return
    distance = np.abs(np.subtract.outer(curve.knots, coding.grid)).min(axis=1)
    if (distance > tolerance(coding.grid)).any():
        raise DataError(
            f"An effect on a grid can change only at the grid's times, and the knots "
            f"{list(curve.knots)} are not all among them. Choose from "
            f"{listing(coding.grid[1:-1], 12, '{:.8g}'.format)}."
        )
