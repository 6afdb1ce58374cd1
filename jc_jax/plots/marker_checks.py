"""Plots that set the fitted model of the markers against data."""

from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from jc_jax.design.markers.covariance import entries
from jc_jax.errors import DataError
from jc_jax.guards.text import quote
from jc_jax.methods.base import generator
from jc_jax.model.options import check_choice, whole_number
from jc_jax.plots.markers import finish, marker_position
from jc_jax.plots.style import GREY, label, legend_beside, new_axes, series
from jc_jax.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS = 8
_MOST_POINTS = 2000
"""More points than this are drawn as an image, which keeps a vector file small."""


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
    from jc_jax.prediction.scoring.scores import risk_groups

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
    is_plain = chosen.family == "normal" and not ("limit" in own and own["limit"].any())
    kind = "Standardised" if is_plain else "Quantile"
    finish(ax, fit.model, position).set_ylabel(label(f"{kind} residual of {chosen.name}", 28))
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
    sigma = fit._record.estimate.parameters.sigma
    places = fit._record.design.paths.places(sigma)
    prior = np.resize(entries(sigma, places, places), len(table))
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


def check_fit(fit: Any) -> Result:
    """Refuse a first argument that is not a fit."""
    if not isinstance(fit, Result):
        raise DataError(f"The first argument must be a Fit, not {quote(type(fit).__name__)}.")
    return fit


def titled(ax: "Axes", x: str, y: str) -> "Axes":
    """Name the axes, and set the legend beside them."""
    ax.set(xlabel=x, ylabel=y)
    return legend_beside(ax)
