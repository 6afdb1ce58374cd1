"""The grid of times: where to place it, and who is at risk in each of its intervals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jc_jax.errors import DataError


def tolerance(grid: Sequence[float] | np.ndarray) -> float:
    """The distance within which two times count as equal.

    It is a tiny share of the grid's span, so that the rounding from a change of unit moves no time
    into another interval. Other modules call this distance `slack`.
    """
    return 1e-9 * float(grid[-1] - grid[0])


def interval_names(grid: Sequence[float]) -> list[str]:
    """Name each interval of a grid, as in "(0, 0.5]"."""
    return [f"({grid[k]:g}, {grid[k + 1]:g}]" for k in range(len(grid) - 1)]


def elapsed(grid: np.ndarray, times: np.ndarray) -> Float[np.ndarray, "intervals times"]:
    """The share of each interval that has passed by each time.

    The share is exactly 0 or 1 unless the time lies inside the interval by more than `tolerance`.
    """
    start, end, slack = grid[:-1, None], grid[1:, None], tolerance(grid)
    share = np.where(times >= end - slack, 1.0, (times - start) / (end - start))
    return np.where(times <= start + slack, 0.0, share)


class Risk(NamedTuple):
    """Each subject's exposure and outcome in each interval, as `risk_sets` defines them."""

    exposure: Float[np.ndarray, "intervals subjects"]
    failed: Bool[np.ndarray, "intervals subjects"]
    censored_inside: Bool[np.ndarray, "intervals subjects"]


def risk_sets(
    grid: Sequence[float],
    event_time: np.ndarray,
    event: np.ndarray,
    censored_inside: str,
    entry: np.ndarray | None = None,
) -> Risk:
    """Split each subject's follow-up into person-periods, one for each interval of the grid.

    A person-period with the hazard h, the event indicator y and the exposure w has the likelihood

        [h^y (1 − h)^(1 − y)]^w.

    w is 1 for a subject who completes the interval or has the event in it. For a subject who is
    censored inside it, w is the share of the interval for which they stayed, as if the rate were
    constant there; with ``censored_inside="dropped"`` it is 0. It is also 0 before `entry`, which
    must be a grid time.
    """
    points = np.asarray(grid)
    share = elapsed(points, event_time)
    if entry is not None:
        share *= elapsed(points, entry) == 0
    failed = event & (share > 0) & (event_time <= points[1:, None] + tolerance(grid))
    share[failed] = 1.0
    inside = (share > 0) & (share < 1)
    if censored_inside == "dropped":
        share[inside] = 0.0
    return Risk(share, failed, inside)


def time_at_risk(
    span: Sequence[float], event_time: np.ndarray, event: np.ndarray, entry: np.ndarray | None
) -> Risk:
    """Describe follow-up in continuous time as a single interval, which covers the `span`.

    A subject's exposure is their time at risk divided by the length of the span.
    """
    begin = span[0] if entry is None else entry
    exposure = (event_time - begin).clip(0)[None] / (span[1] - span[0])
    return Risk(exposure, event & (exposure > 0), np.zeros(exposure.shape, dtype=bool))


def is_at_event(
    time: np.ndarray, event_time: np.ndarray, event_after: np.ndarray | None, slack: float
) -> np.ndarray:
    """Whether each time is that of its event, or lies in the window (event_after, event_time]."""
    inside = False if event_after is None else time > event_after + slack
    return (inside | (time >= event_time - slack)) & (time <= event_time + slack)


def next_grid_time(grid: Sequence[float], times: np.ndarray) -> np.ndarray:
    """Round each time up to the grid. A time past the grid gets the last grid time."""
    return np.take(grid, np.searchsorted(grid, times - tolerance(grid)), mode="clip")


def place_grid(intervals: int, event_times: np.ndarray, first_visit: float) -> tuple[float, ...]:
    """Place a grid at event times, so that its intervals hold about equally many events.

    Tied events stay in one interval. The grid starts at zero, or at the first measurement if that
    is later and precedes every event, as it does when time is age or a calendar year.
    """
    times = np.sort(event_times[event_times > 0])
    start = first_visit if times.size and 0 < first_visit < times[0] else 0.0
    slack = tolerance([start, times.max(initial=start)])
    times = times[times > start + slack]
    last_of_tie = np.flatnonzero(np.diff(times, append=np.inf) > 10 * slack)
    if len(last_of_tie) < intervals:
        raise DataError(
            f"grid={intervals} needs an event in each interval, but events happen at only "
            f"{len(last_of_tie)} distinct times after {start:g}. Ask for fewer intervals."
        )
    grid, next_tie, events_placed = [start], 0, 0
    for remaining in range(intervals, 0, -1):
        events_by_cut = last_of_tie[next_tie : len(last_of_tie) - remaining + 1] + 1
        fair_share = (len(times) - events_placed) / remaining
        best = int(np.abs(events_by_cut - events_placed - fair_share).argmin())
        next_tie, events_placed = next_tie + best + 1, events_by_cut[best]
        grid.append(float(times[events_placed - 1]))
    return tuple(grid)
