"""The check of a quadrature rule against a finer one, and the choice of the next rule."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from jc_jax.likelihood.quadrature.nodes import Nodes
from jc_jax.likelihood.study.likelihood import Likelihood, State
from jc_jax.numerics.status import Status

_LEFT = 0.25
"""The share of a graded rule's error that may be left to the dimensions which are not refined."""


class Check(NamedTuple):
    """What the neighbouring rule makes of the same point."""

    log_likelihood: float
    """By the finer of the two."""
    change: float
    shift: float
    """How far the maximum would move, in standard errors."""
    tolerance: float
    finer: Nodes | None = None
    """The rule to go on with, unless this is the finest."""
    parts: Mapping[tuple[int, int, int], np.ndarray] = {}
    """For a graded rule, what changed when a dimension went from one level to another."""

    @property
    def error(self) -> float:
        """The larger of the two differences."""
        return max(self.change, self.shift)

    @property
    def holds(self) -> bool:
        """Whether the rule is fine enough."""
        return self.error <= self.tolerance


class Checker(NamedTuple):
    """Checks the rules of one search. `at` evaluates the likelihood there."""

    likelihood: Likelihood
    at: Callable[[State, Nodes], State]
    tolerance: float
    most: int
    leeway: float = 1.0
    """The log-likelihood may change by so many times the tolerance, and its change is so scaled."""

    def __call__(
        self, state: State, preconditioner: np.ndarray, earlier: Check | None = None
    ) -> Check:
        """Compare with the next rule or, if there is none, with the one before.

        An `earlier` check is of a coarser rule at the same maximum, whose nodes need not move.
        """
        nodes, here = state.adapted, float(state.evaluation.log_likelihood)
        self.likelihood.report(f"checking the quadrature rule of {nodes.size:,} nodes")
        if nodes.lags:
            return self._by_dimension(state, preconditioner, earlier)
        has_next = nodes.refinement < max(nodes.top(self.most), 1)
        other = self.at(
            state, nodes._replace(refinement=nodes.refinement + (1 if has_next else -1))
        )
        sizes = self._sizes(self._difference(state, other), preconditioner)
        if not has_next:
            return Check(here, *sizes, self.tolerance)
        return Check(float(other.evaluation.log_likelihood), *sizes, self.tolerance, other.nodes)

    def _by_dimension(
        self, state: State, preconditioner: np.ndarray, earlier: Check | None
    ) -> Check:
        """The errors of a product rule's dimensions add up, so each is refined by itself.

        That costs a sum of small rules in place of a large one, and shows where to spend nodes.
        By the same token, a dimension that has kept its level since an earlier check keeps its
        error too.
        """
        nodes, known = (state.nodes, dict(earlier.parts)) if earlier else (state.adapted, {})
        # Until the optimiser has arrived, the dimensions that bend least can wait.
        tried = range(
            nodes.rank if state.status == Status.CONVERGED or earlier else min(nodes.rank, 2)
        )
        finer_in = [nodes.moved([j], 1, self.most) for j in tried]
        others = [own or nodes.moved([j], -1, self.most) or nodes for j, own in enumerate(finer_in)]
        steps = [(j, nodes.levels[j], other.levels[j]) for j, other in enumerate(others)]
        base = self.at(state, nodes)
        for step, other in zip(steps, others, strict=True):
            if step not in known:
                known[step] = self._difference(base, self.at(state, other))
        parts, sizes = [known[step] for step in steps], partial(self._sizes, rows=preconditioner)
        change, shift = sizes(self._difference(state, base) + np.sum(parts, axis=0))
        errors = np.array([max(sizes(part)) for part in parts])
        # No dimension's error may hide behind another's.
        change = max(change, *(sizes(part)[0] for part in parts))
        best = (
            base.evaluation.log_likelihood
            + np.array(parts)[[bool(own) for own in finer_in], :2].sum()
        )

        order = np.argsort(errors)
        left = errors[order].cumsum() <= max(_LEFT * errors.sum(), self.tolerance / 2)
        wanted, finer = order[~left].tolist(), None
        while finer is None and wanted:
            finer, wanted = nodes.moved(wanted, 1, self.most), wanted[1:]
        # With small errors in every dimension, it is only the placement that was stale.
        finer = nodes if left.all() else finer
        return Check(float(best), change, shift, self.tolerance, finer, known)

    def _difference(self, one: State, other: State) -> np.ndarray:
        """In the subjects' log-likelihood, in the divisors', and in the gradient."""
        moved = other.evaluation.subjects.log_likelihood - one.evaluation.subjects.log_likelihood
        parts = np.split(moved * self.likelihood.weight, [self.likelihood.subjects])
        return np.r_[parts[0].sum(), parts[1].sum(), other.gradient - one.gradient]

    def _sizes(self, difference: np.ndarray, rows: np.ndarray) -> tuple[float, float]:
        """The change in the log-likelihood, and its maximum's shift by a preconditioner's `rows`.

        The divisors are judged by themselves, so that their error hides behind no other.
        """
        change = np.abs(difference[:2]).sum() / self.leeway
        return float(change), float(np.linalg.norm(rows @ difference[2:]))
