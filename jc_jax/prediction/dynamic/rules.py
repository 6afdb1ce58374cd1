"""A quadrature rule for each integral, as fine as the steepness of its hazard needs.

A lane is one subject under one set of parameters. Its rule depends on nothing else, so neither
does its result.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jc_jax.likelihood.quadrature.rules import (
    MAX_NODES,
    MAX_PRODUCT_RANK,
    Rule,
    axes_of,
    rule,
    rule_sizes,
)
from jc_jax.likelihood.quadrature.wide_rules import sampled

_SHORT = ([[0.0]], [[-1.0], [1.0]])
"""Gauss–Hermite's rules of one and two nodes, which are enough for a faint dimension."""
_ORDERS = (1, 2, *rule_sizes(1))
_CODED = 16
"""A product rule with this many dimensions of several nodes is past `MAX_NODES` already."""
_DRAWN = 2**9
"""Points that give a chance to within about 0.003, with measurements in the integral."""


class Fineness(NamedTuple):
    """What a rule aims at."""

    error: float
    """Of Gauss–Hermite's bound. The error in a probability is at most about a third of it."""
    nodes: int
    """A larger product rule gives way to this many quasi-Monte Carlo points."""
    quick: bool = False
    """Whether single precision will do."""
    wide: bool = False
    """Whether measurements are in the integral."""

    def widened(self, has_modes: bool) -> "Fineness":
        """For such an integral, whose nodes are several times as dear.

        Gauss–Hermite's nodes do not reach a heavy tail. No product meets the error that it gets.
        """
        nodes = min(self.nodes, _DRAWN) if self.quick else max(self.nodes // 4, _DRAWN)
        return Fineness(1e-300 if has_modes else max(self.error, 1e-5), nodes, wide=True)

    @classmethod
    def for_draws(cls, spread: float) -> "Fineness":
        """Fine enough for draws whose predictors differ by a standard deviation of `spread`.

        The error in a limit is then about half of its Monte Carlo error from 500 draws.
        """
        error = float(np.clip(0.08 * spread, 1e-5, 3e-2))
        # Each rule has four times the points, and about a quarter of the error.
        points = rule_sizes(MAX_PRODUCT_RANK + 1)[:-1]
        return cls(error, next((n for n in points if n * error > 2), points[-1]), quick=True)


ESTIMATE = Fineness(1e-8, MAX_NODES)
OF_CAUSES = Fineness(1e-6, MAX_NODES)
"""In place of `ESTIMATE`. Each cause adds dimensions, in which the last digits are dear."""
CHECK = Fineness(1e-4, MAX_NODES // 4)
FOR_RESIDUALS = CHECK, Fineness(2e-3, MAX_NODES // 16)
"""A rule and its check, for several causes' hazards after every visit of a study."""


def steepest_first(
    predictor: Float[np.ndarray, "rows 1+rank lanes"],
) -> Float[np.ndarray, "rows 1+rank lanes"]:
    """Turn each lane's z to the principal axes of its rows, of which the last need few nodes."""
    if predictor.shape[1] <= 3:
        return predictor
    return turned(predictor, principal_axes(predictor))


def principal_axes(
    predictor: Float[np.ndarray, "rows 1+rank lanes"],
) -> Float[np.ndarray, "lanes rank rank"]:
    """Those of each lane's rows, as columns, the steepest first."""
    slopes = np.nan_to_num(np.moveaxis(predictor[:, 1:], -1, 0))
    return axes_of(slopes.mT @ slopes)


def turned(
    predictor: Float[np.ndarray, "rows 1+rank lanes"], axes: Float[np.ndarray, "lanes rank rank"]
) -> Float[np.ndarray, "rows 1+rank lanes"]:
    """The same rows, with z along other axes."""
    slopes = np.nan_to_num(np.moveaxis(predictor[:, 1:], -1, 0))
    return np.concatenate([predictor[:, :1], np.moveaxis(slopes @ axes, 0, -1)], axis=1)


def rules_for(
    predictor: Float[np.ndarray, "rows 1+rank lanes"], fineness: Fineness, steps: int
) -> Iterator[tuple[Rule, np.ndarray]]:
    """Each rule that is needed, with the positions of its lanes. Survival has so many `steps`."""
    _, size, lanes = predictor.shape
    # With n nodes the error for Φ(a + s·z) falls as (s² / (1 + s²))ⁿ. Surviving K intervals is
    # steeper, by about the precision of the least of K normals.
    ratio = fineness.error ** (1 / np.array(_ORDERS))
    # The longest rule serves for as long as quasi-Monte Carlo would do no better.
    ratio[-1] = (64 / fineness.nodes) ** (1 / _ORDERS[-1])
    steepest = np.sqrt(ratio / (1 - ratio) / (1 + 0.8 * np.log(steps))).astype(predictor.dtype)
    code, steepness = (
        np.zeros(lanes, dtype=np.int64),
        np.zeros(lanes, dtype=predictor.dtype),
    )
    base = len(_ORDERS) + 1
    for dimension in range(size - 1, 0, -1):
        steepness = np.maximum(steepness, np.abs(predictor[:, dimension]).max(axis=0))
        if dimension <= _CODED:
            refinement = np.zeros(lanes, dtype=np.uint8)
            for limit in steepest:
                refinement += steepness > limit
            code = code * base + refinement
    order = np.argsort(code.astype(np.min_scalar_type(code.max())), stable=True)
    groups: dict[tuple[int, ...] | None, list[np.ndarray]] = {}
    for members in np.split(order, np.flatnonzero(np.diff(code[order])) + 1):
        refinements = tuple(int(code[members[0]]) // base**d % base for d in range(size - 1))
        groups.setdefault(refinements if _fits(refinements, fineness) else None, []).append(members)
    for key, parts in groups.items():
        chosen = _scattered(size - 1, fineness) if key is None else _product(key, fineness)
        yield chosen, np.concatenate(parts)


@functools.lru_cache(maxsize=4096)
def _fits(refinements: tuple[int, ...], fineness: Fineness) -> bool:
    if len(_ORDERS) in refinements:
        return False
    return bool(
        np.prod([len(_line(refinement, fineness)[0]) for refinement in refinements])
        <= fineness.nodes
    )


def _line(refinement: int, fineness: Fineness) -> tuple[np.ndarray, np.ndarray]:
    """One dimension's nodes and log-weights. Most nodes of a long rule weigh nothing."""
    if refinement < len(_SHORT):
        return np.array(_SHORT[refinement]), np.full(refinement + 1, -np.log(refinement + 1))
    nodes, log_weight, _ = rule(1, refinement - len(_SHORT))
    return _pruned(nodes, log_weight, fineness)


def _pruned(
    nodes: np.ndarray, log_weight: np.ndarray, fineness: Fineness
) -> tuple[np.ndarray, np.ndarray]:
    kept = log_weight > np.log(2e-4 * fineness.error)
    return nodes[kept], log_weight[kept]


@functools.lru_cache(maxsize=128)
def _product(refinements: tuple[int, ...], fineness: Fineness) -> Rule:
    nodes, log_weight = np.zeros((1, 0)), np.zeros(1)
    for refinement in refinements:
        points, weight = _line(refinement, fineness)
        nodes = np.hstack([nodes.repeat(len(points), axis=0), np.tile(points, (len(nodes), 1))])
        nodes, log_weight = _pruned(nodes, np.add.outer(log_weight, weight).ravel(), fineness)
    return Rule(nodes, log_weight - np.logaddexp.reduce(log_weight), np.int64(len(nodes)))


def _scattered(rank: int, fineness: Fineness) -> Rule:
    """Quasi-Monte Carlo, whose error stays bounded however steep the hazard is."""
    dimensions = max(rank, MAX_PRODUCT_RANK + 1)
    refinement = rule_sizes(dimensions).index(fineness.nodes)
    points = sampled(max(rank, 2), refinement) if fineness.wide else rule(dimensions, refinement)
    return points._replace(nodes=points.nodes[:, :rank])
