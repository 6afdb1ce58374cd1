"""Whether a marker's true path differs between subjects at all, judged before any search.

If it does not, the marker is called flat: its values are noise about one common path, and its
association would multiply a constant.
"""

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
"""The score statistic at which a random effect's variance counts as real. Pure noise passes it once
in 200 times."""
_SMALL_SHARE = 0.15
"""A marker is flat only if the data rule out more than this share of its variance between subjects,
so that a study is not refused only for being small."""
_COARSE = 4
"""A yes/no answer or a small count shows about this many times less of the same true variation."""
_TAIL = 0.05
"""The share of the values at each end that is clipped before a marker is finally judged flat."""


def check_variation(design: Design, histories: Histories, data: Summaries) -> None:
    """Refuse a flat marker that enters the hazard, unless something else identifies it."""
    columns, markers = design.scaling.columns(histories), design.paths.markers
    used = {p for feature in design.hazard.features for p in feature.markers}
    among = [p for p in sorted(used) if not _is_identified_otherwise(design, markers[p])]
    positions = flat_markers(design.paths, histories, data, columns, among)
    if flat := [markers[p].expression for p in positions]:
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
    """Find the flat markers `among` some positions.

    `data` summarises the `histories`, and `columns` holds the subjects' standardised covariates. A
    marker must look flat both as it is and in the robust form of `_robust_series`.
    """
    if not (suspects := [p for p in among if _is_flat(paths, p, data, columns)]):
        return []
    robust = histories.with_measurements(map(_robust_series, histories.measurements))
    data = summarise(robust, paths)
    return [p for p in suspects if _is_flat(paths, p, data, columns)]


def _robust_series(series: Measurements) -> Measurements:
    """Thin and clip a marker's values, so that a few cannot drown real variation.

    A subject's weight in the score grows as the square of their visits, so nobody keeps more than
    twice the usual number, evenly spaced. Gross errors are clipped; `checks.outliers` names them.
    """
    counts = np.bincount(series.subject)
    if (counts > 1).any():
        kept_share = np.minimum(2 * np.median(counts[counts > 1]) / counts[series.subject], 1)
        place = np.arange(len(series.subject)) - (np.cumsum(counts) - counts)[series.subject]
        series = series.take(np.floor(place * kept_share) > np.floor((place - 1) * kept_share))
    return replace(series, value=series.value.clip(*np.quantile(series.value, [_TAIL, 1 - _TAIL])))


def _is_identified_otherwise(design: Design, marker: Marker) -> bool:
    """Whether a marker's association is identified even if its path has no random part.

    A covariate that shifts the path and not the hazard identifies it, and so does sharing the
    association with other markers.
    """
    shifted = marker.trend_covariates or {*marker.path_covariates} - {
        *design.model.hazard_covariates
    }
    return bool(shifted) or any(form.shared for form in marker.associations)


def _is_flat(paths: PathDesign, p: int, data: Summaries, columns: np.ndarray) -> bool:
    """Whether no random effect of marker p has evident variance, and the intercept's is small."""
    marker = paths.markers[p]
    share, error = _variance_shares(paths, p, Summaries(*(field[p] for field in data)), columns)
    small = _SMALL_SHARE / (_COARSE if marker.distribution.is_discrete else 1)
    return bool((share < _EVIDENT * error).all() and max(share[0], 0) + 2 * error[0] < small)


def _variance_shares(
    paths: PathDesign, p: int, data: Summaries, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Estimate each random effect's variance as a share of the marker's, with its standard error.

    The estimate is one scoring step from zero. Let r be the n residuals about the mean path, s²
    their variance, and b a basis function's values at the visits of subject i. The score is

        U = Σᵢ [(b'r)² / s² − b'b].

    With no variation between subjects its variance is 2I, where I = Σᵢ (b'b)² − (Σᵢ b'b)² / n. The
    step is U / I, and its standard error is √(2 / I).
    """
    mean = least_squares_path(paths, p, data, columns) @ columns
    residual = data.projection - np.einsum("abi,bi->ai", data.root, mean)
    count = data.count.sum()
    variance = max(((residual**2).sum() + data.leftover.sum()) / count, 1e-300)
    root = data.root[:, paths.random[p]]
    b_r, b_b = np.einsum("abi,ai->bi", root, residual), (root**2).sum(axis=0)
    score = (b_r**2 / variance - b_b).sum(axis=1)
    information = ((b_b**2).sum(axis=1) - b_b.sum(axis=1) ** 2 / count).clip(1e-12)
    return score / information, np.sqrt(2 / information)
