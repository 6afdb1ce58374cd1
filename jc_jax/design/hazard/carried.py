"""The hazard's design when a marker's last measurement stands in for its true value."""

import numpy as np
from jaxtyping import Float

from jc_jax.data.intervals import tolerance
from jc_jax.data.study import Histories, Measurements
from jc_jax.design import Design
from jc_jax.design.hazard.bases import Times
from jc_jax.design.hazard.cause import CauseDesign
from jc_jax.design.hazard.rows import part_weight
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
    varying = np.split(design.time_scale.varying_at(histories, time), len(causes), axis=1)
    each_cause = zip(causes, np.split(row_times, len(causes)), varying, strict=True)
    return block_diagonal([_of_cause(design, histories, *of_cause) for of_cause in each_cause])


def _of_cause(
    design: Design, histories: Histories, hazard: CauseDesign, time: Times, varying: np.ndarray
) -> np.ndarray:
    """Return the features of one cause in its rows, which are at some `time`s."""
    paths, subjects = design.paths, len(histories.ids)
    basis = None if hazard.basis is None else hazard.basis.at(time, hazard.stratum_of(histories))
    read_at = time + tolerance(hazard.grid) * (-1 if design.model.is_continuous else 1)
    columns = design.scaling.columns(histories)
    modifier = hazard.modifier @ columns
    # A value is a constant path, and the first standard basis function is the constant.
    loading = hazard.mean_loading.dense(len(hazard.labels))[:, :, :: paths.width]
    features = np.zeros((len(hazard.features), len(read_at), subjects))
    for j, feature in enumerate(hazard.features):
        for p in feature.markers:
            weight = loading[j, :, p, None] if basis is None else loading[j, :, p] @ basis
            lagged = read_at - feature.association.lag
            value = paths.standardised(p, last_values(histories.measurements[p], lagged, subjects))
            features[j] += np.where(np.abs(weight) > 1e-9, weight * value, 0.0) * modifier[j]
    for part in hazard.parts:
        feature, weight = part.feature, part_weight(hazard, part, time, columns)
        series = histories.measurements[feature.markers[0]]
        x = last_values(series, read_at - feature.association.lag, subjects)
        other = None if feature.varying is None else varying[feature.varying]
        if feature.partner is not None:
            other = last_values(histories.measurements[feature.partner], read_at, subjects)
        acts = np.abs(hazard.acts(feature, time)) > 1e-9
        features[part.places] = np.where(acts, part.regressors(x, part.factor(weight, other)), 0.0)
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


def visit_times(histories: Histories) -> Float[np.ndarray, "visits subjects"]:
    """Each subject's distinct times of measurement, padded with ∞."""
    series = histories.measurements
    # Complex numbers sort by their real part and then their imaginary one: by subject, then time.
    visits = np.unique(np.concatenate([marker.subject + 1j * marker.time for marker in series]))
    who = visits.real.astype(int)
    order = np.arange(len(who)) - np.searchsorted(who, who)
    times = np.full((order.max(initial=0) + 1, len(histories.ids)), np.inf)
    times[order, who] = visits.imag
    return times
