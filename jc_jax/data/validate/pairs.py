"""Linear relations between markers, at the visits that they share.

Each function takes the markers' `values` on every row of the visits, with NaN where a value is
missing, and a mask of the rows that are `used`.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import combinations_with_replacement, starmap

import numpy as np

_MARKERS, _VISITS = 1000, 2**12
"""The markers and the visits that are taken at once, which bounds the memory for any study."""
_FEW = 5
"""For so few markers, separate dot products are quicker than a product of matrices."""
EXACT = 1e-10
"""A column is redundant if others explain all but this share of its variance."""
_MOST_TOGETHER = 1000
"""Among more markers than this, only the relations within pairs are looked for."""


def alike(
    values: Sequence[np.ndarray], used: np.ndarray, unexplained: float
) -> list[tuple[int, int, float]]:
    """Find the pairs of markers whose correlation r has 1 − r² below `unexplained`.

    Each entry has the two positions, the smaller first, and 1 − r².
    """
    sizes = np.array([np.count_nonzero(used & ~np.isnan(marker)) for marker in values])
    pairs: list[tuple[int, int, float]] = []
    for a, b in combinations_with_replacement(range(0, len(values), _MARKERS), 2):
        xs, ys = slice(a, a + _MARKERS), slice(b, b + _MARKERS)
        of_x, of_y = (map(_powers, _blocks(values[some], used)) for some in (xs, ys))
        blocks = ((powers, powers) for powers in of_x) if a == b else zip(of_x, of_y, strict=True)
        count, x, y, xx, yy, xy = reduce(_added, starmap(_sums, blocks))
        with np.errstate(all="ignore"):
            spread_x, spread_y = xx - x**2 / count, yy - y**2 / count
            share = 1 - (xy - x * y / count) ** 2 / (spread_x * spread_y)
        # On a handful of shared visits, two markers can line up by chance.
        telling = (count >= 5) & (2 * count >= np.minimum.outer(sizes[xs], sizes[ys]))
        telling = telling & (np.minimum(spread_x, spread_y) > 1e-12 * count)
        close = np.argwhere(np.triu(telling & (share < unexplained), 1 + a - b)).tolist()
        pairs += [(a + j, b + k, float(share[j, k])) for j, k in close]
    return sorted(pairs)


def _blocks(values: Sequence[np.ndarray], used: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the markers at one block of visits after another, each centred and scaled."""
    centre, scale = np.array([_centre_and_range(marker, used) for marker in values]).T[..., None]
    for start in range(0, len(used), _VISITS):
        part = slice(start, start + _VISITS)
        block = np.array([marker[part] for marker in values])
        block = block if used[part].all() else block.compress(used[part], axis=1)
        block -= centre
        block *= 1 / scale
        yield block


def _centre_and_range(marker: np.ndarray, used: np.ndarray) -> tuple[float, float]:
    measured = marker[used & ~np.isnan(marker)]
    return measured.mean(), np.ptp(measured)


def _added(first: list[np.ndarray], second: list[np.ndarray]) -> list[np.ndarray]:
    return [a + b for a, b in zip(first, second, strict=True)]


def _powers(block: np.ndarray) -> list[np.ndarray]:
    """Return 1, x and x² where a block has a value x, and zeros elsewhere.

    If it has no missing value, one row of ones stands for all of its markers.
    """
    if not (missing := np.isnan(block)).any():
        return [np.ones((1, block.shape[1])), block, block**2]
    np.putmask(block, missing, 0.0)
    return [(~missing).astype(float), block, block**2]


def _sums(of_x: list[np.ndarray], of_y: list[np.ndarray]) -> list[np.ndarray]:
    """For each pair of markers, sum 1, x, y, x², y² and xy over the visits that have both."""
    powers = (0, 0), (1, 0), (0, 1), (2, 0), (0, 2), (1, 1)
    if len(of_x[1]) <= _FEW:
        return [np.vecdot(of_x[j][:, None], of_y[k]) for j, k in powers]
    return [of_x[j] @ of_y[k].T for j, k in powers]


def related(values: Sequence[np.ndarray], used: np.ndarray) -> list[int]:
    """Find a group of markers that is `dependent` at the visits which have every marker."""
    if len(values) > _MOST_TOGETHER:
        return []
    count, total, products = 0, 0.0, 0.0
    for block in _blocks(values, used):
        complete = block.compress(~np.isnan(block.sum(axis=0)), axis=1)
        count, total = count + complete.shape[1], total + complete.sum(axis=1)
        products += complete @ complete.T
    return dependent(products - np.outer(total, total) / count) if count >= len(values) + 10 else []


def dependent(covariance: np.ndarray) -> list[int]:
    """Find the first variable that is a linear function of earlier ones.

    The result lists the earlier variables that the function needs, and then that variable. It is
    empty if there is none, or if a variable is constant. Cholesky's factorisation finds it, as the
    first pivot that vanishes.
    """
    scale = np.sqrt(np.diag(covariance).clip(0))
    if not (scale > 0).all():
        return []
    correlation = covariance / np.outer(scale, scale)
    factor = np.zeros(correlation.shape)
    for k in range(len(factor)):
        remainder = correlation[k:, k] - factor[k:, :k] @ factor[k, :k]
        if remainder[0] < EXACT:
            weights = np.linalg.solve(correlation[:k, :k], correlation[:k, k])
            return [*np.flatnonzero(np.abs(weights) > 1e-4).tolist(), k]
        factor[k:, k] = remainder / np.sqrt(remainder[0])
    return []
