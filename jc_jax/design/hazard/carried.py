"""The hazard's design when a marker's last measurement stands in for its true value."""

import numpy as np
from jaxtyping import Float

from jc_jax.data.intervals import tolerance
from jc_jax.data.study import Histories, Measurements
from jc_jax.design import Design
from jc_jax.design.hazard.bases import Times
from jc_jax.design.hazard.cause import CauseDesign
from jc_jax.design.markers.paths import block_diagonal


def carried_features(
    design: Design, histories: Histories, time: Times | None = None
) -> Float[np.ndarray, "associations rows subjects"]:
    """Return what each association's standard coefficient multiplies, besides its `level`.

    A grid's rows take the last value at or before the start of each interval. In continuous time,
    the rows are at each subject's `time`s, and take the last value strictly before them. A feature
    is NaN where it acts and its marker has no value yet.
    """
    causes, row_times = design.hazard.causes, design.time_scale.row_times(histories, time)
    pairs = zip(causes, np.split(row_times, len(causes)), strict=True)
    return block_diagonal([_of_cause(design, cause, histories, times) for cause, times in pairs])


def _of_cause(design: Design, hazard: CauseDesign, histories: Histories, time: Times) -> np.ndarray:
    """Return the features of one cause in its rows, which are at some `time`s."""
    paths, subjects = design.paths, len(histories.ids)
    basis = None if hazard.basis is None else hazard.basis.at(time, hazard.stratum_of(histories))
    read_at = time + tolerance(hazard.grid) * (-1 if design.model.is_continuous else 1)
    modifier = hazard.modifier @ design.scaling.columns(histories)
    # A value is a constant path, and the first standard basis function is the constant.
    loading = hazard.mean_loading.dense(len(hazard.labels))[:, :, :: paths.width]
    features = np.zeros((len(hazard.features), len(read_at), subjects))
    for j, feature in enumerate(hazard.features):
        for p in feature.markers:
            weight = loading[j, :, p, None] if basis is None else loading[j, :, p] @ basis
            lagged = read_at - feature.association.lag
            value = paths.standardised(p, last_values(histories.measurements[p], lagged, subjects))
            features[j] += np.where(np.abs(weight) > 1e-9, weight * value, 0.0) * modifier[j]
    return features


def last_values(
    series: Measurements, times: Float[np.ndarray, "times #subjects"], subjects: int
) -> Float[np.ndarray, "times subjects"]:
    """Return each subject's last value at or before each time, or NaN if they have none yet.

    Several values at one time are averaged.
    """
    values = np.full((len(times), subjects), np.nan)
    if not len(series.time):
        return values
    starts_visit = np.r_[True, (np.diff(series.subject) != 0) | (np.diff(series.time) != 0)]
    visit = np.cumsum(starts_visit) - 1
    mean = np.bincount(visit, series.value) / np.bincount(visit)
    who, when = series.subject[starts_visit], series.time[starts_visit]
    first_visit = np.searchsorted(who, np.arange(subjects))
    for k, time in enumerate(times):
        seen = np.bincount(who[when <= np.broadcast_to(time, subjects)[who]], minlength=subjects)
        values[k, seen > 0] = mean[(first_visit + seen - 1)[seen > 0]]
    return values
