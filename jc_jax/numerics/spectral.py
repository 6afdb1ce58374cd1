"""Functions of symmetric matrices through their eigenvalues, for NumPy's arrays or JAX's."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap

from jc_jax.runtime.arrays import Array, Float, namespace

_NULL = 1e-11
"""An eigenvalue below this share of the largest is rounding."""


def eigh(matrix: Float[Array, "... size size"]) -> tuple[Array, Array]:
    """The eigenvalues, from the least, and the eigenvectors as columns."""
    if isinstance(matrix, np.ndarray):
        return np.linalg.eigh(matrix)
    if matrix.shape[-1] == 1:
        return matrix[..., 0], jnp.ones_like(matrix)
    return _compiled_eigh(matrix)


def _all_at_once(matrix: Array) -> tuple[Array, Array]:
    vectors, values = lax.linalg.eigh(matrix, symmetrize_input=False)
    return values, vectors


@jax.jit
def _compiled_eigh(matrix: Array) -> tuple[Array, Array]:
    """A CPU takes one matrix at a time, for the reason given in `optimise.inverse_factor`."""
    singly = jnp.vectorize(sequential_vmap(_all_at_once), signature="(n,n)->(n),(n,n)")
    return lax.platform_dependent(matrix, cpu=singly, default=_all_at_once)


def compose(values: Float[Array, "... size"], vectors: Float[Array, "... size size"]) -> Array:
    """V diag(λ) V'"""
    return (vectors * values[..., None, :]) @ vectors.mT


def square_root(matrix: Float[Array, "... size size"]) -> Array:
    """The symmetric root, which changes continuously. Negative eigenvalues count as zero."""
    values, vectors = eigh(matrix)
    return compose(namespace(matrix).sqrt(values.clip(0)), vectors)


def inverse(matrix: Float[Array, "... size size"]) -> Array:
    """The inverse of a matrix that has one."""
    values, vectors = eigh(matrix)
    return compose(1 / values, vectors)


def pseudo_inverse(matrix: Float[Array, "... size size"]) -> Array:
    """Moore and Penrose's inverse of a positive semidefinite matrix."""
    values, vectors = eigh(matrix)
    null = values <= _NULL * values[..., -1:]
    return compose(1 / namespace(matrix).where(null, np.inf, values), vectors)
