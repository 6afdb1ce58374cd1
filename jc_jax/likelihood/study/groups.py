"""The groups of a study, whose arrays differ in their numbers of rows, and the sum over them."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int

from jc_jax.design import Design
from jc_jax.design.cohort import Cohort
from jc_jax.design.hazard.dimensions import Dimensions, for_fitting
from jc_jax.design.hazard.lengths import Positions, rejoined
from jc_jax.design.hazard.predictor import Predictor
from jc_jax.design.hazard.timeline import Group, ObservedRows
from jc_jax.design.markers.effects import Effects
from jc_jax.design.markers.values import trimmed
from jc_jax.errors import DataError
from jc_jax.likelihood import joint
from jc_jax.likelihood.quadrature.adaptive import Quadrature
from jc_jax.likelihood.study.blocks import BlockedGroup, Blocks
from jc_jax.likelihood.study.padding import Padding
from jc_jax.likelihood.study.parts import LARGE_PAGE, GroupResults, PagedGroup, total, totals
from jc_jax.terms import Terms

MAX_RANK = 20
"""In more dimensions, the largest quasi-Monte Carlo rule does not meet its tolerance."""


class Arrangement(NamedTuple):
    """A study's groups, as NumPy reads them and as the kernel does. Resamples share one."""

    observed: ObservedRows
    cohort: Cohort
    """What is known of all subjects, apart from their rows."""
    paged: tuple[PagedGroup, ...]
    predictor: Predictor
    terms: Terms
    rank: int
    """The dimension of the integral."""
    needs: Int[np.ndarray, " subjects"] | None = None
    """If measurements or a frailty are in the integral, the dimensions that each subject needs."""

    @classmethod
    def of(cls, design: Design, observed: ObservedRows) -> "Arrangement":
        """Pad each group, and cut it into blocks."""
        cohort, predictor = observed.cohort, design.predictor
        rank, dimensions, needs = predictor.rank, None, None
        event = design.term.for_outcomes([group.outcomes for group in observed.groups])
        terms = replace(cohort.terms(design), event=event)
        if terms.effects:
            predictor, dimensions, needs = for_fitting(design, cohort)
            rank = len(dimensions.effects)
            # Under a curved hazard alone everyone needs every dimension, and few of those curve.
            needs = needs if terms.measurements or event.effects else None
        _check_rank(rank)
        observed, paged = observed._replace(groups=tuple(map(_trimmed, observed.groups))), []
        for group in observed.groups:
            count, padding = len(group.subjects), Padding()
            if not design.model.factors:
                in_time = count <= LARGE_PAGE and rank <= 2 and not design.model.competes
                padding = Padding.of(group.cohort, predictor, in_time)
            paged.append(_paged(group, predictor, padding, needs, dimensions))
        return cls(observed, observed.cohort, tuple(paged), predictor, terms, rank, needs)

    def given_effects(self, design: Design, effects: Effects) -> "Arrangement":
        """Put the distribution of each subject's random effects in the place of their markers."""
        design.require_linear_hazard("A penalty", "Fit without one.")
        predictor, groups, paged = design.predictor, [], []
        for who, cohort, outcomes in self.observed.groups:
            unmeasured = Cohort(cohort.columns, cohort.varying, None, cohort.basis)
            with_effects = unmeasured._replace(effects=of_group(effects, who))
            paged.append(_paged(Group(who, with_effects, outcomes), predictor, Padding()))
            groups.append(Group(who, unmeasured, outcomes))  # Only the blocks keep the effects.
        observed = self.observed._replace(groups=tuple(groups))
        terms = Terms(self.terms.event)
        return Arrangement(
            observed, observed.cohort, tuple(paged), predictor, terms, predictor.rank
        )

    def superseded_by(self, other: "Arrangement", subjects: Positions) -> "Arrangement":
        """Append the groups of some `subjects`, who then count only as `other` has them."""
        placed = (g._replace(subjects=subjects[g.subjects]) for g in other.observed.groups)
        observed = self.observed._replace(groups=(*self.observed.groups, *placed))
        return self._replace(observed=observed, paged=self.paged + other.paged)

    def keeping(self, intervals: Bool[np.ndarray, " intervals"]) -> "Arrangement":
        """Erase the exposure and the events of all other intervals."""
        if intervals.all():
            return self
        groups, paged = [], []
        for group, (blocked, padding) in zip(self.observed.groups, self.paged, strict=True):
            kept = intervals.repeat(len(group.outcomes.exposure) // len(intervals))[:, None]
            outcomes = jax.tree.map(partial(np.multiply, kept), group.outcomes)
            groups.append(group._replace(outcomes=outcomes))
            in_blocks = _in_blocks(blocked.blocks, padding.outcomes(outcomes))
            paged.append(PagedGroup(blocked._replace(outcomes=in_blocks), padding))
        observed = self.observed._replace(groups=tuple(groups))
        return self._replace(observed=observed, paged=tuple(paged))


class StudyResults:
    """The whole study's likelihood at the vector `x`, from the results of each group.

    At most points an optimiser needs only the value and the gradient, so the rest is joined only
    when it is asked for.
    """

    def __init__(
        self, x: np.ndarray, groups: list[GroupResults], positions: list[Positions]
    ) -> None:
        self.x, self._groups, self._positions = x, groups, positions
        self.gradient = total(*(group.gradient for group in groups))
        self.log_likelihood = sum(group.log_likelihood() for group in groups)

    def sums(self) -> joint.Evaluation:
        """The evaluation without its `subjects`."""
        return totals([group.sums() for group in self._groups])

    def by_subject(self, field: str = "log_likelihood") -> Any:
        """One field of `joint.Subjects` that has no rows of the hazard, for all subjects."""
        return rejoined([group.by_subject(field) for group in self._groups], self._positions)

    def evaluation(self) -> joint.Evaluation:
        """The whole evaluation. `Subjects.information` has rows, and so is a tuple by group."""
        by_group = [group.evaluation() for group in self._groups]
        information = tuple(group.subjects.information for group in by_group)
        rest = [group.subjects._replace(information=None) for group in by_group]
        subjects = rejoined(rest, self._positions)._replace(information=information)
        return totals(by_group)._replace(subjects=subjects)


def of_group(tree: Any, subjects: Positions) -> Any:
    """Take one group's columns, from arrays that have a column for every subject of the study."""

    def columns(array: np.ndarray) -> np.ndarray:
        return array if array.shape[-1] == len(subjects) else array[..., subjects]

    return jax.tree.map(columns, tree)


def quadrature_of_group(quadrature: Quadrature, subjects: Positions) -> Quadrature:
    """Keep the rule of a quadrature, and take what it holds about one group's subjects."""
    placement, needs = of_group((quadrature.placement, quadrature.needs), subjects)
    return quadrature._replace(placement=placement, needs=needs)


def count_rows(group: Group) -> int:
    """Count a subject's rows: those of the hazard, and those of the values in the integral."""
    of_values = sum(len(values.seen) for values in group.cohort.measurement_data)
    return len(group.outcomes.exposure) + of_values


def _paged(
    group: Group,
    predictor: Predictor,
    padding: Padding,
    needs: np.ndarray | None = None,
    dimensions: Dimensions | None = None,
) -> PagedGroup:
    needs, dimensions = of_group((needs, dimensions), group.subjects)
    blocks = Blocks.of(len(group.subjects), count_rows(group), needs)
    arrays = padding.cohort(group.cohort), padding.outcomes(group.outcomes), dimensions
    cohort, outcomes, dimensions = _in_blocks(blocks, arrays)
    blocked = BlockedGroup(blocks, cohort, outcomes, dimensions, padding.predictor(predictor))
    return PagedGroup(blocked, padding)


def _in_blocks(blocks: Blocks, tree: Any) -> Any:
    """Cut some arrays into blocks. Those of a large group are not copied."""
    return blocks.viewed(tree) if blocks.subjects > LARGE_PAGE else blocks.cut(tree)


def _trimmed(group: Group) -> Group:
    """Drop the rows of values that only the subjects of other groups have."""
    values = tuple(marker and trimmed(marker) for marker in group.cohort.values)
    return group._replace(cohort=group.cohort._replace(values=values))


def _check_rank(rank: int) -> None:
    if rank > MAX_RANK:
        raise DataError(
            f"This model's likelihood is an integral in {rank} dimensions, and the limit is "
            f"{MAX_RANK}. Use fewer coefficients that change with time, fewer random terms in "
            "curved trends, or a coarser grid. Each random term of a marker that is not normal, or "
            "is censored, is a dimension too: try random='intercept' for those. For normal markers "
            "on a grid there is method='calibration'."
        )
