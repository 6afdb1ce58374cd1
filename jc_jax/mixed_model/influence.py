"""How far each subject moves the maximum of a mixed model: H⁻¹ times their score.

H is the observed information. The parameters are laid end to end: the fixed effects, every entry of
the random effects' covariance Σ, and each residual variance as a multiple of its estimate.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jc_jax.design.markers.paths import block_diagonal
from jc_jax.design.markers.summaries import Summaries
from jc_jax.design.parameters import MixedParameters
from jc_jax.likelihood.gaussian.marginal import Marginal, marginal
from jc_jax.runtime import kernel
from jc_jax.runtime.resources import Resources

_AT_ONCE = 4096
"""The number of subjects whose derivatives are held in memory together."""
_ZERO = 1e-7
"""An eigenvalue of Σ below this is zero, once Σ is scaled by its diagonal plus the noise."""
_NO_NOISE = 1e-12
"""A residual variance below this, on the standard scale, counts as zero."""
_NO_INFORMATION = 1e-6
"""This information would give a standard error of a thousand times a parameter's natural size."""
_FLAT = 1e-8
"""An eigenvalue of the information, scaled to a unit diagonal, that counts as zero."""
_INVOLVED = 1e-4
"""A parameter is flat if more than this share of its squared movement is in flat directions."""


class MarkerData(NamedTuple):
    """The subjects' measurements, reduced to summaries, and their covariates."""

    data: Summaries
    columns: Float[np.ndarray, "columns subjects"]


class PairSensitivity(NamedTuple):
    """How a maximum responds to its data, and in which respects it is not a regular one."""

    log_likelihood: float
    """NaN if it or its derivatives cannot be computed, as when a search ran to zero noise."""
    response: Float[np.ndarray, "parameters parameters"]
    """H⁻¹. On a boundary it gives the movement along that boundary."""
    rank: int
    """The rank of Σ."""
    noiseless: Bool[np.ndarray, " markers"]
    """Whether each marker's residual variance is on the boundary at zero."""
    flat: MixedParameters
    """True for the parameters that can move with no loss of likelihood."""


def _block(subjects: MarkerData, model: Any) -> tuple[Marginal, Marginal]:
    """Each subject's `Marginal` in one block, and its derivatives in each log residual variance."""
    mean, covariance = model.fixed_effects @ subjects.columns, model.covariance[:, :, None]

    def along(direction: Any) -> tuple[Marginal, Marginal]:
        return jax.jvp(
            lambda variance: marginal(subjects.data, mean, covariance, variance),
            (model.residual_variance,),
            (direction,),
        )

    return jax.vmap(along, out_axes=(None, 0))(jnp.diag(model.residual_variance))


_blocks = kernel.Kernel(_block)


def _pieces(
    model: MixedParameters, subjects: MarkerData, resources: Resources
) -> Iterator[tuple[np.ndarray, Any, Any]]:
    """Yield the columns and both results of `_block`, for some thousands of subjects at a time."""
    size = kernel.block_size(_AT_ONCE)
    for first in range(0, subjects.columns.shape[1], _AT_ONCE):
        part = [
            array[..., first : first + _AT_ONCE] for array in (*subjects.data, subjects.columns)
        ]
        count = part[-1].shape[1]
        *data, columns = (kernel.in_blocks(a, count + -count % size, size, lead=0) for a in part)
        in_blocks = _blocks(MarkerData(Summaries(*data), columns), resources, (model,))
        fit, slope = jax.tree.map(partial(_joined, count=count), in_blocks)
        yield part[-1], fit, slope


def _joined(blocks: np.ndarray, count: int) -> np.ndarray:
    """Join blocks of subjects along the last axis, and drop the padding after `count`."""
    return np.moveaxis(blocks, 0, -2).reshape(*blocks.shape[1:-1], -1)[..., :count]


