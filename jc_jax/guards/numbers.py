"""Checking a number that a user gives as an option."""

from numbers import Integral
from typing import Any

from jc_jax.errors import DataError
from jc_jax.guards.text import quote


def whole_number(given: Any, option: str, least: int, most: int) -> int:
    """Return an option as an int, and refuse anything but a whole number from `least` to `most`."""
    if isinstance(given, Integral) and not isinstance(given, bool) and least <= int(given) <= most:
        return int(given)
    raise DataError(
        f"{option} must be a whole number from {least:,} to {most:,}, not {quote(given)}."
    )
