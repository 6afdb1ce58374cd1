"""The nodes of a study with measurements in its integral. Subjects differ in their dimensions."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jc_jax.likelihood.quadrature import wide_rules
from jc_jax.likelihood.quadrature.rules import MAX_NODES, Placement, Rule
from jc_jax.runtime.kernel import aligned_zeros

_ROOM = 2 * MAX_NODES
"""For the rules of all dimensions together."""
_FEW = 6
"""In more dimensions, an optimiser finds the gaps between the points of the coarsest rule."""
_OFFSET = 0.4
"""In SDs. It is half the spacing of a coarse rule, and costs a smooth integrand nothing."""
_PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47, 53, 59, 61, 67, 71)
"""The multiples of their roots fall evenly between 0 and 1."""


class WideNodes(NamedTuple):
    """As `NormalNodes`. A subject's z is in order of roughness, with what they do not need last."""

    refinement: int
    placement: Placement
    lags: tuple[int, ...]
    needs: Int[np.ndarray, " subjects"]
    """How many dimensions each subject's integral has."""

    @classmethod
    def plain(cls, needs: np.ndarray, refinement: int) -> "WideNodes":
        """Nodes that have not yet followed any subject."""
        rank = int(needs.max())
        if rank > wide_rules.MAX_GRADED_RANK:
            return cls(
                max(refinement, int(rank > _FEW)), Placement.plain(rank, len(needs)), (), needs
            )
        return cls(refinement + 2, Placement.plain(rank, len(needs)), (0, 1, 2, 2)[:rank], needs)

    @property
    def rank(self) -> int:
        return len(self.placement.shift)

    @property
    def levels(self) -> list[int]:
        return [max(self.refinement - lag, 0) for lag in self.lags]

    @property
    def is_sampled(self) -> bool:
        return not self.lags

    @property
    def rule(self) -> Rule:
        return self._rule(self.rank)

    @property
    def size(self) -> int:
        return int(self.rule.size)

    def _rule(self, rank: int) -> Rule:
        """For the first dimensions alone."""
        if self.lags:
            found = wide_rules.graded(tuple(self.levels[:rank]))
            assert found is not None
            return found
        whole = wide_rules.sampled(self.rank, self.refinement)
        if rank < wide_rules.MAX_GRADED_RANK:
            product = wide_rules.graded((self.refinement + 1,) * rank)
            return product if product is not None and product.size < whole.size else whole
        return whole

    def in_blocks(self, needs: Int[np.ndarray, " blocks"]) -> tuple[Rule, np.ndarray]:
        """The rules of some blocks end to end, and each block's first node and number of nodes."""
        nodes, log_weight = aligned_zeros((_ROOM, self.rank)), aligned_zeros((_ROOM,))
        spans, used, rule = np.zeros((len(needs), 2), dtype=np.int64), 0, None
        for rank in range(self.rank, 0, -1):
            if (needs == rank).any() and (own := self._rule(rank)) is not rule:
                if used + own.size > _ROOM:
                    continue
                rule, span = own, slice(used, used := used + int(own.size))
                nodes[span, : own.nodes.shape[1]], log_weight[span] = own.nodes, own.log_weight
                spans[needs <= rank] = span.start, own.size
        return Rule(nodes, log_weight, np.int64(used)), spans

    def top(self, most: int) -> int:
        """The finest refinement with at most so many nodes, or else the first."""
        if not self.lags:
            return max(sum(size <= most for size in wide_rules.SAMPLE_SIZES) - 1, 0)
        top = 0
        while _fits(self._replace(refinement=top + 1).levels, most):
            top += 1
        return top

    def adapted(self, moments: np.ndarray, bend: np.ndarray | None) -> "WideNodes":
        """The same rule, moved to where an evaluation found each subject's weight."""
        assert bend is not None
        used = np.arange(-1, self.rank)[:, None] < self.needs
        identity = np.eye(1 + self.rank)[:, :, None]
        moments = np.where(
            used & used[:, None] & np.isfinite(moments).all(axis=(0, 1)), moments, identity
        )
        placement = self.placement.adapted(moments)
        # A dimension that is needed comes before one that is not, however smooth it is.
        roughness = np.nan_to_num(bend) + 1e-6 * (identity * used)[1:, 1:]
        return self._replace(placement=self._scattered(placement.turned(roughness)))

    def _scattered(self, placement: Placement) -> Placement:
        """Move each subject's nodes a little, in a way of their own.

        Subjects who are alike would otherwise have the same error, which adds up. Now it cancels.
        """
        shift, scale, log_volume = placement
        assert scale is not None
        steps = np.sqrt(_PRIMES[: self.rank])[:, None]
        share = (steps * np.arange(1, 1 + len(self.needs))) % 1
        if self.lags:
            offset = (_OFFSET * (2 * share - 1) * (np.arange(self.rank)[:, None] < self.needs))[:2]
            return Placement(shift + (scale[:, :2] * offset).sum(axis=1), scale, log_volume)
        angle = 2 * np.pi * share[0] * (self.needs > 1)
        plane = (scale[:, 0] + 1j * scale[:, 1]) * np.exp(1j * angle)
        scale = np.concatenate([plane.real[:, None], plane.imag[:, None], scale[:, 2:]], axis=1)
        return Placement(shift, scale * np.where(share < 0.5, -1, 1)[::-1], log_volume)

    def moved(self, dimensions: Collection[int], step: int, most: int) -> "WideNodes | None":
        """A graded rule that is finer or coarser in some dimensions, if one has at most so many."""
        new = [level + step * (j in dimensions) for j, level in enumerate(self.levels)]
        if min(new) < 0 or not _fits(new, most):
            return None
        return self._replace(refinement=max(new), lags=tuple(max(new) - level for level in new))


def _fits(levels: list[int], most: int) -> bool:
    return (rule := wide_rules.graded(tuple(levels))) is not None and rule.size <= most
