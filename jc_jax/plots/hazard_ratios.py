"""The plot of a hazard ratio along a curve, over time, or across what it interacts with."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jc_jax.data.study import Study
from jc_jax.errors import DataError
from jc_jax.guards.text import listing, quote
from jc_jax.plots.arguments import check_fit
from jc_jax.plots.style import (
    GREY,
    Axes,
    label,
    log_axis,
    name_axes,
    new_axes,
    rug,
    series,
    time_label,
)
from jc_jax.prediction.residuals.values import values_in_study
from jc_jax.results.estimates.contrasts import Contrasts, contrasts
from jc_jax.results.estimates.hazard_ratio import TIME, Request, requests
from jc_jax.results.estimates.rows import FitRows
from jc_jax.results.estimates.variables import Variable
from jc_jax.results.printing.digits import percent
from jc_jax.results.printing.effects import condition
from jc_jax.results.result import Result

_POINTS, _MOST_CURVES = 200, 8
_TAIL = 0.01
"""The share of the values at each end that a curve leaves out, since its band is widest there."""


def hazard_ratio(
    fit: Result,
    term: str | None = None,
    *,
    at: Any = None,
    versus: Any = None,
    given: Mapping[str, Any] | None = None,
    along: str | None = None,
    cause: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the ratios of `Fit.hazard_ratio` with their band, over a rug of the data.

    Each further condition gets a curve of its own. The rug shows a marker's estimated true values,
    a covariate's values, or the times of the events. A loaded fit has none.

    Parameters
    ----------
    fit : Fit
    term : str, optional
        The default is the first whose effect is curved, changes or interacts, or else the first.
    at, versus, given
        As for `Fit.hazard_ratio`.
    along : str, optional
        What the horizontal axis shows: the term itself, ``"time"``, or something that the term
        interacts with. The default is a curve's values, then time, then an interaction.
    cause : str, optional
        The only one to draw, of several.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import jc_jax as jc
    >>> marker = jc.Marker("log(bili)", association=jc.Association(shape="quadratic"))
    >>> model = jc.JointModel(marker, id="id", time="day", event_time="futime", event="status == 2")
    >>> jc.plots.hazard_ratio(model.fit(jc.datasets.pbc()), versus=0).get_ylabel()
    'Hazard ratio against 0'
    """
    rows, chosen = check_fit(fit)._rows, fit._cause(cause)
    asked = requests(
        rows,
        term
        or next(iter(shaped_terms(rows)), None)
        or next(iter(rows.hazards[chosen or 0].variables)),
        at,
        versus,
        given,
    )
    if not (asked := [r for r in asked if chosen is None or r.hazard is rows.hazards[chosen]]):
        raise DataError(f"The hazard of {quote(cause)} has no term {quote(term)}. Leave cause out.")
    axis = _axis(asked, along)
    variable, of_axis = asked[0].variable, asked[0].hazard.variables.get(axis)
    data = _data(fit, fit._study, of_axis, chosen)
    curves: dict[str, np.ndarray] = {}
    for request in asked:
        x = _points(rows, request, axis, data)
        found = contrasts(rows, *_with_points(request, axis, x))
        curves |= _curves(request, found, axis, len(asked) > 1)
    if len(curves) > _MOST_CURVES:
        raise DataError(
            f"{len(curves)} curves are too many to draw. Fix some conditions, as by given=, at= or "
            "cause=."
        )
    ax, is_category = new_axes(ax), of_axis is not None and of_axis.categories is not None
    for number, (name, (x, *figures)) in enumerate(curves.items()):
        with np.errstate(over="ignore"):
            estimate, low, high = np.exp(figures) if rows.ratio else figures
        if is_category:
            x = x + 0.4 * ((number + 0.5) / len(curves) - 0.5)
            look = series(number, linestyle="none")
            ax.vlines(x, low, high, color=look["color"])
        else:
            look = series(number, marker="")
            ax.fill_between(x, low, high, fc=look["color"], alpha=0.18)
        ax.plot(x, estimate, label=label(name), **look)
    if rows.source != "none":
        ax.fill_between([], [], [], fc=GREY, alpha=0.25, label=f"{percent(fit.level)} interval")
    ax.axhline(float(bool(rows.ratio)), color=GREY, linewidth=0.8)
    if rows.ratio:
        log_axis(ax)
    if of_axis is not None and (categories := of_axis.categories) is not None:
        ax.set_xticks(categories, [label(of_axis.words(level), 14) for level in categories])
        ax.set_xlim(-0.5, len(categories) - 0.5)
    elif data is not None:
        rug(ax, data)
    ratio = (rows.ratio or f"{asked[0].hazard.hazard.link.scale} difference").replace("_", " ")
    what = (
        f"against {variable.words(found.versus)}"
        if axis == variable.name
        else f"of {variable.title}"
    )
    x_label = time_label(fit.model) if of_axis is None else label(of_axis.title, 45)
    return name_axes(ax, x_label, label(f"{ratio.capitalize()} {what}", 34))


