"""How much of the machine a fit may use. No setting here changes a result."""

import re
import sys
from dataclasses import dataclass
from typing import Any

from jc_jax.errors import DataError
from jc_jax.guards.numbers import whole_number
from jc_jax.guards.text import quote

_AMOUNT = re.compile(r"\s*(?P<number>[0-9]{1,20}\.?[0-9]*)\s*(?P<unit>[kmgt]i?)?b?\s*", re.I)
_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_UNITS |= {"ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}
LEAST_MEMORY = 10**6
"""The smallest `memory`, in bytes, that a fit accepts."""


@dataclass(frozen=True)
class Resources:
    """The memory and the threads that a fit may use. `of` makes them from the user's arguments."""

    memory: int = 10**9
    """Bytes of working arrays, for all workers together. The data themselves come on top."""
    workers: int = 1
    """The number of threads on this machine."""
    vmap_width: int | None = None
    """How many fits advance together. None stands for 1 on a CPU, and many on an accelerator."""
    progress: bool = False
    """Whether progress is shown on standard error."""

    @classmethod
    def of(
        cls, memory: Any = None, workers: Any = None, vmap_width: Any = None, progress: Any = None
    ) -> "Resources":
        """Check the user's settings, and fill in those that are None."""
        if progress is not None and not isinstance(progress, bool):
            raise DataError(f"progress must be True, False or None, not {quote(progress)}.")
        return cls(
            cls.memory if memory is None else _bytes(memory),
            _usable_cores() if workers is None else whole_number(workers, "workers", 1, 4096),
            None if vmap_width is None else whole_number(vmap_width, "vmap_width", 1, 2**16),
            _is_watched() if progress is None else progress,
        )

    def how_many(self, item_bytes: float, most: int) -> int:
        """Say how many items of this size, from 1 to `most`, one worker may hold at a time."""
        return int(max(1, min(most, self.memory / self.workers // max(item_bytes, 1))))


def _bytes(given: Any) -> int:
    """Read an amount of memory, given as a number of bytes or as text such as "2GB"."""
    match = _AMOUNT.fullmatch(quote(given).strip("'"))
    size = int(float(match["number"]) * _UNITS[(match["unit"] or "").lower()]) if match else 0
    if size < LEAST_MEMORY:
        raise DataError(
            f"memory must be at least 1 MB, in bytes or as text such as '2GB', not {quote(given)}."
        )
    return size


def _usable_cores() -> int:
    """Count the cores that this process may use, given its affinity and a container's quota."""
    import joblib

    return joblib.cpu_count()


def _is_watched() -> bool:
    """Say whether a person is likely to see standard error, in a terminal or a notebook."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
