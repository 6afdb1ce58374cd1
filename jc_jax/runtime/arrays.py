"""Helpers for code that takes either NumPy's arrays or JAX's, and must not import JAX itself."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float as Float

UNROLLED = 6
"""Up to this length, a sum that is written out term by term is quicker than XLA's reduction."""
_FEWEST_STORED = 64
"""A smaller array gains nothing from `stored`, and JAX 0.10 fails on a barrier in a tiny loop."""

if TYPE_CHECKING:
    Array = Any
else:

    class Array:
        """A NumPy array or a JAX array, in an annotation that names its axes."""


def namespace(array: Array) -> Any:
    """Return the module that this array belongs to: `numpy` or `jax.numpy`."""
    return array.__array_namespace__()


def map_arrays(function: Callable[[Array], Array], tree: Any) -> Any:
    """Apply a function to each array within nested tuples and named tuples. None stays None."""
    if not isinstance(tree, tuple):
        return None if tree is None else function(tree)
    parts = [map_arrays(function, part) for part in tree]
    return getattr(type(tree), "_make", tuple)(parts)


def leaves(tree: Any) -> list[Array]:
    """List the arrays within nested tuples and named tuples, leaving out any None."""
    if not isinstance(tree, tuple):
        return [] if tree is None else [tree]
    return [leaf for part in tree for leaf in leaves(part)]


def contract(a: Array, b: Array, axis: int, most: int = UNROLLED) -> Array:
    """Compute ``(a * b).sum(axis)``, term by term if the axis has no more than `most` entries.

    XLA fuses the written-out sum with its neighbours into one vectorised loop, which it does not
    do for a reduction over a short axis. Once it does, the plain sum can replace this function.
    """
    size = max(a.shape[axis], b.shape[axis])
    if size > most or not size:
        return (a * b).sum(axis)
    products = [x * y for x, y in zip(_slices(a, axis), _slices(b, axis), strict=True)]
    return sum(products[1:], products[0])


def triangle_places(size: int) -> np.ndarray:
    """For each entry of a symmetric matrix, give its index in the flattened upper triangle."""
    index = np.zeros((size, size), dtype=int)
    rows, columns = np.triu_indices(size)
    index[rows, columns] = index[columns, rows] = np.arange(len(rows))
    return index


def stored(array: Array) -> Array:
    """Return the same numbers, but make XLA compute them once and keep them in memory.

    Otherwise XLA may repeat their arithmetic inside every operation that reads them. The barrier
    can go when XLA no longer duplicates costly arithmetic as it fuses operations.

    JAX 0.10 runs a loop that overwrites its input one number at a time, five times as slowly. The
    extra axis prevents the overwriting, and can go when JAX 0.10 is no longer supported.
    """
    if isinstance(array, np.ndarray) or array.size < _FEWEST_STORED:
        return array
    from jax.lax import optimization_barrier

    return optimization_barrier(array[None])[0]


def _slices(array: Array, axis: int) -> tuple[Array, ...]:
    """Split an array into its entries along an axis."""
    if isinstance(array, np.ndarray):
        return tuple(np.moveaxis(array, axis, 0))
    from jax.lax import index_in_dim

    return tuple(index_in_dim(array, i, axis, keepdims=False) for i in range(array.shape[axis]))
