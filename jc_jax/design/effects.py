"""The random effects given a subject's measurements, in NumPy, for work that compiles nothing."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jc_jax.design.parameters import Mixed
from jc_jax.design.summaries import Summaries


class Effects(NamedTuple):
    """γ = mean + root z, for a standard normal z."""

    mean: Float[np.ndarray, "terms subjects"]
    root: Float[np.ndarray, "subjects terms terms"]


def effects_given(
    markers: Mixed, data: Summaries, columns: Float[np.ndarray, "columns subjects"]
) -> Effects:
    """With Σ = LL' and the precision P = B'B / σ² of a subject's measurements x,

        Var(γ | x) = L (I + L'PL)⁻¹ L',    E(γ | x) = Var(γ | x) B'(x − B path) / σ²,

    which holds for a singular Σ too. `numerics.conditioning` would have to be compiled first, and
    that takes several times as long as a whole fit. Errors are taken to be independent.
    """
    path, (count, width) = markers.path @ columns, data.projection.shape[:2]
    noise_sd = np.sqrt(markers.residual_variance)[:, None, None, None]
    basis = np.moveaxis(data.root / noise_sd, -1, 0)
    residual = np.moveaxis(data.projection[:, :, None] / noise_sd, -1, 0)
    residual = residual - basis @ path.T.reshape(-1, count, width, 1)
    variances, axes = np.linalg.eigh(markers.covariance)
    factor = axes * np.sqrt(variances.clip(0)) @ axes.T
    seen = (basis @ factor.reshape(count, width, -1)).reshape(-1, *factor.shape)
    inverse = np.linalg.inv(np.linalg.cholesky(np.eye(len(factor)) + seen.mT @ seen))
    root = factor @ inverse.mT
    mean = root @ (inverse @ (seen.mT @ residual.reshape(len(seen), -1, 1)))
    return Effects(mean[..., 0].T, root)
