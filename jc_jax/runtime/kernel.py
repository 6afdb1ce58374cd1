"""Running one compiled function over many independent problems.

A problem is a lane. Lanes are vmapped `width` at a time, and a loop inside the compiled code
takes one such group after another. The loop's length is an argument, as is the number of blocks
of subjects, so neither the number of problems nor that of subjects causes a new compilation.
"""

import functools
import math
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jc_jax.errors import DataError
from jc_jax.runtime import cache, executables
from jc_jax.runtime.resources import Resources

_BLOCK = 128
"""Subjects whose small algebra stays in a CPU's first caches."""
_LEAST_CAPACITY = 512
_CALL_BYTES = 2**22
"""On a CPU, arguments of about this size make the cost of a call negligible."""
_WIDE = 512
"""Lanes on an accelerator. Whole replicates are heavier, and `runtime.width` takes fewer."""
TASKS_A_DEVICE = 2
"""An accelerator computes one task while the host prepares the next. More only take memory."""
SCRATCH = 16
"""A generous ratio of a lane's working memory to its arguments."""
_CPU_OPTIONS: dict[str, Any] = {
    # The steps of a kernel are far too small to share among threads. Lanes are shared instead.
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
    # JAX 0.10 would drop each `optimization_barrier` before it fuses.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander",
    "xla_cpu_prefer_vector_width": 512,
    # The older emitters compile in half the time.
    "xla_cpu_use_fusion_emitters": False,
}
_PASSING_SETTINGS = {
    # Keys cross a kernel's boundary as pairs of integers, and a seed must give one stream.
    "legacy_prng_key": "allow",
    "threefry_partitionable": True,
    "debug_key_reuse": False,
}
"""Settings that serve JAX's own migrations. A version that lacks one has no choice to undo."""

_capacities: set[int] = set()
_lock = threading.Lock()
_process: int | None = None
"""The id of the process in which JAX first ran for a fit. A forked child inherits it."""


def device() -> Any:
    """The device on which this thread's kernels run: `jax.default_device`, or the first."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[0]
    return chosen


def on_device(tree: Any) -> Any:
    """Arrays that several calls will read, sent to the device once. A CPU reads them in place."""
    if device().platform == "cpu":
        return tree
    with jax_settings():
        return jax.tree.map(lambda a: jax.device_put(a, device()) if a.ndim else a, tree)


def at_once(workers: int) -> int:
    """Say how many of the host's workers may use this thread's device at the same time."""
    return workers if device().platform == "cpu" else min(workers, TASKS_A_DEVICE)


def room_for(resources: Resources, bytes_each: float, most: int) -> int:
    """`Resources.how_many` on this thread's device. An accelerator's task has all of `memory`."""
    on_cpu = device().platform == "cpu"
    return (resources if on_cpu else replace(resources, workers=1)).how_many(bytes_each, most)


def padded_to(count: int, most: int) -> int:
    """Give the length to which `count` items are padded, where a call takes up to `most`.

    A CPU keeps to one length, which is compiled once. An accelerator's is so long that a few
    items would be nearly all padding, so it also takes 1, 8, 64 and so on.
    """
    if device().platform == "cpu":
        return most
    return min(most, 8 ** math.ceil((count - 1).bit_length() / 3))


def width_of(resources: Resources, lane_bytes: float) -> int:
    """The lanes that advance together: those asked for or else the device's, as memory allows."""
    usual, room = 1 if device().platform == "cpu" else _WIDE, room_for(resources, lane_bytes, 2**16)
    return min(resources.vmap_width or usual, 1 << room.bit_length() - 1)


def capacity(subjects: int, least: int = _LEAST_CAPACITY) -> int:
    """The padded number of subjects: one already in use if that will do, else with room to grow."""
    if subjects <= least:
        return least
    with _lock:
        usable = [size for size in _capacities if subjects <= size <= 4 * subjects]
        if not usable:
            usable = [1 << int(np.ceil(np.log2(1.25 * subjects)))]
            _capacities.update(usable)
    return min(usable)


def block_size(padded: int, most: int = 2**30, on_cpu: int = _BLOCK) -> int:
    """Subjects in a block: few on a CPU, and on an accelerator all, up to a power of two."""
    return on_cpu if device().platform == "cpu" else min(padded, most)


