"""The time and the cause of each subject's event, and the end of their follow-up."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.random import Generator

from jc_jax.errors import DataError
from jc_jax.links import LINKS
from jc_jax.model.options import check_choice
from jc_jax.simulation.arguments import numbers
from jc_jax.simulation.hazards import Hazard

_STEPS = np.linspace(0, 1, 257) ** 2
"""Shares of follow-up between which a continuous hazard is held at its middle value. They crowd
the start, where a hazard may be infinite."""
_AT_ONCE = 4096


class Ends(NamedTuple):
    """How follow-up ends."""

    time: Float[np.ndarray, " subjects"]
    cause: Int[np.ndarray, " subjects"]
    """From 1. It is 0 for censoring."""


def on_a_grid(
    rng: Generator,
    hazards: Sequence[Hazard],
    grid: np.ndarray,
    begin: np.ndarray,
    link: str,
    event_at: str,
    censoring: float,
    censor_at: str,
) -> Ends:
    """An interval holds an event with the chance g⁻¹(log Σ exp η), over the causes."""
    check_choice(censor_at, "censor_at", ("grid", "anywhere"))
    (chance,) = numbers(censoring, "censoring", 1, least=0, most=1)
    if chance and censor_at == "grid" and len(grid) == 2:
        raise DataError("A grid of one interval has no inner point. Use censor_at='anywhere'.")
    eta = np.array([hazard(slice(None), grid[None, :-1]) for hazard in hazards])
    fails = LINKS[link].threshold(rng, eta.shape[1:]) < np.logaddexp.reduce(eta)
    fails &= grid[:-1] >= begin[:, None]
    within, censored, place = rng.random((3, len(fails)))
    interval = fails.argmax(axis=1)
    failure = grid[interval + 1] - (event_at == "anywhere") * within * np.diff(grid)[interval]
    if censor_at == "grid":
        early = grid[1 + (place * (len(grid) - 2)).astype(int)]
    else:
        early = grid[-1] - place * (grid[-1] - grid[0])
    end = np.where(censored < chance, early, grid[-1])
    event = fails.any(axis=1) & (failure <= end)
    cause = _cause(rng, eta[:, np.arange(len(fails)), interval])
    return Ends(np.where(event, failure, end), event * cause)


def in_continuous_time(
    rng: Generator,
    hazards: Sequence[Hazard],
    visits: Float[np.ndarray, "subjects visits"],
    begin: np.ndarray,
    entry: np.ndarray,
    follow_up: float,
    censoring: float,
) -> Ends:
    """T solves ∫ Σ exp η(t) dt = E, from `begin`, for a unit exponential E."""
    (chance,) = numbers(censoring, "censoring", 1, least=0, most=1)
    target, (censored, place) = rng.standard_exponential(len(entry)), rng.random((2, len(entry)))
    failure, at_event = np.empty(len(entry)), np.empty((len(hazards), len(entry)))
    for first in range(0, len(entry), _AT_ONCE):
        who = slice(first, first + _AT_ONCE)
        start, last = begin[who, None], entry[who, None] + follow_up
        edges = np.sort(np.c_[start + (last - start) * _STEPS, visits[who].clip(start, last)])
        middle = np.where(np.diff(edges) > 0, (edges[:, 1:] + edges[:, :-1]) / 2, last)
        eta = np.array([hazard(who, middle) for hazard in hazards]).clip(-600, 600)
        rate, each = np.exp(eta).sum(axis=0), np.arange(len(edges))
        total = np.c_[np.zeros(len(each)), (rate * np.diff(edges)).cumsum(axis=1)]
        step = (total[:, 1:-1] < target[who, None]).sum(axis=1)
        time = edges[each, step] + (target[who] - total[each, step]) / rate[each, step]
        failure[who] = np.where(target[who] < total[:, -1], time, np.inf)
        at_event[:, who] = eta[:, each, step]
    end = entry + follow_up * np.where(censored < chance, 1 - place, 1)
    return Ends(np.minimum(failure, end), (failure <= end) * _cause(rng, at_event))


def _cause(rng: Generator, eta: Float[np.ndarray, "causes subjects"]) -> np.ndarray:
    """Cause c has the chance exp η_c / Σ exp η, as has the largest of η plus Gumbel noise."""
    return 1 + (eta + rng.gumbel(size=eta.shape)).argmax(axis=0)


def found_at_visits(
    ends: Ends, visits: Float[np.ndarray, "subjects visits"], last: np.ndarray
) -> tuple[Ends, np.ndarray]:
    """Put each event at the next visit, and give the visit before it.

    Whoever is censored was last known to be event-free at their last visit.
    """
    checks, time = np.c_[visits.clip(max=last[:, None]), last], ends.time[:, None]
    before = np.where(checks < time, checks, visits[:, :1]).max(axis=1)
    found = np.where(checks >= time, checks, np.inf).min(axis=1)
    event = ends.cause > 0
    end = np.where(event | (found == ends.time), found, before)
    return Ends(end, ends.cause), np.where(event, before, np.nan)
