"""The simulated subjects' times of entry, planned visits and covariates."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from jc_jax.errors import DataError
from jc_jax.guards.limits import MAX_LEVELS
from jc_jax.guards.text import quote
from jc_jax.model.options import as_tuple, check_choice, check_distinct
from jc_jax.simulation.arguments import finite, named, numbers

_DISTRIBUTIONS: dict[str, Callable[[Generator, int], np.ndarray]] = {
    "normal": lambda rng, subjects: rng.standard_normal(subjects),
    "binary": lambda rng, subjects: rng.integers(2, size=subjects),
}
Columns = Mapping[str, np.ndarray]
"""For each covariate, an array [subjects, columns] with no column for a reference level."""


def visit_times(
    rng: Generator, subjects: int, grid: np.ndarray, visits: Any, jitter: float
) -> np.ndarray:
    """Each subject's planned visits, [subjects, visits], for an entry at the start of the grid."""
    schedule = grid if visits is None else finite(visits, "visits")
    listed = schedule.ndim == 1 and len(schedule) > 0
    if not listed or schedule[0] > grid[0] or (np.diff(schedule) <= 0).any():
        raise DataError(
            f"visits must be increasing times, the first at or before {grid[0]:g}, where the "
            f"grid starts, not {quote(visits)}."
        )
    first, last = schedule[0], schedule[-1]
    (reach,) = numbers(jitter, "jitter", 1, least=0, most=last - first)
    time = np.tile(schedule, (subjects, 1))
    if reach:
        moved = time[:, 1:] + rng.uniform(-reach, reach, time[:, 1:].shape)
        # Reflected, since clipping would pile visits on the two ends.
        time[:, 1:] = np.sort(last - np.abs(last - first - np.abs(moved - first)), axis=1)
    return time


def _checked(values: Any, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """Check that what the user's function drew is an array of finite numbers with this shape."""
    drawn = finite(values, f"What the function for {quote(name)} gives")
    if drawn.shape != shape:
        raise DataError(
            f"The function for {quote(name)} must give an array of shape {shape}, "
            f"not {drawn.shape}."
        )
    return drawn


def draw_entry(rng: Generator, given: Any, subjects: int, start: float) -> np.ndarray:
    """Draw the times of entry: at the start, by a function, or uniformly up to the given time."""
    if given is None:
        return np.full(subjects, start)
    if callable(given):
        entry = _checked(given(rng, subjects), "entry", (subjects,))
        return numbers(entry, "entry", subjects, least=start)
    return rng.uniform(start, numbers(given, "entry", 1, least=start)[0], subjects)


def draw_covariates(rng: Generator, given: Any, subjects: int) -> tuple[dict[str, Any], Columns]:
    """Draw the constant covariates. Give them as the table shows them, and as regressors."""
    values = {
        name: _draw_covariate(rng, name, distribution, subjects)
        for name, distribution in named(given, "covariates").items()
    }
    return values, {name: _as_columns(column) for name, column in values.items()}


def _draw_covariate(rng: Generator, name: str, given: Any, subjects: int) -> Any:
    """Draw one covariate by a function, from a named distribution, or from a list of levels."""
    if callable(given):
        return _checked(given(rng, subjects), name, (subjects,))
    if isinstance(given, str):
        check_choice(given, f"distribution for {quote(name)},", _DISTRIBUTIONS)
        return _DISTRIBUTIONS[given](rng, subjects)
    levels = as_tuple(given, quote(name), MAX_LEVELS)
    if len(levels) < 2 or not all(isinstance(level, str) for level in levels):
        raise DataError(
            f"The levels of {quote(name)} must be two or more names, not {quote(given)}. "
            "For numbers give 'normal', 'binary' or a function (rng, subjects)."
        )
    check_distinct(levels, quote(name))
    return pd.Categorical.from_codes(rng.integers(len(levels), size=subjects), list(levels))


def _as_columns(values: Any) -> np.ndarray:
    """A covariate's regressors: itself, or an indicator of each level but the first."""
    if isinstance(values, pd.Categorical):
        return np.eye(len(values.categories))[values.codes, 1:]
    return values[:, None]


def draw_time_varying(
    rng: Generator, name: str, given: Any, time: np.ndarray, grid: np.ndarray
) -> np.ndarray:
    """Draw a covariate at every planned visit.

    A switch turns from 0 to 1 at a time that is uniform over twice the length of the grid, so about
    half of the subjects switch within it.
    """
    if callable(given):
        return _checked(given(rng, time.copy()), name, time.shape)
    check_choice(given, f"process for {quote(name)},", ["switch"])
    return (time > rng.uniform(grid[0], 2 * grid[-1] - grid[0], (len(time), 1))).astype(int)
