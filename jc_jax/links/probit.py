"""The probit link: h = Φ(η), for the standard normal distribution function Φ."""

import math
from statistics import NormalDist

import numpy as np

from jc_jax.links.base import Link, Outcome
from jc_jax.runtime.arrays import Array, Float, namespace


class Probit(Link):
    """The link of Albert and Shih (2010). Averaged over a normal error in η, it stays a probit."""

    words = scale = "probit"

    def hazard(self, eta: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        from scipy.special import ndtr

        return ndtr(eta)

    def quantile(self, hazard: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        return np.vectorize(NormalDist().inv_cdf)(hazard)

    def outcome(self, eta: Float[Array, "..."], failed: Float[Array, "..."]) -> Outcome:
        """Give ℓ and its derivatives in closed form.

        Let s be 1 for an event and −1 for none, z = sη, and m = φ(z)/Φ(z), the inverse of Mills's
        ratio. Then ℓ = log Φ(z), ℓ′ = sm and −ℓ″ = m(m + z), which lies between 0 and 1.
        """
        from jc_jax.runtime import special

        xp, sign = namespace(eta), 2.0 * failed - 1.0
        z = sign * eta
        value, mills = special.log_ndtr_and_slope(z)
        return Outcome(value, sign * mills, xp.clip(mills * (mills + z), 0.0, 1.0))

    def quick_survival(self, eta: Float[Array, "..."]) -> Float[Array, "..."]:
        from jax.lax import erf

        return 0.5 - 0.5 * erf(eta * math.sqrt(0.5))

    def draw_latent(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return rng.standard_normal(shape)
