"""The evaluations of one search: how many there were, and what they cost."""

import numpy as np

from jc_jax.likelihood.coordinates import Position
from jc_jax.likelihood.hessian import Hessian, Preconditioner
from jc_jax.likelihood.quadrature.adaptive import Quadrature
from jc_jax.likelihood.study.point import EvaluatedPoint
from jc_jax.methods.exact.search.objective import Objective
from jc_jax.methods.exact.search.optimiser import Ascent, maximise
from jc_jax.methods.exact.search.preconditioner import measure_hessian
from jc_jax.methods.exact.search.sampling import sampled_hessian


class Ledger:
    """Evaluates an objective for a search, and keeps count. Nothing else in a search is mutable.

    Attributes
    ----------
    evaluations : int
        The evaluations of the likelihood and its gradient so far.
    work : int
        The nodes of one subject, summed over the evaluations.
    """

    def __init__(self, objective: Objective, sampling_error: float) -> None:
        self.objective, self.likelihood = objective, objective.likelihood
        self.evaluations = self.work = 0
        self._sampling_error = sampling_error
        self._tried: list[EvaluatedPoint] = []
        design = self.likelihood.design
        # The markers' normal density costs about as much as this many nodes.
        self._overhead = design.paths.terms ** (1 if design.model.factors else 3) // 120

    def at(self, position: Position, quadrature: Quadrature) -> EvaluatedPoint:
        """Evaluate the likelihood."""
        self._count(1, quadrature)
        return self.likelihood.at(position, quadrature)

    def again(self, point: EvaluatedPoint, quadrature: Quadrature) -> EvaluatedPoint:
        """Evaluate the same position by another quadrature, unless that has just been done."""
        self._tried = [tried for tried in self._tried if tried.position is point.position]
        for tried in (point, *self._tried):
            if tried.quadrature.is_same(quadrature):
                return tried
        other = self.at(point.position, quadrature)
        self._tried.append(other)
        return other

    def forget(self) -> None:
        """Free the evaluations that `again` has kept."""
        self._tried = []

    def maximise(
        self,
        start: EvaluatedPoint,
        preconditioner: Preconditioner,
        steps: int,
        near: float = 0.0,
        correction: np.ndarray | float = 0.0,
    ) -> Ascent:
        """Run `optimiser.maximise`."""
        ascent = maximise(self.objective, start, preconditioner, steps, near, correction)
        self._count(ascent.evaluations, start.quadrature)
        return ascent

    def hessian(self, point: EvaluatedPoint, preconditioner: Preconditioner) -> Hessian:
        """Measure the Hessian, on samples of a large study if those are precise enough."""
        self._count(len(point.position.x), point.quadrature)
        sampled = sampled_hessian(self.objective, point, preconditioner, self._sampling_error)
        return sampled or measure_hessian(self.objective, point, preconditioner)

    def _count(self, evaluations: int, quadrature: Quadrature) -> None:
        self.evaluations += evaluations
        self.work += evaluations * (quadrature.size + self._overhead)
