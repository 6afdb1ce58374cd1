"""A study laid out for the joint likelihood's kernel."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jc_jax.data.study import Study
from jc_jax.design import Design
from jc_jax.design.dimensions import for_fitting
from jc_jax.design.effects import Effects, effects_given
from jc_jax.design.parameters import Standard
from jc_jax.design.predictor import Cohort, Predictor
from jc_jax.design.summaries import Summaries, shifted
from jc_jax.design.timeline import Observed
from jc_jax.design.values import trimmed
from jc_jax.errors import DataError
from jc_jax.methods import divergence
from jc_jax.methods.exact.climb import climb
from jc_jax.methods.exact.coordinates import Position
from jc_jax.methods.exact.nodes import Nodes, NormalNodes
from jc_jax.methods.exact.parts import cut, evaluate
from jc_jax.methods.exact.shrinkage import Shrinkage
from jc_jax.methods.exact.wide_nodes import WideNodes
from jc_jax.numerics import joint, kernel, maximum
from jc_jax.numerics.threads import in_threads
from jc_jax.resources import Resources

MAX_RANK = 20
"""Beyond it the largest quasi-Monte Carlo rule no longer meets its tolerance."""
MAX_PARAMETERS = 3000
"""The Hessian is dense, and takes an evaluation for each."""
STEP = 1e-5
"""In standard errors. It balances a forward difference's bias against rounding."""
_LANES = 32
"""Points in one call, which is then far longer than its overhead."""
_LARGEST_BLOCK = 2**13
"""On an accelerator, where a block's covariances must fit in memory."""
_CHUNK = 2**17
"""Pairs of a subject and a marker that NumPy takes at once."""


class State(NamedTuple):
    """The likelihood at one point. Its arrays of subjects are not in blocks."""

    position: Position
    nodes: Nodes
    gradient: np.ndarray
    evaluation: joint.Evaluation
    status: int
    evaluations: int

    @property
    def adapted(self) -> Nodes:
        """The same rule, moved to where this evaluation found each subject's weight."""
        subjects = self.evaluation.subjects
        return self.nodes.adapted(subjects.moments, subjects.bend)


