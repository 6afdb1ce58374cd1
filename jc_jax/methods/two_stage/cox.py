"""Cox's partial likelihood for covariates that are linear in functions of time.

At the time of event e, a subject's predictor is Σⱼ θⱼ design[j, e]·regressors. Ties follow Efron:
the l-th of d tied events, from 0, counts each of the tied subjects with weight 1 − l/d.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jc_jax.methods.two_stage.hazard import Fitted
from jc_jax.numerics.optimise import Point, inverse_factor, minimise
from jc_jax.runtime.kernel import sum_blocks

_RIDGE = 1e-13


class Rows(NamedTuple):
    """Subjects on the last axis. Times are ranks from 1, so padding is never at risk."""

    regressors: Any
    time: Any
    failed: Any


class Events(NamedTuple):
    """One entry an event. Padding has a `share` of zero."""

    design: Any
    """[coefficients, events, regressors]"""
    own: Any
    """[events, regressors]: those of the subject who has the event."""
    time: Any
    discount: Any
    """l/d"""
    share: Any


class Problem(NamedTuple):
    """One fit."""

    rows: Rows
    blocks: Any
    events: Events


def _risk(slope: Array, rows: Rows, events: Events) -> Array:
    """[events, subjects]: each hazard beside that of the subject who has the event."""
    tied = (rows.time == events.time[:, None]) * rows.failed
    weight = (rows.time >= events.time[:, None]) - tied * events.discount[:, None]
    relative = slope @ rows.regressors - (slope * events.own).sum(axis=1, keepdims=True)
    return jnp.where(weight * events.share[:, None] > 0, weight * jnp.exp(relative), 0.0)


def _totals(slope: Array, problem: Problem) -> tuple[Array, Array]:
    """Each risk set's total, and its mean regressors."""

    def block(rows: Rows) -> tuple[Array, Array]:
        risk = _risk(slope, rows, problem.events)
        return risk.sum(axis=1), risk @ rows.regressors.T

    zero = jnp.zeros(len(slope)), jnp.zeros_like(slope)
    total, weighted = sum_blocks(block, problem.rows, problem.blocks, zero)
    total = jnp.where(problem.events.share > 0, total, 1.0)
    return total, weighted / total[:, None]


def _objective(theta: Array, problem: Problem) -> tuple[Array, Array, tuple[Array, Array]]:
    events = problem.events
    total, mean = _totals(jnp.tensordot(theta, events.design, 1), problem)
    gradient = jnp.tensordot(events.design, (mean - events.own) * events.share[:, None], 2)
    return jnp.log(total).sum(), gradient, (total, mean)


def _information(theta: Array, totals: tuple[Array, Array], problem: Problem) -> Array:
    events, size, (total, mean) = problem.events, len(theta), totals
    slope, centre = jnp.tensordot(theta, events.design, 1), (events.design * mean).sum(axis=2)

    def block(rows: Rows) -> Array:
        chance = (_risk(slope, rows, events) / total[:, None]).ravel()
        values = (events.design @ rows.regressors - centre[:, :, None]).reshape(size, -1)
        return (values * chance) @ values.T

    return sum_blocks(block, problem.rows, problem.blocks, jnp.zeros((size, size)))


def maximise(problem: Problem) -> Fitted:
    """Maximise one sample's partial likelihood."""
    size = len(problem.events.design)
    start, extra = jnp.zeros(size), (problem.events.share, problem.events.own)
    gram = _information(start, _objective(start, problem)[2], problem)

    def precondition(point: Point) -> tuple[Array, Array]:
        information = _information(point.x, point.extra, problem)
        return inverse_factor(information + _RIDGE * jnp.eye(size) * (1 + gram)), information

    point, information, status, evaluations = minimise(
        lambda theta: _objective(theta, problem),
        precondition,
        start,
        extra=extra,
        report=gram,
        round_length=6,
        rounds=60,
    )
    return Fitted(point.x, -point.value, information, gram, status, evaluations)
