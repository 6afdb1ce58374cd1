"""Random numbers for the imputations, each a function of a key and of its position alone.

So neither padding nor a vmap nor the device changes a draw. The bits are those of SplitMix64
(Steele, Lea and Flood, 2014), whose few operations fuse into one vectorised loop. On a CPU, JAX's
generator runs as a separate loop, and its draws depend on the shape that is asked for. Any other
generator would also change the result that every seed gives.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, UInt64

from jc_jax.runtime import special

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MIXERS = (30, np.uint64(0xBF58476D1CE4E5B9)), (27, np.uint64(0x94D049BB133111EB))
_ONE = np.float64(1.0).view(np.uint64)
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]
"""The coefficients of sin(x) / x as a series in x², which is exact to rounding up to π/2."""
_TRIES = 16
"""The tries for a gamma variate. At least 19 in 20 succeed, so all fail less than once in 10²⁰."""


def bits(key: UInt64[Array, ""], position: ArrayLike) -> UInt64[Array, "..."]:
    """The generator's output at each position, counted from 0. An output can key a new stream."""
    word = key + (jnp.asarray(position) + 1).astype(jnp.uint64) * _GOLDEN
    for shift, factor in _MIXERS:
        word = (word ^ (word >> shift)) * factor
    return word ^ (word >> 31)


def uniform(key: UInt64[Array, ""], position: ArrayLike) -> Float[Array, "..."]:
    """Uniform draws (k + ½) / 2⁵² for 52 random bits k, which lie strictly between 0 and 1.

    The bits are used as the mantissa of a number between 1 and 2. That needs no conversion from an
    integer, which is slow on many CPUs.
    """
    above_one = lax.bitcast_convert_type(bits(key, position) >> 12 | _ONE, jnp.float64)
    return above_one - (1 - 2.0**-53)


def normal(key: UInt64[Array, ""], position: ArrayLike) -> Float[Array, "..."]:
    """Normal draws by Box and Muller's √(−2 log u) sin θ, with θ uniform between ±π/2."""
    angle = math.pi * (uniform(key, 2 * position + 1) - 0.5)
    square, series = angle * angle, _SINE[-1]
    for coefficient in _SINE[-2::-1]:
        series = coefficient + square * series
    return jnp.sqrt(-2 * special.log(uniform(key, 2 * position))) * angle * series


def chi_square(key: UInt64[Array, ""], freedom: Float[Array, " size"]) -> Float[Array, " size"]:
    """A χ² draw for each entry ν of `freedom`, which must be 0 or at least 2.

    It is twice a gamma variate, by the method of Marsaglia and Tsang (2000). With d = ν/2 − 1/3, a
    normal x, a uniform u and v = (1 + x/√(9d))³, the draw is 2dv for the first try at which log u <
    x²/2 + d − dv + d log v.
    """
    position = np.arange(len(freedom) * _TRIES).reshape(-1, _TRIES)
    d = freedom[:, None] / 2 - 1 / 3
    x = normal(key, 2 * position)
    v = (1 + x * lax.rsqrt(9 * d)) ** 3
    accepted = jnp.log(uniform(key, 4 * position + 2)) < x * x / 2 + d * (1 - v + jnp.log(v))
    first = jnp.where(accepted, np.arange(_TRIES), _TRIES).min(axis=1, keepdims=True)
    return jnp.where(first == np.arange(_TRIES), 2 * d * v, 0.0).sum(axis=1)
