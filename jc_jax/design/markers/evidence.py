"""What a subject's normal measurements x say about their random effects γ.

Let B be the basis of the paths at a visit, Ω the covariance of that visit's errors, and
r = x − Wδ − Bm its residuals from the mean path. Then log p(x | γ) is quadratic in γ:

    log p(x | γ) = k + h'γ − ½ γ'Ξγ,

    k = −½ Σ (r'Ω⁻¹r + log|2πΩ|),        h = Σ B'Ω⁻¹r,        Ξ = Σ B'Ω⁻¹B,

where the sums run over the visits. A marker whose errors are independent of all others adds a block
to Ξ, which its summaries give. The markers whose errors are correlated are summed visit by visit.
The arrays may be NumPy's or JAX's.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jc_jax.design.markers.summaries import Summaries
from jc_jax.runtime.arrays import Array, Float, contract, namespace
from jc_jax.terms import NormalErrors
from jc_jax.terms.parameters import Correlations, entries_at

Invert = Callable[[Float[Array, "size size many"]], tuple[Array, Array]]
"""A function that gives the inverses and the log-determinants of positive definite matrices."""


class Evidence(NamedTuple):
    """The coefficients k, h and Ξ of log p(x | γ). Ξ is kept in two parts, which add up to it."""

    constant: Float[Array, " subjects"]
    score: Float[Array, "markers width subjects"]
    blocks: Float[Array, "markers width width subjects"]
    """The block of each marker with independent errors, and zeros for the others."""
    joint: Float[Array, "joined joined subjects"]
    """The part for the markers with correlated errors."""
    joined_terms: np.ndarray
    """The entries of γ to which `joint` belongs."""

    @classmethod
    def of(
        cls,
        data: Summaries,
        means: Float[Array, "markers width subjects"],
        variance: Float[Array, " markers"],
        left_out: tuple[int, ...] = (),
    ) -> "Evidence":
        """Return the evidence of all markers but those `left_out`, whose errors are independent.

        Then Ω = σ², and the triangular factor T of the summaries stands in for B.
        """
        xp, variance = namespace(means), variance[:, None]
        counts = np.array([[p not in left_out] for p in range(len(means))])
        residual = data.projection - contract(data.root, means[:, None], 2)
        squares = (contract(residual, residual, 1) + data.leftover) / variance
        deviance = (counts * (squares + data.count * xp.log(2 * math.pi * variance))).sum(axis=0)
        weighted = data.root * (counts / variance)[:, None, None]
        return cls(
            -0.5 * deviance,
            contract(weighted, residual[:, :, None], 1),
            contract(weighted[:, :, :, None], data.root[:, :, None], 1),
            np.zeros((0, 0, means.shape[-1])),
            np.zeros(0, dtype=int),
        )

    @property
    def precision(self) -> Float[Array, "terms terms subjects"]:
        """Ξ as one matrix."""
        markers, width, subjects = self.score.shape
        size = markers * width
        diagonal = self.blocks[:, :, None] * np.eye(markers)[:, None, :, None, None]
        if not len(self.joined_terms):
            return diagonal.reshape(size, size, subjects)
        rows = _scattered(self.joint, self.joined_terms, size)
        joint = _scattered(rows.swapaxes(0, 1), self.joined_terms, size)
        return diagonal.reshape(size, size, subjects) + joint

    def times(
        self, vector: Float[np.ndarray, "terms subjects"]
    ) -> Float[np.ndarray, "terms subjects"]:
        """Multiply each subject's vector by their Ξ, in NumPy."""
        by_marker = np.einsum("pabi,pbi->pai", self.blocks, vector.reshape(self.score.shape))
        product, joined = by_marker.reshape(vector.shape), self.joined_terms
        product[joined] += np.einsum("tsi,si->ti", self.joint, vector[joined])
        return product


class CorrelatedVisits(NamedTuple):
    """The markers whose errors are correlated, visit by visit, on the standard scale."""

    seen: Float[Array, "visits markers subjects"]
    """One where the visit has a value of the marker. The other arrays are zero elsewhere."""
    value: Float[Array, "visits markers subjects"]
    basis: Float[Array, "visits markers width subjects"]
    covariates: tuple[Float[Array, "visits columns subjects"], ...]
    """Each marker's visit covariates W."""

    def added_to(
        self,
        others: Evidence,
        means: Float[Array, "markers width subjects"],
        variance: Float[Array, " markers"],
        psi: Float[Array, "parameters #subjects"],
        errors: NormalErrors,
        invert: Invert,
    ) -> Evidence:
        """Add the evidence of these markers to that of the `others`."""
        xp, joined = namespace(means), np.array(errors.correlated)
        (markers, width, subjects), size = means.shape, len(joined)
        shifts = [
            contract(covariates, entries_at(psi, errors.shift_places[p])[None], 1)
            for p, covariates in zip(joined, self.covariates, strict=True)
        ]
        residual = self.value - xp.stack(shifts, 1) - contract(self.basis, means[None, joined], 2)

        sd = xp.sqrt(variance[joined, None])
        correlation = Correlations(size).matrix(entries_at(psi, errors.correlation_places))
        omega = (correlation * sd * sd[:, None])[:, :, None]
        # A marker that a visit lacks gets an independent error of variance 1, and no residual.
        seen = self.seen.swapaxes(0, 1)
        omega = omega * seen * seen[:, None] + np.eye(size)[:, :, None, None] * (1 - seen)
        inverse, log_determinant = invert(omega.reshape(size, size, -1))
        inverse = inverse.reshape(omega.shape)

        solved = xp.einsum("pqvi,vqi->vpi", inverse, residual)
        deviance = (solved * residual + self.seen * math.log(2 * math.pi)).sum(axis=(0, 1))
        deviance += log_determinant.reshape(-1, subjects).sum(axis=0)
        score = (self.basis * solved[:, :, None]).sum(axis=0)
        weighted = xp.moveaxis(inverse, 2, 0)[:, :, None, :, None] * self.basis[:, :, :, None, None]
        joint = (weighted * self.basis[:, None, None]).sum(axis=0)
        return Evidence(
            others.constant - 0.5 * deviance,
            others.score + _scattered(score, joined, markers),
            others.blocks,
            joint.reshape(size * width, size * width, subjects),
            (joined[:, None] * width + np.arange(width)).ravel(),
        )


def invert_in_numpy(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Invert symmetric matrices whose last axis counts them, and give their log-determinants."""
    return np.linalg.inv(matrices.T).T, np.linalg.slogdet(matrices.T).logabsdet


def _scattered(rows: Array, places: np.ndarray, size: int) -> Array:
    """Put some rows at their `places` among `size` rows of zeros."""
    xp, source = namespace(rows), np.full(size, len(rows))
    source[places] = np.arange(len(rows))
    return xp.concatenate([rows, xp.zeros((1, *rows.shape[1:]))])[source]
