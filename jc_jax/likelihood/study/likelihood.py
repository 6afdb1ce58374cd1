"""The joint likelihood of a study: its evaluation, and one run of the optimiser."""

import copy
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jc_jax.data.study import Study
from jc_jax.design import Design
from jc_jax.design.hazard.dimensions import for_fitting
from jc_jax.design.hazard.lengths import rejoined
from jc_jax.design.hazard.predictor import Cohort, Predictor
from jc_jax.design.hazard.timeline import Group, ObservedRows
from jc_jax.design.markers.effects import Effects, effects_given
from jc_jax.design.markers.summaries import Summaries, shifted
from jc_jax.design.markers.values import trimmed
from jc_jax.design.parameters import StandardParameters
from jc_jax.errors import DataError
from jc_jax.likelihood import divergence, joint, maximum
from jc_jax.likelihood.coordinates import Position
from jc_jax.likelihood.quadrature.nodes import Nodes, NormalNodes
from jc_jax.likelihood.quadrature.wide_nodes import WideNodes
from jc_jax.likelihood.study.blocks import Blocked, Blocks, InBlocks
from jc_jax.likelihood.study.groups import Summed, nodes_of_group, of_group
from jc_jax.likelihood.study.lockstep import Lockstep
from jc_jax.likelihood.study.padding import Padding
from jc_jax.likelihood.study.parts import LARGE_PAGE, Paged, Part
from jc_jax.methods.exact.penalised.shrinkage import Shrinkage
from jc_jax.methods.exact.search.optimiser import climb
from jc_jax.numerics.optimise import TOLERANCE
from jc_jax.numerics.status import Status
from jc_jax.runtime.progress import stage
from jc_jax.runtime.resources import Resources
from jc_jax.runtime.threads import in_threads

