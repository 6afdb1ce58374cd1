"""One evaluation of the likelihood, as calls of its kernel on parts of the subjects.

A call takes one page of subjects, whose size is fixed, so a study of any size finds its code
compiled. Threads share the pages, and the blocks within a page where those are dear.
"""

from collections.abc import Callable
from functools import partial, reduce
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import numpy as np

from jc_jax.likelihood import joint
from jc_jax.likelihood.coordinates import Position
from jc_jax.likelihood.maximum import Problem, evaluate
from jc_jax.likelihood.quadrature.nodes import Nodes
from jc_jax.likelihood.quadrature.rules import Placement
from jc_jax.likelihood.study.blocks import Blocked
from jc_jax.likelihood.study.lockstep import Lockstep
from jc_jax.likelihood.study.padding import Padding
from jc_jax.runtime import kernel
from jc_jax.runtime.threads import in_threads

_SMALL_PAGE, LARGE_PAGE = 2**9, 2**12
"""Subjects. The larger is for a study that fills it."""
_ENOUGH_PARTS = 8
_SHORTEST = 250_000
"""In nanoseconds, a call that is worth handing to another thread."""


class Part(NamedTuple):
    """Some blocks of one page."""

    data: joint.Data
    weight: np.ndarray
    placement: Placement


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


class Paged(NamedTuple):
    """A study as the kernel takes it."""

    study: Blocked
    padding: Padding
    static: dict[str, Any]
    """The kernel's static arguments."""

    def evaluator(
        self,
        position: Position,
        nodes: Nodes,
        weight: np.ndarray,
        workers: int,
        nanoseconds: float = 0.0,
        lockstep: Lockstep | None = None,
    ) -> Callable[[np.ndarray], "Evaluated"]:
        """The likelihood at points like this one. A subject's `nanoseconds` decide any `cut`."""
        study, layout = self.study, self.padding.layout(position.layout)
        parts = pages(Part(study.data(nodes), *study.blocks.cut((weight, nodes.placement))))
        if lockstep is None:
            parts = cut(kernel.on_device(parts), nanoseconds)
            example = Problem(self.padding.vector(position.x), layout, *parts[0][1:])
            alone = evaluate.alone(example, parts[0].data, **self.static)

        def run(x: np.ndarray, place: int) -> Any:
            data, problem = parts[place].data, Problem(x, layout, *parts[place][1:])
            if lockstep is not None:
                # Replicates have the same subjects, and mostly the same outcomes too.
                key = nodes.refinement, nodes.lags, id(study.outcomes), place
                return lockstep.call(key, problem, data, study.outcomes)
            found = alone(problem, data)
            np.asarray(found[0])  # a thread waits for its own call, or it would take every part
            return found

        def at(x: np.ndarray) -> Evaluated:
            results = in_threads(partial(run, self.padding.vector(x)), range(len(parts)), workers)
            return Evaluated(x, self, parts, results)

        return at


class Evaluated:
    """The likelihood at `x`. Of most points an optimiser needs only the value and the gradient."""

    def __init__(self, x: np.ndarray, paged: Paged, parts: list[Part], results: list[Any]) -> None:
        self.x, self._paged = x, paged
        self._used = [slice(part.data.first, part.data.blocks) for part in parts]
        gradients, self._evaluations = zip(*results, strict=True)
        self.gradient = _total(*gradients)[: len(x)]
        self.log_likelihood = float(_total(*(own.log_likelihood for own in self._evaluations)))

    def by_subject(self) -> np.ndarray:
        """Each subject's log-likelihood."""
        return self._joined(*(own.subjects.log_likelihood for own in self._evaluations))

    def evaluation(self) -> joint.Evaluation:
        """All that was found. Its arrays of subjects are not in blocks."""
        subjects = jax.tree.map(self._joined, *(own.subjects for own in self._evaluations))
        totals = jax.tree.map(_total, *(own._replace(subjects=None) for own in self._evaluations))
        return self._paged.padding.removed(totals._replace(subjects=subjects))

    def _joined(self, *arrays: Any) -> np.ndarray:
        runs = (np.asarray(array)[used] for array, used in zip(arrays, self._used, strict=True))
        return self._paged.study.blocks.joined(*runs)


def _total(*arrays: Any) -> np.ndarray:
    return reduce(np.add, map(np.asarray, arrays))
