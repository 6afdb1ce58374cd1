"""Contrasts of the hazard between two values of one variable, and the tests of a shape."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jc_jax.design.hazard.bases import ends_of
from jc_jax.results.estimates.combinations import Combined, combine, joint_p_value
from jc_jax.results.estimates.rows import FitRows
from jc_jax.results.estimates.variables import HazardVariables, Regressor

ALONG_A_CURVE = (0.05, 0.25, 0.75, 0.95)
"""The quantiles that are set against the median, unless the user names values."""
_OF_A_MODIFIER = (0.25, 0.5, 0.75)


class Contrasts(NamedTuple):
    """Some contrasts in one cause's hazard. Every array has an entry for each."""

    at: np.ndarray
    versus: float
    given: dict[str, np.ndarray]
    """The values at which the other variables are held."""
    time: np.ndarray | None
    """None if the contrast is the same at all times."""
    figures: Combined


def contrasts(
    rows: FitRows,
    hazard: HazardVariables,
    name: str,
    at: np.ndarray | None = None,
    versus: float | None = None,
    given: Mapping[str, np.ndarray] | None = None,
    times: np.ndarray | None = None,
) -> Contrasts:
    """Contrast each value `at` with `versus`, in every combination of the `given` and the `times`.

    Whatever the effect depends on and is not given takes a few usual values.
    """
    variable, given = hazard.variables[name], dict(given or {})
    categories = variable.categories
    if versus is None:
        versus = 0.0 if categories is not None else float(variable.quantiles(0.5)[0])
    if at is None and categories is not None:
        at = categories[categories != versus]
    elif at is None:
        usual = np.unique(variable.quantiles(*ALONG_A_CURVE))
        at = usual[usual != versus] if hazard.is_curved(name) else np.array([versus + 1])
    for other in hazard.modifiers(name):
        modifier = hazard.variables[other]
        levels, quartiles = modifier.categories, np.unique(modifier.quantiles(*_OF_A_MODIFIER))
        given.setdefault(other, quartiles if levels is None else levels)
    if times is None and hazard.changes_with_time(name):
        times = _usual_times(rows, hazard, name)
    axes = *given.values(), hazard.hazard.grid[-1:] if times is None else times, at
    *held, time, at = (grid.ravel() for grid in np.meshgrid(*axes, indexing="ij"))
    values = dict(zip(given, held, strict=True))
    here, there = (hazard.weights(name, values | {name: x}, time) for x in (at, 0 * at + versus))
    return Contrasts(
        at, versus, values, None if times is None else time, combine(rows, here - there)
    )


def _usual_times(rows: FitRows, hazard: HazardVariables, name: str) -> np.ndarray:
    """The middle of each piece or interval in which an effect is constant, and a spline's knots."""
    design, times = rows.record.design, []
    coding = design.coding.of_cause(design.hazard.causes.index(hazard.hazard))
    for term in (r.term for r in hazard.involving(name) if r.term.changes_with_time):
        curve = term.over_time
        points = np.array(coding.grid if curve is None else curve.points(ends_of(curve, coding)))
        times.append(points if curve and curve.is_smooth else (points[:-1] + points[1:]) / 2)
    return np.unique(np.concatenate(times))


def shape_tests(rows: FitRows, hazard: HazardVariables, name: str) -> Iterator[tuple[str, float]]:
    """Yield each joint test of a curved or changing effect: what it asks, and its p-value."""
    owned = [r for r in hazard.regressors if r.owner.variable == name]
    identity = np.eye(len(rows.record.design.hazard.labels))

    def all_zero(regressors: list[Regressor]) -> np.ndarray:
        return identity[[regressor.row for regressor in regressors]]

    # The coefficients of one effect over time stand together, and the first has the piece 0.
    later = [r for r in owned if r.term.piece or r.term.interval]
    hypotheses = {
        "any effect": all_zero(owned),
        "curvature": all_zero([r for r in owned if r.term.function]),
        "change over time": all_zero(later) - identity[[regressor.row - 1 for regressor in later]],
        "interaction": all_zero([r for r in owned if r.is_curved and r.modifier]),
    }
    for words, weights in hypotheses.items():
        if len(weights):
            yield words, joint_p_value(rows, weights)
