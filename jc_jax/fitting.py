"""One fit from start to end: the tables, the point estimate, its checks, the bootstrap."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jc_jax.checks.assumptions import check_assumptions
from jc_jax.checks.at_event import check_values_at_event, without_values_at_event
from jc_jax.checks.foretold import diverged_parameters, unrepeated
from jc_jax.checks.measurements import check_measurements, naming_far_values
from jc_jax.checks.reliability import check_reliability
from jc_jax.checks.risk import check_risk
from jc_jax.data.prepare.pipeline import read_study
from jc_jax.data.study import Study
from jc_jax.data.tables.records import Records
from jc_jax.data.validate.richness import excesses, small_strata_notes
from jc_jax.design import Design
from jc_jax.design.hazard.marker_knots import with_marker_curves
from jc_jax.design.identifiability.rank import undetermined
from jc_jax.design.markers.panel import SetAside, settle, settle_panels
from jc_jax.design.scaling import Scaling
from jc_jax.errors import ConvergenceWarning, DataError, DataWarning, warn_of_result
from jc_jax.fit import Fit
from jc_jax.guards.numbers import check_seed, whole_number
from jc_jax.methods import as_method
from jc_jax.methods.base import Method, Replicates
from jc_jax.methods.duration import foreseeing
from jc_jax.methods.exact import Exact
from jc_jax.methods.exact.forecast import foresee_fit
from jc_jax.methods.exact.search.factor_start import choose_factors
from jc_jax.methods.extremes import flag_extremes
from jc_jax.methods.record import Record
from jc_jax.methods.subsets import draw_counts
from jc_jax.model.description import Description
from jc_jax.model.options import check_level
from jc_jax.resampling import Bootstrap
from jc_jax.resampling.chains import keep_chains
from jc_jax.resampling.folder import manifest_of
from jc_jax.resampling.identity import as_checkpointed, knots_as_checkpointed
from jc_jax.runtime.blas import one_blas_thread
from jc_jax.runtime.progress import stage, status_line
from jc_jax.runtime.resources import Resources

MAX_REPLICATES = 10**6


def fit(model: Description, visits: Any, subjects: Any, **options: Any) -> Fit:
    """Do the work of `JointModel.fit`, and raise the fit's warnings."""
    announced: list[str] = []

    def announce(message: str) -> None:
        announced.append(message)
        warn_of_result(message, DataWarning, is_urgent=True)

    with foreseeing():
        result = fit_quietly(model, visits, subjects, announce=announce, **options)
    for message in result.data_warnings:
        if message not in announced:
            warn_of_result(message, DataWarning)
    for message in result.convergence_warnings:
        warn_of_result(message, ConvergenceWarning)
    return result


