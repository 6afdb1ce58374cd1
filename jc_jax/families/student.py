"""y = x + σε, where ε has Student's t distribution with ν degrees of freedom."""

import math
from dataclasses import dataclass

import numpy as np

from jc_jax.families.base import Family, Own, Prepared, Rows
from jc_jax.families.functions import log1p, log_rising
from jc_jax.runtime.arrays import Array, namespace


@dataclass(frozen=True)
class Student(Family):
    """log p = log[Γ((ν + 1)/2) / Γ(ν/2)] − ½ log(νπσ²) − ½(ν + 1) log[1 + (y − x)²/(νσ²)]"""

    words = "the true value plus a scaled Student's t error"
    noise = "residual_scale"
    parameter = "residual_df"
    power = -0.5
    has_modes = True

    def prepare(self, y: Rows, side: Rows, own: Own, sd: Array) -> Prepared:
        (df,), xp = own, namespace(y)
        constant = log_rising(df / 2, 0.5) - xp.log(sd) - 0.5 * math.log(2 * math.pi)
        return Prepared(constant, (y, 1 / (df * sd**2), (df + 1) / 2))

    def kernel(self, x: Rows, *settings: Array) -> Rows:
        y, sharpness, power = settings
        return -power * log1p(sharpness * (y - x) ** 2)

    def below(self, x: np.ndarray, y: np.ndarray, own: np.ndarray, sd: float) -> np.ndarray:
        from scipy.special import stdtr

        return stdtr(own[0], (y - x) / sd)

    def draw(
        self, rng: np.random.Generator, x: np.ndarray, own: np.ndarray, sd: float
    ) -> np.ndarray:
        return x + sd * rng.standard_t(own[0], x.shape)

    def steepness(self, *settings: np.ndarray) -> np.ndarray | float:
        return 2 * settings[1] ** 0.5

    def start(self, y: np.ndarray) -> np.ndarray:
        return np.array([6.0])
