"""Maximum likelihood for the linear mixed model of one marker or of a pair (equation 6).

A subject's measurements scatter with variance σ² about a path for each marker. The coefficients of
those paths, called terms, are normal with mean `path @ columns` and covariance Σ. Here `columns`
holds the subject's covariates, and `path` is the matrix of fixed effects. Subjects fall into groups
that each have a Σ: groups of strata in the model given the event time, and a single group in the
marginal model.

Each Σ is L·L' for a full square factor L. That reaches singular covariances, which small strata
have, and avoids the curved valleys that a triangular L meets when an early variance is near zero.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jc_jax.design.markers.summaries import Summaries
from jc_jax.likelihood.gaussian.marginal import marginal
from jc_jax.numerics.optimise import Iterate, inverse_factor, minimise
from jc_jax.numerics.status import Status
from jc_jax.runtime.arrays import stored
from jc_jax.runtime.kernel import sum_blocks
from jc_jax.runtime.loops import short_loop

_RIDGE = 1e-6
"""This ridge keeps the preconditioner finite for parameters that the data do not move."""
_LEAST_LOG_VARIANCE = -28.0
"""A log σ² below this, on the standard scale, means that the noise has vanished."""


class MixedRows(NamedTuple):
    """The data that differ between subjects, who lie on the last axis."""

    data: Summaries
    columns: Any
    """[columns, subjects]: the covariates on which the mean of the terms depends."""
    group: Any
    """[groups, subjects]: 1 in the row of the subject's group."""
    weight: Any


class MixedProblem(NamedTuple):
    """The data of one fit. The rows are cut into blocks, of which the first `blocks` are in use."""

    rows: MixedRows
    blocks: Any
    mean_map: Any
    """[markers, size, size]: it turns a marker's free means into its `size` entries of `path`."""
    free: Any
    """[groups, terms, terms]: 1 for the entries of each factor L that may differ from zero."""
    moments: Any
    """[groups, columns, columns]: the weighted sums of columns·columns'."""
    size: Any
    """[groups]: the sums of the weights."""
    start: Any
    """The parameters from which to begin, as `pack` lays them out."""


class GroupedModel(NamedTuple):
    """The parameters of a mixed model that has a covariance for each group of subjects."""

    fixed_effects: Float[Any, "... terms columns"]
    covariance: Float[Any, "... groups terms terms"]
    residual_variance: Float[Any, "... markers"]


class Termination(NamedTuple):
    """How one or more optimisations ended. A pair of markers that needed none has zeros."""

    status: Int[Any, "..."]
    evaluations: Int[Any, "..."]


MixedMaximum = tuple[GroupedModel, Termination]
"""A fitted mixed model, and how the optimisations behind it ended."""


class MixedSums(NamedTuple):
    """The log-likelihood and the parts of its derivatives, as weighted sums over the subjects."""

    value: Array
    path: Array
    """The derivative in the fixed effects."""
    noise: Array
    """The derivative in each log σ²."""
    noise_information: Array
    outer: Array
    """[terms², groups]: the sum of ss', where s is a subject's score in the mean of their terms."""
    precision: Array
    """[terms², groups]: the sum of the subjects' information about that mean."""


def pack(mean: Array, factor: Array, residual_variance: Array) -> Array:
    """Join the free means, the factors L and the log σ² into the optimiser's vector."""
    return jnp.concatenate([mean, factor.ravel(), jnp.log(residual_variance)])


def unpack(x: Array, problem: MixedProblem) -> tuple[Array, Array, Array]:
    """Split the optimiser's vector into the fixed effects, the factors L and the log σ²."""
    markers, free, _ = problem.mean_map.shape
    mean, factor, noise = jnp.split(x, [markers * free, len(x) - markers])
    path = (problem.mean_map * mean.reshape(markers, 1, free)).sum(axis=2)
    factor = factor.reshape(problem.free.shape) * problem.free
    return path.reshape(factor.shape[1], -1), factor, noise


def _times(a: Array, b: Array) -> Array:
    """The product of stacks of small matrices, written out so that XLA can fuse it."""
    return (a[..., None] * b[..., None, :, :]).sum(axis=-2)


def _block_sums(rows: MixedRows, path: Array, covariance: Array, variance: Array) -> MixedSums:
    """The sums over one block of subjects."""
    groups, terms, _ = covariance.shape
    by_subject = (covariance.reshape(groups, -1).T @ rows.group).reshape(terms, terms, -1)
    fit = marginal(rows.data, path @ rows.columns, by_subject, variance)
    member, score = (rows.group * rows.weight).T, stored(fit.score)
    return MixedSums(
        fit.log_density @ rows.weight,
        (score * rows.weight) @ rows.columns.T,
        fit.noise_score @ rows.weight,
        fit.noise_information @ rows.weight,
        (score[:, None] * score).reshape(terms * terms, -1) @ member,
        fit.precision.reshape(terms * terms, -1) @ member,
    )


