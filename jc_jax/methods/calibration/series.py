"""Step 2: complete series on the whole grid, drawn from each subject's stratum."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jc_jax.design.paths import PathDesign
from jc_jax.errors import DataError
from jc_jax.methods.calibration.strata import UNKNOWN
from jc_jax.text import quote


class Schedule:
    """The visits of a drawn series, which are the grid's times, and the QR of each basis there."""

    def __init__(self, paths: PathDesign, grid: np.ndarray) -> None:
        self.basis = np.stack([paths.basis(p, grid) for p in range(len(paths.markers))])
        self.q = np.zeros(self.basis.shape)
        self.root = np.zeros((len(paths.markers), paths.width, paths.width))
        for p, marker in enumerate(paths.markers):
            terms = len(marker.path.terms)
            basis = self.basis[p, :, :terms]
            if len(grid) <= len(marker.random_terms) or np.linalg.matrix_rank(basis, 1e-6) < terms:
                raise DataError(
                    f"Calibration draws series at the grid's {len(grid)} times, which are too few "
                    f"to tell the path of {quote(marker.expression)} from its noise. Use a finer "
                    "grid, a path with fewer terms, or method='exact'."
                )
            self.q[p, :, :terms], self.root[p, :terms, :terms] = np.linalg.qr(basis)


def draw_strata(
    generators: Sequence[np.random.Generator],
    stratum: Int[np.ndarray, "samples subjects"],
    survived: Float[np.ndarray, "samples subjects"],
    survival: Float[np.ndarray, "samples times"],
) -> Int[np.ndarray, "samples subjects"]:
    """Section 5: those censored early go on through the life table from where they left.

    For one who left after a share f of interval k, survival so far is S_k^(1 − f) S_(k+1)^f.
    """
    sample, subject = np.nonzero(stratum == UNKNOWN)
    if not len(sample):
        return stratum
    sizes = np.bincount(sample, minlength=len(stratum))
    uniform = np.concatenate([rng.random(n) for rng, n in zip(generators, sizes, strict=True)])
    whole, share = np.divmod(survived[sample, subject], 1)
    before, after = (survival[sample, whole.astype(int) + step] for step in (0, 1))
    reached = uniform * before ** (1 - share) * after**share
    stratum = stratum.copy()
    stratum[sample, subject] = (survival[sample, 1:] > reached[:, None]).sum(axis=1)
    return stratum


class Source(NamedTuple):
    """The model given the event time, in the form in which series are drawn from it."""

    path: Float[np.ndarray, "samples terms columns"]
    root: Float[np.ndarray, "samples groups terms random"]
    residual_sd: Float[np.ndarray, "samples markers"]


def draw_series(
    generators: Sequence[np.random.Generator],
    schedule: Schedule,
    source: Source,
    columns: Float[np.ndarray, "samples columns subjects"],
    group: Int[np.ndarray, "samples subjects"],
) -> Float[np.ndarray, "samples markers times subjects"]:
    """New random effects and new errors for everyone. No real measurement is kept."""
    markers, times, width = schedule.basis.shape
    (samples, subjects), random = group.shape, source.root.shape[-1]
    normal = np.empty((samples, random + markers * times, subjects))
    for rng, own in zip(generators, normal, strict=True):
        rng.standard_normal(out=own)
    coefficients = source.path @ columns
    for g in np.flatnonzero(np.bincount(group.ravel())):
        coefficients += source.root[:, g] @ (normal[:, :random] * (group == g)[:, None])
    series = normal[:, random:].reshape(samples, markers, times, subjects)
    series *= source.residual_sd[:, :, None, None]
    series += schedule.basis @ coefficients.reshape(samples, markers, width, subjects)
    return series


class Reduced(NamedTuple):
    """All that steps 3 and 4 need of the series."""

    projection: Float[np.ndarray, "samples terms subjects"]
    leftover: Float[np.ndarray, "samples markers"]
    """The sum of squares about the subjects' own least-squares paths."""


def reduce(
    schedule: Schedule, series: Float[np.ndarray, "samples markers times subjects"]
) -> Reduced:
    """`design.summaries.summarise`, for subjects who all have the same visits."""
    samples, markers, _, subjects = series.shape
    projection = schedule.q.mT @ series
    whole, explained = (
        series.reshape(samples, markers, -1),
        projection.reshape(samples, markers, -1),
    )
    leftover = np.vecdot(whole, whole) - np.vecdot(explained, explained)
    return Reduced(projection.reshape(samples, -1, subjects), leftover.clip(0))
