"""The real study beside studies that are simulated from the fit."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from jc_jax.data.intervals import tolerance
from jc_jax.data.kaplan_meier import SurvivalCurve, kaplan_meier
from jc_jax.data.study import Study
from jc_jax.design import Design
from jc_jax.errors import DataError
from jc_jax.guards.limits import MANY
from jc_jax.guards.numbers import check_seed, whole_number
from jc_jax.plots.arguments import check_fit, marker_position
from jc_jax.plots.style import (
    COLOURS,
    GREY,
    Axes,
    label,
    name_axes,
    name_marker_axes,
    new_axes,
    series,
    time_label,
)
from jc_jax.prediction.times import visit_marks
from jc_jax.results.printing.digits import percent
from jc_jax.results.result import Result

_SHARES = {0.9: "90th percentile", 0.5: "median", 0.1: "10th percentile"}


def simulated(
    fit: Result,
    visits: Any = None,
    subjects: Any = None,
    *,
    marker: str | None = None,
    cause: str | None = None,
    replicates: int = 100,
    seed: int = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the real data on the range of studies simulated from the fit, dropout included.

    Parameters
    ----------
    fit : Fit
    visits, subjects : DataFrame, optional
        Any subjects with their event columns. The default is the fitted data.
    marker : str, optional
        The expression of a marker, for percentiles of its measurements over time, or the shares
        of its levels. Without it, the Kaplan–Meier curve of the event, with the numbers at risk.
    cause : str, optional
        One of several causes, for its Aalen–Johansen curve. The default is an event of any.
    replicates : int
        The number of simulated studies.
    seed : int
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import jc_jax as jc
    >>> model = jc.JointModel(
    ...     "x1", id="id", time="time", event_time="event_time", event="event", grid=range(5)
    ... )
    >>> fit = model.fit(jc.simulate(markers=1), method="exact")
    >>> jc.plots.simulated(fit, marker="x1", replicates=20).get_ylabel()
    'x1'
    """
    from jc_jax.prediction.replication.studies import Replicator

    position = marker_position(check_fit(fit).model, marker)
    count = whole_number(replicates, "replicates", 2, 10**5)
    seed = check_seed(seed)
    forecaster, study = fit._forecaster("way to simulate them"), fit._outcomes(visits, subjects)
    if marker is not None and cause is not None:
        raise DataError("One plot shows a marker or a cause. Give one of the two.")
    only = [position] if len(fit.model.markers) >= MANY else None
    replicator = Replicator(forecaster, study, only)
    studies = (replicator(seed, k) for k in range(count))
    if marker is None:
        ax = _draw_events(fit, study, studies, cause, ax)
    else:
        ax = _draw_marker(fit, study, studies, position, ax)
    forecaster.warn()
    return ax


def _draw_events(
    fit: Result, study: Study, studies: Iterable[Study], cause: str | None, ax: "Axes | None"
) -> "Axes":
    """Draw the real survival curve, or a cause's risk, on the range of the simulated `studies`."""
    model, grid, position = fit.model, study.coding.grid, fit._cause(cause)
    times = np.linspace(grid[0], grid[-1], 201) if model.is_continuous else np.array(grid[1:])
    curves = np.array([_event_free_curve(drawn, times, position).survival for drawn in studies])
    low, high = np.quantile(curves if cause is None else 1 - curves, _tails(fit), 0)
    ax, band = new_axes(ax, (7.4, 4.6)), f"{percent(fit.level)} of simulated"
    if model.is_continuous:
        ax.fill_between(times, low, high, fc=GREY, alpha=0.25, label=band)
    else:
        ax.vlines(times, low, high, GREY, alpha=0.45, linewidth=7, label=band)
    draw_kaplan_meier(ax, study, (grid[0], grid[-1]), position)
    name = "Share event-free" if cause is None else label(f"Risk of {cause}", 28)
    return name_axes(ax, time_label(model), name)


def _event_free_curve(study: Study, times: np.ndarray, cause: int | None = None) -> SurvivalCurve:
    """A study's Kaplan–Meier estimate or, for one of several causes, one minus Aalen–Johansen's."""
    of_cause = None if cause is None or study.cause is None else study.cause == cause
    time, event, slack = study.event_time, study.event, tolerance(study.coding.grid)
    weight, entry = study.weight, study.histories.entry
    return kaplan_meier(time, event, times, weight=weight, entry=entry, slack=slack, cause=of_cause)


