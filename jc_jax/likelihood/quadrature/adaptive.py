"""The quadrature of a study: one rule from a table, placed for each subject."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jc_jax.likelihood.quadrature.placement import Moments, Placement
from jc_jax.likelihood.quadrature.rules import MAX_NODES, Rule
from jc_jax.likelihood.quadrature.tables import SKEWED, SMOOTH, RuleTable
from jc_jax.runtime.kernel import aligned_zeros

_ROOM = 2 * MAX_NODES
"""The rows that hold the rules of all ranks, end to end."""
_SUBJECTS_AT_ONCE = 2**13
"""The small matrices of so many subjects stay in a processor's cache while their nodes move."""
_MOST_FOR_A_HESSIAN = 2**11
"""A Hessian takes an evaluation for each parameter, so its rule gets at most so many nodes."""
_CURVED_AXES = 3
"""The number of a graded rule's most curved dimensions that are refined for a Hessian."""
_FEW_DIMENSIONS = 6
"""In more dimensions, an optimiser finds the gaps between the points of the coarsest sample."""


class Quadrature(NamedTuple):
    """A rule of the `table`, and where each subject has its nodes.

    A rule is uniform or graded. A graded rule spends its nodes on the dimensions in which the
    integrand is most curved, which the placement puts first. Dimension j has the level
    `refinement` − `lags`[j], and the table says how many nodes a level has.
    """

    table: RuleTable
    placement: Placement
    refinement: int
    """The rule's position in the table. The next is finer in every dimension."""
    lags: tuple[int, ...] = ()
    """For a graded rule, by how many levels each dimension is coarser than `refinement`."""
    needs: Int[np.ndarray, " subjects"] | None = None
    """With measurements in the integral, how many of its dimensions each subject needs."""
    has_star: bool = False
    """Whether all dimensions but the first share a star, in place of their two-point rules."""

    @classmethod
    def smooth(
        cls, rank: int, subjects: int, refinement: int, graded: bool, table: RuleTable = SMOOTH
    ) -> "Quadrature":
        """Start the quadrature of the events alone. Its nodes have not yet followed anyone."""
        placement = Placement.plain(rank, subjects)
        if graded:
            return cls(table, placement, max(refinement, 1), (0, *[2] * (rank - 1)))
        return cls(table, placement, refinement)

    @classmethod
    def skewed(cls, needs: Int[np.ndarray, " subjects"], refinement: int) -> "Quadrature":
        """Start the quadrature of an integral that holds measurements too."""
        rank = int(needs.max())
        placement = Placement.plain(rank, len(needs))
        if rank > SKEWED.max_product_rank:
            return cls(SKEWED, placement, max(refinement, int(rank > _FEW_DIMENSIONS)), (), needs)
        return cls(SKEWED, placement, refinement + 2, (0, 1, 2, 2)[:rank], needs)

    @property
    def rank(self) -> int:
        """The dimension of the integral."""
        return len(self.placement.shift)

    @property
    def is_graded(self) -> bool:
        """Whether each dimension has a level of its own."""
        return bool(self.lags)

    @property
    def is_sampled(self) -> bool:
        """Whether the rule is quasi-Monte Carlo, and not a product rule."""
        return not self.is_graded and self.rank > self.table.max_product_rank

    @property
    def levels(self) -> tuple[int, ...]:
        """The level of each dimension of a graded rule."""
        return tuple(max(self.refinement - lag, self.table.lowest_level) for lag in self.lags)

    @property
    def rule(self) -> Rule:
        """The nodes and weights, before they are placed."""
        return self._rule_for(self.rank)

    @property
    def size(self) -> int:
        """The number of nodes, for a subject who needs every dimension."""
        return int(self.rule.size)

    @property
    def starred(self) -> "Quadrature":
        """This quadrature with a star, if that saves nodes. It suits only a rough rule."""
        return self._replace(has_star=self.rank > 3 and set(self.levels[1:]) == {-1})

    @property
    def unstarred(self) -> "Quadrature":
        """This quadrature as a product rule."""
        return self._replace(has_star=False) if self.has_star else self

    def is_same(self, other: "Quadrature") -> bool:
        """Whether another quadrature has the same rule, and the very same placement."""
        is_same_rule = (self.refinement, self.levels) == (other.refinement, other.levels)
        is_same_rule &= self.has_star == other.has_star
        return is_same_rule and self.placement is other.placement

    def at_refinement(self, refinement: int) -> "Quadrature":
        """Take another rule of the table, with the same lags and placement."""
        return self._replace(refinement=refinement, has_star=False)

    def finest(self, max_nodes: int) -> int:
        """The highest refinement that has at most `max_nodes` nodes, or else 0."""
        if not self.is_graded:
            return max(sum(n <= max_nodes for n in self.table.uniform_sizes(self.rank)) - 1, 0)
        refinement = 0
        while self._fits(self.at_refinement(refinement + 1).levels, max_nodes):
            refinement += 1
        return refinement

    def for_second_derivatives(self, rough: "Quadrature") -> "Quadrature":
        """The next finer rule, or the finest that is affordable but no coarser than a `rough` one.

        It has the rough one's placement. A graded rule is refined in its most curved dimensions.
        """
        if self.is_sampled:
            return rough
        rough = rough.unstarred
        for step in range(1, -self.refinement - 1, -1):
            if not self.is_graded:
                if rough.refinement <= self.refinement + step <= self.finest(_MOST_FOR_A_HESSIAN):
                    return rough.at_refinement(self.refinement + step)
            else:
                moved = (level + min(step, j < _CURVED_AXES) for j, level in enumerate(self.levels))
                levels = tuple(map(max, moved, rough.levels))
                if self._fits(levels, _MOST_FOR_A_HESSIAN):
                    return rough.with_levels(levels)
        return rough

    def regraded(
        self, dimensions: Collection[int], step: int, max_nodes: int
    ) -> "Quadrature | None":
        """Move some dimensions of a graded rule by `step` levels.

        The result is None if the table has no such rule of at most `max_nodes` nodes. Under a star
        the dimension 1 stands for all that share it, and the step for them is to the product rule.
        """
        if self.has_star and 1 in dimensions:
            return self.unstarred.regraded(set(dimensions) - {1}, step, max_nodes)
        levels = tuple(level + step * (j in dimensions) for j, level in enumerate(self.levels))
        if min(levels) < self.table.lowest_level or not self._fits(levels, max_nodes):
            return None
        return self.with_levels(levels)

    def with_levels(self, levels: Sequence[int]) -> "Quadrature":
        """Give a graded rule these levels, and keep its placement."""
        highest = max(levels)
        return self._replace(refinement=highest, lags=tuple(highest - level for level in levels))

    def with_dimension(self, dimension: int, other: "Quadrature") -> "Quadrature":
        """Give one dimension of a graded rule what it has in another, which is nowhere coarser."""
        levels = [
            other.levels[j] if j == dimension else level for j, level in enumerate(self.levels)
        ]
        return other.with_levels(levels)

    def adapted(self, moments: Moments, curvature: np.ndarray) -> "Quadrature":
        """Move the nodes to where an evaluation found each subject's mass. The rule is kept.

        The `curvature` has the mean gradient as its first row, as `joint.Subjects` gives it. A
        uniform rule for the events alone reads neither.
        """
        if self.needs is not None:
            ordered = self.placement.adapted_within(self.needs, moments, curvature[1:])
            placement = (ordered.offset if self.is_graded else ordered.rotated)(self.needs)
        elif self.is_graded:
            cuts = range(_SUBJECTS_AT_ONCE, moments.shape[-1], _SUBJECTS_AT_ONCE)
            chunks = (map(np.nan_to_num, np.split(a, cuts, axis=-1)) for a in (moments, curvature))
            parts = [Placement.along(m, c[1:], c[0]) for m, c in zip(*chunks, strict=True)]
            placement = Placement(*(np.concatenate(a, axis=-1) for a in zip(*parts, strict=True)))
        else:
            placement = self.placement.adapted(moments)
        return self._replace(placement=placement)

    def rules_of_blocks(
        self, needs: Int[np.ndarray, " blocks"]
    ) -> tuple[Rule, Int[np.ndarray, "blocks 2"]]:
        """Give each block of subjects a rule in only as many dimensions as it `needs`.

        The result holds those rules end to end, and for each block the offset and the count of
        its nodes. A block whose rule finds no room takes that of the next higher rank.
        """
        nodes, log_weight = aligned_zeros((_ROOM, self.rank)), aligned_zeros((_ROOM,))
        spans, used, last = np.zeros((len(needs), 2), dtype=np.int64), 0, None
        for rank in filter(lambda rank: rank in needs, range(self.rank, 0, -1)):
            rule = self._rule_for(rank)
            if rule is not last and used + rule.size <= _ROOM:
                rows = slice(used, used + int(rule.size))
                nodes[rows, : rule.nodes.shape[1]], log_weight[rows] = rule.nodes, rule.log_weight
                spans[needs <= rank] = used, rule.size
                used, last = rows.stop, rule
        return Rule(nodes, log_weight, np.int64(used)), spans

    def _rule_for(self, rank: int) -> Rule:
        """The rule for a subject who needs only the first `rank` dimensions."""
        table = self.table
        if self.has_star:
            rule = table.starred(self.levels[0], rank)
        elif self.is_graded:
            rule = table.graded(self.levels[:rank])
        else:
            rule = table.uniform(self.rank, self.refinement)
        if rule is None:
            raise ValueError(f"The table has no rule at the refinement {self.refinement}.")
        if self.is_sampled and rank < table.max_product_rank:
            product = table.graded((self.refinement + 1,) * rank)
            return product if product and product.size < rule.size else rule
        return rule

    def _fits(self, levels: tuple[int, ...], max_nodes: int) -> bool:
        rule = self.table.graded(levels)
        return rule is not None and rule.size <= max_nodes
