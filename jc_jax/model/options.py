"""Checks on the kinds of option that several public calls take. Each raises `DataError`."""

import datetime
import math
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence, Set
from itertools import islice, pairwise
from numbers import Real
from typing import Any

from jc_jax.errors import DataError
from jc_jax.guards.text import listing, quote
from jc_jax.model.expression import check_text

DAYS_IN = {"days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
"""The number of days in each unit of time."""
ADDED = {"added": True}
"""The metadata of a field that the first file format lacks. Such a field is written only where it
is not the default, so that a file which does not use it still opens in an earlier release."""
_LONGEST_LABEL = 200


def as_tuple(given: Any, option: str, most: int) -> tuple[Any, ...]:
    """Turn a list of at most `most` items into a tuple. A string or a scalar is a list of one."""
    if isinstance(given, Mapping | Set):
        raise DataError(f"{option} must be a list, whose order is fixed, not {quote(given)}.")
    is_scalar = isinstance(given, str | bytes) or getattr(given, "ndim", 1) == 0
    if is_scalar or not isinstance(given, Iterable):
        return (given,)
    items = tuple(islice(given, most + 1))
    if len(items) > most:
        raise DataError(f"{option} has more than {most} entries, which is the limit. Use fewer.")
    return items


def check_distinct(items: Iterable[Hashable], option: str) -> None:
    """Refuse a list that holds something twice."""
    repeated = [item for item, count in Counter(items).items() if count > 1]
    if repeated:
        raise DataError(f"{option} lists {listing(repeated)} more than once. Keep one of each.")


def check_choice(given: object, option: str, choices: Collection[str]) -> None:
    """Refuse a value of `option` that is not one of the `choices`."""
    if not isinstance(given, str) or given not in choices:
        raise DataError(f"Unknown {option} {quote(given)}. Use one of {', '.join(choices)}.")


def check_label(label: object, expression: str) -> None:
    """Refuse a label for a marker or a covariate that is not short text. None is no label."""
    if label is not None and not is_name(label, _LONGEST_LABEL):
        raise DataError(
            f"The label of {quote(expression)} must be text of 1 to {_LONGEST_LABEL} "
            f"characters, such as 'Albumin (g/dl)', not {quote(label)}."
        )


def is_number(given: Any) -> bool:
    """Whether this is a real number, not a bool, and small enough for its powers to be finite."""
    try:
        return isinstance(given, Real) and not isinstance(given, bool) and math.fabs(given) < 1e30
    except OverflowError:
        return False


def is_name(given: object, longest: int) -> bool:
    """Whether this is text that is not blank, and has at most `longest` characters."""
    return isinstance(given, str) and bool(given.strip()) and len(given) <= longest


def are_increasing_times(times: Sequence[Any]) -> bool:
    """Whether these are all numbers, each larger than the one before."""
    return all(map(is_number, times)) and all(float(a) < float(b) for a, b in pairwise(times))


def check_origin(origin: object, unit: object) -> str | None:
    """Check the options that turn dates into times, and write the origin as text."""
    if unit is not None:
        check_choice(unit, "unit", DAYS_IN)
    if origin is None:
        return None
    if unit is None:
        raise DataError(f"origin needs a unit for the times since it: {', '.join(DAYS_IN)}.")
    return origin.isoformat() if isinstance(origin, datetime.date) else check_text(origin, "origin")


def check_level(level: Any) -> float:
    """Check the coverage of an interval, which must lie strictly between 0 and 1."""
    if not is_number(level) or not 0 < level < 1:
        raise DataError(f"level must lie between 0 and 1, as 0.95 does, not {quote(level)}.")
    return float(level)
