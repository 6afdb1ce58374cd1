"""The curvature of a model with factors, in a form that grows in proportion to the markers.

If the factors were seen, each marker would be a regression of its own on them, and the
information would be block-diagonal. What they are not seen for is their mean and their
covariance, which the model fixes at 0 and I. Those few directions move all markers at once, and
are added as further rows.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jc_jax.design.markers.alone import joined, small
from jc_jax.design.markers.covariance import Factored
from jc_jax.design.markers.effects import factors_given
from jc_jax.design.parameters import MixedParameters, StandardParameters
from jc_jax.likelihood.coordinates import Position, inverse_root
from jc_jax.likelihood.maximum import FactorLayout, taken
from jc_jax.likelihood.study.likelihood import Likelihood


class Sums(NamedTuple):
    """Weighted sums over the subjects, with the regressors e = (d, f) and the precisions A."""

    regression: Float[np.ndarray, "markers width width regressors regressors"]
    """A ⊗ E(ee' | x)"""
    squares: Float[np.ndarray, "markers width width width width"]
    """A ⊗ A"""
    with_noise: Float[np.ndarray, "markers width width"]
    """B'V⁻²B"""
    noise: Float[np.ndarray, " markers"]
    """tr V⁻²"""
    measured: Float[np.ndarray, " markers"]
    """The subjects who have a value."""

    @property
    def precision(self) -> Float[np.ndarray, "markers width width"]:
        """The mean A of those subjects."""
        return self.regression[..., 0, 0] / self.measured.clip(1e-9)[:, None, None]


def sums(likelihood: Likelihood, at: StandardParameters) -> Sums:
    """Add the subjects up, some at a time."""
    assert at.markers is not None
    parts, variance = [], at.markers.residual_variance[:, None]
    for data, columns, weight in likelihood.in_chunks(at):
        common, root = factors_given(at.markers, data, columns), small(data.root)
        mean, inverse = np.vstack([columns, common.mean]), common.each.inverse
        second = mean.T[:, :, None] * mean.T[:, None]
        second[:, len(columns) :, len(columns) :] += common.root @ common.root.mT
        flat = common.precision.reshape(len(variance), -1, len(weight))
        # A row of zeros in R adds 1/σ⁴ to the trace, which is no value's.
        spare, square = (data.count - len(root)) / variance**2, inverse @ inverse
        parts.append(
            Sums(
                np.tensordot(common.precision, second * weight[:, None, None], 1),
                ((flat * weight) @ flat.mT).reshape(len(flat), *root.shape * 2),
                np.moveaxis(joined(root.T @ square @ root) @ weight, 2, 0),
                np.where(data.count > 0, np.trace(square) + spare, 0).clip(0) @ weight,
                (data.count > 0) @ weight,
            )
        )
    return Sums(*(np.sum(own, axis=0) for own in zip(*parts, strict=True)))


def marker_rows(likelihood: Likelihood, position: Position, gradient: MixedParameters) -> Any:
    """A sparse matrix of rows about one standard error long, for the markers' parameters."""
    from scipy import sparse

    layout, total = position.layout, sums(likelihood, position.parameters)
    assert isinstance(layout, FactorLayout)
    # A factor with no loadings is not yet in use. Rounding would set it going.
    is_used = taken(position.x, layout.loadings).any(axis=0)
    position = Position(
        position.x, layout := layout._replace(loadings=np.where(is_used, layout.loadings, -1))
    )
    blocks = [_of_regressions(layout, total), _of_variances(position, total, gradient)]
    rows = [_inverse_roots(*block, len(position.x)) for block in blocks]
    return sparse.vstack([*rows, _of_factors(likelihood, position)])


def _of_regressions(layout: FactorLayout, total: Sums) -> tuple[np.ndarray, np.ndarray]:
    """The information about each marker's means and loadings, and their places."""
    (markers, width, _, size, _), factors = total.regression.shape, layout.loadings.shape[1]
    most, columns = layout.means.shape[1], size - factors
    change = np.zeros((markers, width, size, most + width * factors))
    change[:, :, :columns, :most] = layout.mean_maps.reshape(markers, width, columns, most)
    change[:, :, columns:, most:] = np.eye(width * factors).reshape(width, factors, -1)
    change = change.reshape(markers, width * size, -1)
    whole = total.regression.swapaxes(2, 3).reshape(markers, width * size, -1)
    return change.mT @ whole @ change, np.c_[layout.means, layout.loadings.reshape(markers, -1)]


def _of_variances(
    position: Position, total: Sums, slope: MixedParameters
) -> tuple[np.ndarray, np.ndarray]:
    """That about the root S of D, and σ. For two changes of V it is ½ tr(V⁻¹ δV V⁻¹ δV').

    At a boundary that vanishes, and the slope in D or σ², which is added, is all that is left.
    """
    x, layout = position
    assert isinstance(layout, FactorLayout)
    assert isinstance(slope.covariance, Factored)
    width = layout.roots.shape[1]
    first, second = np.triu_indices(width)
    units = np.zeros((len(first), width, width))
    units[range(len(first)), first, second] = units[range(len(first)), second, first] = 1
    moved = units @ taken(x, layout.roots)[:, None]
    moved, sd = moved + moved.mT, x[layout.noise]
    roots, vectors = np.linalg.eigh(slope.covariance.blocks + slope.covariance.blocks.mT)
    steep = vectors * np.abs(roots)[:, None] @ vectors.mT + 1e-6 * total.regression[..., 0, 0]
    whole = np.zeros((len(sd), len(units) + 1, len(units) + 1))
    whole[:, :-1, :-1] = 0.5 * np.einsum("pabcd,pjbc,pkda->pjk", total.squares, moved, moved)
    whole[:, :-1, :-1] += np.einsum("pab,jbc,kca->pjk", steep, units, units)
    cross = sd[:, None] * np.einsum("pab,pjab->pj", total.with_noise, moved)
    whole[:, -1, :-1] = whole[:, :-1, -1] = cross
    whole[:, -1, -1] = 2 * sd**2 * total.noise + 2 * np.abs(slope.residual_variance)
    # With one value a subject, nothing tells σ from D.
    whole *= 1 + 1e-3 * np.eye(len(units) + 1)
    return whole, np.c_[layout.roots[:, first, second], layout.noise]


def _inverse_roots(information: np.ndarray, places: np.ndarray, size: int) -> Any:
    """Of each marker's block. A hundredth of a subject bounds the rows of a marker with none."""
    free = places >= 0
    kept = information * free[:, :, None] * free[:, None] + 0.01 * np.eye(places.shape[1])
    return _rows(np.concatenate(inverse_root(kept)), places.repeat(len(free.T), axis=0), size)


def _of_factors(likelihood: Likelihood, position: Position) -> Any:
    """A shift of f by each column, and a change of its covariance, of one standard error each."""
    from scipy import sparse

    (x, layout), weight = position, likelihood.real_weight
    assert isinstance(layout, FactorLayout)
    sigma = position.markers.covariance
    assert isinstance(sigma, Factored)
    used, count = likelihood.design.paths.path_columns, sigma.loadings.shape[1]
    columns = likelihood.columns[used]
    shifts = inverse_root((columns * weight) @ columns.T + np.eye(len(used)))
    maps = layout.mean_maps.reshape(*sigma.blocks.shape[:2], -1, layout.means.shape[1])[:, :, used]
    means = np.einsum("pacm,pak,jc->kjpm", maps, sigma.by_marker, shifts, optimize=True)
    rows = _rows(means.reshape(-1, layout.means.size), layout.means.ravel(), len(x))
    first, second = np.triu_indices(count)
    step = np.where(first == second, 0.125**0.5, 0.5)[:, None] / np.sqrt(weight.sum())
    values = step * np.hstack([sigma.loadings.T[first], sigma.loadings.T[second]])
    places = np.hstack([layout.loadings.T[second], layout.loadings.T[first]])
    return sparse.vstack([rows, _rows(values, places, len(x))])


def _rows(values: np.ndarray, places: np.ndarray, size: int) -> Any:
    """Values at their places, of which −1 is none. Two at one place add up."""
    from scipy import sparse

    row, column = np.broadcast_arrays(np.arange(len(values))[:, None], places)
    free = column >= 0
    return sparse.csr_array((values[free], (row[free], column[free])), (len(values), size))
