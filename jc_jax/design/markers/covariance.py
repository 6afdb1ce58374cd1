"""The covariance Σ of the random effects: a whole matrix, or one with k common factors,

    γ = Λf + δ,    f ~ N(0, I),    Σ = ΛΛ' + D,

where D has one small block for each marker. Each function takes either kind, and with factors
forms nothing that grows as the square of the markers.
"""

from typing import NamedTuple

import numpy as np

from jc_jax.design.hazard.loading import Loading
from jc_jax.runtime.arrays import Array, Float, namespace


class Factored(NamedTuple):
    """Λ is known only up to a rotation, so it is never reported."""

    loadings: Float[Array, "... terms factors"]
    blocks: Float[Array, "... markers width width"]

    @property
    def by_marker(self) -> Float[Array, "... markers width factors"]:
        """Λ, with a block of rows for each marker."""
        return self.loadings.reshape(*self.blocks.shape[:-1], self.loadings.shape[-1])

    def changed(self, change: Float[np.ndarray, "markers width width"]) -> "Factored":
        """That of the effects which each marker's `change` makes of its own."""
        loadings = (change @ self.by_marker).reshape(self.loadings.shape)
        return Factored(loadings, change @ self.blocks @ change.mT)


Covariance = Float[Array, "... terms terms"] | Factored


def marker_blocks(covariance: Covariance, width: int) -> Float[Array, "... markers width width"]:
    """The covariance within each marker."""
    if isinstance(covariance, Factored):
        return covariance.blocks + covariance.by_marker @ covariance.by_marker.mT
    shape = (covariance.shape[-1] // width, width) * 2
    blocks = covariance.reshape(*covariance.shape[:-2], *shape)
    return namespace(covariance).einsum("...papb->...pab", blocks)


def between(covariance: Covariance, rows: Float[np.ndarray, "... any terms"]) -> np.ndarray:
    """The covariance of some combinations of the random effects: rows·Σ·rows'."""
    if not isinstance(covariance, Factored):
        return rows @ covariance @ rows.mT
    common, own = (
        rows @ covariance.loadings,
        rows.reshape(*rows.shape[:-1], -1, covariance.blocks.shape[-1]),
    )
    moved = np.einsum("...rpa,...pab->...rpb", own, covariance.blocks)
    return common @ common.mT + moved.reshape(*moved.shape[:-2], -1) @ rows.mT


def entries(covariance: Covariance, first: np.ndarray, second: np.ndarray) -> Array:
    """Σ at some pairs of terms."""
    if not isinstance(covariance, Factored):
        return covariance[..., first, second]
    (loadings, blocks), width = covariance, covariance.blocks.shape[-1]
    own = blocks[..., first // width, first % width, second % width]
    own = np.where(first // width == second // width, own, 0.0)
    return own + np.vecdot(loadings[..., first, :], loadings[..., second, :])


def variances(
    covariance: Covariance, loading: Loading, gram: Float[np.ndarray, "rows rows"], count: int
) -> Float[np.ndarray, " coefficients"]:
    """tr(ℓ'·gram·ℓ·Σ) for each of `count` loadings ℓ: its variance, as a weighted sum over rows."""
    if not isinstance(covariance, Factored):
        whole = loading.dense(count)
        return np.vecdot(gram @ whole, whole @ covariance).sum(axis=1).clip(0)
    common, own = loading.times(covariance.loadings, count), loading.values.swapaxes(1, 2)
    apart = np.vecdot(gram @ own, own @ covariance.blocks).sum(axis=-1)
    return (np.vecdot(gram @ common, common).sum(axis=1) + loading.gathered(apart, count)).clip(0)


def root_of(matrix: Float[np.ndarray, "... size size"]) -> Float[np.ndarray, "... size size"]:
    """The symmetric root, which a singular matrix has too, and which no LAPACK's signs change."""
    roots, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(roots.clip(0))[..., None, :] @ vectors.mT


def draw(
    covariance: Covariance, rng: np.random.Generator, count: int, portable: bool = False
) -> Float[np.ndarray, "terms count"]:
    """Random effects with the mean zero. `portable` ones do not follow LAPACK's signs."""
    if not isinstance(covariance, Factored):
        if portable:
            root = root_of(covariance)
        else:
            roots, vectors = np.linalg.eigh(covariance)
            root = vectors * np.sqrt(roots.clip(0))
        return root @ rng.standard_normal((len(covariance), count))
    loadings, blocks = covariance
    own = root_of(blocks) @ rng.standard_normal((*blocks.shape[:2], count))
    return own.reshape(-1, count) + loadings @ rng.standard_normal((loadings.shape[1], count))
