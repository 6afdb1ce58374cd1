"""One fit from start to end: the tables, the pairs, their average, the sandwich, the result."""

from dataclasses import replace
from typing import Any

import numpy as np

from jc_jax.data.prepare.pipeline import read_markers
from jc_jax.data.prepare.readings import refuse_censored
from jc_jax.data.prepare.visits import VisitRows
from jc_jax.data.study import Coding, Histories, Omission
from jc_jax.data.tables.records import Records
from jc_jax.design.identifiability.rank import check_means
from jc_jax.design.markers.paths import PathDesign
from jc_jax.design.markers.summaries import summarise
from jc_jax.design.scaling import Scaling
from jc_jax.design.table import ParameterTable
from jc_jax.errors import ConvergenceWarning, DataWarning, warn_of_result
from jc_jax.methods.two_stage.pairwise.projection import project_between_markers, size_of_change
from jc_jax.mixed_model import INSTEAD, MixedModel
from jc_jax.mixed_model.caveats import MixedCaveats
from jc_jax.mixed_model.influence import MarkerData
from jc_jax.mixed_model.pairs import PairFits
from jc_jax.mixed_model.result import MixedEstimates, MixedFit, MixedUsage
from jc_jax.mixed_model.rows import MixedTable, along_table
from jc_jax.mixed_model.sandwich import sandwich
from jc_jax.model.options import check_level
from jc_jax.runtime.blas import one_blas_thread
from jc_jax.runtime.progress import stage, status_line
from jc_jax.runtime.resources import Resources


def fit(model: MixedModel, visits: Any, subjects: Any, level: float, **settings: Any) -> MixedFit:
    """Do the work of `MixedModel.fit`, and raise the fit's warnings at the user's line."""
    level, resources = check_level(level), Resources.of(**settings)
    with status_line("reading the data", resources.progress):
        records = Records(visits, subjects, model.id)
        coding, paths, everyone, usage = _read(model, records)
        with one_blas_thread():
            estimates = _estimate(coding, paths, everyone, level, resources)
    result = MixedFit(model, usage, tuple(dict.fromkeys(records.notes)), estimates)
    for message in result.data_warnings:
        warn_of_result(message, DataWarning)
    for message in result.convergence_warnings:
        warn_of_result(message, ConvergenceWarning)
    return result


def _read(model: MixedModel, records: Records) -> tuple[Coding, PathDesign, MarkerData, MixedUsage]:
    """Read and check the tables, and reduce each subject's measurements to their summaries."""
    # An association's interaction would ask the tables for a covariate that nothing uses.
    markers = tuple(replace(marker, association="value") for marker in model.markers)
    coding, histories, visits = read_markers(markers, model.time, records, model.origin, model.unit)
    refuse_censored(markers, histories, "MixedModel", INSTEAD)
    scaling = Scaling.of(histories).with_curves(coding)
    paths, columns = PathDesign(markers, coding, scaling), scaling.columns(histories)
    check_means(paths, histories, columns)
    everyone = MarkerData(summarise(histories, paths), columns)
    measured = int(everyone.data.count.any(axis=0).sum())
    return coding, paths, everyone, _usage(histories, visits, measured)


def _usage(histories: Histories, visits: VisitRows, measured: int) -> MixedUsage:
    """Count what the fit uses, given the number of subjects who have any measurement."""
    reason = "no usable value of any marker"
    unmeasured = Omission("subjects", reason, len(histories.ids) - measured)
    return MixedUsage(
        subjects=measured,
        visits=int(visits.used.sum()),
        measurements=tuple(len(series.value) for series in histories.measurements),
        left_out=tuple(omission for omission in (unmeasured, *visits.left_out) if omission.count),
    )


def _estimate(
    coding: Coding, paths: PathDesign, everyone: MarkerData, level: float, resources: Resources
) -> MixedEstimates:
    """Fit and average the pairs, mend the covariance, and find standard errors and caveats."""
    stage("fitting the pairs")
    pairs = PairFits(paths, everyone, resources)
    averaged = pairs.average(lambda pair: pair.model)
    mended = project_between_markers(averaged.covariance, len(paths.markers))
    model = averaged._replace(covariance=mended)

    stage("standard errors")
    table = ParameterTable([], paths)
    fixed, covariance, residual_sd = paths.to_user(model)
    _, unmended, _ = paths.to_user(averaged)
    estimate = along_table(table, fixed, covariance, residual_sd)
    variance, fixed_covariance = sandwich(pairs, table, model)
    std_error = np.sqrt(variance)
    caveats = MixedCaveats(pairs, table)
    caveats.projection(estimate - along_table(table, fixed, unmended, residual_sd), std_error)
    std_error[caveats.no_error] = np.nan
    notes = [caveats.flags.get(row, "") for row in range(len(estimate))]
    rows = MixedTable(table.labels, estimate, std_error, notes, level, coding)
    return MixedEstimates(
        rows,
        fixed_covariance,
        paths.random_labels,
        covariance,
        pairs.table(),
        size_of_change(unmended, covariance),
        tuple(caveats.warnings),
    )
