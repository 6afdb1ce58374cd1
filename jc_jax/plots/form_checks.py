"""The plot that goes with the tests of the hazard's form."""

from statistics import NormalDist
from typing import Any

import numpy as np

from jc_jax.checks.hazard_form.freed import VALUE, Freed, freed_effect
from jc_jax.plots.arguments import check_fit
from jc_jax.plots.style import (
    COLOURS,
    GREY,
    Axes,
    label,
    name_axes,
    new_axes,
    rug,
    series,
    time_label,
)
from jc_jax.results.printing.digits import percent
from jc_jax.results.result import Result


def hazard_form(
    fit: Result,
    term: str | None = None,
    *,
    against: str = "time",
    cause: str | None = None,
    visits: Any = None,
    subjects: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw what an effect would be if it were free to change, beside what the fit assumes.

    Against time it is the picture of R's ``cox.zph``. Nothing is fitted again: the curve and the
    points are one step of Newton's method from the fit, so the size of a very large departure is
    rough.

    Parameters
    ----------
    fit : Fit
    term : str, optional
        A marker or a covariate, as ``fit.diagnostics.assumptions`` names it. The default is the
        first marker.
    against : str
        ``"time"``, ``"value"`` for the effect's shape, or a covariate, for a marker's effect in
        each of its levels or quarters.
    cause : str, optional
        Of several, the default is the first that has the term.
    visits, subjects : DataFrame, optional
        The tables that were fitted. A loaded fit needs them.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import jc_jax as jc
    >>> model = jc.JointModel(
    ...     "log(bili)", id="id", time="day", event_time="futime", event="status == 2"
    ... )
    >>> jc.plots.hazard_form(model.fit(jc.datasets.pbc())).get_ylabel()
    'Coefficient of log(bili)\\n(log hazard)'
    """
    record, chosen = check_fit(fit)._record, fit._cause(cause)
    with np.errstate(all="ignore"):
        freed = freed_effect(record, fit._study_for(visits, subjects), term, against, chosen)
    ax = new_axes(ax)
    _draw(ax, freed, fit.level)
    names = fit._rows.names.markers | fit.model.covariate_labels
    name, scale = names.get(freed.name, freed.name), record.design.hazard.link.scale
    if against == VALUE:
        x, y = name, f"{'Effect' if freed.is_whole else 'Change in the effect'} of {name}"
    else:
        x, y = (
            names.get(against, against),
            f"{'Coefficient' if freed.is_whole else 'Change in the slope'} of {name}",
        )
    of_cause = f" of {freed.cause}" * fit.model.competes
    x = time_label(fit.model) if against == "time" else label(x, 45)
    return name_axes(ax, x, f"{label(y, 28)}\n{label(f'({scale}{of_cause})', 28)}")


def _draw(ax: "Axes", freed: Freed, level: float) -> None:
    """Draw each level's curve in its band, its points with their limits, and what was assumed."""
    reach = NormalDist().inv_cdf((1 + level) / 2)
    for number, (name, assumed, curve, points) in enumerate(freed.series):
        look, of_level = series(number), f"{name}: " * (len(freed.series) > 1)
        colour = look["color"] if len(freed.series) > 1 else COLOURS[0]
        if curve is not None:
            x, estimate, error = curve
            ax.plot(x, estimate, color=colour, label=label(f"{of_level}set free"))
            ax.fill_between(
                x, estimate - reach * error, estimate + reach * error, fc=colour, alpha=0.18
            )
        if points is not None:
            x, estimate, error = points
            words = label(f"{of_level}in each group")
            ax.errorbar(
                x,
                estimate,
                reach * error,
                color=colour,
                fmt=look["marker"],
                markersize=4,
                elinewidth=1,
                label=words,
            )
        ax.plot(
            *assumed,
            color=colour if of_level else "black",
            linestyle="--",
            linewidth=1,
            label="as fitted" * (not number),
        )
    ax.fill_between([], [], [], fc=GREY, alpha=0.25, label=f"{percent(level)} interval")
    if freed.ticks:
        ax.set_xticks(range(len(freed.ticks)), [label(tick, 14) for tick in freed.ticks])
        ax.set_xlim(-0.5, len(freed.ticks) - 0.5)
    else:
        rug(ax, freed.rug)
