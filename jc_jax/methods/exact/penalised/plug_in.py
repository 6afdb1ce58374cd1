"""Penalised fits of the hazard alone, with an estimate of the markers' model plugged in.

Each subject's random effects given their markers are then worked out once. That serves every
strength, fold and resample, and each fit has only θ to find.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jc_jax.design.parameters import StandardParameters
from jc_jax.likelihood.coordinates import locate_hazard
from jc_jax.likelihood.study.likelihood import Likelihood
from jc_jax.likelihood.study.point import EvaluatedPoint
from jc_jax.methods.exact.search.objective import ElasticNet, Objective
from jc_jax.methods.exact.search.optimiser import maximise
from jc_jax.methods.exact.search.preconditioner import precondition
from jc_jax.runtime.threads import in_threads

_STEPS, _NEAR = 150, 0.01
"""The most evaluations of one fit, and the standard errors by which a coefficient may miss."""
_RULE = 2
"""The refinement, which has seven nodes where the integrand is most curved. A likelihood with
truncation normalisers gets the next."""
_RIDGE_RATIO, _LASSO_RATIO = 0.6, 0.8
"""The ratio of each strength to the one before, for a pure ridge and for a penalty with a lasso."""
WEAKEST = 0.05
"""A penalty that is weaker still leaves even an association of 5 per SD all but free."""
_PAST, _WORSE = 3, 6.0
"""Cross-validation ends so many strengths past the best, once the deviance is this much worse."""


class StrengthsTried(NamedTuple):
    """The strengths tried, from the strongest. Without cross-validation, the rest is NaN."""

    strength: Float[np.ndarray, " strengths"]
    deviance: Float[np.ndarray, " strengths"]
    """−2 log p(event | markers) of the subjects held out, less its least value."""
    std_error: Float[np.ndarray, " strengths"]
    """The standard error of that difference."""

    @property
    def chosen(self) -> int:
        """The position of the strongest within one standard error of the best, or else the last."""
        within = np.flatnonzero(self.deviance <= self.std_error)
        return int(within[0]) if within.size else len(self.strength) - 1


def _refit(likelihood: Likelihood, penalty: ElasticNet, start: EvaluatedPoint) -> EvaluatedPoint:
    """Fit θ from a neighbouring fit, which also places the nodes and gives the preconditioner."""
    objective, near = Objective(likelihood, penalty), _NEAR * np.sqrt(len(start.position.x))
    preconditioner = precondition(objective, start.position, start.evaluation)
    placed = objective.likelihood.at(start.position, start.adapted)
    return maximise(objective, placed, preconditioner, _STEPS, near).point


class PlugInFits:
    """The penalised fits of θ, while the markers' model stays where `at` has it.

    The coefficients that have no penalty are anchored where `at` has them, so that they stay finite
    in every fold and resample.
    """

    def __init__(self, likelihood: Likelihood, at: StandardParameters, penalty: ElasticNet) -> None:
        self._likelihood = likelihood.given_markers(at)
        self._everyone = self._likelihood.weighted()
        self._penalty = penalty._replace(anchor=at.hazard[penalty.size :])
        self._position = locate_hazard(likelihood.design, at)

    def strengths(self) -> Iterator[float]:
        """Yield strengths from one that leaves the associations next to nothing, to the `WEAKEST`.

        With the scores g at zero, the lasso keeps no association above the strength
        max|g| / mixture, and a strong ridge gains about g'g / strength in log-likelihood.
        """
        mixture = self._penalty.mixture
        score = self._without_markers().gradient[: self._penalty.size] / self._penalty.scale
        of_ridge = score @ score if mixture < 1 else np.inf
        strength = max(float(min(np.abs(score).max() / max(mixture, 1e-9), of_ridge)), WEAKEST)
        yield strength
        while (strength := strength * (_LASSO_RATIO if mixture else _RIDGE_RATIO)) > WEAKEST:
            yield strength

    def path(self, strengths: np.ndarray) -> Float[np.ndarray, "strengths coefficients"]:
        """Fit all subjects at each of some falling strengths, each time from the fit before."""
        point, thetas = self._without_markers(), []
        for strength in strengths:
            point = _refit(self._everyone, self._penalty._replace(strength=strength), point)
            thetas.append(point.position.x)
        return np.array(thetas)

    def cross_validate(self, fold: np.ndarray, advance: Callable[[int], None]) -> StrengthsTried:
        """Fit without each fold, under the same penalty per subject, and score that fold.

        A subject's score is that of a mixture, in which the fit with no marker has the share 1/n.
        Without that bound, one subject with a wild value would set the strength for all.
        """
        everyone, start, folds = self._everyone, self._without_markers(), np.unique(fold)
        weight = everyone.weight[: everyone.subjects]
        least = everyone.normalised(start.evaluation.subjects.log_likelihood) - np.log(len(fold))
        training = {k: self._sample((fold != k) * 1.0) for k in folds}
        fits = dict.fromkeys(folds, start)

        def held_out_deviance(strength: float, k: int) -> np.ndarray:
            strength = strength * weight[fold != k].sum() / weight.sum()
            fits[k] = _refit(training[k], self._penalty._replace(strength=strength), fits[k])
            values = everyone.normalised(fits[k].evaluation.subjects.log_likelihood)
            values = np.logaddexp(np.nan_to_num(values, nan=-np.inf), least)
            return np.where(fold == k, -2 * weight * values, 0.0)

        tried, deviances, workers = [], [], everyone.resources.workers
        for strength in self.strengths():
            deviances.append(sum(in_threads(partial(held_out_deviance, strength), folds, workers)))
            tried.append(strength)
            advance(1)
            totals = np.sum(deviances, axis=1)
            best = int(totals.argmin())
            if len(tried) > best + _PAST and totals[-1] > totals[best] + _WORSE:
                break
        gaps, cluster = np.array(deviances) - deviances[best], everyone.study.cluster
        if cluster is not None:
            gaps = np.array([np.bincount(cluster, by_subject) for by_subject in gaps])
        std_error = gaps.std(axis=1) * np.sqrt(gaps.shape[1])
        return StrengthsTried(np.array(tried), gaps.sum(axis=1), std_error)

    def selection_frequency(
        self, counts: Callable[[int], np.ndarray], resamples: int, advance: Callable[[int], None]
    ) -> Float[np.ndarray, " associations"]:
        """The share of resamples in which each association is not zero.

        `counts` draws the resample that has a given number.
        """
        start = self._at(self._position.x)

        def selected(number: int) -> np.ndarray:
            theta = _refit(self._sample(counts(number)), self._penalty, start).position.x
            advance(1)
            return theta[: self._penalty.size] != 0

        workers = self._everyone.resources.workers
        return np.mean(in_threads(selected, range(1, resamples + 1), workers), axis=0)

    def _sample(self, counts: np.ndarray) -> Likelihood:
        return self._likelihood.weighted(counts, is_one_of_many=True)

    def _at(self, theta: np.ndarray) -> EvaluatedPoint:
        """Evaluate all subjects at θ, with nodes that have followed them there."""
        position, everyone = self._position._replace(x=theta), self._everyone
        refinement = _RULE + (everyone.normaliser is not None)
        quadrature = everyone.plain_quadrature(refinement)
        # Past the two axes that are most curved, a graded rule keeps its fewest nodes.
        lags = (lag if j < 2 else refinement + 1 for j, lag in enumerate(quadrature.lags))
        quadrature = quadrature._replace(lags=tuple(lags))
        return everyone.at(position, everyone.at(position, quadrature).adapted)

    def _without_markers(self) -> EvaluatedPoint:
        """Fit all subjects with every association at zero."""
        count = self._penalty.size
        theta = np.r_[np.zeros(count), self._position.x[count:]]
        return _refit(self._everyone, ElasticNet.at_zero(count), self._at(theta))
