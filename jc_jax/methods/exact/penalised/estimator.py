"""The exact fit under a penalty: its scale, its strength, its path, and what it selects."""

from dataclasses import replace
from functools import partial
from itertools import takewhile

import numpy as np

from jc_jax.design.markers.covariance import variances
from jc_jax.design.parameters import UserParameters
from jc_jax.errors import DataError
from jc_jax.guards.text import counted
from jc_jax.likelihood.coordinates import Position, locate
from jc_jax.likelihood.study.likelihood import Likelihood
from jc_jax.methods.base import Estimate, PenaltyPath
from jc_jax.methods.exact.estimator import ExactEstimator
from jc_jax.methods.exact.penalised.plug_in import PlugInFits, StrengthsTried
from jc_jax.methods.exact.search import factor_start
from jc_jax.methods.exact.search.objective import ElasticNet
from jc_jax.methods.exact.search.pilot import pilot
from jc_jax.methods.subsets import deal_into_folds, draw_counts
from jc_jax.numerics.status import Status
from jc_jax.runtime.progress import progress_bar

_LEAST_SD = 0.1
"""The least SD that a true path is taken to have, in SDs of its measurements. With an SD of zero,
its association would have no penalty."""
_STRIDE = 3
"""A path of fits that is needed only for its end takes every third strength."""


class PenalisedEstimator(ExactEstimator):
    """Penalised maximum likelihood.

    The markers are first fitted alone. With their model plugged in, cheap fits of the hazard choose
    the penalty's strength. The joint model is then fitted once, at that strength.
    """

    _tried: StrengthsTried

    def _first_position(self) -> Position:
        position = self._fit_markers(super()._first_position())
        fits = PlugInFits(self._likelihood, position.parameters, self._penalty)
        self._tried = self._try_strengths(fits)
        strengths = self._tried.strength[self._tried.chosen :: -_STRIDE][::-1]
        self._penalty = self._penalty._replace(strength=float(strengths[-1]))
        return locate(self.design, position.parameters._replace(hazard=fits.path(strengths)[-1]))

    def _fit_markers(self, start: Position) -> Position:
        """Fit the markers with no association, which also settles the scale of the penalty."""
        frozen, asked = ElasticNet.at_zero(len(self.design.hazard.features)), self._options.penalty
        self._likelihood, start = pilot(self._likelihood, start, frozen)
        everyone = self._likelihood.weighted()
        position = factor_start.markers_alone(everyone, start).position
        scale = _true_sds(everyone, position).clip(_LEAST_SD)
        self._penalty = ElasticNet(scale, asked.mixture, asked.strength or 0.0)
        return position

    def _try_strengths(self, fits: PlugInFits) -> StrengthsTried:
        """Cross-validate the strengths or, if one is fixed, list those that lead to it."""
        if (fixed := self._options.penalty.strength) is not None:
            stronger = takewhile(lambda strength: strength > 1.05 * fixed, fits.strengths())
            strengths = np.array([*stronger, fixed])
            return StrengthsTried(strengths, *np.full((2, len(strengths)), np.nan))
        folds, usage = self._options.penalty.folds, self.study.usage
        if min(usage.events, usage.clusters or usage.subjects) < folds:
            units = "clusters" if usage.events >= folds else "events"
            raise DataError(
                f"The penalty's strength cannot be chosen in {folds} folds from fewer {units} than "
                "that. Fix it, as in Penalty(strength=4), or use fewer folds."
            )
        with progress_bar("Strengths", 0, None, self.resources.progress) as advance:
            return fits.cross_validate(deal_into_folds(self.study, folds, self.seed), advance)

    def point(self) -> Estimate:
        estimate = super().point()
        penalty, asked, hazard = self._penalty, self._options.penalty, self.design.hazard
        details = {"penalty": asked.kind, "penalty_strength": penalty.strength}
        estimate = replace(estimate, details=estimate.details | details)
        if estimate.optimisations[0].status == Status.NOT_FINITE:
            return estimate
        # The joint fit's model of the markers is plugged in, so the path meets the estimate.
        fits = PlugInFits(self._likelihood, self.design.to_standard(estimate.parameters), penalty)
        strengths = self._tried.strength
        path = hazard.to_user(fits.path(strengths))[:, hazard.associations]
        path[strengths == penalty.strength] = estimate.parameters.hazard[hazard.associations]
        frequency = np.full(penalty.size, np.nan)
        if resamples := asked.resamples * (asked.mixture > 0):
            size, cluster = len(self.study.event), self.study.cluster
            counts = partial(draw_counts, self.seed, subjects=size, cluster=cluster)
            with progress_bar("Resamples", 0, resamples, self.resources.progress) as advance:
                frequency = fits.selection_frequency(counts, resamples, advance)
        sd = penalty.scale / hazard.to_user.diagonal
        notes = (*estimate.notes, *self._notes())
        return replace(estimate, path=PenaltyPath(*self._tried, path, sd, frequency), notes=notes)

    def _notes(self) -> list[str]:
        """Say so if cross-validation shows no use for the markers, or none for the penalty."""
        strengths, deviance, std_error = self._tried
        if np.isnan(deviance).all():
            return []
        if deviance[0] < 2 * std_error[0] or not deviance[0]:
            return [
                f"In cross-validation the {counted(len(self.design.model.markers), 'markers')} "
                "predict the events no better than none, to within two standard errors. What the "
                "penalty leaves of their associations may be chance."
            ]
        weakest = "Cross-validation chose the weakest penalty that is tried, so none may be needed."
        return [weakest] if self._tried.chosen == len(strengths) - 1 else []

    def point_near(self, parameters: UserParameters) -> Estimate:
        at, count = self.design.to_standard(parameters), len(self.design.hazard.features)
        unassociated = at._replace(hazard=np.r_[np.zeros(count), at.hazard[count:]])
        self._fit_markers(locate(self.design, unassociated))
        return super().point_near(parameters)


def _true_sds(likelihood: Likelihood, position: Position) -> np.ndarray:
    """The SD between subjects of what each association multiplies, over the time at risk."""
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
    variance = variances(position.markers.covariance, hazard.loading, gram, len(hazard.labels))
    return np.sqrt(variance[hazard.associations])
