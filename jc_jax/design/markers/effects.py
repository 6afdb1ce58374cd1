"""The random effects given a subject's normal measurements, in NumPy.

The checks, the working values and a search's preconditioner use this, and not the compiled
`likelihood.gaussian.conditioning`. Compiling that for them would take several times as long as a
whole fit, and they need a root of Var(γ | x), which it never forms.
"""

from typing import NamedTuple

import numpy as np

from jc_jax.design.markers.alone import Alone, alone, joined
from jc_jax.design.markers.covariance import Factored, root_of
from jc_jax.design.markers.evidence import Evidence
from jc_jax.design.markers.summaries import Summaries
from jc_jax.design.parameters import MixedParameters
from jc_jax.runtime.arrays import Array, Float, namespace


class Effects(NamedTuple):
    """γ is normal, with the covariance root·root' plus any `blocks`, one for each marker."""

    mean: Float[Array, "terms subjects"]
    root: Float[Array, "terms any subjects"]
    blocks: Float[Array, "markers width width subjects"] | None = None

    def within(self, width: int) -> Float[np.ndarray, "markers width width subjects"]:
        """The covariance within each marker."""
        root = self.root.reshape(-1, width, *self.root.shape[1:])
        return np.einsum("paki,pbki->pabi", root, root) + (
            0 if self.blocks is None else self.blocks
        )

    def times(self, vector: Float[np.ndarray, "terms subjects"]) -> np.ndarray:
        """Var(γ | x) times a vector for each subject."""
        product = np.einsum("tki,ki->ti", self.root, np.einsum("tki,ti->ki", self.root, vector))
        if self.blocks is None:
            return product
        own = np.einsum("pabi,pbi->pai", self.blocks, vector.reshape(self.blocks[:, 0].shape))
        return product + own.reshape(product.shape)

    def of(self, right: Float[Array, "rank terms #subjects"]) -> tuple[Array, Array]:
        """The mean and the covariance of u = Rγ. The arrays may be NumPy's or JAX's."""
        xp, is_shared = namespace(right), right.shape[-1] == 1

        def applied(left: Array, array: Array) -> Array:
            if is_shared:  # one product of matrices, for all subjects
                product = array.reshape(len(array), -1).T @ left[..., 0].T
                return product.T.reshape(len(left), *array.shape[1:])
            return xp.einsum("rti,t...i->r...i", left, array)

        seen = applied(right, self.root)
        covariance = (seen[:, None] * seen).sum(axis=2)
        if self.blocks is not None:
            own = right.reshape(len(right), *self.blocks.shape[:2], -1)
            pairs = own[:, None, :, :, None] * own[:, :, None]
            flat = self.blocks.reshape(-1, self.blocks.shape[-1])
            apart = applied(pairs.reshape(len(own) ** 2, len(flat), -1), flat)
            covariance += apart.reshape(covariance.shape)
        return applied(right, self.mean), covariance


class Common(NamedTuple):
    """The common factors f given a subject's measurements, with `Alone`'s b and A as arrays."""

    each: Alone
    score: Float[np.ndarray, "markers width subjects"]
    precision: Float[np.ndarray, "markers width width subjects"]
    mean: Float[np.ndarray, "factors subjects"]
    root: Float[np.ndarray, "subjects factors factors"]

    def residual_score(self, covariance: Factored) -> Float[np.ndarray, "markers width subjects"]:
        """b − AΛ E(f | x): the derivative of log p(x) in the mean coefficients."""
        common = covariance.by_marker @ self.mean
        return self.score - np.einsum("pabi,pbi->pai", self.precision, common)


def factors_given(
    markers: MixedParameters, data: Summaries, columns: Float[np.ndarray, "columns subjects"]
) -> Common:
    """Var(f | x) = (I + Σₚ Λₚ'AₚΛₚ)⁻¹,    E(f | x) = Var(f | x) Σₚ Λₚ'bₚ."""
    assert isinstance(markers.covariance, Factored)
    loadings, count = markers.covariance.by_marker, markers.covariance.loadings.shape[1]
    each = alone(
        data, markers.fixed_effects @ columns, markers.covariance.blocks, markers.residual_variance
    )
    score, precision = joined(each.score)[:, 0], joined(each.precision)
    pairs = np.einsum("pak,pbl->klabp", loadings, loadings)
    information = np.eye(count) + np.tensordot(pairs, precision, 3).T
    root = np.linalg.inv(np.linalg.cholesky(information)).mT
    mean = root @ root.mT @ np.tensordot(loadings.T, score, 2).T[..., None]
    return Common(each, score.swapaxes(0, 1), np.moveaxis(precision, 2, 0), mean[..., 0].T, root)


def effects_given_evidence(sigma: Float[np.ndarray, "terms terms"], evidence: Evidence) -> Effects:
    """Condition on the measurements, for a whole covariance Σ = FF' that may be singular.

    With the score h and the precision Λ of the `evidence`,

        Var(γ | x) = F (I + F'ΛF)⁻¹ F',        E(γ | x) = Var(γ | x) h.
    """
    factor = root_of(sigma)
    information = np.eye(len(factor)) + factor.T @ evidence.times(factor[None])
    root = factor @ np.linalg.inv(np.linalg.cholesky(information)).mT
    mean = root @ (root.mT @ evidence.score.reshape(len(factor), -1).T[..., None])
    return Effects(mean[..., 0].T, np.moveaxis(root, 0, -1))


def effects_given_factors(covariance: Factored, common: Common) -> Effects:
    """Given f, a marker's effects have the mean Db + (I − DA)Λf and the covariance (I − DA)D."""
    blocks, subjects = covariance.blocks, common.mean.shape[1]
    kept = np.eye(blocks.shape[1])[:, :, None] - np.einsum(
        "pac,pcbi->pabi", blocks, common.precision
    )
    mean = covariance.by_marker @ common.mean + blocks @ common.residual_score(covariance)
    spread = np.tensordot(covariance.by_marker, common.root.transpose(1, 2, 0), 1)
    root = np.einsum("pabi,pbki->paki", kept, spread)
    own = blocks.mT[:, None] @ kept
    return Effects(mean.reshape(-1, subjects), root.reshape(-1, *root.shape[2:]), own)
