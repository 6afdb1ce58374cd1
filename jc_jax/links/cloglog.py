"""The complementary log-log link: h = 1 − exp(−r), for the rate r = exp(η)."""

import numpy as np

from jc_jax.links.base import Link, Outcome
from jc_jax.runtime.arrays import Array, Float, namespace

_TAIL = -35.0
"""Below this η, h equals r to 15 digits, so log h is η itself."""
LARGEST_LOG_RATE = 200.0
"""η is capped here. Nobody survives such a rate, and its square is still finite."""


class CLogLog(Link):
    """The link of proportional hazards whose event times are grouped into intervals."""

    words = "complementary log-log"
    scale = "log hazard"
    ratio = "hazard_ratio"
    steep = True

    def hazard(self, eta: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        return -np.expm1(-np.exp(np.minimum(eta, LARGEST_LOG_RATE)))

    def quantile(self, hazard: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        return np.log(-np.log1p(-hazard))

    def outcome(self, eta: Float[Array, "..."], failed: Float[Array, "..."]) -> Outcome:
        """Give ℓ and its derivatives in closed form.

        With no event, ℓ = ℓ′ = ℓ″ = −r. With an event, ℓ = log h, ℓ′ = r(1 − h)/h and −ℓ″ = ℓ′(r +
        ℓ′ − 1).
        """
        xp = namespace(eta)
        clipped = xp.clip(eta, _TAIL, LARGEST_LOG_RATE)
        rate = xp.exp(clipped)
        hazard = -xp.expm1(-rate)
        score = rate * xp.exp(-rate) / hazard
        log_hazard = xp.log(hazard) + xp.minimum(eta - clipped, 0.0)
        return Outcome(
            xp.where(failed > 0, log_hazard, -rate),
            xp.where(failed > 0, score, -rate),
            xp.where(failed > 0, xp.maximum(score * (rate + score - 1), 0.0), rate),
        )

    def quick_survival(self, eta: Float[Array, "..."]) -> Float[Array, "..."]:
        xp = namespace(eta)
        return xp.exp(-xp.exp(eta))

    def draw_latent(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return -rng.gumbel(size=shape)
