"""A quadrature rule for each integral of a prediction, as fine as its hazard is steep.

The integrals come in a batch, each of whose elements is one subject under one set of parameters.
An element's rule depends on nothing else in the batch, so neither does its result.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jc_jax.likelihood.quadrature import rules
from jc_jax.likelihood.quadrature.placement import axes_of
from jc_jax.likelihood.quadrature.rules import MAX_NODES, MAX_PRODUCT_RANK, SAMPLE_SIZES, Rule
from jc_jax.terms import Terms

Rows = Float[np.ndarray, "rows 1+rank batch"]
"""The hazard's linear predictor in each row, as the coefficients of (1, z)."""

_ORDERS = (1, 2, *rules.ORDERS)
"""The points of Gauss–Hermite's rule at each level. One or two are enough for a faint dimension."""
_CODED = 16
"""A product rule with this many dimensions of several nodes is past `MAX_NODES` already."""
_DRAWN = 2**9
"""This many points give a probability to about 0.003, with measurements in the integral."""
_SAMPLE_BOUND = 6.0
"""A product rule does as well as n quasi-Monte Carlo points if its bound is this over n."""
_COARSER = 20
"""The most by which the bound of a product rule rises, for it to stand in for such points."""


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
    spanned: int = 0
    """So many of the first dimensions get two nodes at least, however faint they are."""

    def for_terms(self, terms: Terms) -> "Fineness":
        """Adjust to an integral with measurements in it, whose nodes cost several times as much.

        If the integrand `has_modes`, it has heavy tails that Gauss–Hermite's nodes do not reach.
        It is then given an error that no product rule meets. The result is in double precision.
        """
        if not terms.effects:
            return self
        nodes = min(self.nodes, _DRAWN) if self.single_precision else max(self.nodes // 4, _DRAWN)
        error = 1e-300 if terms.has_modes else max(self.error, 1e-5)
        return Fineness(error, nodes, has_measurements=True, spanned=self.spanned)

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
FOR_GRADIENT = Fineness(5e-3, MAX_NODES // 4, spanned=2)
"""It gives a standard error to about 1%, where 500 draws would give it to about 5%. A dimension
with one node would show no gradient in its variance."""
FOR_RESIDUALS = CHECK, Fineness(2e-3, MAX_NODES // 16)
"""A rule and its check, for several causes' hazards after every visit of a study."""


def principal_axes(predictor: Rows) -> Float[np.ndarray, "batch rank rank"]:
    """The principal axes of each element's slopes in z, as columns, the steepest first."""
    slopes = predictor[:, 1:]
    return axes_of(np.nan_to_num(np.einsum("rai,rbi->abi", slopes, slopes).T))


def rotated(predictor: Rows, axes: Float[np.ndarray, "batch rank axes"]) -> Rows:
    """Express the same rows with z along other axes."""
    turned = np.empty((len(predictor), 1 + axes.shape[2], len(axes)), predictor.dtype)
    turned[:, 0] = predictor[:, 0]
    np.einsum("rai,abi->rbi", predictor[:, 1:], np.moveaxis(axes, 0, -1).copy(), out=turned[:, 1:])
    return turned


def rules_for(
    predictor: Rows, fineness: Fineness, steps: int | None
) -> Iterator[tuple[Rule, np.ndarray]]:
    """Yield each rule that the batch needs, with the positions of the elements that take it.

    Each dimension gets the level that the steepest slope in it, or in any later dimension, calls
    for. `_steepest_slopes` explains `steps`.
    """
    rank, (groups, too_steep) = predictor.shape[1] - 1, _products(predictor, fineness, steps)
    if too_steep.size:
        # A coarser product rule may still be more accurate than the sample, with far fewer nodes.
        error = min(_COARSER * fineness.error, _SAMPLE_BOUND / fineness.nodes)
        if error > fineness.error:
            coarser, rest = _products(
                predictor[..., too_steep], fineness._replace(error=error), steps
            )
            groups += [(rule, too_steep[members]) for rule, members in coarser]
            too_steep = too_steep[rest]
    yield from groups
    if too_steep.size:
        yield _sample(rank, fineness), too_steep


def _products(
    predictor: Rows, fineness: Fineness, steps: int | None
) -> tuple[list[tuple[Rule, np.ndarray]], np.ndarray]:
    """Return the product rules with their elements, and the elements that no such rule serves."""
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
            code = code * base + np.maximum(level, dimension <= fineness.spanned)
    order = np.argsort(code.astype(np.min_scalar_type(code.max())), stable=True)
    groups, unserved = [], [order[:0]]
    for members in np.split(order, np.flatnonzero(np.diff(code[order])) + 1):
        levels = tuple(int(code[members[0]]) // base**d % base for d in range(rank))
        if _fits(levels, fineness) and (rule := _product(levels, fineness)):
            groups.append((rule, members))
        else:
            unserved.append(members)
    return groups, np.concatenate(unserved)


def _steepest_slopes(fineness: Fineness, steps: int | None) -> np.ndarray:
    """The steepest slope that the rule of each level integrates well enough.

    With n nodes, the error for Φ(a + s·z) falls as (s² / (1 + s²))ⁿ. Surviving K intervals is
    steeper than surviving one, by about the `precision` of the least of K normal variables. `steps`
    is a rough K.

    None stands for a continuous hazard, whose survival is at worst exp(−exp(a + s·z)). That is
    gentler than Φ for a short rule, and steeper for many digits. Its precision is an upper bound
    on those that the exact errors of the rules imply.
    """
    orders = np.array(_ORDERS)
    ratio = fineness.error ** (1 / orders)
    if steps is None:
        precision = np.minimum(0.4 + orders / 10, np.clip(-np.log(fineness.error) / 10, 0.65, 1.55))
    else:
        precision = np.full(len(orders), least_precision(steps))
    # The longest rule serves for as long as quasi-Monte Carlo would do no better.
    ratio[-1] = max((64 / fineness.nodes) ** (1 / orders[-1]), ratio[-1] * (steps is None))
    return np.sqrt(ratio / (1 - ratio) / precision)


def least_precision(count: Any) -> Any:
    """About 1 / variance of the least of so many standard normal variables."""
    return 1 + 0.8 * np.log(count)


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