def fit_quietly(
    model: Description,
    visits: Any,
    subjects: Any = None,
    *,
    method: Any = None,
    bootstrap: int | None = None,
    seed: int = 0,
    level: float = 0.95,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Any = None,
    announce: Callable[[str], None] = lambda message: None,
    **settings: Any,
) -> Fit:
    """Fit as `JointModel.fit` does, but leave the warnings in the result instead of raising them.

    A batch fits in threads, where Python's warning filters are not safe to use. The warnings that
    are worth hearing before a long wait also go to `announce`.

    The steps are to read the data into a `Study`, build the model's `Design`, get the point
    estimate from the method's `Estimator`, check it, and run the bootstrap. Each check adds its
    flags and warnings to the estimate. Far measurements are looked at last, because their influence
    is judged against standard errors that may come from the bootstrap.
    """
    resources = Resources.of(**settings)
    with status_line("reading the data", resources.progress):
        model, aside = _settled(model, visits, subjects, checkpoint)
        method = as_method(method, model)
        seed, level = check_seed(seed), check_level(level)
        count = method.default_bootstrap if bootstrap is None else bootstrap
        count = whole_number(count, "bootstrap", 0, MAX_REPLICATES)
        model, rule_notes = as_checkpointed(model, checkpoint if count else None)
        method.check(model, count)

        records = Records(visits, subjects, model.id)
        study = aside.counted_in(read_study(model, records))
        study = with_marker_curves(model, study, method.models_markers)
        used_checkpoint = checkpoint if count or method.has_chains else None
        study, knot_notes = knots_as_checkpointed(model, method, study, used_checkpoint)
        early_notes = [*aside.notes, *too_rich(model, method, study)]
        for message in early_notes:
            announce(message)
        details: dict[str, Any] = {"set_aside": aside.table} if aside.reasons else {}
        with one_blas_thread(method.uses_scipys_blas):
            if model.factors == "auto" and method.models_markers:
                stage("choosing the factors")
                # Any other method takes longer than the exact fit with no options.
                foresee = partial(
                    foresee_fit, options=method if isinstance(method, Exact) else Exact()
                )
                factors, details["factors_tried"] = choose_factors(model, study, resources, foresee)
                model = replace(model, factors=factors)
            stage("fitting")
            design = method.design(model, study.coding, Scaling.of(study.histories))
            estimator = method.estimator(design, study, seed, resources)
            if method.has_chains and checkpoint is not None:
                keep_chains(checkpoint, method, estimator)
                checkpoint = None
            resampling = Bootstrap(method, estimator, count, checkpoint, executor)
            with naming_far_values(design, study, records):
                estimate = estimator.point()
            stage("checking the fit")
            estimate = flag_extremes(design, estimate, study.histories)
            estimate = check_risk(design, method, study, estimate)
            record = Record(
                design, method, seed, level, estimator.usage, study.fingerprint, estimate, None
            )
            estimate, warned_at_event = check_values_at_event(record, estimator)
            # Values that the event has changed would also pass for curvature and for heavy tails.
            unaffected = without_values_at_event(study) if warned_at_event else study
            estimate = check_assumptions(
                design, method, unaffected, estimate, bool(warned_at_event)
            )
            estimate = check_reliability(design, study, estimate) if method.shrinks else estimate
            estimate = replace(estimate, details=estimate.details | details)
            replicates = resampling.run()

        stage("checking the measurements")
        if replicates:
            _blank_undetermined(replicates, design, study, seed)
        record = replace(record, estimate=estimate, replicates=replicates)
        with one_blas_thread(method.uses_scipys_blas):
            estimate, far, warnings = check_measurements(
                record, estimator, records, warned_at_event
            )
        data_notes = unrepeated(records.notes, model, study, diverged_parameters(design, estimate))
        notes = *rule_notes, *knot_notes, *early_notes, *data_notes, *estimator.data_warnings
        return Fit(replace(record, estimate=estimate), study, (*notes, *warnings), far)


def _blank_undetermined(replicates: Replicates, design: Design, study: Study, seed: int) -> None:
    """Set to NaN, in place, the markers' fixed effects of which a resample says nothing.

    That happens only to a marker's covariate, as when a resample lacks one of its levels.
    """
    fixed = replicates.parameters.fixed
    if fixed is not None and design.paths.path_columns.any():
        numbers = range(1, len(fixed) + 1)
        counts = (draw_counts(seed, number, len(study.event), study.cluster) for number in numbers)
        fixed[undetermined(design, study.histories, counts)] = np.nan


def _settled(
    model: Description, visits: Any, subjects: Any, checkpoint: Any
) -> tuple[Description, SetAside]:
    """Turn the model's panels into markers, and drop any intervals before the first entry.

    A checkpoint that was begun with the whole grid keeps the whole grid.
    """
    settled, aside = settle(model, visits, subjects)
    if aside.intervals and checkpoint is not None:
        match manifest_of(checkpoint):
            case {"job": {"model": {"grid": list(grid)}}} if tuple(grid) == model.grid:
                return settle_panels(model, visits, subjects)
    return settled, aside


def too_rich(model: Description, method: Method, study: Study) -> list[str]:
    """Give warnings that the model asks too much of its data.

    If the maximum likelihood estimate is hopeless, refuse the model instead.
    """
    problems = excesses(model, study.usage, method.models_markers, method.shrinks)
    messages = [problem.message for problem in problems]
    if method.name == "exact" and any(problem.is_hopeless for problem in problems):
        raise DataError(" ".join(messages))
    return [*messages, *small_strata_notes(model, study, method.models_markers)]
