"""How far each subject moves the maximum of a mixed model: H⁻¹ times their score.

The parameters are the natural ones, laid end to end: the mean paths, every entry of Σ, and each
residual variance as a multiple of its estimate.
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
_ZERO = 1e-7
"""A variance that counts as none, as a share of its own and its marker's residual variance."""
_NO_NOISE = 1e-12
_NO_INFORMATION = 1e-6
"""It would give a standard error of a thousand times the parameter's natural size."""
_FLAT = 1e-8
"""An eigenvalue of the information, scaled to a unit diagonal, that counts as zero."""
_INVOLVED = 1e-4


class Subjects(NamedTuple):
    """The data of one fit."""

    data: Summaries
    columns: Float[np.ndarray, "columns subjects"]


class Sensitivity(NamedTuple):
    """A maximum's response to its data, and where it has none that is regular."""

    log_likelihood: float
    """NaN if it or its derivatives cannot be computed, as when a search ran to no noise at all."""
    response: Float[np.ndarray, "parameters parameters"]
    """H⁻¹. On a boundary it gives the movement along that boundary."""
    rank: int
    """Of Σ."""
    noiseless: Bool[np.ndarray, " markers"]
    flat: MixedParameters
    """True for the parameters that can move with no loss of likelihood."""


def _block(subjects: Subjects, model: Any) -> tuple[Marginal, Marginal]:
    """The likelihood's terms, and their derivatives in each log residual variance."""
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
    model: MixedParameters, subjects: Subjects, resources: Resources
) -> Iterator[tuple[np.ndarray, Any, Any]]:
    """The columns and `_block` of some thousand subjects at a time."""
    size = kernel.block_size(_AT_ONCE)
    for first in range(0, subjects.columns.shape[1], _AT_ONCE):
        part = [
            array[..., first : first + _AT_ONCE] for array in (*subjects.data, subjects.columns)
        ]
        count = part[-1].shape[1]
        *data, columns = (kernel.in_blocks(a, count + -count % size, size, lead=0) for a in part)
        found = _blocks(Subjects(Summaries(*data), columns), resources, (model,))
        fit, slope = jax.tree.map(partial(_joined, count=count), found)
        yield part[-1], fit, slope


def _joined(blocks: np.ndarray, count: int) -> np.ndarray:
    return np.moveaxis(blocks, 0, -2).reshape(*blocks.shape[1:-1], -1)[..., :count]


def _outer(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Each subject's outer product, flattened."""
    return (a[:, None] * b).reshape(len(a) * len(b), -1)


def _scores(columns: np.ndarray, fit: Any) -> Float[np.ndarray, "parameters subjects"]:
    spread = _outer(fit.score, fit.score) - fit.precision.reshape(-1, columns.shape[1])
    return np.concatenate([_outer(fit.score, columns), spread / 2, fit.noise_score])


def _information(columns: np.ndarray, fit: Any, slope: Any) -> np.ndarray:
    """Minus the Hessian, for symmetric changes in Σ.

    It is the observed one: the expected one is wrong when dropout follows earlier values.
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
    own = np.diag(fit.noise_score.sum(axis=1)) - slope.noise_score.sum(axis=-1)
    return np.block([[np.block([[mean, across], [across.T, spread]]), noise.T], [noise, own]])


def _split(vectors: np.ndarray, model: MixedParameters) -> MixedParameters:
    """Cut the first axis into the fields of `model`."""
    parts = zip(np.split(vectors, np.cumsum([a.size for a in model[:2]])), model, strict=True)
    return MixedParameters(*(part.reshape(*like.shape, *vectors.shape[1:]) for part, like in parts))


def _boundary(
    model: MixedParameters, random: np.ndarray, slope: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """The changes in Σ that keep its rank, as columns; their added information; and the rank.

    Singular matrices of one rank form a curved set, so a move along it is also a move against
    the likelihood's `slope` out of the set.
    """
    own = np.flatnonzero(random)
    scale = np.sqrt(np.diag(model.covariance)[own] + model.residual_variance[own // len(random.T)])
    roots, vectors = np.linalg.eigh(model.covariance[np.ix_(own, own)] / scale / scale[:, None])
    varies = roots > _ZERO
    axes, duals = np.zeros((2, random.size, len(own)))
    axes[own], duals[own] = vectors * scale[:, None], vectors / scale[:, None]
    a, b = np.nonzero(np.tril(varies[:, None] | varies))
    changes = _outer(axes[:, a], axes[:, b]) + _outer(axes[:, b], axes[:, a])
    inverse = duals[:, varies] / roots[varies] @ duals[:, varies].T
    null = axes[:, ~varies] @ duals[:, ~varies].T
    return changes, -2 * np.kron(null.T @ slope @ null, inverse), int(varies.sum())


def sensitivity(
    model: MixedParameters,
    subjects: Subjects,
    mean_maps: Float[np.ndarray, "markers size size"],
    random: Bool[np.ndarray, "markers width"],
    resources: Resources,
) -> Sensitivity:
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
    means = [own[:, own.any(axis=0)] for own in mean_maps]
    free = block_diagonal([*means, changes, np.eye(len(random))[:, ~noiseless]])
    free /= np.sqrt(np.abs((free * (information @ free)).sum(axis=0)).clip(_NO_INFORMATION))
    roots, vectors = np.linalg.eigh(free.T @ information @ free)
    directions, sound = free @ vectors, roots > _FLAT
    flat = (directions[:, ~sound] ** 2).sum(axis=1) > _INVOLVED * (directions**2).sum(axis=1)
    response = directions[:, sound] / roots[sound] @ directions[:, sound].T
    return Sensitivity(float(value), response, rank, noiseless, _split(flat, model))


def influence(
    model: MixedParameters, subjects: Subjects, response: np.ndarray, resources: Resources
) -> MixedParameters:
    """The derivative of the maximum in each subject's weight, with subjects on the last axis."""
    scores = [_scores(columns, fit) for columns, fit, _ in _pieces(model, subjects, resources)]
    path, covariance, share = _split(response @ np.hstack(scores), model)
    return MixedParameters(path, covariance, share * model.residual_variance[:, None])
