"""Plots that set a fitted model against data."""

from collections.abc import Callable
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from jc_jax.data.study import Measurements, Study
from jc_jax.errors import DataError
from jc_jax.methods.base import generator
from jc_jax.model.options import check_choice, whole_number
from jc_jax.plots.kaplan_meier import curve_of, draw_kaplan_meier
from jc_jax.plots.markers import finish, marker_position
from jc_jax.plots.style import COLOURS, GREY, label, legend_beside, new_axes, series, time_label
from jc_jax.results.digits import percent
from jc_jax.results.result import Result
from jc_jax.text import quote

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS = 8
_MOST_POINTS = 2000
"""More points than this are drawn as an image, which keeps a vector file small."""
_SHARES = {0.9: "90th percentile", 0.5: "median", 0.1: "10th percentile"}


def residuals(
    fit: Result,
    visits: Any = None,
    subjects: Any = None,
    *,
    marker: str | None = None,
    against: str = "time",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a marker's standardised residuals, with their means in bins of equal size.

    A bend over time asks for a curved trend, and a fan over the fitted values for a transform.

    Parameters
    ----------
    fit : Fit
    visits, subjects : DataFrame, optional
        Any subjects with their event columns. The default is the fitted data.
    marker : str, optional
        Its expression. The default is the first marker.
    against : {"time", "fitted"}
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import jc_jax as jc
    >>> model = jc.JointModel(
    ...     "x1", id="id", time="time", event_time="event_time", event="event", grid=range(5)
    ... )
    >>> fit = model.fit(jc.simulate(markers=1), method="exact")
    >>> jc.plots.residuals(fit, against="fitted").get_xlabel()
    'Fitted x1'
    """
    from jc_jax.prediction.scores import risk_groups

    check_choice(against, "against", ("time", "fitted"))
    position = marker_position(check_fit(fit).model, marker)
    chosen, table = fit.model.markers[position], fit.residuals(visits, subjects)
    own = table[table["marker"] == chosen.expression]
    means = own.groupby(risk_groups(own[against].to_numpy(), _BINS))[
        [against, "standardised"]
    ].mean()

    ax = new_axes(ax, (7.4, 4.2))
    look: dict[str, Any] = {"color": GREY, "alpha": 0.4, "rasterized": len(own) > _MOST_POINTS}
    ax.plot(own[against], own["standardised"], ".", label="measurement", markersize=3, **look)
    ax.axhline(0, color="black", linewidth=0.8)
    ax.plot(means[against], means["standardised"], label="mean", **series(0))
    finish(ax, fit.model, position).set_ylabel(label(f"Standardised residual of {chosen.name}", 28))
    if against == "fitted":
        ax.set_xlabel(label(f"Fitted {chosen.name}", 55))
    return ax


def random_effects_qq(
    fit: Result,
    visits: Any = None,
    subjects: Any = None,
    *,
    marker: str | None = None,
    seed: int = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the quantiles of the random effects against those of the fitted normal distribution.

    Each point is a draw from a subject's conditional distribution. Conditional means would leave
    the line even under a true model, since dropout shrinks them unequally.

    Parameters
    ----------
    fit : Fit
    visits, subjects : DataFrame, optional
        Any subjects with their event columns. The default is the fitted data.
    marker : str, optional
        The expression of the only marker to show.
    seed : int
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import jc_jax as jc
    >>> model = jc.JointModel(
    ...     "x1", id="id", time="time", event_time="event_time", event="event", grid=range(5)
    ... )
    >>> fit = model.fit(jc.simulate(markers=1), method="exact")
    >>> jc.plots.random_effects_qq(fit).get_xlabel()
    'Normal quantile'
    """
    marker_position(check_fit(fit).model, marker)
    rng = generator(whole_number(seed, "seed", 0, 2**63 - 1), "effects")
    table = fit.random_effects(visits, subjects)
    prior = np.resize(np.diag(np.asarray(fit._record.estimate.parameters.covariance)), len(table))
    drawn = rng.normal(table["estimate"], table["std_error"])
    table = table.assign(standardised=drawn / np.sqrt(np.where(prior > 0, prior, np.nan))).dropna()
    if marker is not None:
        table = table[table["marker"] == marker]

    ax, names = new_axes(ax, (7.0, 4.6)), fit._rows.names.effects
    ax.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    for number, ((name, term), own) in enumerate(table.groupby(["marker", "term"], sort=False)):
        normal = [NormalDist().inv_cdf((rank + 0.5) / len(own)) for rank in range(len(own))]
        look = series(number)
        look |= {"linestyle": "", "markersize": 3.5, "fillstyle": "none"}
        look |= {"label": label(names[f"{name}: {term}"]), "rasterized": len(own) > _MOST_POINTS}
        ax.plot(normal, np.sort(own["standardised"]), **look)
    return titled(ax, "Normal quantile", "Standardised random effect")


def expected_events(
    fit: Result,
    visits: Any = None,
    subjects: Any = None,
    *,
    groups: int = 3,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the observed events of each interval and risk group on the range that the fit expects.

    Parameters
    ----------
    fit : Fit
    visits, subjects : DataFrame, optional
        Any subjects with their event columns. The default is the fitted data.
    groups : int
        The number of risk groups in each interval.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import jc_jax as jc
    >>> model = jc.JointModel(
    ...     "x1", id="id", time="time", event_time="event_time", event="event", grid=range(5)
    ... )
    >>> fit = model.fit(jc.simulate(markers=1), method="exact")
    >>> jc.plots.expected_events(fit).get_ylabel()
    'Events'
    """
    table = check_fit(fit).expected_events(visits, subjects, groups=groups)
    interval, names = table["interval"].factorize()
    size = table.groupby("interval")["group"].transform("size")
    x = interval + 0.8 * (table["group"] - (size + 1) / 2) / groups
    low, high = table["expected_low"], table["expected_high"]

    ax = new_axes(ax, (7.4, 4.2))
    band = f"{percent(fit.level)} range"
    ax.bar(x, high - low, 0.6 / groups, low, color=GREY, alpha=0.25, label=band)
    ax.use_sticky_edges = False
    ax.hlines(table["expected"], x - 0.3 / groups, x + 0.3 / groups, "black", label="expected")
    ax.plot(x, table["observed"], "o", color=COLOURS[0], markersize=5, label="observed")
    step = -(-len(names) // 20)
    ax.set_xticks(
        range(0, len(names), step), names[::step], rotation=90 * (sum(map(len, names)) > 45)
    )
    ax.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return titled(ax, "Interval, and within it risk group from low to high", "Events")


def simulated(
    fit: Result,
    visits: Any = None,
    subjects: Any = None,
    *,
    marker: str | None = None,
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
        The expression of a marker, for percentiles of its measurements around each grid time.
        Without it, the Kaplan–Meier curve of the event, with the numbers at risk.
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
    from jc_jax.prediction.replicate import replicate

    position = marker_position(check_fit(fit).model, marker)
    count = whole_number(replicates, "replicates", 2, 10**5)
    seed = whole_number(seed, "seed", 0, 2**63 - 1)
    forecaster, study = fit._forecaster("way to simulate them"), fit._outcomes(visits, subjects)
    grid = forecaster.grid
    studies = (replicate(forecaster, study, seed, k) for k in range(count))
    shares, band = [(1 - fit.level) / 2, (1 + fit.level) / 2], f"{percent(fit.level)} of simulated"
    if marker is None:
        low, high = np.quantile([curve_of(one, grid[1:]).survival for one in studies], shares, 0)
        ax = new_axes(ax, (7.4, 4.6))
        ax.vlines(grid[1:], low, high, GREY, alpha=0.45, linewidth=7, label=band)
        draw_kaplan_meier(ax, study, (grid[0], grid[-1]))
        titled(ax, time_label(fit.model), "Share event-free")
    else:
        times, summary = _percentiles(study.histories.measurements[position], position, grid)
        drawn = np.array([summary(one) for one in studies])
        seen = ~np.isnan(drawn).all(axis=(0, 1))
        low, high = np.nanquantile(drawn[..., seen], shares, axis=0)
        ax = new_axes(ax, (7.4, 4.2))
        for k, (name, real) in enumerate(zip(_SHARES.values(), summary(study), strict=True)):
            once = None if k else band
            ax.fill_between(times[seen], low[k], high[k], fc=GREY, alpha=0.25, label=once)
            ax.plot(times, real, label=f"real {name}", markersize=4, **series(k))
        finish(ax, fit.model, position)
    forecaster.warn()
    return ax


def _percentiles(
    real: Measurements, position: int, grid: np.ndarray
) -> tuple[np.ndarray, Callable[[Study], np.ndarray]]:
    """The mean time of the real measurements nearest each grid time, and a summary of those."""
    edges = (grid[:-1] + grid[1:]) / 2
    bins, members = np.unique(np.searchsorted(edges, real.time), return_inverse=True)

    def summary(study: Study) -> np.ndarray:
        measured = study.histories.measurements[position]
        nearest = np.searchsorted(edges, measured.time)
        parts = [measured.value[nearest == one] for one in bins]
        return np.array([np.quantile(v if len(v) else np.nan, list(_SHARES)) for v in parts]).T

    return np.bincount(members, real.time) / np.bincount(members), summary


def check_fit(fit: Any) -> Result:
    """Refuse a first argument that is not a fit."""
    if not isinstance(fit, Result):
        raise DataError(f"The first argument must be a Fit, not {quote(type(fit).__name__)}.")
    return fit


def titled(ax: "Axes", x: str, y: str) -> "Axes":
    """Name the axes, and set the legend beside them."""
    ax.set(xlabel=x, ylabel=y)
    return legend_beside(ax)
