"""Hazard coefficients that have no finite maximum, or about which a sample says nothing.

An optimiser meets its tolerance on separated data too, so these are found from the information.
Every array may have leading axes, and be NumPy's or JAX's.
"""

from typing import Any, Protocol

import numpy as np

from jc_jax.runtime.arrays import Array, Float, namespace

FAR = 40.0
"""The finite stand-in for an infinite baseline: no link tells its hazard from 0 or 1."""
_UNSEEN = 1e-11
_CERTAIN = 1e-7
"""The mean information of person-periods along a direction in which they are fitted perfectly.
One event among a million person-periods still has a hundred times as much."""


class Baselines(Protocol):
    """A `HazardDesign`, or its arrays."""

    @property
    def baseline(self) -> Any:
        """See `HazardDesign`."""


def pin_baselines(
    hazard: Baselines, at_risk: Float[Array, "... intervals"], events: Float[Array, "... intervals"]
) -> tuple[Array, Array]:
    """`Standard.pinned`, and whether each interval is left to inform the other coefficients."""
    xp, covers = namespace(at_risk), hazard.baseline
    size, failed = ((own[..., None, :] * covers).sum(axis=-1) for own in (at_risk, events))
    pinned = xp.where(size == 0, np.nan, xp.where(failed == 0, -1.0, 1.0 * (failed == size)))
    pinned = xp.where(covers.any(axis=1), pinned, 0.0)
    return pinned, ~((pinned != 0)[..., None] & covers).any(axis=-2)


def with_finite_limits(theta: Array, pinned: Array) -> Array:
    """Put pinned baselines far out. One with nobody at risk gets a hazard of zero."""
    xp = namespace(theta)
    return xp.where(pinned == 0, theta, FAR * xp.where(pinned > 0, 1.0, -1.0))


def directions(
    theta: Float[Array, "... coefficients"],
    information: Float[Array, "... coefficients coefficients"],
    gram: Float[Array, "... coefficients coefficients"],
    pinned: Float[Array, "... coefficients"],
) -> tuple[Array, Array]:
    """`Standard.diverging` and `Standard.unknown`, where an optimiser stopped.

    `gram` is the design's cross-product with the same weights as the `information`.
    """
    from jax import lax

    from jc_jax.numerics.optimise import inverse_factor
    from jc_jax.numerics.spectral import eigh

    xp, identity = namespace(theta), np.eye(theta.shape[-1])
    known = (pinned != 0)[..., None] * identity
    information, gram = xp.nan_to_num(information) + known, xp.nan_to_num(gram) + known
    floor = _UNSEEN * (gram * identity).sum(axis=(-2, -1), keepdims=True)

    def none() -> tuple[Array, Array]:
        return xp.zeros(theta.shape), xp.zeros(theta.shape)

    def search() -> tuple[Array, Array]:
        roots, vectors = eigh(gram)
        seen = roots > floor[..., 0]
        unknown = _apply(vectors, ~seen * np.sqrt(np.arange(2, len(identity) + 2)))
        root = vectors * (seen / xp.sqrt(xp.where(seen, roots, 1.0)))[..., None, :]
        ratios, turned = eigh(root.mT @ information @ root + ~seen[..., None] * identity)
        flat = (root @ turned) * (ratios < _CERTAIN)[..., None, :]
        return _apply(flat, _apply(flat.mT, _apply(gram, xp.nan_to_num(theta)))), unknown

    # Nearly every sample is sound, which one factorisation shows.
    margin = information - _CERTAIN * gram - floor * identity
    if xp is np:
        return none() if (eigh(margin)[0] > 0).all() else search()
    return lax.cond(xp.isfinite(inverse_factor(margin)).all(), none, search)


def _apply(matrix: Array, vector: Array) -> Array:
    return (matrix @ vector[..., None])[..., 0]
