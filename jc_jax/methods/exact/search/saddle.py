"""Leaving a saddle point at which a variance is zero.

A variance is the square of a free number, so at zero that number has no gradient, even if the
likelihood rises with the variance. The gradient in the variance itself shows whether it does. If
its score statistic is large enough, the variance is given a step of Fisher's scoring.
"""

import numpy as np

from jc_jax.design.markers.covariance import Factored
from jc_jax.design.parameters import MixedParameters
from jc_jax.likelihood.coordinates import Position, locate
from jc_jax.likelihood.hessian import inverse_root
from jc_jax.likelihood.study.point import EvaluatedPoint
from jc_jax.methods.exact.search.factor_preconditioner import MarkerSums
from jc_jax.methods.exact.search.objective import Objective

_SADDLE, _AMONG_MANY = 1e-3, 0.05
"""The score statistic at which a variance of zero is worth another try, in a small model and in a
large one."""


def off_saddle(objective: Objective, point: EvaluatedPoint, near: float = 0.0) -> Position | None:
    """A position beside the point if that is a saddle, and else None.

    If the optimiser stopped `near` the maximum, a score statistic of that size shows nothing.
    """
    least = max(_AMONG_MANY if objective.is_large else _SADDLE, 3 * near)
    freeing = _with_factors if point.position.layout.has_factors else _with_whole_covariance
    if (freed := freeing(objective, point, least)) is None:
        return None
    return locate(objective.likelihood.design, point.position.parameters._replace(markers=freed))


def _with_whole_covariance(
    objective: Objective, point: EvaluatedPoint, least: float
) -> MixedParameters | None:
    """Let Σ grow in the direction with the highest score, and any residual variance of zero too."""
    paths, weight = objective.likelihood.design.paths, objective.likelihood.real_weight
    at, sums = point.position.markers, point.sums
    size, random = weight.sum(), np.flatnonzero(paths.random)
    gradient, precision = sums.marker_gradient, sums.precision / size

    unit = np.zeros((len(random), paths.terms))
    unit[:, random] = inverse_root(precision[np.ix_(random, random)])
    slopes, vectors = np.linalg.eigh(unit @ gradient.covariance @ unit.T)
    growth = 2 * slopes[-1] / size * (slopes[-1] > least * np.sqrt(size / 2))
    direction = vectors[:, -1] @ unit

    measurements = objective.likelihood.cohort.data.count @ weight
    typical = 1 / np.diag(precision)[:: paths.width]
    score = gradient.residual_variance * typical / np.sqrt(measurements)
    noise = np.where((score > least) & (at.residual_variance < 1e-6 * typical), 0.01, 0.0)
    noise *= np.isin(np.arange(len(noise)), paths.noisy)
    if not (growth or noise.any()):
        return None
    covariance = at.covariance + growth * np.outer(direction, direction)
    return MixedParameters(at.fixed_effects, covariance, at.residual_variance + noise * typical)


def _with_factors(
    objective: Objective, point: EvaluatedPoint, least: float
) -> MixedParameters | None:
    """Let each singular block of D grow, for Σ = ΛΛ' + D, and any residual variance of zero too."""
    paths = objective.likelihood.design.paths
    at, gradient = point.position.markers, point.sums.marker_gradient
    sums = MarkerSums.of(objective.likelihood, point.position)
    size, precision = sums.measured.clip(1), sums.mean_precision

    both = paths.random[:, :, None] & paths.random[:, None]
    unit = inverse_root(precision * both + 1e-6 * np.eye(paths.width)) * paths.random[:, None]
    of_blocks = (gradient.covariance.blocks + gradient.covariance.blocks.mT) / 2
    slopes, vectors = np.linalg.eigh(unit @ of_blocks @ unit.mT)
    direction, slope = (vectors[:, :, -1:] * unit).sum(axis=1), slopes[:, -1]
    pull = (precision @ direction[..., None])[..., 0]
    is_zero = np.einsum("pa,pab,pb->p", pull, at.covariance.blocks, pull) < 1e-4
    growth = 2 * slope / size * (is_zero & (slope > least * np.sqrt(size / 2)))

    typical = 1 / precision[:, 0, 0].clip(1e-6)
    score = gradient.residual_variance * typical / np.sqrt(size)
    noise = 0.01 * typical * ((score > least) & (at.residual_variance < 1e-6 * typical))
    if not (growth.any() or noise[paths.noisy].any()):
        return None
    added = growth[:, None, None] * direction[:, :, None] * direction[:, None]
    covariance = Factored(at.covariance.loadings, at.covariance.blocks + added)
    return MixedParameters(at.fixed_effects, covariance, at.residual_variance + noise)
