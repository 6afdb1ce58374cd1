"""log, exp and log Φ in plain arithmetic, which a CPU evaluates for several numbers at once.

JAX 0.10 computes 64-bit `log` and `erfc` one number at a time, which doubles a fit's time. Each
function here can give way to JAX's when that is as quick in the oldest supported version.

This module imports JAX, so code that must load without JAX imports it inside a function.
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
"""The number of bits below the exponent in a 64-bit float."""
_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
"""The bits of √½, read as an integer."""
_LEAST_EXPONENT = -708.0
_LOG_TWO_HIGH, _LOG_TWO_LOW = 0.693145751953125, 1.4286068203094173e-06
"""log 2 is the sum of these. The first has so few bits that its multiples are exact."""
_TAIL_CENTRE = 5.0
"""The constant c of `scaled_tail`."""
_TAIL_DEGREE = 21


def _polynomial(coefficients: list[float], x: Array) -> Array:
    """Evaluate Σₙ coefficients[n]·xⁿ by Estrin's scheme.

    Neighbouring terms are paired, and the pairs are the coefficients of a polynomial in x². Unlike
    Horner's steps these do not wait for one another, so a processor overlaps them.
    """
    terms: list[Any] = list(coefficients)
    while len(terms) > 1:
        unpaired = terms[-1:] * (len(terms) % 2)
        terms = [a + b * x for a, b in zip(terms[::2], terms[1::2], strict=False)] + unpaired
        x = x * x
    return terms[0]


@jax.custom_jvp
def log(x: Array) -> Array:
    """Compute log x to within a few units in the last place. It is NaN unless 0 < x < ∞."""
    return _log(x, None) if x.dtype == jnp.float64 else jnp.log(x)


@jax.custom_jvp
def log1p(x: Array) -> Array:
    """Compute log(1 + x) for a 64-bit x, without losing digits when x is tiny."""
    return _log(1 + x, x)


@jax.custom_jvp
def exp(x: Array) -> Array:
    """Compute eˣ for x up to 709, to within a few units in the last place.

    An x below −708 is treated as −708. With x = k log 2 + r for a whole k and a small r, the result
    is 2ᵏeʳ, and eʳ is a Taylor series. That needs no division, and takes two thirds of the time of
    XLA's exponential.
    """
    if x.dtype != jnp.float64:
        return jnp.exp(x)
    x = jnp.where(x < _LEAST_EXPONENT, _LEAST_EXPONENT, x)
    power = jnp.floor(x * (1 / math.log(2)) + 0.5)
    rest = (x - power * _LOG_TWO_HIGH) - power * _LOG_TWO_LOW
    # The lowest bits of this sum are k + 1023, which is how a float stores the exponent of 2ᵏ.
    bits = lax.bitcast_convert_type(power + (2.0**_MANTISSA + 1023), jnp.int64) << _MANTISSA
    series = _polynomial([1 / math.factorial(n) for n in range(13)], rest)
    return series * lax.bitcast_convert_type(bits, jnp.float64)


def _log(x: Array, less_one: Array | None) -> Array:
    """Compute log x = k log 2 + 2 atanh[(m − 1)/(m + 1)], where x = 2ᵏm and √½ ≤ m < √2.

    `less_one` is x − 1, if the caller knows it more precisely than a subtraction would give it.
    """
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
    """Give the polynomial P of `scaled_tail`, by interpolation at Chebyshev's points."""
    from scipy.special import erfcx

    def smooth(t: Any) -> Any:
        x = _TAIL_CENTRE * (1 + t) / (1 - t)
        return 0.5 * erfcx(x * math.sqrt(0.5)) * (x + _TAIL_CENTRE)

    series = np.polynomial.chebyshev
    return series.cheb2poly(series.chebinterpolate(smooth, _TAIL_DEGREE)).tolist()


def scaled_tail(x: Array) -> Array:
    """Compute Φ(−x)·exp(x²/2) for x ≥ 0, to about 13 digits. Φ is the standard normal CDF.

    It is P(t)/(x + c) for a polynomial P in t = (x − c)/(x + c), which lies between −1 and 1.
    """
    shifted = x + _TAIL_CENTRE
    return stored(_polynomial(_tail_coefficients(), (x - _TAIL_CENTRE) / shifted) / shifted)


def log_ndtr_and_slope(z: Array) -> tuple[Array, Array]:
    """Compute log Φ(z) and its derivative, the inverse Mills ratio φ(z)/Φ(z)."""
    is_negative, half_square = z < 0, 0.5 * z * z
    tail, bell = scaled_tail(jnp.where(is_negative, -z, z)), stored(exp(-half_square))
    # Below zero the factor `bell` is kept out of Φ(z), which therefore never underflows.
    part = jnp.where(is_negative, tail, 1 - tail * bell)
    mills = jnp.where(is_negative, 1.0, bell) / (math.sqrt(2 * math.pi) * part)
    return log(part) - jnp.where(is_negative, half_square, 0.0), mills


@jax.custom_jvp
def log_ndtr(z: Array) -> Array:
    """Compute log Φ(z), the logarithm of the standard normal distribution function."""
    return log_ndtr_and_slope(z)[0]


@log_ndtr.defjvp
def _log_ndtr_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value, slope = log_ndtr_and_slope(*primals)
    return value, slope * tangents[0]
