"""The random effects given a subject's normal measurements, in NumPy.

The checks, the working values and a search's preconditioner use this, and not the compiled
`likelihood.gaussian.conditioning`. Compiling that for them would take several times as long as a
whole fit, and they need a root of Var(γ | x), which it never forms.
"""

from typing import NamedTuple

import numpy as np

from jc_jax.design.markers.covariance import Factored, root_of
from jc_jax.design.markers.densities import MarkerDensities, marker_densities, stacked
from jc_jax.design.markers.evidence import Evidence
from jc_jax.design.markers.summaries import Summaries
from jc_jax.design.parameters import MixedParameters
from jc_jax.runtime.arrays import Array, Float, namespace

_MOST_TOGETHER = 36
"""With up to this many random effects, it is quicker to take each step of a Cholesky factorisation
for all subjects together than to call LAPACK for each."""


class Effects(NamedTuple):
    """The normal distribution of each subject's random effects γ, given their measurements x.

    Its covariance is root·root', plus any `blocks`, of which there is one for each marker.
    """

    mean: Float[Array, "terms subjects"]
    root: Float[Array, "terms any subjects"]
    blocks: Float[Array, "markers width width subjects"] | None = None

    def within(self, width: int) -> Float[np.ndarray, "markers width width subjects"]:
        """Return the covariance within each marker."""
        root = self.root.reshape(-1, width, *self.root.shape[1:])
        of_root = np.einsum("paki,pbki->pabi", root, root)
        return of_root if self.blocks is None else of_root + self.blocks

    def times(self, vector: Float[np.ndarray, "terms subjects"]) -> np.ndarray:
        """Multiply each subject's vector by their Var(γ | x)."""
        product = np.einsum("tki,ki->ti", self.root, np.einsum("tki,ti->ki", self.root, vector))
        if self.blocks is None:
            return product
        of_blocks = np.einsum("pabi,pbi->pai", self.blocks, vector.reshape(self.blocks[:, 0].shape))
        return product + of_blocks.reshape(product.shape)

    def of(self, combinations: Float[Array, "rank terms #subjects"]) -> tuple[Array, Array]:
        """Return the mean and the covariance of u = Rγ. The arrays may be NumPy's or JAX's."""
        xp, rank = namespace(combinations), len(combinations)

        def product(matrix: Array, array: Array) -> Array:
            if combinations.shape[-1] == 1:  # one product of matrices serves all subjects
                transposed = array.reshape(len(array), -1).T @ matrix[..., 0].T
                return transposed.T.reshape(len(matrix), *array.shape[1:])
            return xp.einsum("rti,t...i->r...i", matrix, array)

        root = product(combinations, self.root)
        covariance = (root[:, None] * root).sum(axis=2)
        if self.blocks is not None:
            by_marker = combinations.reshape(rank, *self.blocks.shape[:2], -1)
            pairs = by_marker[:, None, :, :, None] * by_marker[:, :, None]
            entries = self.blocks.reshape(-1, self.blocks.shape[-1])
            of_blocks = product(pairs.reshape(rank**2, len(entries), -1), entries)
            covariance += of_blocks.reshape(covariance.shape)
        return product(combinations, self.mean), covariance


class FactorPosterior(NamedTuple):
    """The common factors f given a subject's measurements, with their `mean` and a `root`.

    Var(f | x) is root·root'. `densities` has each marker's when f = 0, and `score` and
    `precision` are its b and A as plain arrays.
    """

    densities: MarkerDensities
    score: Float[np.ndarray, "markers width subjects"]
    precision: Float[np.ndarray, "markers width width subjects"]
    mean: Float[np.ndarray, "factors subjects"]
    root: Float[np.ndarray, "subjects factors factors"]

    def residual_score(self, covariance: Factored) -> Float[np.ndarray, "markers width subjects"]:
        """Return b − AΛ E(f | x), the derivative of log p(x) in the mean paths' coefficients."""
        of_factors = covariance.by_marker @ self.mean
        return self.score - np.einsum("pabi,pbi->pai", self.precision, of_factors)


