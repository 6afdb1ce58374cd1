"""Observed against expected events, by interval and risk group."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jc_jax.data.intervals import interval_names, tolerance
from jc_jax.data.study import Study
from jc_jax.errors import DataError
from jc_jax.methods.leverage import adjustment_of_a_mean
from jc_jax.prediction.dynamic.forecast import Forecaster
from jc_jax.prediction.dynamic.sharing import shared
from jc_jax.prediction.residuals import spells
from jc_jax.prediction.scoring.scores import risk_groups
from jc_jax.prediction.times import period_edges

_COLUMNS = ["interval", "group", "at_risk", "observed", "expected"]
_POISSON_REACH = 15
"""A Poisson count lies within this many times 1 + SD of its mean, to the last digit."""


class _Cell(NamedTuple):
    """Some subjects who are at risk in one interval, with their observed and expected events."""

    subject: Int[np.ndarray, " subjects"]
    risk: Float[np.ndarray, " subjects"]
    """The predicted hazard by which they are ranked. It is known at their start in the interval."""
    observed: np.ndarray
    expected: Float[np.ndarray, " subjects"]


def event_table(
    forecaster: Forecaster, study: Study, groups: int, cause: int | None
) -> pd.DataFrame:
    """Return the table of `Fit.expected_events`: a row for each interval and risk group.

    The limits are quantiles of the number of events. On a grid that is a sum of independent yes/no
    outcomes, and in continuous time it is Poisson. With weights or clusters, the sums are weighted,
    and are taken to be φ times a Poisson count, for an estimated dispersion φ.
    """
    model, tail = forecaster.design.model, (1 - forecaster.record.level) / 2
    intervals = (_in_continuous_time if model.is_continuous else _on_grid)(forecaster, study, cause)
    names = interval_names(period_edges(model, study).tolist())
    rows, cells = [], []
    for name, at_risk in zip(names, intervals, strict=True):
        if not len(at_risk.subject) or np.isnan([at_risk.risk, at_risk.expected]).any():
            continue
        number = risk_groups(at_risk.risk, groups)
        for group in range(number.max() + 1):
            cell = _Cell(*(field[number == group] for field in at_risk))
            weight = 1 if study.weight is None else study.weight[cell.subject]
            sums = (weight * cell.observed).sum(), (weight * cell.expected).sum()
            rows.append((name, group + 1, len(cell.subject), *sums))
            cells.append(cell)
    if not rows:
        raise DataError(
            "Nobody is at risk in an interval that the fit can predict. Check the data."
        )
    table, tails = pd.DataFrame(rows, columns=_COLUMNS), np.array([tail, 1 - tail])
    expected = table[["expected"]].to_numpy().clip(0)
    if study.weight is not None or study.cluster is not None:
        scale = _dispersion(study, cells)
        if study.cluster is not None:
            tails = _student_tails(study.cluster, study.weights, tail)
        limits = scale * _poisson_quantiles(tails, expected / scale)
    elif model.is_continuous:
        limits = _poisson_quantiles(tails, expected)
    else:
        cumulative = (_count_distribution(cell.expected).cumsum() for cell in cells)
        limits = np.array([np.searchsorted(chances, tails) for chances in cumulative])
    return table.assign(expected_low=limits[:, 0], expected_high=limits[:, 1])


def _on_grid(forecaster: Forecaster, study: Study, cause: int | None) -> Iterator[_Cell]:
    """Yield those at risk in each interval of a grid.

    A subject with the hazard h, who was followed for a share w of the interval, expects w·h events.
    The reason is that the events add up to Σ w·h at the maximum of the likelihood Π [h^y (1 − h)^(1
    − y)]^w.
    """
    survival, share = spells.of_cause(spells.interval_survival(forecaster, study), cause)
    for k, failed in enumerate(study.of_cause(cause).failed):
        who = np.flatnonzero(study.at_risk[k])
        hazard = (1 - survival[k, who]) * share[k, who]
        yield _Cell(who, hazard, failed[who], hazard * study.exposure[k, who])


def _in_continuous_time(forecaster: Forecaster, study: Study, cause: int | None) -> Iterator[_Cell]:
    """Yield those at risk in each period of continuous time.

    A subject's expected events are the cumulative hazard Σ Δ over their spells in the period. An
    event in a window is shared among its spells, by the chance that it lies in each.
    """
    edges = period_edges(forecaster.design.model, study)
    spell = spells.spells(forecaster, study, cause, edges[1:-1])
    observed, expected = spell.event_and_hazard()
    is_last = np.diff(spell.subject, append=len(study.event)) > 0
    exact_event = is_last & study.of_cause(cause).event[spell.subject] & ~spell.in_window
    observed = exact_event if study.event_after is None else observed + exact_event
    interval = np.searchsorted(edges[1:-1], spell.start + tolerance(forecaster.grid), "right")
    for k, end in enumerate(edges[1:]):
        within = interval == k
        who, first = np.unique(spell.subject[within], return_index=True)
        sums = [np.add.reduceat(1 * values[within], first) for values in (observed, expected)]
        start = spell.start[within][first]
        survival, share = spells.of_cause(_as_predicted(forecaster, study, who, start, end), cause)
        mean_hazard = -np.log(np.maximum(survival, 1e-300)) * share / (end - start)
        # Single precision keeps together those whose hazards differ by rounding alone.
        yield _Cell(who, mean_hazard.astype(np.float32), *sums)


@shared
def _as_predicted(
    forecaster: Forecaster, study: Study, who: np.ndarray, start: np.ndarray, end: float
) -> Float[np.ndarray, "1+causes subjects"]:
    """Predict the survival and the causes' shares to `end`, as they were known at `start`.

    The covariates are held at their values then, since a later change would betray who survived.
    """
    known = spells.known_at(study, who, start)
    assert known.histories.changes is not None
    held = known.histories.changes.before(start + tolerance(forecaster.grid))
    known = replace(known, histories=replace(known.histories, changes=held))
    return spells.survival_and_shares(forecaster, known, np.array([end]))[:, 0]


def _dispersion(study: Study, cells: list[_Cell]) -> float:
    """Estimate φ in Var(O − E) = φ E, for the observed events O and the expected events E.

    It is the sum over cells and clusters of (Σ w (O − E))², divided by Σ w O, for the weights w.
    """
    cluster = np.arange(len(study.event)) if study.cluster is None else study.cluster
    weights, squares, events = study.weights, 0.0, 0.0
    for who, _, observed, expected in cells:
        squares += (np.bincount(cluster[who], weights[who] * (observed - expected)) ** 2).sum()
        events += weights[who] @ observed
    return squares / events if squares and events else float(weights.mean())


def _student_tails(cluster: np.ndarray, weights: np.ndarray, tail: float) -> np.ndarray:
    """Return the probabilities at which normal limits are as wide as Student's.

    With clusters the limits must be that wide, because the dispersion is itself uncertain.
    """
    from scipy.special import ndtr, stdtrit

    _, freedom = adjustment_of_a_mean(np.bincount(cluster, weights))
    wider = max(ndtr(stdtrit(freedom, tail)), 1e-15)
    return np.array([wider, 1 - wider])


def _poisson_quantiles(
    chances: np.ndarray, means: Float[np.ndarray, "cells 1"]
) -> Int[np.ndarray, "cells chances"]:
    """Return quantiles of Poisson counts. SciPy's take longer to import than a report to draw."""
    quantiles = np.zeros((len(means), len(chances)), dtype=int)
    for cell in np.flatnonzero(means > 0):
        mean = means[cell, 0]
        reach = _POISSON_REACH * (1 + np.sqrt(mean))
        counts = np.arange(int(max(mean - reach, 0)), int(mean + reach))
        # The chance of each count k is that of the count before, times mean / k.
        log_chance = np.log(mean / counts.clip(1)).cumsum()
        cumulative = np.exp(log_chance - log_chance.max()).cumsum()
        quantiles[cell] = counts[np.searchsorted(cumulative / cumulative[-1], chances)]
    return quantiles


def _count_distribution(chance: np.ndarray) -> np.ndarray:
    """Return the probability of each number of events, for independent events of some chances.

    Those are the coefficients of Π (1 − pᵢ + pᵢx). Its factors are multiplied in pairs, by FFT.
    """
    chance = np.pad(chance, (0, (1 << (len(chance) - 1).bit_length()) - len(chance)))
    terms = np.column_stack([1 - chance, chance])
    while len(terms) > 1:
        size = 2 * terms.shape[1]
        spectrum = np.fft.rfft(terms, size)
        terms = np.fft.irfft(spectrum[::2] * spectrum[1::2], size)
    return np.maximum(terms[0], 0)
