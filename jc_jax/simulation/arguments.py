"""Checks on the true values that a simulation is given."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from jc_jax.errors import DataError
from jc_jax.guards.limits import MAX_CAUSES
from jc_jax.guards.text import listing, quote
from jc_jax.model.options import as_tuple, check_distinct


def finite(given: Any, option: str) -> np.ndarray:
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
    """Give `size` numbers, from that many or from one for all."""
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
    return iter(np.split(numbers(given, option, sum(sizes)), np.cumsum(sizes)[:-1]))


def named(given: object, option: str) -> Mapping[str, Any]:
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
    if unknown := [name for name in used if name not in declared]:
        raise DataError(
            f"Nothing says how to draw {listing(unknown)}. "
            f"Add it as in {option}={{{quote(unknown[0])}: {quote(kind)}}}."
        )


def cause_names(given: Any) -> tuple[str, ...]:
    names = () if given is None else as_tuple(given, "causes", MAX_CAUSES)
    if not all(isinstance(name, str) for name in names):
        raise DataError(f"causes must be names, as in ['relapse', 'death'], not {quote(given)}.")
    check_distinct(names, "causes")
    return names


def by_cause(causes: Sequence[str], *truths: Any) -> list[tuple[Any, ...]]:
    """Each cause's baseline, associations and covariates. What is not a dict by cause is shared."""

    def of(cause: str, given: Any, option: str) -> Any:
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

    options = ("baseline", "association", "hazard_covariate")
    return [tuple(map(partial(of, cause), truths, options)) for cause in causes or [""]]
