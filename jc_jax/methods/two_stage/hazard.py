"""Maximum likelihood for the discrete hazard, with or without calibration error.

These are equations 8 and 9 of Albert and Shih (2010). In interval k the predictor of a subject is

    Σⱼ θⱼ (design[j, k]·regressors + Σₗ pick[j, l] varying[l, k]) / √(1 + θ'Ωθ),

where θ holds the coefficients, and Ω = error[:, :, k]·products is the covariance of the errors in
what they multiply. The arrays are those of `PersonPeriods` and `SharedDesign`. With no `products`,
Ω is zero and this is a plain binary regression on person-periods.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jc_jax.links import Link, competing
from jc_jax.methods.two_stage.maximum import HazardMaximum
from jc_jax.numerics.optimise import Iterate, inverse_factor, minimise
from jc_jax.runtime.arrays import stored, triangle_places
from jc_jax.runtime.kernel import Kernel, sum_blocks
from jc_jax.runtime.places import sum_of_products

_RIDGE = 1e-13
"""This relative ridge keeps the preconditioner finite where the information is singular."""
_FEW_REGRESSORS = 16
"""Up to this many regressors, the information is formed from their second moments."""


class PersonPeriods(NamedTuple):
    """The data that differ between subjects, who lie on the last axis."""

    regressors: Any
    """[regressors, subjects]: values that are the same in every interval."""
    varying: Any
    """[varying, intervals, subjects]: values that change from one interval to the next."""
    products: Any
    """[products, subjects]: the values in which a subject's Ω is linear."""
    weight: Any
    """[intervals, subjects]: the weight of each person-period, which is 0 if it is not at risk."""
    failed: Any
    """[intervals, subjects]: 1 in the interval of the subject's event."""


class SharedDesign(NamedTuple):
    """The arrays that all subjects share, which turn their `PersonPeriods` into a predictor."""

    design: Any
    """[coefficients, intervals, regressors]: what each coefficient takes of the regressors."""
    pick: Any
    """[coefficients, varying]: what each coefficient takes of the varying values."""
    error: Any
    """[coefficients, coefficients, intervals, products]: what each product adds to Ω."""


class HazardProblem(NamedTuple):
    """The data of one fit. The rows are cut into blocks, of which the first `blocks` are in use."""

    rows: PersonPeriods
    blocks: Any
    terms: SharedDesign
    start: Any


def _combine(theta: Array, terms: SharedDesign) -> tuple[Array, Array, Array]:
    """Contract θ with the `SharedDesign`, to give the weight of each of a subject's values."""
    squares = (theta[:, None] * theta).ravel()
    error = terms.error.reshape(len(squares), *terms.error.shape[2:])
    design = jnp.tensordot(theta, terms.design, 1)
    return design, theta @ terms.pick, jnp.tensordot(squares, error, 1)


def _predictor(combined: tuple[Array, Array, Array], rows: PersonPeriods) -> tuple[Array, Array]:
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
    """Differentiate a log-probability by the link's formula for its score.

    That formula is finite in the tails, where automatic derivatives of the link's branches are not.
    """
    result = link.outcome(*primals)
    return result.log_probability, result.score * tangents[0]


def log_likelihood(theta: Array, rows: PersonPeriods, terms: SharedDesign, link: Link) -> Array:
    """The log-likelihood at θ, in a form that JAX can differentiate. The rows are not in blocks."""
    eta, _ = _predictor(_combine(theta, terms), rows)
    return jnp.vdot(rows.weight, _log_probability(link, eta, rows.failed))


def _objective(
    theta: Array, problem: HazardProblem, link: Link, causes: int = 1
) -> tuple[Array, Array, tuple]:
    """The negative log-likelihood and its gradient, summed over the blocks of subjects.

    Each block gives its derivatives in the results of `_combine`, and the chain rule to θ is
    applied once, to their sum.
    """
    combined, pull_back = jax.vjp(lambda theta: _combine(theta, problem.terms), theta)

    def block(rows: PersonPeriods) -> tuple[Array, tuple[Array, ...]]:
        eta, shrink = _predictor(combined, rows)
        outcome = competing.outcome(link, causes, eta, rows.failed, rows.weight)
        slope = rows.weight * outcome.score * shrink
        # Fused into the running sum, which is updated in place, it would not be vectorised.
        return stored(rows.weight * outcome.log_probability), (
            sum_of_products(slope, rows.regressors),
            jnp.tensordot(rows.varying, slope, 2),
            sum_of_products(-0.5 * slope * eta * shrink, rows.products),
        )

    zero = jnp.zeros(problem.rows.weight.shape[1:]), jax.tree.map(jnp.zeros_like, combined)
    value, gradient = sum_blocks(block, problem.rows, problem.blocks, zero)
    return -value.sum(), -pull_back(gradient)[0], ()


def _curvature(theta: Array, problem: HazardProblem, link: Link, causes: int) -> Array:
    """Stack the information and the design's cross-product, as [2, coefficients, coefficients].

    Both are sums of w·xx' over the person-periods, where x is what θ multiplies. The information
    leaves out how θ changes the shrinkage of the predictor.
    """
    terms, (size, intervals, regressors) = problem.terms, problem.terms.design.shape
    combined = _combine(theta, terms)

    def weights(rows: PersonPeriods) -> Array:
        eta, shrink = _predictor(combined, rows)
        outcome = competing.outcome(link, causes, eta, rows.failed, rows.weight)
        information = rows.weight * outcome.information * shrink**2
        return jnp.stack([information, rows.weight])

    def of_design(rows: PersonPeriods) -> Array:
        design = terms.design @ rows.regressors + jnp.tensordot(terms.pick, rows.varying, 1)
        flat = design.reshape(size, -1)
        return (flat * weights(rows).reshape(2, 1, -1)) @ flat.T

    def of_regressors(rows: PersonPeriods) -> Array:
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


def maximise(problem: HazardProblem, link: Link, causes: int = 1) -> HazardMaximum:
    """Maximise one sample's likelihood. With several `causes`, each has a block of intervals."""
    size = len(problem.start)

    def precondition(point: Iterate) -> tuple[Array, Array]:
        information, gram = both = _curvature(point.x, problem, link, causes)
        return inverse_factor(information + _RIDGE * jnp.eye(size) * (1 + gram)), both

    point, (information, gram), status, evaluations = minimise(
        lambda theta: _objective(theta, problem, link, causes),
        precondition,
        problem.start,
        report=jnp.zeros((2, size, size)),
        round_length=4,
        rounds=100,
    )
    return HazardMaximum(point.x, -point.value, information, gram, status, evaluations)


solve = Kernel(maximise)
"""`maximise`, compiled for a batch of problems."""
