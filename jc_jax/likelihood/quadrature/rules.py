"""Expectations over a standard normal z: the quadrature rules, and the one loop that uses them."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Int

from jc_jax.runtime.arrays import Array, Float, contract, stored
from jc_jax.runtime.kernel import aligned_zeros

MAX_PRODUCT_RANK = 5
"""Up to this many dimensions a rule is Gauss–Hermite's. Above, it is quasi-Monte Carlo."""
MAX_GRADED_RANK = 8
"""Up to this many, a `graded` rule and the one that checks it still fit in `MAX_NODES`."""
MAX_NODES = 2**15
_ORDERS = (3, 5, 7, 11, 17, 25, 37, 55, 81, 121, 181)
"""Nodes per dimension. Each is half as many again, so that neighbours' errors differ widely."""
_FEWEST_POINTS = 2**7
_LEAST_SHRINKAGE = 0.25
"""Of a variance in one adaptation: a rule too coarse for a subject puts all weight on one node."""
_MOST_BEND = 100.0
"""More than this comes from nodes that stand far from a subject's weight."""

Values = TypeVar("Values")
Statistics = TypeVar("Statistics")
Point = Float[Array, "1+rank #subjects"]
"""(1, z)"""


class Rule(NamedTuple):
    """Nodes for a standard normal. Only the first `size` count, so that rules can share a shape."""

    nodes: Float[Array, "nodes rank"]
    log_weight: Float[Array, " nodes"]
    size: Int[Array, ""]

    def padded(self, dtype: type = float) -> "Rule":
        """The same rule in the shape of the largest, so that no other needs compiling."""
        nodes = aligned_zeros((MAX_NODES, self.nodes.shape[1]), dtype)
        log_weight = aligned_zeros((MAX_NODES,), dtype)
        nodes[: self.size], log_weight[: self.size] = self.nodes, self.log_weight
        return Rule(nodes, log_weight, self.size)


def axes_of(matrix: Float[np.ndarray, "lanes rank rank"]) -> Float[np.ndarray, "lanes rank rank"]:
    """The eigenvectors as columns, from the largest eigenvalue."""
    axes = np.linalg.eigh(matrix)[1][..., ::-1]
    # LAPACK's signs depend on the processor, and a rule's error would follow them.
    return axes * np.sign(np.take_along_axis(axes, np.abs(axes).argmax(1)[:, None], 1))


