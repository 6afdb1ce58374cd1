"""Measurements that lie far from the path that their subject's other values trace.

A fit cannot judge them: one gross value inflates its residual SD and so hides, and `observed` has
no paths at all. So each marker gets a working model of its own, fitted without the far values:

    x = B b + ε,    b ~ N(μ, Σ) for each subject,    ε ~ N(0, σ²),

where B is the marker's trend. Every term is random, which absorbs any covariate.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jc_jax.checks.sample import evenly
from jc_jax.data.study import Histories, Measurements
from jc_jax.design.markers.paths import PathDesign

_GROSS = 8.0
"""Robust SDs from the marker's median, beyond which a value is kept out of the first fit."""
_MOST_SUBJECTS = 1000
_EM_STEPS = 10
"""σ starts high and falls, so stopping early errs toward finding nothing."""
_MOST_PER_SUBJECT = 20


class Outlier(NamedTuple):
    """One far measurement."""

    marker: int
    position: int
    """Among that marker's `Measurements`."""
    expected: float
    distance: float
    """In SDs of the error with which the subject's other values predict it."""


class _Series(NamedTuple):
    subject: Int[np.ndarray, " values"]
    basis: Float[np.ndarray, "terms values"]
    value: Float[np.ndarray, " values"]

    def take(self, rows: np.ndarray) -> "_Series":
        """Some rows, in order, with their subjects numbered afresh."""
        subject = np.cumsum(np.diff(self.subject[rows], prepend=-1) > 0) - 1
        return _Series(subject, self.basis[:, rows], self.value[rows])

    def sums(self) -> tuple[np.ndarray, np.ndarray]:
        """Each subject's B'B and B'x, with subjects on the last axis."""
        first = np.flatnonzero(np.diff(self.subject, prepend=-1))
        gram = np.array([np.add.reduceat(term * self.basis, first, -1) for term in self.basis])
        return gram, np.add.reduceat(self.basis * self.value, first, -1)


