"""The one compiled loop over the nodes of a quadrature rule, for fitting and prediction alike."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Int

from jc_jax.likelihood.quadrature.placement import Placement
from jc_jax.likelihood.quadrature.rules import Rule
from jc_jax.runtime.arrays import Array, Float, contract, stored

Values = TypeVar("Values")
Statistics = TypeVar("Statistics")
Point = Float[Array, "1+rank #subjects"]
"""The vector (1, z) at one node, so that an affine function of z is one product."""


MOST_DIMENSIONS = 24
"""A sum over the entries of a point is always written out, since XLA fuses it better so."""


class _Summands(NamedTuple):
    """The integrand at a node or, along a first axis, at the nodes of one step."""

    log_summand: Array
    point: Point
    values: Any


class _RunningSums(NamedTuple):
    """The sums over the nodes so far, each divided by the largest summand."""

    log_peak: Array
    """The logarithm of that summand."""
    total: Array
    weighted_statistics: Any


def _affine_map(placement: Placement | None) -> Float[Array, "1+rank 1+rank subjects"] | None:
    """The matrix that turns (1, x) at a rule's node into the point (1, z), if it has a scale."""
    if placement is None or placement.scale is None:
        return None
    below = jnp.concatenate([placement.shift[:, None], placement.scale], axis=1)
    first_row = jnp.zeros_like(below[:1]).at[0, 0].set(1)
    return stored(jnp.concatenate([first_row, below]))


def integrate(
    at_point: Callable[[Point], tuple[Float[Array, " subjects"] | None, Values]],
    statistics: Callable[[Point, Values], Statistics],
    rule: Rule,
    placement: Placement | None = None,
    lagged: bool = False,
    at_once: int = 1,
    first: Int[Array, ""] | int = 0,
) -> tuple[Float[Array, " #subjects"], Statistics]:
    """Compute log E p(z), and the mean E[p(z) f(z)] / E p(z) of statistics f, for each subject.

    z is standard normal, with the density φ. For the nodes xₙ and weights wₙ of the rule, placed
    at zₙ = shift + scale·xₙ,

        E p(z) ≈ |scale| Σₙ wₙ p(zₙ) φ(zₙ) / φ(xₙ).

    The sums are kept relative to the largest summand so far, so nothing underflows.

    Parameters
    ----------
    at_point
        Gives log p, or None for p = 1, and any values that are costly parts of f.
    statistics
        Makes f from the point and those values, with subjects on the last axis.
    lagged
        Whether each step adds up the nodes of the step before it. That stops XLA from computing
        the costly values again for each statistic, and makes a survival curve three times as fast.
    at_once
        The nodes in one step of the loop. Memory grows with this, and not with the rule.
    first
        The row of `rule` at which its `size` nodes begin.
    """

    to_point = _affine_map(placement)

    def at_node(node: Array, log_summand: Array) -> _Summands:
        point = one_and_node = jnp.concatenate([jnp.ones(1, node.dtype), node])[:, None]
        if placement is not None:
            if to_point is None:
                point = one_and_node + jnp.pad(placement.shift, [(1, 0), (0, 0)])
            else:
                point = stored(contract(to_point, stored(one_and_node)[None], 1, MOST_DIMENSIONS))
            squares = (contract(x, x, 0, MOST_DIMENSIONS) for x in (one_and_node, point))
            log_summand += 0.5 * operator.sub(*squares)
        log_p, values = at_point(point)
        return _Summands(log_summand if log_p is None else log_summand + log_p, point, values)

    @jax.jit
    def at_step(step: Array) -> _Summands:
        """Evaluate one step's nodes. Past the rule's end, the last node is given no weight."""
        places = step * at_once + np.arange(at_once)
        taken = first + jnp.minimum(places, rule.size - 1)
        nodes, log_weight = (
            jnp.asarray(array).at[taken].get(mode="promise_in_bounds", wrap_negative_indices=False)
            for array in (rule.nodes, rule.log_weight)
        )
        return jax.vmap(at_node)(nodes, jnp.where(places < rule.size, log_weight, -jnp.inf))

    def add(sums: _RunningSums, step: _Summands) -> _RunningSums:
        log_summand = stored(step.log_summand)
        log_peak = functools.reduce(jnp.maximum, log_summand, sums.log_peak)
        rescaling = stored(jnp.exp(sums.log_peak - log_peak))
        summands = stored(jnp.exp(log_summand - log_peak))

        def add_statistic(so_far: Array, by_node: Array) -> Array:
            parts = (summand * f for summand, f in zip(summands, by_node, strict=True))
            return stored(sum(parts, rescaling * so_far))

        new = jax.vmap(statistics)(step.point, step.values)
        weighted = jax.tree.map(add_statistic, sums.weighted_statistics, new)
        return _RunningSums(log_peak, sum(summands, rescaling * sums.total), weighted)

    empty_step = jax.tree.map(jnp.zeros_like, at_step.eval_shape(rule.size))
    zero, point, values = jax.tree.map(lambda array: array[0], empty_step)
    sums = _RunningSums(zero + jnp.finfo(zero.dtype).min, zero, statistics(point, values))
    steps = (rule.size + at_once - 1) // at_once
    if lagged:
        weightless = empty_step._replace(log_summand=empty_step.log_summand - jnp.inf)
        _, sums = lax.fori_loop(
            0, steps + 1, lambda n, last: (at_step(n), add(last[1], last[0])), (weightless, sums)
        )
    else:
        sums = lax.fori_loop(0, steps, lambda n, sums: add(sums, at_step(n)), sums)
    log_mean = sums.log_peak + jnp.log(sums.total)
    if placement is not None and placement.log_volume is not None:
        log_mean += placement.log_volume
    return log_mean, jax.tree.map(lambda part: part / sums.total, sums.weighted_statistics)
