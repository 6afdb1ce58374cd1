"""Counts whose mean is μ = exp x."""

import math
from dataclasses import dataclass

import numpy as np

from jc_jax.families.base import LARGEST, Family, Own, Prepared, Rows
from jc_jax.families.functions import log1p, log_factorial, log_rising
from jc_jax.runtime.arrays import Array, namespace

_MOST_DRAWN = 40.0
"""Of a log mean. NumPy draws no larger count."""


def _mean(x: Array) -> Array:
    xp = namespace(x)
    return xp.exp(xp.minimum(x, LARGEST))


@dataclass(frozen=True)
class Poisson(Family):
    """log p = yx − μ − log y!"""

    words = "Poisson, with the true value as its log mean"
    scale = "log mean"

    def prepare(self, y: Rows, side: Rows, own: Own, sd: Array) -> Prepared:
        return Prepared(-log_factorial(y), (y,))

    def kernel(self, x: Rows, *settings: Array) -> Rows:
        return settings[0] * x - _mean(x)

    def below(self, x: np.ndarray, y: np.ndarray, own: np.ndarray, sd: float) -> np.ndarray:
        from scipy.special import pdtr

        return np.where(y < 0, 0.0, pdtr(y.clip(0), _mean(x)))

    def draw(
        self, rng: np.random.Generator, x: np.ndarray, own: np.ndarray, sd: float
    ) -> np.ndarray:
        return np.asarray(rng.poisson(_mean(x.clip(max=_MOST_DRAWN))), dtype=float)

    def mean(self, x: np.ndarray, own: np.ndarray, scores: np.ndarray) -> np.ndarray:
        return _mean(x)

    def working(
        self, y: np.ndarray, own: np.ndarray, scale: float
    ) -> tuple[np.ndarray, np.ndarray]:
        return np.log(y + 0.5), (y + 0.5) * scale**2

    def standard(self, mean: float, sd: float) -> tuple[float, float]:
        """Those of the logarithm of a log-normal variable with this mean and SD."""
        variance = math.log1p((sd / mean) ** 2)
        return math.log(mean) - variance / 2, math.sqrt(variance)


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """With the size r, the variance is μ + μ²/r, and

    log p = log[Γ(r + y) / (Γ(r) y!)] − r log(1 + μ/r) − y log(1 + r/μ).

    No large terms cancel, whether y is in the millions or r is.
    """

    words = "negative binomial, with the true value as its log mean"
    parameter = "size"
    power = -0.5

    def prepare(self, y: Rows, side: Rows, own: Own, sd: Array) -> Prepared:
        (size,) = own
        xp = namespace(size)
        more, less = xp.where(size > y + 1, size, y + 1), xp.where(size > y + 1, y, size - 1)
        ways = log_rising(more, less) + less * xp.log(more) - log_factorial(less)
        return Prepared(ways, (y, size, xp.log(size)))

    def kernel(self, x: Rows, *settings: Array) -> Rows:
        y, size, log_size = settings
        xp, odds = namespace(x), x - log_size
        lesser = xp.exp(xp.where(odds > 0, -odds, odds))
        return xp.where(odds > 0, -size, y) * odds - (y + size) * log1p(lesser)

    def below(self, x: np.ndarray, y: np.ndarray, own: np.ndarray, sd: float) -> np.ndarray:
        from scipy.special import betainc

        mean = _mean(x)
        return np.where(y < 0, 0.0, 1 - betainc(y.clip(0) + 1, own[0], mean / (own[0] + mean)))

    def draw(
        self, rng: np.random.Generator, x: np.ndarray, own: np.ndarray, sd: float
    ) -> np.ndarray:
        frailty = rng.gamma(own[0], 1 / own[0], x.shape)
        return super().draw(rng, x + np.log(frailty.clip(1e-300)), own, sd)

    def working(
        self, y: np.ndarray, own: np.ndarray, scale: float
    ) -> tuple[np.ndarray, np.ndarray]:
        return np.log(y + 0.5), scale**2 / (1 / (y + 0.5) + scale**2 / 4)

    def start(self, y: np.ndarray) -> np.ndarray:
        return np.array([4 / self.standard(float(y.mean()), float(y.std()))[1] ** 2])
