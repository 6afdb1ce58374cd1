"""How a maximum moves if some measurements are left out, which the check of far values asks."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jc_jax.data.study import Histories
from jc_jax.design.parameters import StandardParameters
from jc_jax.likelihood.coordinates import Position
from jc_jax.likelihood.hessian import Hessian
from jc_jax.likelihood.quadrature.adaptive import Quadrature
from jc_jax.likelihood.quadrature.placement import Placement
from jc_jax.likelihood.study.groups import quadrature_of_group
from jc_jax.likelihood.study.likelihood import Likelihood
from jc_jax.likelihood.study.point import EvaluatedPoint
from jc_jax.methods.exact.search.objective import Objective
from jc_jax.methods.exact.search.optimiser import maximise
from jc_jax.methods.exact.search.sampling import (
    SIZE,
    carried_over,
    is_worth_sampling,
    placed_within,
    subsamples,
)

_ROUGH_RULE = 2
"""The refinement with seven nodes in a dimension, which suffice for a difference of two scores."""
_STEPS, _MOST_MOVES = 20, 8
_NEAR = 0.02
"""The standard errors, in all parameters together, by which a refit may miss its maximum."""
_VARIATION = 3.0
"""About the SD of the subjects' curvatures over their mean. That of n has the error 3 / √n."""


class Neighbourhood(NamedTuple):
    """A maximum with its Hessian, and the `gradient` there by the `quadrature` of its search.

    If the rule was a rough one, its gradient at the maximum is not zero, but is the rule's error.
    """

    likelihood: Likelihood
    position: Position
    quadrature: Quadrature
    gradient: Float[np.ndarray, " free"]
    hessian: Hessian

    def shifts_with(self, histories: Histories) -> Float[np.ndarray, "associations subjects"]:
        """How far each subject would move each association, with these other measurements.

        Coefficient j moves by eⱼ'J⁻¹ times the change in the subject's score, for the information
        J. That is the change in their score along the direction J⁻¹eⱼ, which differences give. The
        result is divided by the coefficient's standard error.
        """
        whole, position, quadrature = self.likelihood, self.position, self.quadrature
        if not whole.integrates_measurements:
            quadrature = quadrature.at_refinement(min(quadrature.refinement, _ROUGH_RULE)).starred
        root = self.hessian.preconditioner
        columns = root[:, position.layout.hazard[whole.design.hazard.associations]].T
        directions = columns @ root / np.linalg.norm(columns, axis=1, keepdims=True)
        if (only := self._some_who_differ(histories)) is None:
            pair = whole.weighted(), whole.remeasured(histories).weighted()
        else:
            some = whole.of_subjects(only)
            pair = some, some.remeasured(histories.take(only))
            quadrature = carried_over(quadrature, only, some, position)
        before, after = (each.scores(position, quadrature, directions) for each in pair)
        shifts = np.zeros((len(directions), whole.subjects))
        shifts[:, slice(None) if only is None else only] = after - before
        return shifts * whole.weight[: whole.subjects]

    def maximum_with(self, histories: Histories) -> StandardParameters | None:
        """Find the maximum with these other measurements, or None if it is not close at hand.

        The rule's error is taken to stay as it was, and the Hessian preconditions the steps. A
        large study takes them on a sample, which holds all who have a far value. The sample's error
        is corrected as a rough rule's is, by the gradient of everyone at the last point reached.
        """
        position, root = self.position, self.hessian.preconditioner
        has_changed = self._who_differ(histories)
        if not is_worth_sampling(Objective(self.likelihood.weighted())):
            other = self.likelihood.remeasured(histories).weighted()
            quadrature = _placed_anew(other, self.quadrature, has_changed)
            point = _settle(other, position, quadrature, root, -self.gradient)
            return None if point is None else point.position.parameters
        whole = self.likelihood
        if whole.integrates_measurements or whole.normaliser is not None:
            return None
        sample, scale, who = next(subsamples(whole, whole.study.event_time, has_changed))
        quadrature = quadrature_of_group(self.quadrature, who)
        correction = -sample.at(position, quadrature).gradient
        sample, whole = sample.remeasured(histories.take(who)), whole.remeasured(histories, who)
        quadrature = _placed_anew(sample, quadrature, has_changed[who])
        # The sample's log-likelihood is 1 / scale of the study's, and its SEs √scale as long.
        sample_root, near = root * np.sqrt(scale), _NEAR / np.sqrt(scale)
        error = np.inf
        for _ in range(_MOST_MOVES):
            if not (point := _settle(sample, position, quadrature, sample_root, correction, near)):
                break
            position, quadrature = point.position, point.quadrature
            if error < 2 * _NEAR:
                return position.parameters
            of_whole = whole.at(position, placed_within(self.quadrature, who, quadrature)).gradient
            gradient = of_whole - self.gradient
            correction = gradient / scale - point.gradient
            # The next move errs by its length, times the error of the sample's curvature.
            error = np.linalg.norm(root @ gradient) * _VARIATION / np.sqrt(len(who))
        return None

    def _who_differ(self, histories: Histories) -> Bool[np.ndarray, " subjects"]:
        """Mark the subjects who have lost a value."""
        old, new = (
            sum(
                np.bincount(series.subject, minlength=len(each.ids)) for series in each.measurements
            )
            for each in (self.likelihood.study.histories, histories)
        )
        return np.asarray(old != new)

    def _some_who_differ(self, histories: Histories) -> np.ndarray | None:
        """In a large study, the subjects who have lost a value, and else None for everyone.

        Evenly spread others are added, so that their arrays have the shapes of the study's and
        nothing is compiled.
        """
        likelihood, subjects = self.likelihood, self.likelihood.subjects
        if not is_worth_sampling(Objective(likelihood.weighted())):
            return None
        is_added = np.arange(subjects) % (subjects // SIZE) == 0
        return np.flatnonzero(self._who_differ(histories) | is_added)


def _placed_anew(likelihood: Likelihood, quadrature: Quadrature, who: np.ndarray) -> Quadrature:
    """Put back the nodes of the marked subjects, which a far value may have drawn far away."""
    who = np.pad(who, (0, likelihood.size - likelihood.subjects))
    pairs = zip(likelihood.plain_quadrature().placement, quadrature.placement, strict=True)
    placement = Placement(*(np.where(who, plain, placed) for plain, placed in pairs))
    return quadrature._replace(placement=placement)


def _settle(
    likelihood: Likelihood,
    position: Position,
    quadrature: Quadrature,
    preconditioner: np.ndarray,
    correction: np.ndarray,
    near: float = _NEAR,
) -> EvaluatedPoint | None:
    """Maximise and move the nodes by turns, until moving them changes next to nothing."""
    objective, point = Objective(likelihood), likelihood.at(position, quadrature)
    for moves in range(_MOST_MOVES):
        ascent = maximise(objective, point, preconditioner, _STEPS, near, correction)
        if not ascent.converged:
            break
        if moves and ascent.evaluations <= 1:
            return ascent.point
        point = likelihood.at(ascent.point.position, ascent.point.adapted)
    return None
