"""The exact fit under a penalty: its scale, its strength, its path, and what it selects."""

from dataclasses import replace
from functools import partial
from itertools import takewhile

import numpy as np

from jc_jax.design.markers.covariance import variances
from jc_jax.design.parameters import StandardParameters, UserParameters
from jc_jax.errors import DataError
from jc_jax.guards.text import counted
from jc_jax.likelihood.coordinates import Position, locate
from jc_jax.likelihood.study.likelihood import Likelihood
from jc_jax.methods.base import Estimate, PenaltyPath
from jc_jax.methods.exact.estimator import ExactEstimator
from jc_jax.methods.exact.penalised.plug_in import Choice, Held
from jc_jax.methods.exact.penalised.shrinkage import Shrinkage
from jc_jax.methods.exact.penalty import Penalty
from jc_jax.methods.exact.search import factor_start
from jc_jax.methods.exact.search.pilot import pilot
from jc_jax.methods.subsets import deal, draw_counts
from jc_jax.numerics.status import Status
from jc_jax.runtime.progress import progress_bar

_LEAST_SD = 0.1
"""Of a true path, in SDs of the measurements. With none, its association would have no penalty."""
_STRIDE = 3
"""A walk that is only to arrive somewhere skips strengths."""


class PenalisedEstimator(ExactEstimator):
    """The markers are fitted alone first, and the joint model once, at the chosen strength."""

    _choice: Choice

    @property
    def _penalty(self) -> Penalty:
        assert self._options.penalty is not None
        return self._options.penalty

    def _begin(self) -> Position:
        position = self._markers_alone(factor_start.start(self._whole), self._penalty.strength)
        assert self._likelihood.shrinkage is not None
        held = Held(self._likelihood, position.parameters, self._likelihood.shrinkage)
        self._choice = self._chosen(held)
        way = self._choice.strength[self._choice.position :: -_STRIDE][::-1]
        self._likelihood.shrinkage = self._likelihood.shrinkage._replace(strength=float(way[-1]))
        return locate(self.design, position.parameters._replace(hazard=held.path(way)[-1]))

    def _markers_alone(self, start: Position, strength: float | None) -> Position:
        """Fit them with no association, which also settles the scale of the penalty."""
        count = len(self.design.hazard.features)
        self._likelihood, start = pilot(self._likelihood.penalised(Shrinkage.at_zero(count)), start)
        position = factor_start.markers_alone(self._whole, start).position
        scale = true_sds(self._whole, position.parameters).clip(_LEAST_SD)
        self._likelihood.shrinkage = Shrinkage(scale, self._penalty.mixture, strength or 0.0)
        return position

    def _chosen(self, held: Held) -> Choice:
        if (fixed := self._penalty.strength) is not None:
            strengths = np.array(
                [*takewhile(lambda one: one > 1.05 * fixed, held.strengths()), fixed]
            )
            return Choice(strengths, *np.full((2, len(strengths)), np.nan))
        folds, usage = self._penalty.folds, self.study.usage
        if min(usage.events, usage.clusters or usage.subjects) < folds:
            units = "clusters" if usage.events >= folds else "events"
            raise DataError(
                f"The penalty's strength cannot be chosen in {folds} folds from fewer {units} than "
                "that. Fix it, as in Penalty(strength=4), or use fewer folds."
            )
        with progress_bar("Strengths", 0, None, self.resources.progress) as advance:
            return held.cross_validate(deal(self.study, folds, self.seed), advance)

    def point(self) -> Estimate:
        estimate = super().point()
        shrinkage, penalty, hazard = self._likelihood.shrinkage, self._penalty, self.design.hazard
        assert shrinkage is not None
        details = {"penalty": penalty.kind, "penalty_strength": shrinkage.strength}
        estimate = replace(estimate, details=estimate.details | details)
        if estimate.optimisations[0].status == Status.NOT_FINITE:
            return estimate
        # With the markers' model of the joint fit, so that the path passes through the estimate.
        at, strengths = self.design.to_standard(estimate.parameters), self._choice.strength
        held, frequency = (
            Held(self._likelihood, at, shrinkage),
            np.full(len(shrinkage.scale), np.nan),
        )
        path = hazard.to_user(held.path(strengths))[:, hazard.associations]
        path[strengths == shrinkage.strength] = estimate.parameters.hazard[hazard.associations]
        if resamples := penalty.resamples * (penalty.mixture > 0):
            size, cluster = len(self.study.event), self.study.cluster
            counts = partial(draw_counts, self.seed, subjects=size, cluster=cluster)
            with progress_bar("Resamples", 0, resamples, self.resources.progress) as advance:
                frequency = held.selected(counts, resamples, advance)
        sd = shrinkage.scale / hazard.to_user.diagonal
        found = PenaltyPath(*self._choice, path, sd, frequency)
        return replace(estimate, path=found, notes=(*estimate.notes, *self._notes()))

    def _notes(self) -> list[str]:
        strengths, deviance, error = self._choice
        if np.isnan(deviance).all():
            return []
        if deviance[0] < 2 * error[0] or not deviance[0]:
            return [
                f"In cross-validation the {counted(len(self.design.model.markers), 'markers')} "
                "predict the events no better than none, to within two standard errors. What the "
                "penalty leaves of their associations may be chance."
            ]
        weakest = "Cross-validation chose the weakest penalty that is tried, so none may be needed."
        return [weakest] * (self._choice.position == len(strengths) - 1)

    def point_near(self, parameters: UserParameters) -> Estimate:
        at, first = self.design.to_standard(parameters), len(self.design.hazard.features)
        alone = at._replace(hazard=np.r_[np.zeros(first), at.hazard[first:]])
        self._markers_alone(locate(self.design, alone), self._penalty.strength)
        return super().point_near(parameters)


def true_sds(likelihood: Likelihood, at: StandardParameters) -> np.ndarray:
    """The SD between subjects of what each association multiplies, over the time at risk."""
    assert at.markers is not None
    hazard, grams, total = likelihood.design.hazard, [], 0.0
    for who, cohort, outcomes in likelihood.groups:
        exposure = outcomes.counted * likelihood.real_weight[who]
        total += exposure.sum()
        if cohort.basis is None:
            grams.append(np.diag(exposure.sum(axis=1)))
        else:
            rows = zip(cohort.basis[..., :], exposure, strict=True)
            grams += [(functions * weight) @ functions.T for functions, weight in rows]
    gram = np.sum(grams, axis=0) * len(hazard.causes) / total
    found = variances(at.markers.covariance, hazard.loading, gram, len(hazard.labels))
    return np.sqrt(found[hazard.associations])
