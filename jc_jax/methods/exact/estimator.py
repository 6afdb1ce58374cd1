"""The exact fit of a study, and of its resamples."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from jc_jax.data.study import Histories, Study
from jc_jax.design import Design
from jc_jax.design.hazard.timeline import ORDERS, observe, remeasured
from jc_jax.design.parameters import UserParameters
from jc_jax.likelihood import divergence
from jc_jax.likelihood.coordinates import Position, locate
from jc_jax.likelihood.maximum import evaluate
from jc_jax.likelihood.quadrature.nodes import Nodes
from jc_jax.likelihood.study.likelihood import Likelihood, State
from jc_jax.likelihood.study.lockstep import Lockstep
from jc_jax.methods.base import Estimate, Estimator, Optimisation, Replicates, generator
from jc_jax.methods.exact import Exact
from jc_jax.methods.exact.inference import subspace, wald
from jc_jax.methods.exact.inference.caveats import Caveats
from jc_jax.methods.exact.inference.jackknife import ONE_CLUSTER, Jackknife
from jc_jax.methods.exact.inference.sandwich import sandwich
from jc_jax.methods.exact.search import curvature, factor_start
from jc_jax.methods.exact.search.guess import first_guess
from jc_jax.methods.exact.search.pilot import matching, pilot
from jc_jax.methods.exact.search.rounds import Maximum, Search
from jc_jax.methods.exact.search.time_rule import finer_order, time_findings
from jc_jax.methods.exact.search.wide_search import WideSearch, search
from jc_jax.methods.leverage import cluster_details
from jc_jax.numerics.status import Status
from jc_jax.runtime.resources import Resources
from jc_jax.runtime.width import width

_ROUGH_RULE = 2
"""Seven nodes per dimension are enough for a difference of two scores."""
_ROUGH_TOLERANCE = 0.1
"""It is mostly met by the log-likelihood last, when the estimates are several times as close."""


class ExactEstimator(Estimator):
    """A resample's counts are weights, and its search starts from the study's maximum."""

    def __init__(
        self, design: Design, study: Study, seed: int, resources: Resources, options: Exact
    ) -> None:
        super().__init__(design, study, seed, resources, options.is_penalised)
        self._options = options
        self._likelihood = Likelihood(design, study, self.observed, resources)
        # This lets go of a large study's second copy.
        self.observed, self.cohort = self._likelihood.observed, self._likelihood.cohort
        self._order = ORDERS[0]
        self._start: tuple[Position, Nodes] | None = None
        self._measured: curvature.Hessian | None = None

    @property
    def replicate_bytes(self) -> float:
        return 8.0 * (self._likelihood.subjects + 2 * len(self.design.table.labels))

    @property
    def _whole(self) -> Likelihood:
        """That of the study itself."""
        return self._likelihood.weighted(np.ones(len(self.study.event)))

    def point(self) -> Estimate:
        likelihood, maximum, time_error = self._maximise_finely()
        state, position = maximum.state, maximum.state.position
        if maximum.status == Status.CONVERGED:
            self._start = position, maximum.rough or state.nodes
        parameters = self._parameters(likelihood, maximum, position.x)
        caveats = Caveats(likelihood, maximum, self.design.table.values(parameters))
        is_plain, draws, covariance = likelihood.shrinkage is None, None, None
        std_error = np.full(len(self.design.table.labels), np.nan)
        independent = self.study.weight is None and self.study.cluster is None
        weighted, jackknife = None, None
        if state.status == Status.CONVERGED and is_plain:
            measured = maximum.measured or _hessian(likelihood, state, caveats)
            self._measured = measured._replace(rest=None)  # a process pool could not take that
            if self.study.cluster is not None:
                jackknife = Jackknife(likelihood, state, measured)
            elif self.study.weight is not None:
                weighted = sandwich(likelihood, state, measured)
            rng = generator(self.seed, "exact")
            normal = wald.approximate(self.design, position, measured, rng, jackknife or weighted)
            caveats.flat(normal.flat)
            if maximum.status == Status.CONVERGED:
                caveats.changes(wald.changes_over_time(self.design, position, normal, jackknife))
            std_error = np.where(caveats.no_error, np.nan, normal.std_error)
            draws = self._parameters(likelihood, maximum, normal.draws[None])
            if self.design.model.competes:
                covariance = normal.hazard_root.T @ normal.hazard_root
        details, warnings = time_findings(self.design, self._order, time_error)
        if weighted is not None:
            details["degrees_of_freedom"] = weighted.degrees_of_freedom
        weights = self.study.weights
        estimate = Estimate(
            parameters,
            (Optimisation("joint likelihood", "", maximum.status, maximum.evaluations),),
            log_likelihood=float(
                maximum.check.log_likelihood * weights.mean() + likelihood.change_of_scale @ weights
            ),
            free_parameters=_free(self.design, position) if independent and is_plain else None,
            std_error=std_error if is_plain else None,
            draws=draws,
            flags=caveats.flags,
            details=caveats.details | details,
            notes=tuple(caveats.notes),
            warnings=(*caveats.warnings, *warnings),
            hazard_covariance=covariance,
        )
        return estimate if jackknife is None else self._with_clusters(estimate, jackknife)

    def _with_clusters(self, estimate: Estimate, jackknife: Jackknife) -> Estimate:
        freedom, (lone_rows, warnings) = jackknife.adjustment.freedom, jackknife.lone_rows()
        details = cluster_details(self.study, freedom[: len(self.design.hazard.labels)])
        return replace(
            estimate,
            freedom=freedom,
            flags=dict.fromkeys(lone_rows, ONE_CLUSTER) | estimate.flags,
            details=estimate.details | details,
            warnings=(*estimate.warnings, *warnings),
        )

    def point_near(self, parameters: UserParameters) -> Estimate:
        likelihood = self._likelihood.weighted(everyone := np.ones(len(self.study.event)))
        is_dear = self.design.term.has_many_rows or self.cohort.values or likelihood.is_large
        if not is_dear or (parameters.limit.any() and not likelihood.is_large):
            return self.point()
        start = locate(self.design, self.design.to_standard(parameters))
        if self.cohort.values:
            likelihood = matching(self._likelihood, start.parameters).weighted(everyone)
            nodes = likelihood.at(start, likelihood.plain_nodes()).adapted
            maximum = WideSearch(likelihood, self._options).roughly(start, nodes)
        else:
            maximum = self._roughly(likelihood, start)
        if maximum.status != Status.CONVERGED and not likelihood.is_large:
            return self.point()
        return Estimate(self._parameters(likelihood, maximum, maximum.state.position.x))

    def _roughly(self, likelihood: Likelihood, start: Position) -> Maximum:
        nodes = likelihood.at(start, likelihood.plain_nodes()).adapted._replace(
            refinement=_ROUGH_RULE
        )
        nodes = nodes._replace(lags=tuple(lag and _ROUGH_RULE + 1 for lag in nodes.lags))
        options = replace(self._options, tolerance=_ROUGH_TOLERANCE)
        return Search(likelihood, options).run(start, nodes)

    def _begin(self) -> Position:
        return factor_start.start(self._whole)

    def _maximise_finely(self) -> tuple[Likelihood, Maximum, float]:
        """Maximise again if the rule over time is too coarse, and give that rule's error."""
        design = self.design
        if self.cohort.values or self._likelihood.is_large or self._options.is_penalised:
            position = self._begin()
            self._likelihood, position = pilot(self._likelihood, position)
            self.study = self._likelihood.study
            self._start = position, self._likelihood.plain_nodes()
        study, likelihood = self.study, self._whole
        maximum = self._maximise(likelihood, needs_hessian=True)
        if maximum.status != Status.CONVERGED:
            return likelihood, maximum, 0.0
        state = maximum.state
        order, error = finer_order(design, study, state.position.parameters, self._order)
        if order == self._order:
            return likelihood, maximum, error
        self._order, self._start = order, (state.position, maximum.rough or state.nodes)
        finer = Likelihood(design, study, observe(design, study, order), self.resources)
        self._likelihood = finer.penalised(likelihood.shrinkage)
        likelihood = self._whole
        return likelihood, self._maximise(likelihood, needs_hessian=True), error

    def shifts_with(self, histories: Histories) -> np.ndarray | None:
        """Coefficient j moves by eⱼ'H⁻¹(the change in a subject's score), for the Hessian H.

        That is a derivative of their log-likelihood along H⁻¹eⱼ, so differences give it.
        """
        if self._start is None or self._measured is None:
            return None
        (x, layout), nodes = self._start
        if not self.cohort.values:
            nodes = nodes._replace(refinement=min(nodes.refinement, _ROUGH_RULE))
        rows, design = self._measured.preconditioner, self.design
        along = rows[:, layout.hazard[design.hazard.associations]].T
        along = along @ rows / np.linalg.norm(along, axis=1, keepdims=True)
        study = replace(self.study, histories=histories)
        observed = remeasured(design, study, self._likelihood.observed)
        other = Likelihood(design, study, observed, self.resources)
        ours, theirs = (
            own.weighted(np.ones(own.subjects)).slopes(Position(x, layout), nodes, along)
            for own in (self._likelihood, other)
        )
        return (theirs - ours) * other.weight[: other.subjects]

    def replicates(self, numbers: Sequence[int], counts: np.ndarray) -> Replicates:
        lanes, fits = width(self.resources, self._likelihood.working_bytes), []
        for first in range(0, len(counts), lanes):
            fits += self._together(counts[first : first + lanes], lanes)
        return jax.tree.map(lambda *values: np.stack(values), *fits)

    def _together(self, counts: np.ndarray, lanes: int) -> list[Replicates]:
        if lanes == 1:
            return [self._replicate(None, counts[0])]
        resources, static = (
            replace(self.resources, vmap_width=lanes),
            self._likelihood.static,
        )
        lockstep = Lockstep(lambda problems, data: evaluate(problems, resources, (data,), **static))
        return lockstep.run(partial(self._replicate, lockstep), list(counts))

    def _replicate(self, lockstep: Lockstep | None, counts: np.ndarray) -> Replicates:
        likelihood = self._likelihood.weighted(counts)
        likelihood.is_one_of_many, likelihood.lockstep = True, lockstep
        maximum = self._maximise(likelihood)
        parameters = self._parameters(likelihood, maximum, maximum.state.position.x)
        details = {"quadrature_error": np.array(maximum.check.error)}
        return Replicates(parameters, np.array(int(maximum.status)), details)

    def _maximise(self, likelihood: Likelihood, needs_hessian: bool = False) -> Maximum:
        start = self._start or (first_guess(likelihood), likelihood.plain_nodes())
        return search(likelihood, self._options, needs_hessian).run(*start)

    def _parameters(
        self, likelihood: Likelihood, maximum: Maximum, x: np.ndarray
    ) -> UserParameters:
        at = maximum.state.position.layout.parameters(x)
        limits = (maximum.diverging, maximum.unknown, likelihood.pinned)
        diverging, unknown, pinned = (np.broadcast_to(limit, at.hazard.shape) for limit in limits)
        theta = divergence.with_finite_limits(at.hazard, pinned)
        at = at._replace(hazard=theta, diverging=diverging, unknown=unknown, pinned=pinned)
        return self.design.to_user(at)


def _hessian(likelihood: Likelihood, state: State, caveats: Caveats) -> curvature.Hessian:
    """The whole one, or else as much of it as the hazard's standard errors need."""
    rows = curvature.precondition(likelihood, state.position, state.evaluation)
    if curvature.can_measure(likelihood, state.position):
        return curvature.measure(likelihood, state, rows)
    measured, change = subspace.measure_hazard(likelihood, state, rows)
    caveats.hazard_alone(len(measured.curvatures), change)
    return measured


def _free(design: Design, position: Position) -> int:
    """The parameters, less the rotations of any factors. Σ has no more than a whole matrix has."""
    if not (count := int(design.model.factors or 0)):
        return len(position.x)
    sizes = design.paths.random.sum(axis=1)
    effects, own = int(sizes.sum()), int(sizes @ (sizes + 1)) // 2
    of_sigma = min(effects * count - count * (count - 1) // 2 + own, effects * (effects + 1) // 2)
    return len(position.x) - effects * count - own + of_sigma
