"""Hazard coefficients that have no finite maximum, or about which a sample says nothing.

An optimiser meets its tolerance on separated data too, so these are found from the information.
Every array may have leading axes.
"""

import numpy as np
from jaxtyping import Float

from jc_jax.design.hazard import HazardDesign

FAR = 40.0
"""The finite stand-in for an infinite baseline: no link tells its hazard from 0 or 1."""
_UNSEEN = 1e-11
_CERTAIN = 1e-7
"""The mean information of person-periods along a direction in which they are fitted perfectly.
One event among a million person-periods still has a hundred times as much."""


def pin_baselines(
    hazard: HazardDesign,
    at_risk: Float[np.ndarray, "... intervals"],
    events: Float[np.ndarray, "... intervals"],
) -> tuple[np.ndarray, np.ndarray]:
    """`Standard.pinned`, and whether each interval is left to inform the other coefficients."""
    size, failed = at_risk @ hazard.baseline.T, events @ hazard.baseline.T
    pinned = np.select([size == 0, failed == 0, failed == size], [np.nan, -1.0, 1.0], 0.0)
    pinned = np.where(hazard.baseline.any(axis=1), pinned, 0.0)
    return pinned, ~((pinned != 0) @ hazard.baseline)


def with_finite_limits(theta: np.ndarray, pinned: np.ndarray) -> np.ndarray:
    """Put pinned baselines far out. One with nobody at risk gets a hazard of zero."""
    return np.where(pinned == 0, theta, FAR * np.where(pinned > 0, 1.0, -1.0))


def directions(
    theta: Float[np.ndarray, "... coefficients"],
    information: Float[np.ndarray, "... coefficients coefficients"],
    gram: Float[np.ndarray, "... coefficients coefficients"],
    pinned: Float[np.ndarray, "... coefficients"],
) -> tuple[np.ndarray, np.ndarray]:
    """`Standard.escape` and `Standard.unknown`, where an optimiser stopped.

    `gram` is the design's cross-product with the same weights as the `information`.
    """
    identity = np.eye(theta.shape[-1])
    known = (pinned != 0)[..., None] * identity
    information, gram = np.nan_to_num(information) + known, np.nan_to_num(gram) + known
    escape, unknown = np.zeros(theta.shape), np.zeros(theta.shape)
    floor = _UNSEEN * np.trace(gram, axis1=-2, axis2=-1)[..., None, None]
    # Nearly every sample is sound, which one factorisation shows.
    try:
        np.linalg.cholesky(information - _CERTAIN * gram - floor * identity)
    except np.linalg.LinAlgError:
        roots, vectors = np.linalg.eigh(gram)
        seen = roots > floor[..., 0]
        unknown = _apply(vectors, ~seen * np.sqrt(np.arange(2, len(identity) + 2)))
        root = vectors * (seen / np.sqrt(np.where(seen, roots, 1.0)))[..., None, :]
        ratios, turned = np.linalg.eigh(root.mT @ information @ root + ~seen[..., None] * identity)
        flat = (root @ turned) * (ratios < _CERTAIN)[..., None, :]
        escape = _apply(flat @ flat.mT @ gram, np.nan_to_num(theta))
    return escape, unknown


def _apply(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return (matrix @ vector[..., None])[..., 0]