class _Model(NamedTuple):
    mean: Float[np.ndarray, " terms"]
    covariance: Float[np.ndarray, "terms terms"]
    noise: float

    def given(self, gram: np.ndarray, cross: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """E(b | x) = C (Σ⁻¹μ + B'x / σ²), and its variance C = (Σ⁻¹ + B'B / σ²)⁻¹."""
        precision = np.linalg.inv(self.covariance)
        variance = _inverse(precision[..., None] + gram / self.noise)
        score = (precision @ self.mean)[:, None] + cross / self.noise
        return (variance * score).sum(axis=1), variance


def find_outliers(paths: PathDesign, histories: Histories) -> list[Outlier]:
    """The far measurements of all normal markers, the farthest first.

    The largest of N normal errors is near √(2 log N). A value is far if it is one SD beyond that,
    and at least 5 SDs out, which happens in under 1% of studies with normal errors.
    """
    count = sum(len(series.value) for series in histories.measurements)
    limit = max(5.0, 1 + np.sqrt(2 * np.log(count)))
    found = [
        Outlier(p, *far)
        for p, series in enumerate(histories.measurements)
        if paths.markers[p].family == "normal"
        for far in _measured(series, paths.basis(p, series.time)[:, paths.present[p]].T, limit)
    ]
    return sorted(found, key=lambda outlier: -outlier.distance)


def without(histories: Histories, outliers: list[Outlier]) -> Histories:
    """The same subjects in the same order, with these values missing."""
    kept = []
    for p, series in enumerate(histories.measurements):
        rows = [outlier.position for outlier in outliers if outlier.marker == p]
        kept.append(series.take(np.delete(np.arange(len(series.value)), rows)))
    return replace(histories, measurements=tuple(kept))


def _measured(
    marker: Measurements, basis: np.ndarray, limit: float
) -> list[tuple[int, float, float]]:
    """Screen the values that are no limit, less what their visit covariates predict."""
    rows = np.arange(len(marker.value)) if marker.side is None else np.flatnonzero(marker.side == 0)
    own, basis, shift = marker.take(rows), basis[:, rows], np.zeros(len(rows))
    if own.covariates is not None:
        regressors = np.vstack([own.covariates, basis]).T
        delta = np.linalg.lstsq(regressors, own.value.clip(*np.quantile(own.value, [0.01, 0.99])))[
            0
        ]
        shift = delta[: len(own.covariates)] @ own.covariates
    far = _screen(replace(own, value=own.value - shift), basis, limit)
    return [(int(rows[row]), expected + shift[row], distance) for row, expected, distance in far]


def _screen(
    marker: Measurements, basis: np.ndarray, limit: float
) -> list[tuple[int, float, float]]:
    low, centre, high = np.quantile(marker.value, [0.1, 0.5, 0.9])
    if low == high:  # nearly constant, so there is no spread to judge by
        return []
    spread = (high - low) / 2.563  # the SD, if the values are normal
    series = _Series(marker.subject, basis, (marker.value - centre) / spread)
    usable = np.abs(series.value) < _GROSS
    far = _peel(series, _fit(series.take(np.flatnonzero(usable))), limit)
    if far:
        usable[[row for row, _, _ in far]] = False
        if usable.any():
            far = _peel(series, _fit(series.take(np.flatnonzero(usable))), limit)
    return [(row, float(centre + spread * expected), z) for row, expected, z in far]


def _fit(series: _Series) -> _Model:
    """By the EM algorithm of Laird and Ware (1982), on a sample of the subjects."""
    chosen = evenly(series.subject[-1] + 1, _MOST_SUBJECTS)
    series = series.take(np.flatnonzero(np.isin(series.subject, chosen)))
    (gram, cross), terms = series.sums(), len(series.basis)
    model, squares = _Model(np.zeros(terms), np.eye(terms), 1.0), series.value @ series.value
    for _ in range(_EM_STEPS):
        mean, variance = model.given(gram, cross)
        second, centre = variance + mean * mean[:, None], mean.mean(axis=1)
        noise = (squares - 2 * np.vdot(mean, cross) + np.vdot(second, gram)) / len(series.value)
        # The floor keeps a marker with no noise from making outliers of its rounding errors.
        model = _Model(centre, second.mean(axis=2) - np.outer(centre, centre), max(noise, 1e-4))
    return model


def _peel(series: _Series, model: _Model, limit: float) -> list[tuple[int, float, float]]:
    """Take out each subject's farthest value until none is far: its row, expectation and distance.

    A value with residual r and leverage h = B C B' / σ² misses the prediction from the others by
    r / (1 − h), whose SD is σ / √(1 − h). One at a time, as it drags the path off its neighbours.
    """
    far: list[tuple[int, float, float]] = []
    rows = np.arange(len(series.value))
    for _ in range(_MOST_PER_SUBJECT):
        subject, basis, value = part = series.take(rows)
        mean, variance = model.given(*part.sums())
        residual = value - (basis * mean[:, subject]).sum(axis=0)
        fitted_variance = sum(
            term * (row[:, subject] * basis).sum(axis=0)
            for term, row in zip(basis, variance, strict=True)
        )
        free = 1 - np.asarray(fitted_variance) / model.noise
        distance = np.abs(residual) / np.sqrt(model.noise * free)
        beyond = np.flatnonzero(distance > limit)
        beyond = beyond[np.argsort(-distance[beyond], stable=True)]
        worst = beyond[np.unique(subject[beyond], return_index=True)[1]]
        expected = value[worst] - residual[worst] / free[worst]
        far += zip(rows[worst].tolist(), expected.tolist(), distance[worst].tolist(), strict=True)
        again = np.isin(subject, subject[worst])
        again[worst] = False
        if not (rows := rows[again]).size:
            break
    return far


def _inverse(matrix: Float[np.ndarray, "terms terms subjects"]) -> np.ndarray:
    """Of positive definite matrices, by the sweep operator: LAPACK is slow on many small ones."""
    for k in range(len(matrix)):
        pivot = matrix[k, k]
        row = matrix[k] / pivot
        matrix = matrix - matrix[:, k, None] * row
        matrix[k], matrix[:, k], matrix[k, k] = row, row, -1 / pivot
    return -matrix
