"""A study's subjects in the blocks that the joint likelihood takes, and the way back."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jc_jax.design.hazard.dimensions import Dimensions
from jc_jax.design.hazard.predictor import Cohort, Predictor
from jc_jax.likelihood import joint
from jc_jax.likelihood.quadrature.nodes import Nodes
from jc_jax.likelihood.quadrature.wide_nodes import WideNodes
from jc_jax.runtime import kernel
from jc_jax.terms.base import Outcomes

_CPU_BLOCK = 64
"""Subjects whose rows at a few nodes stay in a CPU's first caches."""
_LARGEST_BLOCK = 2**13
"""On an accelerator, where a block's covariances must fit in memory."""
_MANY_ROWS = 256
"""With more rows than this, room for further subjects costs more than compiling again would."""


class Blocks(NamedTuple):
    """So many `subjects`, with zeros up to `padded`, in blocks of one `size`."""

    subjects: int
    padded: int
    size: int
    order: np.ndarray | None

    @classmethod
    def of(cls, subjects: int, rows: int, needs: np.ndarray | None) -> "Blocks":
        """Subjects whose integral `needs` as many dimensions share blocks."""
        padded = kernel.capacity(subjects)
        if rows > _MANY_ROWS:
            padded = 1 << max(subjects - 1, 1).bit_length()
        size = min(kernel.block_size(padded, _LARGEST_BLOCK, _CPU_BLOCK), padded)
        order = None if needs is None else np.argsort(-needs, stable=True)
        return cls(subjects, padded, size, order)

    def cut(self, tree: Any) -> Any:
        """Arrays of subjects, in blocks."""
        order = slice(None) if self.order is None else self.order

        def one(array: Any) -> np.ndarray:
            if isinstance(array, InBlocks):
                return array.blocks
            return kernel.in_blocks(array[..., order], self.padded, self.size, lead=0)

        return jax.tree.map(one, tree)

    def joined(self, *runs: np.ndarray) -> np.ndarray:
        """Undo `cut` for one array, which may come in several runs of blocks."""
        whole = np.concatenate([np.moveaxis(run, 0, -2) for run in runs], axis=-2)
        whole = whole.reshape(*whole.shape[:-2], whole.shape[-2] * self.size)
        return whole[..., slice(self.subjects) if self.order is None else np.argsort(self.order)]


class Blocked(NamedTuple):
    """A study in blocks."""

    blocks: Blocks
    cohort: Cohort
    outcomes: Outcomes
    dimensions: Dimensions | None
    predictor: Predictor

    def data(self, nodes: Nodes) -> joint.Data:
        """With a quadrature rule."""
        used = np.int64(-(-self.blocks.subjects // self.blocks.size))
        given = self.cohort, self.outcomes, used, self.predictor
        if not isinstance(nodes, WideNodes):
            return joint.Data(*given, nodes.rule.padded())
        rule, spans = nodes.in_blocks(self.blocks.cut(nodes.needs).max(axis=1))
        return joint.Data(*given, rule, self.dimensions, spans)


class InBlocks:
    """A large array, kept in its blocks alone and read as ``array[..., slice]``."""

    def __init__(self, blocks: np.ndarray, subjects: int) -> None:
        self.blocks, self._subjects = blocks, subjects

    def __getitem__(self, index: tuple[Any, slice]) -> np.ndarray:
        (start, stop, step), size = index[1].indices(self._subjects), self.blocks.shape[-1]
        own = np.concatenate(self.blocks[start // size : -(-stop // size)], axis=-1)
        return own[..., start % size : start % size + stop - start : step]
