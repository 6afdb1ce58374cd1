"""The joint log-likelihood of a study, as a function of the free vector and a quadrature.

It is the weighted sum Σᵢ wᵢ log Lᵢ of the subjects' likelihoods, which `likelihood.joint` defines.
Under marginal truncation each Lᵢ is divided by a truncation normaliser, the chance of reaching
entry. The normalisers are evaluated as further subjects, who have negative weights.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Float

from jc_jax.data.study import Histories, Study
from jc_jax.design import Design
from jc_jax.design.hazard.lengths import rejoined
from jc_jax.design.hazard.time_scale import ORDERS
from jc_jax.design.hazard.timeline import Group, ObservedRows, observe, remeasured
from jc_jax.design.markers.effects import Effects
from jc_jax.design.markers.summaries import Summaries
from jc_jax.design.parameters import StandardParameters
from jc_jax.errors import DataError
from jc_jax.likelihood import divergence, joint
from jc_jax.likelihood.coordinates import Layout, Position
from jc_jax.likelihood.hessian import STEP
from jc_jax.likelihood.quadrature.adaptive import Quadrature
from jc_jax.likelihood.quadrature.tables import CURVED, SMOOTH
from jc_jax.likelihood.study.groups import (
    Arrangement,
    StudyResults,
    count_rows,
    quadrature_of_group,
)
from jc_jax.likelihood.study.parts import LARGE_PAGE, StudyPart, kernel_data
from jc_jax.likelihood.study.point import EvaluatedPoint
from jc_jax.runtime.resources import Resources
from jc_jax.runtime.threads import in_threads

MAX_PARAMETERS = 3000
"""The limit without factors. The Hessian is dense, and takes an evaluation for each parameter."""
_CHUNK = 2**19
"""About the numbers that NumPy takes at once, over all the subjects of a chunk."""

Vectors = Float[np.ndarray, "points free"]


class Likelihood:
    """The joint likelihood of one study, with a weight for each subject. It never changes.

    Parameters
    ----------
    observed : ObservedRows or Arrangement
        The study's rows, which may be arranged for the kernel already.
    counts : array [subjects], optional
        How often a sample has each subject. If they are given, an interval in which the sample has
        no event, only events or nobody is left out, since an infinite baseline explains it.
    order : int
        The nodes in each stretch of a continuous hazard, with which the rows were laid out.
    is_one_of_many : bool
        Whether other likelihoods keep the threads busy, so that this one should use a single one.

    Attributes
    ----------
    subjects, size : int
        The number of real subjects, and that with any truncation normalisers, which follow them.
    weight : array [size]
        The counts times the sampling weights. The latter are scaled to a mean of one, so that
        tolerances keep their meaning. A normaliser has minus the total weight of its subjects.
    pinned : array [coefficients]
        The limits of the baselines that were left out. See `StandardParameters.pinned`.
    """

    def __init__(
        self,
        design: Design,
        study: Study,
        observed: ObservedRows | Arrangement,
        resources: Resources,
        counts: np.ndarray | None = None,
        is_one_of_many: bool = False,
        order: int = ORDERS[0],
    ) -> None:
        if isinstance(observed, ObservedRows):
            observed = Arrangement.of(design, observed)
            _check_size(design)
        self.design, self.study, self.order = design, study, order
        self.resources, self.is_one_of_many = resources, is_one_of_many
        self.cohort, self.normaliser = observed.cohort, observed.observed.normaliser
        self.subjects, self.size = len(study.event), self.cohort.columns.shape[1]
        self.weight = self._weight(np.ones(self.subjects) if counts is None else counts)
        self.pinned = np.zeros(len(design.hazard.labels))
        if counts is not None:
            tallies = study.by_cause(len(design.hazard.causes)) @ self.weight[: self.subjects]
            self.pinned, informative = divergence.pin_baselines(design.hazard.baseline, *tallies)
            observed = observed.keeping(informative)
        self.arrangement, self.groups = observed, observed.observed.groups
        self.paged, self.terms = observed.paged, observed.terms

    @classmethod
    def of(cls, design: Design, study: Study, resources: Resources, order: int = ORDERS[0]) -> Self:
        """Lay out a study's rows, with `order` nodes in each stretch of a continuous hazard."""
        return cls(design, study, observe(design, study, order), resources, order=order)

    def weighted(
        self, counts: np.ndarray | None = None, is_one_of_many: bool = False
    ) -> "Likelihood":
        """The likelihood of a sample with these `counts`, or else with every subject once.

        Either way it leaves out the intervals that an infinite baseline explains, and pins those.
        """
        counts = np.ones(self.subjects) if counts is None else counts
        return Likelihood(
            self.design,
            self.study,
            self.arrangement,
            self.resources,
            counts,
            is_one_of_many,
            self.order,
        )

    def of_subjects(self, subjects: np.ndarray, weight: np.ndarray | float = 1.0) -> "Likelihood":
        """The likelihood of some subjects, whose sampling weights are multiplied by `weight`."""
        study = self.study.take(subjects)
        study = replace(study, weight=study.weights * weight)
        return Likelihood.of(self.design, study, self.resources, self.order)

    def remeasured(self, histories: Histories, only: np.ndarray | None = None) -> "Likelihood":
        """The likelihood of the same subjects and events, with the measurements of `histories`.

        If `only` some subjects differ, they alone are laid out anew, where the model allows that.
        """
        design, study = self.design, replace(self.study, histories=histories)
        observed: ObservedRows | Arrangement
        if only is None or self.integrates_measurements or self.normaliser is not None:
            observed = remeasured(design, study, self.arrangement.observed)
        else:
            anew = Arrangement.of(design, observe(design, study.take(only), self.order))
            observed = self.arrangement.superseded_by(anew, only)
        return Likelihood(design, study, observed, self.resources, order=self.order)

    def given_markers(self, at: StandardParameters) -> "Likelihood":
        """The likelihood of the events given the markers, whose parameters are plugged in.

        It is a function of θ alone, at positions from `locate_hazard`. A measurement that has no
        closed form counts by its working value.
        """
        arrangement = self.arrangement.given_effects(self.design, self.effects(at))
        return Likelihood(self.design, self.study, arrangement, self.resources)

    @property
    def integrates_measurements(self) -> bool:
        """Whether censored or not normal values, or a frailty, are in the integral."""
        return self.arrangement.needs is not None

    @property
    def real_weight(self) -> np.ndarray:
        """`weight` with zeros for the normalisers, for approximations that must stay positive."""
        return self.weight.clip(0)

    @property
    def change_of_scale(self) -> Float[np.ndarray, " subjects"]:
        """The log-Jacobian that takes each subject's log-likelihood to the user's units."""
        gain = -np.log(self.design.paths.marker_scale) @ self.cohort.data.count
        for who, _, outcomes in self.groups:
            gain[who] -= self.design.time_scale.log_unit * outcomes.failed.sum(axis=0)
        return gain[: self.subjects]

    def plain_quadrature(self, refinement: int = 0) -> Quadrature:
        """A quadrature that suits this integral, whose nodes have not yet followed any subject."""
        rank, needs = self.arrangement.rank, self.arrangement.needs
        if needs is not None:
            return Quadrature.skewed(needs, refinement)
        graded = joint.is_graded(self.design.term, rank)
        table = CURVED if self.terms.event.parts else SMOOTH
        return Quadrature.smooth(rank, self.size, refinement, graded, table)

    def quadrature_like(self, other: Quadrature) -> Quadrature:
        """A plain quadrature with the rule of one for other subjects, if it has the same rank."""
        plain = self.plain_quadrature()
        if other.rank != plain.rank or other.table is not plain.table:
            return plain
        return other._replace(placement=plain.placement, needs=plain.needs)

    def at(self, position: Position, quadrature: Quadrature) -> EvaluatedPoint:
        """Evaluate the log-likelihood and its gradient."""
        return EvaluatedPoint(position, quadrature, self.evaluator(position, quadrature))

    def evaluator(
        self, position: Position, quadrature: Quadrature, in_one_thread: bool = False
    ) -> Callable[..., StudyResults]:
        """Prepare to evaluate many vectors with this position's layout, by one quadrature."""
        is_shared = not (in_one_thread or self.is_one_of_many)
        evaluators = [
            paged.evaluator(
                position,
                quadrature_of_group(quadrature, group.subjects),
                weight,
                self.terms,
                self.resources.workers if is_shared else 1,
                self._nanoseconds(group, quadrature) if is_shared else 0.0,
            )
            for group, paged, weight in zip(self.groups, self.paged, self._by_group, strict=True)
        ]
        positions = [group.subjects for group in self.groups]

        def evaluate(x: np.ndarray, keeps_all: bool = False) -> StudyResults:
            return StudyResults(x, [of_group(x, keeps_all) for of_group in evaluators], positions)

        return evaluate

    def rough_seconds(self, quadrature: Quadrature) -> float:
        """An evaluation's time on one core by the arrays' sizes, which is about half the real."""
        return sum(self._nanoseconds(g, quadrature) * len(g.subjects) for g in self.groups) / 1e9

    def at_each(
        self,
        points: Vectors,
        layout: Layout,
        quadrature: Quadrature,
        keep: Callable[[StudyResults], Any],
    ) -> np.ndarray:
        """Evaluate each row of `points`, and stack what `keep` takes from the results."""
        # Threads take whole points, unless each would then hold the results of many subjects.
        by_point = self.size <= 4 * LARGE_PAGE
        evaluate = self.evaluator(Position(points[0], layout), quadrature, by_point)
        workers = self.resources.workers if by_point and not self.is_one_of_many else 1
        return np.array(in_threads(lambda x: keep(evaluate(x)), points, workers))

    def gradients(self, points: Vectors, layout: Layout, quadrature: Quadrature) -> Vectors:
        """The gradient of the log-likelihood at each point."""
        return self.at_each(points, layout, quadrature, lambda results: results.gradient)

    def by_subject(
        self, points: Vectors, layout: Layout, quadrature: Quadrature
    ) -> Float[np.ndarray, "points subjects"]:
        """Each subject's log-likelihood at each point, without their weight."""
        return self.at_each(
            points, layout, quadrature, lambda results: self.normalised(results.by_subject())
        )

    def normalised(
        self, values: Float[np.ndarray, "... size"]
    ) -> Float[np.ndarray, "... subjects"]:
        """Take the real subjects' log-likelihoods, each less that of any truncation normaliser."""
        normalisers = 0 if self.normaliser is None else values[..., self.normaliser]
        return values[..., : self.subjects] - normalisers

    def scores(
        self, position: Position, quadrature: Quadrature, directions: Vectors
    ) -> Float[np.ndarray, "points subjects"]:
        """Each subject's score along directions about a standard error long, by differences."""
        points = position.x + STEP * np.vstack([np.zeros_like(position.x), directions])
        values = self.by_subject(points, position.layout, quadrature)
        return (values[1:] - values[0]) / STEP

    def effects(self, at: StandardParameters) -> Effects:
        """The normal distribution of each subject's random effects, given their markers."""
        by_group = []
        for group in self.groups:
            cohort = group.cohort._replace(basis=None)
            chunks = map(cohort.take, self._chunks(len(group.subjects)))
            parts = [chunk.random_effects(at, self.terms.errors) for chunk in chunks]
            by_group.append(jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=-1), *parts))
        return rejoined(by_group, [group.subjects for group in self.groups])

    def in_chunks(
        self, at: StandardParameters
    ) -> Iterator[tuple[Summaries, np.ndarray, np.ndarray]]:
        """Yield the markers' summaries, the columns and `real_weight`, some subjects at a time."""
        for chunk in self._chunks(self.size):
            part = self.cohort._replace(basis=None).take(chunk)
            yield part.shifted(at.psi, self.terms.errors), part.columns, self.real_weight[chunk]

    def _chunks(self, subjects: int) -> list[slice]:
        size = max(_CHUNK // self.design.numbers_of_a_subject, 16)
        return [slice(first, first + size) for first in range(0, subjects, size)]

    def in_blocks(self, quadrature: Quadrature) -> tuple[StudyPart, ...]:
        """Each group as `joint.evaluate` takes it, for compiled code that calls that itself.

        The groups are whole, and have no `Padding`.
        """
        parts, predictor = [], self.arrangement.predictor
        for (who, cohort, outcomes), paged in zip(self.groups, self.paged, strict=True):
            placed = quadrature_of_group(quadrature, who)
            arrays = cohort, outcomes, self.weight[who], placed.placement
            cohort, outcomes, weight, placement = paged.blocked.blocks.cut(arrays)
            unpadded = paged.blocked._replace(cohort=cohort, outcomes=outcomes, predictor=predictor)
            parts.append(StudyPart(kernel_data(unpadded, placed), weight, placement))
        return tuple(parts)

    def from_blocks(self, *by_group: np.ndarray) -> np.ndarray:
        """Join one array of all subjects, from the blocks that each group has of it."""
        pairs = zip(self.paged, by_group, strict=True)
        joined = [paged.blocked.blocks.joined(blocks) for paged, blocks in pairs]
        return rejoined(joined, [group.subjects for group in self.groups])

    @cached_property
    def _by_group(self) -> list[np.ndarray]:
        """The weights of each group's subjects. One who is in a later group too has none here."""
        left, weights = self.weight.copy(), []
        for group in reversed(self.groups):
            weights.append(left[group.subjects])
            left[group.subjects] = 0
        return weights[::-1]

    def _weight(self, counts: np.ndarray) -> np.ndarray:
        weight = counts * self.study.weights / self.study.weights.mean()
        if self.normaliser is None:
            return weight
        return np.r_[weight, -np.bincount(self.normaliser, weight, self.size)[self.subjects :]]

    def _nanoseconds(self, group: Group, quadrature: Quadrature) -> float:
        """Roughly the time that a CPU takes for one subject of a group."""
        per_row = (1.5 if self.design.term.is_poisson else 4) * (quadrature.size + 10)
        terms = self.design.paths.terms
        is_whole = not self.design.model.factors and self.cohort.summaries is not None
        conditioning = terms * (terms**2 if is_whole else 20)
        return per_row * count_rows(group) + conditioning


def _check_size(design: Design) -> None:
    if not design.model.factors and (size := len(design.table.labels)) > MAX_PARAMETERS:
        raise DataError(
            f"This model has {size:,} parameters, and the joint likelihood takes at most "
            f"{MAX_PARAMETERS:,}. Give the model factors='auto', or use fewer markers or "
            "random='intercept'."
        )
