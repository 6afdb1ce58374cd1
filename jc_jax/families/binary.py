"""logit Pr(y = 1) = x"""

import math
from dataclasses import dataclass

import numpy as np

from jc_jax.families.base import LARGEST, Family, Own, Prepared, Rows
from jc_jax.families.functions import log1p
from jc_jax.runtime.arrays import Array, namespace

LOGIT_UNIT = 2.0
"""A usual SD of the true log odds between subjects."""


def expit(x: np.ndarray) -> np.ndarray:
    """1 / (1 + e^−x)"""
    return np.exp(-np.logaddexp(0, -x))


@dataclass(frozen=True)
class Binary(Family):
    """log p = −log(1 + e^−x) for a yes, and −log(1 + e^x) for a no."""

    words = "binary, with the true value as its log odds"
    scale = "log odds"
    has_levels = True

    def prepare(self, y: Rows, side: Rows, own: Own, sd: Array) -> Prepared:
        return Prepared(0.0, (1 - 2 * y,))

    def kernel(self, x: Rows, *settings: Array) -> Rows:
        xp = namespace(x)
        return -log1p(xp.exp(xp.minimum(settings[0] * x, LARGEST)))

    def below(self, x: np.ndarray, y: np.ndarray, own: np.ndarray, sd: float) -> np.ndarray:
        return np.select([y < 0, y < 1], [0.0, expit(-x)], 1.0)

    def draw(
        self, rng: np.random.Generator, x: np.ndarray, own: np.ndarray, sd: float
    ) -> np.ndarray:
        return (rng.logistic(size=x.shape) < x) * 1.0

    def mean(self, x: np.ndarray, own: np.ndarray, scores: np.ndarray) -> np.ndarray:
        return expit(x)

    def working(
        self, y: np.ndarray, own: np.ndarray, scale: float
    ) -> tuple[np.ndarray, np.ndarray]:
        return 6 * y - 3, np.full(len(y), scale**2 / 8)

    def standard(self, mean: float, sd: float) -> tuple[float, float]:
        return math.log((mean + 1e-6) / (1 - mean + 1e-6)), LOGIT_UNIT

    def steepness(self, *settings: np.ndarray) -> np.ndarray | float:
        return 0.7
