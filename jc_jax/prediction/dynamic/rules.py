"""A quadrature rule for each integral of a prediction, as fine as its hazard is steep.

The integrals come in a batch, each of whose elements is one subject under one set of parameters.
An element's rule depends on nothing else in the batch, so neither does its result.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jc_jax.likelihood.quadrature import rules
from jc_jax.likelihood.quadrature.placement import axes_of
from jc_jax.likelihood.quadrature.rules import MAX_NODES, MAX_PRODUCT_RANK, SAMPLE_SIZES, Rule

Rows = Float[np.ndarray, "rows 1+rank batch"]
"""The hazard's linear predictor in each row, as the coefficients of (1, z)."""

_ORDERS = (1, 2, *rules.ORDERS)
"""The points of Gauss–Hermite's rule at each level. One or two are enough for a faint dimension."""
_CODED = 16
"""A product rule with this many dimensions of several nodes is past `MAX_NODES` already."""
_DRAWN = 2**9
"""This many points give a probability to about 0.003, with measurements in the integral."""


class Fineness(NamedTuple):
    """The accuracy that a rule aims at, and the most nodes that it may spend."""

    error: float
    """The bound on Gauss–Hermite's error. That of a probability is at most about a third of it."""
    nodes: int
    """A product rule with more nodes gives way to this many quasi-Monte Carlo points."""
    single_precision: bool = False
    """Whether single precision will do."""
    has_measurements: bool = False
    """Whether measurements are in the integral."""

    def with_measurements(self, has_modes: bool) -> "Fineness":
        """Adjust to an integral with measurements in it, whose nodes cost several times as much.

        If the integrand `has_modes`, it has heavy tails that Gauss–Hermite's nodes do not reach.
        It is then given an error that no product rule meets. The result is in double precision.
        """
        nodes = min(self.nodes, _DRAWN) if self.single_precision else max(self.nodes // 4, _DRAWN)
        error = 1e-300 if has_modes else max(self.error, 1e-5)
        return Fineness(error, nodes, has_measurements=True)

    @classmethod
    def for_draws(cls, spread: float) -> "Fineness":
        """Choose the fineness for draws whose predictors differ by about `spread`.

        That is the least SD of a standard coefficient, which stands in for the SD of η. The error
        in an interval's limit is then about half of its Monte Carlo error from 500 draws.
        """
        error = float(np.clip(0.08 * spread, 1e-5, 3e-2))
        # Each sample has four times the points of the one before, and about a quarter of its error.
        nodes = next((n for n in SAMPLE_SIZES[:-1] if n * error > 2), SAMPLE_SIZES[-2])
        return cls(error, nodes, single_precision=True)


ESTIMATE = Fineness(1e-8, MAX_NODES)
"""The fineness of a prediction at the estimates."""
OF_CAUSES = Fineness(1e-6, MAX_NODES)
"""It replaces `ESTIMATE` with competing causes, whose further dimensions make digits costly."""
CHECK = Fineness(1e-4, MAX_NODES // 4)
"""A coarser rule, against which those two are checked."""
FOR_RESIDUALS = CHECK, Fineness(2e-3, MAX_NODES // 16)
"""A rule and its check, for several causes' hazards after every visit of a study."""


def principal_axes(predictor: Rows) -> Float[np.ndarray, "batch rank rank"]:
    """The principal axes of each element's slopes in z, as columns, the steepest first."""
    slopes = np.nan_to_num(np.moveaxis(predictor[:, 1:], -1, 0))
    return axes_of(slopes.mT @ slopes)


def rotated(predictor: Rows, axes: Float[np.ndarray, "batch rank rank"]) -> Rows:
    """Express the same rows with z along other axes."""
    slopes = np.nan_to_num(np.moveaxis(predictor[:, 1:], -1, 0))
    return np.concatenate([predictor[:, :1], np.moveaxis(slopes @ axes, 0, -1)], axis=1)


def rules_for(predictor: Rows, fineness: Fineness, steps: int) -> Iterator[tuple[Rule, np.ndarray]]:
    """Yield each rule that the batch needs, with the positions of the elements that take it.

    `steps` is the number of intervals that a subject has to survive. Each dimension gets the level
    that the steepest slope in it, or in any later dimension, calls for.
    """
    rank, batch = predictor.shape[1] - 1, predictor.shape[2]
    limits = _steepest_slopes(fineness, steps).astype(predictor.dtype)
    # An element's levels are the digits of one integer, so that a single sort groups the batch.
    code, base = np.zeros(batch, dtype=np.int64), len(_ORDERS) + 1
    steepness = np.zeros(batch, dtype=predictor.dtype)
    for dimension in range(rank, 0, -1):
        steepness = np.maximum(steepness, np.abs(predictor[:, dimension]).max(axis=0))
        if dimension <= _CODED:
            level = np.zeros(batch, dtype=np.uint8)
            for limit in limits:
                level += steepness > limit
            code = code * base + level
    order = np.argsort(code.astype(np.min_scalar_type(code.max())), stable=True)
    groups: dict[tuple[int, ...] | None, list[np.ndarray]] = {}
    for members in np.split(order, np.flatnonzero(np.diff(code[order])) + 1):
        levels = tuple(int(code[members[0]]) // base**d % base for d in range(rank))
        groups.setdefault(levels if _fits(levels, fineness) else None, []).append(members)
    for key, parts in groups.items():
        product = None if key is None else _product(key, fineness)
        yield product or _sample(rank, fineness), np.concatenate(parts)


def _steepest_slopes(fineness: Fineness, steps: int) -> np.ndarray:
    """The steepest slope that the rule of each level integrates well enough.

    With n nodes, the error for Φ(a + s·z) falls as (s² / (1 + s²))ⁿ. Surviving K intervals is
    steeper than surviving one, by about the precision of the least of K normal variables, which
    is 1 + 0.8 log K. `steps` is a rough K: two for a continuous hazard alone, and else its rows.
    """
    ratio = fineness.error ** (1 / np.array(_ORDERS))
    # The longest rule serves for as long as quasi-Monte Carlo would do no better.
    ratio[-1] = (64 / fineness.nodes) ** (1 / _ORDERS[-1])
    return np.sqrt(ratio / (1 - ratio) / (1 + 0.8 * np.log(steps)))


def _reach(fineness: Fineness) -> float:
    """Minus the least log-weight that is worth a node. Most nodes of a long rule weigh less."""
    return -np.log(2e-4 * fineness.error)


@functools.lru_cache(maxsize=4096)
def _fits(levels: tuple[int, ...], fineness: Fineness) -> bool:
    """Whether there are such levels, and the points worth keeping make a small enough product."""
    if len(_ORDERS) in levels:
        return False
    axes = (rules.gauss_hermite(_ORDERS[level]) for level in levels)
    return math.prod(int(sum(a.remoteness < _reach(fineness))) for a in axes) <= fineness.nodes


@functools.lru_cache(maxsize=128)
def _product(levels: tuple[int, ...], fineness: Fineness) -> Rule | None:
    axes = (rules.gauss_hermite(_ORDERS[level]) for level in levels)
    return rules.product(axes, _reach(fineness))


def _sample(rank: int, fineness: Fineness) -> Rule:
    """Quasi-Monte Carlo points, whose error stays bounded however steep the hazard is."""
    if fineness.has_measurements:
        rule = rules.long_tailed_sample(max(rank, 2), fineness.nodes)
    else:
        rule = rules.normal_sample(max(rank, MAX_PRODUCT_RANK + 1), fineness.nodes)
    return rule._replace(nodes=rule.nodes[:, :rank])
