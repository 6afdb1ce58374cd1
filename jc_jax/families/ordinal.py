"""Ordered categories with proportional odds: logit Pr(y ≤ k) = κₖ − x.

The first threshold κ₀ is zero, so x is the log odds of a level above the lowest. The family's
parameters are the other thresholds, κ₁ < κ₂ < ….
"""

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from jc_jax.families.base import MAX_EXPONENT, ByVisit, Family, Prepared
from jc_jax.families.binary import LOGIT_STEEPNESS, LOGIT_UNIT, expit
from jc_jax.families.functions import log1p
from jc_jax.guards.limits import MAX_GRADES
from jc_jax.runtime.arrays import Array, namespace

_WITHIN = 1.5
"""Log odds given a subject's path are about this many times those of the whole population."""


class Ordinal(Family):
    """The cumulative logit family, written so that a visit needs one exponential of x.

    With a = exp(−κₖ) and b = exp(κₖ₋₁), each zero where there is no such threshold,

        Pr(y = k) = (1 − ab) / [(1 + a·e^x)(1 + b·e^−x)].
    """

    words = (
        "ordinal, with proportional odds and the true value as the log odds of a level above the "
        "lowest"
    )
    scale = "log odds"
    inverse_link = "expit"
    parameter = "threshold"
    parameter_words = "Thresholds, with the first at 0"
    default_parameter = 2.0  # the gap between thresholds
    prior = "HalfNormal", (5.0,)  # of the gap from the threshold below
    power = 0.5
    max_levels = MAX_GRADES

    def prepare(self, y: ByVisit, side: ByVisit, parameters: Array, sd: Array) -> Prepared:
        xp = namespace(y)
        a, b = (y == 0) * 1.0, (y == 1) * 1.0
        for k, threshold in enumerate(xp.minimum(parameters, MAX_EXPONENT / 2), 1):
            a, b = a + (y == k) * xp.exp(-threshold), b + (y == k + 1) * xp.exp(threshold)
        return Prepared(xp.log1p(-a * b), (a, b))

    def kernel(self, x: ByVisit, *settings: Array) -> ByVisit:
        (a, b), xp = settings, namespace(x)
        odds = xp.exp(xp.clip(x, -MAX_EXPONENT, MAX_EXPONENT))
        return -log1p(a * odds + b / odds + a * b)

    def cdf(self, x: ndarray, y: ndarray, parameters: ndarray, sd: float) -> ndarray:
        return expit(np.r_[-np.inf, 0, parameters, np.inf][y.astype(int) + 1] - x)

    def draw(self, rng: Generator, x: ndarray, parameters: ndarray, sd: float) -> ndarray:
        return np.searchsorted(np.r_[0, parameters], x + rng.logistic(size=x.shape)) * 1.0

    def simulate(
        self, rng: Generator, x: ndarray, parameters: ndarray, sd: float, errors: ndarray
    ) -> ndarray:
        at_most = expit(np.r_[0, parameters][:, None] - x)
        return (rng.random(len(x)) > at_most).sum(axis=0) * 1.0

    def mean(self, x: ndarray, parameters: ndarray, scores: ndarray) -> ndarray:
        return scores[0] + expit(x[..., None] - np.r_[0, parameters]) @ np.diff(scores)

    def working(self, y: ndarray, parameters: ndarray, scale: float) -> tuple[ndarray, ndarray]:
        """The middle of a level's two thresholds, or 3 past the outer one, with a variance of 6."""
        thresholds = np.r_[0, parameters]
        middles = np.r_[-3, (thresholds[:-1] + thresholds[1:]) / 2, thresholds[-1] + 3]
        return middles[y.astype(int)], np.full(len(y), scale**2 / 6)

    def standard(self, mean: float, sd: float) -> tuple[float, float]:
        return 0.0, LOGIT_UNIT

    def steepness(self, *settings: ndarray) -> ndarray | float:
        return LOGIT_STEEPNESS

    def start(self, y: ndarray) -> ndarray:
        """The gaps between the cumulative logits of the levels' shares, widened by `_WITHIN`."""
        cumulative = (np.bincount(y.astype(int)) + 0.5).cumsum()
        logit = np.log(cumulative[:-1] / (cumulative[-1] - cumulative[:-1]))
        return _WITHIN * (logit[1:] - logit[0])

    def from_free(self, free: Array) -> Array:
        """The thresholds, from the square roots of their gaps, so that they stay in order."""
        return namespace(free).cumsum(super().from_free(free), axis=0)

    def to_free(self, parameters: ndarray) -> ndarray:
        return super().to_free(np.diff(parameters, axis=0, prepend=0))
