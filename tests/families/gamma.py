"""Positive measurements whose mean is μ = exp x, and whose SD is in proportion to that mean."""

import math

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from jc_jax.families.base import MAX_EXPONENT, ByVisit, Family, Prepared
from jc_jax.families.functions import capped_exp, log_factorial, log_moments
from jc_jax.runtime.arrays import Array, namespace

_STIRLING = 100.0
"""From this shape on, two terms of Stirling's series give log Γ to 13 digits."""


class Gamma(Family):
    """The gamma family with a log link, whose parameter is the shape a. The variance is μ²/a.

    With the residual r = log y − x,

        log p = [a log a − a − log Γ(a)] − log y − a(e^r − 1 − r).

    The terms are grouped so that no large ones cancel when a is large and r is small.
    """

    words = "gamma, with the true value as its log mean"
    scale = "log mean"
    parameter = "shape"
    parameter_words = "Shape of the gamma distribution"
    default_parameter = 4.0
    power = -0.5  # so a search moves the coefficient of variation
    support_words = "above zero"
    is_discrete = False

    def allows(self, y: ndarray) -> ndarray:
        return y > 0

    def prepare(self, y: ByVisit, side: ByVisit, parameters: Array, sd: Array) -> Prepared:
        (shape,), xp = parameters, namespace(y)
        log_y = xp.log(xp.where(y == 0, 1.0, y))  # a zero is padding
        direct = (shape + 1) * xp.log(shape) - shape - log_factorial(shape)
        series = 0.5 * xp.log(shape / (2 * math.pi)) - 1 / (12 * shape) + 1 / (360 * shape**3)
        return Prepared(xp.where(shape < _STIRLING, direct, series) - log_y, (log_y, shape))

    def kernel(self, x: ByVisit, *settings: Array) -> ByVisit:
        (log_y, shape), xp = settings, namespace(x)
        residual = xp.minimum(log_y - x, MAX_EXPONENT)
        return -shape * (xp.expm1(residual) - residual)

    def cdf(self, x: ndarray, y: ndarray, parameters: ndarray, sd: float) -> ndarray:
        from scipy.special import gammainc

        (shape,) = parameters
        return gammainc(shape, shape * y.clip(0) * capped_exp(-x))

    def draw(self, rng: Generator, x: ndarray, parameters: ndarray, sd: float) -> ndarray:
        """Draw gamma values. With a tiny shape they can underflow, and are then kept above zero."""
        (shape,) = parameters
        return rng.gamma(shape, capped_exp(x) / shape).clip(np.finfo(float).tiny)

    def mean(self, x: ndarray, parameters: ndarray, scores: ndarray) -> ndarray:
        return capped_exp(x)

    def standard(self, mean: float, sd: float) -> tuple[float, float]:
        return log_moments(mean, sd)

    def working(self, y: ndarray, parameters: ndarray, scale: float) -> tuple[ndarray, ndarray]:
        """The likelihood of one value peaks at x = log y, where its curvature is the shape."""
        (shape,) = parameters
        return np.log(y), np.full(len(y), shape * scale**2)

    def steepness(self, *settings: ndarray) -> ndarray | float:
        _, shape = settings
        return shape**0.5

    def start(self, y: ndarray) -> ndarray:
        """The shape at which noise makes up about half of the variance of the logarithms."""
        _, log_sd = self.standard(float(y.mean()), float(y.std()))
        return np.array([2 / log_sd**2])