def shaped_terms(rows: FitRows) -> list[str]:
    """List the terms whose effect is curved, changes with time, or depends on another term."""
    regressors = (regressor for hazard in rows.hazards for regressor in hazard.regressors)
    shaped = (r for r in regressors if r.is_curved or r.modifier or r.term.changes_with_time)
    return list(dict.fromkeys(regressor.owner.variable for regressor in shaped))


def _axis(asked: list[Request], along: str | None) -> str:
    """Name what the horizontal axis shows. A condition that has one given value is passed over."""
    request = asked[0]
    hazard, name = request.hazard, request.name
    others = [TIME] * any(r.hazard.changes_with_time(name) for r in asked) + hazard.modifiers(name)
    if along is not None:
        if along not in (name, *others):
            raise DataError(
                f"This ratio cannot be drawn along {quote(along)}. "
                f"Use {listing([name, *others], 9)}."
            )
        return along
    free = [
        other
        for other in others
        if (request.times is None if other == TIME else other not in request.given)
    ]
    return name if hazard.is_curved(name) or not free else free[0]


def _data(
    fit: Result, study: Study | None, variable: Variable | None, cause: int | None
) -> np.ndarray | None:
    """The values for the rug: those of a variable, or with none the times of the events."""
    if study is None:
        return None
    if variable is None:
        return study.event_time[study.of_cause(cause).is_case]
    return values_in_study(fit._record, study, variable.name, variable.markers, variable.reading)


def _points(rows: FitRows, request: Request, axis: str, data: np.ndarray | None) -> np.ndarray:
    """The points of the horizontal axis. Any values that the user gave set its two ends."""
    given = request.at if axis == request.name else request.given.get(axis)
    if (variable := request.hazard.variables.get(axis)) is None:
        grid = rows.record.design.coding.grid
        ends, given = np.array([grid[0], grid[-1]]), request.times
    elif variable.categories is not None:
        return variable.categories if given is None else given
    elif data is not None:
        ends = np.quantile(data, [_TAIL, 1 - _TAIL])
    else:
        ends = variable.quantiles(0.05, 0.95)
    low, high = ends if given is None or not np.ptp(given) else (given.min(), given.max())
    knots = [] if variable is None or variable.curve is None else variable.curve.knots
    reference = [request.versus] if axis == request.name and request.versus is not None else []
    return np.unique(np.clip([*np.linspace(low, high, _POINTS), *knots, *reference], low, high))


def _with_points(request: Request, axis: str, x: np.ndarray) -> Request:
    if axis == request.name:
        return request._replace(at=x)
    return (
        request._replace(times=x)
        if axis == TIME
        else request._replace(given=request.given | {axis: x})
    )


def _curves(request: Request, found: Contrasts, axis: str, by_cause: bool) -> dict[str, np.ndarray]:
    """Sort contrasts into named curves, each an array of x, the estimate and the two limits."""
    variable, (estimate, spread, *_) = request.variable, found.figures
    x = found.at if axis == request.name else found.given.get(axis, found.time)
    rest = found._replace(given={k: v for k, v in found.given.items() if k != axis})
    rest = rest._replace(time=None) if axis == TIME else rest
    is_per_unit = variable.categories is None and not request.hazard.is_curved(request.name)
    names = []
    for k, at in enumerate(found.at):
        pair = (
            "per unit"
            if is_per_unit and np.isclose(at, found.versus + 1)
            else f"{variable.words(at)} vs {variable.words(found.versus)}"
        )
        words = (
            request.hazard.hazard.cause * by_cause,
            pair * (axis != request.name),
            condition(request.hazard, rest, k),
        )
        names.append(", ".join(filter(None, words)) or "estimate")
    figures = np.array([x, estimate, spread.low, spread.high])
    return {name: figures[:, np.equal(names, name)] for name in dict.fromkeys(names)}
