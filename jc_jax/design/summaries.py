"""Each subject's measurements, reduced to a few numbers a marker with no loss of likelihood."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jc_jax.data.study import Histories
from jc_jax.design.paths import PathDesign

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


def summarise(histories: Histories, paths: PathDesign) -> Summaries:
    """Reduce every subject at once, by modified Gram–Schmidt."""
    subjects, width = len(histories.ids), paths.width
    triangle = np.zeros((len(paths.markers), width, width + 1, subjects))
    leftover, count = np.zeros((2, len(paths.markers), subjects))
    for p, marker in enumerate(histories.measurements):
        who = marker.subject
        value = (marker.value - paths.marker_centre[p]) / paths.marker_scale[p]
        vectors = [*paths.basis(p, marker.time).T, value]
        count[p] = np.bincount(who, minlength=subjects)
        for a in range(width):
            norm = np.sqrt(np.bincount(who, vectors[a] ** 2, subjects))
            new = norm > _NO_NEW_DIRECTION
            unit = vectors[a] * np.divide(1.0, norm, out=np.zeros(subjects), where=new)[who]
            triangle[p, a, a] = norm * new
            for b in range(a + 1, width + 1):
                triangle[p, a, b] = np.bincount(who, unit * vectors[b], subjects)
                vectors[b] = vectors[b] - unit * triangle[p, a, b][who]
        leftover[p] = np.bincount(who, vectors[-1] ** 2, subjects)
    return Summaries(triangle[:, :, :-1], triangle[:, :, -1], leftover, count)


def least_squares_path(
    paths: PathDesign, p: int, own: Summaries, columns: Float[np.ndarray, "columns subjects"]
) -> Float[np.ndarray, "width columns"]:
    """The mean path of marker `p` by ordinary least squares, from its `own` summaries."""
    free = paths.mean_maps[p][:, paths.mean_maps[p].any(axis=0)]
    basis = free.reshape(paths.width, paths.columns, -1).mT @ columns
    matrix = np.einsum("abi,bfi->fai", own.root, basis).reshape(free.shape[1], -1)
    solved = np.linalg.lstsq(matrix @ matrix.T, matrix @ own.projection.ravel())[0]
    return (free @ solved).reshape(paths.width, paths.columns)
