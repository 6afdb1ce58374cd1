"""Compiling a run of tiny operations as one, since starting each would cost more than its work.

This is a workaround for the XLA of JAX 0.10 on a CPU. Later versions do it by themselves for a
loop, so the module can go when JAX 0.10 is no longer supported.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from jc_jax.runtime import kernel
from jc_jax.runtime.settings import compiler_options

_MOST_NUMBERS = 2**15
"""With more numbers than this in the arguments, the arithmetic outweighs the cost of starting."""


def in_one_call(function: Callable[..., Any], *arguments: Any) -> Any:
    """Compute ``function(*arguments)`` inside a kernel, as one piece of machine code if that helps.

    The function must be plain arithmetic, with no matrix product, scatter or `arrays.stored`.
    """
    size = sum(leaf.size for leaf in jax.tree.leaves(arguments))
    # Only the XLA of JAX 0.10 knows this option, and only for a CPU.
    is_older_xla = "xla_cpu_use_fusion_emitters" in compiler_options(kernel.device())
    if size > _MOST_NUMBERS or not is_older_xla:
        return function(*arguments)
    from jax.experimental.xla_metadata import set_xla_metadata

    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        return jax.jit(function)(*arguments)


def short_loop(first: Any, last: Any, step: Callable[[Any, Any], Any], start: Any) -> Any:
    """Run `lax.fori_loop` through `in_one_call`, for a loop whose steps are tiny."""
    return in_one_call(lambda state: lax.fori_loop(first, last, step, state), start)
