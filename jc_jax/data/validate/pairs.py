"""Markers that say the same at the visits which they share."""

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import combinations_with_replacement, starmap

import numpy as np

_MARKERS, _VISITS = 1000, 2**12
"""Taken at once, which bounds the memory whatever the study's size."""
EXACT = 1e-10
"""A column is redundant if others explain all but this share of its variance."""
_MOST_TOGETHER = 1000
"""Markers among which any linear relation is looked for, and not only one within a pair."""


def alike(
    values: Sequence[np.ndarray], used: np.ndarray, unexplained: float
) -> list[tuple[int, int, float]]:
    """The pairs in which a line leaves less than this share of the variance, with their share."""
    sizes = np.array([np.count_nonzero(~np.isnan(own[used])) for own in values])
    found: list[tuple[int, int, float]] = []
    for a, b in combinations_with_replacement(range(0, len(values), _MARKERS), 2):
        left, right = slice(a, a + _MARKERS), slice(b, b + _MARKERS)
        blocks = zip(_standard(values[left], used), _standard(values[right], used), strict=True)
        count, *sums = reduce(_added, starmap(_sums, blocks))
        with np.errstate(all="ignore"):
            one, other = sums[2] - sums[0] ** 2 / count, sums[3] - sums[1] ** 2 / count
            share = 1 - (sums[4] - sums[0] * sums[1] / count) ** 2 / (one * other)
        # On a handful of shared visits, two markers can line up by chance.
        telling = (count >= 5) & (2 * count >= np.minimum.outer(sizes[left], sizes[right]))
        telling = telling & (np.minimum(one, other) > 1e-12 * count)
        pairs = np.argwhere(np.triu(telling & (share < unexplained), 1 + a - b)).tolist()
        found += [(a + j, b + k, float(share[j, k])) for j, k in pairs]
    return sorted(found)


def _standard(values: Sequence[np.ndarray], used: np.ndarray) -> Iterator[np.ndarray]:
    """Blocks of visits, with each marker centred and scaled."""
    measured = (own[used & ~np.isnan(own)] for own in values)
    centre, scale = np.array([[[own.mean()], [np.ptp(own)]] for own in measured]).swapaxes(0, 1)
    for start in range(0, len(used), _VISITS):
        part = slice(start, start + _VISITS)
        yield (
            np.stack([own[part] for own in values]).compress(used[part], axis=1) - centre
        ) / scale


def _added(first: list[np.ndarray], second: list[np.ndarray]) -> list[np.ndarray]:
    return [a + b for a, b in zip(first, second, strict=True)]


def _sums(x: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
    """Of 1, x, y, x², y² and xy over the visits that each pair shares."""
    has_x, has_y = (
        np.ones((1, own.shape[1])) if not np.isnan(own).any() else 1.0 - np.isnan(own)
        for own in (x, y)
    )
    x, y = np.nan_to_num(x), np.nan_to_num(y)
    parts = has_x @ has_y.T, x @ has_y.T, has_x @ y.T, x**2 @ has_y.T, has_x @ (y**2).T
    return [*parts, x @ y.T]


def related(values: Sequence[np.ndarray], used: np.ndarray) -> list[int]:
    """`dependent`, for the markers at the visits that have them all."""
    if len(values) > _MOST_TOGETHER:
        return []
    count, total, products = 0, 0.0, 0.0
    for block in _standard(values, used):
        complete = block[:, ~np.isnan(block).any(axis=0)]
        count, total = count + complete.shape[1], total + complete.sum(axis=1)
        products += complete @ complete.T
    return dependent(products - np.outer(total, total) / count) if count >= len(values) + 10 else []


def dependent(covariance: np.ndarray) -> list[int]:
    """The first column that earlier ones explain, with those that it takes; or nothing."""
    scale = np.sqrt(np.diag(covariance).clip(0))
    if not (scale > 0).all():
        return []
    correlation = covariance / np.outer(scale, scale)
    factor = np.zeros(correlation.shape)
    for k in range(len(factor)):  # Cholesky's, as far as it goes
        left = correlation[k:, k] - factor[k:, :k] @ factor[k, :k]
        if left[0] < EXACT:
            weights = np.linalg.solve(correlation[:k, :k], correlation[:k, k])
            return [*np.flatnonzero(np.abs(weights) > 1e-4).tolist(), k]
        factor[k:, k] = left / np.sqrt(left[0])
    return []
