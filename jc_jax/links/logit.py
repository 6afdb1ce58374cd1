"""h = 1 / (1 + exp(−η))."""

from dataclasses import dataclass

import numpy as np

from jc_jax.links.base import Link, Outcome
from jc_jax.runtime.arrays import Array, Float, namespace


@dataclass(frozen=True)
class Logit(Link):
    """Proportional odds of the event in each interval."""

    words, scale, ratio = "logit", "log odds", "odds_ratio"

    def hazard(self, eta: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        return np.exp(-np.logaddexp(0, -eta))

    def quantile(self, hazard: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        return np.log(hazard / (1 - hazard))

    def outcome(self, eta: Float[Array, "..."], failed: Float[Array, "..."]) -> Outcome:
        """With q the chance of the other outcome: ℓ = log(1 − q), ℓ' = ±q, −ℓ'' = q(1 − q)."""
        xp, sign = namespace(eta), 2.0 * failed - 1.0
        other = 1 / (1 + xp.exp(sign * eta))
        return Outcome(-xp.logaddexp(0.0, -sign * eta), sign * other, other * (1 - other))

    def quick_survival(self, eta: Float[Array, "..."]) -> Float[Array, "..."]:
        return 0.5 - 0.5 * namespace(eta).tanh(0.5 * eta)

    def threshold(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return rng.logistic(size=shape)
