"""Penalised fits of the hazard alone, while the markers' model is held as it is.

Each subject's random effects given their markers are then worked out once. That serves every
strength, fold and resample, and each fit has only θ to find.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jc_jax.design.parameters import StandardParameters
from jc_jax.likelihood.coordinates import Position
from jc_jax.likelihood.maximum import PlugInLayout
from jc_jax.likelihood.study.likelihood import Likelihood, State
from jc_jax.methods.exact.penalised.shrinkage import Shrinkage
from jc_jax.methods.exact.search import curvature
from jc_jax.runtime.threads import in_threads

_STEPS, _NEAR = 150, 0.01
"""The most evaluations of one fit, and the standard errors by which a coefficient may miss."""
_RULE = 2
"""Seven nodes where the integrand bends most. A chance of reaching entry gets the next rule."""
_RATIOS = 0.6, 0.8
"""Of one strength to the one before, for the ridge and with a lasso."""
WEAKEST = 0.05
"""A penalty that is weaker still leaves even an association of 5 per SD all but free."""
_PAST, _WORSE = 3, 6.0
"""A search ends so many strengths past the best, once the deviance is worse by this much."""


class Choice(NamedTuple):
    """The strengths that were tried, from the strongest."""

    strength: Float[np.ndarray, " strengths"]
    deviance: Float[np.ndarray, " strengths"]
    """−2 log p(event | markers) of the subjects held out, less its least value."""
    std_error: Float[np.ndarray, " strengths"]
    """Of that difference."""

    @property
    def position(self) -> int:
        """Of the strongest within one standard error of the best. With no deviance, the last."""
        within = np.flatnonzero(self.deviance <= self.std_error)
        return int(within[0]) if within.size else len(self.strength) - 1


class Walk:
    """The fits to one sample, each of which starts from the one before."""

    def __init__(self, likelihood: Likelihood, start: State, shrinkage: Shrinkage) -> None:
        self._likelihood, self.state, self._shrinkage = likelihood, start, shrinkage

    def to(self, strength: float) -> Float[np.ndarray, " coefficients"]:
        """θ under the penalty of this strength."""
        own, state = (
            self._likelihood.penalised(self._shrinkage._replace(strength=strength)),
            self.state,
        )
        near = _NEAR * np.sqrt(len(state.position.x))
        rows = curvature.precondition(own, state.position, state.evaluation)
        self.state = own.maximise(state.position, state.adapted, rows, _STEPS, near)
        return self.state.position.x


class Held:
    """See the module. The coefficients that have no penalty are anchored where `at` has them."""

    def __init__(
        self, likelihood: Likelihood, at: StandardParameters, shrinkage: Shrinkage
    ) -> None:
        assert at.markers is not None
        self._likelihood, self._first = likelihood.holding(at), len(shrinkage.scale)
        self._everyone = self._likelihood.weighted(np.ones(likelihood.subjects))
        self._shrinkage = shrinkage._replace(anchor=at.hazard[self._first :])
        layout = PlugInLayout(
            np.arange(len(at.hazard)), at.markers.fixed_effects, at.term_parameters
        )
        self._position = Position(at.hazard, layout)

    def _at(self, theta: np.ndarray) -> State:
        position, own = self._position._replace(x=theta), self._everyone
        nodes = own.plain_nodes(first := _RULE + (own.normaliser is not None))
        # Past the two axes that bend most, a graded rule keeps its fewest nodes.
        nodes = nodes._replace(lags=(*nodes.lags[:2], *[first + 1] * len(nodes.lags[2:])))
        return own.at(position, own.at(position, nodes).adapted)

    def _without_markers(self) -> State:
        theta = np.r_[np.zeros(self._first), self._position.x[self._first :]]
        walk = Walk(self._everyone, self._at(theta), Shrinkage.at_zero(self._first))
        walk.to(Shrinkage.at_zero(self._first).strength)
        return walk.state

    def _walk(self, counts: np.ndarray, start: State) -> Walk:
        own = self._likelihood.weighted(counts)
        own.is_one_of_many = True
        return Walk(own, start, self._shrinkage)

    def strengths(self) -> Iterator[float]:
        """From one that leaves the associations next to nothing, down to the `WEAKEST`.

        With the scores g at zero, the lasso keeps none above max|g| / mixture, and a strong ridge
        gains about g'g / strength in log-likelihood.
        """
        (scale, mixture, *_), start = self._shrinkage, self._without_markers()
        score = start.gradient[: self._first] / scale
        strength = min(
            np.abs(score).max() / max(mixture, 1e-9), score @ score if mixture < 1 else np.inf
        )
        yield (strength := max(float(strength), WEAKEST))
        while (strength := strength * _RATIOS[mixture > 0]) > WEAKEST:
            yield strength

    def path(self, strengths: np.ndarray) -> Float[np.ndarray, "strengths coefficients"]:
        """θ for all subjects, at each of some falling strengths."""
        walk = Walk(self._everyone, self._without_markers(), self._shrinkage)
        return np.array([walk.to(strength) for strength in strengths])

    def cross_validate(self, fold: np.ndarray, advance: Callable[[int], None]) -> Choice:
        """Fit without each fold, under the same penalty for each subject, and score that fold.

        A subject's score is that of a mixture, in which the fit with no marker has the share 1/n.
        Without that bound, one subject with a wild value would set the strength for all.
        """
        everyone, start, numbers = self._everyone, self._without_markers(), np.unique(fold)
        weight = everyone.weight[: everyone.subjects]
        least = everyone.of_subjects(start.evaluation.subjects.log_likelihood) - np.log(len(fold))
        walks = {k: self._walk((fold != k) * 1.0, start) for k in numbers}

        def held_out(pair: tuple[int, float]) -> np.ndarray:
            k, strength = pair
            walks[k].to(strength * weight[fold != k].sum() / weight.sum())
            values = everyone.of_subjects(walks[k].state.evaluation.subjects.log_likelihood)
            values = np.logaddexp(np.nan_to_num(values, nan=-np.inf), least)
            return np.where(fold == k, -2 * weight * values, 0.0)

        tried, deviances = [], []
        for strength in self.strengths():
            pairs = [(k, strength) for k in numbers]
            deviances.append(sum(in_threads(held_out, pairs, everyone.resources.workers)))
            tried.append(strength)
            advance(1)
            totals = np.sum(deviances, axis=1)
            best = int(totals.argmin())
            if len(tried) > best + _PAST and totals[-1] > totals[best] + _WORSE:
                break
        gaps, cluster = np.array(deviances) - deviances[best], everyone.study.cluster
        if cluster is not None:
            gaps = np.array([np.bincount(cluster, own) for own in gaps])
        return Choice(np.array(tried), gaps.sum(axis=1), gaps.std(axis=1) * np.sqrt(len(gaps.T)))

    def selected(
        self, counts: Callable[[int], np.ndarray], resamples: int, advance: Callable[[int], None]
    ) -> Float[np.ndarray, " associations"]:
        """The share of some resamples in which each association is not zero."""
        start = self._at(self._position.x)

        def one(number: int) -> np.ndarray:
            theta = self._walk(counts(number), start).to(self._shrinkage.strength)
            advance(1)
            return theta[: self._first] != 0

        workers = self._everyone.resources.workers
        return np.mean(in_threads(one, range(1, resamples + 1), workers), axis=0)