MAX_RANK = 20
"""Beyond it the largest quasi-Monte Carlo rule no longer meets its tolerance."""
MAX_PARAMETERS = 3000
"""The Hessian is dense, and takes an evaluation for each."""
STEP = 1e-5
"""In standard errors. It balances a forward difference's bias against rounding."""
_LARGE_TOLERANCE = 1e-4
"""The distance to the maximum, in standard errors, at which a large model has converged."""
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
        The real ones. Any divisors of `ObservedRows` follow them, up to `size`.
    groups : list of Group
        The subjects with their rows. `paged` has each group as the kernel takes it.
    cohort : Cohort
        What is known of everyone apart from those rows.
    weight : array [size]
        With a mean of one for the whole study, so that tolerances keep their meaning. A divisor's
        is minus that of its subjects.
    needs : int array [size] or None
        If some measurements are in the integral, the dimensions that each subject needs.
    shrinkage : Shrinkage or None
        The penalty under which it is maximised. A `State` holds the likelihood without it.
    is_one_of_many : bool
        Whether others are maximised beside it, so that it has no use for threads of its own.
    lockstep : Lockstep or None
        Where its evaluations join those of others.
    """

    def __init__(
        self, design: Design, study: Study, observed: ObservedRows, resources: Resources
    ) -> None:
        self.design, self.resources = design, resources
        self.study, self.predictor = study, Predictor.of(design.hazard)
        self.groups = [_trimmed(group) for group in observed.groups]
        self.normaliser, self.cohort = observed.normaliser, observed.cohort
        self.rank, self.measuring = self.predictor.rank, self.cohort.measuring(design)
        self._dimensions, self.needs = None, None
        if self.cohort.values:
            self.predictor, self._dimensions, self.needs = for_fitting(design, self.cohort)
            self.rank = len(self._dimensions.effects)
        _check_size(design, self.rank)
        self.summaries, self.columns = self.cohort.data, self.cohort.columns
        self.subjects, self.size = len(study.event), self.columns.shape[1]
        self.weight = self._signed(np.ones(self.subjects))
        self.pinned = np.zeros(len(design.hazard.labels))
        self.shrinkage: Shrinkage | None = None
        self.is_one_of_many = False
        self.lockstep: Lockstep | None = None
        self.paged = [self._paged(group, self._padding(group)) for group in self.groups]
        for g, (who, cohort, _) in enumerate(self.groups):
            basis = self.paged[g].study.cohort.basis
            if len(who) > LARGE_PAGE and basis is not None and self.needs is None:
                in_blocks = cohort._replace(basis=InBlocks(basis, len(who)))
                self.groups[g] = self.groups[g]._replace(cohort=in_blocks)
        self.cohort = self.observed.cohort

    def _padding(self, group: Group) -> Padding:
        model = self.design.model
        in_time = len(group.subjects) <= LARGE_PAGE and self.rank <= 2 and not model.competes
        return Padding() if model.factors else Padding.of(group.cohort, self.predictor, in_time)

    def _paged(self, group: Group, padding: Padding) -> Paged:
        needs, dimensions = of_group((self.needs, self._dimensions), group.subjects)
        blocks = Blocks.of(len(group.subjects), _rows(group), needs)
        arrays = padding.cohort(group.cohort), padding.outcomes(group.outcomes), dimensions
        cohort, outcomes, dimensions = blocks.cut(arrays)
        study = Blocked(blocks, cohort, outcomes, dimensions, padding.predictor(self.predictor))
        return Paged(study, padding, self.static)

    @property
    def static(self) -> dict[str, Any]:
        """The kernel's static arguments."""
        return {"term": self.design.term, "measuring": self.measuring}

    @property
    def observed(self) -> ObservedRows:
        """The subjects and their outcomes."""
        return ObservedRows(tuple(self.groups), self.normaliser)

    def weighted(self, counts: np.ndarray) -> "Likelihood":
        """A resample's likelihood, without the intervals that an infinite baseline explains."""
        other, study = copy.copy(self), self.study
        other.weight = self._signed(counts)
        hazard, own = self.design.hazard, other.weight[: self.subjects]
        other.pinned, informative = divergence.pin_baselines(
            hazard, *study.by_cause(len(hazard.causes)) @ own
        )
        if informative.all():
            return other
        other.groups, other.paged = [], []
        for group, paged in zip(self.groups, self.paged, strict=True):
            kept = informative.repeat(len(group.outcomes.exposure) // len(informative))[:, None]
            outcomes = jax.tree.map(partial(np.multiply, kept), group.outcomes)
            blocked = paged.study.blocks.cut(paged.padding.outcomes(outcomes))
            other.groups.append(group._replace(outcomes=outcomes))
            other.paged.append(paged._replace(study=paged.study._replace(outcomes=blocked)))
        return other

    def penalised(self, shrinkage: Shrinkage | None) -> "Likelihood":
        """The same, to be maximised under another penalty."""
        other = copy.copy(self)
        other.shrinkage = shrinkage
        return other

    def holding(self, at: StandardParameters) -> "Likelihood":
        """That of the events given the markers, whose model is held at `at`. See `PlugInLayout`.

        A value with no closed form counts by its working value, and errors as independent.
        """
        other, effects = copy.copy(self), self.effects(at)
        other.predictor = Predictor.of(self.design.hazard)
        other.rank, other.measuring = other.predictor.rank, None
        other.needs = other._dimensions = None
        other.groups, other.paged = [], []
        for who, cohort, outcomes in self.groups:
            unmeasured = Cohort(cohort.columns, cohort.varying, None, cohort.basis)
            held = unmeasured._replace(effects=of_group(effects, who))
            other.paged.append(other._paged(Group(who, held, outcomes), Padding()))
            other.groups.append(Group(who, unmeasured, outcomes))  # the blocks hold the effects
        other.cohort = other.observed.cohort
        return other

    def in_chunks(
        self, at: StandardParameters
    ) -> Iterator[tuple[Summaries, np.ndarray, np.ndarray]]:
        """Some subjects at a time, for NumPy: their summaries, columns and `real_weight`."""
        size = max(4 * _CHUNK // self.design.numbers_of_a_subject, 16)
        for own in (slice(first, first + size) for first in range(0, self.size, size)):
            part = self.cohort._replace(basis=None).take(own)
            data = shifted(part.data, part.shifts, self.measuring, at.term_parameters)
            yield data, part.columns, self.real_weight[own]

    def effects(self, at: StandardParameters) -> Effects:
        """Each subject's random effects given their markers."""
        assert at.markers is not None
        parts = [effects_given(at.markers, *part[:2]) for part in self.in_chunks(at)]
        return jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=-1), *parts)

    @property
    def is_large(self) -> bool:
        """Whether it has factors or a penalty, and so too many parameters for dense algebra."""
        return self.shrinkage is not None or self.design.model.factors is not None

    def _signed(self, counts: np.ndarray) -> np.ndarray:
        weight = counts * self.study.weights / self.study.weights.mean()
        if self.normaliser is None:
            return weight
        return np.r_[weight, -np.bincount(self.normaliser, weight, self.size)[self.subjects :]]

    @property
    def real_weight(self) -> np.ndarray:
        """`weight` without the divisors', for approximations that must stay positive."""
        return self.weight.clip(0)

    @property
    def change_of_scale(self) -> Float[np.ndarray, " subjects"]:
        """What each subject's log-likelihood gains on the way to the user's units."""
        gain = -np.log(self.design.paths.marker_scale) @ self.summaries.count
        if self.design.hazard.basis is not None:
            for who, _, outcomes in self.groups:
                gain[who] -= np.log(self.design.hazard.span) * outcomes.failed.sum(axis=0)
        return gain[: self.subjects]

    @property
    def working_bytes(self) -> float:
        """About the memory of one evaluation."""
        numbers = self.design.paths.terms + 2 * (1 + self.rank) ** 2
        return 32.0 * sum(
            (numbers + len(outcomes.exposure)) * max(len(who), min(paged.study.blocks.padded, 512))
            for (who, _, outcomes), paged in zip(self.groups, self.paged, strict=True)
        )

    def plain_nodes(self, refinement: int = 0) -> Nodes:
        """Nodes that have not yet followed any subject."""
        if self.needs is not None:
            return WideNodes.plain(self.needs, refinement)
        return NormalNodes.plain(self.design, self.rank, self.size, refinement)

    def in_blocks(self, nodes: Nodes) -> tuple[Part, ...]:
        """Each group as `joint.evaluate` takes it, with no `Padding`."""
        parts = []
        for (who, *rows), paged in zip(self.groups, self.paged, strict=True):
            placed, blocks = nodes_of_group(nodes, who), paged.study.blocks
            cohort, outcomes, *rest = blocks.cut((*rows, self.weight[who], placed.placement))
            study = paged.study._replace(cohort=cohort, outcomes=outcomes, predictor=self.predictor)
            parts.append(Part(study.data(placed), *rest))
        return tuple(parts)

    def from_blocks(self, *groups: np.ndarray) -> np.ndarray:
        """One array of all subjects, from the blocks that each group has of it."""
        each = zip(self.paged, groups, strict=True)
        joined = [paged.study.blocks.joined(blocks) for paged, blocks in each]
        return rejoined(joined, [group.subjects for group in self.groups])

    def at(self, position: Position, nodes: Nodes) -> State:
        """Evaluate the likelihood."""
        return self.maximise(position, nodes, None, 0)

    def maximise(
        self, position: Position, nodes: Nodes, preconditioner: Any, steps: int, near: float = 0.0
    ) -> State:
        """Run the optimiser for about `steps` evaluations, along the rows of `preconditioner`.

        A large model may stop when it is `near` its maximum, in standard errors.
        """
        at, status, evaluations = self._evaluator(position, nodes), Status.STALLED, 1
        if steps:
            tolerance = max(near, _LARGE_TOLERANCE) if self.is_large else TOLERANCE
            ended, status, evaluations = climb(
                at, position.x, preconditioner, self.shrinkage, steps, tolerance
            )
        else:
            ended = at(position.x)
        found = ended.gradient, ended.evaluation(), status, evaluations
        return State(position._replace(x=ended.x), nodes, *found)

    def at_each(
        self,
        points: np.ndarray,
        layout: maximum.AnyLayout,
        nodes: Nodes,
        keep: Callable[[Summed], Any],
    ) -> np.ndarray:
        """What `keep` takes from the evaluation at each row of `points`."""
        # Threads take whole points, unless each would then hold the results of many subjects.
        by_point = self.size <= LARGE_PAGE
        at = self._evaluator(Position(points[0], layout), nodes, by_point)
        workers = self.resources.workers if by_point and not self.is_one_of_many else 1
        return np.array(in_threads(lambda x: keep(at(x)), points, workers))

    def gradients(
        self, points: Float[np.ndarray, "points free"], layout: maximum.AnyLayout, nodes: Nodes
    ) -> Float[np.ndarray, "points free"]:
        """Of the log-likelihood at each point."""
        return self.at_each(points, layout, nodes, lambda found: found.gradient)

    def by_subject(
        self, points: Float[np.ndarray, "points free"], layout: maximum.AnyLayout, nodes: Nodes
    ) -> Float[np.ndarray, "points subjects"]:
        """Each subject's log-likelihood at each point."""
        return self.at_each(
            points, layout, nodes, lambda found: self.of_subjects(found.by_subject())
        )

    def of_subjects(
        self, values: Float[np.ndarray, "... size"]
    ) -> Float[np.ndarray, "... subjects"]:
        """The real subjects' log-likelihoods, each less that of any divisor."""
        normalisers = 0 if self.normaliser is None else values[..., self.normaliser]
        return values[..., : self.subjects] - normalisers

    def slopes(
        self, position: Position, nodes: Nodes, directions: Float[np.ndarray, "directions free"]
    ) -> Float[np.ndarray, "directions subjects"]:
        """Each subject's score along directions about a standard error long, by differences."""
        points = position.x + STEP * np.vstack([np.zeros_like(position.x), directions])
        values = self.by_subject(points, position.layout, nodes)
        return (values[1:] - values[0]) / STEP

    def report(self, doing: str) -> None:
        """Name the stage in the status line, unless this is one of many."""
        if not self.is_one_of_many:
            stage(doing)

    def _evaluator(
        self, position: Position, nodes: Nodes, in_one_thread: bool = False
    ) -> Callable[[np.ndarray], Summed]:
        is_alone, evaluators = in_one_thread or self.is_one_of_many, []
        for group, paged in zip(self.groups, self.paged, strict=True):
            weight, placed = self.weight[group.subjects], nodes_of_group(nodes, group.subjects)
            evaluator = partial(paged.evaluator, position, placed, weight)
            evaluators.append(
                evaluator(1, lockstep=self.lockstep)
                if is_alone
                else evaluator(self.resources.workers, self._nanoseconds(group, position, nodes))
            )
        positions = [group.subjects for group in self.groups]
        return lambda x: Summed([at(x) for at in evaluators], positions)

    def _nanoseconds(self, group: Group, position: Position, nodes: Nodes) -> float:
        """Roughly what a CPU takes for one subject of a group."""
        terms, is_whole = self.design.paths.terms, isinstance(position.layout, maximum.Layout)
        each = (1.5 if self.design.term.is_poisson else 4) * _rows(group) * (nodes.size + 10)
        return each + terms * (terms**2 if is_whole else 20)


def _rows(group: Group) -> int:
    """Count the rows of the hazard and of the values in the integral."""
    of_values = sum(len(values.seen) for _, values in group.cohort.integrated)
    return len(group.outcomes.exposure) + of_values


def _trimmed(group: Group) -> Group:
    values = tuple(marker and trimmed(marker) for marker in group.cohort.values)
    return group._replace(cohort=group.cohort._replace(values=values))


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
