"""Quadrature rules for an integrand with measurements in it.

Such an integrand may have a sharp edge on one side and a tail on the other that is wider than its
variance shows, as for a subject whose every answer is no.
"""

import functools

import numpy as np

from jc_jax.likelihood.quadrature.rules import MAX_NODES, MAX_PRODUCT_RANK, Rule, rule_sizes, sobol

MAX_GRADED_RANK = 4
"""Above it the rule is quasi-Monte Carlo."""
SAMPLE_SIZES = rule_sizes(MAX_PRODUCT_RANK + 1)
_ORDERS = (3, 5, 7, 11, 17, 25, 37, 55, 81, 121, 181)
_GAUSSIAN = 7
"""Up to so many nodes, Gauss–Hermite's do best."""
_STRETCH = 3.0
"""The SDs from which the spacing of the nodes grows."""
_TAILS = 0.25
"""The c of `sampled`. On PBC it cuts the error to a fifth of that of normal points."""


def _line(level: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes, their weights, and each one's share of the way to the last.

    A fine rule is the trapezoid's in t, for z = c·sinh(t/c). It is denser in the middle than
    Gauss–Hermite's, and reaches further.
    """
    count = _ORDERS[level]
    if count <= _GAUSSIAN:
        nodes, weights = np.polynomial.hermite_e.hermegauss(count)
        return nodes, weights / weights.sum(), nodes / (nodes[-1] + 2)
    share = np.linspace(-1, 1, count)
    t = share * (1.6 * np.log(count)) / _STRETCH
    nodes = _STRETCH * np.sinh(t)
    weights = np.exp(-0.5 * nodes**2) * np.cosh(t)
    return nodes, weights / weights.sum(), share


@functools.lru_cache(maxsize=64)
def graded(levels: tuple[int, ...]) -> Rule | None:
    """A product with its own level in each dimension, less its corners; None if it is too large."""
    if max(levels) >= len(_ORDERS):
        return None
    nodes, log_weight, distance = np.zeros((1, 0)), np.zeros(1), np.zeros(1)
    for level in levels:
        points, weights, share = _line(level)
        kept = np.flatnonzero((distance := np.add.outer(distance, share**2).ravel()) < 1.1)
        if len(kept) > MAX_NODES:
            return None
        earlier, own = np.divmod(kept, len(points))
        nodes, distance = np.c_[nodes[earlier], points[own]], distance[kept]
        log_weight = log_weight[earlier] + np.log(weights.clip(1e-300))[own]
    return Rule(nodes, log_weight - np.logaddexp.reduce(log_weight), np.int64(len(nodes)))


@functools.lru_cache(maxsize=32)
def sampled(rank: int, refinement: int) -> Rule:
    """Sobol's points t, drawn out to z = t + ct³/3 where the integrand is roughest, and weighted.

    They are then rescaled so that every cubic is still integrated exactly.
    """
    t = sobol(rank, SAMPLE_SIZES[refinement])
    reach = np.r_[_TAILS, _TAILS, _TAILS / 3 * 0.6 ** np.arange(rank - 2)]
    z = t + reach * t**3 / 3
    log_weight = (0.5 * (t**2 - z**2) + np.log1p(reach * t**2)).sum(axis=1)
    log_weight -= np.logaddexp.reduce(log_weight)
    z = np.linalg.solve(np.linalg.cholesky(z.T * np.exp(log_weight) @ z), z.T).T
    return Rule(z, log_weight, np.int64(len(z)))
