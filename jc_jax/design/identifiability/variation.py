"""Whether a marker's true path differs between subjects at all, judged before any search."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from jc_jax.data.study import Histories, Measurements
from jc_jax.design import Design
from jc_jax.design.markers.paths import PathDesign
from jc_jax.design.markers.summaries import Summaries, least_squares_path, summarise
from jc_jax.errors import DataError
from jc_jax.guards.text import listing
from jc_jax.model.marker import Marker

_EVIDENT = 2.6
"""A score statistic that pure noise passes once in 200 times, for each random term."""
_SMALL_SHARE = 0.15
"""Of a marker's variance. The data must rule out more than this between subjects, so that a study
is not refused only for being small."""
_COARSE = 4
"""A yes/no answer or a small count shows about so much less of the same true variation."""
_TAIL = 0.05


def check_variation(design: Design, histories: Histories, data: Summaries) -> None:
    """Refuse a marker that is all noise: its association would multiply a constant."""
    columns, markers = design.scaling.columns(histories), design.paths.markers
    used = {p for feature in design.hazard.features for p in feature.markers}
    among = [p for p in sorted(used) if not _is_identified_otherwise(design, markers[p])]
    found = flat_markers(design.paths, histories, data, columns, among)
    if flat := [markers[p].expression for p in found]:
        raise DataError(
            f"The true path of {listing(flat)} does not vary between subjects: two values from "
            "one subject are no more alike than two from different subjects. So its association "
            "cannot be estimated. Check that the values are joined to the right subjects, or "
            "leave it out. method='observed' takes the measured values as they are."
        )


def flat_markers(
    paths: PathDesign,
    histories: Histories,
    data: Summaries,
    columns: np.ndarray,
    among: Iterable[int],
) -> list[int]:
    """The positions, `among` those given, of the markers that are all noise."""
    if not (suspects := [p for p in among if _is_flat(paths, p, data, columns)]):
        return []
    tamed = [_tamed(series) for series in histories.measurements]
    data = summarise(replace(histories, measurements=tuple(tamed)), paths)
    return [p for p in suspects if _is_flat(paths, p, data, columns)]


def _tamed(series: Measurements) -> Measurements:
    """A marker's values without what could drown real variation between subjects.

    A subject's weight in the score grows as the square of their visits, so nobody keeps more than
    twice the usual number, evenly spaced. Gross errors are cut back, and have a check of their own.
    """
    counts = np.bincount(series.subject)
    if (counts > 1).any():
        kept_share = np.minimum(2 * np.median(counts[counts > 1]) / counts[series.subject], 1)
        place = np.arange(len(series.subject)) - (np.cumsum(counts) - counts)[series.subject]
        series = series.take(np.floor(place * kept_share) > np.floor((place - 1) * kept_share))
    return replace(series, value=series.value.clip(*np.quantile(series.value, [_TAIL, 1 - _TAIL])))


def _is_identified_otherwise(design: Design, marker: Marker) -> bool:
    """A covariate that shifts the path and not the hazard identifies the association by itself."""
    shifted = marker.trend_covariates or {*marker.covariates} - {*design.model.hazard_covariates}
    return bool(shifted) or any(form.shared for form in marker.associations)


def _is_flat(paths: PathDesign, p: int, data: Summaries, columns: np.ndarray) -> bool:
    marker = paths.markers[p]
    share, error = _variance_shares(paths, p, Summaries(*(field[p] for field in data)), columns)
    small = _SMALL_SHARE / (_COARSE if marker.distribution.is_discrete else 1)
    return bool((share < _EVIDENT * error).all() and max(share[0], 0) + 2 * error[0] < small)


def _variance_shares(
    paths: PathDesign, p: int, data: Summaries, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each random term's variance over the marker's, by one scoring step from zero, and its SE.

    With r the n residuals about the mean path, s² their variance, and b a term at a subject's
    visits, the score is U = Σᵢ [(b'r)² / s² − b'b]. With no variation its variance is 2I, for
    I = Σᵢ (b'b)² − (Σᵢ b'b)² / n. The step is U / I, with the standard error √(2 / I).
    """
    mean = least_squares_path(paths, p, data, columns) @ columns
    residual, count = data.projection - np.einsum("abi,bi->ai", data.root, mean), data.count.sum()
    variance = max(((residual**2).sum() + data.leftover.sum()) / count, 1e-300)
    root = data.root[:, paths.random[p]]
    along, length = np.einsum("abi,ai->bi", root, residual), (root**2).sum(axis=0)
    score = (along**2 / variance - length).sum(axis=1)
    information = ((length**2).sum(axis=1) - length.sum(axis=1) ** 2 / count).clip(1e-12)
    return score / information, np.sqrt(2 / information)
