"""The preconditioner of the markers' parameters if Σ = ΛΛ' + D. It is linear in the markers.

If the factors f were seen, each marker would be a regression of its own on them, and the
information would be block-diagonal. What is lost by not seeing them is their mean and their
covariance, which the model fixes at 0 and I. Those few directions move all markers at once, and
are added as further rows.

For one subject and one marker, B is the design of the trend at the visits, V = BDB' + σ²I is the
covariance of the values given f, and A = B'V⁻¹B is the precision of the estimated path.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jc_jax.design.markers.densities import small_matrix, stacked
from jc_jax.design.markers.effects import factors_given
from jc_jax.design.parameters import MixedParameters
from jc_jax.likelihood.coordinates import Position, taken
from jc_jax.likelihood.hessian import Preconditioner, inverse_root
from jc_jax.likelihood.study.likelihood import Likelihood


class MarkerSums(NamedTuple):
    """For each marker, weighted sums over the subjects."""

    regression: Float[np.ndarray, "markers width width regressors regressors"]
    """The sum of A ⊗ E(ee' | markers), for the regressors e: the subject's covariates, then f."""
    squares: Float[np.ndarray, "markers width width width width"]
    """The sum of A ⊗ A."""
    with_noise: Float[np.ndarray, "markers width width"]
    """The sum of B'V⁻²B."""
    noise: Float[np.ndarray, " markers"]
    """The sum of tr V⁻²."""
    measured: Float[np.ndarray, " markers"]
    """The number of subjects who have a value."""

    @classmethod
    def of(cls, likelihood: Likelihood, position: Position) -> "MarkerSums":
        """Add the subjects up, some at a time."""
        parts, markers = [], position.markers
        variance = markers.residual_variance[:, None]
        for data, columns, weight in likelihood.in_chunks(position.parameters):
            factors, root = factors_given(markers, data, columns), small_matrix(data.root)
            mean, inverse = np.vstack([columns, factors.mean]), factors.densities.inverse
            second = mean.T[:, :, None] * mean.T[:, None]
            second[:, len(columns) :, len(columns) :] += factors.root @ factors.root.mT
            flat = factors.precision.reshape(len(variance), -1, len(weight))
            square = inverse @ inverse
            # The summary of a marker has a row for each term. Each value beyond that number adds
            # 1/σ⁴ to the trace, and each one short of it takes off what a row of zeros has added.
            trace = np.trace(square) + (data.count - len(root)) / variance**2
            parts.append(
                cls(
                    np.tensordot(factors.precision, second * weight[:, None, None], 1),
                    ((flat * weight) @ flat.mT).reshape(len(flat), *root.shape * 2),
                    np.moveaxis(stacked(root.T @ square @ root) @ weight, 2, 0),
                    np.where(data.count > 0, trace, 0).clip(0) @ weight,
                    (data.count > 0) @ weight,
                )
            )
        return cls(*(np.sum(field, axis=0) for field in zip(*parts, strict=True)))

    @property
    def mean_precision(self) -> Float[np.ndarray, "markers width width"]:
        """The mean of A over the subjects who have a value."""
        return self.regression[..., 0, 0] / self.measured.clip(1e-9)[:, None, None]


def marker_preconditioner(
    likelihood: Likelihood, position: Position, gradient: MixedParameters
) -> Preconditioner:
    """The rows of a sparse preconditioner that move the means, Λ, D and the residual SDs."""
    from scipy import sparse

    sums, size = MarkerSums.of(likelihood, position), len(position.x)
    loadings, _ = position.layout.blocks["covariance"].places
    # A factor with no loadings is not yet in use. Rounding would set it going.
    loadings = np.where(taken(position.x, loadings).any(axis=0), loadings, -1)
    return sparse.vstack(
        [
            _inverse_roots(*_of_regressions(position, loadings, sums), size),
            _inverse_roots(*_of_variances(position, sums, gradient), size),
            *_moves_of_factors(likelihood, position, loadings),
        ]
    )


def _of_regressions(
    position: Position, loading_places: np.ndarray, sums: MarkerSums
) -> tuple[np.ndarray, np.ndarray]:
    """The information about each marker's means and loadings, and their places in the vector."""
    means, factors = position.layout.blocks["fixed_effects"], loading_places.shape[1]
    markers, width, columns, count = means.constraint.bases.shape
    size = columns + factors
    jacobian = np.zeros((markers, width, size, count + width * factors))
    jacobian[:, :, :columns, :count] = means.constraint.bases
    jacobian[:, :, columns:, count:] = np.eye(width * factors).reshape(width, factors, -1)
    jacobian = jacobian.reshape(markers, width * size, -1)
    information = sums.regression.swapaxes(2, 3).reshape(markers, width * size, -1)
    places = np.c_[means.places, loading_places.reshape(markers, -1)]
    return jacobian.mT @ information @ jacobian, places


def _of_variances(
    position: Position, sums: MarkerSums, gradient: MixedParameters
) -> tuple[np.ndarray, np.ndarray]:
    """The information about each marker's root of D and its σ, and their places in the vector.

    For two changes δV and δV' of V, it is ½ tr(V⁻¹ δV V⁻¹ δV'). At a boundary that vanishes, and
    the size of the gradient in D or σ², which is added, is all that is left.
    """
    x, blocks = position.x, position.layout.blocks
    (_, root_places), of_sds = blocks["covariance"].places, blocks["residual_variance"]
    width, sd = root_places.shape[1], of_sds.entries(x)
    first, second = np.triu_indices(width)
    units = np.zeros((len(first), width, width))
    units[range(len(first)), first, second] = units[range(len(first)), second, first] = 1
    changes = units @ taken(x, root_places)[:, None]
    changes = changes + changes.mT  # Those of D, for a unit change in each entry of its root.
    roots, vectors = np.linalg.eigh(gradient.covariance.blocks + gradient.covariance.blocks.mT)
    steepness = vectors * np.abs(roots)[:, None] @ vectors.mT + 1e-6 * sums.regression[..., 0, 0]
    information = np.zeros((len(sd), len(units) + 1, len(units) + 1))
    information[:, :-1, :-1] = np.einsum("pabcd,pjbc,pkda->pjk", sums.squares, changes, changes) / 2
    information[:, :-1, :-1] += np.einsum("pab,jbc,kca->pjk", steepness, units, units)
    cross = sd[:, None] * np.einsum("pab,pjab->pj", sums.with_noise, changes)
    information[:, -1, :-1] = information[:, :-1, -1] = cross
    information[:, -1, -1] = 2 * sd**2 * sums.noise + 2 * np.abs(gradient.residual_variance)
    # With one value a subject, nothing tells σ from D.
    information *= 1 + 1e-3 * np.eye(len(units) + 1)
    return information, np.c_[root_places[:, first, second], of_sds.places]


def _inverse_roots(information: np.ndarray, places: np.ndarray, size: int) -> Preconditioner:
    """The rows for each marker's block. A hundredth of a subject bounds those of an empty one."""
    is_free, count = places >= 0, places.shape[1]
    kept = information * is_free[:, :, None] * is_free[:, None] + 0.01 * np.eye(count)
    return _sparse_rows(np.concatenate(inverse_root(kept)), places.repeat(count, axis=0), size)


def _moves_of_factors(
    likelihood: Likelihood, position: Position, loading_places: np.ndarray
) -> tuple[Preconditioner, Preconditioner]:
    """The rows that shift f by each covariate, and those that change its covariance, by one SE."""
    size, weight = len(position.x), likelihood.real_weight
    sigma, means = position.markers.covariance, position.layout.blocks["fixed_effects"]
    used = likelihood.design.paths.path_columns
    columns, bases = likelihood.cohort.columns[used], means.constraint.bases[:, :, used]
    shifts = inverse_root((columns * weight) @ columns.T + np.eye(len(used)))
    of_means = np.einsum("pacm,pak,jc->kjpm", bases, sigma.by_marker, shifts, optimize=True)
    shifting = _sparse_rows(of_means.reshape(-1, means.places.size), means.places.ravel(), size)

    first, second = np.triu_indices(sigma.loadings.shape[1])
    step = np.where(first == second, 0.125**0.5, 0.5)[:, None] / np.sqrt(weight.sum())
    values = step * np.hstack([sigma.loadings.T[first], sigma.loadings.T[second]])
    places = np.hstack([loading_places.T[second], loading_places.T[first]])
    return shifting, _sparse_rows(values, places, size)


def _sparse_rows(values: np.ndarray, places: np.ndarray, size: int) -> Preconditioner:
    """Put each row's values at their places, of which −1 is none. Two at one place add up."""
    from scipy import sparse

    row, column = np.broadcast_arrays(np.arange(len(values))[:, None], places)
    is_free = column >= 0
    return sparse.csr_array((values[is_free], (row[is_free], column[is_free])), (len(values), size))
