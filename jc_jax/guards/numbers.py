"""Checking a number that a user gives as an option."""

from numbers import Integral
from typing import Any, TypeGuard

from jc_jax.errors import DataError
from jc_jax.guards.text import quote

MAX_SEED = 2**63 - 1


def is_whole(given: object) -> TypeGuard[int]:
    """Whether this is an integer of Python's or NumPy's, and not a bool."""
    return isinstance(given, Integral) and not isinstance(given, bool)


def whole_number(given: Any, option: str, least: int, most: int) -> int:
    """Return an option as an int, and refuse anything but a whole number from `least` to `most`."""
    if is_whole(given) and least <= int(given) <= most:
        return int(given)
    raise DataError(
        f"{option} must be a whole number from {least:,} to {most:,}, not {quote(given)}."
    )


def check_seed(given: Any) -> int:
    """Return a user's seed as an int, and refuse one that NumPy's generators cannot take."""
    return whole_number(given, "seed", 0, MAX_SEED)
