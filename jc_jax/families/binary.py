"""Binary measurements, whose log odds are the true value: logit Pr(y = 1) = x."""

import math

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from jc_jax.families.base import ByVisit, Family, Prepared
from jc_jax.families.functions import capped_exp, log1p
from jc_jax.runtime.arrays import Array

LOGIT_UNIT = 2.0
"""The unit of the standard scale: a usual SD of the true log odds between subjects."""
LOGIT_STEEPNESS = 0.7
"""The b of a probit Φ(bx) that is a little steeper than the logistic curve."""


def expit(x: ndarray) -> ndarray:
    """The logistic function 1 / (1 + e^−x), without overflow and without importing SciPy."""
    return np.exp(-np.logaddexp(0, -x))


class Binary(Family):
    """The Bernoulli family: log p = −log(1 + e^−x) for a yes, and −log(1 + e^x) for a no."""

    words = "binary, with the true value as its log odds"
    scale = "log odds"
    inverse_link = "expit"
    max_levels = 2

    def prepare(self, y: ByVisit, side: ByVisit, parameters: Array, sd: Array) -> Prepared:
        return Prepared(0.0, (1 - 2 * y,))

    def kernel(self, x: ByVisit, *settings: Array) -> ByVisit:
        (sign,) = settings
        return -log1p(capped_exp(sign * x))

    def cdf(self, x: ndarray, y: ndarray, parameters: ndarray, sd: float) -> ndarray:
        return np.select([y < 0, y < 1], [0.0, expit(-x)], 1.0)

    def draw(self, rng: Generator, x: ndarray, parameters: ndarray, sd: float) -> ndarray:
        return (rng.logistic(size=x.shape) < x) * 1.0

    def simulate(
        self, rng: Generator, x: ndarray, parameters: ndarray, sd: float, errors: ndarray
    ) -> ndarray:
        return (rng.random(len(x)) > expit(-x)) * 1.0

    def mean(self, x: ndarray, parameters: ndarray, scores: ndarray) -> ndarray:
        return expit(x)

    def working(self, y: ndarray, parameters: ndarray, scale: float) -> tuple[ndarray, ndarray]:
        """Log odds of −3 for a no and 3 for a yes, each with a variance of 8."""
        return 6 * y - 3, np.full(len(y), scale**2 / 8)

    def standard(self, mean: float, sd: float) -> tuple[float, float]:
        """The centre is the log odds of the share of yeses, kept finite if all values agree."""
        return math.log((mean + 1e-6) / (1 - mean + 1e-6)), LOGIT_UNIT

    def steepness(self, *settings: ndarray) -> ndarray | float:
        return LOGIT_STEEPNESS