class Placement(NamedTuple):
    """Where each subject's nodes go: z = shift + scale·node."""

    shift: Float[Array, "rank subjects"]
    scale: Float[Array, "rank rank subjects"] | None = None
    """None is the identity."""
    log_volume: Float[Array, " subjects"] | None = None
    """The log-determinant of `scale`."""

    @classmethod
    def plain(cls, rank: int, subjects: int) -> "Placement":
        """Leave the nodes where the rule has them, in a form that can be `adapted`."""
        scale = np.repeat(np.eye(rank)[:, :, None], subjects, axis=2)
        return cls(np.zeros((rank, subjects)), scale, np.zeros(subjects))

    def adapted(self, moments: Float[np.ndarray, "1+rank 1+rank subjects"]) -> "Placement":
        """Match the mean of (1, z)(1, z)' that this placement gave (Naylor and Smith, 1982)."""
        assert self.scale is not None
        shift = moments[0, 1:]
        covariance = np.moveaxis(moments[1:, 1:] - shift[:, None] * shift, -1, 0)
        old = np.moveaxis(self.scale, -1, 0)
        inverse = np.linalg.inv(old)
        roots, vectors = np.linalg.eigh(inverse @ covariance @ inverse.mT)
        wide = old @ vectors * np.sqrt(np.maximum(roots, _LEAST_SHRINKAGE))[:, None]
        scale = np.asarray(np.linalg.qr(wide.mT, mode="r")).mT  # Cholesky's, without squaring
        scale = scale * np.sign(np.diagonal(scale, axis1=1, axis2=2))[:, None]
        log_volume = np.log(np.diagonal(scale, axis1=1, axis2=2)).sum(axis=1)
        return Placement(shift, np.moveaxis(scale, 0, -1), log_volume)

    def turned(self, roughness: Float[np.ndarray, "rank rank subjects"]) -> "Placement":
        """The same normal distribution, with its axes in order of a roughness in z."""
        assert self.scale is not None
        scale = np.moveaxis(self.scale, -1, 0)
        axes = axes_of(scale.mT @ np.moveaxis(roughness, -1, 0) @ scale)
        return self._replace(scale=np.moveaxis(scale @ axes, 0, -1))

    @classmethod
    def along(
        cls,
        moments: Float[np.ndarray, "1+rank 1+rank subjects"],
        bend: Float[np.ndarray, "rank rank subjects"],
    ) -> "Placement":
        """For a `graded` rule: on the principal axes of −∂² log p/∂z∂z', the most bent first.

        Along an axis with the eigenvalue λ the variance is 1 / (1 + λ), to first order in λ. Few
        nodes cannot measure it, so the moments may only move it within the second order.
        """
        shift = moments[0, 1:]
        covariance = np.moveaxis(moments[1:, 1:] - shift[:, None] * shift, -1, 0)
        roots, axes = (part[..., ::-1] for part in np.linalg.eigh(np.moveaxis(bend, -1, 0)))
        roots = roots.clip(0, _MOST_BEND)
        variance = (axes * (covariance @ axes)).sum(axis=1)
        variance = variance.clip(1 / (1 + roots), (1 + roots) / (1 + 2 * roots))
        scale = np.moveaxis(axes * np.sqrt(variance)[:, None], 0, -1)
        return cls(shift, scale, np.log(variance).sum(axis=1) / 2)


def rule_sizes(rank: int) -> list[int]:
    """The number of nodes of each rule in `rank` dimensions, from coarse to fine."""
    if rank <= MAX_PRODUCT_RANK:
        return [order**rank for order in _ORDERS if order**rank <= MAX_NODES]
    return [size for step in range(16) if (size := _FEWEST_POINTS * 4**step) <= MAX_NODES]


@functools.lru_cache(maxsize=32)
def rule(rank: int, refinement: int) -> Rule:
    """The rule at a position of `rule_sizes`."""
    size = rule_sizes(rank)[refinement]
    if rank > MAX_PRODUCT_RANK:
        return Rule(sobol(rank, size), np.full(size, -np.log(size)), np.int64(size))
    points, weights = np.polynomial.hermite_e.hermegauss(_ORDERS[refinement])
    index = np.indices((len(points),) * rank).reshape(rank, -1).T
    return Rule(points[index], np.log(weights / weights.sum())[index].sum(axis=1), np.int64(size))


