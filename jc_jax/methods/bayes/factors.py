"""The prior of Σ = ΛΛ' + D, and its posterior mean.

Each loading is N(0, 1/k) on the standard scale. A sampler would wander around Λ's rotations, so
Λ is made triangular in k anchor rows. The diagonal entry x of column j, from 0, then has its
density multiplied by x^(k − 1 − j), which leaves the prior of ΛΛ' as it was, whichever rows are
the anchors. A block of D has its SDs among the cells of `density`. Its correlation matrix is LL',
where L is a unit triangle of standard normal numbers whose rows are scaled to unit length.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from jc_jax.design.markers.covariance import Factored, marker_blocks
from jc_jax.design.markers.paths import PathDesign
from jc_jax.design.parameters import UserParameters
from jc_jax.likelihood.constraints import numbered
from jc_jax.likelihood.coordinates import taken
from jc_jax.runtime.arrays import Array, Float

_LEAST_SD = 0.03
"""A start lies this far from a boundary, which the prior never reaches."""


class FactorPrior(NamedTuple):
    """Where the parts of Σ stand among its SDs and its free numbers. The place −1 is a zero."""

    sds: Int[Array, "markers width"]
    correlations: Int[Array, "markers width width"]
    loadings: Int[Array, "terms factors"]
    power: Float[Array, " free"]
    """It is k − j for a diagonal loading, whose free number is its logarithm, and else 0."""
    precision: Float[Array, " free"]
    """The precision of each number's normal prior."""

    @classmethod
    def near(cls, paths: PathDesign, guess: Factored, weight: np.ndarray) -> "FactorPrior":
        """Anchor Λ in the terms that show the factors of a guess best, given their `weight`."""
        from scipy.linalg import qr

        random, count = paths.random, guess.loadings.shape[1]
        terms = np.flatnonzero(random)
        anchors = terms[qr((guess.loadings * weight[:, None])[terms].T, pivoting=True)[2][:count]]
        free = np.repeat(random.reshape(-1, 1), count, axis=1)
        free[anchors] = np.tri(count, dtype=bool)
        pairs = np.tril(random[:, :, None] & random[:, None], -1)
        loadings, power = numbered(free, pairs.sum()), np.zeros(pairs.sum() + free.sum())
        power[loadings[anchors, range(count)]] = count - np.arange(count)
        precision = np.where(np.arange(len(power)) < pairs.sum(), 1.0, count)
        return cls(numbered(random), numbered(pairs), loadings, power, precision)

    def unfold(self, sds: Array, free: Array) -> tuple[Factored, Array]:
        """Make Σ, and give the log-density of the free numbers."""
        value = jnp.where(self.power > 0, jnp.exp(jnp.where(self.power > 0, free, 0.0)), free)
        rows = jnp.eye(self.sds.shape[1]) + taken(value, self.correlations)
        root = rows / jnp.sqrt((rows**2).sum(axis=2, keepdims=True))
        root *= taken(sds, self.sds)[:, :, None]
        blocks = (root[:, :, None] * root[:, None]).sum(axis=3)
        sigma = Factored(taken(value, self.loadings), blocks)
        return sigma, self.power @ free - 0.5 * self.precision @ value**2

    def start(self, guess: Factored) -> tuple[np.ndarray, np.ndarray]:
        """Find SDs and free numbers near a guess at Σ, whose Λ is rotated to suit the anchors."""
        factor = np.linalg.cholesky(guess.blocks + _LEAST_SD**2 * np.eye(self.sds.shape[1]))
        rows = factor / np.diagonal(factor, axis1=1, axis2=2)[:, :, None]
        diagonal = [np.flatnonzero(self.power == j)[0] for j in range(len(self.loadings.T), 0, -1)]
        anchors = [np.argwhere(self.loadings == place)[0, 0] for place in diagonal]
        turn, triangle = np.linalg.qr(guess.loadings[anchors].T)
        turned = guess.loadings @ (turn * np.where(np.diag(triangle) < 0, -1, 1))
        free = np.r_[rows[self.correlations >= 0].clip(-1.5, 1.5), turned[self.loadings >= 0]]
        free[diagonal] = np.log(free[diagonal].clip(_LEAST_SD))
        return np.linalg.norm(factor, axis=2)[self.sds >= 0], free


def posterior_mean(paths: PathDesign, draws: UserParameters) -> UserParameters:
    """Average the draws. With factors, each draw of Λ is first rotated to face the others.

    D then takes up the rest, so that the covariance within each marker is its posterior mean.
    """
    mean = draws.map(lambda array: array.mean(axis=(0, 1)))
    if not isinstance(sigma := draws.map(np.concatenate).sigma, Factored):
        return mean
    standard = sigma.changed(paths.random_stacks.to_standard).loadings
    target = standard.mean(axis=0)
    for _ in range(3):  # Procrustes' rotations
        left, _, right = np.linalg.svd(standard.mT @ target)
        target = (standard @ (turns := left @ right)).mean(axis=0)
    common = Factored((sigma.loadings @ turns).mean(axis=0), 0 * sigma.blocks[0])
    blocks = marker_blocks(sigma, paths.width).mean(axis=0) - marker_blocks(common, paths.width)
    return mean._replace(loadings=common.loadings, blocks=blocks)
