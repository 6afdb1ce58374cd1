"""The compiled kernels that this process keeps in memory.

Keeping them is why a second fit is quick: an exact fit of two markers to the PBC data takes 2.9 s
of CPU time at first, and 0.15 s the next time.

`jax.jit` and `functools.lru_cache` would keep them too, but limit only their number. XLA maps each
piece of a kernel into memory separately, which takes 290 regions for that fit and up to a thousand
for others. Linux allows a process about 65,000 regions, and XLA crashes when they run out. So here
the kernels that have gone unused for longest give way, and are loaded or compiled again if needed.
The counting of regions can go when XLA maps a kernel as a whole.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

_SHARE = 0.5
"""The share of the allowed regions at which kernels give way. The rest is for the user's work."""

_in_memory: OrderedDict[Hashable, Any] = OrderedDict()
"""The executables, from the least recently used."""
_lock = threading.Lock()


def kept_in_memory(key: Hashable, build: Callable[[], Any]) -> Any:
    """Give the executable that is kept under this key, or else `build` it and keep it."""
    with _lock:
        if key in _in_memory:
            _in_memory.move_to_end(key)
            return _in_memory[key]
        while _in_memory and _regions() > _SHARE * _most_regions():
            for _ in range(1 + len(_in_memory) // 4):
                _in_memory.popitem(last=False)
    executable = build()
    with _lock:
        _in_memory[key] = executable
    return executable


def _regions() -> int:
    """Count the regions of memory that this process has mapped. Outside Linux, give 0."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return 0


def _most_regions() -> int:
    """Give the system's limit on mapped regions, or Linux's default if it cannot be read."""
    try:
        return int(Path("/proc/sys/vm/max_map_count").read_bytes())
    except OSError:
        return 65_530
