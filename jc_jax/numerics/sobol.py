"""Quasi-Monte Carlo points for an integral against the standard normal distribution."""

import numpy as np
from jaxtyping import Float

from jc_jax.runtime import cache


def normal_points(count: int, dimensions: int, seed: int) -> Float[np.ndarray, "count dimensions"]:
    """Give the normal quantiles of scrambled Sobol points.

    They are kept in the cache, since importing `scipy.stats` takes as long as a small fit.
    """

    def build() -> np.ndarray:
        from scipy.stats import qmc

        return qmc.MultivariateNormalQMC(np.zeros(dimensions), rng=seed).random(count)

    return cache.constant(f"{count} normal Sobol points in {dimensions}, seed {seed}", build)


def whitened(z: Float[np.ndarray, "count dimensions"]) -> Float[np.ndarray, "count dimensions"]:
    """Transform points linearly, so that the mean of zz' over them is exactly the identity."""
    return np.linalg.solve(np.linalg.cholesky(z.T @ z / len(z)), z.T).T
