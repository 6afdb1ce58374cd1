"""The exact fit of a study, and of its resamples."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np

from jc_jax.data.study import Histories, Study
from jc_jax.design import Design
from jc_jax.design.parameters import Parameters
from jc_jax.design.predictor import Cohort
from jc_jax.methods import divergence
from jc_jax.methods.base import Estimate, Estimator, Optimisation, Replicates, generator
from jc_jax.methods.exact import Exact, curvature, wald
from jc_jax.methods.exact.caveats import Caveats
from jc_jax.methods.exact.coordinates import Position
from jc_jax.methods.exact.likelihood import Likelihood, Nodes
from jc_jax.methods.exact.search import Maximum, Search, first_guess
from jc_jax.numerics.status import Status
from jc_jax.resources import Resources


class ExactEstimator(Estimator):
    """A resample's counts are weights, and its search starts from the study's maximum."""

    def __init__(
        self, design: Design, study: Study, seed: int, resources: Resources, options: Exact
    ) -> None:
        super().__init__(design, study, seed, resources)
        self._options = options
        self._likelihood = Likelihood(design, study, self.cohort, resources)
        self._start: tuple[Position, Nodes] | None = None
        self._measured: curvature.Measured | None = None

    @property
    def replicate_bytes(self) -> float:
        return 8.0 * (self._likelihood.subjects + 2 * len(self.design.table.labels))

    def point(self) -> Estimate:
        likelihood, maximum = self._maximise(np.ones(self._likelihood.subjects))
        state, position = maximum.state, maximum.state.position
        if maximum.status == Status.CONVERGED:
            self._start = position, state.nodes
        parameters = self._parameters(likelihood, maximum, position.x)
        caveats = Caveats(likelihood, maximum, self.design.table.values(parameters))
        std_error, draws = np.full(len(self.design.table.labels), np.nan), None
        if state.status == Status.CONVERGED:
            preconditioner = curvature.precondition(likelihood, position, state.evaluation)
            self._measured = measured = curvature.measure(likelihood, state, preconditioner)
            normal = wald.approximate(
                self.design, position, measured, generator(self.seed, "exact")
            )
            caveats.flat(normal.flat)
            std_error = np.where(caveats.no_error, np.nan, normal.std_error)
            draws = self._parameters(likelihood, maximum, normal.draws[None])
        return Estimate(
            parameters,
            (Optimisation("joint likelihood", "", maximum.status, maximum.evaluations),),
            log_likelihood=maximum.check.log_likelihood + float(likelihood.change_of_scale.sum()),
            free_parameters=len(position.x),
            std_error=std_error,
            draws=draws,
            flags=caveats.flags,
            details=caveats.details,
            warnings=tuple(caveats.warnings),
        )

    def shifts_with(self, histories: Histories) -> np.ndarray | None:
        """Coefficient j moves by eⱼ'H⁻¹(the change in a subject's score), for the Hessian H.

        That is a derivative of their log-likelihood along H⁻¹eⱼ, so differences give it.
        """
        if self._start is None or self._measured is None:
            return None
        (x, layout), nodes = self._start
        rows, design = self._measured.preconditioner, self.design
        along = rows[:, layout.hazard[design.hazard.associations]].T
        along = along @ rows / np.linalg.norm(along, axis=1, keepdims=True)
        study, cohort = replace(self.study, histories=histories), Cohort.of(design, histories)
        ours, theirs = (
            own.weighted(own.weight).slopes(Position(x, layout), nodes, along)
            for own in (self._likelihood, Likelihood(design, study, cohort, self.resources))
        )
        return theirs - ours

    def replicates(self, numbers: Sequence[int], counts: np.ndarray) -> Replicates:
        fits = [self._replicate(own) for own in counts]
        return jax.tree.map(lambda *values: np.stack(values), *fits)

    def _replicate(self, counts: np.ndarray) -> Replicates:
        likelihood, maximum = self._maximise(counts)
        parameters = self._parameters(likelihood, maximum, maximum.state.position.x)
        details = {"quadrature_error": np.array(maximum.check.error)}
        return Replicates(parameters, np.array(int(maximum.status)), details)

    def _maximise(self, counts: np.ndarray) -> tuple[Likelihood, Maximum]:
        likelihood = self._likelihood.weighted(counts)
        start = self._start or (first_guess(likelihood), likelihood.plain_nodes())
        return likelihood, Search(likelihood, self._options).run(*start)

    def _parameters(self, likelihood: Likelihood, maximum: Maximum, x: np.ndarray) -> Parameters:
        at = maximum.state.position.layout.parameters(x)
        limits = (maximum.escape, maximum.unknown, likelihood.pinned)
        escape, unknown, pinned = (np.broadcast_to(limit, at.hazard.shape) for limit in limits)
        theta = divergence.with_finite_limits(at.hazard, pinned)
        at = at._replace(hazard=theta, escape=escape, unknown=unknown, pinned=pinned)
        return self.design.to_user(at)
