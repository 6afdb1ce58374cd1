"""Maximum likelihood for the mixed model of one marker or of a pair (equation 6).

The same code fits the model given the event time, with a covariance for each group of strata,
and the marginal model, with one group.

Each covariance is L·L' for a full square L. That reaches singular covariances, which small strata
have, and avoids the curved valleys that a triangular L meets when an early variance is near zero.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jc_jax.design.markers.summaries import Summaries
from jc_jax.likelihood.gaussian.marginal import marginal
from jc_jax.numerics.optimise import Point, inverse_factor, minimise
from jc_jax.numerics.status import Status
from jc_jax.runtime.arrays import stored
from jc_jax.runtime.kernel import sum_blocks
from jc_jax.runtime.loops import short_loop

_RIDGE = 1e-6
_LEAST_LOG_VARIANCE = -28.0


class Rows(NamedTuple):
    """Subjects on the last axis. A kernel takes them cut into blocks."""

    data: Summaries
    columns: Any
    """[columns, subjects]: the mean coefficients are `path @ columns`."""
    group: Any
    """[groups, subjects]: 1 in the row of the subject's covariance."""
    weight: Any


class Problem(NamedTuple):
    """One fit."""

    rows: Rows
    blocks: Any
    mean_map: Any
    """[markers, width × columns, same]: turns free parameters into each marker's `path`."""
    free: Any
    """[groups, terms, terms]: the entries of each factor that may move."""
    moments: Any
    """[groups, columns, columns]: the weighted sums of columns·columns'."""
    size: Any
    """[groups]: the sums of the weights."""
    start: Any


class Fitted(NamedTuple):
    """The maximum."""

    path: Any
    covariance: Any
    residual_variance: Any
    log_likelihood: Any
    status: Any
    evaluations: Any


class Sums(NamedTuple):
    """The log-likelihood's derivatives in the natural parameters, and its information."""

    value: Array
    path: Array
    noise: Array
    noise_information: Array
    outer: Array
    precision: Array


def pack(mean: Array, factor: Array, residual_variance: Array) -> Array:
    """Lay out the free means, the factors [groups, terms, terms] and the variances."""
    return jnp.concatenate([mean, factor.ravel(), jnp.log(residual_variance)])


def unpack(x: Array, problem: Problem) -> tuple[Array, Array, Array]:
    """The mean paths, the factors and the log residual variances."""
    markers, free, _ = problem.mean_map.shape
    mean, factor, noise = jnp.split(x, [markers * free, len(x) - markers])
    path = (problem.mean_map * mean.reshape(markers, 1, free)).sum(axis=2)
    factor = factor.reshape(problem.free.shape) * problem.free
    return path.reshape(factor.shape[1], -1), factor, noise


def _times(a: Array, b: Array) -> Array:
    return (a[..., None] * b[..., None, :, :]).sum(axis=-2)


def _block_sums(rows: Rows, path: Array, covariance: Array, variance: Array) -> Sums:
    groups, terms, _ = covariance.shape
    own = (covariance.reshape(groups, -1).T @ rows.group).reshape(terms, terms, -1)
    fit = marginal(rows.data, path @ rows.columns, own, variance)
    member, score = (rows.group * rows.weight).T, stored(fit.score)
    return Sums(
        fit.log_density @ rows.weight,
        (score * rows.weight) @ rows.columns.T,
        fit.noise_score @ rows.weight,
        fit.noise_information @ rows.weight,
        (score[:, None] * score).reshape(terms * terms, -1) @ member,
        fit.precision.reshape(terms * terms, -1) @ member,
    )


def sums(rows: Rows, blocks: Any, path: Array, covariance: Array, variance: Array) -> Sums:
    """Add up over the blocks of subjects."""
    (groups, terms, _), markers = covariance.shape, len(variance)
    shapes = (), path.shape, markers, markers, (terms**2, groups), (terms**2, groups)
    zero = Sums(*map(jnp.zeros, shapes))
    return sum_blocks(lambda own: _block_sums(own, path, covariance, variance), rows, blocks, zero)


class Curvature(NamedTuple):
    """What the preconditioner needs of the sums. The likelihood is a sum of `parts`."""

    precision: Array
    """[parts, groups, terms, terms]"""
    excess: Array
    """[groups, terms, terms]: twice the objective's derivative in each covariance."""
    noise: Array


Derivatives = tuple[Array, Array, Array, Curvature]
"""The log-likelihood, its derivatives in the path and the log variances, and the rest."""


