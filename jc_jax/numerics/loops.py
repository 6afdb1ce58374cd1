"""A loop whose steps are too short to be worth starting one operation at a time."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from jc_jax.numerics import kernel

_MOST_NUMBERS = 2**15
"""In the loop's state. With more, the arithmetic outweighs the starts."""


def short_loop(first: Any, last: Any, step: Callable[[Any, Any], Any], start: Any) -> Any:
    """`lax.fori_loop`, which a CPU runs as one compiled function.

    Later versions of XLA do that by themselves. In that of JAX 0.10 a step must be plain
    arithmetic, with no matrix product, scatter or `stored`.
    """

    def loop(start: Any) -> Any:
        return lax.fori_loop(first, last, step, start)

    size = sum(leaf.size for leaf in jax.tree.leaves(start))
    if size > _MOST_NUMBERS or not kernel.has_older_emitters():
        return loop(start)
    from jax.experimental.xla_metadata import set_xla_metadata

    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        return jax.jit(loop)(start)
