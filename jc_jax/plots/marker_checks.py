"""Plots that set the fitted model of the markers against data."""

from statistics import NormalDist
from typing import Any

import numpy as np

from jc_jax.design.markers.covariance import entries
from jc_jax.guards.numbers import check_seed
from jc_jax.methods.base import generator
from jc_jax.model.options import check_choice
from jc_jax.plots.arguments import check_fit, marker_position
from jc_jax.plots.style import (
    GREY,
    MANY_POINTS,
    Axes,
    dots,
    label,
    name_axes,
    name_marker_axes,
    new_axes,
    series,
)
from jc_jax.prediction.scoring.scores import risk_groups
from jc_jax.results.result import Result

_BINS = 8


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

    Means that curve over time call for a curved trend. A spread that grows with the fitted values
    calls for a transform of the marker.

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
    check_choice(against, "against", ("time", "fitted"))
    position = marker_position(check_fit(fit).model, marker)
    chosen, table = fit.model.markers[position], fit.residuals(visits, subjects)
    table = table[table["marker"] == chosen.expression]
    bins = risk_groups(table[against].to_numpy(), _BINS)
    means = table.groupby(bins)[[against, "standardised"]].mean()

    ax = new_axes(ax)
    ax.plot(table[against], table["standardised"], ".", label="measurement", **dots(len(table)))
    ax.axhline(0, color="black", linewidth=0.8)
    ax.plot(means[against], means["standardised"], label="mean", **series(0))
    is_plain = chosen.distribution.is_normal and not ("limit" in table and table["limit"].any())
    kind = "Standardised" if is_plain else "Quantile"
    name_marker_axes(ax, fit.model, position).set_ylabel(
        label(f"{kind} residual of {chosen.name}", 28)
    )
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
    rng = generator(check_seed(seed), "effects")
    table = fit.random_effects(visits, subjects)
    sigma = fit._record.estimate.parameters.sigma
    places = fit._record.design.paths.places(sigma)
    variance = np.resize(entries(sigma, places, places), len(table))
    drawn = rng.normal(table["estimate"], table["std_error"])
    table = table.assign(
        standardised=drawn / np.sqrt(np.where(variance > 0, variance, np.nan))
    ).dropna()
    if marker is not None:
        table = table[table["marker"] == marker]

    ax, names = new_axes(ax, (7.0, 4.6)), fit._rows.names.effects
    ax.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    for number, (key, effects) in enumerate(table.groupby(["marker", "term"], sort=False)):
        count, name = len(effects), label(names[": ".join(key)])
        normal = [NormalDist().inv_cdf((rank + 0.5) / count) for rank in range(count)]
        look = series(number, linestyle="", markersize=3.5, fillstyle="none", label=name)
        ax.plot(normal, np.sort(effects["standardised"]), rasterized=count > MANY_POINTS, **look)
    return name_axes(ax, "Normal quantile", "Standardised random effect")
