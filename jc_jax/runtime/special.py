"""Functions in plain arithmetic, which a CPU evaluates for several numbers at once.

JAX 0.10 computes 64-bit `log` and `erfc` one number at a time, which doubles a fit's time.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jc_jax.runtime.arrays import stored

_MANTISSA = 52
_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
_LEAST_EXPONENT = -708.0
_LOG_TWO = 0.693145751953125, 1.4286068203094173e-06
"""In two parts, the first so short that its multiples are exact."""
_CENTRE = 5.0
_DEGREE = 21


def _polynomial(coefficients: list[float], x: Array) -> Array:
    """The polynomial whose constant comes first, by Estrin's scheme, whose steps overlap."""
    terms: list[Any] = list(coefficients)
    while len(terms) > 1:
        odd = terms[-1:] * (len(terms) % 2)
        terms, x = [a + b * x for a, b in zip(terms[::2], terms[1::2], strict=False)] + odd, x * x
    return terms[0]


@jax.custom_jvp
def log(x: Array) -> Array:
    """The logarithm, to within a few units in the last place. NaN unless 0 < x < ∞."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    return _log(x, None)


@jax.custom_jvp
def log1p(x: Array) -> Array:
    """log(1 + x), which keeps its digits for a tiny x."""
    return _log(1 + x, x)


@jax.custom_jvp
def exp(x: Array) -> Array:
    """The exponential of an x up to 709, to within a few units in the last place. Below −708 it
    stays as it is there.

    With x = k log 2 + r for a small r, it is 2ᵏeʳ. That takes no division, and two thirds of the
    time of XLA's own.
    """
    if x.dtype != jnp.float64:
        return jnp.exp(x)
    x = jnp.where(x < _LEAST_EXPONENT, _LEAST_EXPONENT, x)
    power = jnp.floor(x * (1 / math.log(2)) + 0.5)
    rest = (x - power * _LOG_TWO[0]) - power * _LOG_TWO[1]
    # In this sum the last bits are the exponent of 2ᵏ.
    bits = lax.bitcast_convert_type(power + (2.0**_MANTISSA + 1023), jnp.int64) << _MANTISSA
    series = _polynomial([1 / math.factorial(n) for n in range(13)], rest)
    return series * lax.bitcast_convert_type(bits, jnp.float64)


def _log(x: Array, less_one: Array | None) -> Array:
    """With x = 2ᵏm for an m near 1, it is k log 2 + 2 atanh[(m − 1)/(m + 1)]."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    power = (bits - _ROOT_HALF) >> _MANTISSA
    near_one = lax.bitcast_convert_type(bits - (power << _MANTISSA), jnp.float64)
    excess = near_one - 1 if less_one is None else jnp.where(power == 0, less_one, near_one - 1)
    s = excess / (near_one + 1)
    twice_atanh = s * _polynomial([2 / n for n in range(1, 21, 2)], s * s)
    # x − x is NaN for an infinite x, and 0 otherwise.
    return jnp.where(x > 0, twice_atanh + power.astype(jnp.int32) * math.log(2) + (x - x), jnp.nan)


exp.defjvps(lambda tangent, value, _: tangent * value)
log.defjvps(lambda tangent, _, x: tangent / x)
log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))


@functools.cache
def _tail_coefficients() -> list[float]:
    from scipy.special import erfcx

    def smooth(t: Any) -> Any:
        x = _CENTRE * (1 + t) / (1 - t)
        return 0.5 * erfcx(x * math.sqrt(0.5)) * (x + _CENTRE)

    series = np.polynomial.chebyshev
    return series.cheb2poly(series.chebinterpolate(smooth, _DEGREE)).tolist()


def scaled_tail(x: Array) -> Array:
    """Φ(−x)·exp(x²/2) for x ≥ 0, to about 13 digits, by a polynomial in (x − c)/(x + c)."""
    shifted = x + _CENTRE
    return stored(_polynomial(_tail_coefficients(), (x - _CENTRE) / shifted) / shifted)


def log_ndtr_and_slope(z: Array) -> tuple[Array, Array]:
    """log Φ(z) and its derivative, Mills's ratio φ(z)/Φ(z)."""
    unlikely, half_square = z < 0, 0.5 * z * z
    tail, bell = scaled_tail(jnp.where(unlikely, -z, z)), stored(exp(-half_square))
    # Below zero the factor `bell` is kept out of Φ(z), which therefore never underflows.
    part = jnp.where(unlikely, tail, 1 - tail * bell)
    mills = jnp.where(unlikely, 1.0, bell) / (math.sqrt(2 * math.pi) * part)
    return log(part) - jnp.where(unlikely, half_square, 0.0), mills


@jax.custom_jvp
def log_ndtr(z: Array) -> Array:
    """log Φ(z)"""
    return log_ndtr_and_slope(z)[0]


@log_ndtr.defjvp
def _log_ndtr_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value, slope = log_ndtr_and_slope(*primals)
    return value, slope * tangents[0]
