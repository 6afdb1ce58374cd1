"""A study's quadrature rule, its finer and coarser neighbours, and where each subject has it."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from jc_jax.design import Design
from jc_jax.likelihood.joint import is_graded
from jc_jax.likelihood.quadrature import rules as quadrature
from jc_jax.likelihood.quadrature.rules import Placement, Rule
from jc_jax.likelihood.quadrature.wide_nodes import WideNodes


class NormalNodes(NamedTuple):
    """The next `refinement` is finer in every dimension."""

    refinement: int
    placement: Placement
    lags: tuple[int, ...] = ()
    """For a graded rule, by how many refinements each dimension is behind the first."""

    @classmethod
    def plain(cls, design: Design, rank: int, subjects: int, refinement: int) -> "NormalNodes":
        """Nodes that have not yet followed any subject."""
        if is_graded(design.term, rank):
            return cls(max(refinement, 1), Placement.plain(rank, subjects), (0, *[2] * (rank - 1)))
        return cls(refinement, Placement.plain(rank, subjects))

    @property
    def rank(self) -> int:
        return len(self.placement.shift)

    @property
    def levels(self) -> list[int]:
        """For a graded rule, each dimension's own refinement."""
        return [max(self.refinement - lag, -1) for lag in self.lags]

    @property
    def is_sampled(self) -> bool:
        """Whether the rule is quasi-Monte Carlo, and not Gauss–Hermite's."""
        return not self.lags and self.rank > quadrature.MAX_PRODUCT_RANK

    @property
    def rule(self) -> Rule:
        found = (
            self._graded(self.refinement)
            if self.lags
            else quadrature.rule(self.rank, self.refinement)
        )
        assert found is not None
        return found

    @property
    def size(self) -> int:
        return int(self.rule.size)

    def top(self, most: int) -> int:
        """The finest refinement with at most so many nodes, or else the first."""
        if not self.lags:
            return max(sum(size <= most for size in quadrature.rule_sizes(self.rank)) - 1, 0)
        top = 0
        while (finer := self._graded(top + 1)) is not None and finer.size <= most:
            top += 1
        return top

    def _graded(self, refinement: int) -> Rule | None:
        return quadrature.graded(tuple(max(refinement - lag, -1) for lag in self.lags))

    def adapted(self, moments: np.ndarray, bend: np.ndarray | None) -> "NormalNodes":
        """The same rule, moved to where an evaluation found each subject's weight."""
        if self.lags and bend is not None:
            return self._replace(placement=Placement.along(*map(np.nan_to_num, (moments, bend))))
        return self._replace(placement=self.placement.adapted(moments))

    def moved(self, dimensions: Collection[int], step: int, most: int) -> "NormalNodes | None":
        """A graded rule that is finer or coarser in some dimensions, if one has at most so many."""
        new = tuple(level + step * (j in dimensions) for j, level in enumerate(self.levels))
        if min(new) < -1 or (rule := quadrature.graded(new)) is None or rule.size > most:
            return None
        return NormalNodes(max(new), self.placement, tuple(max(new) - level for level in new))


Nodes = NormalNodes | WideNodes
"""The second kind is for an integral with measurements in it."""
