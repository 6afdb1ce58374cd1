"""Functions of symmetric matrices through their eigenvalues, for NumPy's arrays or JAX's."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap

from jc_jax.runtime.arrays import Array, Float, namespace

_NULL = 1e-11
"""An eigenvalue below this share of the largest is taken for zero."""


def eigh(matrix: Float[Array, "... size size"]) -> tuple[Array, Array]:
    """The eigenvalues in ascending order, and the eigenvectors as columns."""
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
    return singly_on_cpu(_all_at_once, matrix, "(n,n)->(n),(n,n)")


def singly_on_cpu(function: Callable[[Any], Any], matrices: Array, signature: str) -> Any:
    """Apply a function that calls LAPACK to a stack of matrices: on a CPU, to one at a time.

    Given several matrices, JAX's LAPACK waits for other threads of XLA's pool. If each of those is
    running a kernel that does the same, they all wait for ever. The `signature` gives the
    function's shapes, as for `numpy.vectorize`.
    """
    singly = jnp.vectorize(sequential_vmap(function), signature=signature)
    return lax.platform_dependent(matrices, cpu=singly, default=function)


def compose(values: Float[Array, "... size"], vectors: Float[Array, "... size size"]) -> Array:
    """The matrix V diag(λ) V' that has the eigenvalues λ and the eigenvectors V."""
    return (vectors * values[..., None, :]) @ vectors.mT


def square_root(matrix: Float[Array, "... size size"]) -> Array:
    """The symmetric square root of a matrix, with any negative eigenvalues counted as zero.

    Unlike a Cholesky factor, it exists for a singular matrix and changes continuously there.
    """
    values, vectors = eigh(matrix)
    return compose(namespace(matrix).sqrt(values.clip(0)), vectors)


def inverse(matrix: Float[Array, "... size size"]) -> Array:
    """The inverse of a symmetric matrix that is not singular."""
    values, vectors = eigh(matrix)
    return compose(1 / values, vectors)


def pseudo_inverse(matrix: Float[Array, "... size size"]) -> Array:
    """Moore and Penrose's inverse of a positive semidefinite matrix."""
    values, vectors = eigh(matrix)
    null = values <= _NULL * values[..., -1:]
    return compose(1 / namespace(matrix).where(null, np.inf, values), vectors)
