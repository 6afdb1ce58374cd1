"""Special functions for the families. They take NumPy's arrays or JAX's.

SciPy and JAX are imported only when they are needed, because building a model loads neither.
"""

import math
from typing import Any

import numpy as np

from jc_jax.families.base import MAX_EXPONENT
from jc_jax.runtime.arrays import Array, namespace, stored

_STIRLING = 100.0
"""From here on, two terms of Stirling's series give log Γ to 13 digits."""


def _special(*arrays: Array) -> Any:
    """SciPy's module of special functions if all the arrays are NumPy's, and otherwise JAX's."""
    if all(isinstance(array, np.ndarray | np.generic | float) for array in arrays):
        import scipy.special

        return scipy.special
    import jax.scipy.special

    return jax.scipy.special


def capped_exp(x: Array) -> Array:
    """The exponential of x, with x capped so that the result and its square are finite."""
    if namespace(x) is np:
        return np.exp(np.minimum(x, MAX_EXPONENT))
    from jc_jax.runtime import special

    return stored(special.exp(x.clip(max=MAX_EXPONENT)))


def log_moments(mean: float, sd: float) -> tuple[float, float]:
    """The mean and the SD of log Y, for a log-normal Y that has this mean and SD."""
    variance = math.log1p((sd / mean) ** 2)
    return math.log(mean) - variance / 2, math.sqrt(variance)


def log1p(x: Array) -> Array:
    """The logarithm of 1 + x, for x ≥ 0, which keeps the digits of a tiny x."""
    if isinstance(x, np.ndarray):
        return np.log1p(x)
    from jc_jax.runtime import special

    return special.log1p(x)


def log_ndtr(x: Array) -> Array:
    """The logarithm of the standard normal distribution function, log Φ(x)."""
    if isinstance(x, np.ndarray):
        return _special(x).log_ndtr(x)
    from jc_jax.runtime import special

    return special.log_ndtr(x)


def log_factorial(y: Array) -> Array:
    """The logarithm of y!, which is log Γ(y + 1)."""
    return _special(y).gammaln(y + 1)


def log_rising(r: Array, y: Array) -> Array:
    """The logarithm of a scaled rising factorial, log[Γ(r + y) / (Γ(r) r^y)].

    It falls to 0 as r grows, where a difference of two log Γ would lose its digits, so a large r
    takes Stirling's series. Both branches are evaluated, each with r clamped to where it is safe.
    """
    xp, log_gamma = namespace(r), _special(r, y).gammaln
    small, large = xp.minimum(r, 2 * _STIRLING), xp.maximum(r, _STIRLING / 2)

    def correction(x: Array) -> Array:
        return 1 / (12 * x) - 1 / (360 * x**3)

    direct = log_gamma(small + y) - log_gamma(small) - y * xp.log(small)
    series = (large + y - 0.5) * xp.log1p(y / large) - y + correction(large + y) - correction(large)
    return xp.where(r < _STIRLING, direct, series)