def sums(
    rows: MixedRows, blocks: Any, path: Array, covariance: Array, variance: Array
) -> MixedSums:
    """The sums over all subjects, whose rows are cut into blocks."""
    (groups, terms, _), markers = covariance.shape, len(variance)
    shapes = (), path.shape, markers, markers, (terms**2, groups), (terms**2, groups)
    of_block = partial(_block_sums, path=path, covariance=covariance, variance=variance)
    return sum_blocks(of_block, rows, blocks, MixedSums(*map(jnp.zeros, shapes)))


class MixedCurvature(NamedTuple):
    """The sums from which the preconditioner is built."""

    precision: Array
    """[parts, groups, terms, terms]: `MixedSums.precision` for each part of a pseudo-likelihood."""
    excess: Array
    """[groups, terms, terms]: twice the objective's derivative in each covariance."""
    noise: Array
    """The information about each log σ²."""


class MixedDerivatives(NamedTuple):
    """The log-likelihood, its derivatives in the fixed effects and log σ², and its curvature."""

    value: Array
    path: Array
    noise: Array
    curvature: MixedCurvature


def _whole(
    problem: MixedProblem, path: Array, covariance: Array, variance: Array
) -> MixedDerivatives:
    """The derivatives of the ordinary likelihood, which takes the problem's markers jointly."""
    total = sums(problem.rows, problem.blocks, path, covariance, variance)
    precision, outer = (a.T.reshape(covariance.shape) for a in (total.precision, total.outer))
    curvature = MixedCurvature(precision[None], precision - outer, total.noise_information)
    return MixedDerivatives(total.value, total.path, total.noise, curvature)


def objective(
    x: Array, problem: MixedProblem, derivatives: Callable[..., MixedDerivatives] = _whole
) -> tuple[Array, Array, MixedCurvature]:
    """The negative log-likelihood, its gradient in the packed parameters x, and its curvature."""
    (path, factor, noise), pull_back = jax.vjp(lambda x: unpack(x, problem), x)
    covariance = _times(factor, factor.mT)
    value, by_path, by_noise, curvature = derivatives(problem, path, covariance, jnp.exp(noise))
    (gradient,) = pull_back((-by_path, _times(curvature.excess, factor), -by_noise))
    return -value, gradient, curvature


def _absolute(matrix: Array) -> Array:
    """Replace the eigenvalues of symmetric matrices by their absolute values.

    The matrix is multiplied by its sign, from Newton and Schulz's iteration. Eigenvalues under a
    hundredth of the largest come out too small, which does a preconditioner no harm.
    """
    sign = matrix * lax.rsqrt((matrix**2).sum(axis=(1, 2), keepdims=True) + 1e-300)
    sign = short_loop(0, 12, lambda _, s: 1.5 * s - 0.5 * _times(_times(s, s), s), sign)
    return _times(sign, matrix)


def _precondition(point: Iterate, problem: MixedProblem) -> tuple[Array, Array, Array]:
    """The preconditioner's blocks: for the free means, for each factor L, and for each log σ².

    They invert the expected information that would hold if the subjects of each group shared their
    visit times.
    """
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
    problem: MixedProblem, derivatives: Callable[..., MixedDerivatives] = _whole, parts: int = 1
) -> MixedMaximum:
    """Maximise the likelihood whose `derivatives` are given, which is a sum of `parts`.

    By default it is the ordinary likelihood. `composite.maximise` passes the pseudo-likelihood.
    """
    square, (markers, free, _) = problem.free.shape, problem.mean_map.shape
    blocks = (markers * free,) * 2, (square[0], *(square[1] ** 2,) * 2), (markers, 1, 1)
    point, _, status, evaluations = minimise(
        lambda x: objective(x, problem, derivatives),
        lambda point: (_precondition(point, problem), ()),
        problem.start,
        extra=MixedCurvature(*map(jnp.zeros, ((parts, *square), square, markers))),
        preconditioner=tuple(map(jnp.zeros, blocks)),
        round_length=8,
        rounds=150,
    )
    path, factor, noise = unpack(point.x, problem)
    # A true maximum may have σ² = 0. But if log σ² still has information there, the likelihood is
    # unbounded, and only rounding has stopped the search.
    unbounded = (noise < _LEAST_LOG_VARIANCE) & (point.extra.noise > 0.25)
    status = jnp.where(unbounded.any(), int(Status.NOT_FINITE), status)
    model = GroupedModel(path, _times(factor, factor.mT), jnp.exp(noise))
    return model, Termination(status, evaluations)
