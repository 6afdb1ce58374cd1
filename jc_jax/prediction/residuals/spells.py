"""Follow-up cut into spells, each with the hazard that the fit predicts from what came before it.

Given a subject's measurements so far and their survival, their hazard is λ(t) = E[h(t) | past].
Over a spell (a, b] in which nothing new is learnt,

    Δ = ∫ λ(t) dt = −log S(b | past at a).

Λ = Σ Δ is the compensator of the subject's count of events N. So if the model is right, N − Λ is a
martingale, and Λ at the event is a unit exponential, whatever the entry and the censoring. One
of several causes takes the share of each Δ that it has of the risk over that spell.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jc_jax.data.intervals import tolerance
from jc_jax.data.study import Study
from jc_jax.design.hazard.lengths import batches
from jc_jax.design.hazard.timeline import rows_needed
from jc_jax.prediction.dynamic.forecast import Forecaster
from jc_jax.prediction.dynamic.landmark import AtLandmark
from jc_jax.prediction.dynamic.rules import FOR_RESIDUALS
from jc_jax.prediction.dynamic.sharing import shared

_AT_ONCE = 20_000
"""The most spells in one prediction. Each has a copy of its subject's measurements."""
_ROWS_AT_ONCE = 2**22
"""The most rows that their subjects may need. The forecaster divides them further."""

Shares = Float[np.ndarray, "1+causes times subjects"]
"""The chance of no event by each time, followed by each cause's share of the risk of one."""


class Spells(NamedTuple):
    """The spells of a study, in order of subject and time."""

    subject: Int[np.ndarray, " spells"]
    start: Float[np.ndarray, " spells"]
    hazard: Float[np.ndarray, " spells"]
    """The cumulative hazard Δ of all causes together. It is NaN where the fit cannot predict."""
    in_window: Bool[np.ndarray, " spells"]
    """Whether the spell lies in a window (L, R] that holds the event. A grid's interval is one."""
    share: Float[np.ndarray, " spells"]
    """The share of the spell's risk that belongs to the cause that was asked for."""

    def event_and_hazard(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the chance p that a window's event lies in each spell, and the expected Δ.

        In a window (L, R], the subject is at risk only until the event, whose time is unknown. With
        S the survival from L to the spell's start, and Q that from L to R, the two are

            p = S (1 − e^−Δ) / (1 − Q)    and    p − Δ Q / (1 − Q).

        Outside a window they are 0 and Δ. The hazard is then multiplied by the cause's share.
        """
        subject, hazard, in_window = self.subject, self.hazard, self.in_window
        within = np.where(in_window, np.nan_to_num(hazard).clip(1e-9), 0.0)
        total = np.bincount(subject, within)
        before = np.maximum(within.cumsum() - within - (total.cumsum() - total)[subject], 0)
        total = np.where(in_window, total[subject], 1.0)
        chance = np.exp(-before) * np.expm1(-within) / np.expm1(-total)
        expected = chance + within * np.exp(-total) / np.expm1(-total)
        return chance, self.share * np.where(in_window & ~np.isnan(hazard), expected, hazard)


def spells(forecaster: Forecaster, study: Study, cause: int | None, cuts: Any = ()) -> Spells:
    """Cut a study's follow-up into spells, and predict the hazard of each from its start.

    On a grid they are the person-periods. In continuous time a new spell starts at each visit, and
    at each of the times `cuts`. A `cause` of None means an event of any cause.
    """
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


def survival_and_shares(forecaster: Forecaster, known: AtLandmark, times: np.ndarray) -> Shares:
    """Predict the survival from each subject's landmark, and the causes' shares of the risk."""
    if not forecaster.design.model.competes:
        (survival,) = forecaster.survival(known, times)
        return np.array([survival, np.ones_like(survival)])
    survival, *others = forecaster.survival(known, times, by_cause=True, rules=FOR_RESIDUALS)
    risks = 1 - np.array(others)
    return np.array([survival, *risks / risks.sum(axis=0).clip(1e-300)])


def of_cause(shares: Float[np.ndarray, "1+causes ..."], cause: int | None) -> np.ndarray:
    """Keep the survival and the share of one cause. For None, which is any cause, that is 1."""
    return np.array([shares[0], np.ones_like(shares[0]) if cause is None else shares[1 + cause]])


@shared
def interval_survival(forecaster: Forecaster, study: Study) -> Shares:
    """Predict each interval of a grid from what was known at its start, for those at risk."""
    grid = forecaster.grid
    shares = np.ones((1 + len(forecaster.design.hazard.causes), *study.at_risk.shape))
    for k, at_risk in enumerate(study.at_risk):
        if at_risk.any():
            known = AtLandmark.cut(study.histories, grid, grid[k]).only(at_risk)
            shares[:, k, at_risk] = survival_and_shares(forecaster, known, grid[1:])[:, k]
    return shares


@shared
def _spell_survival(
    forecaster: Forecaster, study: Study, subject: np.ndarray, start: np.ndarray, end: np.ndarray
) -> Float[np.ndarray, "1+causes spells"]:
    """Predict each spell of continuous time from what was known at its start."""
    shares = np.empty((1 + len(forecaster.design.hazard.causes), len(subject)))
    rows = rows_needed(forecaster.design, study.histories, study.event_time)
    for chosen in batches(rows[subject], _AT_ONCE, _ROWS_AT_ONCE):
        known = known_at(study, subject[chosen], start[chosen])
        shares[:, chosen] = survival_and_shares(forecaster, known, end[None, chosen])[:, 0]
    return shares


def last_free(study: Study) -> Float[np.ndarray, " subjects"]:
    """Return the last time at which each subject is known to be event-free, in continuous time."""
    return study.event_time if study.event_after is None else study.event_after


def known_at(study: Study, subject: np.ndarray, time: np.ndarray) -> AtLandmark:
    """Return what was known of some subjects, if they were event-free at some times.

    A measurement inside an event's window is left out, since it may have come after the event.
    """
    seen = np.minimum(time, last_free(study)[subject])
    return AtLandmark(
        AtLandmark.cut(study.histories.take(subject), study.coding.grid, seen).histories, time
    )


def _cut(study: Study, cuts: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the subject, the start and the end of each spell in continuous time.

    A spell starts at entry, at each of the `cuts`, at each visit before any window, and at the
    start of that window.
    """
    everyone, slack = np.arange(len(study.event)), tolerance(study.coding.grid)
    entry, free = study.entry, last_free(study)
    marks = [(everyone, np.broadcast_to(t, len(everyone))) for t in (entry, free, *cuts)]
    for series in study.histories.measurements:
        marks.append((series.subject, np.minimum(series.time, free[series.subject])))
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
    """Return the cumulative hazard −log S. It is always finite, and never minus zero."""
    return -np.log(np.maximum(survival, 1e-300)) + 0.0
