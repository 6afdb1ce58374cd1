"""The hazard's design when the last measurement stands in for the true value."""

import numpy as np
from jaxtyping import Float

from jc_jax.data.intervals import tolerance
from jc_jax.data.study import Histories, Measurements
from jc_jax.design import Design
from jc_jax.design.hazard.matrices import HazardDesign
from jc_jax.design.markers.paths import block_diagonal


def carried_features(
    design: Design,
    histories: Histories,
    time: Float[np.ndarray, "*causes rows subjects"] | None = None,
) -> Float[np.ndarray, "associations causes*rows subjects"]:
    """What each association's standard coefficient multiplies, besides its `level`.

    A grid's rows take the last value at or before each interval's start. In continuous time, each
    subject's own `time`s take the last value strictly before them. It is NaN where a marker has no
    value yet. The whole predictor is ``level·columns + varying·time_varying`` plus these.
    """
    causes = design.hazard.causes
    times = [time] * len(causes) if time is None or time.ndim == 2 else list(time)
    return block_diagonal(
        [_of_cause(design, own, histories, at) for own, at in zip(causes, times, strict=True)]
    )


def _of_cause(
    design: Design, hazard: HazardDesign, histories: Histories, time: np.ndarray | None
) -> np.ndarray:
    paths = design.paths
    subjects, slack = len(histories.ids), tolerance(hazard.grid)
    modifier = hazard.modifier @ design.scaling.columns(histories)
    stratum = hazard.stratum_of(histories)
    basis = None if hazard.basis is None or time is None else hazard.basis.at(time, stratum)
    read = hazard.times[:, None] + slack if basis is None or time is None else time - slack
    # A constant path is the first standard term, so that term's loading is the value's.
    loading = hazard.mean_loading.dense(len(hazard.labels))[:, :, :: paths.width]
    features = np.zeros((len(hazard.features), len(read), subjects))
    for j, feature in enumerate(hazard.features):
        for p in feature.markers:
            value = last_values(histories.measurements[p], read - feature.association.lag, subjects)
            value = (value - paths.marker_centre[p]) / paths.marker_scale[p]
            weight = loading[j, :, p, None] if basis is None else loading[j, :, p] @ basis
            features[j] += np.where(np.abs(weight) > 1e-9, weight * value, 0.0) * modifier[j]
    return features


def last_values(
    series: Measurements, times: Float[np.ndarray, "times #subjects"], subjects: int
) -> Float[np.ndarray, "times subjects"]:
    """Each subject's last value at or before each time. Values at one time are averaged."""
    values = np.full((len(times), subjects), np.nan)
    if not len(series.time):
        return values
    new = np.r_[True, (np.diff(series.subject) != 0) | (np.diff(series.time) != 0)]
    visit = np.cumsum(new) - 1
    mean = np.bincount(visit, series.value) / np.bincount(visit)
    who, when = series.subject[new], series.time[new]
    first = np.searchsorted(who, np.arange(subjects))
    for k, time in enumerate(times):
        seen = np.bincount(who[when <= np.broadcast_to(time, subjects)[who]], minlength=subjects)
        values[k, seen > 0] = mean[(first + seen - 1)[seen > 0]]
    return values
