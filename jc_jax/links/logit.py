"""The logit link: h = 1 / (1 + exp(−η))."""

import numpy as np

from jc_jax.links.base import Link, Outcome
from jc_jax.runtime.arrays import Array, Float, namespace


class Logit(Link):
    """The link under which the odds of the event in each interval are proportional."""

    words = "logit"
    scale = "log odds"
    ratio = "odds_ratio"

    def hazard(self, eta: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        return np.exp(-np.logaddexp(0, -eta))

    def quantile(self, hazard: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        return np.log(hazard / (1 - hazard))

    def outcome(self, eta: Float[Array, "..."], failed: Float[Array, "..."]) -> Outcome:
        """Give ℓ and its derivatives in closed form.

        Let q be the chance of the outcome that did not happen, and let s be 1 for an event and −1
        for none. Then ℓ = log(1 − q), ℓ′ = sq and −ℓ″ = q(1 − q).
        """
        xp, sign = namespace(eta), 2.0 * failed - 1.0
        other = 1 / (1 + xp.exp(sign * eta))
        return Outcome(-xp.logaddexp(0.0, -sign * eta), sign * other, other * (1 - other))

    def quick_survival(self, eta: Float[Array, "..."]) -> Float[Array, "..."]:
        return 0.5 - 0.5 * namespace(eta).tanh(0.5 * eta)

    def draw_latent(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return rng.logistic(size=shape)
