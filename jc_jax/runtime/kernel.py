"""Running one compiled function over a batch of independent problems.

A `Kernel` wraps a function of one problem, such as a bootstrap replicate. The problems of a batch
are cut into groups of `width`. Each group is one `jax.vmap`, and a loop inside the compiled code
takes one group after another.

XLA compiles anew for every shape of array, so shapes are kept fixed: the batch is padded to a set
number of groups, and the subjects are padded to a `capacity` and cut into blocks. How many groups
and blocks are really in use is an ordinary argument, which can change without a new compilation.
"""

import functools
import math
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jc_jax.runtime import cache, executables
from jc_jax.runtime.resources import Resources
from jc_jax.runtime.settings import compiler_options, jax_settings

_CPU_BLOCK = 128
"""The small matrices of this many subjects fit in a CPU's fastest caches."""
_LEAST_CAPACITY = 512
"""Every smaller study is padded to this many subjects, so all such studies share their code."""
_CALL_BYTES = 2**22
"""On a CPU, arguments of about this size make the fixed cost of a call negligible."""
_ACCELERATOR_WIDTH = 512
"""By default, an accelerator vmaps this many problems at a time."""
_REPLICATE_WIDTH = 64
"""By default, an accelerator vmaps this many bootstrap replicates at a time. With ten imputations
each, they are 640 fits."""
_TASKS_PER_ACCELERATOR = 2
"""An accelerator computes one task while the host prepares the next. More only take memory."""
SCRATCH = 16
"""A generous ratio of a problem's working memory to the size of its arguments."""

_capacities: set[int] = set()
"""The capacities that this process has handed out, for which code may be compiled already."""
_capacities_lock = threading.Lock()


def device() -> Any:
    """Give the device on which this thread's kernels run: `jax.default_device`, or the first."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def on_cpu() -> bool:
    """Say whether this thread's kernels run on a CPU."""
    return device().platform == "cpu"


def on_device(tree: Any) -> Any:
    """Send arrays that several calls will read to the device once. A CPU reads them in place."""
    if on_cpu():
        return tree
    with jax_settings():
        return jax.tree.map(lambda a: jax.device_put(a, device()) if a.ndim else a, tree)


def at_once(workers: int) -> int:
    """Say how many of the host's workers may use this thread's device at the same time."""
    return workers if on_cpu() else min(workers, _TASKS_PER_ACCELERATOR)


def room_for(resources: Resources, item_bytes: float, most: int) -> int:
    """Say how many items, from 1 to `most`, one task may hold on this thread's device.

    On a CPU the workers divide the memory. A task on an accelerator has all of it.
    """
    return (resources if on_cpu() else replace(resources, workers=1)).how_many(item_bytes, most)


def padded_to(count: int, most: int) -> int:
    """Give the length to which `count` items are padded, where a call takes up to `most`.

    A CPU always uses `most`, so that it compiles once. On an accelerator `most` is so large that a
    few items would be nearly all padding, so the powers of 8 below it are used too.
    """
    return most if on_cpu() else min(most, 8 ** math.ceil((count - 1).bit_length() / 3))


def width_of(resources: Resources, problem_bytes: float) -> int:
    """Say how many problems advance together in a vmap, given the working memory of each.

    That is the user's `vmap_width` or else the device's default, but no more than the largest power
    of two that fits in memory. A vmap waits for its slowest problem, so a CPU's default is 1.
    """
    wanted = resources.vmap_width or (1 if on_cpu() else _ACCELERATOR_WIDTH)
    return min(wanted, 1 << room_for(resources, problem_bytes, 2**16).bit_length() - 1)


def replicate_width(resources: Resources, replicate_bytes: float) -> int:
    """Give `width_of` for replicates, whose default on an accelerator is narrower."""
    widest = width_of(resources, replicate_bytes)
    return widest if resources.vmap_width else min(widest, _REPLICATE_WIDTH)


def at_width(resources: Resources, replicate_bytes: float) -> Resources:
    """Fix the `replicate_width`, for a kernel that works in far more memory than it takes.

    Left to itself, a kernel judges its working memory by the size of its arguments.
    """
    return replace(resources, vmap_width=replicate_width(resources, replicate_bytes))


