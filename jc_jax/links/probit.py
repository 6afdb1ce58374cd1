"""h = Φ(η)."""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from jc_jax.links.base import Link, Outcome
from jc_jax.runtime.arrays import Array, Float, namespace


@dataclass(frozen=True)
class Probit(Link):
    """The link of Albert and Shih: a normal error in η leaves it a probit."""

    words = scale = "probit"

    def hazard(self, eta: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        from scipy.special import ndtr

        return ndtr(eta)

    def quantile(self, hazard: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        return np.vectorize(NormalDist().inv_cdf)(hazard)

    def outcome(self, eta: Float[Array, "..."], failed: Float[Array, "..."]) -> Outcome:
        """With z = ±η and Mills's ratio m = φ(z)/Φ(z): ℓ = log Φ(z), ℓ' = ±m, −ℓ'' = m(m + z)."""
        from jc_jax.runtime import special

        xp, sign = namespace(eta), 2.0 * failed - 1.0
        z = sign * eta
        value, mills = special.log_ndtr_and_slope(z)
        return Outcome(value, sign * mills, xp.clip(mills * (mills + z), 0.0, 1.0))

    def quick_survival(self, eta: Float[Array, "..."]) -> Float[Array, "..."]:
        from jax.lax import erf

        return 0.5 - 0.5 * erf(eta * math.sqrt(0.5))

    def threshold(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return rng.standard_normal(shape)
