"""Cutting arrays of subjects into the blocks that the kernel takes, and joining them again."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jc_jax.design.cohort import Cohort
from jc_jax.design.hazard.dimensions import Dimensions
from jc_jax.design.hazard.packed import BLOCK, PackedBasis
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

        def cut_array(array: Any) -> Any:
            if isinstance(array, PackedBasis) and self.order is None and self.size == BLOCK:
                return array.tables
            return kernel.in_blocks(array[..., order], self.padded, self.size, lead=0)

        return jax.tree.map(cut_array, tree)

    def stored_once(self, tree: Any) -> tuple[Any, Any]:
        """Return a tree like the one given, and its `cut`, as two views of the same memory.

        The blocks are then not contiguous, so each call of the kernel copies the page that it
        takes. That costs little beside the evaluation, and halves the memory of a large study.
        """
        if self.order is not None:
            return tree, self.cut(tree)

        def both_views(array: Any) -> tuple[Any, Any]:
            if isinstance(array, PackedBasis):
                return array, self.cut(array)
            whole = np.zeros((*array.shape[:-1], self.padded), array.dtype)
            whole[..., : self.subjects] = array
            blocks = whole.reshape(*array.shape[:-1], self.padded // self.size, self.size)
            return whole[..., : self.subjects], np.moveaxis(blocks, -2, 0)

        arrays, structure = jax.tree.flatten(tree)
        plain, blocked = zip(*map(both_views, arrays), strict=True)
        return jax.tree.unflatten(structure, plain), jax.tree.unflatten(structure, blocked)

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
