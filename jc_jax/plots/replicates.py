"""The real study beside studies that are simulated from the fit."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from jc_jax.data.study import Measurements, Study
from jc_jax.design import Design
from jc_jax.errors import DataError
from jc_jax.guards.limits import MANY
from jc_jax.model.options import whole_number
from jc_jax.plots.checks import check_fit, titled
from jc_jax.plots.kaplan_meier import curve_of, draw_kaplan_meier
from jc_jax.plots.markers import finish, marker_position
from jc_jax.plots.style import GREY, label, new_axes, series, time_label
from jc_jax.prediction.times import time_marks, visit_marks
from jc_jax.results.printing.digits import percent
from jc_jax.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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
        of its levels. Without it,
        the Kaplan–Meier curve of the event, with the numbers at risk.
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
    seed = whole_number(seed, "seed", 0, 2**63 - 1)
    forecaster, study = fit._forecaster("way to simulate them"), fit._outcomes(visits, subjects)
    if marker is not None and cause is not None:
        raise DataError("One plot shows a marker or a cause. Give one of the two.")
    grid, draw, which = (
        time_marks(fit.model, study.coding.grid),
        Replicator(forecaster, study, [position] if len(fit.model.markers) >= MANY else None),
        fit._cause(cause),
    )
    studies = (draw(seed, k) for k in range(count))
    shares, band = [(1 - fit.level) / 2, (1 + fit.level) / 2], f"{percent(fit.level)} of simulated"
    if marker is None:
        times = grid[1:] if fit.model.grid else np.linspace(grid[0], forecaster.grid[-1], 201)
        curves = np.array([curve_of(one, times, which).survival for one in studies])
        low, high = np.quantile(curves if cause is None else 1 - curves, shares, 0)
        ax = new_axes(ax, (7.4, 4.6))
        if fit.model.grid:
            ax.vlines(times, low, high, GREY, alpha=0.45, linewidth=7, label=band)
        else:
            ax.fill_between(times, low, high, fc=GREY, alpha=0.25, label=band)
        draw_kaplan_meier(ax, study, (forecaster.grid[0], forecaster.grid[-1]), which)
        name = "Share event-free" if cause is None else label(f"Risk of {cause}", 28)
        titled(ax, time_label(fit.model), name)
    else:
        names, statistics = _statistics(forecaster.design, position)
        times, summary = _over_time(
            study.histories.measurements[position],
            position,
            visit_marks(fit.model, study),
            statistics,
        )
        drawn = np.array([summary(one) for one in studies])
        seen = ~np.isnan(drawn).all(axis=(0, 1))
        low, high = np.nanquantile(drawn[..., seen], shares, axis=0)
        ax = new_axes(ax, (7.4, 4.2))
        for k, (name, real) in enumerate(zip(names, summary(study), strict=True)):
            once = None if k else band
            ax.fill_between(times[seen], low[k], high[k], fc=GREY, alpha=0.25, label=once)
            ax.plot(times, real, label=f"real {name}", markersize=4, **series(k))
        finish(ax, fit.model, position)
        if fit.model.markers[position].distribution.has_levels:
            ax.set_ylabel(label(f"Share, by {fit.model.markers[position].name}", 28))
    forecaster.warn()
    return ax


def _statistics(design: Design, position: int) -> tuple[list[str], Callable[[np.ndarray], Any]]:
    """Three percentiles or, of a marker with levels, the shares above up to three of them."""
    if (levels := design.coding.of_marker(position).levels) is None:
        return list(_SHARES.values()), lambda values: np.quantile(values, list(_SHARES))
    shown = np.unique(np.linspace(0, len(levels) - 2, len(_SHARES)).round()).astype(int)
    cuts = design.measurement.scores(position)[shown, None]
    names = [label(f"share above {levels[k]}") for k in shown]
    return names, lambda values: np.where(np.isnan(values), np.nan, values > cuts).mean(axis=1)


def _over_time(
    real: Measurements, position: int, grid: np.ndarray, statistics: Callable[[np.ndarray], Any]
) -> tuple[np.ndarray, Callable[[Study], np.ndarray]]:
    """The mean time of the real measurements nearest each grid time, and a summary of those."""
    edges = (grid[:-1] + grid[1:]) / 2
    bins, members = np.unique(np.searchsorted(edges, real.time), return_inverse=True)

    def summary(study: Study) -> np.ndarray:
        measured = study.histories.measurements[position]
        nearest = np.searchsorted(edges, measured.time)
        parts = [measured.value[nearest == one] for one in bins]
        return np.array([statistics(v if len(v) else np.full(1, np.nan)) for v in parts]).T

    return np.bincount(members, real.time) / np.bincount(members), summary
