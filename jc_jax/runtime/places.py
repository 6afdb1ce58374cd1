"""Laying out a resample's subjects inside compiled code, where arrays have a fixed length.

A place is a position on the padded axis of subjects. A subject who is drawn three times fills
three places.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jc_jax.runtime import kernel
from jc_jax.runtime.arrays import UNROLLED, contract


def capacity(subjects: int) -> int:
    """Give the number of places for so many subjects, which is a power of two.

    Unlike `kernel.capacity` it ignores what the process has fitted before, because the rounding of
    a sum over the places depends on their number.
    """
    return max(kernel.capacity(0), 1 << (subjects - 1).bit_length())


def padded(array: np.ndarray, dtype: type = float) -> np.ndarray:
    """Pad the last axis, of subjects, with zeros up to its `capacity`."""
    *shape, subjects = array.shape
    result = kernel.aligned_zeros((*shape, capacity(subjects)), dtype)
    result[..., :subjects] = array
    return result


def occupants(counts: Int[Array, " subjects"], first: Int[Array, ""] | int = 0) -> Array:
    """Give the subject in each place, when subject i fills counts[i] places in turn from `first`.

    This is `np.repeat` with a result of fixed length. The places before `first` hold the first
    subject, and the places left over at the end hold the last.
    """
    ends = jnp.zeros(len(counts), int).at[first + jnp.cumsum(counts)].add(1, mode="drop")
    return jnp.minimum(jnp.cumsum(ends), len(counts) - 1)


def in_blocks(array: Array, size: int) -> Array:
    """Cut the last axis into blocks of this size, and put the axis of blocks first."""
    return jnp.moveaxis(array.reshape(*array.shape[:-1], array.shape[-1] // size, size), -2, 0)


def sum_of_products(a: Float[Array, "some subjects"], b: Float[Array, "others subjects"]) -> Array:
    """Compute ``a @ b.T``, a sum over subjects, one column at a time if the result is tiny.

    XLA's matrix product is slow for a tiny result. When it no longer is, it can replace this.
    """
    if len(a) * len(b) > 64:
        return a @ b.T
    return jnp.stack([a @ row for row in b], axis=1) if len(b) else jnp.zeros((len(a), 0))


def small_product(
    matrix: Float[Array, "rows inner"], values: Float[Array, "inner subjects"]
) -> Array:
    """Compute ``matrix @ values``, term by term if the inner axis is short.

    XLA's matrix product is slow for a tiny matrix. When it no longer is, it can replace this.
    """
    if len(values) > UNROLLED:
        return matrix @ values
    return contract(matrix[:, :, None], values[None], 1)
