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

    def viewed(self, tree: Any) -> Any:
        """Give the `cut` of a tree with a `BlockView` in the place of each copy, where it can."""
        if self.order is not None:
            return self.cut(tree)

        def view(array: Any) -> Any:
            return (
                self.cut(array) if isinstance(array, PackedBasis) else BlockView(array, self.size)
            )

        return jax.tree.map(view, tree)

    def joined(self, *runs: np.ndarray) -> np.ndarray:
        """Undo `cut` for one array, which may come in several runs of blocks."""
        whole = np.concatenate([np.moveaxis(run, 0, -2) for run in runs], axis=-2)
        whole = whole.reshape(*whole.shape[:-2], whole.shape[-2] * self.size)
        return whole[..., slice(self.subjects) if self.order is None else np.argsort(self.order)]


class BlockView:
    """The blocks of a large array, of which ``view[first:stop]`` gives a page in the same memory.

    Such a page is not contiguous, so each call of the kernel copies it. That costs little beside
    the evaluation, and spares a large study a second copy of all its arrays.
    """

    def __init__(self, array: np.ndarray, size: int) -> None:
        self._array, self._size = array, size

    def __getitem__(self, blocks: slice) -> np.ndarray:
        count, size = blocks.stop - blocks.start, self._size
        page = self._array[..., blocks.start * size : blocks.stop * size]
        if lacking := count * size - page.shape[-1]:
            page = np.pad(page, [(0, 0)] * (page.ndim - 1) + [(0, lacking)])
        page = page.reshape(*page.shape[:-1], count, size)
        return page.transpose(-2, *range(page.ndim - 2), -1)


class BlockedGroup(NamedTuple):
    """The data of one group of subjects, cut into `blocks`."""

    blocks: Blocks
    cohort: Cohort
    outcomes: Outcomes
    dimensions: Dimensions | None
    predictor: Predictor
