"""Special functions of NumPy's arrays or JAX's. Either library is imported when it is needed."""

from typing import Any

import numpy as np

from jc_jax.runtime.arrays import Array, namespace

_STIRLING = 100.0
"""From here on, two terms of Stirling's series give log Γ to 13 digits."""


def _special(*arrays: Array) -> Any:
    if all(isinstance(array, np.ndarray | np.generic | float) for array in arrays):
        import scipy.special

        return scipy.special
    import jax.scipy.special

    return jax.scipy.special


def log1p(x: Array) -> Array:
    """log(1 + x), for x ≥ 0."""
    if isinstance(x, np.ndarray):
        return np.log1p(x)
    from jc_jax.runtime import special

    return special.log1p(x)


def log_ndtr(x: Array) -> Array:
    """log Φ(x)"""
    if isinstance(x, np.ndarray):
        return _special(x).log_ndtr(x)
    from jc_jax.runtime import special

    return special.log_ndtr(x)


def log_factorial(y: Array) -> Array:
    """log y!"""
    return _special(y).gammaln(y + 1)


def log_rising(r: Array, y: Array) -> Array:
    """log[Γ(r + y) / (Γ(r) r^y)], which falls to 0 as r grows and keeps its digits on the way."""
    xp, log_gamma = namespace(r), _special(r, y).gammaln
    small, large = xp.minimum(r, 2 * _STIRLING), xp.maximum(r, _STIRLING / 2)

    def tail(x: Array) -> Array:
        return 1 / (12 * x) - 1 / (360 * x**3)

    direct = log_gamma(small + y) - log_gamma(small) - y * xp.log(small)
    series = (large + y - 0.5) * xp.log1p(y / large) - y + tail(large + y) - tail(large)
    return xp.where(r < _STIRLING, direct, series)
