"""One run of the optimiser, with the nodes held in place: SciPy's L-BFGS-B.

It runs outside the compiled code, so it costs no compilation, and the cores can share each
evaluation. The lasso needs its bounds: with θ = θ⁺ − θ⁻ and both parts non-negative, |θ| is
θ⁺ + θ⁻, and zero is reached exactly.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jc_jax.likelihood.hessian import Preconditioner
from jc_jax.likelihood.study.likelihood import EvaluatedPoint
from jc_jax.methods.exact.search.objective import Objective
from jc_jax.numerics.optimise import TOLERANCE
from jc_jax.numerics.status import Status

_LARGE_TOLERANCE = 1e-4
"""The distance to the maximum, in standard errors, at which a large model has converged."""
_ROUNDING = 1e-12
"""A gain of less than this share of the log-likelihood cannot be told from rounding."""
_MEMORY = 20
"""The past steps from which L-BFGS builds its curvature."""


class Ascent(NamedTuple):
    """The best point that a run of the optimiser found. Its log-likelihood has no penalty."""

    point: EvaluatedPoint
    status: Status
    evaluations: int

    @property
    def converged(self) -> bool:
        """Whether the point is within the tolerance of the maximum."""
        return self.status == Status.CONVERGED


class _Loss(NamedTuple):
    """The penalty less the log-likelihood, at one point."""

    point: EvaluatedPoint
    value: float
    slope: np.ndarray
    """The derivative of its smooth part along each row of the preconditioner."""
    distance: float
    """About the distance to the minimum, in standard errors."""


class _Trial(NamedTuple):
    """A point as L-BFGS-B sees it: its variables v, and the rescaled loss with its gradient."""

    loss: _Loss
    v: np.ndarray
    value: float
    gradient: np.ndarray


def maximise(
    objective: Objective,
    start: EvaluatedPoint,
    preconditioner: Preconditioner,
    steps: int,
    near: float = 0.0,
    correction: np.ndarray | float = 0.0,
) -> Ascent:
    """Maximise in `steps` evaluations at most, the start's included.

    The run may stop `near` the maximum, in standard errors. A `correction` c is added to the
    gradient, so that c·(x − start) is added to what is maximised.

    The optimiser's variables v are moves along the rows of the preconditioner. With a lasso, each
    of the first rows must move one association alone. Then v holds the associations' positive
    parts, the moves along the other rows, and the associations' negative parts.
    """
    from scipy.optimize import Bounds, minimize

    penalty, first_x = objective.penalty, start.position.x
    tolerance = max(near, _LARGE_TOLERANCE if objective.is_large else TOLERANCE)
    lasso = penalty.lasso if penalty.mixture else np.zeros(0)
    count, size = len(lasso), preconditioner.shape[0]
    unit = preconditioner.diagonal()[:count]
    origin, weight = np.r_[np.zeros(count), first_x[count:]], lasso * unit

    def loss_at(point: EvaluatedPoint) -> _Loss:
        x = point.position.x
        smooth, pull = penalty.smooth(x)
        slope, sign = preconditioner @ (pull - point.gradient - correction), np.sign(x[:count])
        # At zero the lasso takes up as much of the slope as it can.
        of_lasso = np.where(sign, sign * weight, -slope[:count].clip(-weight, weight))
        distance = np.linalg.norm(np.r_[slope[:count] + of_lasso, slope[count:]])
        value = smooth + lasso @ np.abs(x[:count]) - point.log_likelihood
        value -= np.sum(correction * (x - first_x))
        return _Loss(point, float(value), slope, float(distance))

    first, evaluations = loss_at(start), 0
    if not np.isfinite(first.value + first.distance):
        return Ascent(start, Status.NOT_FINITE, evaluations)
    if first.distance <= tolerance:
        return Ascent(start, Status.CONVERGED, evaluations)
    # L-BFGS-B's first step has unit length. With v in these units, that is Newton's step.
    length = first.distance
    first_value, rounding = first.value, _ROUNDING * abs(first.value)

    def trial_of(loss: _Loss, v: np.ndarray) -> _Trial:
        # Where both parts of an association are positive, θ⁺ + θ⁻ exceeds |θ|.
        excess = 2 * length * weight @ np.minimum(v[:count], v[size:])
        gradient = np.r_[
            loss.slope[:count] + weight, loss.slope[count:], weight - loss.slope[:count]
        ]
        value = (loss.value + excess - first_value) / length**2
        return _Trial(loss, v.copy(), value, gradient / length)

    signed = first_x[:count] / unit / length
    begin = np.r_[signed.clip(0), np.zeros(size - count), (-signed).clip(0)]
    best = trial_of(first, begin)

    def value_and_gradient(v: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, evaluations
        trial = best
        if not np.array_equal(v, best.v):
            move = np.concatenate([v[:count] - v[size:], v[count:size]]) * length
            trial = trial_of(loss_at(start.moved_to(origin + move @ preconditioner)), v)
            evaluations += 1
        is_finite = np.isfinite(trial.value + trial.loss.distance)
        is_level = abs(trial.value - best.value) * length**2 <= rounding
        if is_level:  # The gradients still show the gain, by the trapezoidal rule.
            change = (trial.gradient + best.gradient) @ (v - best.v) / 2
            trial = trial._replace(value=best.value + change)
        is_lower = trial.loss.value < best.loss.value - rounding or trial.value <= best.value
        if is_finite and (is_lower or (is_level and trial.loss.distance <= tolerance)):
            if trial.loss is not best.loss:
                best.loss.point.set_aside()
            best = trial
        if best.loss.distance <= tolerance or evaluations + 1 >= steps:
            raise StopIteration
        # A high value sends the line search back from a point that cannot be computed.
        return (trial.value, trial.gradient) if is_finite else (1e3, np.zeros(len(v)))

    low = np.r_[np.zeros(count), np.full(size - count, -np.inf), np.zeros(count)]
    bounds = Bounds(low, np.inf) if count else None
    options = {"maxcor": _MEMORY, "ftol": 0, "gtol": 0, "maxiter": steps, "maxfun": steps}
    with suppress(StopIteration):
        minimize(value_and_gradient, begin, (), "L-BFGS-B", True, bounds=bounds, options=options)
    converged = best.loss.distance <= tolerance
    return Ascent(best.loss.point, Status.CONVERGED if converged else Status.STALLED, evaluations)
