"""Maximum likelihood for the discrete hazard, with or without calibration error.

These are equations 8 and 9 of Albert and Shih (2010). In interval k the predictor of a subject is

    Σⱼ θⱼ (design[j, k]·regressors + Σₗ pick[j, l] varying[l, k]) / √(1 + θ'Ωθ),

where Ω = error[:, :, k]·products is the covariance of the errors in what θ multiplies.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jc_jax.links import Link, competing
from jc_jax.numerics.optimise import Point, inverse_factor, minimise
from jc_jax.runtime.arrays import stored, triangle_places
from jc_jax.runtime.kernel import Kernel, sum_blocks
from jc_jax.runtime.places import across

_RIDGE = 1e-13
_FEW_REGRESSORS = 16


class Rows(NamedTuple):
    """Subjects on the last axis. A kernel takes them cut into blocks."""

    regressors: Any
    """[regressors, subjects]"""
    varying: Any
    """[varying, intervals, subjects]"""
    products: Any
    """[products, subjects]"""
    weight: Any
    """[intervals, subjects]: zero for a subject who is not at risk."""
    failed: Any
    """[intervals, subjects]"""


class Terms(NamedTuple):
    """What the subjects share."""

    design: Any
    """[coefficients, intervals, regressors]"""
    pick: Any
    """[coefficients, varying]"""
    error: Any
    """[coefficients, coefficients, intervals, products]"""


class Problem(NamedTuple):
    """One fit."""

    rows: Rows
    blocks: Any
    terms: Terms
    start: Any


class Fitted(NamedTuple):
    """The maximum, with the information there and the plain cross-product of the design."""

    coefficients: Any
    log_likelihood: Any
    information: Any
    gram: Any
    status: Any
    evaluations: Any


def _combine(theta: Array, terms: Terms) -> tuple[Array, Array, Array]:
    """Everything in the predictor that does not depend on the subject."""
    squares = (theta[:, None] * theta).ravel()
    error = terms.error.reshape(len(squares), *terms.error.shape[2:])
    return (
        jnp.tensordot(theta, terms.design, 1),
        theta @ terms.pick,
        jnp.tensordot(squares, error, 1),
    )


def _predictor(combined: tuple[Array, Array, Array], rows: Rows) -> tuple[Array, Array]:
    """The calibrated predictor, and the factor 1/√(1 + θ'Ωθ) by which calibration shrank it."""
    design, pick, error = combined
    variance = 1.0 + error @ rows.products
    # XLA would turn 1/√v into its `rsqrt`, which in 64 bits takes three times as long.
    shrink = stored(jnp.sqrt(variance) / variance)
    plain = design @ rows.regressors + jnp.tensordot(pick, rows.varying, 1)
    return plain * shrink, shrink


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_probability(link: Link, eta: Array, failed: Array) -> Array:
    return link.outcome(eta, failed).log_probability


@_log_probability.defjvp
def _by_score(link: Link, primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    """The link's own score is finite in the tails, where its branches' derivatives are not."""
    result = link.outcome(*primals)
    return result.log_probability, result.score * tangents[0]


def log_likelihood(theta: Array, rows: Rows, terms: Terms, link: Link) -> Array:
    """The log-likelihood of subjects who are not cut into blocks."""
    eta, _ = _predictor(_combine(theta, terms), rows)
    return jnp.vdot(rows.weight, _log_probability(link, eta, rows.failed))


def _objective(
    theta: Array, problem: Problem, link: Link, causes: int = 1
) -> tuple[Array, Array, tuple]:
    combined, pull_back = jax.vjp(lambda theta: _combine(theta, problem.terms), theta)

    def block(rows: Rows) -> tuple[Array, tuple[Array, ...]]:
        eta, shrink = _predictor(combined, rows)
        found = competing.outcome(link, causes, eta, rows.failed, rows.weight)
        slope = rows.weight * found.score * shrink
        # Fused into the running sum, which is updated in place, it would not be vectorised.
        return stored(rows.weight * found.log_probability), (
            across(slope, rows.regressors),
            jnp.tensordot(rows.varying, slope, 2),
            across(-0.5 * slope * eta * shrink, rows.products),
        )

    zero = jnp.zeros(problem.rows.weight.shape[1:]), jax.tree.map(jnp.zeros_like, combined)
    value, gradient = sum_blocks(block, problem.rows, problem.blocks, zero)
    return -value.sum(), -pull_back(gradient)[0], ()


def _curvature(theta: Array, problem: Problem, link: Link, causes: int) -> Array:
    """The information, leaving out how θ moves the shrinkage, and the design's cross-product."""
    terms, (size, intervals, regressors) = problem.terms, problem.terms.design.shape
    combined = _combine(theta, terms)

    def weights(rows: Rows) -> Array:
        eta, shrink = _predictor(combined, rows)
        found = competing.outcome(link, causes, eta, rows.failed, rows.weight)
        information = rows.weight * found.information * shrink**2
        return jnp.stack([information, rows.weight])

    def of_design(rows: Rows) -> Array:
        design = terms.design @ rows.regressors + jnp.tensordot(terms.pick, rows.varying, 1)
        flat = design.reshape(size, -1)
        return (flat * weights(rows).reshape(2, 1, -1)) @ flat.T

    def of_regressors(rows: Rows) -> Array:
        x = rows.regressors
        distinct = jnp.concatenate([x[r] * x[r:] for r in range(regressors)])
        return weights(rows).reshape(2 * intervals, -1) @ stored(distinct).T

    if terms.pick.size or regressors > _FEW_REGRESSORS:
        return sum_blocks(of_design, problem.rows, problem.blocks, jnp.zeros((2, size, size)))
    # The regressors are the same in every interval, so their moments take one small product.
    place = triangle_places(regressors)
    zero = jnp.zeros((2 * intervals, regressors * (regressors + 1) // 2))
    moments = sum_blocks(of_regressors, problem.rows, problem.blocks, zero)[:, place]
    moments = moments.reshape(2, intervals, regressors, regressors)
    half = (terms.design[:, :, :, None] * moments[:, None]).sum(axis=3)
    return half.reshape(2, size, -1) @ terms.design.reshape(size, -1).T


def maximise(problem: Problem, link: Link, causes: int = 1) -> Fitted:
    """Maximise one sample's likelihood."""
    size = len(problem.start)

    def precondition(point: Point) -> tuple[Array, Array]:
        both = _curvature(point.x, problem, link, causes)
        return inverse_factor(both[0] + _RIDGE * jnp.eye(size) * (1 + both[1])), both

    point, both, status, evaluations = minimise(
        lambda theta: _objective(theta, problem, link, causes),
        precondition,
        problem.start,
        report=jnp.zeros((2, size, size)),
        round_length=4,
        rounds=100,
    )
    return Fitted(point.x, -point.value, both[0], both[1], status, evaluations)


solve = Kernel(maximise)
