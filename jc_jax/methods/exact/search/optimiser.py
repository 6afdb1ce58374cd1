"""The optimiser of the joint likelihood: SciPy's L-BFGS-B, around the compiled evaluation.

Outside the compiled code it costs no compilation, and the cores can share each evaluation. The
lasso needs its bounds: with θ = θ⁺ − θ⁻ and both parts positive, |θ| is θ⁺ + θ⁻, and zero is
reached exactly.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from jc_jax.likelihood.study.groups import Summed
from jc_jax.methods.exact.penalised.shrinkage import Shrinkage
from jc_jax.numerics.status import Status

_ROUNDING = 1e-12
"""A gain of less than this share of the log-likelihood cannot be told from rounding."""
_MEMORY = 20


class _Point(NamedTuple):
    found: Summed
    value: float
    """Of the penalty less the log-likelihood."""
    slope: np.ndarray
    """Of its smooth part, along the rows."""
    distance: float


class _Step(NamedTuple):
    """A point as the optimiser is told of it."""

    point: _Point
    v: np.ndarray
    value: float
    slope: np.ndarray


def climb(
    at: Callable[[np.ndarray], Summed],
    start: np.ndarray,
    rows: Any,
    shrinkage: Shrinkage | None,
    steps: int,
    tolerance: float,
) -> tuple[Summed, Status, int]:
    """Maximise in at most `steps` evaluations, along `rows` that are about a standard error long.

    The rows are a matrix, which may be sparse. With a penalty the first ones are diagonal, and
    move an association each. The `tolerance` is a distance to the maximum, in standard errors. The
    result has the best point, and the number of evaluations.
    """
    from scipy.optimize import Bounds, minimize

    lasso = shrinkage.lasso if shrinkage and shrinkage.mixture else np.zeros(0)
    count, size = len(lasso), rows.shape[0]
    unit, origin = rows.diagonal()[:count], np.r_[np.zeros(count), start[count:]]
    weight = lasso * unit

    def point(x: np.ndarray) -> _Point:
        found, (penalty, pull) = at(x), shrinkage.smooth(x) if shrinkage else (0.0, 0.0)
        slope, sign = rows @ (pull - found.gradient), np.sign(x[:count])
        # At zero the lasso takes up as much of the slope as it can.
        own = slope[:count] + np.where(sign, sign * weight, -slope[:count].clip(-weight, weight))
        value = penalty + lasso @ np.abs(x[:count]) - found.log_likelihood
        return _Point(found, float(value), slope, float(np.linalg.norm(np.r_[own, slope[count:]])))

    first, evaluations = point(start), 1
    if not np.isfinite(first.value + first.distance):
        return first.found, Status.NOT_FINITE, evaluations
    # L-BFGS-B's first step is one long. In these units that is Newton's step.
    length = max(first.distance, tolerance)
    signed, rounding = start[:count] / unit / length, _ROUNDING * abs(first.value)
    begin = np.r_[signed.clip(0), np.zeros(size - count), (-signed).clip(0)]

    def told(here: _Point, v: np.ndarray) -> _Step:
        both = 2 * length * weight @ np.minimum(v[:count], v[size:])
        slopes = here.slope[:count] + weight, here.slope[count:], weight - here.slope[:count]
        return _Step(
            here,
            v.copy(),
            (here.value + both - level) / length**2,
            np.concatenate(slopes) / length,
        )

    level = first.value
    best = told(first, begin)
    del first  # a large study's evaluation takes much memory

    def objective(v: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, evaluations
        step = best
        if not np.array_equal(v, best.v):
            move = np.concatenate([v[:count] - v[size:], v[count:size]]) * length
            step, evaluations = told(point(origin + move @ rows), v), evaluations + 1
        is_finite = np.isfinite(step.value + step.point.distance)
        is_level = abs(step.value - best.value) * length**2 <= rounding
        if is_level:  # The slopes still show the gain, by the trapezoid rule.
            step = step._replace(value=best.value + (step.slope + best.slope) @ (v - best.v) / 2)
        has_arrived = is_level and step.point.distance <= tolerance
        if is_finite and (
            step.point.value < best.point.value - rounding
            or step.value <= best.value
            or has_arrived
        ):
            best = step
        if best.point.distance <= tolerance or evaluations >= steps:
            raise StopIteration
        return (step.value, step.slope) if is_finite else (1e3, np.zeros(len(v)))

    low = np.r_[np.zeros(count), np.full(size - count, -np.inf), np.zeros(count)]
    options = {"maxcor": _MEMORY, "ftol": 0, "gtol": 0, "maxiter": steps, "maxfun": steps}
    with suppress(StopIteration):
        bounds = Bounds(low, np.inf) if count else None
        minimize(objective, begin, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    status = Status.CONVERGED if best.point.distance <= tolerance else Status.STALLED
    return best.point.found, status, evaluations
