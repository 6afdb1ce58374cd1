"""How much of the machine a fit may use. No setting here changes a result."""

import re
import sys
from dataclasses import dataclass
from typing import Any

from jc_jax.errors import DataError
from jc_jax.guards.text import quote
from jc_jax.model.options import whole_number

_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_UNITS |= {"ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}
_LEAST_MEMORY = 10**6


@dataclass(frozen=True)
class Resources:
    """Checked settings. `of` makes them from what the user gave."""

    memory: int = 10**9
    """Bytes of working arrays, for all workers together. The data themselves come on top."""
    workers: int = 1
    """Threads on this machine."""
    vmap_width: int | None = None
    """Fits that advance together. None is narrow on a CPU and wide on an accelerator."""
    progress: bool = False

    @classmethod
    def of(
        cls, memory: Any = None, workers: Any = None, vmap_width: Any = None, progress: Any = None
    ) -> "Resources":
        """Check the user's settings, and fill in those that are None."""
        if progress is not None and not isinstance(progress, bool):
            raise DataError(f"progress must be True, False or None, not {quote(progress)}.")
        return cls(
            cls.memory if memory is None else _bytes(memory),
            _cores() if workers is None else whole_number(workers, "workers", 1, 4096),
            None if vmap_width is None else whole_number(vmap_width, "vmap_width", 1, 2**16),
            _watched() if progress is None else progress,
        )

    def how_many(self, bytes_each: float, most: int) -> int:
        """The number of items, from 1 to `most`, that one worker may hold at a time."""
        return int(max(1, min(most, self.memory / self.workers // max(bytes_each, 1))))


def _bytes(given: Any) -> int:
    found = re.fullmatch(
        r"\s*([0-9]{1,20}\.?[0-9]*)\s*([kmgt]i?)?b?\s*", quote(given).strip("'"), re.I
    )
    size = int(float(found[1]) * _UNITS[(found[2] or "").lower()]) if found else 0
    if size < _LEAST_MEMORY:
        raise DataError(
            f"memory must be at least 1 MB, in bytes or as text such as '2GB', not {quote(given)}."
        )
    return size


def _cores() -> int:
    """Those that this process may use, given its affinity and a container's CPU quota."""
    import joblib

    return joblib.cpu_count()


def _watched() -> bool:
    """Whether a person is likely to see standard error: a terminal, or a notebook."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
