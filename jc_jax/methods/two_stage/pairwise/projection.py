"""Making an averaged covariance semidefinite, since pairs fitted apart can leave it indefinite.

One rule serves: standardise, set the negative eigenvalues to zero, and restore what was
standardised away. That is each variance for `project`, and each marker's block for
`project_between_markers`.
"""

from typing import NamedTuple

import numpy as np

from jc_jax.design.markers.paths import block_diagonal
from jc_jax.design.parameters import MixedParameters
from jc_jax.methods.two_stage.pairwise.fitter import Grouped
from jc_jax.numerics import spectral
from jc_jax.runtime.arrays import Array, Float, namespace

_LEAST_VARIANCE = 1e-14
"""It stands in for a variance of zero, which cannot be standardised."""


class Projection(NamedTuple):
    """The nearby covariance that is positive semidefinite."""

    covariance: Array
    root: Array
    """root·root' is the covariance, and root changes continuously with it."""
    smallest_eigenvalue: np.ndarray
    """Of the correlation matrix before: a negative one called for the projection."""
    largest_change: np.ndarray
    """In any correlation."""


def project(covariance: Float[Array, "... random random"]) -> Projection:
    """Set the negative eigenvalues of the correlation matrix to zero, and keep the variances."""
    xp, identity = namespace(covariance), np.eye(covariance.shape[-1])
    sd = xp.sqrt((covariance * identity).sum(axis=-1, keepdims=True).clip(0))
    scale = sd * sd.mT
    correlation = xp.where(identity > 0, 1.0, covariance / xp.where(scale > 0, scale, np.inf))
    roots, vectors = spectral.eigh(correlation)
    root = spectral.compose(xp.sqrt(roots.clip(0)), vectors)
    root = root / xp.sqrt((root**2).sum(axis=-1, keepdims=True))
    mended = root @ root.mT
    change = abs(mended - correlation).max(axis=(-2, -1))
    return Projection(mended * scale, root * sd, roots[..., 0], change * (roots[..., 0] < -1e-9))


def projected(
    model: Grouped, pick: Float[Array, "random terms"]
) -> tuple[MixedParameters, Projection]:
    """A model that has one group, with its covariance made semidefinite.

    `pick` has the rows of the identity that belong to the random terms.
    """
    projection = project(pick @ model.covariance[..., 0, :, :] @ pick.T)
    covariance = pick.T @ projection.covariance @ pick
    return MixedParameters(model.fixed_effects, covariance, model.residual_variance), projection


def describe(smallest_eigenvalue: np.ndarray, largest_change: np.ndarray) -> dict[str, float]:
    """The size of the largest of some projections, for `Estimate.details`."""
    return {
        "smallest_eigenvalue": float(np.min(smallest_eigenvalue)),
        "largest_change_in_a_correlation": float(np.max(largest_change)),
    }


def project_between_markers(covariance: np.ndarray, markers: int) -> np.ndarray:
    """Project with each marker's effects standardised, then restore its own covariance.

    Those blocks are the best known, being averages over P − 1 pairs. Keeping them also makes the
    result the same for any unit or origin of time.
    """
    width = len(covariance) // markers
    own = np.einsum("papb->pab", covariance.reshape(markers, width, markers, width))
    variances, axes = np.linalg.eigh(own)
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
    """Describe the projection of a covariance on the user's scale, whose correlations they see."""
    sd = np.sqrt(np.diag(after).clip(0))
    scale = np.outer(sd, sd)
    change = np.divide(after - before, scale, out=np.zeros(scale.shape), where=scale > 0)
    return describe(project(before).smallest_eigenvalue, np.abs(change))
