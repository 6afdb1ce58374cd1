"""The last steps of a search, from near the maximum of a rough rule to that of a fine one.

A fine quadrature rule costs many times as much as a rough one, so the optimiser does not use it.
The difference between the two log-likelihoods is small and smooth. Near a point x₀ it is therefore
as good as linear, and the optimiser maximises

    rough(x) + c·(x − x₀),        c = ∇fine(x₀) − ∇rough(x₀).

That is defect correction (Stetter 1978). Its error is about the length of the move, times the share
by which the two rules' Hessians differ. If that might exceed the tolerance, the fine rule is
evaluated again where the move has ended, and has the last word.
"""

from typing import NamedTuple

import numpy as np

from jc_jax.likelihood.hessian import Preconditioner
from jc_jax.likelihood.quadrature.adaptive import Quadrature
from jc_jax.likelihood.study.point import EvaluatedPoint
from jc_jax.methods.exact.search.optimiser import Ascent
from jc_jax.methods.exact.search.rule_check import RuleCheck, RuleChecker

_HESSIANS_DIFFER = 0.1
"""The share by which the Hessians are allowed to differ. The rough rule is chosen for 1%."""
_CLOSE = 1e-3
"""The standard errors from the maximum at which a large model's last steps stop."""


class LastSteps(NamedTuple):
    """Where the last steps ended, by the rough rule, and the `fine` rule with its `check`."""

    ascent: Ascent
    check: RuleCheck
    fine: Quadrature


def take_last_steps(
    checker: RuleChecker,
    rough: EvaluatedPoint,
    earlier: RuleCheck,
    steps: int,
    is_flat: bool = False,
) -> LastSteps:
    """Refine the rule where the point stands until it holds, and then maximise as that rule would.

    `earlier` is the check that the rough rule has passed at this point, with these nodes.

    If the likelihood `is_flat` in some direction, a linear correction would lead away along it
    without end. The optimiser then takes the fine rule itself.
    """
    ledger, preconditioner, fine = checker.ledger, checker.preconditioner, rough
    if rough.quadrature.has_star:  # It has not been checked dimension by dimension.
        fine, earlier = ledger.again(rough, rough.quadrature.unstarred), RuleCheck()
    check = checker.check(fine, earlier=earlier)
    while not check.holds and check.finer and check.finer is not fine.quadrature:
        fine = ledger.again(fine, check.finer)
        check = checker.check(fine, earlier=check)
    ledger.forget()
    close = _CLOSE * ledger.objective.is_large

    def maximised(by: EvaluatedPoint, start: EvaluatedPoint, near: float) -> LastSteps:
        """Maximise from a start, by the rule of a point at x₀ with its correction."""
        correction = np.zeros_like(by.gradient) if is_flat else check.gradient - by.gradient
        ascent = ledger.maximise(start, preconditioner, steps, near, correction)
        gain = ascent.point.log_likelihood - by.log_likelihood
        gain += correction @ (ascent.point.position.x - by.position.x)
        at_the_end = check._replace(log_likelihood=check.log_likelihood + gain)
        if by is not rough:
            ascent = ascent._replace(point=rough.moved_to(ascent.point.position.x))
        return LastSteps(ascent, at_the_end, fine.quadrature)

    if is_flat:
        return maximised(fine, fine, close)
    last, tolerance = maximised(rough, rough, close), checker.tolerance.error
    if not last.ascent.converged:
        return maximised(fine, fine, close)
    end = last.ascent.point
    if fine is rough or _HESSIANS_DIFFER * _distance(preconditioner, rough, end) <= tolerance:
        return last
    return maximised(fine, fine.moved_to(end.position.x), max(close, _HESSIANS_DIFFER * tolerance))


def _distance(preconditioner: Preconditioner, one: EvaluatedPoint, other: EvaluatedPoint) -> float:
    """About the standard errors between two points of one rule, by the change in the gradient."""
    return float(np.linalg.norm(preconditioner @ (other.gradient - one.gradient)))
