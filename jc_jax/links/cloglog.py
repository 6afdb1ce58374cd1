"""h = 1 − exp(−r), for the rate r = exp(η)."""

from dataclasses import dataclass

import numpy as np

from jc_jax.links.base import Link, Outcome
from jc_jax.runtime.arrays import Array, Float, namespace

_TAIL = -35.0
"""Below this h equals r, to 15 digits."""
LARGEST_LOG_RATE = 200.0
"""Nobody survives such a rate, and its square still does not overflow."""


@dataclass(frozen=True)
class CLogLog(Link):
    """Proportional hazards, grouped into intervals."""

    words, scale, ratio, steep = "complementary log-log", "log hazard", "hazard_ratio", True

    def hazard(self, eta: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        return -np.expm1(-np.exp(np.minimum(eta, LARGEST_LOG_RATE)))

    def quantile(self, hazard: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        return np.log(-np.log1p(-hazard))

    def outcome(self, eta: Float[Array, "..."], failed: Float[Array, "..."]) -> Outcome:
        """With no event ℓ = ℓ' = ℓ'' = −r. With one, ℓ' = r(1 − h)/h and −ℓ'' = ℓ'(r + ℓ' − 1)."""
        xp = namespace(eta)
        clipped = xp.clip(eta, _TAIL, LARGEST_LOG_RATE)
        rate = xp.exp(clipped)
        hazard = -xp.expm1(-rate)
        score = rate * xp.exp(-rate) / hazard
        event = xp.log(hazard) + xp.minimum(eta - clipped, 0.0)
        return Outcome(
            xp.where(failed > 0, event, -rate),
            xp.where(failed > 0, score, -rate),
            xp.where(failed > 0, xp.maximum(score * (rate + score - 1), 0.0), rate),
        )

    def quick_survival(self, eta: Float[Array, "..."]) -> Float[Array, "..."]:
        xp = namespace(eta)
        return xp.exp(-xp.exp(eta))

    def threshold(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return -rng.gumbel(size=shape)
