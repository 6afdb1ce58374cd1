"""The variance of a summary of the subjects, from computing it again without each cluster."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jc_jax.methods.leverage import adjustment_of_a_mean

_MOST_BLOCKS = 100
"""More clusters than this are dealt into blocks, each of which is left out as a whole."""


def jackknife(
    statistic: Callable[[Float[np.ndarray, "samples subjects"]], Float[np.ndarray, "samples ..."]],
    cluster: Int[np.ndarray, " subjects"],
    weight: Float[np.ndarray, " subjects"],
) -> tuple[np.ndarray, np.ndarray, float]:
    """A statistic of the whole sample, with its variance and that variance's degrees of freedom.

    `statistic` gets a row for each sample, with 1 for the subjects that are kept and else 0. The
    variance is Σ (θ̂₋ₖ − θ̂)² over the clusters k, divided by the bias that it has for a mean (see
    `methods.leverage`). With one cluster it is zero, and the degrees of freedom are NaN.
    """
    cluster = pd.factorize(cluster)[0]
    # Clusters may be in the order of time, and blocks that were dealt in turn would be too alike.
    block = np.random.default_rng(0).permutation(cluster.max() + 1)[cluster] % _MOST_BLOCKS
    sizes = np.bincount(block, weight)
    left_out = np.arange(-1, len(sizes) if len(sizes) > 1 else 0)[:, None]
    estimate, *others = statistic(1.0 * (block != left_out))
    deviations = np.array([other - estimate for other in others if np.isfinite(other).all()])
    if not len(deviations):
        return estimate, np.zeros_like(estimate), np.nan
    bias, freedom = adjustment_of_a_mean(sizes)
    return estimate, len(sizes) * np.mean(deviations**2, axis=0) / bias, freedom
