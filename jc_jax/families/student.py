"""Heavy-tailed measurements: y = x + σε, where ε is Student's t with ν degrees of freedom."""

import math

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from jc_jax.families.base import ByVisit, Family, Prepared
from jc_jax.families.functions import log1p, log_rising
from jc_jax.runtime.arrays import Array, namespace


class Student(Family):
    """Student's t family, whose parameter is the degrees of freedom ν.

    log p = log[Γ((ν + 1)/2) / Γ(ν/2)] − ½ log(νπσ²) − ½(ν + 1) log[1 + (y − x)²/(νσ²)]
    """

    words = "the true value plus a scaled Student's t error"
    noise = "residual_scale"
    parameter = "residual_df"
    parameter_words = "Degrees of freedom of the error"
    default_parameter = 4.0
    prior = "Gamma", (2.0, 0.1)
    power = -0.5
    limit = "normal"
    has_modes = True

    def prepare(self, y: ByVisit, side: ByVisit, parameters: Array, sd: Array) -> Prepared:
        (df,), xp = parameters, namespace(y)
        constant = log_rising(df / 2, 0.5) - xp.log(sd) - 0.5 * math.log(2 * math.pi)
        return Prepared(constant, (y, 1 / (df * sd**2), (df + 1) / 2))

    def kernel(self, x: ByVisit, *settings: Array) -> ByVisit:
        y, sharpness, exponent = settings
        return -exponent * log1p(sharpness * (y - x) ** 2)

    def cdf(self, x: ndarray, y: ndarray, parameters: ndarray, sd: float) -> ndarray:
        from scipy.special import stdtr

        return stdtr(parameters[0], (y - x) / sd)

    def draw(self, rng: Generator, x: ndarray, parameters: ndarray, sd: float) -> ndarray:
        return x + sd * rng.standard_t(parameters[0], x.shape)

    def simulate(
        self, rng: Generator, x: ndarray, parameters: ndarray, sd: float, errors: ndarray
    ) -> ndarray:
        (df,) = parameters
        return x + sd * errors / np.sqrt(rng.chisquare(df, len(x)) / df)

    def steepness(self, *settings: ndarray) -> ndarray | float:
        _, sharpness, _ = settings
        return 2 * sharpness**0.5

    def start(self, y: ndarray) -> ndarray:
        return np.array([6.0])
