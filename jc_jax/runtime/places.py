"""A resample's subjects inside compiled code, in arrays whose length is fixed."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jc_jax.runtime import kernel
from jc_jax.runtime.arrays import UNROLLED, contract


def capacity(subjects: int) -> int:
    """The padded number of subjects. Sums round by it, so it depends on nothing else."""
    return max(kernel.capacity(0), 1 << (subjects - 1).bit_length())


def padded(array: np.ndarray, dtype: type = float) -> np.ndarray:
    """Fill the last axis with zeros, up to its `capacity`."""
    *shape, subjects = array.shape
    whole = kernel.aligned_zeros((*shape, capacity(subjects)), dtype)
    whole[..., :subjects] = array
    return whole


def occupants(counts: Int[Array, " subjects"], first: Int[Array, ""] | int = 0) -> Array:
    """The subject in each place, when each takes as many places as their count, from `first`.

    The places before those hold the first subject, and the places after them the last.
    """
    ends = jnp.zeros(len(counts), int).at[first + jnp.cumsum(counts)].add(1, mode="drop")
    return jnp.minimum(jnp.cumsum(ends), len(counts) - 1)


def in_blocks(array: Array, size: int) -> Array:
    """Cut the last axis into blocks, whose axis comes first."""
    return jnp.moveaxis(array.reshape(*array.shape[:-1], array.shape[-1] // size, size), -2, 0)


def across(a: Float[Array, "some subjects"], b: Float[Array, "others subjects"]) -> Array:
    """a·b'. XLA's matrix product is slow when the result is tiny."""
    if len(a) * len(b) > 64:
        return a @ b.T
    return jnp.stack([a @ row for row in b], axis=1) if len(b) else jnp.zeros((len(a), 0))


def times(matrix: Float[Array, "rows inner"], values: Float[Array, "inner subjects"]) -> Array:
    """Their product. XLA's own is slow when the matrix is tiny."""
    if len(values) > UNROLLED:
        return matrix @ values
    return contract(matrix[:, :, None], values[None], 1)
