"""Each subject's measurements, reduced to a few numbers a marker with no loss of likelihood."""

from typing import NamedTuple

import numpy as np

from jc_jax.arrays import Array, Float, contract, namespace
from jc_jax.data.study import Histories, Measurements
from jc_jax.design.paths import PathDesign
from jc_jax.terms.markers import Measuring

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
    """What a marker's visit covariates W add to its summaries, from the QR of [B | W | x]."""

    projection: Float[Array, "width columns subjects"]
    """Q'W"""
    cross: Float[Array, "columns subjects"]
    """W'x, with both taken about the subject's own least-squares paths, as in `gram`."""
    gram: Float[Array, "columns columns subjects"]


Shifts = tuple[Shift | None, ...]


def summarise(histories: Histories, paths: PathDesign) -> Summaries:
    """The summaries before any shift by visit covariates."""
    return summarise_shifted(histories, paths)[0]


def summarise_shifted(histories: Histories, paths: PathDesign) -> tuple[Summaries, Shifts]:
    """Reduce every subject at once, by modified Gram–Schmidt, with any working values."""
    subjects, width = len(histories.ids), paths.width
    triangle = np.zeros((len(paths.markers), width, width + 1, subjects))
    leftover, count = np.zeros((2, len(paths.markers), subjects))
    shifts: list[Shift | None] = []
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
        shifts.append(Shift(own[:, width + 1 :], sums[:, 0], sums[:, 1:]) if further else None)
    data = Summaries(triangle[:, :, :-1], triangle[:, :, -1], leftover, count)
    return data, tuple(shifts) if any(shifts) else ()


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
    data: Summaries, shifts: Shifts, measuring: Measuring | None, psi: Float[Array, "own ..."]
) -> Summaries:
    """The summaries of x − Wδ. The arrays may be NumPy's or JAX's."""
    if not shifts:
        return data
    assert measuring is not None
    xp, projection, leftover = namespace(psi), list(data.projection), list(data.leftover)
    for p, (shift, term) in enumerate(zip(shifts, measuring.markers, strict=True)):
        if shift is not None:
            delta = psi[term.shifts.start : term.shifts.stop].reshape(len(term.shifts), -1)
            projection[p] = projection[p] - contract(shift.projection, delta[None], 1)
            change = contract(shift.gram, delta[None], 1) - 2 * shift.cross
            leftover[p] = leftover[p] + contract(change, delta, 0)
    return data._replace(projection=xp.stack(projection), leftover=xp.stack(leftover))


def least_squares_path(
    paths: PathDesign, p: int, own: Summaries, columns: Float[np.ndarray, "columns subjects"]
) -> Float[np.ndarray, "width columns"]:
    """The mean path of marker `p` by ordinary least squares, from its `own` summaries."""
    free = paths.mean_maps[p][:, paths.mean_maps[p].any(axis=0)]
    basis = free.reshape(paths.width, paths.columns, -1).mT @ columns
    matrix = np.einsum("abi,bfi->fai", own.root, basis).reshape(free.shape[1], -1)
    solved = np.linalg.lstsq(matrix @ matrix.T, matrix @ own.projection.ravel())[0]
    return (free @ solved).reshape(paths.width, paths.columns)
