"""Each subject's measurements, reduced to a few numbers a marker with no loss of likelihood."""

from typing import NamedTuple

import numpy as np

from jc_jax.data.study import Histories, Measurements
from jc_jax.design.markers.paths import PathDesign
from jc_jax.runtime.arrays import Array, Float, contract

_NO_NEW_DIRECTION = 1e-9


class Summaries(NamedTuple):
    """The QR reduction of each subject's standardised series x on the basis B at their visits."""

    root: Float[np.ndarray, "markers width width subjects"]
    """R, upper triangular, with R'R = B'B. A direction that the visits miss has a row of zeros."""
    projection: Float[np.ndarray, "markers width subjects"]
    """Q'x, which is R times the subject's coefficients, plus noise."""
    leftover: Float[np.ndarray, "markers subjects"]
    """The sum of squares about the subject's own least-squares path."""
    count: Float[np.ndarray, "markers subjects"]  # type: ignore[assignment]


class Shift(NamedTuple):
    """What visit covariates W add to the summaries, from the QR of each marker's [B | W | x].

    Zeros fill up the columns of a marker that has fewer than another.
    """

    projection: Float[Array, "markers width columns subjects"]
    """Q'W"""
    cross: Float[Array, "markers columns subjects"]
    """W'x, with both taken about the subject's own least-squares paths, as in `gram`."""
    gram: Float[Array, "markers columns columns subjects"]


def summarise(histories: Histories, paths: PathDesign) -> Summaries:
    """The summaries before any shift by visit covariates."""
    return summarise_shifted(histories, paths)[0]


def summarise_shifted(histories: Histories, paths: PathDesign) -> tuple[Summaries, Shift | None]:
    """Reduce every subject at once, by modified Gram–Schmidt, with any working values."""
    subjects, width = len(histories.ids), paths.width
    triangle = np.zeros((len(paths.markers), width, width + 1, subjects))
    leftover, count = np.zeros((2, len(paths.markers), subjects))
    most = max(map(len, paths.visit_scale))
    shapes = (width, most), (most,), (most, most)
    shift = Shift(*(np.zeros((len(paths.markers), *shape, subjects)) for shape in shapes))
    for p, marker in enumerate(histories.measurements):
        who = marker.subject
        value = marker.value if marker.working is None else marker.working.value
        value = (value - paths.marker_centre[p]) / paths.marker_scale[p]
        vectors = [*paths.basis(p, marker.time).T, value, *standard_covariates(paths, p, marker)]
        if marker.working is not None:
            vectors = list(vectors * np.sqrt(marker.working.weight))
        count[p] = np.bincount(who, minlength=subjects)
        own = orthogonalise(vectors, width, who, subjects)
        value, *further = vectors[width:]
        triangle[p], leftover[p] = own[:, : width + 1], np.bincount(who, value**2, subjects)
        sums = np.array(
            [[np.bincount(who, a * b, subjects) for b in (value, *further)] for a in further]
        )
        if size := len(further):
            shift.projection[p, :, :size], shift.cross[p, :size] = own[:, width + 1 :], sums[:, 0]
            shift.gram[p, :size, :size] = sums[:, 1:]
    data = Summaries(triangle[:, :, :-1], triangle[:, :, -1], leftover, count)
    return data, shift if most else None


def orthogonalise(
    vectors: list[np.ndarray], width: int, who: np.ndarray, subjects: int
) -> np.ndarray:
    """The first rows of each subject's R. Each of the `vectors` is left as its residual."""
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
    """W: a marker's visit covariates, each over its SD."""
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
    paths: PathDesign, p: int, own: Summaries, columns: Float[np.ndarray, "columns subjects"]
) -> Float[np.ndarray, "width columns"]:
    """The mean path of marker `p` by ordinary least squares, from its `own` summaries."""
    free = paths.mean_maps[p][:, paths.mean_maps[p].any(axis=0)]
    basis = free.reshape(paths.width, paths.columns, -1).mT @ columns
    matrix = np.einsum("abi,bfi->fai", own.root, basis).reshape(free.shape[1], -1)
    solved = np.linalg.lstsq(matrix @ matrix.T, matrix @ own.projection.ravel())[0]
    return (free @ solved).reshape(paths.width, paths.columns)
