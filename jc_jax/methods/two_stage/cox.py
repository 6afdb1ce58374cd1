"""Cox's partial likelihood in compiled code, for covariates that change smoothly with time.

At the time of event e, subject i has the predictor ηᵢₑ = Σⱼ θⱼ design[j, e]·regressorsᵢ. Then

    ℓ = −Σₑ log Σᵢ wᵢₑ exp(ηᵢₑ − the ηᵢₑ of the subject who has event e),

where wᵢₑ is 1 for a subject at risk and 0 for the rest. Ties follow Efron: the l-th of d tied
events, counted from 0, gives each of the tied subjects the weight 1 − l/d.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jc_jax.methods.two_stage.maximum import HazardMaximum
from jc_jax.numerics.optimise import Iterate, inverse_factor, minimise
from jc_jax.runtime.kernel import sum_blocks

_RIDGE = 1e-13
"""This relative ridge keeps the preconditioner finite where the information is singular."""


class CoxRows(NamedTuple):
    """The subjects, on the last axis of each array."""

    regressors: Any
    time: Any
    """The rank, from 1, of the time at which follow-up ends. Padding has 0, and is never at risk.
    """
    failed: Any


class CoxEvents(NamedTuple):
    """The events of a sample, in order of time and followed by padding."""

    design: Any
    """[coefficients, events, regressors]: the weight of each regressor at the event's time."""
    regressors: Any
    """[events, regressors]: those of the subject who has the event."""
    time: Any
    discount: Any
    """Efron's l/d."""
    is_real: Any
    """1 for an event, and 0 for padding."""


class CoxProblem(NamedTuple):
    """The data of one fit. The rows are cut into blocks, of which the first `blocks` are in use."""

    rows: CoxRows
    blocks: Any
    events: CoxEvents


def _risk(slope: Array, rows: CoxRows, events: CoxEvents) -> Array:
    """The terms wᵢₑ exp(…) of each event's sum, as an array [events, subjects].

    `slope` [events, regressors] is Σⱼ θⱼ design[j], the weight of each regressor in the predictor.
    """
    tied = (rows.time == events.time[:, None]) * rows.failed
    weight = (rows.time >= events.time[:, None]) - tied * events.discount[:, None]
    relative = slope @ rows.regressors - (slope * events.regressors).sum(axis=1, keepdims=True)
    return jnp.where(weight * events.is_real[:, None] > 0, weight * jnp.exp(relative), 0.0)


def _totals(slope: Array, problem: CoxProblem) -> tuple[Array, Array]:
    """For each event, the sum of `_risk` over all subjects, and the mean regressors under it."""

    def block(rows: CoxRows) -> tuple[Array, Array]:
        risk = _risk(slope, rows, problem.events)
        return risk.sum(axis=1), risk @ rows.regressors.T

    zero = jnp.zeros(len(slope)), jnp.zeros_like(slope)
    total, weighted = sum_blocks(block, problem.rows, problem.blocks, zero)
    total = jnp.where(problem.events.is_real > 0, total, 1.0)
    return total, weighted / total[:, None]


def _objective(theta: Array, problem: CoxProblem) -> tuple[Array, Array, tuple[Array, Array]]:
    """The negative log partial likelihood, its gradient, and the `_totals` behind them."""
    events = problem.events
    total, mean = _totals(jnp.tensordot(theta, events.design, 1), problem)
    gradient = jnp.tensordot(events.design, (mean - events.regressors) * events.is_real[:, None], 2)
    return jnp.log(total).sum(), gradient, (total, mean)


def _information(theta: Array, totals: tuple[Array, Array], problem: CoxProblem) -> Array:
    """The information: the sum over events of the covariates' covariance in the risk set."""
    events, size, (total, mean) = problem.events, len(theta), totals
    slope, centre = jnp.tensordot(theta, events.design, 1), (events.design * mean).sum(axis=2)

    def block(rows: CoxRows) -> Array:
        chance = (_risk(slope, rows, events) / total[:, None]).ravel()
        values = (events.design @ rows.regressors - centre[:, :, None]).reshape(size, -1)
        return (values * chance) @ values.T

    return sum_blocks(block, problem.rows, problem.blocks, jnp.zeros((size, size)))


def maximise(problem: CoxProblem) -> HazardMaximum:
    """Maximise one sample's partial likelihood, starting from θ = 0."""
    size = len(problem.events.design)
    start, extra = jnp.zeros(size), (problem.events.is_real, problem.events.regressors)
    # At θ = 0 the information is the design's cross-product, centred within each risk set.
    gram = _information(start, _objective(start, problem)[2], problem)

    def precondition(point: Iterate) -> tuple[Array, Array]:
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
    return HazardMaximum(point.x, -point.value, information, gram, status, evaluations)
