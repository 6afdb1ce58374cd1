"""The arguments of `simulate`: checks on its true values, and the random streams of its seed."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from jc_jax.errors import DataError
from jc_jax.guards.limits import MAX_CAUSES
from jc_jax.guards.text import listing, quote
from jc_jax.model.options import as_tuple, check_distinct


class Streams(NamedTuple):
    """A random stream for each part of a study, so that one option changes no other draws.

    Their order decides the table that a seed gives. A new stream goes at the end.
    """

    visits: Generator
    covariates: Generator
    time_varying: Generator
    effects: Generator
    events: Generator
    errors: Generator
    missing: Generator
    entry: Generator
    frailty: Generator
    families: Generator


def finite(given: Any, option: str) -> np.ndarray:
    """Turn the value of an option into an array of finite numbers, or refuse it."""
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError, OverflowError):
        values = np.array(np.nan)
    if not np.isfinite(values).all():
        raise DataError(f"{option} must hold finite numbers, not {quote(given)}.")
    return values


def numbers(
    given: Any, option: str, size: int, least: float = -np.inf, most: float = np.inf
) -> np.ndarray:
    """Give `size` numbers in a range. The user gives that many, or one that stands for all."""
    values = finite(given, option)
    if values.shape not in ((), (size,)):
        wanted = f"one number, or a list of {size}" if size > 1 else "one number"
        raise DataError(f"{option} must be {wanted} for this model, not {quote(given)}.")
    if not size and values.any():
        raise DataError(f"No marker has a term for {option}. Give a jc.Marker that has one.")
    if (values < least).any() or (values > most).any():
        raise DataError(f"{option} must lie between {least:g} and {most:g}, not {quote(given)}.")
    return np.broadcast_to(values, size)


def in_parts(given: Any, option: str, sizes: Sequence[int]) -> Iterator[np.ndarray]:
    """Read an option as `numbers` does, and split it into consecutive parts of these sizes."""
    return iter(np.split(numbers(given, option, sum(sizes)), np.cumsum(sizes)[:-1]))


def named(given: object, option: str) -> Mapping[str, Any]:
    """Check that an option is a dict whose keys are column names. None is an empty dict."""
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise DataError(f"{option} must be a dict keyed by column names, not {quote(given)}.")
    return given


def check_declared(
    used: Sequence[str],
    declared: Mapping[str, Any],
    option: str = "covariates",
    kind: str = "normal",
) -> None:
    """Refuse a covariate that the model uses but `option` does not say how to draw.

    `kind` is the distribution that the message suggests.
    """
    if unknown := [name for name in used if name not in declared]:
        raise DataError(
            f"Nothing says how to draw {listing(unknown)}. "
            f"Add it as in {option}={{{quote(unknown[0])}: {quote(kind)}}}."
        )


def cause_names(given: Any) -> tuple[str, ...]:
    """Check the names of the competing causes. A single event has none."""
    names = () if given is None else as_tuple(given, "causes", MAX_CAUSES)
    if not all(isinstance(name, str) for name in names):
        raise DataError(f"causes must be names, as in ['relapse', 'death'], not {quote(given)}.")
    check_distinct(names, "causes")
    return names


def of_cause(cause: str, causes: Sequence[str], given: Any, option: str) -> Any:
    """One cause's value of an option, which is either a dict by cause or shared by all causes.

    `hazard_covariate` is a dict in any case, so it is by cause only if some key names a cause.
    """
    if not isinstance(given, Mapping):
        return given
    if option == "hazard_covariate" and not any(name in causes for name in given):
        return given
    if set(given) != set(causes):
        raise DataError(
            f"{option} is a dict, so it needs one key for each of causes, "
            f"{listing(causes) or 'which is not given'}, but it has {listing(given)}."
        )
    return given[cause]
