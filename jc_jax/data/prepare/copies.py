"""Whether identical rows at one visit are copies, or repeated readings that were rounded alike."""

from collections.abc import Sequence

import numpy as np

_FARTHEST = 50
"""Each reading is paired with at most so many later ones of its visit."""
_MARGIN = 1.5
"""Errors of unequal size, or shared between markers, tie this much more often than normal ones."""
_CLEAR = 0.001


def are_copies(values: Sequence[np.ndarray], rows: np.ndarray, visit: np.ndarray) -> bool:
    """Whether more pairs of `rows` at one `visit` are identical than rounding explains.

    If a pair ties in all its markers with the chance c, then each unequal pair stands for
    c / (1 − c) identical ones. The count of identical pairs is set against that Poisson mean.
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
    honest = chance[same_markers & differs]
    if not honest.size:
        return True
    from scipy.special import gammainc  # It is slow to import, and few tables come this far.

    identical = np.count_nonzero(same_markers & ~differs & (chance < 1))
    expected = _MARGIN * (honest / (1 - honest)).sum()
    return bool(identical and gammainc(identical, expected) < _CLEAR)


def _chance_of_a_tie(steps: np.ndarray) -> float:
    """The chance that two readings are rounded alike, from the `steps` between unequal ones.

    Normal differences have the density 1 / (π E|d|) at zero. Under coarse rounding, the counts n₁
    and n₂ of one and two steps say more: a bell through them has n₀ = (n₁ / 2)(n₁ / n₂)^⅓.
    """
    one, two = np.count_nonzero(steps == 1), np.count_nonzero(steps == 2)
    by_counts = one / 2 * max(one / max(float(two), 1e-3), 1) ** (1 / 3) / len(steps)
    odds = max(by_counts, 1 / (np.pi * steps.mean()))
    return float(odds / (1 + odds))