@functools.lru_cache(maxsize=64)
def graded(levels: tuple[int, ...]) -> Rule | None:
    """A Gauss–Hermite product with its own refinement in each dimension; None if it is too large.

    Below zero a dimension has two nodes. The corners that weigh next to nothing are left out,
    and fewer of them as the rule gets finer, so that a finer rule checks that too.
    """
    if max(levels) >= len(_ORDERS):
        return None
    nodes, weight = np.zeros((1, 0)), np.ones(1)
    for level in levels:
        points, own = np.polynomial.hermite_e.hermegauss(2 if level < 0 else _ORDERS[level])
        weight = np.outer(weight, own / own.sum()).ravel()
        kept = np.flatnonzero(weight > 10.0 ** -(6 + max(levels)))
        if len(kept) > MAX_NODES:
            return None
        nodes, weight = np.c_[nodes[kept // len(points)], points[kept % len(points)]], weight[kept]
    return Rule(nodes, np.log(weight / weight.sum()), np.int64(len(nodes)))


def sobol(rank: int, size: int) -> np.ndarray:
    """Scrambled Sobol points, mirrored and rescaled so that every cubic is integrated exactly."""
    from scipy.stats import qmc

    half = qmc.MultivariateNormalQMC(np.zeros(rank), rng=size).random(size // 2)
    half = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), half.T).T
    return np.concatenate([half, -half])


def integrate(
    at_point: Callable[[Point], tuple[Float[Array, " subjects"] | None, Values]],
    statistics: Callable[[Point, Values], Statistics],
    rule: Rule,
    placement: Placement | None = None,
    lagged: bool = False,
    at_once: int = 1,
    first: Int[Array, ""] | int = 0,
) -> tuple[Float[Array, " #subjects"], Statistics]:
    """log E p(z), and the weighted mean E[p(z) f(z)] / E p(z) of some statistics f.

    For the nodes xₙ and weights wₙ of the rule, placed at zₙ = shift + scale·xₙ,

        E p(z) ≈ |scale| Σₙ wₙ p(zₙ) φ(zₙ) / φ(xₙ).

    `at_point` gives log p, or None for p = 1, and whatever is costly in f. `statistics` makes f
    of that, with subjects on the last axis. A few nodes are taken `at_once`, so memory does not
    grow with the rule, whose nodes count from the `first`. The sums are relative to the largest
    summand so far, so nothing underflows.

    If several statistics share the costly part, XLA works it out again for each. A `lagged` step
    adds up the node before it, which prevents that, and makes a survival curve three times as fast.
    """

    def at_node(node: Array, log_summand: Array) -> tuple[Array, Point, Values]:
        z = node[:, None]
        if placement is not None:
            scaled = z if placement.scale is None else contract(placement.scale, z[None], 1)
            z = placement.shift + scaled
            log_summand += 0.5 * (contract(node, node, 0) - contract(z, z, 0))
        point = jnp.concatenate([jnp.ones((1, z.shape[1]), z.dtype), z])
        log_p, values = at_point(point)
        return log_summand if log_p is None else log_summand + log_p, point, values

    @jax.jit
    def at_step(step: Array) -> tuple[Array, Point, Values]:
        """The last step repeats the last node, with no weight."""
        places = step * at_once + np.arange(at_once)
        taken = first + jnp.minimum(places, rule.size - 1)
        nodes, log_weight = (
            a.at[taken].get(mode="promise_in_bounds", wrap_negative_indices=False)
            for a in map(jnp.asarray, rule[:2])
        )
        return jax.vmap(at_node)(nodes, jnp.where(places < rule.size, log_weight, -jnp.inf))

    def add(state: tuple, log_summand: Array, point: Point, values: Values) -> tuple:
        peak, total, sums = state
        log_summand = stored(log_summand)
        top = functools.reduce(jnp.maximum, log_summand, peak)
        old, new = stored(jnp.exp(peak - top)), stored(jnp.exp(log_summand - top))

        def with_new(so_far: Array, f: Array) -> Array:
            parts = (weight * own for weight, own in zip(new, f, strict=True))
            return stored(sum(parts, old * so_far))

        sums = jax.tree.map(with_new, sums, jax.vmap(statistics)(point, values))
        return top, sum(new, old * total), sums

    nothing = jax.tree.map(jnp.zeros_like, at_step.eval_shape(rule.size))
    zero, *one = jax.tree.map(lambda a: a[0], nothing)
    start = zero + jnp.finfo(zero.dtype).min, zero, statistics(*one)
    steps = (rule.size + at_once - 1) // at_once
    if lagged:
        before = (nothing[0] - jnp.inf, *nothing[1:]), start
        _, end = lax.fori_loop(0, steps + 1, lambda n, s: (at_step(n), add(s[1], *s[0])), before)
    else:
        end = lax.fori_loop(0, steps, lambda n, state: add(state, *at_step(n)), start)
    peak, total, sums = end
    log_value = peak + jnp.log(total)
    if placement is not None and placement.log_volume is not None:
        log_value += placement.log_volume
    return log_value, jax.tree.map(lambda weighted: weighted / total, sums)
