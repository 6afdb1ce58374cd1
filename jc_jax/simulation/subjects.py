"""The times of entry and of the visits, and the covariates."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from jc_jax.errors import DataError
from jc_jax.guards.limits import MAX_LEVELS
from jc_jax.guards.text import quote
from jc_jax.model.options import as_tuple, check_choice, check_distinct
from jc_jax.simulation.arguments import finite, numbers

_DISTRIBUTIONS: dict[str, Callable[[Generator, int], np.ndarray]] = {
    "normal": lambda rng, subjects: rng.standard_normal(subjects),
    "binary": lambda rng, subjects: rng.integers(2, size=subjects),
}
Columns = Mapping[str, np.ndarray]
"""For each covariate, an array [subjects, columns] with no column for a reference level."""


def visit_times(
    rng: Generator, subjects: int, grid: np.ndarray, visits: Any, jitter: float
) -> np.ndarray:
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


def _drawn(values: Any, name: str, shape: tuple[int, ...]) -> np.ndarray:
    drawn = finite(values, f"What the function for {quote(name)} gives")
    if drawn.shape != shape:
        raise DataError(
            f"The function for {quote(name)} must give an array of shape {shape}, "
            f"not {drawn.shape}."
        )
    return drawn


def draw_entry(rng: Generator, given: Any, subjects: int, start: float) -> np.ndarray:
    if given is None:
        return np.full(subjects, start)
    if callable(given):
        entry = _drawn(given(rng, subjects), "entry", (subjects,))
        return numbers(entry, "entry", subjects, least=start)
    return rng.uniform(start, numbers(given, "entry", 1, least=start)[0], subjects)


def draw_covariate(rng: Generator, name: str, given: Any, subjects: int) -> Any:
    if callable(given):
        return _drawn(given(rng, subjects), name, (subjects,))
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


def as_columns(values: Any) -> np.ndarray:
    if isinstance(values, pd.Categorical):
        return np.eye(len(values.categories))[values.codes, 1:]
    return values[:, None]


def draw_time_varying(
    rng: Generator, name: str, given: Any, time: np.ndarray, grid: np.ndarray
) -> np.ndarray:
    if callable(given):
        return _drawn(given(rng, time.copy()), name, time.shape)
    check_choice(given, f"process for {quote(name)},", ["switch"])
    return (time > rng.uniform(grid[0], 2 * grid[-1] - grid[0], (len(time), 1))).astype(int)
