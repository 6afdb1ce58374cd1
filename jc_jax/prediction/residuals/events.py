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
from jc_jax.prediction.residuals.spells import (
    event_and_hazard,
    interval_survival,
    known_at,
    of_cause,
    spells,
    survival_and_shares,
)
from jc_jax.prediction.scoring.scores import risk_groups
from jc_jax.prediction.times import period_edges

_COLUMNS = ["interval", "group", "at_risk", "observed", "expected"]


class _Risks(NamedTuple):
    """Those who are at risk in one interval."""

    subject: Int[np.ndarray, " subjects"]
    risk: Float[np.ndarray, " subjects"]
    """What they are ranked by. It uses nothing from after their start in the interval."""
    observed: np.ndarray
    expected: Float[np.ndarray, " subjects"]


def event_table(
    forecaster: Forecaster, study: Study, groups: int, cause: int | None
) -> pd.DataFrame:
    """A row for each interval and risk group. The sums are weighted if the subjects are."""
    model, tail = forecaster.design.model, (1 - forecaster.record.level) / 2
    edges = period_edges(model, study)
    intervals = (
        _on_grid(forecaster, study, cause)
        if model.grid
        else _in_continuous_time(forecaster, study, cause, edges)
    )
    rows, cells = [], []
    for name, risks in zip(interval_names(edges.tolist()), intervals, strict=True):
        if not len(risks.subject) or np.isnan([risks.risk, risks.expected]).any():
            continue
        number = risk_groups(risks.risk, groups)
        for group in range(number.max() + 1):
            cell = _Risks(*(field[number == group] for field in risks))
            weight = 1 if study.weight is None else study.weight[cell.subject]
            sums = (weight * cell.observed).sum(), (weight * cell.expected).sum()
            rows.append((name, group + 1, len(cell.subject), *sums))
            cells.append(cell)
    if not rows:
        raise DataError(
            "Nobody is at risk in an interval that the fit can predict. Check the data."
        )
    table, shares = pd.DataFrame(rows, columns=_COLUMNS), np.array([tail, 1 - tail])
    if study.weight is not None or study.cluster is not None:
        scale = _dispersion(study, cells)
        if study.cluster is not None:
            shares = _student_shares(study.cluster, study.weights, tail)
        limits = scale * _poisson_limits(table["expected"].to_numpy() / scale, shares)
    elif model.is_continuous:
        limits = _poisson_limits(table["expected"].to_numpy(), shares)
    else:
        limits = np.array(
            [np.searchsorted(_count_distribution(one.expected).cumsum(), shares) for one in cells]
        )
    return table.assign(expected_low=limits[:, 0], expected_high=limits[:, 1])


def _on_grid(forecaster: Forecaster, study: Study, cause: int | None) -> Iterator[_Risks]:
    """At the maximum of [h^y (1 − h)^(1 − y)]^w, the events add up to Σ w·h."""
    survival, share = of_cause(interval_survival(forecaster, study), cause)
    for k, failed in enumerate(study.of_cause(cause).failed):
        who = np.flatnonzero(study.at_risk[k])
        hazard = (1 - survival[k, who]) * share[k, who]
        yield _Risks(who, hazard, failed[who], hazard * study.exposure[k, who])


def _in_continuous_time(
    forecaster: Forecaster, study: Study, cause: int | None, edges: np.ndarray
) -> Iterator[_Risks]:
    """The expected events are the cumulative hazard Σ Δ of `spells`, over the time at risk."""
    own = spells(forecaster, study, cause, edges[1:-1])
    observed, expected = event_and_hazard(own)
    last = np.diff(own.subject, append=len(study.event)) > 0
    exact = last & study.of_cause(cause).event[own.subject] & ~own.in_window
    observed = exact if study.event_after is None else observed + exact
    interval = np.searchsorted(edges[1:-1], own.start + tolerance(forecaster.grid), "right")
    for k, end in enumerate(edges[1:]):
        within = interval == k
        who, first = np.unique(own.subject[within], return_index=True)
        sums = [np.add.reduceat(1 * values[within], first) for values in (observed, expected)]
        start = own.start[within][first]
        survival, share = of_cause(_as_predicted(forecaster, study, who, start, end), cause)
        mean_hazard = -np.log(np.maximum(survival, 1e-300)) * share / (end - start)
        # Single precision keeps together those whose hazards differ by rounding alone.
        yield _Risks(who, mean_hazard.astype(np.float32), *sums)


@shared
def _as_predicted(
    forecaster: Forecaster, study: Study, who: np.ndarray, start: np.ndarray, end: float
) -> Float[np.ndarray, "1+causes subjects"]:
    """To `end`, as at `start`. A later change of a covariate would betray who survived."""
    known = known_at(study, who, start)
    assert known.histories.changes is not None
    held = known.histories.changes.before(start + tolerance(forecaster.grid))
    known = replace(known, histories=replace(known.histories, changes=held))
    return survival_and_shares(forecaster, known, np.array([end]))[:, 0]


def _dispersion(study: Study, cells: list[_Risks]) -> float:
    """φ in Var(O − E) = φ E: the sum over cells and clusters of (Σ w (O − E))², over Σ w O."""
    cluster = np.arange(len(study.event)) if study.cluster is None else study.cluster
    weights, squares, events = study.weights, 0.0, 0.0
    for who, _, observed, expected in cells:
        squares += (np.bincount(cluster[who], weights[who] * (observed - expected)) ** 2).sum()
        events += weights[who] @ observed
    return squares / events if squares and events else float(weights.mean())


def _student_shares(cluster: np.ndarray, weights: np.ndarray, tail: float) -> np.ndarray:
    """The shares at which normal limits are as wide as Student's, since φ is itself uncertain."""
    from scipy.special import ndtr, stdtrit

    _, freedom = adjustment_of_a_mean(np.bincount(cluster, weights))
    wider = max(ndtr(stdtrit(freedom, tail)), 1e-15)
    return np.array([wider, 1 - wider])


def _poisson_limits(mean: np.ndarray, shares: np.ndarray) -> Int[np.ndarray, "cells 2"]:
    from scipy.stats import poisson

    return poisson.ppf(shares, mean[:, None].clip(0)).astype(int)


def _count_distribution(chance: np.ndarray) -> np.ndarray:
    """The chance of each number of events, by multiplying generating polynomials in pairs."""
    chance = np.pad(chance, (0, (1 << (len(chance) - 1).bit_length()) - len(chance)))
    terms = np.column_stack([1 - chance, chance])
    while len(terms) > 1:
        size = 2 * terms.shape[1]
        spectrum = np.fft.rfft(terms, size)
        terms = np.fft.irfft(spectrum[::2] * spectrum[1::2], size)
    return np.maximum(terms[0], 0)
