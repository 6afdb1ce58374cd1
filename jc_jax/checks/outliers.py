"""Measurements that lie far from the path that their subject's other values trace.

A fit cannot judge them: one gross value inflates its residual SD and so hides, and the method
`observed` has no paths at all. So each marker gets a separate working model, which is fitted
without the far values. A subject's values x are

    x = B b + ε,    b ~ N(μ, Σ),    ε ~ N(0, σ²I),

where B holds the terms of the marker's trend at the subject's visits. Every term is random, which
absorbs any covariate.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jc_jax.checks.sample import evenly
from jc_jax.data.study import Histories, Measurements, rows_of, whole_subjects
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

    def take(self, rows: np.ndarray | slice) -> "_Values":
        """Select some rows in order, and number their subjects afresh from 0."""
        subject = self.subject[rows]
        renumbered = np.zeros_like(subject)
        np.cumsum(subject[1:] != subject[:-1], out=renumbered[1:])
        return _Values(renumbered, np.ascontiguousarray(self.basis[:, rows]), self.value[rows])

    def sums(self) -> tuple[np.ndarray, np.ndarray]:
        """Each subject's B'B and B'x, with subjects on the last axis."""
        cross = np.array([np.bincount(self.subject, term * self.value) for term in self.basis])
        gram = np.empty((len(cross), *cross.shape))
        for a, b in combinations_with_replacement(range(len(cross)), 2):
            gram[a, b] = gram[b, a] = np.bincount(self.subject, self.basis[a] * self.basis[b])
        return gram, cross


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
        return np.einsum("abi,bi->ai", variance, score), variance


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
        for far in _screen_marker(
            series, paths.basis(p, series.time).T[: paths.present[p].sum()], limit
        )
    ]
    return sorted(outliers, key=lambda outlier: -outlier.distance)


def without(histories: Histories, outliers: list[Outlier]) -> Histories:
    """Leave the `outliers` out of some histories, and keep the subjects in their order."""
    kept = []
    for p, series in enumerate(histories.measurements):
        is_kept = np.ones(len(series.value), dtype=bool)
        is_kept[[outlier.position for outlier in outliers if outlier.marker == p]] = False
        kept.append(series if is_kept.all() else series.take(is_kept))
    return histories.with_measurements(kept)


def _screen_marker(marker: Measurements, basis: np.ndarray, limit: float) -> list[_FarValue]:
    """Find a marker's far values among those not censored, allowing for its visit covariates."""
    rows, series = np.arange(len(marker.value)), _Values(marker.subject, basis, marker.value)
    if marker.side is not None:
        rows = np.flatnonzero(marker.is_measured)
        series = series.take(rows)
    shift = np.zeros(len(rows))
    if marker.covariates is not None:
        covariates = marker.covariates[:, rows]
        clipped = series.value.clip(*np.quantile(series.value, [0.01, 0.99]))
        delta = np.linalg.lstsq(np.vstack([covariates, series.basis]).T, clipped)[0]
        shift = delta[: len(covariates)] @ covariates
        series = series._replace(value=series.value - shift)
    far = _screen(series, limit)
    return [_FarValue(int(rows[row]), expected + shift[row], z) for row, expected, z in far]


def _screen(measured: _Values, limit: float) -> list[_FarValue]:
    """Find the values more than `limit` SDs out, then refit without them and look again."""
    # NumPy sorts sooner than it selects several quantiles.
    places = (len(measured.value) - 1) * np.array([0.1, 0.5, 0.9])
    below, above = np.sort(measured.value)[np.array([np.floor(places), np.ceil(places)], int)]
    low, centre, high = below + (above - below) * (places % 1)
    if low == high:  # nearly constant, so there is no spread to judge by
        return []
    spread = (high - low) / 2.563  # the SD, if the values are normal
    series = measured._replace(value=(measured.value - centre) / spread)
    usable = np.abs(series.value) < _GROSS
    far = _far_values(series, _fit(series, usable), limit)
    usable[[value.row for value in far]] = False
    if far and usable.any():
        far = _far_values(series, _fit(series, usable), limit)
    return [_FarValue(row, float(centre + spread * expected), z) for row, expected, z in far]


