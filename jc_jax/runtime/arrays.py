"""Arrays that may be NumPy's or JAX's, for code that must not import JAX."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

__all__ = [
    "UNROLLED",
    "Array",
    "Float",
    "contract",
    "leaves",
    "map_arrays",
    "namespace",
    "stored",
    "triangle_places",
]

UNROLLED = 6
"""Up to this length a sum written out term by term is quicker than a reduction."""
_FEWEST_STORED = 64
"""With fewer numbers there is nothing to gain, and JAX 0.10 fails on a barrier in a tiny loop."""

if TYPE_CHECKING:
    Array = Any
else:

    class Array:
        """Either kind of array, in an annotation that names its axes."""


def namespace(array: Array) -> Any:
    """`numpy` or `jax.numpy`, whichever this array belongs to."""
    return array.__array_namespace__()


def map_arrays(function: Callable[[Array], Array], tree: Any) -> Any:
    """Apply a function to each array within tuples and named tuples. None stays None."""
    if not isinstance(tree, tuple):
        return None if tree is None else function(tree)
    parts = [map_arrays(function, part) for part in tree]
    return getattr(type(tree), "_make", tuple)(parts)


def leaves(tree: Any) -> list[Array]:
    """The arrays within tuples and named tuples."""
    if not isinstance(tree, tuple):
        return [] if tree is None else [tree]
    return [leaf for part in tree for leaf in leaves(part)]


def contract(a: Array, b: Array, axis: int, most: int = UNROLLED) -> Array:
    """Sum a·b over an axis of at `most` some entries in a form that XLA fuses into one vectorised
    loop, and over a longer one plainly."""
    size = max(a.shape[axis], b.shape[axis])
    if size > most or not size:
        return (a * b).sum(axis)
    parts = [x * y for x, y in zip(_slices(a, axis), _slices(b, axis), strict=True)]
    return sum(parts[1:], parts[0])


def triangle_places(size: int) -> np.ndarray:
    """Where each entry of a symmetric matrix stands in its upper triangle."""
    place, (first, second) = np.zeros((size, size), dtype=int), np.triu_indices(size)
    place[first, second] = place[second, first] = np.arange(len(first))
    return place


def stored(array: Array) -> Array:
    """The same numbers, which XLA is to work out once, into an array of their own.

    Left alone it may repeat their arithmetic in every use. And JAX 0.10 runs a loop that writes
    over its input one number at a time, five times as slowly: the further axis rules that out.
    """
    if isinstance(array, np.ndarray) or array.size < _FEWEST_STORED:
        return array
    from jax.lax import optimization_barrier

    return optimization_barrier(array[None])[0]


def _slices(array: Array, axis: int) -> tuple[Array, ...]:
    if isinstance(array, np.ndarray):
        return tuple(np.moveaxis(array, axis, 0))
    from jax.lax import index_in_dim

    return tuple(index_in_dim(array, i, axis, keepdims=False) for i in range(array.shape[axis]))
