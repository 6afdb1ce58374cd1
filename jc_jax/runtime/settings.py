"""The settings of JAX, and the options of its compiler, under which all our kernels run."""

import functools
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import jax

from jc_jax.errors import DataError

_CPU_OPTIONS: dict[str, Any] = {
    # The operations of a kernel are far too small to share among threads, so we share out whole
    # problems. These three options and the first pass below can go when XLA keeps small operations
    # in the calling thread by itself.
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
    # With the second pass, JAX 0.10 drops the barrier of `arrays.stored` before it fuses. That
    # pass can be left on when JAX 0.10 is no longer supported.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander",
    # This can go when XLA uses a processor's widest vectors by default.
    "xla_cpu_prefer_vector_width": 512,
    # LLVM's first level of optimisation compiles in a sixth less time than its default, and the
    # code is as fast. This can go if a kernel ever gains from the further passes.
    "xla_backend_optimization_level": 1,
    # The older emitters of machine code compile in half the time. This can go with JAX 0.10.
    "xla_cpu_use_fusion_emitters": False,
}
_SETTINGS = {
    "enable_x64": True,
    "default_matmul_precision": None,
    "numpy_rank_promotion": "allow",
    "numpy_dtype_promotion": "standard",
    "transfer_guard_host_to_device": "allow",
    "transfer_guard_device_to_device": "allow",
    "transfer_guard_device_to_host": "allow",
    # A search may step on a NaN or an infinity, and reports it in its status.
    "debug_nans": False,
    "debug_infs": False,
    "default_prng_impl": "threefry2x32",
}
"""The value that we need for each of these settings of JAX."""
_TRANSITIONAL_SETTINGS = {
    # Keys cross a kernel's boundary as pairs of integers, and a seed must give one stream.
    "legacy_prng_key": "allow",
    "threefry_partitionable": True,
    "debug_key_reuse": False,
}
"""Settings that JAX offers only while it moves to a new behaviour. A version that lacks one leaves
the user no choice to override, so each can go once the oldest supported JAX lacks it."""
_NEEDED = [
    *((getattr(jax, name), value) for name, value in _SETTINGS.items()),
    *((getattr(jax, name), v) for name, v in _TRANSITIONAL_SETTINGS.items() if hasattr(jax, name)),
]

_first_process: int | None = None
"""The id of the process in which JAX first ran for us. A forked child inherits the value."""


@contextmanager
def jax_settings() -> Iterator[None]:
    """Set JAX up as our numerics need it, in this thread alone, whatever the user has chosen.

    Above all this turns on 64-bit arithmetic. Every `Kernel` runs inside this context, and so must
    any other use of JAX.
    """
    _refuse_a_fork()
    with jax.disable_jit(False), ExitStack() as changed:
        # This runs for every call of a kernel, so it passes over what is right or unset already.
        for setting, value in _NEEDED:
            if setting.value not in (value, None):
                changed.enter_context(setting(value))
        yield


def _refuse_a_fork() -> None:
    """Raise an error in a forked child, which would wait for ever for threads that it lacks.

    The check can go if JAX comes to survive a fork.
    """
    global _first_process
    _first_process = _first_process or os.getpid()
    if _first_process != os.getpid():
        raise DataError(
            "This process was forked from one that had already fitted or predicted, and JAX "
            "cannot run in it. Start processes with 'spawn', as in "
            "multiprocessing.get_context('spawn').Pool(), or pass a pool as executor=."
        )


@functools.cache
def compiler_options(device: Any) -> dict[str, Any]:
    """Give XLA's options for a device: on a CPU, those of `_CPU_OPTIONS` that this XLA knows.

    XLA refuses an option that it does not know, so we compile a trivial function and drop each
    option that the error names. This trial can go when XLA offers a list of its options.
    """
    options = dict(_CPU_OPTIONS) if device.platform == "cpu" else {}
    while options:
        try:
            jax.jit(lambda x: x).lower(0.0).compile(options)
            break
        except jax.errors.JaxRuntimeError as error:
            options.pop(next((name for name in options if name in str(error)), min(options)))
    return options
