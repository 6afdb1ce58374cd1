"""Plots of a penalised fit: the path of its associations, and how its strength was chosen."""

from typing import Any

import numpy as np

from jc_jax.errors import DataError
from jc_jax.plots.arguments import check_fit
from jc_jax.plots.style import GREY, Axes, label, legend_beside, new_axes, series
from jc_jax.results.printing.penalty import path_of
from jc_jax.results.printing.ranking import strongest_first
from jc_jax.results.result import Result

_NAMED = 7
"""The number of associations that get a name and a colour. There are as many colours."""


def penalty_path(fit: Result, *, ax: "Axes | None" = None) -> "Axes":
    """Draw each association per SD as the penalty weakens. The strongest are named.

    Parameters
    ----------
    fit : Fit
        With a penalty.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import jc_jax as jc
    >>> model = jc.JointModel(
    ...     jc.Panel("x*"), id="id", time="time", event_time="event_time", event="event", factors=1
    ... )
    >>> fit = model.fit(jc.simulate(), method=jc.Exact(penalty="ridge"))
    >>> jc.plots.penalty_path(fit).get_xlabel()
    'Strength of the ridge penalty'
    >>> jc.plots.penalty_choice(fit).get_ylabel()
    'Held-out deviance, over its least'
    """
    from matplotlib.collections import LineCollection

    rows = check_fit(fit)._rows
    path, order = path_of(rows), strongest_first(rows)
    values, ax = path.estimate * path.sd, new_axes(ax, (7.5, 4.2))
    named = [j for j in order[:_NAMED].tolist() if values[:, j].any()]
    if (rest := np.delete(values, named, axis=1)).size:
        lines = np.stack(np.broadcast_arrays(path.strength, rest.T[rest.any(axis=0)]), axis=-1)
        look: dict[str, Any] = {"color": "#bbbbbb", "linewidth": 0.6}
        ax.add_collection(LineCollection(list(lines), zorder=1, **look))
    for k, j in enumerate(named):
        name = label(rows.prefix(j) + rows.name(j))
        ax.plot(path.strength, values[:, j], label=name, markersize=3.5, **series(k))
    if rest.size:
        ax.plot([], [], label=f"{rest.shape[1]:,} more", **look)
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    ax.set_ylabel(f"Association per SD ({rows.record.design.hazard.link.scale})")
    return _strength_axis(ax, fit)


def penalty_choice(fit: Result, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the cross-validated deviance at each strength, with one standard error of its gap.

    Parameters
    ----------
    fit : Fit
        With a penalty whose strength was chosen from the data.
    ax : matplotlib.axes.Axes, optional
    """
    path = path_of(check_fit(fit)._rows)
    if np.isnan(path.deviance).all():
        raise DataError("This penalty's strength was fixed. Leave it out, to have it chosen.")
    ax = new_axes(ax, (7.5, 3.6))
    look = series(0, markersize=4, label="deviance ± 1 SE")
    ax.errorbar(path.strength, path.deviance, path.std_error, **look)
    ax.set_ylabel("Held-out deviance, over its least")
    return _strength_axis(ax, fit)


def _strength_axis(ax: "Axes", fit: Result) -> "Axes":
    """Put the strengths on a falling log axis, mark the fitted one, and add the legend."""
    details, strengths = fit._record.estimate.details, path_of(fit._rows).strength
    name = f"strength {details['penalty_strength']:.3g}"
    ax.axvline(details["penalty_strength"], color="black", linestyle=":", linewidth=1, label=name)
    left, right = strengths[0] * 1.2, strengths[-1] / 1.2
    ax.set(xscale="log", xlim=(left, right), xlabel=f"Strength of the {details['penalty']} penalty")
    if strengths[0] < 30 * strengths[-1]:
        ticks = np.outer(10.0 ** np.arange(-2, 10), [1, 2, 5]).ravel()
        ax.set_xticks(ticks[(right <= ticks) & (ticks <= left)])
    ax.xaxis.set_major_formatter("{x:,g}")
    ax.xaxis.set_minor_formatter("")
    return legend_beside(ax)
