"""Finding the hazard coefficients that have no finite maximum, or that a sample cannot determine.

When the data are separated, the likelihood keeps rising along some direction, but so slowly that an
optimiser meets its tolerance all the same. Such directions are therefore found afterwards, from the
information matrix. Every array may have leading axes, and may be NumPy's or JAX's.
"""

import numpy as np

from jc_jax.runtime.arrays import Array, Float, namespace

FAR = 40.0
"""The finite stand-in for an infinite baseline: no link tells its hazard from 0 or 1."""
_UNSEEN = 1e-11
"""An eigenvalue of the design's cross-product below this share of its trace counts as zero."""
_CERTAIN = 1e-7
"""Person-periods are fitted perfectly along a direction if their mean information is below this.
One event among a million person-periods still gives a hundred times as much.
"""


def pin_baselines(
    covers: Array, at_risk: Float[Array, "... intervals"], events: Float[Array, "... intervals"]
) -> tuple[Array, Array]:
    """Find the baselines whose maximum is infinite, given the counts in each interval.

    `covers` [coefficients, intervals] says whether a coefficient is an interval's baseline.

    The first result, `pinned`, has an entry for each coefficient. It is −1 for a baseline whose
    intervals have no event, +1 if everyone at risk in them fails, NaN if nobody is at risk, and 0
    for any other coefficient. The second result says whether each interval still informs the other
    coefficients, which it does unless its baseline is pinned.
    """
    xp = namespace(at_risk)
    size, failed = ((counts[..., None, :] * covers).sum(axis=-1) for counts in (at_risk, events))
    pinned = xp.where(size == 0, np.nan, xp.where(failed == 0, -1.0, 1.0 * (failed == size)))
    pinned = xp.where(covers.any(axis=1), pinned, 0.0)
    return pinned, ~((pinned != 0)[..., None] & covers).any(axis=-2)


def with_finite_limits(theta: Array, pinned: Array) -> Array:
    """Set the pinned baselines to ±`FAR`. One with nobody at risk gets a hazard of zero."""
    xp = namespace(theta)
    return xp.where(pinned == 0, theta, FAR * xp.where(pinned > 0, 1.0, -1.0))


def directions(
    theta: Float[Array, "... coefficients"],
    information: Float[Array, "... coefficients coefficients"],
    gram: Float[Array, "... coefficients coefficients"],
    pinned: Float[Array, "... coefficients"],
) -> tuple[Array, Array]:
    """Find the directions in which the coefficients θ diverge, and in which they are unknown.

    `theta` is where an optimiser stopped. `gram` is the cross-product X'WX of the design, where W
    holds the same weights of person-periods as the `information`. Pinned baselines are left out.

    The first result is the direction of divergence. It is the part of θ along which the information
    has vanished although the design varies, so that the events there are fitted perfectly. The
    second is a vector in the null space of the design, which is not zero in any coefficient that
    the sample cannot determine. Both are zero for a sound maximum.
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
        eigenvalues, vectors = eigh(gram)
        seen = eigenvalues > floor[..., 0]
        # Unequal weights keep the null vectors from cancelling in any coefficient.
        unknown = _apply(vectors, ~seen * np.sqrt(np.arange(2, len(identity) + 2)))
        whitener = vectors * (seen / xp.sqrt(xp.where(seen, eigenvalues, 1.0)))[..., None, :]
        ratios, rotation = eigh(whitener.mT @ information @ whitener + ~seen[..., None] * identity)
        flat = (whitener @ rotation) * (ratios < _CERTAIN)[..., None, :]
        return _apply(flat, _apply(flat.mT, _apply(gram, xp.nan_to_num(theta)))), unknown

    # Nearly every sample is sound, which one factorisation shows.
    margin = information - _CERTAIN * gram - floor * identity
    if xp is np:
        return none() if (eigh(margin)[0] > 0).all() else search()
    return lax.cond(xp.isfinite(inverse_factor(margin)).all(), none, search)


def _apply(matrix: Array, vector: Array) -> Array:
    """Multiply each matrix of a stack by its vector."""
    return (matrix @ vector[..., None])[..., 0]