def _whole(problem: Problem, path: Array, covariance: Array, variance: Array) -> Derivatives:
    found = sums(problem.rows, problem.blocks, path, covariance, variance)
    precision, outer = (a.T.reshape(covariance.shape) for a in (found.precision, found.outer))
    curvature = Curvature(precision[None], precision - outer, found.noise_information)
    return found.value, found.path, found.noise, curvature


def objective(
    x: Array, problem: Problem, derivatives: Callable[..., Derivatives] = _whole
) -> tuple[Array, Array, Curvature]:
    """The negative log-likelihood, its gradient, and what its curvature needs."""
    (path, factor, noise), pull_back = jax.vjp(lambda x: unpack(x, problem), x)
    covariance = _times(factor, factor.mT)
    value, by_path, by_noise, curvature = derivatives(problem, path, covariance, jnp.exp(noise))
    (gradient,) = pull_back((-by_path, _times(curvature.excess, factor), -by_noise))
    return -value, gradient, curvature


def _absolute(matrix: Array) -> Array:
    """Symmetric matrices with their eigenvalues made positive, by Newton and Schulz's iteration.

    Eigenvalues under a hundredth of the largest come out too small, which does no harm here.
    """
    sign = matrix * lax.rsqrt((matrix**2).sum(axis=(1, 2), keepdims=True) + 1e-300)
    sign = short_loop(0, 12, lambda _, s: 1.5 * s - 0.5 * _times(_times(s, s), s), sign)
    return _times(sign, matrix)


def _precondition(point: Point, problem: Problem) -> tuple[Array, Array, Array]:
    """By the information that holds if the subjects of a group share their visit times."""
    groups, terms, _ = problem.free.shape
    markers, free, _ = problem.mean_map.shape
    total, excess, noise = point.extra
    _, factor, _ = unpack(point.x, problem)
    average = total / jnp.maximum(problem.size, 1e-300)[:, None, None]

    path = jnp.einsum("gab,gcd->acbd", average.sum(axis=0), problem.moments)
    path = path.reshape(markers, free, markers, free)
    path = jnp.einsum("pfx,pfqg,qgy->pxqy", problem.mean_map, path, problem.mean_map)

    # Turning a factor's columns leaves Σ as it is. The second term makes that as stiff as the
    # other moves. At a singular Σ the information vanishes, and the slope in Σ takes its place.
    loaded = _times(average, factor)
    stiffness = _times(_times(total, factor), loaded.mT).sum(axis=0) + _absolute(excess)
    information = jnp.einsum("sgac,sgij->gaicj", total, _times(factor.mT, loaded))
    information += stiffness[:, :, None, :, None] * jnp.eye(terms)[:, None, :]
    moves = problem.free.reshape(groups, -1, 1)
    information = information.reshape(groups, terms**2, -1) * moves * moves.mT

    def ridged(block: Array) -> Array:
        return block + _RIDGE * jnp.eye(block.shape[-1]) * (1 + 1e-3 * block)

    path, information = ridged(path.reshape(markers * free, -1)), ridged(information)
    return (
        inverse_factor(path),
        inverse_factor(information),
        lax.rsqrt(ridged(noise[:, None, None])),
    )


def maximise(
    problem: Problem, derivatives: Callable[..., Derivatives] = _whole, parts: int = 1
) -> Fitted:
    """Maximise the likelihood whose `derivatives` are given: by default, the whole one."""
    square, (markers, free, _) = problem.free.shape, problem.mean_map.shape
    blocks = (markers * free,) * 2, (square[0], *(square[1] ** 2,) * 2), (markers, 1, 1)
    point, _, status, evaluations = minimise(
        lambda x: objective(x, problem, derivatives),
        lambda point: (_precondition(point, problem), ()),
        problem.start,
        extra=Curvature(*map(jnp.zeros, ((parts, *square), square, markers))),
        preconditioner=tuple(map(jnp.zeros, blocks)),
        round_length=8,
        rounds=150,
    )
    path, factor, noise = unpack(point.x, problem)
    # A maximum may have no noise. But if the likelihood still bends there, it is unbounded, and
    # only rounding has stopped the search.
    unbounded = (noise < _LEAST_LOG_VARIANCE) & (point.extra.noise > 0.25)
    status = jnp.where(unbounded.any(), int(Status.NOT_FINITE), status)
    return Fitted(
        path, _times(factor, factor.mT), jnp.exp(noise), -point.value, status, evaluations
    )
