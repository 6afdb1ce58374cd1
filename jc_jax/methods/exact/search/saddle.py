"""A zero in a root of Σ or in an SD has no gradient, even if the variance wants to grow."""

import numpy as np

from jc_jax.design.markers.covariance import Factored
from jc_jax.design.parameters import MixedParameters, StandardParameters
from jc_jax.likelihood.coordinates import Position, inverse_root, locate
from jc_jax.likelihood.study.likelihood import Likelihood, State
from jc_jax.methods.exact.search.factor_curvature import sums

_SADDLE, _AMONG_MANY = 1e-3, 0.05
"""The score statistic at which a variance of zero is worth another try."""


def off_saddle(likelihood: Likelihood, state: State) -> Position | None:
    """A point beside the saddle, if this is one."""
    at, slope = state.position.parameters, state.evaluation.marker_gradient
    if isinstance(state.position.markers.covariance, Factored):
        freed = _with_factors(likelihood, at, slope)
    else:
        freed = _whole(likelihood, state)
    return freed and locate(likelihood.design, at._replace(markers=freed))


def _whole(likelihood: Likelihood, state: State) -> MixedParameters | None:
    design, evaluation, at = likelihood.design, state.evaluation, state.position.markers
    size, random = likelihood.real_weight.sum(), np.flatnonzero(design.paths.random)
    unit = np.zeros((len(random), design.paths.terms))
    unit[:, random] = inverse_root(evaluation.precision[np.ix_(random, random)] / size)
    slopes, vectors = np.linalg.eigh(unit @ evaluation.marker_gradient.covariance @ unit.T)
    least = _AMONG_MANY if likelihood.is_large else _SADDLE
    growth = 2 * slopes[-1] / size * (slopes[-1] > least * np.sqrt(size / 2))
    direction = vectors[:, -1] @ unit
    measurements = likelihood.summaries.count @ likelihood.real_weight
    typical = 1 / np.diag(evaluation.precision / size)[:: design.paths.width]
    score = evaluation.marker_gradient.residual_variance * typical / np.sqrt(measurements)
    noise = np.where((score > least) & (at.residual_variance < 1e-6 * typical), 0.01, 0.0)
    noise *= np.isin(np.arange(len(noise)), design.paths.noisy)
    if not (growth or noise.any()):
        return None
    covariance = at.covariance + growth * np.outer(direction, direction)
    return MixedParameters(at.fixed_effects, covariance, at.residual_variance + noise * typical)


def _with_factors(
    likelihood: Likelihood, at: StandardParameters, slope: MixedParameters
) -> MixedParameters | None:
    """The same for each marker's block of D."""
    assert at.markers is not None
    sigma = at.markers.covariance
    assert isinstance(sigma, Factored)
    assert isinstance(slope.covariance, Factored)
    paths, total = likelihood.design.paths, sums(likelihood, at)
    both, size = paths.random[:, :, None] & paths.random[:, None], total.measured.clip(1)
    unit = inverse_root(total.precision * both + 1e-6 * np.eye(paths.width)) * paths.random[:, None]
    gradient = (slope.covariance.blocks + slope.covariance.blocks.mT) / 2
    slopes, vectors = np.linalg.eigh(unit @ gradient @ unit.mT)
    direction, wants = (vectors[:, :, -1:] * unit).sum(axis=1), slopes[:, -1]
    pull = (total.precision @ direction[..., None])[..., 0]
    is_zero = np.einsum("pa,pab,pb->p", pull, sigma.blocks, pull) < 1e-4
    growth = 2 * wants / size * (is_zero & (wants > _AMONG_MANY * np.sqrt(size / 2)))
    variance, typical = at.markers.residual_variance, 1 / total.precision[:, 0, 0].clip(1e-6)
    score = slope.residual_variance * typical / np.sqrt(size)
    noise = 0.01 * typical * ((score > _AMONG_MANY) & (variance < 1e-6 * typical))
    if not (growth.any() or noise[paths.noisy].any()):
        return None
    blocks = sigma.blocks + growth[:, None, None] * direction[:, :, None] * direction[:, None]
    return MixedParameters(
        at.markers.fixed_effects, sigma._replace(blocks=blocks), variance + noise
    )
