"""The real study beside studies that are simulated from the fit."""

from dataclasses import replace
from typing import Any

import numpy as np

from jc_jax.data.intervals import tolerance
from jc_jax.data.study import Study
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
from jc_jax.plots.summaries import MarkerSummary, curve_times, event_free_curve, simulated_summaries
from jc_jax.results.printing.digits import percent
from jc_jax.results.result import Result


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
    position = marker_position(check_fit(fit).model, marker)
    count = whole_number(replicates, "replicates", 2, 10**5)
    seed = check_seed(seed)
    forecaster, study = fit._forecaster("way to simulate them"), fit._outcomes(visits, subjects)
    if marker is not None and cause is not None:
        raise DataError("One plot shows a marker or a cause. Give one of the two.")
    markers, of_cause = len(fit.model.markers), fit._cause(cause)
    measured = [position] if markers >= MANY else list(range(markers))
    drawn = simulated_summaries(forecaster, study, measured, seed, count)
    if marker is None:
        ax = _draw_events(fit, study, drawn.event_free[of_cause], cause, ax)
    else:
        ax = _draw_marker(fit, study, drawn.markers[position], position, ax)
    forecaster.warn()
    return ax


def _draw_events(
    fit: Result, study: Study, curves: np.ndarray, cause: str | None, ax: "Axes | None"
) -> "Axes":
    """Draw the real survival curve, or a cause's risk, on the range of the simulated `curves`."""
    model, grid, position = fit.model, study.coding.grid, fit._cause(cause)
    times = curve_times(model, study)
    low, high = np.quantile(curves if cause is None else 1 - curves, _tails(fit), 0)
    ax, band = new_axes(ax, (7.4, 4.6)), f"{percent(fit.level)} of simulated"
    if model.is_continuous:
        ax.fill_between(times, low, high, fc=GREY, alpha=0.25, label=band)
    else:
        ax.vlines(times, low, high, GREY, alpha=0.45, linewidth=7, label=band)
    draw_kaplan_meier(ax, study, (grid[0], grid[-1]), position)
    name = "Share event-free" if cause is None else label(f"Risk of {cause}", 28)
    return name_axes(ax, time_label(model), name)


def draw_kaplan_meier(
    ax: "Axes", study: Study, span: tuple[float, float], cause: int | None
) -> None:
    """Draw survival, or the risk of a cause, and under each tick the subjects still followed."""
    from matplotlib.ticker import MaxNLocator

    (start, end), slack = span, tolerance(study.coding.grid)
    events = study.event_time[study.event]
    times = np.unique(np.r_[start, events[(events > start) & (events < end)], end])
    free = event_free_curve(study, times, cause).survival
    curve, name = (free, "Kaplan–Meier") if cause is None else (1 - free, "Aalen–Johansen")
    ax.step(times, curve, where="post", color=COLOURS[0], label=name)

    ticks = np.asarray(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(start, end))
    ticks = ticks[(ticks >= start - slack) & (ticks <= end + slack)]
    ax.set_xticks(ticks)
    below = ax.secondary_xaxis("bottom")
    at_risk = event_free_curve(replace(study, weight=None), ticks).at_risk
    below.set_ticks(ticks, [f"{count:,.0f}" for count in at_risk])
    below.tick_params(length=0, pad=40, labelsize="small")
    below.set_xlabel("Number at risk", fontsize="small", labelpad=2)


def _draw_marker(
    fit: Result, study: Study, drawn: np.ndarray, position: int, ax: "Axes | None"
) -> "Axes":
    """Draw a marker's `MarkerSummary` on the range of those `drawn` from simulated studies."""
    summary = MarkerSummary(fit._record.design, study, position)
    names, times = [label(name) for name in summary.names], summary.times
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
