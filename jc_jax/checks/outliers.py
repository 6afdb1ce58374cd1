"""Measurements that lie far from the path that their subject's other values trace.

A fit cannot judge them: one gross value inflates its residual SD and so hides, and the method
`observed` has no paths at all. So each marker gets a separate working model, which is fitted
without the far values. A subject's values x are

    x = B b + ε,    b ~ N(μ, Σ),    ε ~ N(0, σ²I),

where B holds the terms of the marker's trend at the subject's visits. Every term is random, which
absorbs any covariate.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jc_jax.checks.sample import evenly
from jc_jax.data.study import Histories, Measurements
from jc_jax.design.markers.paths import PathDesign

_GROSS = 8.0
"""A value this many robust SDs from the marker's median is kept out of the working model's fit."""
_MOST_SUBJECTS = 1000
"""The working model is fitted to at most this many subjects."""
_EM_STEPS = 10
"""The number of EM steps. σ starts high and falls, so stopping early errs toward finding
nothing."""
_MOST_PER_SUBJECT = 20
"""At most this many of one subject's values are found to be far."""


class Outlier(NamedTuple):
    """One far measurement."""

    marker: int
    position: int
    """The value's position among the marker's `Measurements`."""
    expected: float
    """The value that the subject's other values predict."""
    distance: float
    """The size of the miss, in SDs of the error of that prediction."""


class _FarValue(NamedTuple):
    """An `Outlier` within one series of values, on that series' scale."""

    row: int
    expected: float
    distance: float


class _Values(NamedTuple):
    """One marker's standardised values x, sorted by subject, with the terms B of its trend."""

    subject: Int[np.ndarray, " values"]
    basis: Float[np.ndarray, "terms values"]
    value: Float[np.ndarray, " values"]

    def take(self, rows: np.ndarray) -> "_Values":
        """Select some rows in order, and number their subjects afresh from 0."""
        subject = np.cumsum(np.diff(self.subject[rows], prepend=-1) > 0) - 1
        return _Values(subject, self.basis[:, rows], self.value[rows])

    def sums(self) -> tuple[np.ndarray, np.ndarray]:
        """Each subject's B'B and B'x, with subjects on the last axis."""
        first = np.flatnonzero(np.diff(self.subject, prepend=-1))
        gram = np.array([np.add.reduceat(term * self.basis, first, -1) for term in self.basis])
        return gram, np.add.reduceat(self.basis * self.value, first, -1)


