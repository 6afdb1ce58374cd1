"""One evaluation of the likelihood, as calls of its kernel on parts of the subjects.

A call takes one page of subjects, whose size is fixed, so a study of any size finds its code
compiled. Threads share the pages, and the blocks within a page where those are dear.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import numpy as np

from jc_jax.methods.exact.padding import Padding
from jc_jax.numerics import joint
from jc_jax.numerics.maximum import AnyLayout, Problem
from jc_jax.numerics.quadrature import Placement
from jc_jax.numerics.threads import in_threads

_SMALL_PAGE, LARGE_PAGE = 2**9, 2**12
"""Subjects. The larger is for a study that fills it."""
_ENOUGH_PARTS = 8
_SHORTEST = 250_000
"""In nanoseconds, a call that is worth handing to another thread."""

Call = Callable[[Problem, joint.Data], tuple[Any, joint.Evaluation]]
"""The kernel, for one problem."""


class Part(NamedTuple):
    """Some blocks of one page."""

    data: joint.Data
    weight: np.ndarray
    placement: Placement


class InBlocks:
    """A large array, kept in the kernel's blocks alone and read as ``array[..., slice]``."""

    def __init__(self, blocks: np.ndarray, subjects: int) -> None:
        self._blocks, self._subjects = blocks, subjects

    def __getitem__(self, index: tuple[Any, slice]) -> np.ndarray:
        (start, stop, step), size = index[1].indices(self._subjects), self._blocks.shape[-1]
        own = np.concatenate(self._blocks[start // size : -(-stop // size)], axis=-1)
        return own[..., start % size : start % size + stop - start : step]


def pages(whole: Part) -> list[Part]:
    """The pages that hold subjects, as views."""
    data, size = whole.data, whole.weight.shape[1]
    each = max((LARGE_PAGE if data.blocks * size > LARGE_PAGE else _SMALL_PAGE) // size, 1)
    arrays = data.cohort, data.outcomes, data.dimensions, data.spans, *whole[1:]
    leaves, tree = jax.tree.flatten(arrays)

    def page(first: int) -> Part:
        cohort, outcomes, dimensions, spans, *rest = jax.tree.unflatten(
            tree, [leaf[first : first + each] for leaf in leaves]
        )
        own = data._replace(cohort=cohort, outcomes=outcomes, dimensions=dimensions, spans=spans)
        return Part(own._replace(blocks=np.minimum(data.blocks - first, each)), *rest)

    return [page(first) for first in range(0, data.blocks, each)]


def cut(parts: list[Part], nanoseconds: float) -> list[Part]:
    """More parts, if there are few and each subject takes so long.

    The cuts do not follow the number of threads, or the last digits of a result would.
    """
    pieces = []
    for part in parts:
        blocks = part.data.blocks
        worth = nanoseconds * blocks * part.weight.shape[1] / _SHORTEST
        most = int(max(min(worth, blocks, _ENOUGH_PARTS / len(parts)), 1))
        count = 1 << most.bit_length() - 1
        ends = np.arange(count + 1) * blocks // count
        pieces += [
            part._replace(data=part.data._replace(first=first, blocks=last))
            for first, last in pairwise(ends)
        ]
    return pieces


class Evaluated:
    """The likelihood at `x`. An optimiser needs only the value and the gradient of most points."""

    def __init__(self, x: np.ndarray, parts: Sequence[Part], results: Sequence[Any]) -> None:
        self.x, self._blocks = x, [slice(part.data.first, part.data.blocks) for part in parts]
        gradients, self._evaluations = zip(*results, strict=True)
        self.gradient = _total(*gradients)[: len(x)]
        self.log_likelihood = float(_total(*(own.log_likelihood for own in self._evaluations)))

    def of_subjects(self, name: str) -> np.ndarray | None:
        """A field of `joint.Subjects`, with the subjects of the blocks in use on its last axis."""
        arrays = [getattr(own.subjects, name) for own in self._evaluations]
        if arrays[0] is None:
            return None
        each = zip(arrays, self._blocks, strict=True)
        whole = np.concatenate([np.moveaxis(np.asarray(a)[own], 0, -2) for a, own in each], -2)
        return whole.reshape(*whole.shape[:-2], whole.shape[-2] * whole.shape[-1])

    @property
    def totals(self) -> joint.Evaluation:
        """All but the subjects."""
        return jax.tree.map(_total, *(own._replace(subjects=None) for own in self._evaluations))


def evaluate(
    calls: Sequence[Call],
    parts: Sequence[Part],
    layout: AnyLayout,
    padding: Padding,
    workers: int,
    x: np.ndarray,
) -> Evaluated:
    """Make each part's call."""
    padded = padding.vector(x)

    def run(place: int) -> Any:
        part = parts[place]
        found = calls[place](Problem(padded, layout, part.weight, part.placement), part.data)
        np.asarray(found[0])  # a thread must wait for its own call, or it would take every part
        return found

    return Evaluated(x, parts, in_threads(run, range(len(parts)), workers))


def _total(*arrays: Any) -> np.ndarray:
    return reduce(np.add, map(np.asarray, arrays))
