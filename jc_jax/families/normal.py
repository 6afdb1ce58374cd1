"""y = x + σε, for a standard normal ε."""

from dataclasses import dataclass

import numpy as np

from jc_jax.families.base import Family, Own, Prepared, Rows
from jc_jax.families.functions import log_ndtr
from jc_jax.runtime.arrays import Array


@dataclass(frozen=True)
class Normal(Family):
    """Measured values integrate in closed form, so the density here is that of a censored one:

    Φ((c − x)/σ) below the limit c, and Φ((x − c)/σ) above it.
    """

    words = "normal"
    noise = "residual_sd"

    def prepare(self, y: Rows, side: Rows, own: Own, sd: Array) -> Prepared:
        return Prepared(0.0, (side * y, side, 1 / sd))

    def kernel(self, x: Rows, *settings: Array) -> Rows:
        limit, side, per_sd = settings
        return log_ndtr((side * x - limit) * per_sd)

    def below(self, x: np.ndarray, y: np.ndarray, own: np.ndarray, sd: float) -> np.ndarray:
        from scipy.special import ndtr

        return ndtr((y - x) / sd)

    def draw(
        self, rng: np.random.Generator, x: np.ndarray, own: np.ndarray, sd: float
    ) -> np.ndarray:
        return x + sd * rng.standard_normal(x.shape)

    def steepness(self, *settings: np.ndarray) -> np.ndarray | float:
        return settings[-1]
