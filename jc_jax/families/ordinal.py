"""logit Pr(y ≤ k) = κₖ − x: proportional odds. The first threshold, κ₀, is zero."""

from dataclasses import dataclass

import numpy as np

from jc_jax.families.base import LARGEST, Family, Own, Prepared, Rows
from jc_jax.families.binary import LOGIT_UNIT, expit
from jc_jax.families.functions import log1p
from jc_jax.runtime.arrays import Array, namespace

_WITHIN = 1.5
"""Odds given a subject's own path are about so much steeper than those of the population."""


@dataclass(frozen=True)
class Ordinal(Family):
    """With a = exp(−κₖ) and b = exp(κₖ₋₁), each zero where there is no such threshold,

    Pr(y = k) = (1 − ab) / [(1 + a·e^x)(1 + b·e^−x)].
    """

    words = (
        "ordinal, with proportional odds and the true value as the log odds of a level above the "
        "lowest"
    )
    scale = "log odds"
    parameter = "threshold"
    power = 0.5
    has_levels = True

    def prepare(self, y: Rows, side: Rows, own: Own, sd: Array) -> Prepared:
        xp = namespace(y)
        a, b = (y == 0) * 1.0, (y == 1) * 1.0
        for k, threshold in enumerate(xp.minimum(own, LARGEST / 2), 1):
            a, b = a + (y == k) * xp.exp(-threshold), b + (y == k + 1) * xp.exp(threshold)
        return Prepared(xp.log1p(-a * b), (a, b))

    def kernel(self, x: Rows, *settings: Array) -> Rows:
        (a, b), xp = settings, namespace(x)
        odds = xp.exp(xp.clip(x, -LARGEST, LARGEST))
        return -log1p(a * odds + b / odds + a * b)

    def below(self, x: np.ndarray, y: np.ndarray, own: np.ndarray, sd: float) -> np.ndarray:
        return expit(np.r_[-np.inf, 0, own, np.inf][y.astype(int) + 1] - x)

    def draw(
        self, rng: np.random.Generator, x: np.ndarray, own: np.ndarray, sd: float
    ) -> np.ndarray:
        return np.searchsorted(np.r_[0, own], x + rng.logistic(size=x.shape)) * 1.0

    def mean(self, x: np.ndarray, own: np.ndarray, scores: np.ndarray) -> np.ndarray:
        return scores[0] + expit(x[..., None] - np.r_[0, own]) @ np.diff(scores)

    def working(
        self, y: np.ndarray, own: np.ndarray, scale: float
    ) -> tuple[np.ndarray, np.ndarray]:
        cuts = np.r_[0, own]
        middles = np.r_[-3, (cuts[:-1] + cuts[1:]) / 2, cuts[-1] + 3]
        return middles[y.astype(int)], np.full(len(y), scale**2 / 6)

    def standard(self, mean: float, sd: float) -> tuple[float, float]:
        return 0.0, LOGIT_UNIT

    def steepness(self, *settings: np.ndarray) -> np.ndarray | float:
        return 0.7

    def start(self, y: np.ndarray) -> np.ndarray:
        so_far = (np.bincount(y.astype(int)) + 0.5).cumsum()
        logit = np.log(so_far[:-1] / (so_far[-1] - so_far[:-1]))
        return _WITHIN * (logit[1:] - logit[0])

    def from_free(self, free: Own) -> Own:
        """The free numbers are the roots of the gaps, so the thresholds stay in order."""
        return namespace(free).cumsum(super().from_free(free), axis=0)

    def to_free(self, own: np.ndarray) -> np.ndarray:
        return super().to_free(np.diff(own, axis=0, prepend=0))
