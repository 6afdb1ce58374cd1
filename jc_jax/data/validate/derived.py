"""Markers and covariates that were computed from a marker's measured values.

A joint model takes the errors of different values to be independent. A change from baseline, a
second scale of one marker, and a covariate that holds the first value all share an error with
another value.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import combinations

import numpy as np

from jc_jax.data.prepare.visits import VisitRows
from jc_jax.data.study import Histories, Measurements
from jc_jax.data.validate.pairs import alike
from jc_jax.guards.limits import MANY
from jc_jax.guards.text import listing, quote
from jc_jax.model.marker import Marker

_FEWEST = 20
"""Among fewer subjects or visits, values can agree by chance."""
_ENOUGH = 20_000
"""This many of each marker's values are enough to show whether two markers agree."""
_MOST_BASELINES = 0.8
"""A change from baseline gives at least this share of the subjects one first value. The others may
have missed their baseline visit."""
_ONE_MEASUREMENT = 0.005
"""The share of one marker's ranks that another may leave unexplained, as rounding would."""
_LIKE_RANKS = 0.05
"""Ranks are taken before the shared visits are picked, so candidates get this wider margin."""
_FROM_BASELINE = 0.03
"""The share of a covariate's ranks that a baseline value may leave unexplained. Two groups cut
from 100 subjects' values leave 0.02."""


def derived_marker_notes(
    markers: Sequence[Marker],
    visits: VisitRows,
    histories: Histories,
    warned_of: set[tuple[int, int]],
) -> list[str]:
    """Warn of changes from baseline, and of pairs of markers that are one measurement.

    The pairs in `warned_of` have a warning already, and are skipped.
    """
    notes, series = [], histories.measurements
    starts = {
        marker.expression: start
        for marker, values in zip(markers, series, strict=True)
        if (start := common_start(marker, values)) is not None
    }
    if starts:
        shown = listing(starts, 3, lambda name: f"{quote(name)} ({starts[name]:.4g})")
        notes.append(
            f"The subjects all have the same first value of {shown}, as a change from baseline "
            "does. Every later value then holds the baseline's error, which can halve the "
            "association. Fit the values as measured: with association=['value', "
            "'random_intercept'], the first coefficient is that of the change."
        )
    pairs = [
        f"{quote(markers[p].expression)} and {quote(markers[q].expression)}"
        for p, q in _candidate_pairs(visits.values, visits.used)
        if (p, q) not in warned_of and are_one_measurement(series[p], series[q])
    ]
    if pairs:
        notes.append(
            f"The markers {listing(pairs, 3, str)} are one measurement on two scales. A joint "
            "model takes their errors to be separate, so neither association can be trusted. "
            "Keep one of the two."
        )
    return notes


def has_derived_marker(markers: Sequence[Marker], histories: Histories) -> bool:
    """Whether a marker is a change from baseline, or another marker on a second scale."""
    series = histories.measurements
    is_change = any(start is not None for start in map(common_start, markers, series))
    return is_change or any(are_one_measurement(*pair) for pair in combinations(series, 2))


def common_start(marker: Marker, series: Measurements) -> float | None:
    """The value that nearly all subjects have at baseline, if few have it at other visits."""
    if marker.distribution.is_discrete:
        return None
    slack = 1e-9 * np.ptp(series.value) if len(series.value) else 0.0
    for rows in _baseline_rows(series):
        first = series.value[rows]
        # Most of them can share a value only if many neighbours agree, which spares the median.
        if np.count_nonzero(np.abs(np.diff(first)) <= 3 * slack) < len(first) / 2:
            continue
        value = float(np.median(first))
        same = np.abs(series.value - value) <= slack
        same &= series.is_measured  # All may well start below a limit of detection.
        others = np.delete(same, rows)
        if len(others) >= _FEWEST and others.mean() < 0.5 and same[rows].mean() >= _MOST_BASELINES:
            return value
    return None


def are_one_measurement(first: Measurements, second: Measurements) -> bool:
    """Whether one marker is a function of the other at the visits which they share."""
    (x_keys, x), (y_keys, y) = _by_visit(first), _by_visit(second)
    if not np.array_equal(x_keys, y_keys):
        shared, in_x, in_y = np.intersect1d(x_keys, y_keys, assume_unique=True, return_indices=True)
        if len(shared) < min(len(x), len(y)) / 2:
            return False
        x, y = x[in_x], y[in_y]
    if len(x) < _FEWEST:
        return False
    x, y = _ranks(x), _ranks(y)
    return min(_unexplained(x, y), _unexplained(y, x)) < _ONE_MEASUREMENT


def _by_visit(series: Measurements) -> tuple[np.ndarray, np.ndarray]:
    """A key for each visit, and its value. Of several readings at a visit it takes the lowest."""
    keys = series.subject[:_ENOUGH] + 1j * series.time[:_ENOUGH]
    rows = np.flatnonzero(np.diff(keys, prepend=-1))
    return keys[rows], series.value[rows]


def holds_a_baseline(covariate: np.ndarray, series: Measurements) -> bool:
    """Whether a covariate's column is a marker's baseline value, on any scale or in groups."""
    return any(
        _unexplained(_ranks(covariate[series.subject[rows]]), _ranks(series.value[rows]))
        < _FROM_BASELINE
        for rows in _baseline_rows(series)
    )


def _baseline_rows(series: Measurements) -> Iterator[np.ndarray]:
    """Yield the rows that may be the baseline values, with one row for each subject.

    These are each subject's first value and, if there are visits before time 0, their last value up
    to time 0.
    """
    choices = [np.flatnonzero(np.append(True, series.subject[1:] != series.subject[:-1]))]
    if (series.time < 0).any():
        early = np.flatnonzero(series.time <= 0)
        choices.append(early[np.diff(series.subject[early], append=-1) != 0])
    return (rows for rows in choices if len(rows) >= _FEWEST)


def _candidate_pairs(values: Sequence[np.ndarray], used: np.ndarray) -> list[tuple[int, int]]:
    """List the pairs of markers to compare: all of a few, or those of many with like ranks."""
    if len(values) < MANY:
        return list(combinations(range(len(values)), 2))
    return [(p, q) for p, q, _ in alike([_ranks(column) for column in values], used, _LIKE_RANKS)]


def _ranks(values: np.ndarray) -> np.ndarray:
    """Rank the values from 1. Ties share their mean rank, and a missing value has none."""
    order = np.argsort(values)
    ordered, ranks = values[order], np.empty(len(values))
    starts = np.flatnonzero(np.append(True, ordered[1:] != ordered[:-1]))
    ties = np.diff(starts, append=len(values))
    ranks[order] = np.repeat(starts + (ties + 1) / 2, ties)
    return np.where(np.isnan(values), np.nan, ranks)


@lru_cache(maxsize=8)
def _shuffle(count: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(count)


def _unexplained(y: np.ndarray, x: np.ndarray) -> float:
    """Estimate the share of the variance of the ranks y that no function of the ranks x explains.

    When y is sorted by x, neighbours differ only by that part, so the share is

        Σ (yᵢ₊₁ − yᵢ)² / (2 Σ (yᵢ − ȳ)²).

    Ties in x are put in a fixed random order, since the order of the study's subjects may follow y.
    """
    shuffled = _shuffle(len(x))
    # Twice a rank is a whole number, and NumPy sorts small ones by counting.
    keys = (2 * x[shuffled]).astype(np.min_scalar_type(2 * len(x)))
    ranks = y[shuffled[np.argsort(keys, stable=True)]]
    total = 2 * len(ranks) * ranks.var()
    return float((np.diff(ranks) ** 2).sum() / total) if total else 1.0
