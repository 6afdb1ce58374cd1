"""Follow-up cut into spells, each with the hazard that the fit predicts from what came before it.

Given a subject's measurements so far and their survival, their hazard is λ(t) = E[h(t) | past].
Over a spell (a, b] in which nothing new is learnt,

    Δ = ∫ λ(t) dt = −log S(b | past at a).

Λ = Σ Δ is the compensator of the subject's count of events N. So if the model is right, N − Λ is a
martingale, and Λ at the event is a unit exponential, whatever the entry and the censoring. One
of several causes takes the share of each Δ that it has of the risk over that spell.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jc_jax.data.intervals import tolerance
from jc_jax.data.study import Study
from jc_jax.design.hazard.lengths import batches
from jc_jax.design.hazard.timeline import rows_needed
from jc_jax.prediction.dynamic.forecast import Forecaster
from jc_jax.prediction.dynamic.landmark import Known
from jc_jax.prediction.dynamic.rules import FOR_RESIDUALS
from jc_jax.prediction.dynamic.sharing import shared

_AT_ONCE = 20_000
"""Spells in a call. Each has a copy of its subject's measurements."""
_ROWS_AT_ONCE = 2**22
"""The rows that their subjects need, at most. The forecaster divides them further."""


class Spells(NamedTuple):
    """In order of subject and time."""

    subject: Int[np.ndarray, " spells"]
    start: Float[np.ndarray, " spells"]
    hazard: Float[np.ndarray, " spells"]
    """Δ. It is NaN where the fit cannot predict."""
    in_window: Bool[np.ndarray, " spells"]
    """Whether it is part of a window (L, R] that holds the event, as a grid's interval does."""
    share: Float[np.ndarray, " spells"]
    """Of the cause that was asked for."""


def spells(
    forecaster: Forecaster, study: Study, cause: int | None, cuts: np.ndarray | tuple[()] = ()
) -> Spells:
    """A grid's person-periods; in continuous time, the spells between visits and any `cuts`."""
    if not forecaster.design.model.is_continuous:
        subject, k = study.at_risk.T.nonzero()
        survival, share = of_cause(interval_survival(forecaster, study), cause)[:, k, subject]
        hazard = _minus_log(survival) * study.exposure[k, subject]
        return Spells(subject, forecaster.grid[k], hazard, study.failed[k, subject], share)
    forecaster.check_times(study.event_time)
    subject, start, end = _cut(study, cuts)
    survival, share = of_cause(_spell_survival(forecaster, study, subject, start, end), cause)
    in_window = start > last_free(study)[subject] - tolerance(forecaster.grid)
    return Spells(subject, start, _minus_log(survival), in_window, share)


def survival_and_shares(
    forecaster: Forecaster, known: Known, times: np.ndarray
) -> Float[np.ndarray, "1+causes times subjects"]:
    """The chance of no event, and the share that each cause has of the rest."""
    if not forecaster.design.model.competes:
        survival = forecaster.survival(known, times)
        return np.array([survival, np.ones_like(survival)])
    curves = forecaster.survival(known, times, by_cause=True, rules=FOR_RESIDUALS)
    survival, *others = curves.reshape(-1, len(times), curves.shape[1])
    risks = 1 - np.array(others)
    return np.array([survival, *risks / risks.sum(axis=0).clip(1e-300)])


def of_cause(every: Float[np.ndarray, "1+causes ..."], cause: int | None) -> np.ndarray:
    """The survival and one share of `survival_and_shares`. An event of any cause has it all."""
    return np.array([every[0], np.ones_like(every[0]) if cause is None else every[1 + cause]])


@shared
def interval_survival(
    forecaster: Forecaster, study: Study
) -> Float[np.ndarray, "1+causes intervals subjects"]:
    """`survival_and_shares` for each interval of a grid, from what was known at its start."""
    grid = forecaster.grid
    every = np.ones((1 + len(forecaster.design.hazard.causes), *study.at_risk.shape))
    for k, at_risk in enumerate(study.at_risk):
        if at_risk.any():
            known = Known.cut(study.histories, grid, grid[k]).only(at_risk)
            every[:, k, at_risk] = survival_and_shares(forecaster, known, grid[1:])[:, k]
    return every


@shared
def _spell_survival(
    forecaster: Forecaster, study: Study, subject: np.ndarray, start: np.ndarray, end: np.ndarray
) -> Float[np.ndarray, "1+causes spells"]:
    every = np.empty((1 + len(forecaster.design.hazard.causes), len(subject)))
    rows = rows_needed(forecaster.design, study.histories, study.event_time)
    for chosen in batches(rows[subject], _AT_ONCE, _ROWS_AT_ONCE):
        known = known_at(study, subject[chosen], start[chosen])
        every[:, chosen] = survival_and_shares(forecaster, known, end[None, chosen])[:, 0]
    return every


def last_free(study: Study) -> Float[np.ndarray, " subjects"]:
    """The last time at which each subject was known to be event-free, in continuous time."""
    return study.event_time if study.event_after is None else study.event_after


def known_at(study: Study, subject: np.ndarray, time: np.ndarray) -> Known:
    """Subjects who are event-free at some times. A value inside a window may follow the event."""
    seen = np.minimum(time, last_free(study)[subject])
    return Known(Known.cut(study.histories.take(subject), study.coding.grid, seen).histories, time)


def event_and_hazard(own: Spells) -> tuple[np.ndarray, np.ndarray]:
    """The chance that a window's event lies in each spell, and the Δ expected while at risk.

    With S the survival from L to a spell's start, and Q that to R, they are

        p = S (1 − e^−Δ) / (1 − Q)    and    p − Δ Q / (1 − Q).

    Outside a window they are 0 and Δ.
    """
    within = np.where(own.in_window, np.nan_to_num(own.hazard).clip(1e-9), 0.0)
    total = np.bincount(own.subject, within)
    before = np.maximum(within.cumsum() - within - (total.cumsum() - total)[own.subject], 0)
    total = np.where(own.in_window, total[own.subject], 1.0)
    chance = np.exp(-before) * np.expm1(-within) / np.expm1(-total)
    expected = chance + within * np.exp(-total) / np.expm1(-total)
    return chance, own.share * np.where(own.in_window & ~np.isnan(own.hazard), expected, own.hazard)


def _cut(study: Study, cuts: np.ndarray | tuple[()]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each spell's subject, start and end."""
    everyone, slack = np.arange(len(study.event)), tolerance(study.coding.grid)
    entry, free = study.entry, last_free(study)
    marks = [(everyone, np.broadcast_to(t, len(everyone))) for t in (entry, free, *cuts)]
    marks += [
        (series.subject, np.minimum(series.time, free[series.subject]))
        for series in study.histories.measurements
    ]
    subject, start = map(np.concatenate, zip(*marks, strict=True))
    start = np.maximum(start, entry[subject])
    order = np.lexsort((start, subject))
    subject, start = subject[order], start[order]
    later = (np.diff(start, prepend=-np.inf) > slack) & (start < study.event_time[subject] - slack)
    kept = (np.diff(subject, prepend=-1) > 0) | later
    subject, start = subject[kept], start[kept]
    is_last = np.diff(subject, append=len(everyone)) > 0
    return subject, start, np.where(is_last, study.event_time[subject], np.roll(start, -1))


def _minus_log(survival: np.ndarray) -> np.ndarray:
    return -np.log(np.maximum(survival, 1e-300)) + 0.0
