"""The compiled kernels that this process holds.

XLA maps each piece of a kernel into memory by itself, up to a thousand for one model. Linux
allows a process about 65,000 such regions, and XLA crashes when they run out. So the kernels that
have gone unused for longest give way, and are compiled again if they are needed.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

_SHARE = 0.5
"""Of the regions that the system allows. The rest is for whatever else the program does."""

_held: OrderedDict[Hashable, Any] = OrderedDict()
_lock = threading.Lock()


def held(key: Hashable, build: Callable[[], Any]) -> Any:
    """The executable that `build` gave for this key, or a new one."""
    with _lock:
        if key in _held:
            _held.move_to_end(key)
            return _held[key]
        while _held and _regions() > _SHARE * _most_regions():
            for _ in range(1 + len(_held) // 4):
                _held.popitem(last=False)
    executable = build()
    with _lock:
        _held[key] = executable
    return executable


def _regions() -> int:
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return 0


def _most_regions() -> int:
    try:
        return int(Path("/proc/sys/vm/max_map_count").read_bytes())
    except OSError:
        return 65_530
