"""The exact fit of a study, and of its resamples."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jc_jax.data.study import Histories, Study
from jc_jax.design import Design
from jc_jax.design.markers.working import with_working_values
from jc_jax.design.parameters import UserParameters
from jc_jax.likelihood import divergence
from jc_jax.likelihood.coordinates import Position, locate
from jc_jax.likelihood.hessian import Hessian
from jc_jax.likelihood.quadrature.adaptive import Quadrature
from jc_jax.likelihood.quadrature.time_rule import TimeRule
from jc_jax.likelihood.study.likelihood import Likelihood
from jc_jax.likelihood.study.point import EvaluatedPoint
from jc_jax.methods.base import Estimate, Estimator, Optimisation, Replicates, generator
from jc_jax.methods.exact import Exact
from jc_jax.methods.exact.forecast import foresee_fit
from jc_jax.methods.exact.inference import subspace, wald
from jc_jax.methods.exact.inference.caveats import Caveats
from jc_jax.methods.exact.inference.jackknife import Jackknife
from jc_jax.methods.exact.inference.sandwich import sandwich
from jc_jax.methods.exact.inference.sharpened import sharpened
from jc_jax.methods.exact.remeasuring import Neighbourhood
from jc_jax.methods.exact.search import factor_start
from jc_jax.methods.exact.search.guess import first_guess
from jc_jax.methods.exact.search.ledger import Ledger
from jc_jax.methods.exact.search.objective import NO_PENALTY, Objective
from jc_jax.methods.exact.search.pilot import matching, pilot
from jc_jax.methods.exact.search.preconditioner import (
    can_measure_hessian,
    precondition,
)
from jc_jax.methods.exact.search.rounds import Search
from jc_jax.methods.exact.search.sampling import (
    is_worth_sampling,
    placed_within,
    sampling_error,
    subsamples,
)
from jc_jax.methods.exact.search.verdict import Maximum
from jc_jax.methods.leverage import cluster_details
from jc_jax.numerics.status import Status
from jc_jax.runtime.resources import Resources

_MOST_COVARIED = 200
"""A fit of one cause keeps the covariance of up to this many coefficients of its hazard."""
_ROUGH_TOLERANCE = 0.1
"""The standard errors by which `point_near` may miss the maximum, in all parameters together."""


class Start(NamedTuple):
    """Where a search starts, and by which rule."""

    position: Position
    quadrature: Quadrature
    guide: Hessian | None = None
    """About the Hessian at that position, if one is known."""

    @classmethod
    def after(cls, maximum: Maximum, scale: float = 1.0) -> "Start":
        """The start for data like those of a maximum, with `scale` times as much information."""
        holds_measurements, hessian = maximum.checked.needs is not None, maximum.hessian
        quadrature = maximum.point.quadrature if holds_measurements else maximum.checked
        if hessian is None or hessian.is_flat:
            return cls(maximum.point.position, quadrature)
        guide = Hessian(hessian.directions / np.sqrt(scale), hessian.curvatures)
        return cls(maximum.point.position, quadrature, guide)


class ExactEstimator(Estimator):
    """Maximum likelihood. A resample's counts are weights, and it starts at the study's maximum."""

    def __init__(
        self, design: Design, study: Study, seed: int, resources: Resources, options: Exact
    ) -> None:
        super().__init__(design, study, seed, resources, options.is_penalised)
        self._options, self._penalty = options, NO_PENALTY
        self._likelihood = Likelihood(design, study, self.observed, resources)
        # This lets go of a large study's second copy.
        self.observed, self.cohort = self._likelihood.arrangement.observed, self._likelihood.cohort
        self._start: Start | None = None
        self._neighbourhood: Neighbourhood | None = None

    def point(self) -> Estimate:
        """Find the maximum, and add its standard errors, its draws and its caveats."""
        foresee_fit(self._likelihood, self._options)
        objective, maximum, time_rule = self._maximise_study()
        likelihood, position = objective.likelihood, maximum.point.position
        if maximum.status == Status.CONVERGED:
            self._start = Start.after(maximum)
        parameters = self._parameters(likelihood, maximum, position.x)
        caveats = Caveats(likelihood, maximum, self.design.table.values(parameters))
        weights = self.study.weights
        log_likelihood = maximum.check.log_likelihood * weights.mean()
        estimate = Estimate(
            parameters,
            (Optimisation("joint likelihood", "", maximum.status, maximum.evaluations),),
            log_likelihood=float(log_likelihood + likelihood.change_of_scale @ weights),
        )
        if not objective.is_penalised:
            is_independent = self.study.weight is None and self.study.cluster is None
            estimate = replace(
                estimate,
                free_parameters=_count_free(self.design, position) if is_independent else None,
                std_error=np.full(len(self.design.table.labels), np.nan),
            )
            if maximum.converged:
                estimate = self._with_errors(estimate, objective, maximum, caveats)
        details, warnings = time_rule.findings(self.design)
        return replace(
            estimate,
            flags=estimate.flags | caveats.flags,
            details=caveats.details | details | estimate.details,
            notes=tuple(caveats.notes),
            warnings=(*caveats.warnings, *warnings, *estimate.warnings),
        )

    def _maximise_study(self) -> tuple[Objective, Maximum, TimeRule]:
        """Find the study's maximum, and find it again if the rule over time proves too coarse."""
        design = self.design
        if not self._start_from_sample() and (
            self.cohort.values or design.model.factors is not None or self._options.is_penalised
        ):
            position = self._first_position()
            self._likelihood, position = pilot(self._likelihood, position, self._penalty)
            self._start = Start(position, self._likelihood.plain_quadrature())
        self.study = self._likelihood.study
        study, objective = self.study, self._objective()
        maximum = self._maximise(objective, needs_hessian=True)
        if maximum.status != Status.CONVERGED:
            return objective, maximum, TimeRule()
        time_rule = TimeRule.sufficient(design, study, maximum.point.position.parameters)
        if time_rule.order > self._likelihood.order:
            self._start = Start.after(maximum)
            del objective, maximum
            self._lay_out(study, time_rule.order)
            objective = self._objective()
            maximum = self._maximise(objective, needs_hessian=True)
        return objective, maximum, time_rule

    def _start_from_sample(self) -> bool:
        """Fit a sample of a large study, and prepare its search by that. Say whether it was done.

        The sample also settles the working values and the rule over time, each of which would
        otherwise take several layouts of the whole study.
        """
        if self._options.is_penalised or not is_worth_sampling(self._objective()):
            return False
        design, study = self.design, self.study
        sample, scale, who = next(subsamples(self._likelihood, study.event_time))
        sample, position = pilot(sample, first_guess(sample))
        search = Search(Objective(sample.weighted()), None, self._options.max_nodes)
        maximum = search.run(position, sample.plain_quadrature(), needs_hessian=True)
        if maximum.status != Status.CONVERGED or maximum.unknown.any():
            return False
        if maximum.hessian is None:
            rough = precondition(search.objective, maximum.point.position, maximum.point.evaluation)
            maximum = maximum._replace(hessian=search.ledger.hessian(maximum.point, rough))
        start = Start.after(maximum, scale)
        at = start.position.parameters
        order = TimeRule.sufficient(design, study, at).order
        if self.cohort.values:
            study = replace(study, histories=with_working_values(design, study.histories, at))
        if self.cohort.values or order > self._likelihood.order:
            self._lay_out(study, order)
        quadrature = self._likelihood.quadrature_like(start.quadrature)
        if quadrature.needs is None:  # Those who are hard to place are in the sample.
            quadrature = placed_within(quadrature, who, maximum.point.adapted)
        self._start = start._replace(quadrature=quadrature)
        return True

    def _lay_out(self, study: Study, order: int) -> None:
        """Lay the study out anew, after freeing the old layout, which may take much memory."""
        del self._likelihood, self.observed, self.cohort
        self._likelihood = Likelihood.of(self.design, study, self.resources, order)
        self.observed, self.cohort = self._likelihood.arrangement.observed, self._likelihood.cohort

    def _first_position(self) -> Position:
        """Where the search starts, in a model for which the `first_guess` may not do."""
        return factor_start.start(self._likelihood.weighted())

    def _with_errors(
        self, estimate: Estimate, objective: Objective, maximum: Maximum, caveats: Caveats
    ) -> Estimate:
        """Add the standard errors, and draws from the normal approximation at the maximum.

        They come from the Hessian, with a jackknife for clusters, or a sandwich for weights alone.
        """
        design, likelihood, point = self.design, objective.likelihood, maximum.point
        hessian = self._hessian_for_errors(objective, maximum, caveats)
        if maximum.status == Status.CONVERGED:
            found = point.position, point.quadrature, point.gradient
            picklable = hessian._replace(draw_rest=None)  # A process pool cannot take a closure.
            self._neighbourhood = Neighbourhood(self._likelihood, *found, picklable)
        if hessian.sampled:
            caveats.add_sampled_hessian(hessian.sampled)
        jackknife = weighted = None
        if (cluster := self.study.cluster) is not None:
            jackknife = Jackknife(likelihood, point, hessian, cluster)
            freedom, (flags, warnings) = jackknife.adjustment.freedom, jackknife.lone_rows()
            of_hazard = freedom[: len(design.hazard.labels)]
            details = cluster_details(cluster, self.study.weight, of_hazard)
            estimate = replace(
                estimate, freedom=freedom, flags=flags, details=details, warnings=warnings
            )
        elif self.study.weight is not None:
            weighted = sandwich(likelihood, point, hessian)
            details = {"degrees_of_freedom": weighted.degrees_of_freedom}
            estimate = replace(estimate, details=details)
        rng = generator(self.seed, "exact")
        normal = wald.approximate(design, point.position, hessian, rng, jackknife or weighted)
        caveats.add_flat(normal.flat)
        if maximum.status == Status.CONVERGED:
            caveats.add_changes(wald.changes_over_time(design, point.position, normal, jackknife))
        root = normal.hazard_root
        is_kept = design.model.competes or root.shape[1] <= _MOST_COVARIED
        return replace(
            estimate,
            std_error=np.where(caveats.no_error, np.nan, normal.std_error),
            draws=self._parameters(likelihood, maximum, normal.draws[None]),
            hazard_covariance=root.T @ root if is_kept else None,
        )

    def _hessian_for_errors(
        self, objective: Objective, maximum: Maximum, caveats: Caveats
    ) -> Hessian:
        """Take the search's Hessian if it has one that is good enough, and otherwise measure it."""
        likelihood, point, rough = objective.likelihood, maximum.point, maximum.hessian
        if self.design.hazard.is_linear:
            return rough or self._affordable_hessian(objective, point, caveats)
        # The information about a curve is a higher moment of the random effects than a rough rule
        # gets right. That rule's standard errors may be 5% off.
        point = likelihood.at(point.position, maximum.checked.for_second_derivatives(point.adapted))
        hessian = None
        if rough and not (rough.is_flat or rough.sampled):
            hessian = sharpened(rough, likelihood, point)
        return hessian or self._affordable_hessian(objective, point, caveats)

    def _affordable_hessian(
        self, objective: Objective, point: EvaluatedPoint, caveats: Caveats
    ) -> Hessian:
        """Measure the whole Hessian, or else as much as the hazard's standard errors need."""
        preconditioner = precondition(objective, point.position, point.evaluation)
        if can_measure_hessian(objective, point.position):
            ledger = Ledger(objective, sampling_error(self._options.tolerance))
            return ledger.hessian(point, preconditioner)
        hessian, change = subspace.measure_for_hazard(objective, point, preconditioner)
        caveats.add_partial_hessian(len(hessian.curvatures), change)
        return hessian

    def point_near(self, parameters: UserParameters) -> Estimate:
        objective = self._objective()
        is_costly = self.design.term.has_many_rows or self.cohort.values
        if not objective.is_large and (not is_costly or parameters.limit.any()):
            return self.point()
        start = locate(self.design, self.design.to_standard(parameters))
        likelihood, tolerance = objective.likelihood, self._options.tolerance
        if self.cohort.values:
            likelihood = matching(self._likelihood, start.parameters).weighted()
        tolerance = tolerance if self.cohort.values else _ROUGH_TOLERANCE
        search = Search(Objective(likelihood, self._penalty), tolerance, self._options.max_nodes)
        maximum = search.run_roughly(start, likelihood.plain_quadrature())
        if maximum.status != Status.CONVERGED and not objective.is_large:
            return self.point()
        return Estimate(self._parameters(likelihood, maximum, maximum.point.position.x))

    def shifts_with(self, histories: Histories) -> np.ndarray | None:
        return self._neighbourhood and self._neighbourhood.shifts_with(histories)

    def point_with(self, histories: Histories) -> Estimate | None:
        near = self._neighbourhood
        if near is None or near.hessian.is_flat or near.likelihood.weighted().pinned.any():
            return None
        if len(near.hessian.curvatures) < len(near.position.x):  # Only a part was measured.
            return None
        at = near.maximum_with(histories)
        return at and Estimate(self.design.to_user(at))

    def replicates(self, numbers: Sequence[int], counts: np.ndarray) -> Replicates:
        """Fit the resamples one after another, whatever `vmap_width` is.

        A search decides too much between two evaluations for several to share a compiled call.
        """
        return jax.tree.map(lambda *values: np.stack(values), *map(self._replicate, counts))

    def _replicate(self, counts: np.ndarray) -> Replicates:
        likelihood = self._likelihood.weighted(counts, is_one_of_many=True)
        maximum = self._maximise(Objective(likelihood, self._penalty))
        parameters = self._parameters(likelihood, maximum, maximum.point.position.x)
        details = {"quadrature_error": np.array(maximum.check.error)}
        return Replicates(parameters, np.array(int(maximum.status)), details)

    def _objective(self) -> Objective:
        """The objective of the study itself, which has every subject once."""
        return Objective(self._likelihood.weighted(), self._penalty)

    def _maximise(self, objective: Objective, needs_hessian: bool = False) -> Maximum:
        likelihood, options = objective.likelihood, self._options
        start = self._start or Start(first_guess(likelihood), likelihood.plain_quadrature())
        search = Search(objective, options.tolerance, options.max_nodes)
        return search.run(start.position, start.quadrature, needs_hessian, start.guide)

    def _parameters(
        self, likelihood: Likelihood, maximum: Maximum, x: np.ndarray
    ) -> UserParameters:
        """Read free vectors on the user's scale, with the infinite limits that the maximum has."""
        at = maximum.point.position.layout.parameters(x)
        limits = (maximum.diverging, maximum.unknown, likelihood.pinned)
        diverging, unknown, pinned = (np.broadcast_to(limit, at.hazard.shape) for limit in limits)
        theta = divergence.with_finite_limits(at.hazard, pinned)
        at = at._replace(hazard=theta, diverging=diverging, unknown=unknown, pinned=pinned)
        return self.design.to_user(at)


def _count_free(design: Design, position: Position) -> int:
    """Count the parameters that the data can determine, as the AIC needs them.

    A rotation of the factors changes nothing, and ΛΛ' + D has no more than a whole matrix has.
    """
    if not (factors := int(design.model.factors or 0)):
        return len(position.x)
    sizes = design.paths.random.sum(axis=1)
    effects = int(sizes.sum())
    in_vector = effects * factors + int(sizes @ (sizes + 1)) // 2
    rotations, in_whole_matrix = factors * (factors - 1) // 2, effects * (effects + 1) // 2
    return len(position.x) - in_vector + min(in_vector - rotations, in_whole_matrix)
