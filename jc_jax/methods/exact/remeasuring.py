"""How a maximum moves if some measurements are left out, which the check of far values asks."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jc_jax.data.study import Histories
from jc_jax.design.parameters import StandardParameters
from jc_jax.likelihood.coordinates import Position
from jc_jax.likelihood.hessian import Hessian
from jc_jax.likelihood.quadrature.adaptive import Quadrature
from jc_jax.likelihood.study.likelihood import Likelihood
from jc_jax.methods.exact.search.objective import Objective
from jc_jax.methods.exact.search.optimiser import maximise
from jc_jax.methods.exact.search.sampling import SIZE, is_worth_sampling

_ROUGH_RULE = 2
"""The refinement with seven nodes in a dimension, which suffice for a difference of two scores."""
_STEPS = 20
_NEAR = 0.02
"""The standard errors, in all parameters together, by which a refit may miss its maximum."""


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
            quadrature = some.at(position, some.quadrature_like(quadrature)).adapted
        before, after = (each.scores(position, quadrature, directions) for each in pair)
        shifts = np.zeros((len(directions), whole.subjects))
        shifts[:, slice(None) if only is None else only] = after - before
        return shifts * whole.weight[: whole.subjects]

    def maximum_with(self, histories: Histories) -> StandardParameters | None:
        """Find the maximum with these other measurements, or None if it is not close at hand.

        The rule's error is taken to stay as it was, and the Hessian preconditions the steps.
        """
        only = self._some_who_differ(histories)
        other = self.likelihood.remeasured(histories, only).weighted()
        start = other.at(self.position, self.quadrature)
        if only is None:  # In a large study, the nodes of a few subjects move nothing.
            start = other.at(self.position, start.adapted)
        root = self.hessian.preconditioner
        ascent = maximise(Objective(other), start, root, _STEPS, _NEAR, -self.gradient)
        return ascent.point.position.parameters if ascent.converged else None

    def _some_who_differ(self, histories: Histories) -> np.ndarray | None:
        """In a large study, the subjects who have lost a value, and else None for everyone.

        Evenly spread others are added, so that their arrays have the shapes of the study's and
        nothing is compiled.
        """
        likelihood, subjects = self.likelihood, self.likelihood.subjects
        if not is_worth_sampling(Objective(likelihood.weighted())):
            return None
        is_taken = np.arange(subjects) % (subjects // SIZE) == 0
        pairs = zip(likelihood.study.histories.measurements, histories.measurements, strict=True)
        for pair in pairs:
            old, new = (np.bincount(series.subject, minlength=subjects) for series in pair)
            is_taken |= old != new
        return np.flatnonzero(is_taken)
