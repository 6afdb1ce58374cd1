"""Work whose steps are too short to be worth starting one operation at a time."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from jc_jax.runtime import kernel

_MOST_NUMBERS = 2**15
"""In the arguments. With more, the arithmetic outweighs the starts."""


def in_one_call(function: Callable[..., Any], *arguments: Any) -> Any:
    """The function's result, which a CPU works out in one compiled function.

    Later versions of XLA do that by themselves for a loop. In that of JAX 0.10 the function must be
    plain arithmetic, with no matrix product, scatter or `stored`.
    """
    size = sum(leaf.size for leaf in jax.tree.leaves(arguments))
    if size > _MOST_NUMBERS or not kernel.has_older_emitters():
        return function(*arguments)
    from jax.experimental.xla_metadata import set_xla_metadata

    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        return jax.jit(function)(*arguments)


def short_loop(first: Any, last: Any, step: Callable[[Any, Any], Any], start: Any) -> Any:
    """`lax.fori_loop`, `in_one_call`."""

    def loop(start: Any) -> Any:
        return lax.fori_loop(first, last, step, start)

    return in_one_call(loop, start)
