"""One evaluation of a group's likelihood, as calls of the compiled kernel on parts of its subjects.

A call takes one page of subjects, whose size is fixed, so a study of any size finds its code
compiled. Threads share the pages, and also the blocks within a page if those take long.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import numpy as np

from jc_jax.likelihood import joint
from jc_jax.likelihood.coordinates import Layout, Position
from jc_jax.likelihood.quadrature.adaptive import Quadrature
from jc_jax.likelihood.quadrature.placement import Placement
from jc_jax.likelihood.study.blocks import BlockedGroup
from jc_jax.likelihood.study.padding import Padding
from jc_jax.runtime import kernel
from jc_jax.runtime.arrays import Array, Float
from jc_jax.runtime.threads import in_threads
from jc_jax.terms import Terms

_SMALL_PAGE, LARGE_PAGE = 2**9, 2**12
"""The subjects on a page. The large page is for a group that fills it."""
_ENOUGH_PARTS = 8
_SHORTEST = 250_000
"""The nanoseconds that a call must take, to be worth handing to another thread."""


class StudyPart(NamedTuple):
    """Some blocks of subjects, as the arguments of `joint.evaluate` that follow the parameters."""

    data: joint.Data
    weight: Float[Array, "blocks size"]
    placement: Placement


def _gradient_and_evaluation(
    x: Float[Array, " free"], layout: Layout, part: StudyPart, terms: Terms
) -> tuple[Float[Array, " free"], joint.Evaluation]:
    """Evaluate the likelihood at a free vector, and carry its gradient back to that vector."""
    at, pull_back = jax.vjp(layout.parameters, x)
    evaluation = joint.evaluate(at, *part, terms=terms)
    return pull_back(evaluation.gradient)[0], evaluation


KERNEL = kernel.Kernel(_gradient_and_evaluation)


def kernel_data(group: BlockedGroup, quadrature: Quadrature) -> joint.Data:
    """Give a group's data for the kernel, with the rule of a quadrature of the same subjects."""
    used = np.int64(-(-group.blocks.subjects // group.blocks.size))
    given = group.cohort, group.outcomes, used, group.predictor
    if quadrature.needs is None:
        return joint.Data(*given, quadrature.rule.padded(), group.dimensions)
    rule, spans = quadrature.rules_of_blocks(group.blocks.cut(quadrature.needs).max(axis=1))
    return joint.Data(*given, rule, group.dimensions, spans)


def pages(whole: StudyPart) -> list[StudyPart]:
    """Split a group into pages, which are views of its arrays. Empty pages are left out."""
    data, size = whole.data, whole.weight.shape[1]
    per_page = max((LARGE_PAGE if data.blocks * size > LARGE_PAGE else _SMALL_PAGE) // size, 1)
    by_block = "cohort", "outcomes", "dimensions", "spans"
    in_blocks = {name: getattr(data, name) for name in by_block}
    leaves, tree = jax.tree.flatten((in_blocks, whole.weight, whole.placement))

    def page(first: int) -> StudyPart:
        sliced = [leaf[first : first + per_page] for leaf in leaves]
        fields, weight, placement = jax.tree.unflatten(tree, sliced)
        blocks = np.minimum(data.blocks - first, per_page)
        return StudyPart(data._replace(blocks=blocks, **fields), weight, placement)

    return [page(first) for first in range(0, data.blocks, per_page)]


def cut(parts: list[StudyPart], nanoseconds: float) -> list[StudyPart]:
    """Cut pages into runs of blocks, if they are few and each subject takes many `nanoseconds`.

    The cuts do not follow the number of threads, or the last digits of a result would.
    """
    pieces = []
    for part in parts:
        blocks = part.data.blocks
        worthwhile = nanoseconds * blocks * part.weight.shape[1] / _SHORTEST
        most = int(max(min(worthwhile, blocks, _ENOUGH_PARTS / len(parts)), 1))
        count = 1 << most.bit_length() - 1
        ends = np.arange(count + 1) * blocks // count
        pieces += [
            part._replace(data=part.data._replace(first=first, blocks=last))
            for first, last in pairwise(ends)
        ]
    return pieces


class PagedGroup(NamedTuple):
    """One group of subjects, padded and in blocks, ready for the kernel."""

    blocked: BlockedGroup
    padding: Padding

    def evaluator(
        self,
        position: Position,
        quadrature: Quadrature,
        weight: np.ndarray,
        terms: Terms,
        workers: int,
        nanoseconds: float,
    ) -> Callable[[np.ndarray, bool], "GroupResults"]:
        """Prepare the function that evaluates the group at any vector with this position's layout.

        `nanoseconds`, the time that one subject takes, decides any `cut`. If the function's second
        argument is false, it does not keep the largest results, which only a preconditioner reads.
        """
        layout = self.padding.layout(position.layout)
        weight, placement = self.blocked.blocks.cut((weight, quadrature.placement))
        whole = StudyPart(kernel_data(self.blocked, quadrature), weight, placement)
        parts = cut(kernel.on_device(pages(whole)), nanoseconds)
        compiled = KERNEL.alone(self.padding.vector(position.x), layout, parts[0], terms=terms)

        def run(x: np.ndarray, keeps_all: bool, part: StudyPart) -> tuple[Array, joint.Evaluation]:
            gradient, evaluation = compiled(x, layout, part)
            if not keeps_all:
                lean = evaluation.subjects._replace(information=None, effects=None)
                evaluation = evaluation._replace(subjects=lean)
            # Reading the gradient waits for the call. Otherwise one thread would take every part.
            return np.asarray(gradient), evaluation

        def evaluate(x: np.ndarray, keeps_all: bool) -> GroupResults:
            results = in_threads(partial(run, self.padding.vector(x), keeps_all), parts, workers)
            gradients, evaluations = zip(*results, strict=True)
            return GroupResults(self, parts, total(*gradients)[: len(x)], evaluations)

        return evaluate


class GroupResults(NamedTuple):
    """The kernel's results for each part of a group. They are joined only on request."""

    group: PagedGroup
    parts: Sequence[StudyPart]
    gradient: Float[np.ndarray, " free"]
    evaluations: Sequence[joint.Evaluation]

    def log_likelihood(self) -> float:
        """The group's weighted log-likelihood."""
        return float(total(*(part.log_likelihood for part in self.evaluations)))

    def sums(self) -> joint.Evaluation:
        """The evaluation's sums over the subjects, with no padding."""
        return self.group.padding.removed(totals(self.evaluations))

    def by_subject(self, field: str) -> np.ndarray | None:
        """One field of `joint.Subjects`, for all the group's subjects."""
        parts = (getattr(part.subjects, field) for part in self.evaluations)
        return jax.tree.map(self._joined, *parts)

    def evaluation(self) -> joint.Evaluation:
        """The whole evaluation, with no padding, and with its subjects out of their blocks."""
        subjects = jax.tree.map(self._joined, *(part.subjects for part in self.evaluations))
        return self.group.padding.removed(totals(self.evaluations)._replace(subjects=subjects))

    def _joined(self, *arrays: Array) -> np.ndarray:
        runs = (
            np.asarray(array)[part.data.first : part.data.blocks]
            for array, part in zip(arrays, self.parts, strict=True)
        )
        return self.group.blocked.blocks.joined(*runs)


def total(*arrays: Array) -> np.ndarray:
    """Add up arrays in NumPy, in their order."""
    return reduce(np.add, map(np.asarray, arrays))


def totals(evaluations: Sequence[Any]) -> joint.Evaluation:
    """Add up the evaluations of different subjects, in every field but `subjects`."""
    return jax.tree.map(total, *(part._replace(subjects=None) for part in evaluations))
