"""The covariance Σ of the random effects: a whole matrix, or one with k common factors,

    γ = Λf + δ,    f ~ N(0, I),    Σ = ΛΛ' + D,

where Λ has the loadings, and D, the covariance of δ, has one small block for each marker. Each
function takes either kind of Σ. With factors, none forms an array that grows as the square of the
number of markers.
"""

from typing import NamedTuple

import numpy as np

from jc_jax.design.hazard.loading import Loading
from jc_jax.runtime.arrays import Array, Float, namespace


class Factored(NamedTuple):
    """Σ as the loadings Λ and the blocks of D. Λ is known only up to a rotation of the factors."""

    loadings: Float[Array, "... terms factors"]
    blocks: Float[Array, "... markers width width"]

    @property
    def by_marker(self) -> Float[Array, "... markers width factors"]:
        """Λ, with a block of rows for each marker."""
        return self.loadings.reshape(*self.blocks.shape[:-1], self.loadings.shape[-1])

    def changed(self, change: Float[np.ndarray, "markers width width"]) -> "Factored":
        """Return the covariance once each marker's effects are multiplied by its `change`."""
        loadings = (change @ self.by_marker).reshape(self.loadings.shape)
        return Factored(loadings, change @ self.blocks @ change.mT)


Covariance = Float[Array, "... terms terms"] | Factored


def marker_blocks(covariance: Covariance, width: int) -> Float[Array, "... markers width width"]:
    """Return the diagonal blocks of Σ, which are the covariances within each marker."""
    if isinstance(covariance, Factored):
        return covariance.blocks + covariance.by_marker @ covariance.by_marker.mT
    shape = (covariance.shape[-1] // width, width) * 2
    blocks = covariance.reshape(*covariance.shape[:-2], *shape)
    return namespace(covariance).einsum("...papb->...pab", blocks)


def between(covariance: Covariance, rows: Float[np.ndarray, "... any terms"]) -> np.ndarray:
    """Return rows·Σ·rows', the covariance of some combinations of the random effects."""
    if not isinstance(covariance, Factored):
        return rows @ covariance @ rows.mT
    on_factors = rows @ covariance.loadings
    by_marker = rows.reshape(*rows.shape[:-1], -1, covariance.blocks.shape[-1])
    times_d = np.einsum("...rpa,...pab->...rpb", by_marker, covariance.blocks)
    return on_factors @ on_factors.mT + times_d.reshape(*times_d.shape[:-2], -1) @ rows.mT


def entries(covariance: Covariance, first: np.ndarray, second: np.ndarray) -> Array:
    """Return the entries of Σ whose rows are `first` and whose columns are `second`."""
    if not isinstance(covariance, Factored):
        return covariance[..., first, second]
    (loadings, blocks), width = covariance, covariance.blocks.shape[-1]
    of_d = blocks[..., first // width, first % width, second % width]
    of_d = np.where(first // width == second // width, of_d, 0.0)
    return of_d + np.vecdot(loadings[..., first, :], loadings[..., second, :])


def variances(
    covariance: Covariance, loading: Loading, gram: Float[np.ndarray, "rows rows"], count: int
) -> Float[np.ndarray, " coefficients"]:
    """Return the variance of what each of `count` coefficients multiplies, summed over the rows.

    For a coefficient with the loading ℓ that is tr(ℓ'·gram·ℓ·Σ), where `gram` weights the rows.
    """
    if not isinstance(covariance, Factored):
        whole = loading.dense(count)
        return np.vecdot(gram @ whole, whole @ covariance).sum(axis=1).clip(0)
    on_factors, by_slot = loading.times(covariance.loadings, count), loading.values.swapaxes(1, 2)
    of_d = loading.gathered(np.vecdot(gram @ by_slot, by_slot @ covariance.blocks).sum(-1), count)
    return (np.vecdot(gram @ on_factors, on_factors).sum(axis=1) + of_d).clip(0)


def root_of(matrix: Float[np.ndarray, "... size size"]) -> Float[np.ndarray, "... size size"]:
    """Return the symmetric square root. A singular matrix has one, and it has no arbitrary sign."""
    eigenvalues, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(eigenvalues.clip(0))[..., None, :] @ vectors.mT


def draw(
    covariance: Covariance, rng: np.random.Generator, count: int, portable: bool = False
) -> Float[np.ndarray, "terms count"]:
    """Draw `count` vectors of random effects from N(0, Σ).

    `portable` draws use the symmetric root, and so do not depend on the signs that LAPACK gives to
    eigenvectors, which differ between processors. Draws with factors are always portable.
    """
    if isinstance(covariance, Factored):
        loadings, blocks = covariance
        delta = root_of(blocks) @ rng.standard_normal((*blocks.shape[:2], count))
        return delta.reshape(-1, count) + loadings @ rng.standard_normal((loadings.shape[1], count))
    eigenvalues, vectors = np.linalg.eigh(covariance)
    root = root_of(covariance) if portable else vectors * np.sqrt(eigenvalues.clip(0))
    return root @ rng.standard_normal((len(covariance), count))
