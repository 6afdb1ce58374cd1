"""The times at which results are shown when the user names none."""

import math

import numpy as np
from jaxtyping import Float

from jc_jax.data.study import Coding, Study
from jc_jax.design import Design
from jc_jax.model.description import Description

_MOST_ROUND_TIMES = 15


def round_times(start: float, end: float) -> Float[np.ndarray, " times"]:
    """Up to about 15 multiples of a step in (start, end]. The step is 1, 2 or 5 times 10ᵏ."""
    span = end - start
    power = 10.0 ** math.floor(math.log10(span / _MOST_ROUND_TIMES))
    step = next(power * k for k in (1, 2, 5, 10) if span / (power * k) <= _MOST_ROUND_TIMES)
    counts = np.arange(np.floor(start / step + 1e-9) + 1, np.floor(end / step + 1e-9) + 1)
    return np.round(counts * step, max(0, -math.floor(math.log10(step))))


def default_times(design: Design) -> Float[np.ndarray, " times"]:
    """The ends of the grid's intervals; in continuous time, round times within follow-up."""
    return time_marks(design.model, design.coding.grid)[1:]


def time_marks(model: Description, grid: tuple[float, ...]) -> Float[np.ndarray, " times"]:
    """The grid; in continuous time, the start of follow-up and then round times."""
    return np.r_[grid[0], round_times(*grid)] if model.is_continuous else np.array(grid)


def visit_marks(model: Description, study: Study) -> Float[np.ndarray, " times"]:
    """The `time_marks`, continued back at about their spacing over any earlier visits."""
    marks, first = time_marks(model, study.coding.grid), study.usage.first_visit
    if first is None:
        return marks
    steps = min(round((marks[0] - first) / np.diff(marks).mean()), _MOST_ROUND_TIMES)
    return np.r_[np.linspace(first, marks[0], steps, endpoint=False), marks]


def event_deciles(coding: Coding) -> tuple[float, ...]:
    """The deciles of the event times: the longest list among the common one and the strata's.

    A stratum with short follow-up shortens the common list.
    """
    of_strata = [stratum.deciles or () for cause in coding.strata for stratum in cause]
    return max([coding.deciles, *of_strata], key=len)


def period_edges(model: Description, study: Study) -> Float[np.ndarray, " edges"]:
    """The edges of the periods in which events are counted.

    They are the grid if there is one. In continuous time they span all of the study's follow-up,
    and cut it at rounded times near the quintiles of the fitted events.
    """
    deciles = event_deciles(study.coding)
    grid, inner = study.coding.grid, np.array(deciles[1::2] or deciles)
    if not model.is_continuous:
        return np.array(grid)
    gaps = np.diff([grid[0], *inner, grid[-1]])
    inner = inner.round(1 - math.floor(math.log10(gaps[gaps > 0].min())))
    inner = np.unique(inner[(inner > grid[0]) & (inner < grid[-1])])
    return np.r_[min(grid[0], study.entry.min()), inner, max(grid[-1], study.event_time.max())]