class _WorkingModel(NamedTuple):
    """The working model's parameters μ, Σ and σ²."""

    mean: Float[np.ndarray, " terms"]
    covariance: Float[np.ndarray, "terms terms"]
    noise_variance: float

    def posterior(self, gram: np.ndarray, cross: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of each subject's b, given their B'B and B'x.

        The variance is C = (Σ⁻¹ + B'B / σ²)⁻¹, and the mean is C (Σ⁻¹μ + B'x / σ²).
        """
        precision = np.linalg.inv(self.covariance)
        variance = _inverse(precision[..., None] + gram / self.noise_variance)
        score = (precision @ self.mean)[:, None] + cross / self.noise_variance
        return (variance * score).sum(axis=1), variance


def find_outliers(paths: PathDesign, histories: Histories) -> list[Outlier]:
    """The far measurements of all normal markers, the farthest first.

    The largest of N normal errors is near √(2 log N). A value is far if it is one SD beyond that,
    and at least 5 SDs out, which happens in under 1% of studies with normal errors.
    """
    count = sum(len(series.value) for series in histories.measurements)
    limit = max(5.0, 1 + np.sqrt(2 * np.log(count)))
    outliers = [
        Outlier(p, *far)
        for p, series in enumerate(histories.measurements)
        if paths.markers[p].distribution.is_normal
        for far in _screen_marker(series, paths.basis(p, series.time)[:, paths.present[p]].T, limit)
    ]
    return sorted(outliers, key=lambda outlier: -outlier.distance)


def without(histories: Histories, outliers: list[Outlier]) -> Histories:
    """Leave the `outliers` out of some histories, and keep the subjects in their order."""
    kept = []
    for p, series in enumerate(histories.measurements):
        rows = [outlier.position for outlier in outliers if outlier.marker == p]
        kept.append(series.take(np.delete(np.arange(len(series.value)), rows)))
    return histories.with_measurements(kept)


def _screen_marker(marker: Measurements, basis: np.ndarray, limit: float) -> list[_FarValue]:
    """Find a marker's far values among those not censored, allowing for its visit covariates."""
    rows = np.flatnonzero(marker.is_measured)
    measured, basis = marker.take(rows), basis[:, rows]
    shift = np.zeros(len(rows))
    if (covariates := measured.covariates) is not None:
        clipped = measured.value.clip(*np.quantile(measured.value, [0.01, 0.99]))
        delta = np.linalg.lstsq(np.vstack([covariates, basis]).T, clipped)[0]
        shift = delta[: len(covariates)] @ covariates
    far = _screen(replace(measured, value=measured.value - shift), basis, limit)
    return [_FarValue(int(rows[row]), expected + shift[row], z) for row, expected, z in far]


def _screen(marker: Measurements, basis: np.ndarray, limit: float) -> list[_FarValue]:
    """Find the values more than `limit` SDs out, then refit without them and look again."""
    low, centre, high = np.quantile(marker.value, [0.1, 0.5, 0.9])
    if low == high:  # nearly constant, so there is no spread to judge by
        return []
    spread = (high - low) / 2.563  # the SD, if the values are normal
    series = _Values(marker.subject, basis, (marker.value - centre) / spread)
    usable = np.abs(series.value) < _GROSS
    far = _peel_off(series, _fit(series.take(np.flatnonzero(usable))), limit)
    usable[[value.row for value in far]] = False
    if far and usable.any():
        far = _peel_off(series, _fit(series.take(np.flatnonzero(usable))), limit)
    return [_FarValue(row, float(centre + spread * expected), z) for row, expected, z in far]


def _fit(series: _Values) -> _WorkingModel:
    """Fit the working model to a sample of subjects, by Laird and Ware's (1982) EM algorithm."""
    chosen = evenly(series.subject[-1] + 1, _MOST_SUBJECTS)
    series = series.take(np.flatnonzero(np.isin(series.subject, chosen)))
    (gram, cross), terms = series.sums(), len(series.basis)
    model = _WorkingModel(np.zeros(terms), np.eye(terms), 1.0)
    squares = series.value @ series.value
    for _ in range(_EM_STEPS):
        mean, variance = model.posterior(gram, cross)
        second, centre = variance + mean * mean[:, None], mean.mean(axis=1)
        noise = (squares - 2 * np.vdot(mean, cross) + np.vdot(second, gram)) / len(series.value)
        covariance = second.mean(axis=2) - np.outer(centre, centre)
        # The floor keeps a marker with no noise from making outliers of its rounding errors.
        model = _WorkingModel(centre, covariance, max(noise, 1e-4))
    return model


def _peel_off(series: _Values, model: _WorkingModel, limit: float) -> list[_FarValue]:
    """Take out each subject's farthest value, again and again until none is beyond `limit`.

    A value with the residual r and the leverage h = B C B' / σ² misses the prediction from the
    others by r / (1 − h), whose SD is σ / √(1 − h). A subject loses one value at a time, because a
    gross one drags the path away from its neighbours.
    """
    far: list[_FarValue] = []
    rows = np.arange(len(series.value))
    for _ in range(_MOST_PER_SUBJECT):
        subject, basis, value = part = series.take(rows)
        mean, variance = model.posterior(*part.sums())
        residual = value - (basis * mean[:, subject]).sum(axis=0)
        fitted_variance = sum(
            term * (row[:, subject] * basis).sum(axis=0)
            for term, row in zip(basis, variance, strict=True)
        )
        residual_share = 1 - np.asarray(fitted_variance) / model.noise_variance
        distance = np.abs(residual) / np.sqrt(model.noise_variance * residual_share)
        beyond = np.flatnonzero(distance > limit)
        beyond = beyond[np.argsort(-distance[beyond], stable=True)]
        worst = beyond[np.unique(subject[beyond], return_index=True)[1]]
        expected = value[worst] - residual[worst] / residual_share[worst]
        far += map(_FarValue, rows[worst].tolist(), expected.tolist(), distance[worst].tolist())
        again = np.isin(subject, subject[worst])
        again[worst] = False
        if not (rows := rows[again]).size:
            break
    return far


def _inverse(matrix: Float[np.ndarray, "terms terms subjects"]) -> np.ndarray:
    """Invert many small positive definite matrices by the sweep operator, where LAPACK is slow."""
    for k in range(len(matrix)):
        pivot = matrix[k, k]
        row = matrix[k] / pivot
        matrix = matrix - matrix[:, k, None] * row
        matrix[k], matrix[:, k], matrix[k, k] = row, row, -1 / pivot
    return -matrix