def capacity(subjects: int) -> int:
    """Give the number of subjects to which a study is padded, which is a power of two.

    A capacity that is already in use serves if it is at most four times too large. A new one leaves
    a quarter to spare, so that similar studies share it.
    """
    if subjects <= _LEAST_CAPACITY:
        return _LEAST_CAPACITY
    with _capacities_lock:
        usable = [size for size in _capacities if subjects <= size <= 4 * subjects]
        chosen = min(usable, default=1 << int(np.ceil(np.log2(1.25 * subjects))))
        _capacities.add(chosen)
    return chosen


def block_size(padded: int, most: int = 2**30, cpu_block: int = _CPU_BLOCK) -> int:
    """Give the number of subjects in a block: `cpu_block`, or on an accelerator up to `most`."""
    return cpu_block if on_cpu() else min(padded, most)


def in_blocks(array: np.ndarray, padded: int, size: int, lead: int = 1) -> np.ndarray:
    """Pad the last axis, of subjects, with zeros to length `padded`, and cut it into blocks.

    The new axis of blocks comes after the first `lead` axes, and the last axis has length `size`.
    """
    *shape, subjects = array.shape
    blocks = aligned_zeros((*shape[:lead], padded // size, *shape[lead:], size))
    view = np.moveaxis(blocks, lead, -2)
    full, rest = divmod(subjects, size)
    view[..., :full, :] = array[..., : full * size].reshape(*shape, full, size)
    if rest:
        view[..., full, :rest] = array[..., full * size :]
    return blocks


def aligned_zeros(shape: tuple[int, ...], dtype: Any = float) -> np.ndarray:
    """Make an array of zeros whose address is a multiple of 64 bytes.

    XLA reads such an array in place, and copies any other at every call. `np.zeros` can replace
    this when NumPy aligns its arrays so, or XLA no longer needs it.
    """
    size = math.prod(shape)
    buffer = np.zeros(size + 64, dtype)
    return buffer[-buffer.ctypes.data % 64 // buffer.itemsize :][:size].reshape(shape)


def sum_blocks(function: Callable[[Any], Any], rows: Any, blocks: Any, zero: Any) -> Any:
    """Add up `function` over the first `blocks` blocks of `rows`, starting from `zero`."""

    def add(i: Any, total: Any) -> Any:
        return jax.tree.map(lax.add, total, function(block_of(rows, i)))

    return lax.fori_loop(0, blocks, add, zero)


def block_of(tree: Any, i: Any) -> Any:
    """Take entry `i` along the first axis of every array in a tree, inside compiled code."""
    take = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    return jax.tree.map(lambda leaf: take(leaf, i), tree)


class Kernel:
    """A function of one problem, compiled to solve a batch of them.

    ``kernel(problems, resources, shared=(), **static)`` runs ``function(problem, *shared,
    **static)`` for each problem. `problems` is a tree of NumPy arrays whose first axis runs over
    the batch, and so is the result. `shared` is the same for all problems, and may come from
    `on_device`. The `static` arguments must be hashable, and each new value compiles anew.

    A kernel starts no threads: it runs in its caller's, and several threads may call it at once.

    Parameters
    ----------
    function : callable
        The function of one problem, written in JAX.
    single : bool
        Whether a call takes just one group. That suits a kernel that is mostly given one problem.
    """

    def __init__(self, function: Callable[..., Any], single: bool = False) -> None:
        self.function, self._single = function, single
        self._compiling = threading.Lock()

    def __call__(
        self, problems: Any, resources: Resources, shared: tuple = (), **static: Any
    ) -> Any:
        leaves, tree = jax.tree.flatten(problems)
        leaves = [np.asarray(leaf) for leaf in leaves]
        shared = jax.tree.map(_as_array, shared)
        total = len(leaves[0])
        groups, width = _layout(total, sum(leaf[0].nbytes for leaf in leaves), resources)
        groups = 1 if self._single else groups
        if total > groups * width:
            shared = on_device(shared)
        parts = []
        with jax_settings():
            for first in range(0, total, groups * width):
                used = min(total - first, groups * width)
                grouped = [_grouped(leaf[first : first + used], groups, width) for leaf in leaves]
                groups_used = np.int64(math.ceil(used / width))
                arguments = groups_used, jax.tree.unflatten(tree, grouped), shared
                result = self._executable(arguments, static, self.batched)(*arguments)
                parts.append(jax.tree.map(functools.partial(_ungrouped, used=used), result))
        return parts[0] if len(parts) == 1 else jax.tree.map(lambda *p: np.concatenate(p), *parts)

    def alone(self, *example: Any, **static: Any) -> Callable[..., Any]:
        """Compile the function of (problem, *shared) for one problem, shaped like the `example`.

        A call costs least this way. It takes arrays from `on_device`, and its results stay there.
        """
        with jax_settings():
            executable = self._executable(example, static, self.plain)
        return jax_settings()(lambda *arguments: executable(*arguments))

    def plain(self, **static: Any) -> Any:
        """Give the jitted function of (problem, *shared), with no batch axis."""
        return jax.jit(functools.partial(self.function, **static))

    def batched(self, **static: Any) -> Any:
        """Give the jitted function of (groups in use, problems [groups, width, ...], shared)."""

        def run(groups_used: Any, problems: Any, shared: tuple) -> Any:
            groups, width = jax.tree.leaves(problems)[0].shape[:2]

            def solve_problem(problem: Any) -> Any:
                return self.function(problem, *shared, **static)

            @jax.jit
            def solve(group: Any) -> Any:
                if width > 1:
                    return jax.vmap(solve_problem)(group)
                # A vmap over one problem would still mask every step of every loop. This branch
                # can go when JAX drops such a vmap by itself.
                return _with_first_axis(solve_problem(jax.tree.map(lambda a: a[0], group)))

            def store(i: Any, results: Any) -> Any:
                update = functools.partial(lax.dynamic_update_index_in_dim, index=i, axis=0)
                return jax.tree.map(update, results, solve(block_of(problems, i)))

            if groups == 1:
                return _with_first_axis(solve(block_of(problems, 0)))
            shapes = solve.eval_shape(block_of(problems, groups_used))
            empty = jax.tree.map(lambda s: jnp.zeros((groups, *s.shape), s.dtype), shapes)
            return lax.fori_loop(0, groups_used, store, empty)

        return jax.jit(run)

    def _executable(self, arguments: tuple, static: dict[str, Any], jit: Callable) -> Any:
        """Find the machine code for these shapes in memory, or on disk, or else compile it."""
        leaves, tree = jax.tree.flatten(arguments)
        shapes = [(leaf.shape, leaf.dtype) for leaf in leaves]
        key = (jit.__name__, tree, *shapes, *sorted(static.items()), device())

        def load_or_compile() -> Any:
            return cache.compiled(
                f"{self.function.__module__}.{self.function.__qualname__}{key}",
                device(),
                lambda: jit(**static).lower(*arguments).compile(compiler_options(device())),
                (tree, static),
            )

        with self._compiling:
            return executables.kept_in_memory((self, key), load_or_compile)


def _as_array(value: Any) -> Any:
    """Make a NumPy array of anything but an array that is on an accelerator already."""
    return value if isinstance(value, jax.Array) and not on_cpu() else np.asarray(value)


def _with_first_axis(tree: Any) -> Any:
    return jax.tree.map(lambda array: array[None], tree)


def _layout(problems: int, problem_bytes: int, resources: Resources) -> tuple[int, int]:
    """Choose the number of groups in a call, and the number of problems in a group."""
    width = width_of(resources, SCRATCH * problem_bytes)
    if on_cpu():
        return max(1, min(32, _CALL_BYTES // problem_bytes) // width), width
    return 1, width if resources.vmap_width else padded_to(problems, width)


def _grouped(batch: np.ndarray, groups: int, width: int) -> np.ndarray:
    """Pad the batch axis, and reshape it to [groups, width].

    Copies of the last problem complete its group. The groups after it are zeros, and never read.
    """
    if len(batch) < groups * width:
        filled = np.zeros((groups * width, *batch.shape[1:]), batch.dtype)
        filled[: len(batch)] = batch
        filled[len(batch) : math.ceil(len(batch) / width) * width] = batch[-1]
        batch = filled
    return batch.reshape(groups, width, *batch.shape[1:])


def _ungrouped(result: Any, used: int) -> np.ndarray:
    """Undo `_grouped` for a result, of which the first `used` problems are real."""
    groups, width, *shape = result.shape
    return np.asarray(result).reshape(groups * width, *shape)[:used]
