"""The knots of a curved effect, which are placed among the values that it is a function of."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from jc_jax.data.study import CodedCovariate, CurveCoding
from jc_jax.errors import DataError
from jc_jax.guards.text import quote
from jc_jax.model.covariate import Covariate
from jc_jax.model.shapes import Shape, kind_of

SHARES = np.arange(1, 20) / 20
"""The shares of the values that lie below each of `CurveCoding.quantiles`."""
_EVENTS_FOR_A_KNOT = 0, 50, 100, 1000
"""The events from which "spline" has one inner knot, two, three and four."""
_OUTER = 0.01, 0.99
"""The quantiles of its outer knots. Nearer ones bend the curve between them: with four knots from
5% to 95% and 200 events, a parabola comes out over a standard error wrong."""


def code_curve(
    name: str, what: str, shape: Shape | None, values: np.ndarray, guide: np.ndarray, events: int
) -> CurveCoding:
    """Settle a shape for some `values`, of which `what` is the name in a message.

    The inner knots of "spline" cut the `guide` into equal shares. A `Spline` gets the least and the
    greatest of the values as its outer knots, as R's `ns` does.
    """
    kind, ends = kind_of(shape), (float(values.min()), float(values.max()))
    knots = tuple(getattr(shape, "knots", ()))
    if knots and not ends[0] < knots[0] <= knots[-1] < ends[1]:
        raise DataError(
            f"The knots {list(knots)} must lie strictly between the lowest and the highest value "
            f"of {what}, which are {ends[0]:.4g} and {ends[1]:.4g}. Give the inner knots alone, in "
            "the unit of those values."
        )
    if shape == "spline":
        pieces = 1 + sum(events >= least for least in _EVENTS_FOR_A_KNOT)
        outer = np.quantile(values, _OUTER), np.quantile(guide, _OUTER)
        inner = np.quantile(guide, np.arange(1, pieces) / pieces)
        placed = rounded(np.r_[np.min(outer), inner, np.max(outer)], values.std())
        knots = tuple(np.unique(placed).tolist())
        if len(knots) < 3:
            raise DataError(
                f"So many values of {what} are tied that a spline has no room for its knots. Use "
                "shape='quadratic' or BrokenLine(knots), or enter a covariate as factor(...)."
            )
    elif kind == "spline":
        low, high = getattr(shape, "boundary", None) or ends
        knots = (low, *knots, high)
    functions = {"quadratic": 2, "spline": len(knots) - 1, "broken_line": len(knots) + 1}
    if (distinct := len(np.unique(values))) <= functions.get(kind, 0):
        raise DataError(
            f"There are only {distinct} distinct values of {what}, which are too few for its shape."
            " Leave the shape out, or enter a covariate as factor(...)."
        )
    return CurveCoding(name, kind, knots, ends, tuple(np.quantile(values, SHARES).tolist()))


def rounded(values: np.ndarray, spread: float) -> np.ndarray:
    """Round values to between a hundredth and a tenth of a `spread`, so that they read well."""
    return np.round(values, 1 - int(np.floor(np.log10(spread or 1.0)))) + 0.0


def code_covariate_curves(
    listed: Iterable[Covariate],
    coded: Sequence[CodedCovariate],
    columns: np.ndarray,
    events: int,
    is_varying: bool = False,
) -> tuple[CurveCoding, ...]:
    """Settle the shapes of those `listed` covariates that are among the `coded` ones."""
    curves: dict[str, CurveCoding] = {}
    firsts = np.cumsum([0, *(len(covariate.terms) for covariate in coded)]).tolist()
    places = {c.expression: (first, c.levels) for c, first in zip(coded, firsts, strict=False)}
    for covariate in listed:
        if covariate.is_curved and covariate.expression in places:
            (column, levels), what = places[covariate.expression], quote(covariate.expression)
            if levels is not None:
                raise DataError(
                    f"The covariate {what} is a category, so each level has an effect of its own "
                    "already. Leave its shape out."
                )
            name, values = covariate.curve_name, columns[column]
            curve = code_curve(name, what, covariate.shape, values, values, events)
            curves[name] = replace(curve, column=column, is_varying=is_varying)
    return tuple(curves.values())
