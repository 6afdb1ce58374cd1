"""Counts whose mean is μ = exp x: the Poisson and the negative binomial families."""

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from jc_jax.families.base import ByVisit, Family, Prepared
from jc_jax.families.functions import capped_exp, log1p, log_factorial, log_moments, log_rising
from jc_jax.runtime.arrays import Array, namespace

_MAX_DRAWN = 40.0
"""The largest log mean of a draw. NumPy refuses a Poisson mean above about e^43."""
_MAX_SIMULATED = np.log(1e15)
"""The largest log mean of a count from `jc.simulate`."""


class Poisson(Family):
    """The Poisson family: log p = yx − μ − log(y!)."""

    words = "Poisson, with the true value as its log mean"
    scale = "log mean"
    inverse_link = "exp"
    is_count = True

    def prepare(self, y: ByVisit, side: ByVisit, parameters: Array, sd: Array) -> Prepared:
        return Prepared(-log_factorial(y), (y,))

    def kernel(self, x: ByVisit, *settings: Array) -> ByVisit:
        (y,) = settings
        return y * x - capped_exp(x)

    def cdf(self, x: ndarray, y: ndarray, parameters: ndarray, sd: float) -> ndarray:
        from scipy.special import pdtr

        return np.where(y < 0, 0.0, pdtr(y.clip(0), capped_exp(x)))

    def draw(self, rng: Generator, x: ndarray, parameters: ndarray, sd: float) -> ndarray:
        return np.asarray(rng.poisson(capped_exp(x.clip(max=_MAX_DRAWN))), dtype=float)

    def simulate(
        self, rng: Generator, x: ndarray, parameters: ndarray, sd: float, errors: ndarray
    ) -> ndarray:
        return self.draw(rng, x.clip(max=_MAX_SIMULATED), parameters, sd)

    def mean(self, x: ndarray, parameters: ndarray, scores: ndarray) -> ndarray:
        return capped_exp(x)

    def working(self, y: ndarray, parameters: ndarray, scale: float) -> tuple[ndarray, ndarray]:
        """The logarithm of y + ½, whose variance is about 1/(y + ½)."""
        return np.log(y + 0.5), (y + 0.5) * scale**2

    def standard(self, mean: float, sd: float) -> tuple[float, float]:
        return log_moments(mean, sd)


class NegativeBinomial(Poisson):
    """The negative binomial family, whose parameter is the size r. The variance is μ + μ²/r.

        log p = log[Γ(r + y) / (Γ(r) y!)] − r log(1 + μ/r) − y log(1 + r/μ)

    It is computed so that no large terms cancel, whether y is in the millions or r is.
    """

    words = "negative binomial, with the true value as its log mean"
    parameter = "size"
    parameter_words = "Size of the negative binomial"
    default_parameter = 2.0
    power = -0.5
    limit = "poisson"

    def prepare(self, y: ByVisit, side: ByVisit, parameters: Array, sd: Array) -> Prepared:
        """The constant Γ(r + y) / (Γ(r) y!) is symmetric in r and y + 1.

        It is taken as a rising factorial from the larger of the two, which keeps its digits.
        """
        (size,) = parameters
        xp = namespace(size)
        larger, smaller = xp.where(size > y + 1, size, y + 1), xp.where(size > y + 1, y, size - 1)
        constant = log_rising(larger, smaller) + smaller * xp.log(larger) - log_factorial(smaller)
        return Prepared(constant, (y, size, xp.log(size)))

    def kernel(self, x: ByVisit, *settings: Array) -> ByVisit:
        """The terms in μ, written with whichever of μ/r and r/μ is at most 1."""
        y, size, log_size = settings
        xp, log_odds = namespace(x), x - log_size
        smaller_odds = xp.exp(xp.where(log_odds > 0, -log_odds, log_odds))
        return xp.where(log_odds > 0, -size, y) * log_odds - (y + size) * log1p(smaller_odds)

    def cdf(self, x: ndarray, y: ndarray, parameters: ndarray, sd: float) -> ndarray:
        from scipy.special import betainc

        (size,), mean = parameters, capped_exp(x)
        return np.where(y < 0, 0.0, 1 - betainc(y.clip(0) + 1, size, mean / (size + mean)))

    def draw(self, rng: Generator, x: ndarray, parameters: ndarray, sd: float) -> ndarray:
        """A Poisson count whose mean is multiplied by a gamma variable with mean 1 and shape r."""
        frailty = rng.gamma(parameters[0], 1 / parameters[0], x.shape)
        return super().draw(rng, x + np.log(frailty.clip(1e-300)), parameters, sd)

    def simulate(
        self, rng: Generator, x: ndarray, parameters: ndarray, sd: float, errors: ndarray
    ) -> ndarray:
        (size,), mean = parameters, np.exp(x.clip(max=_MAX_SIMULATED))
        return rng.poisson(rng.gamma(size, mean / size)) * 1.0

    def working(self, y: ndarray, parameters: ndarray, scale: float) -> tuple[ndarray, ndarray]:
        """As for a Poisson count, with a quarter of the marker's variance added to the noise."""
        return np.log(y + 0.5), scale**2 / (1 / (y + 0.5) + scale**2 / 4)

    def start(self, y: ndarray) -> ndarray:
        """The size at which 1/r is a quarter of the variance of the log counts."""
        _, log_sd = self.standard(float(y.mean()), float(y.std()))
        return np.array([4 / log_sd**2])