def _outer(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Each subject's outer product, flattened."""
    return (a[:, None] * b).reshape(len(a) * len(b), -1)


def _scores(columns: np.ndarray, fit: Any) -> Float[np.ndarray, "parameters subjects"]:
    """Each subject's derivatives of the log-likelihood in all the parameters."""
    spread = _outer(fit.score, fit.score) - fit.precision.reshape(-1, columns.shape[1])
    return np.concatenate([_outer(fit.score, columns), spread / 2, fit.noise_score])


def _information(columns: np.ndarray, fit: Any, slope: Any) -> np.ndarray:
    """Minus the Hessian of these subjects' log-likelihood, for symmetric changes in Σ.

    `fit` and `slope` are the results of `_block`. This is the observed information, because the
    expected one is wrong when dropout depends on earlier values.
    """
    (terms, count), size = fit.score.shape, len(columns)
    precision = fit.precision.reshape(-1, count)

    def kronecker(right: np.ndarray, rows: int, across: int) -> np.ndarray:
        """The sum over subjects of precision ⊗ right."""
        total = (precision @ right.T).reshape(terms, terms, rows, across)
        return total.swapaxes(1, 2).reshape(terms * rows, terms * across)

    mean = kronecker(_outer(columns, columns), size, size)
    across = kronecker(_outer(columns, fit.score), size, terms)
    spread = kronecker(_outer(fit.score, fit.score) - precision / 2, terms, terms)
    by_noise = slope.score @ fit.score.T - slope.precision.sum(axis=-1) / 2
    noise = -np.hstack([a.reshape(len(a), -1) for a in (slope.score @ columns.T, by_noise)])
    # In the variance and not its logarithm, so that a ridge of equal likelihood is straight.
    of_noise = np.diag(fit.noise_score.sum(axis=1)) - slope.noise_score.sum(axis=-1)
    return np.block([[np.block([[mean, across], [across.T, spread]]), noise.T], [noise, of_noise]])


def _split(vectors: np.ndarray, model: MixedParameters) -> MixedParameters:
    """Cut the first axis into the fields of `model`."""
    parts = zip(np.split(vectors, np.cumsum([a.size for a in model[:2]])), model, strict=True)
    return MixedParameters(*(part.reshape(*like.shape, *vectors.shape[1:]) for part, like in parts))


def _boundary(
    model: MixedParameters, random: np.ndarray, slope: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """Describe the directions in which Σ can move while it keeps its rank.

    The results are those changes of Σ, as columns; a term to add to the information; and the rank.
    The term is needed because singular matrices of one rank form a curved set. A move along that
    set is therefore also a move against the likelihood's `slope` out of it.
    """
    kept = np.flatnonzero(random)
    noise = model.residual_variance[kept // len(random.T)]
    covariance = model.covariance[np.ix_(kept, kept)]
    scale = np.sqrt(np.diag(covariance) + noise)
    eigenvalues, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    varies = eigenvalues > _ZERO
    axes, duals = np.zeros((2, random.size, len(kept)))
    axes[kept], duals[kept] = vectors * scale[:, None], vectors / scale[:, None]
    a, b = np.nonzero(np.tril(varies[:, None] | varies))
    changes = _outer(axes[:, a], axes[:, b]) + _outer(axes[:, b], axes[:, a])
    inverse = duals[:, varies] / eigenvalues[varies] @ duals[:, varies].T
    null = axes[:, ~varies] @ duals[:, ~varies].T
    return changes, -2 * np.kron(null.T @ slope @ null, inverse), int(varies.sum())


def sensitivity(
    model: MixedParameters,
    subjects: MarkerData,
    mean_maps: Float[np.ndarray, "markers size size"],
    random: Bool[np.ndarray, "markers width"],
    resources: Resources,
) -> PairSensitivity:
    """Invert the information at a maximum, in the directions in which the model can move."""
    size = sum(field.size for field in model)
    value, gradient, information = 0.0, np.zeros(size), np.zeros((size, size))
    noise_information = np.zeros(len(random))
    with np.errstate(over="ignore", invalid="ignore"):
        for columns, fit, slope in _pieces(model, subjects, resources):
            value += fit.log_density.sum()
            gradient += _scores(columns, fit).sum(axis=1)
            information += _information(columns, fit, slope)
            noise_information += fit.noise_information.sum(axis=1)
    if not np.isfinite(information).all():
        value, gradient[:], information[:] = np.nan, 0.0, 0.0

    changes, added, rank = _boundary(model, random, _split(gradient, model).covariance)
    spread = slice(model.fixed_effects.size, size - len(random))
    information[spread, spread] += added
    noiseless = (noise_information < _NO_INFORMATION) | (model.residual_variance < _NO_NOISE)
    means = [mean_map[:, mean_map.any(axis=0)] for mean_map in mean_maps]
    free = block_diagonal([*means, changes, np.eye(len(random))[:, ~noiseless]])
    free /= np.sqrt(np.abs((free * (information @ free)).sum(axis=0)).clip(_NO_INFORMATION))
    eigenvalues, vectors = np.linalg.eigh(free.T @ information @ free)
    directions, sound = free @ vectors, eigenvalues > _FLAT
    flat = (directions[:, ~sound] ** 2).sum(axis=1) > _INVOLVED * (directions**2).sum(axis=1)
    response = directions[:, sound] / eigenvalues[sound] @ directions[:, sound].T
    return PairSensitivity(float(value), response, rank, noiseless, _split(flat, model))


def influence(
    model: MixedParameters, subjects: MarkerData, response: np.ndarray, resources: Resources
) -> MixedParameters:
    """The derivative of the maximum in each subject's weight, with subjects on the last axis."""
    scores = [_scores(columns, fit) for columns, fit, _ in _pieces(model, subjects, resources)]
    path, covariance, share = _split(response @ np.hstack(scores), model)
    return MixedParameters(path, covariance, share * model.residual_variance[:, None])
