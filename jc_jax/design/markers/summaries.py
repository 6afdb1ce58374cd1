"""Each subject's measurements, reduced to a few numbers a marker with no loss of likelihood.

Let x be a subject's standardised values of one marker, and B the basis of its path at their visits.
Write B = QT, where Q has orthonormal columns. For any coefficients c of the path,

    |x − Bc|² = |Q'x − Tc|² + leftover.

So a normal likelihood needs only T, Q'x, the leftover and the number of values, however many visits
there were. Working values enter in the same way, each times the square root of its weight.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from jc_jax.data.study import Histories, Measurements
from jc_jax.design.markers.paths import PathDesign
from jc_jax.runtime.arrays import Array, Float, contract

_NO_NEW_DIRECTION = 1e-9
"""A column of B whose residual is shorter than this lies in the span of the earlier ones."""


class Summaries(NamedTuple):
    """The QR reduction of each subject's standardised series x on the basis B at their visits."""

    root: Float[np.ndarray, "markers width width subjects"]
    """T, upper triangular, with T'T = B'B. A direction that the visits miss has a row of zeros."""
    projection: Float[np.ndarray, "markers width subjects"]
    """Q'x, which is T times the subject's coefficients, plus noise."""
    leftover: Float[np.ndarray, "markers subjects"]
    """The sum of squares about the subject's own least-squares path."""
    count: Float[np.ndarray, "markers subjects"]  # type: ignore[assignment]
    """The number of values."""


class Shift(NamedTuple):
    """What visit covariates W add to the summaries, from the QR of each marker's [B | W | x].

    Zeros fill up the columns of a marker that has fewer than another.
    """

    projection: Float[Array, "markers width columns subjects"]
    """Q'W"""
    cross: Float[Array, "markers columns subjects"]
    """W'x, where both are residuals from their least-squares fits on B."""
    gram: Float[Array, "markers columns columns subjects"]
    """W'W, of the same residuals."""


def summarise(histories: Histories, paths: PathDesign) -> Summaries:
    """Return the summaries before any shift by visit covariates."""
    return summarise_shifted(histories, paths)[0]


def summarise_shifted(histories: Histories, paths: PathDesign) -> tuple[Summaries, Shift | None]:
    """Return every subject's summaries, and what any visit covariates add to them."""
    markers, subjects, width = len(paths.markers), len(histories.ids), paths.width
    most = max(map(len, paths.visit_scale))
    # The columns run through B, x and W. `products` are those of the residuals of x and W from B.
    triangle = np.zeros((markers, width, width + 1 + most, subjects))
    products = np.zeros((markers, 1 + most, 1 + most, subjects))
    count = np.zeros((markers, subjects))
    for p, measured in enumerate(histories.measurements):
        for chunk, series in measured.in_chunks():
            who, size, vectors = (
                series.subject,
                chunk.stop - chunk.start,
                _columns(paths, p, series),
            )
            count[p, chunk] = np.bincount(who)
            triangle[p, :, : len(vectors), chunk] = orthogonalise(vectors, width, who, size)
            for (a, first), (b, second) in product(enumerate(vectors[width:]), repeat=2):
                products[p, a, b, chunk] = np.bincount(who, first * second)
    data = Summaries(triangle[:, :, :width], triangle[:, :, width], products[:, 0, 0], count)
    shift = Shift(triangle[:, :, width + 1 :], products[:, 1:, 0], products[:, 1:, 1:])
    return data, shift if most else None


def _columns(paths: PathDesign, p: int, series: Measurements) -> list[np.ndarray]:
    """List the columns of marker p's B, x and W, times the root of any working value's weight."""
    working = series.working
    value = paths.standardised(p, series.value if working is None else working.value)
    vectors = [*paths.basis(p, series.time).T, value, *standard_covariates(paths, p, series)]
    return vectors if working is None else list(vectors * np.sqrt(working.weight))


def orthogonalise(
    vectors: list[np.ndarray], width: int, who: np.ndarray, subjects: int
) -> np.ndarray:
    """Return the first `width` rows of each subject's T, by modified Gram–Schmidt for all at once.

    The `vectors` are the columns of a matrix, and `who` has the subject of each of its rows. In the
    list, each vector is replaced by its residual from the earlier ones among the first `width`.
    """
    triangle = np.zeros((width, len(vectors), subjects))
    for a in range(width):
        norm = np.sqrt(np.bincount(who, vectors[a] ** 2, subjects))
        new = norm > _NO_NEW_DIRECTION
        unit = vectors[a] * np.divide(1.0, norm, out=np.zeros(subjects), where=new)[who]
        triangle[a, a] = norm * new
        for b in range(a + 1, len(vectors)):
            triangle[a, b] = np.bincount(who, unit * vectors[b], subjects)
            vectors[b] = vectors[b] - unit * triangle[a, b][who]
    return triangle


def standard_covariates(
    paths: PathDesign, p: int, series: Measurements
) -> Float[np.ndarray, "columns values"]:
    """Return W, which has marker p's visit covariates, each divided by its SD."""
    return series.columns / paths.visit_scale[p][:, None]


def shifted(
    data: Summaries, shift: Shift, places: tuple[range, ...], psi: Float[Array, "parameters ..."]
) -> Summaries:
    """Return the summaries of x − Wδ, where each marker's δ stands at its `places` in ψ.

    The arrays may be NumPy's or JAX's.
    """
    most = shift.cross.shape[1]
    place = np.array([[*of_marker, *[0] * (most - len(of_marker))] for of_marker in places])
    delta = psi.reshape(len(psi), -1)[place]
    change = contract(shift.gram, delta[:, None], 2) - 2 * shift.cross
    return data._replace(
        projection=data.projection - contract(shift.projection, delta[:, None], 2),
        leftover=data.leftover + contract(change, delta, 1),
    )


def least_squares_path(
    paths: PathDesign, p: int, data: Summaries, columns: Float[np.ndarray, "columns subjects"]
) -> Float[np.ndarray, "width columns"]:
    """Estimate marker p's fixed effects by ordinary least squares, from its summaries alone."""
    free = paths.mean_space(p)
    basis = free.reshape(paths.width, paths.columns, -1).mT @ columns
    matrix = np.einsum("abi,bfi->fai", data.root, basis).reshape(free.shape[1], -1)
    solved = np.linalg.lstsq(matrix @ matrix.T, matrix @ data.projection.ravel())[0]
    return (free @ solved).reshape(paths.width, paths.columns)
