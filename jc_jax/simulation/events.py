"""The time and the cause of each simulated subject's event, or the time of their censoring."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.random import Generator

from jc_jax.errors import DataError
from jc_jax.links import LINKS
from jc_jax.model.options import check_choice
from jc_jax.simulation.arguments import numbers
from jc_jax.simulation.hazards import TrueHazard

_STEPS = np.linspace(0, 1, 257) ** 2
"""The edges of the steps on which a continuous hazard is taken as constant, as shares of follow-up.
They crowd the start, where a hazard may be infinite."""
_BLOCK_SIZE = 4096
"""The number of subjects whose steps are held in memory at once."""


class Exits(NamedTuple):
    """When and why each subject's follow-up ends."""

    time: Float[np.ndarray, " subjects"]
    cause: Int[np.ndarray, " subjects"]
    """The number of the cause, counted from 1, or 0 for censoring."""


def on_a_grid(
    rng: Generator,
    hazards: Sequence[TrueHazard],
    grid: np.ndarray,
    onset: np.ndarray,
    link: str,
    event_at: str,
    censoring: float,
    censor_at: str,
) -> Exits:
    """Draw events and censoring on a grid.

    An interval holds an event with the chance g⁻¹(log Σ exp η), for the link g and a sum over the
    causes. A subject is at risk in the intervals that start at or after their `onset`.
    """
    check_choice(censor_at, "censor_at", ("grid", "anywhere"))
    (chance,) = numbers(censoring, "censoring", 1, least=0, most=1)
    if chance and censor_at == "grid" and len(grid) == 2:
        raise DataError("A grid of one interval has no inner point. Use censor_at='anywhere'.")
    eta = np.array([hazard(slice(None), grid[None, :-1]) for hazard in hazards])
    fails = LINKS[link].draw_latent(rng, eta.shape[1:]) < np.logaddexp.reduce(eta)
    fails &= grid[:-1] >= onset[:, None]
    event_quantile, uniform, censoring_quantile = rng.random((3, len(fails)))
    interval = fails.argmax(axis=1)
    before_end = (event_at == "anywhere") * event_quantile * np.diff(grid)[interval]
    failure = grid[interval + 1] - before_end
    if censor_at == "grid":
        early = grid[1 + (censoring_quantile * (len(grid) - 2)).astype(int)]
    else:
        early = grid[-1] - censoring_quantile * (grid[-1] - grid[0])
    end = np.where(uniform < chance, early, grid[-1])
    event = fails.any(axis=1) & (failure <= end)
    cause = _cause(rng, eta[:, np.arange(len(fails)), interval])
    return Exits(np.where(event, failure, end), event * cause)


def in_continuous_time(
    rng: Generator,
    hazards: Sequence[TrueHazard],
    visits: Float[np.ndarray, "subjects visits"],
    onset: np.ndarray,
    entry: np.ndarray,
    follow_up: float,
    censoring: float,
) -> Exits:
    """Draw events and censoring in continuous time, by inverting the cumulative hazard.

    The event time T solves ∫ Σ exp η(t) dt = E, for a unit exponential E. The sum is over the
    causes, and the integral runs from the subject's `onset` to T. The hazard is held at its middle
    value within each of `_STEPS`. Those are also cut at the visits, where a covariate may jump.
    """
    (chance,) = numbers(censoring, "censoring", 1, least=0, most=1)
    target = rng.standard_exponential(len(entry))
    uniform, censoring_quantile = rng.random((2, len(entry)))
    failure, at_event = np.empty(len(entry)), np.empty((len(hazards), len(entry)))
    for first in range(0, len(entry), _BLOCK_SIZE):
        block = slice(first, first + _BLOCK_SIZE)
        start, last = onset[block, None], entry[block, None] + follow_up
        edges = np.sort(np.c_[start + (last - start) * _STEPS, visits[block].clip(start, last)])
        middle = np.where(np.diff(edges) > 0, (edges[:, 1:] + edges[:, :-1]) / 2, last)
        eta = np.array([hazard(block, middle) for hazard in hazards]).clip(-600, 600)
        rate = np.exp(eta).sum(axis=0)
        row = np.arange(len(edges))
        total = np.c_[np.zeros(len(row)), (rate * np.diff(edges)).cumsum(axis=1)]
        step = (total[:, 1:-1] < target[block, None]).sum(axis=1)
        time = edges[row, step] + (target[block] - total[row, step]) / rate[row, step]
        failure[block] = np.where(target[block] < total[:, -1], time, np.inf)
        at_event[:, block] = eta[:, row, step]
    end = entry + follow_up * np.where(uniform < chance, 1 - censoring_quantile, 1)
    return Exits(np.minimum(failure, end), (failure <= end) * _cause(rng, at_event))


def _cause(rng: Generator, eta: Float[np.ndarray, "causes subjects"]) -> np.ndarray:
    """Draw cause c with the chance exp η_c / Σ exp η, as the largest of η plus Gumbel noise."""
    return 1 + (eta + rng.gumbel(size=eta.shape)).argmax(axis=0)


def found_at_visits(
    exits: Exits, visits: Float[np.ndarray, "subjects visits"], last: np.ndarray
) -> tuple[Exits, np.ndarray]:
    """Move each event to the next visit, and give the time of the visit before the event too.

    The end of follow-up, `last`, counts as a visit. A censored subject's follow-up ends at their
    last visit, when they were last known to be event-free.
    """
    examinations, time = np.c_[visits.clip(max=last[:, None]), last], exits.time[:, None]
    before = np.where(examinations < time, examinations, visits[:, :1]).max(axis=1)
    after = np.where(examinations >= time, examinations, np.inf).min(axis=1)
    event = exits.cause > 0
    end = np.where(event | (after == exits.time), after, before)
    return Exits(end, exits.cause), np.where(event, before, np.nan)