class Likelihood:
    """The joint likelihood of one study, with a weight for each subject.

    Attributes
    ----------
    subjects : int
        The real ones. Any divisors of `Observed` follow them, up to `size`.
    weight : array [size]
        With a mean of one for the whole study, so that tolerances keep their meaning. A divisor's
        is minus that of its subjects.
    needs : int array [size] or None
        If some measurements are in the integral, the dimensions that each subject needs. Those who
        need as many share blocks.
    shrinkage : Shrinkage or None
        The penalty under which it is maximised. A `State` holds the likelihood without it.
    is_one_of_many : bool
        Whether others are maximised beside it, so that it has no use for threads of its own.
    """

    def __init__(
        self, design: Design, study: Study, observed: Observed, resources: Resources
    ) -> None:
        # An accelerator is filled by the subjects: each call here has few lanes, or one.
        self.design, self.resources = design, replace(resources, vmap_width=1)
        self.study, self.predictor = study, Predictor.of(design.hazard)
        self.cohort, self.outcomes, self.divisor = observed
        self.rank, self.measuring = self.predictor.rank, self.cohort.measuring(design)
        dimensions, self.needs, self._order = None, None, None
        if self.cohort.values:
            values = tuple(own and trimmed(own) for own in self.cohort.values)
            self.cohort = self.cohort._replace(values=values)
            self.predictor, dimensions, self.needs = for_fitting(design, self.cohort)
            self.rank = len(dimensions.effects)
            self._order = np.argsort(-self.needs, stable=True)
        _check_size(design, self.rank)
        self.summaries, self.columns = self.cohort.data, self.cohort.columns
        self.subjects, self.size = len(study.event), self.columns.shape[1]
        self.weight = self._signed(np.ones(self.subjects))
        self.pinned = np.zeros(len(design.hazard.labels))
        self.shrinkage: Shrinkage | None = None
        self.is_one_of_many = False
        self._padded = kernel.capacity(self.size)
        rows = len(self.outcomes.exposure) + sum(len(own.seen) for _, own in self.cohort.integrated)
        self._block = kernel.block_size(self._padded, _LARGEST_BLOCK, rows)
        self._cohort, self._outcomes = self.in_blocks((self.cohort, self.outcomes))
        self._dimensions = self.in_blocks(dimensions)

    def weighted(self, counts: np.ndarray) -> "Likelihood":
        """A resample's likelihood, without the intervals that an infinite baseline explains."""
        other, study = copy.copy(self), self.study
        other.weight = self._signed(counts)
        hazard, own = self.design.hazard, other.weight[: self.subjects]
        other.pinned, informative = divergence.pin_baselines(
            hazard, *study.by_cause(len(hazard.causes)) @ own
        )
        if not informative.all():
            informative = informative.repeat(len(self.outcomes.exposure) // len(informative))
            other.outcomes = jax.tree.map(lambda rows: rows * informative[:, None], self.outcomes)
            other._outcomes = self.in_blocks(other.outcomes)
        return other

    def penalised(self, shrinkage: Shrinkage | None) -> "Likelihood":
        """The same, to be maximised under another penalty."""
        other = copy.copy(self)
        other.shrinkage = shrinkage
        return other

    def holding(self, at: Standard) -> "Likelihood":
        """That of the events given the markers, whose model is held at `at`. See `HeldLayout`.

        A value with no closed form counts by its working value, and errors as independent.
        """
        other, effects = copy.copy(self), self.effects(at)
        other.cohort = Cohort(
            self.columns, self.cohort.varying, None, self.cohort.basis, effects=effects
        )
        other.predictor = Predictor.of(self.design.hazard)
        other.rank, other.measuring = other.predictor.rank, None
        other.needs = other._order = other._dimensions = None
        other._cohort, other._outcomes = other.in_blocks((other.cohort, other.outcomes))
        other.cohort = other.cohort._replace(effects=None)  # the blocks hold them
        return other

    def in_chunks(self, at: Standard) -> Iterator[tuple[Summaries, np.ndarray, np.ndarray]]:
        """Some subjects at a time, for NumPy: their summaries, columns and `real_weight`."""
        size = max(4 * _CHUNK // self.design.numbers_of_a_subject, 16)
        for own in (slice(first, first + size) for first in range(0, self.size, size)):
            part = self.cohort.take(own)
            data = shifted(part.data, part.shifts, self.measuring, at.term)
            yield data, part.columns, self.real_weight[own]

    def effects(self, at: Standard) -> Effects:
        """Each subject's random effects given their markers."""
        assert at.markers is not None
        parts = [effects_given(at.markers, *part[:2]) for part in self.in_chunks(at)]
        return jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=-1), *parts)

    @property
    def is_large(self) -> bool:
        """Whether it is maximised by `climb`, and not within the compiled code."""
        return self.shrinkage is not None or self.design.model.factors is not None

    def _signed(self, counts: np.ndarray) -> np.ndarray:
        weight = counts * self.study.weights / self.study.weights.mean()
        if self.divisor is None:
            return weight
        return np.r_[weight, -np.bincount(self.divisor, weight, self.size)[self.subjects :]]

    @property
    def real_weight(self) -> np.ndarray:
        """`weight` without the divisors', for approximations that must stay positive."""
        return self.weight.clip(0)

    @property
    def change_of_scale(self) -> Float[np.ndarray, " subjects"]:
        """What each subject's log-likelihood gains on the way to the user's units."""
        gain = -np.log(self.design.paths.marker_scale) @ self.summaries.count
        if self.design.hazard.basis is not None:
            gain -= np.log(self.design.hazard.span) * self.outcomes.failed.sum(axis=0)
        return gain[: self.subjects]

    @property
    def working_bytes(self) -> float:
        """About the memory of one evaluation."""
        rows = self.design.paths.terms + len(self.outcomes.exposure) + 2 * (1 + self.rank) ** 2
        return 32.0 * rows * self._padded

    def plain_nodes(self, refinement: int = 0) -> Nodes:
        """Nodes that have not yet followed any subject."""
        if self.needs is not None:
            return WideNodes.plain(self.needs, refinement)
        return NormalNodes.plain(self.design, self.rank, self.size, refinement)

    def in_blocks(self, tree: Any) -> Any:
        """Cut arrays of subjects into the kernel's blocks."""
        if self._order is not None:
            tree = jax.tree.map(lambda a: a[..., self._order], tree)
        return jax.tree.map(lambda a: kernel.in_blocks(a, self._padded, self._block, lead=0), tree)

    def data(self, nodes: Nodes) -> joint.Data:
        """The kernel's view of the study."""
        blocks = np.int64(-(-self.size // self._block))
        given = self._cohort, self._outcomes, blocks, self.predictor
        if not isinstance(nodes, WideNodes):
            return joint.Data(*given, nodes.rule.padded())
        rule, spans = nodes.in_blocks(self.in_blocks(nodes.needs).max(axis=1))
        return joint.Data(*given, rule, self._dimensions, spans)

    def at(self, position: Position, nodes: Nodes) -> State:
        """Evaluate the likelihood."""
        return self.maximise(position, nodes, None, 0)

    def maximise(
        self, position: Position, nodes: Nodes, preconditioner: Any, steps: int, near: float = 0.0
    ) -> State:
        """Run the optimiser for about `steps` evaluations, along the rows of `preconditioner`.

        A large model may stop when it is `near` its maximum, in standard errors.
        """
        if self.is_large:
            at = self._evaluator(position.layout, nodes, self.resources.workers)
            ended = (
                climb(at, position.x, preconditioner, self.shrinkage, steps, near)
                if steps
                else at(position.x)
            )
        else:
            lanes = self._run(position.x[None], position.layout, nodes, preconditioner, steps)
            ended = jax.tree.map(lambda lanes: lanes[0], lanes)
        x, gradient, evaluation, status, evaluations = ended
        evaluation = evaluation._replace(
            subjects=jax.tree.map(self.from_blocks, evaluation.subjects)
        )
        return State(
            position._replace(x=x), nodes, gradient, evaluation, int(status), int(evaluations)
        )

    def at_each(
        self,
        points: np.ndarray,
        layout: maximum.AnyLayout,
        nodes: Nodes,
        keep: Callable[[maximum.Run], np.ndarray],
    ) -> np.ndarray:
        """Evaluate each row of `points`, and join what `keep` takes from each batch of them."""
        lanes = self.resources.how_many(self.working_bytes, _LANES)
        lanes = min(lanes, -(-len(points) // self.resources.workers))

        def batch(first: int) -> np.ndarray:
            if not self.is_large:
                return keep(self._run(points[first : first + lanes], layout, nodes, None, 0)).copy()
            runs = map(self._evaluator(layout, nodes, 1), points[first : first + lanes])
            return np.concatenate(
                [keep(jax.tree.map(lambda a: np.asarray(a)[None], run)) for run in runs]
            )

        firsts = range(0, len(points), lanes)
        return np.concatenate(in_threads(batch, firsts, self.resources.workers))

    def by_subject(
        self, points: Float[np.ndarray, "points free"], layout: maximum.AnyLayout, nodes: Nodes
    ) -> Float[np.ndarray, "points subjects"]:
        """Each subject's log-likelihood at each point."""

        def keep(run: maximum.Run) -> np.ndarray:
            values = run.evaluation.subjects.log_likelihood.swapaxes(0, 1)
            return self.of_subjects(self.from_blocks(values))

        return self.at_each(points, layout, nodes, keep)

    def of_subjects(
        self, values: Float[np.ndarray, "... size"]
    ) -> Float[np.ndarray, "... subjects"]:
        """The real subjects' log-likelihoods, each less that of any divisor."""
        divisors = 0 if self.divisor is None else values[..., self.divisor]
        return values[..., : self.subjects] - divisors

    def slopes(
        self, position: Position, nodes: Nodes, directions: Float[np.ndarray, "directions free"]
    ) -> Float[np.ndarray, "directions subjects"]:
        """Each subject's score along directions about a standard error long, by differences."""
        points = position.x + STEP * np.vstack([np.zeros_like(position.x), directions])
        values = self.by_subject(points, position.layout, nodes)
        return (values[1:] - values[0]) / STEP

    def from_blocks(self, blocks: np.ndarray) -> np.ndarray:
        """Undo `in_blocks` for one array."""
        whole = np.moveaxis(blocks, 0, -2).reshape(*blocks.shape[1:-1], self._padded)
        return whole[..., slice(self.size) if self._order is None else np.argsort(self._order)]

    def _evaluator(
        self, layout: maximum.AnyLayout, nodes: Nodes, workers: int
    ) -> Callable[[np.ndarray], maximum.Run]:
        rest = layout, *self.in_blocks((self.weight, nodes.placement))
        static = {"term": self.design.term, "measuring": self.measuring}
        parts = [self.data(nodes)] if self.is_one_of_many else cut(self.data(nodes))
        return partial(evaluate, parts, rest, replace(self.resources, workers=workers), static)

    def _run(
        self,
        points: np.ndarray,
        layout: maximum.AnyLayout,
        nodes: Nodes,
        preconditioner: np.ndarray | None,
        steps: int,
    ) -> maximum.Run:
        preconditioner = np.eye(points.shape[1]) if preconditioner is None else preconditioner
        same = jax.tree.map(
            lambda a: np.broadcast_to(a, (len(points), *a.shape)),
            (np.int64(steps), *self.in_blocks((self.weight, nodes.placement))),
        )
        shared = (self.data(nodes), layout, preconditioner)
        problems = maximum.Problem(points, *same)
        static = {"term": self.design.term, "measuring": self.measuring}
        return maximum.maximise(problems, self.resources, shared, **static)


def _check_size(design: Design, rank: int) -> None:
    if rank > MAX_RANK:
        raise DataError(
            f"This model's likelihood is an integral in {rank} dimensions, and the limit is "
            f"{MAX_RANK}. Use fewer coefficients that change with time, fewer random terms in "
            "curved trends, or a coarser grid. Each random term of a marker that is not normal, or "
            "is censored, is a dimension too: try random='intercept' for those. For normal markers "
            "on a grid there is method='calibration'."
        )
    if not design.model.factors and (size := len(design.table.labels)) > MAX_PARAMETERS:
        raise DataError(
            f"This model has {size:,} parameters, and the joint likelihood takes at most "
            f"{MAX_PARAMETERS:,}. Give the model factors='auto', or use fewer markers or "
            "random='intercept'."
        )
