"""The check of a quadrature rule against its neighbour in the table, and the choice of the next.

Two things are compared at the same position: the log-likelihood, and its gradient. The change in
the gradient, times the preconditioner, is how far the maximum would move in standard errors.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jc_jax.likelihood.hessian import Preconditioner
from jc_jax.likelihood.quadrature.adaptive import Quadrature
from jc_jax.likelihood.study.point import EvaluatedPoint
from jc_jax.methods.exact.search.ledger import Ledger

_LEFT = 0.25
"""The share of a graded rule's error that may be left to the dimensions which are not refined."""


class RuleTolerance(NamedTuple):
    """How small a rule's error must be, and how many nodes may be spent on that."""

    error: float
    max_nodes: int
    leeway: float = 1.0
    """The change in the log-likelihood is divided by this before it is held to the `error`."""


class RuleCheck(NamedTuple):
    """What the neighbouring rule makes of the same position. The default is no check yet."""

    log_likelihood: float = np.nan
    """The best estimate of the log-likelihood, which is the one that is reported. It is the finer
    rule's or, for a graded rule, the value plus the change from refining each dimension."""
    gradient: np.ndarray | float = np.nan
    """The best estimate of the gradient, in the same way."""
    change: float = np.nan
    """The size of the change in the log-likelihood."""
    shift: float = np.nan
    """How far the maximum would move, in standard errors."""
    tolerance: float = np.nan
    finer: Quadrature | None = None
    """The quadrature to go on with, or None if no finer one is allowed."""
    differences: Mapping[tuple[int, int, int], np.ndarray] = {}
    """For a graded rule, what changed for each (dimension, old level, new level)."""
    anchor: Quadrature | None = None
    """For a graded rule, the one whose other dimensions were kept while each was refined."""

    @property
    def error(self) -> float:
        """The larger of the change and the shift."""
        return max(self.change, self.shift)

    @property
    def holds(self) -> bool:
        """Whether the rule is fine enough."""
        return self.error <= self.tolerance


class RuleChecker(NamedTuple):
    """Checks rules against one tolerance, near a point for which the preconditioner holds."""

    ledger: Ledger
    tolerance: RuleTolerance
    preconditioner: Preconditioner

    def check(
        self, point: EvaluatedPoint, converged: bool = True, earlier: RuleCheck | None = None
    ) -> RuleCheck:
        """Compare the point's rule with the next or, if there is none, with the one before.

        `converged` says whether the optimiser has reached this rule's maximum. An `earlier` check
        is of a coarser rule at the same position, so a graded rule's nodes need not move again.
        """
        rule, tolerance = point.quadrature, self.tolerance
        self.ledger.objective.report(f"checking the quadrature rule of {rule.size:,} nodes")
        if rule.is_graded and earlier:
            return self._by_dimension(point, rule, rule.rank, earlier)
        adapted = point.adapted
        if adapted.is_graded:
            # Until the optimiser has arrived, the dimensions that are least curved can wait.
            dimensions = (
                adapted.rank if converged and not adapted.has_star else min(adapted.rank, 2)
            )
            return self._by_dimension(point, adapted, dimensions, RuleCheck())
        has_next = adapted.refinement < max(adapted.finest(tolerance.max_nodes), 1)
        neighbour = adapted.at_refinement(adapted.refinement + (1 if has_next else -1))
        other = self.ledger.again(point, neighbour)
        change, shift = self._change_and_shift(self._difference(point, other))
        if not has_next:
            return RuleCheck(point.log_likelihood, point.gradient, change, shift, tolerance.error)
        best = other.log_likelihood, other.gradient
        return RuleCheck(*best, change, shift, tolerance.error, other.quadrature)

    def _by_dimension(
        self, point: EvaluatedPoint, quadrature: Quadrature, dimensions: int, earlier: RuleCheck
    ) -> RuleCheck:
        """Check a graded rule by refining each of its first `dimensions` by itself.

        The errors of a product rule's dimensions add up. So this costs a sum of small rules in
        place of a large one, and shows where to spend nodes. For the same reason, a dimension that
        has kept its level since the earlier check keeps its error too. For the events alone, whose
        integrand is smooth, the other dimensions may also stay as coarse as in the first check.
        """
        max_nodes, known = self.tolerance.max_nodes, dict(earlier.differences)
        base = self.ledger.again(point, quadrature)
        anchor = earlier.anchor if earlier.anchor and quadrature.needs is None else quadrature
        differences, best = [], np.r_[base.log_likelihood, 0.0, base.gradient]
        for j in range(dimensions):
            finer = quadrature.regraded([j], 1, max_nodes)
            neighbour = finer or quadrature.regraded([j], -1, max_nodes) or quadrature
            key = j, quadrature.levels[j], neighbour.levels[j]
            if key not in known:
                pair = (anchor.with_dimension(j, rule) for rule in (quadrature, neighbour))
                old, new = (self.ledger.again(point, rule) for rule in pair)
                known[key] = self._difference(old, new)
                new.set_aside()
            differences.append(known[key])
            best += known[key] if finer else 0.0
        total = self._difference(point, base) + np.sum(differences, axis=0)
        change, shift = self._change_and_shift(total)
        sizes = [self._change_and_shift(difference) for difference in differences]
        change = max(change, *(size for size, _ in sizes))  # No dimension may hide behind another.
        value, gradient = float(best[:2].sum()), best[2:]
        finer = self._next_graded(quadrature, errors=np.array([max(pair) for pair in sizes]))
        return RuleCheck(value, gradient, change, shift, self.tolerance.error, finer, known, anchor)

    def _next_graded(self, quadrature: Quadrature, errors: np.ndarray) -> Quadrature | None:
        """Refine the dimensions that have most of the error, or as many of the worst as fit."""
        order = np.argsort(errors)
        can_stay = errors[order].cumsum() <= max(_LEFT * errors.sum(), self.tolerance.error / 2)
        if can_stay.all():  # It was only the placement that was stale.
            return quadrature
        wanted = order[~can_stay].tolist()
        for first in range(len(wanted)):
            if finer := quadrature.regraded(wanted[first:], 1, self.tolerance.max_nodes):
                return finer
        return None

    def _difference(self, old: EvaluatedPoint, new: EvaluatedPoint) -> np.ndarray:
        """The changes in the subjects' log-likelihood, in the normalisers', and in the gradient."""
        likelihood = self.ledger.likelihood
        changes = new.by_subject - old.by_subject
        subjects, normalisers = np.split(changes * likelihood.weight, [likelihood.subjects])
        return np.r_[subjects.sum(), normalisers.sum(), new.gradient - old.gradient]

    def _change_and_shift(self, difference: np.ndarray) -> tuple[float, float]:
        """Size up a `_difference`. The normalisers' error may not cancel that of the subjects."""
        of_values, of_gradient = np.split(difference, [2])
        change = np.abs(of_values).sum() / self.tolerance.leeway
        return float(change), float(np.linalg.norm(self.preconditioner @ of_gradient))
