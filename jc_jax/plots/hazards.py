"""Plots of the parts of a hazard that change with time: the baseline, and an association."""

from typing import TYPE_CHECKING

import numpy as np

from jc_jax.design.hazard.matrices import HazardDesign
from jc_jax.errors import DataError
from jc_jax.guards.text import listing, quote
from jc_jax.methods.record import Record
from jc_jax.numerics.uncertainty import percentile_spread
from jc_jax.plots.checks import check_fit, titled
from jc_jax.plots.style import GREY, label, new_axes, series, time_label
from jc_jax.prediction.times import event_deciles
from jc_jax.results.printing.digits import percent
from jc_jax.results.printing.sampling import strata_levels
from jc_jax.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CURVES = 8
_LEVELS = ("value", "average")
"""The forms that see the level of a constant path. The others are zero for it."""


def baseline(fit: Result, *, cause: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """Draw the baseline hazard with its band, for each cause and over each stratum's follow-up.

    It is the hazard of a subject whose markers and covariates stay at their means in the data.
    The table gives it at zero, which may be far from any subject. A true value that the data do not
    show directly, such as a log odds, stays at its fitted mean at the median time of the events.

    Parameters
    ----------
    fit : Fit
    cause : str, optional
        The only one to draw, of several.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import jc_jax as jc
    >>> model = jc.JointModel(
    ...     "log(bili)", id="id", time="day", event_time="futime", event="status == 2"
    ... )
    >>> jc.plots.baseline(model.fit(jc.datasets.pbc())).get_ylabel()
    'Hazard at the means'
    """
    design, chosen = check_fit(fit)._record.design, fit._cause(cause)
    time, levels, curves = _times(design.hazard), strata_levels(design), {}
    to_standard, shifts = np.linalg.inv(design.scaling.user_columns), _shifts_to_means(fit._record)
    for c, (hazard, place) in enumerate(
        zip(design.hazard.causes, design.hazard.places, strict=True)
    ):
        for s, level in enumerate(levels or [""] if chosen in (None, c) else []):
            columns = design.scaling.user_columns[:, 0].copy()
            columns[len(columns) - len(levels[1:]) :] = np.arange(1, len(levels)) == s
            at_means = hazard.level @ to_standard @ columns
            if hazard.basis is None:
                weights = at_means[:, hazard.interval_of(time)]
            else:
                weights = at_means @ hazard.basis.at(time[:, None], np.array([s]))[..., 0].T
            weights = hazard.to_standard.transposed(weights)
            for j, feature in enumerate(hazard.features):
                if feature.association.form in _LEVELS:
                    shift = shifts[list(feature.markers)].mean() * columns[feature.column]
                    weights[j] += shift * hazard.acts(feature, time)
            if design.coding.strata:
                start, end = design.coding.strata[c][s].follow_up
                weights[:, (time < start) | (time > end)] = np.nan
            name = ", ".join(
                filter(None, [hazard.cause, level and f"{fit.model.strata} = {level}"])
            )
            curves[name or "estimate"] = _band(fit, place, weights, hazard.offset)
    if len(curves) > _MOST_CURVES:
        raise DataError(f"{len(curves)} baselines are too many to draw. See them in fit.tidy().")
    on_grid, link = design.hazard.basis is None, design.hazard.link
    with np.errstate(over="ignore"):
        shown = {
            name: link.hazard(eta)
            if on_grid and not fit.model.competes
            else np.exp(eta) / (1 if on_grid else design.hazard.span)
            for name, eta in curves.items()
        }
    ax = _draw(fit, ax, time, shown)
    _log_axis(ax)
    scale = "Hazard"
    if on_grid:
        scale = "Rate or odds in an interval," if fit.model.competes else "Chance in an interval,"
    return titled(ax, time_label(fit.model), label(f"{scale} at the means", 28))


def association(
    fit: Result, term: str | None = None, *, cause: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw an association that changes with time, with its band.

    Parameters
    ----------
    fit : Fit
        With an association that has ``over_time`` or ``by_interval``.
    term : str, optional
        As in the tidy table, without its times. The default is the first that changes.
    cause, ax
        As for `baseline`.

    Examples
    --------
    >>> import jc_jax as jc
    >>> marker = jc.Marker("log(bili)", association=jc.Association(over_time=jc.Spline([1500])))
    >>> model = jc.JointModel(marker, id="id", time="day", event_time="futime", event="status == 2")
    >>> jc.plots.association(model.fit(jc.datasets.pbc())).get_ylabel()
    'log(bili) (log hazard)'
    """
    whole, chosen = check_fit(fit)._record.design.hazard, fit._cause(cause)
    terms = list(dict.fromkeys(one.whole for one in whole.features if one.whole))
    if not terms:
        raise DataError(
            "No association of this fit changes with time. Fit one with "
            "Association(over_time=Spline([3])), or on a grid with by_interval=True."
        )
    if (term := terms[0] if term is None else term) not in terms:
        raise DataError(f"{quote(term)} does not change with time. Use {listing(terms, 10)}.")
    time, curves = _times(whole), {}
    for c, (hazard, place) in enumerate(zip(whole.causes, whole.places, strict=True)):
        own = [j for j, one in enumerate(hazard.features) if one.whole == term]
        if own and chosen in (None, c):
            weights = np.array([hazard.acts(hazard.features[j], time) for j in own])
            curves[hazard.cause or "estimate"] = _band(fit, place[own], weights, 0.0)
    ax = _draw(fit, ax, time, curves)
    ax.axhline(0, color=GREY, linewidth=0.8)
    name = fit._rows.names.of(whole.labels[0]._replace(term=term, form=""))
    return titled(ax, time_label(fit.model), label(f"{name} ({whole.link.scale})", 28))


def _shifts_to_means(record: Record) -> np.ndarray:
    """How far each marker's mean true value lies from the centre of its standard scale.

    That centre comes from the mean of the measurements. It is not the mean of the true values if
    these are on a latent scale, or if limits or visit covariates come between the two.
    """
    design, usage, paths = record.design, record.usage, record.design.paths
    shifts = np.zeros(len(paths.markers))
    if (fitted := design.to_standard(record.estimate.parameters).markers) is None:
        return shifts
    if design.model.is_continuous:
        median = np.median(event_deciles(design.coding) or design.coding.knots)
    else:
        median = np.median(np.repeat(design.hazard.times, usage.interval_events))
    # The standard covariates are centred, so the first column is the path at their means.
    mean_paths = fitted.fixed_effects[:, 0].reshape(len(shifts), paths.width)
    for p, marker in enumerate(paths.markers):
        is_censored = usage.beyond_limits and any(usage.beyond_limits[p])
        if marker.distribution.scale or marker.visit_covariates or is_censored:
            shifts[p] = paths.marker_scale[p] * paths.basis(p, np.array(median)) @ mean_paths[p]
    return shifts


def _times(hazard: HazardDesign) -> np.ndarray:
    """Inside follow-up, since Weibull's hazard may be infinite at its start."""
    return hazard.grid[0] + hazard.span * (np.arange(600) + 0.5) / 600


def _band(
    fit: Result, rows: np.ndarray, weights: np.ndarray, offset: np.ndarray | float
) -> np.ndarray:
    """The estimate and the limits of (coefficients − offset)·weights."""
    record = fit._record
    draws = np.empty((0, len(rows))) if record.draws is None else record.draws.hazard[:, rows]
    _, *limits = percentile_spread((draws - offset) @ weights, fit.level)
    return np.array([(record.estimate.parameters.hazard[rows] - offset) @ weights, *limits])


def _draw(
    fit: Result, ax: "Axes | None", time: np.ndarray, curves: dict[str, np.ndarray]
) -> "Axes":
    ax = new_axes(ax, (7.4, 4.2))
    for number, (name, (estimate, low, high)) in enumerate(curves.items()):
        look = series(number)
        look["marker"] = ""
        ax.plot(time, estimate, label=label(name), **look)
        ax.fill_between(time, low, high, fc=look["color"], alpha=0.18)
    if fit._record.draws is not None:
        ax.fill_between([], [], [], fc=GREY, alpha=0.25, label=f"{percent(fit.level)} interval")
    return ax


def _log_axis(ax: "Axes") -> None:
    """With plain numbers, and no room for a limit that is next to zero or to infinity."""
    from matplotlib import ticker

    values = np.concatenate([line.get_ydata() for line in ax.lines])
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    top = values[np.isfinite(values)].max(initial=1e-300)
    ax.set_ylim(max(low, np.nanmin(values) / 30, top * 1e-5), min(high, 30 * top))
    low, high = ax.get_ylim()
    steps = (1.0, 2.0, 5.0) if high < 300 * low else (1.0,)
    ax.yaxis.set_major_locator(ticker.LogLocator(subs=steps if high > 5 * low else range(1, 10)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_locator(ticker.NullLocator())