def _fit(series: _Values, usable: Bool[np.ndarray, " values"]) -> _WorkingModel:
    """Fit the working model to the `usable` values of a sample of the subjects who have any.

    It uses Laird and Ware's (1982) EM algorithm.
    """
    counts = np.bincount(series.subject, usable)
    measured = np.flatnonzero(counts)
    rows, _ = rows_of(series.subject, measured[evenly(len(measured), _MOST_SUBJECTS)], len(counts))
    series = series.take(rows[usable[rows]])
    (gram, cross), terms = series.sums(), len(series.basis)
    model = _WorkingModel(np.zeros(terms), np.eye(terms), 1.0)
    squares, subjects = series.value @ series.value, cross.shape[1]
    for _ in range(_EM_STEPS):
        mean, variance = model.posterior(gram, cross)
        second, centre = variance + mean * mean[:, None], mean.sum(axis=1) / subjects
        noise = (squares - 2 * np.vdot(mean, cross) + np.vdot(second, gram)) / len(series.value)
        covariance = second.sum(axis=2) / subjects - centre * centre[:, None]
        # The floor keeps a marker with no noise from making outliers of its rounding errors.
        model = _WorkingModel(centre, covariance, max(noise, 1e-4))
    return model


def _far_values(series: _Values, model: _WorkingModel, limit: float) -> list[_FarValue]:
    """Find the values beyond `limit`, for some whole subjects at a time."""
    return [
        far._replace(row=rows.start + far.row)
        for rows in whole_subjects(series.subject)
        for far in _peel_off(series.take(rows), model, limit)
    ]


def _peel_off(series: _Values, model: _WorkingModel, limit: float) -> list[_FarValue]:
    """Take out each subject's farthest value, again and again until none is beyond `limit`.

    A value with the residual r and the leverage h = B C B' / σ² misses the prediction from the
    others by r / (1 − h), whose SD is σ / √(1 − h). A subject loses one value at a time, because a
    gross one drags the path away from its neighbours.
    """
    far: list[_FarValue] = []
    rows = np.arange(len(series.value))
    for _ in range(_MOST_PER_SUBJECT):
        subject, basis, value = series
        mean, variance = model.posterior(*series.sums())
        residual = value - np.einsum("av,av->v", basis, mean.take(subject, axis=1))
        fitted_variance = sum(
            term * np.einsum("bv,bv->v", row.take(subject, axis=1), basis)
            for term, row in zip(basis, variance, strict=True)
        )
        residual_share = 1 - np.asarray(fitted_variance) / model.noise_variance
        distance = np.abs(residual) / np.sqrt(model.noise_variance * residual_share)
        if not (beyond := np.flatnonzero(distance > limit)).size:
            break
        beyond = beyond[np.argsort(-distance[beyond], stable=True)]
        worst = beyond[np.unique(subject[beyond], return_index=True)[1]]
        expected = value[worst] - residual[worst] / residual_share[worst]
        far += map(_FarValue, rows[worst].tolist(), expected.tolist(), distance[worst].tolist())
        again = np.bincount(subject[worst], minlength=subject[-1] + 1)[subject] > 0
        again[worst] = False
        if not (rows := rows[again]).size:
            break
        series = series.take(np.flatnonzero(again))
    return far


def _inverse(matrix: Float[np.ndarray, "terms terms subjects"]) -> np.ndarray:
    """Invert many small positive definite matrices by the sweep operator, overwriting them."""
    for k in range(len(matrix)):
        reciprocal = 1 / matrix[k, k]
        row = matrix[k] * reciprocal
        matrix -= matrix[:, k, None] * row
        matrix[k] = matrix[:, k] = row
        matrix[k, k] = -reciprocal
    return -matrix