def draw_kaplan_meier(
    ax: "Axes", study: Study, span: tuple[float, float], cause: int | None
) -> None:
    """Draw survival, or the risk of a cause, and under each tick the subjects still followed."""
    from matplotlib.ticker import MaxNLocator

    (start, end), slack = span, tolerance(study.coding.grid)
    events = study.event_time[study.event]
    times = np.unique(np.r_[start, events[(events > start) & (events < end)], end])
    free = _event_free_curve(study, times, cause).survival
    curve, name = (free, "Kaplan–Meier") if cause is None else (1 - free, "Aalen–Johansen")
    ax.step(times, curve, where="post", color=COLOURS[0], label=name)

    ticks = np.asarray(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(start, end))
    ticks = ticks[(ticks >= start - slack) & (ticks <= end + slack)]
    ax.set_xticks(ticks)
    below = ax.secondary_xaxis("bottom")
    at_risk = _event_free_curve(replace(study, weight=None), ticks).at_risk
    below.set_ticks(ticks, [f"{count:,.0f}" for count in at_risk])
    below.tick_params(length=0, pad=40, labelsize="small")
    below.set_xlabel("Number at risk", fontsize="small", labelpad=2)


def _draw_marker(
    fit: Result, study: Study, studies: Iterable[Study], position: int, ax: "Axes | None"
) -> "Axes":
    """Draw `_statistics` of a marker over time, on their ranges in the simulated `studies`.

    Each measurement counts at the nearest of the `visit_marks`. A point is drawn at the mean time
    of the real measurements there.
    """
    names, statistics = _statistics(fit._record.design, position)
    marks, real_times = visit_marks(fit.model, study), study.histories.measurements[position].time
    edges = (marks[:-1] + marks[1:]) / 2
    bins, members = np.unique(np.searchsorted(edges, real_times), return_inverse=True)
    times = np.bincount(members, real_times) / np.bincount(members)

    def summary(sample: Study) -> np.ndarray:
        measured = sample.histories.measurements[position]
        nearest = np.searchsorted(edges, measured.time)
        parts = [measured.value[nearest == mark] for mark in bins]
        return np.array([statistics(v if len(v) else np.full(1, np.nan)) for v in parts]).T

    drawn = np.array([summary(sample) for sample in studies])
    seen = ~np.isnan(drawn).all(axis=(0, 1))
    low, high = np.nanquantile(drawn[..., seen], _tails(fit), axis=0)
    ax = new_axes(ax)
    for k, (name, real) in enumerate(zip(names, summary(study), strict=True)):
        band = None if k else f"{percent(fit.level)} of simulated"
        ax.fill_between(times[seen], low[k], high[k], fc=GREY, alpha=0.25, label=band)
        ax.plot(times, real, label=f"real {name}", markersize=4, **series(k))
    name_marker_axes(ax, fit.model, position)
    if (marker := fit.model.markers[position]).distribution.has_levels:
        ax.set_ylabel(label(f"Share, by {marker.name}", 28))
    return ax


def _tails(fit: Result) -> list[float]:
    """The two quantiles that bound a central range at the fit's level."""
    return [(1 - fit.level) / 2, (1 + fit.level) / 2]


def _statistics(design: Design, position: int) -> tuple[list[str], Callable[[np.ndarray], Any]]:
    """Name up to three statistics of a marker's values, and give the function for them.

    They are percentiles or, for a marker with levels, the shares above some of the levels.
    """
    if (levels := design.coding.of_marker(position).levels) is None:
        return list(_SHARES.values()), lambda values: np.quantile(values, list(_SHARES))
    shown = np.unique(np.linspace(0, len(levels) - 2, len(_SHARES)).round()).astype(int)
    cuts = design.measurement.scores(position)[shown, None]
    names = [label(f"share above {levels[k]}") for k in shown]
    return names, lambda values: np.where(np.isnan(values), np.nan, values > cuts).mean(axis=1)
