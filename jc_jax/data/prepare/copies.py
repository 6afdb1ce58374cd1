"""Whether identical rows at one visit are copies, or repeated readings that were rounded alike."""

from collections.abc import Sequence

import numpy as np

_FARTHEST = 50
"""Each reading is paired with at most this many later readings of the same visit."""
_MARGIN = 1.5
"""Errors of unequal size, or shared between markers, tie this much more often than normal ones."""
_CLEAR = 0.001
"""Below this p-value, more rows are identical than the steps between unequal readings predict."""


def are_copies(values: Sequence[np.ndarray], rows: np.ndarray, visit: np.ndarray) -> bool:
    """Whether more pairs of `rows` at one `visit` are identical than rounding explains.

    `values` holds each marker on every row of the table, and `rows` is sorted by visit. If a pair
    ties in all its markers with the chance c, then each unequal pair stands for c / (1 − c)
    identical ones. The sum of these is the mean of a Poisson test of the number of identical pairs.
    If no pair is unequal, the rows are taken for copies.
    """
    lags = range(1, min(_FARTHEST, len(rows) - 1) + 1)
    earlier = [np.flatnonzero(visit[lag:] == visit[:-lag]) for lag in lags]
    first = rows[np.concatenate(earlier)]
    second = rows[np.concatenate([at + lag for at, lag in zip(earlier, lags, strict=True)])]
    chance, differs = np.ones(len(first)), np.zeros(len(first), dtype=bool)
    same_markers = np.ones(len(first), dtype=bool)
    for column in values:
        same_markers &= np.isnan(column[first]) == np.isnan(column[second])
        distinct = np.unique(column[~np.isnan(column)])
        ranks = np.searchsorted(distinct, [column[first], column[second]])
        measured, steps = (ranks < len(distinct)).all(axis=0), np.abs(ranks[0] - ranks[1])
        unequal = measured & (steps > 0)
        differs |= unequal
        if unequal.any():
            # Any number of readings may tie at a limit, or in the end level of a category.
            at_an_end = ~unequal & np.isin(ranks[0], (0, len(distinct) - 1))
            chance[measured & ~at_an_end] *= _chance_of_a_tie(steps[unequal])
    of_unequal = chance[same_markers & differs]
    if not of_unequal.size:
        return True
    from scipy.special import gammainc  # It is slow to import, and few tables come this far.

    identical = np.count_nonzero(same_markers & ~differs & (chance < 1))
    expected = _MARGIN * (of_unequal / (1 - of_unequal)).sum()
    return bool(identical and gammainc(identical, expected) < _CLEAR)


def _chance_of_a_tie(steps: np.ndarray) -> float:
    """Estimate the chance that two readings are rounded to the same value.

    `steps` counts the distinct values by which each unequal pair differs. A normal difference d has
    the density 1 / (π E|d|) at zero, which gives the odds of a tie. Under coarse rounding the
    counts n₁ and n₂ of one and two steps say more: a normal curve through them gives n₀ = (n₁ /
    2)(n₁ / n₂)^⅓ ties. The larger of the two estimates is used.
    """
    n1, n2 = np.count_nonzero(steps == 1), np.count_nonzero(steps == 2)
    by_counts = n1 / 2 * max(n1 / max(float(n2), 1e-3), 1) ** (1 / 3) / len(steps)
    odds = max(by_counts, 1 / (np.pi * steps.mean()))
    return float(odds / (1 + odds))
