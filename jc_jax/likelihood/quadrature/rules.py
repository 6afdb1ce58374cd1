"""Quadrature rules for a standard normal vector z: nodes xₙ and weights wₙ, with

    E f(z) ≈ Σₙ wₙ f(xₙ).

The `rank` of a rule is the length of z. A product rule combines one rule for each dimension. In
many dimensions that takes too many nodes, and quasi-Monte Carlo points take its place.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jc_jax.numerics.sobol import normal_points, whitened
from jc_jax.runtime.arrays import Array, Float
from jc_jax.runtime.kernel import aligned_zeros

MAX_NODES = 2**15
MAX_PRODUCT_RANK = 5
"""The most dimensions in which a product rule with equally many nodes in each is used."""
MAX_GRADED_RANK = 8
"""The most dimensions in which a graded product rule, and the finer one that checks it, have at
most `MAX_NODES` nodes. A graded rule has fewer nodes in its later dimensions."""
ORDERS = (3, 5, 7, 11, 17, 25, 37, 55, 81, 121, 181)
"""The nodes in one dimension, at each level of refinement. Each level has about half as many again
as the one before, so that the errors of neighbouring levels differ widely."""
SAMPLE_SIZES = (2**7, 2**9, 2**11, 2**13, MAX_NODES)
"""The quasi-Monte Carlo points at each level of refinement."""
_TAILS = 0.25
"""The c of `long_tailed_sample`. On PBC it cuts the error to a fifth of that of normal points."""


class Rule(NamedTuple):
    """The nodes and log-weights of a rule. Any rows after the first `size` are padding."""

    nodes: Float[Array, "nodes rank"]
    log_weight: Float[Array, " nodes"]
    size: Int[Array, ""]

    @classmethod
    def normalised(cls, nodes: np.ndarray, log_weight: np.ndarray) -> "Rule":
        """Make a rule whose weights are rescaled to add up to one."""
        return cls(nodes, log_weight - np.logaddexp.reduce(log_weight), np.int64(len(nodes)))

    def padded(self, dtype: type = float) -> "Rule":
        """Pad the rule to `MAX_NODES` rows, so that all rules of a rank share compiled code."""
        nodes = aligned_zeros((MAX_NODES, self.nodes.shape[1]), dtype)
        log_weight = aligned_zeros((MAX_NODES,), dtype)
        nodes[: self.size], log_weight[: self.size] = self.nodes, self.log_weight
        return Rule(nodes, log_weight, self.size)


class AxisRule(NamedTuple):
    """A rule in one dimension, which is a factor of a product rule."""

    points: Float[np.ndarray, " points"]
    log_weight: Float[np.ndarray, " points"]
    remoteness: Float[np.ndarray, " points"]
    """How far out each point lies, on a scale that adds up over the dimensions."""


@functools.cache
def gauss_hermite(count: int) -> AxisRule:
    """Gauss–Hermite's rule of `count` points. A point's remoteness is minus its log-weight."""
    points, weights = np.polynomial.hermite_e.hermegauss(count)
    log_weight = np.log(weights / weights.sum())
    return AxisRule(points, log_weight, -log_weight)


def product(axes: Iterable[AxisRule], reach: float = np.inf) -> Rule | None:
    """Multiply rules of one dimension, and leave out the corners, which weigh next to nothing.

    A node is kept if the remoteness of its coordinates adds up to less than `reach`. The result
    is None if that leaves more than `MAX_NODES`.
    """
    nodes, log_weight, remoteness = np.zeros((1, 0)), np.zeros(1), np.zeros(1)
    for axis in axes:
        remoteness = np.add.outer(remoteness, axis.remoteness)
        node, point = np.nonzero(remoteness < reach)
        if len(node) > MAX_NODES:
            return None
        nodes, remoteness = np.c_[nodes[node], axis.points[point]], remoteness[node, point]
        log_weight = log_weight[node] + axis.log_weight[point]
    if reach == np.inf:  # No weight was lost.
        return Rule(nodes, log_weight, np.int64(len(nodes)))
    return Rule.normalised(nodes, log_weight)


def with_star(rule: Rule, count: int) -> Rule:
    """Multiply a rule by a star in `count` further dimensions.

    In k dimensions the star has the nodes ±√k on each axis, with equal weights (Stroud 1971). Like
    the product of two-point rules it integrates every cubic exactly, but with 2k nodes for 2ᵏ.
    """
    star = np.sqrt(count) * np.vstack([np.eye(count), -np.eye(count)])
    nodes = np.c_[rule.nodes.repeat(len(star), axis=0), np.tile(star, (rule.size, 1))]
    return Rule.normalised(nodes, rule.log_weight.repeat(len(star)))


@functools.lru_cache(maxsize=32)
def normal_sample(rank: int, size: int) -> Rule:
    """Scrambled Sobol points, mirrored and rescaled so that every cubic is integrated exactly."""
    half = whitened(normal_points(size // 2, rank, seed=size))
    return Rule(np.concatenate([half, -half]), np.full(size, -np.log(size)), np.int64(size))


@functools.lru_cache(maxsize=32)
def long_tailed_sample(rank: int, size: int) -> Rule:
    """Quasi-Monte Carlo points that reach further into the tails, with importance weights.

    Each coordinate t of a `normal_sample` is stretched to z = t + ct³/3, most in the first two
    dimensions, where the integrand is roughest. The points are then rescaled so that every cubic
    is still integrated exactly.
    """
    t = normal_sample(rank, size).nodes
    c = np.r_[_TAILS, _TAILS, _TAILS / 3 * 0.6 ** np.arange(rank - 2)]
    z = t + c * t**3 / 3
    rule = Rule.normalised(z, (0.5 * (t**2 - z**2) + np.log1p(c * t**2)).sum(axis=1))
    root = np.linalg.cholesky(z.T * np.exp(rule.log_weight) @ z)
    return rule._replace(nodes=np.linalg.solve(root, z.T).T)
