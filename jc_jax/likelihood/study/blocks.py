"""Cutting arrays of subjects into the blocks that the kernel takes, and joining them again."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jc_jax.design.cohort import Cohort
from jc_jax.design.hazard.dimensions import Dimensions
from jc_jax.design.hazard.predictor import Predictor
from jc_jax.runtime import kernel
from jc_jax.terms.event import Outcomes

_CPU_BLOCK = 64
"""The rows of this many subjects, at a few nodes, stay in a CPU's first caches."""
_LARGEST_BLOCK = 2**13
"""The most subjects in a block on an accelerator, where their covariances must fit in memory."""
_MANY_ROWS = 256
"""With more rows than this, room for further subjects costs more than compiling again would."""


class Blocks(NamedTuple):
    """How a number of `subjects` is filled up with zeros to `padded`, and cut to one `size`."""

    subjects: int
    padded: int
    size: int
    order: np.ndarray | None
    """The order of the subjects in the blocks, unless it is the one that they came in."""

    @classmethod
    def of(cls, subjects: int, rows: int, needs: np.ndarray | None) -> "Blocks":
        """Choose the blocks. Subjects whose integral `needs` equally many dimensions share them."""
        padded = kernel.capacity(subjects)
        if rows > _MANY_ROWS:
            padded = 1 << max(subjects - 1, 1).bit_length()
        size = min(kernel.block_size(padded, _LARGEST_BLOCK, _CPU_BLOCK), padded)
        order = None if needs is None else np.argsort(-needs, stable=True)
        return cls(subjects, padded, size, order)

    def cut(self, tree: Any) -> Any:
        """Turn each array [..., subjects] of a tree into one of [blocks, ..., size]."""
        order = slice(None) if self.order is None else self.order

        def cut_array(array: Any) -> np.ndarray:
            if isinstance(array, InBlocks):
                return array.blocks
            return kernel.in_blocks(array[..., order], self.padded, self.size, lead=0)

        return jax.tree.map(cut_array, tree)

    def joined(self, *runs: np.ndarray) -> np.ndarray:
        """Undo `cut` for one array, which may come in several runs of blocks."""
        whole = np.concatenate([np.moveaxis(run, 0, -2) for run in runs], axis=-2)
        whole = whole.reshape(*whole.shape[:-2], whole.shape[-2] * self.size)
        return whole[..., slice(self.subjects) if self.order is None else np.argsort(self.order)]


class BlockedGroup(NamedTuple):
    """The data of one group of subjects, cut into `blocks`."""

    blocks: Blocks
    cohort: Cohort
    outcomes: Outcomes
    dimensions: Dimensions | None
    predictor: Predictor


class InBlocks:
    """A large array that is kept only in its blocks, and can be read as ``array[..., slice]``."""

    def __init__(self, blocks: np.ndarray, subjects: int) -> None:
        self.blocks, self._subjects = blocks, subjects

    def __getitem__(self, index: tuple[Any, slice]) -> np.ndarray:
        start, stop, step = index[1].indices(self._subjects)
        size = self.blocks.shape[-1]
        covering = np.concatenate(self.blocks[start // size : -(-stop // size)], axis=-1)
        return covering[..., start % size : start % size + stop - start : step]
