"""The optimiser for a penalty or for factors: SciPy's L-BFGS-B, around the compiled likelihood.

An evaluation is then dear enough to be shared among the cores, and the lasso needs bounds: with
θ = θ⁺ − θ⁻ and both parts positive, |θ| is θ⁺ + θ⁻, and zero is reached exactly.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from jc_jax.methods.exact.shrinkage import Shrinkage
from jc_jax.numerics.maximum import Run
from jc_jax.numerics.status import Status

_TOLERANCE = 1e-4
"""In standard errors, as the distance to the maximum."""
_ROUNDING = 1e-12
"""A gain of less than this share of the log-likelihood cannot be told from rounding."""
_MEMORY = 20


class _Point(NamedTuple):
    run: Run
    value: float
    """Of the penalty less the log-likelihood."""
    slope: np.ndarray
    """Of its smooth part, along the rows."""
    distance: float


def climb(
    at: Callable[[np.ndarray], Run],
    start: np.ndarray,
    rows: Any,
    shrinkage: Shrinkage | None,
    steps: int,
    tolerance: float = 0.0,
) -> Run:
    """Maximise in at most `steps` evaluations, along `rows` that are about a standard error long.

    The rows are a matrix, which may be sparse. With a penalty the first ones are diagonal, and
    move an association each.
    """
    from scipy.optimize import Bounds, minimize

    lasso = shrinkage.lasso if shrinkage and shrinkage.mixture else np.zeros(0)
    count, size = len(lasso), rows.shape[0]
    unit, origin = rows.diagonal()[:count], np.r_[np.zeros(count), start[count:]]
    weight = lasso * unit

    def point(x: np.ndarray) -> _Point:
        run, (penalty, pull) = at(x), shrinkage.smooth(x) if shrinkage else (0.0, 0.0)
        slope, sign = rows @ (pull - run.gradient), np.sign(x[:count])
        # At zero the lasso takes up as much of the slope as it can.
        own = slope[:count] + np.where(sign, sign * weight, -slope[:count].clip(-weight, weight))
        value = penalty + lasso @ np.abs(x[:count]) - run.evaluation.log_likelihood
        return _Point(run, float(value), slope, float(np.linalg.norm(np.r_[own, slope[count:]])))

    best = first = point(start)
    rounding, evaluations = _ROUNDING * abs(first.value), 1
    tolerance = max(tolerance, _TOLERANCE, rounding**0.5)
    if not np.isfinite(first.value + first.distance):
        return first.run._replace(status=Status.NOT_FINITE)
    # L-BFGS-B's first step is one long. In these units that is Newton's step.
    length = max(first.distance, tolerance)
    signed = start[:count] / unit / length
    begin = np.r_[signed.clip(0), np.zeros(size - count), (-signed).clip(0)]

    def objective(v: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, evaluations
        here = first
        if not np.array_equal(v, begin):
            move = np.r_[v[:count] - v[size:], v[count:size]] * length
            here, evaluations = point(origin + move @ rows), evaluations + 1
        is_finite = np.isfinite(here.value + here.distance)
        if is_finite and here.value <= best.value + rounding:
            best = here
        if best.distance <= tolerance or evaluations >= steps:
            raise StopIteration
        if not is_finite:
            return 1e3, np.zeros(len(v))
        both = 2 * length * weight @ np.minimum(v[:count], v[size:])
        slope = np.r_[here.slope[:count] + weight, here.slope[count:], weight - here.slope[:count]]
        return (here.value + both - first.value) / length**2, slope / length

    low = np.r_[np.zeros(count), np.full(size - count, -np.inf), np.zeros(count)]
    options = {"maxcor": _MEMORY, "ftol": 0, "gtol": 0, "maxiter": steps, "maxfun": steps}
    with suppress(StopIteration):
        bounds = Bounds(low, np.inf) if count else None
        minimize(objective, begin, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    status = Status.CONVERGED if best.distance <= tolerance else Status.STALLED
    return best.run._replace(status=status, evaluations=evaluations)