def factors_given(
    markers: MixedParameters, data: Summaries, columns: Float[np.ndarray, "columns subjects"]
) -> FactorPosterior:
    """Condition the common factors on the measurements.

    Marker p has the loadings Λₚ. When f = 0 its values have the score bₚ and the precision Aₚ, and

        Var(f | x) = (I + Σₚ Λₚ'AₚΛₚ)⁻¹,        E(f | x) = Var(f | x) Σₚ Λₚ'bₚ.
    """
    sigma, loadings = markers.covariance, markers.covariance.by_marker
    given = marker_densities(
        data, markers.fixed_effects @ columns, sigma.blocks, markers.residual_variance
    )
    score, precision = stacked(given.score)[:, 0], stacked(given.precision)
    pairs = np.einsum("pak,pbl->klabp", loadings, loadings)
    information = np.eye(loadings.shape[-1]) + np.tensordot(pairs, precision, 3).T
    root = np.linalg.inv(np.linalg.cholesky(information)).mT
    mean = root @ root.mT @ np.tensordot(loadings.T, score, 2).T[..., None]
    score, precision = score.swapaxes(0, 1), np.moveaxis(precision, 2, 0)
    return FactorPosterior(given, score, precision, mean[..., 0].T, root)


def effects_given_evidence(sigma: Float[np.ndarray, "terms terms"], evidence: Evidence) -> Effects:
    """Condition on the measurements, for a whole covariance Σ = FF' that may be singular.

    With the score h and the precision Ξ of the `evidence`,

        Var(γ | x) = F (I + F'ΞF)⁻¹ F',        E(γ | x) = Var(γ | x) h.

    With the Cholesky factorisation I + F'ΞF = KK', a root of that variance is FK'⁻¹.
    """
    factor, precision = root_of(sigma), evidence.precision
    half = factor.T @ precision.reshape(len(factor), -1)
    root = _root_of_variance(factor, factor.T @ half.reshape(precision.shape))
    along_root = np.einsum("tki,ti->ki", root, evidence.score.reshape(len(factor), -1))
    return Effects(np.einsum("tki,ki->ti", root, along_root), root)


def _root_of_variance(
    factor: Float[np.ndarray, "terms terms"], information: Float[np.ndarray, "terms terms subjects"]
) -> Float[np.ndarray, "terms terms subjects"]:
    """Return FK'⁻¹, where KK' is the identity plus the `information`, which is overwritten."""
    terms, subjects = information.shape[1:]
    if terms > _MOST_TOGETHER:
        cholesky = np.linalg.cholesky(np.eye(terms) + information.T)
        return np.moveaxis(factor @ np.linalg.inv(cholesky).mT, 0, -1)
    root = np.repeat(factor[..., None], subjects, axis=-1)
    for k in range(terms):
        # The pivot is at least 1, which only rounding could undo.
        scale = 1 / np.sqrt(1 + np.maximum(information[k, k], 0))
        column = information[k + 1 :, k] * scale
        information[k + 1 :, k + 1 :] -= column[:, None] * column
        root[:, k] *= scale
        root[:, k + 1 :] -= root[:, k, None] * column
    return root


def effects_given_factors(markers: MixedParameters, data: Summaries, columns: Array) -> Effects:
    """Condition on the measurements, for a covariance Σ = ΛΛ' + D that has common factors.

    Given f, a marker's effects have the mean Db + (I − DA)Λf and the covariance (I − DA)D. The
    uncertainty about f makes the result's `root`, and that covariance its `blocks`.
    """
    factors = factors_given(markers, data, columns)
    blocks, loadings = markers.covariance.blocks, markers.covariance.by_marker
    identity = np.eye(blocks.shape[1])[:, :, None]
    shrinkage = identity - np.einsum("pac,pcbi->pabi", blocks, factors.precision)
    mean = loadings @ factors.mean + blocks @ factors.residual_score(markers.covariance)
    of_factors = np.tensordot(loadings, factors.root.transpose(1, 2, 0), 1)
    root = np.einsum("pabi,pbki->paki", shrinkage, of_factors)
    within = blocks.mT[:, None] @ shrinkage
    return Effects(mean.reshape(-1, mean.shape[-1]), root.reshape(-1, *root.shape[2:]), within)
