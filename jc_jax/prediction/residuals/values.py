"""The values that a marker or a covariate took in a study, as the hazard saw them."""

import numpy as np

from jc_jax.data.study import Study
from jc_jax.design.cohort import Cohort
from jc_jax.design.markers.working import FittedMeasurement, with_working_values
from jc_jax.design.scaling import locate
from jc_jax.design.shapes import MEASURED
from jc_jax.methods.record import Record
from jc_jax.model.association import Association
from jc_jax.terms.nonlinear import read

_MOST = 1000


def values_in_study(
    record: Record, study: Study, name: str, markers: tuple[int, ...], form: Association | None
) -> np.ndarray:
    """Return the values of the covariate of some `name`, or of a `form` of some markers' mean.

    They are those of a sample of the subjects. A true value is estimated from the subject's
    measurements, at their entry and at the end of their follow-up.
    """
    design, coding = record.design, record.design.coding
    entered = np.flatnonzero(study.at_risk.any(axis=0))
    study = study.take(entered[:: -(-len(entered) // _MOST)])
    histories = study.histories
    if form is None:
        is_varying = name in design.model.varying_covariates
        (column, _), *_ = locate(coding.of_kind(is_varying), [name], 0)
        if is_varying:
            return histories.varying_values(study.covariate_periods)[1][column]
        return histories.covariates[column]
    if not design.models_markers:
        return np.concatenate([histories.measurements[p].value for p in markers])
    at, paths = design.to_standard(record.estimate.parameters), design.paths
    cohort = Cohort.of_gaussian_part(design, with_working_values(design, histories, at))
    effects = cohort.random_effects(at, design.measurement.errors).mean.reshape(
        *paths.random.shape, -1
    )
    path = effects + cohort.mean_paths(at.mixed.fixed_effects) * (not form.deviation_only)
    time, values = np.array([study.entry, study.event_time.clip(max=coding.grid[-1])]), []
    for p in markers:
        basis = paths.reading_basis(p, form, time)
        basis[:, 0] *= not form.deviation_only
        values.append(read(basis, path[p, paths.present[p]]).ravel())
    true = np.mean(values, axis=0)
    if not name.endswith(MEASURED):
        return true
    fitted, scores = (
        FittedMeasurement(design, at, markers[0]),
        design.measurement.scores(markers[0]),
    )
    return fitted.family.mean(true, fitted.parameters, scores)
