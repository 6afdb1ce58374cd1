"""Making an averaged covariance semidefinite, since pairs fitted apart can leave it indefinite.

One rule serves: standardise, set the negative eigenvalues to zero, and restore what was
standardised away. That is each variance for `project`, and each marker's block for
`project_between_markers`.
"""

from typing import NamedTuple

import numpy as np

from jc_jax.design.markers.paths import block_diagonal
from jc_jax.design.parameters import MixedParameters
from jc_jax.methods.two_stage.mixed import GroupedModel
from jc_jax.numerics import spectral
from jc_jax.runtime.arrays import Array, Float, namespace

_LEAST_VARIANCE = 1e-14
"""It stands in for a variance of zero, which cannot be standardised."""


class CovarianceProjection(NamedTuple):
    """A positive semidefinite covariance near a given matrix, and the size of the change."""

    covariance: Array
    root: Array
    """A factor with root·root' equal to the covariance, which changes continuously with it."""
    smallest_eigenvalue: np.ndarray
    """The smallest eigenvalue of the given correlation matrix. If negative, it needed mending."""
    largest_change: np.ndarray
    """The largest change in any correlation."""


def project(covariance: Float[Array, "... random random"]) -> CovarianceProjection:
    """Set the negative eigenvalues of the correlation matrix to zero, and keep the variances."""
    xp, identity = namespace(covariance), np.eye(covariance.shape[-1])
    sd = xp.sqrt((covariance * identity).sum(axis=-1, keepdims=True).clip(0))
    scale = sd * sd.mT
    correlation = xp.where(identity > 0, 1.0, covariance / xp.where(scale > 0, scale, np.inf))
    eigenvalues, vectors = spectral.eigh(correlation)
    root = spectral.compose(xp.sqrt(eigenvalues.clip(0)), vectors)
    root = root / xp.sqrt((root**2).sum(axis=-1, keepdims=True))
    mended = root @ root.mT
    change = abs(mended - correlation).max(axis=(-2, -1))
    return CovarianceProjection(
        mended * scale, root * sd, eigenvalues[..., 0], change * (eigenvalues[..., 0] < -1e-9)
    )


def projected(
    model: GroupedModel, pick: Float[Array, "random terms"]
) -> tuple[MixedParameters, CovarianceProjection]:
    """Turn a model that has one group into plain parameters, with a semidefinite covariance.

    `pick` has the rows of the identity that belong to the random terms.
    """
    projection = project(pick @ model.covariance[..., 0, :, :] @ pick.T)
    covariance = pick.T @ projection.covariance @ pick
    return MixedParameters(model.fixed_effects, covariance, model.residual_variance), projection


def describe(smallest_eigenvalue: np.ndarray, largest_change: np.ndarray) -> dict[str, float]:
    """Summarise some projections by the worst of them, as an entry of `Estimate.details`."""
    return {
        "smallest_eigenvalue": float(np.min(smallest_eigenvalue)),
        "largest_change_in_a_correlation": float(np.max(largest_change)),
    }


def project_between_markers(covariance: np.ndarray, markers: int) -> np.ndarray:
    """Make a covariance semidefinite while keeping each marker's diagonal block as it is.

    Those blocks are the best known, since for P markers they are averages over P − 1 pairs. Keeping
    them also makes the result the same for any unit or origin of time.
    """
    width = len(covariance) // markers
    blocks = np.einsum("papb->pab", covariance.reshape(markers, width, markers, width))
    variances, axes = np.linalg.eigh(blocks)
    sd = np.sqrt(variances.clip(_LEAST_VARIANCE))[:, None]
    standardiser = block_diagonal(list((axes / sd).mT))
    projection = project(standardiser @ covariance @ standardiser.T)
    if markers <= 2 or not projection.largest_change:
        return covariance
    # The nearest orthonormal rows give each marker's standardised effects the identity again.
    left, _, right = np.linalg.svd(projection.root.reshape(markers, width, -1), full_matrices=False)
    root = (axes * sd @ left @ right).reshape(covariance.shape)
    return root @ root.T


def size_of_change(before: np.ndarray, after: np.ndarray) -> dict[str, float]:
    """Describe a projection by the correlations that users see, given both on the user's scale."""
    sd = np.sqrt(np.diag(after).clip(0))
    scale = np.outer(sd, sd)
    change = np.divide(after - before, scale, out=np.zeros(scale.shape), where=scale > 0)
    return describe(project(before).smallest_eigenvalue, np.abs(change))