def in_blocks(array: np.ndarray, padded: int, size: int, lead: int = 1) -> np.ndarray:
    """Pad the last axis with zeros and cut it into blocks, whose axis follows the `lead` first."""
    *shape, subjects = array.shape
    blocks = aligned_zeros((*shape[:lead], padded // size, *shape[lead:], size))
    view, (whole, rest) = np.moveaxis(blocks, lead, -2), divmod(subjects, size)
    view[..., :whole, :] = array[..., : whole * size].reshape(*shape, whole, size)
    if rest:
        view[..., whole, :rest] = array[..., whole * size :]
    return blocks


def aligned_zeros(shape: tuple[int, ...], dtype: Any = float) -> np.ndarray:
    """XLA reads an array that starts on a multiple of 64 bytes in place, and copies any other."""
    room = np.zeros(math.prod(shape) + 16, dtype)
    return room[-room.ctypes.data % 64 // room.itemsize :][: len(room) - 16].reshape(shape)


def sum_blocks(function: Callable[[Any], Any], rows: Any, blocks: Any, zero: Any) -> Any:
    """Add up `function` over the first `blocks` blocks of `rows`, starting from `zero`."""

    def add(i: Any, total: Any) -> Any:
        return jax.tree.map(lax.add, total, function(block_of(rows, i)))

    return lax.fori_loop(0, blocks, add, zero)


def block_of(tree: Any, i: Any) -> Any:
    """Entry `i` along the first axis of every array."""
    take = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    return jax.tree.map(lambda leaf: take(leaf, i), tree)


@contextmanager
def jax_settings() -> Iterator[None]:
    """Set JAX as the numerics need it, in this thread alone, whatever the user has chosen.

    Every `Kernel` runs inside this context. So must any other use of JAX.
    """
    _refuse_a_fork()
    with (
        jax.enable_x64(True),
        jax.default_matmul_precision(None),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.transfer_guard("allow"),
        jax.disable_jit(False),
        # A search may step on a NaN or an infinity, and reports it in its status.
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.default_prng_impl("threefry2x32"),
        ExitStack() as passing,
    ):
        for name, value in _PASSING_SETTINGS.items():
            if hasattr(jax, name):
                passing.enter_context(getattr(jax, name)(value))
        yield


def _refuse_a_fork() -> None:
    """A forked child has JAX's state without its threads, and would wait for them for ever."""
    global _process
    _process = _process or os.getpid()
    if _process != os.getpid():
        raise DataError(
            "This process was forked from one that had already fitted or predicted, and JAX "
            "cannot run in it. Start processes with 'spawn', as in "
            "multiprocessing.get_context('spawn').Pool(), or pass a pool as executor=."
        )


class Kernel:
    """A function of one problem, compiled to take NumPy arrays with a first axis of lanes.

    It is called as ``kernel(problems, resources, shared=(), **static)`` and runs
    ``function(problem, *shared, **static)`` for each lane. `shared` has no axis of lanes, and may
    come from `on_device`. A kernel that is mostly called for one lane is best compiled for a
    `single` group of them.
    """

    def __init__(self, function: Callable[..., Any], single: bool = False) -> None:
        self.function, self._single = function, single
        self._lock = threading.Lock()

    def __call__(
        self, problems: Any, resources: Resources, shared: tuple = (), **static: Any
    ) -> Any:
        leaves, tree = jax.tree.flatten(problems)
        leaves, shared = [np.asarray(leaf) for leaf in leaves], jax.tree.map(_as_array, shared)
        total = len(leaves[0])
        groups, width = _layout(total, sum(leaf[0].nbytes for leaf in leaves), resources)
        groups, parts = 1 if self._single else groups, []
        if total > groups * width:
            shared = on_device(shared)
        with jax_settings():
            for first in range(0, total, groups * width):
                used = min(total - first, groups * width)
                lanes = [_fill(leaf[first : first + used], groups, width) for leaf in leaves]
                arguments = (
                    np.int64(-(-used // width)),
                    jax.tree.unflatten(tree, lanes),
                    shared,
                )
                result = self._executable(arguments, static, self.batched)(*arguments)
                parts.append(jax.tree.map(functools.partial(_first, used=used), result))
        return parts[0] if len(parts) == 1 else jax.tree.map(lambda *p: np.concatenate(p), *parts)

    def alone(self, *example: Any, **static: Any) -> Callable[..., Any]:
        """The function of (problem, *shared) in these shapes, with no axis of lanes.

        A call costs least this way. It takes arrays from `on_device`, and its results stay there.
        """
        with jax_settings():
            executable = self._executable(example, static, self.plain)
        return jax_settings()(lambda *arguments: executable(*arguments))

    def plain(self, **static: Any) -> Any:
        """The jitted function of (problem, *shared)."""
        return jax.jit(functools.partial(self.function, **static))

    def batched(self, **static: Any) -> Any:
        """The jitted function of (groups in use, problems [groups, width, ...], shared)."""

        def run(count: Any, problems: Any, shared: tuple) -> Any:
            groups, width = jax.tree.leaves(problems)[0].shape[:2]

            @jax.jit
            def solve(group: Any) -> Any:
                def one(problem: Any) -> Any:
                    return self.function(problem, *shared, **static)

                if width > 1:
                    return jax.vmap(one)(group)
                # A vmap of one lane would still mask every step of every loop.
                return jax.tree.map(lambda a: a[None], one(jax.tree.map(lambda a: a[0], group)))

            def store(i: Any, results: Any) -> Any:
                return jax.tree.map(
                    lambda whole, new: lax.dynamic_update_index_in_dim(whole, new, i, 0),
                    results,
                    solve(block_of(problems, i)),
                )

            if groups == 1:
                return jax.tree.map(lambda a: a[None], solve(block_of(problems, 0)))
            shapes = solve.eval_shape(block_of(problems, count))
            empty = jax.tree.map(lambda s: jnp.zeros((groups, *s.shape), s.dtype), shapes)
            return lax.fori_loop(0, count, store, empty)

        return jax.jit(run)

    def _executable(self, arguments: tuple, static: dict[str, Any], jit: Callable) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        shapes = [(a.shape, a.dtype) for a in leaves]
        key = (jit.__name__, tree, *shapes, *sorted(static.items()), device())

        def build() -> Any:
            return cache.compiled(
                f"{self.function.__module__}.{self.function.__qualname__}{key}",
                device(),
                lambda: jit(**static).lower(*arguments).compile(_options()),
            )

        with self._lock:
            return executables.held((self, key), build)


def has_older_emitters() -> bool:
    """Whether code is being compiled for a CPU, by the XLA of JAX 0.10."""
    return "xla_cpu_use_fusion_emitters" in _options()


def _options() -> dict[str, Any]:
    return _cpu_options(device()) if device().platform == "cpu" else {}


@functools.cache
def _cpu_options(cpu: Any) -> dict[str, Any]:
    """Those of `_CPU_OPTIONS` that this version of XLA knows."""
    options, probe = dict(_CPU_OPTIONS), jax.jit(lambda x: x).lower(0.0)
    while options:
        try:
            probe.compile(options)
            break
        except jax.errors.JaxRuntimeError as error:
            options.pop(next((name for name in options if name in str(error)), min(options)))
    return options


def _as_array(value: Any) -> Any:
    """Make a NumPy array of anything but an array that is on an accelerator already."""
    is_sent = isinstance(value, jax.Array) and device().platform != "cpu"
    return value if is_sent else np.asarray(value)


def _layout(lanes: int, lane_bytes: int, resources: Resources) -> tuple[int, int]:
    """The groups in a call and the lanes in a group."""
    width = width_of(resources, SCRATCH * lane_bytes)
    if device().platform == "cpu":
        return max(1, min(32, _CALL_BYTES // lane_bytes) // width), width
    return 1, width if resources.vmap_width else padded_to(lanes, width)


def _fill(lanes: np.ndarray, groups: int, width: int) -> np.ndarray:
    """Complete the last group with copies. Groups after it are never read."""
    if len(lanes) < groups * width:
        filled = np.zeros((groups * width, *lanes.shape[1:]), lanes.dtype)
        filled[: len(lanes)] = lanes
        filled[len(lanes) : -(-len(lanes) // width) * width] = lanes[-1]
        lanes = filled
    return lanes.reshape(groups, width, *lanes.shape[1:])


def _first(result: Any, used: int) -> np.ndarray:
    groups, width, *shape = result.shape
    return np.asarray(result).reshape(groups * width, *shape)[:used]
