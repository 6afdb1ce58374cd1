"""One run of the optimiser, with the nodes held in place: L-BFGS (Nocedal and Wright 2006, ch. 7).

It runs outside the compiled code, so it costs no compilation, and the cores can share each
evaluation. Under a lasso it is the orthant-wise form of Andrew and Gao (2007): no step takes an
association through zero, so zero is reached exactly.

SciPy's L-BFGS-B takes as many evaluations, or nearly twice as many for a cross-validated lasso, and
importing it is a seventh of the time of a script that makes one fit.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from jc_jax.likelihood.hessian import Preconditioner
from jc_jax.likelihood.study.point import EvaluatedPoint
from jc_jax.methods.exact.search.objective import Objective
from jc_jax.numerics.optimise import TOLERANCE
from jc_jax.numerics.status import Status

_LARGE_TOLERANCE = 1e-4
"""The distance to the maximum, in standard errors, at which a large model has converged."""
_ROUNDING = 1e-12
"""A gain of less than this share of the log-likelihood cannot be told from rounding."""
_MEMORY = 20
"""The past steps from which L-BFGS builds its curvature."""
_ARMIJO = 1e-3
"""A step is taken if it gains at least this share of what the slope promises."""
_STILL_STEEP = 0.9
"""If a step leaves this share of the slope, the next is made `_LONGER` times as long."""
_LONGER = 4.0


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
    """The penalty less the log-likelihood at one point, and its derivatives along the rows of the
    preconditioner."""

    point: EvaluatedPoint
    value: float
    smooth_slope: np.ndarray
    """The derivative of the loss without its lasso."""
    slope: np.ndarray
    """The derivative of the whole loss. For an association at zero, where the lasso has a corner,
    it is the smooth slope shrunk toward zero by the lasso's weight."""

    @property
    def distance(self) -> float:
        """About the distance to the minimum, in standard errors."""
        return float(np.linalg.norm(self.slope))


class _Secant(NamedTuple):
    """A past step s along the rows of the preconditioner, and the change y in the smooth slope."""

    step: np.ndarray
    change: np.ndarray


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

    A step is a move along the rows of the preconditioner. With a lasso, each of the first rows must
    move one association alone.
    """
    penalty, first_x = objective.penalty, start.position.x
    tolerance = max(near, _LARGE_TOLERANCE if objective.is_large else TOLERANCE)
    lasso = penalty.lasso if penalty.mixture else np.zeros(0)
    count = len(lasso)
    unit = preconditioner.diagonal()[:count]

    def loss_at(point: EvaluatedPoint) -> _Loss:
        x, weight = point.position.x, lasso * unit
        smooth, pull = penalty.smooth(x)
        value = smooth + lasso @ np.abs(x[:count]) - point.log_likelihood
        value -= np.sum(correction * (x - first_x))
        smooth_slope = preconditioner @ (pull - point.gradient - correction)
        slope, sign = smooth_slope.copy(), np.sign(x[:count])
        slope[:count] += np.where(sign, sign * weight, -slope[:count].clip(-weight, weight))
        return _Loss(point, float(value), smooth_slope, slope)

    def attempt(loss: _Loss, step: np.ndarray) -> tuple[_Loss, np.ndarray]:
        """Evaluate a step, which stops each association at zero, and give the step as taken."""
        old = loss.point.position.x
        x, step = old + step @ preconditioner, step.copy()
        side = np.where(old[:count], old[:count], -loss.slope[:count])
        stops = np.flatnonzero(x[:count] * side <= 0)
        x[stops], step[stops] = 0.0, -old[stops] / unit[stops]
        return loss_at(start.moved_to(x)), step

    best, evaluations = loss_at(start), 0
    if not np.isfinite(best.value + best.distance):
        return Ascent(start, Status.NOT_FINITE, evaluations)
    rounding, secants = _ROUNDING * abs(best.value), deque[_Secant](maxlen=_MEMORY)
    length = 1.0
    while best.distance > tolerance and evaluations + 1 < steps:
        is_free = np.ones(len(best.slope), dtype=bool)
        is_free[:count] = (best.point.position.x[:count] != 0) | (best.slope[:count] != 0)
        trial, step = attempt(best, -length * _newton_step(best.slope, secants, is_free))
        evaluations += 1
        before, after = best.slope @ step, trial.slope @ step
        rise = trial.value - best.value
        if abs(rise) <= rounding:  # The slopes still show the gain, by the trapezoidal rule.
            rise = (before + after) / 2
        if not np.isfinite(rise + trial.distance):
            length /= 10
        elif rise < _ARMIJO * min(before, 0):
            secants.append(_Secant(step, trial.smooth_slope - best.smooth_slope))
            length = _LONGER * length if after < _STILL_STEEP * before else 1.0
            best.point.set_aside()
            best = trial
        else:  # Go back to the minimum of the parabola through both values.
            length *= np.clip(before / (2 * (before - rise)), 0.1, 0.5) if before < 0 else 0.1
    converged = best.distance <= tolerance
    return Ascent(best.point, Status.CONVERGED if converged else Status.STALLED, evaluations)


def _newton_step(slope: np.ndarray, secants: deque[_Secant], is_free: np.ndarray) -> np.ndarray:
    """Multiply the slope by the inverse curvature in the free directions, by L-BFGS's two loops.

    A secant along which the loss did not curve upward is passed over. With none, the curvature is
    the preconditioner's.
    """
    pairs = secants if is_free.all() else [_Secant(s * is_free, y * is_free) for s, y in secants]
    usable = [(s, y, curvature) for s, y in pairs if (curvature := s @ y) > 1e-10 * (s @ s)]
    step, shares = slope.copy(), []
    for s, y, curvature in reversed(usable):
        shares.append(s @ step / curvature)
        step -= shares[-1] * y
    if usable:
        _, y, curvature = usable[-1]
        step *= curvature / (y @ y)
    for (s, y, curvature), share in zip(usable, reversed(shares), strict=True):
        step += (share - y @ step / curvature) * s
    return step
