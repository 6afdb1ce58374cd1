"""Values taken at the event, just before it or inside its window, which it may have changed.

A last value from the acute illness looks like a path that rose before the event, and so invents an
association. Honest values are high there too if the marker matters, but they lie on their subject's
path. So the test uses residuals about each subject's least-squares path, which are free of the
random effects, and hence of who has the event.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jc_jax.checks.findings import flagged, sandwich_p_value
from jc_jax.checks.influence import MATTERS, Sensitivity, change_without
from jc_jax.checks.residuals import WithinResiduals, true_values_for_scores, within_residuals
from jc_jax.checks.sample import evenly, is_finite, sample_in_one_block
from jc_jax.data.intervals import is_at_event, tolerance
from jc_jax.data.study import Measurements, Study
from jc_jax.design import Design
from jc_jax.design.markers.working import with_working_values
from jc_jax.guards.text import counted, listing
from jc_jax.methods.base import Estimate, Estimator
from jc_jax.methods.record import Record

_CLEAR = 0.001
"""The level of the test, which the markers and the causes share."""
_FEWEST_VALUES = 5
"""Fewer values at the event than this are left to the check of far measurements."""
_LEAST_INFORMATION = 5.0
"""The least information on a jump that is tested, counted in values. With less, the test would miss
a jump of 1.5 residual SDs half of the time."""
_BEYOND_CHANCE = 3.3
"""The move that is warned of if no test is possible, in standard errors of the fit without the
values. If they are honest, the two estimates differ with an SD below that error (Hausman, 1978), so
chance gives such a move with p < 0.001."""
_JUST_BEFORE = 0.05
"""The share of the mean gap between visits by which a value may precede the event that prompted it.
Scheduled visits fall that close to about the same share of the events."""
_PROMPTED = 0.3
"""If this share of the events have such a value, the events have prompted the visits."""
_FLAG = "moved by values at the event"


class _JumpTest(NamedTuple):
    """The test for a jump in one marker's values at the events of one cause."""

    marker: int
    cause: int
    values: int
    """The number of values at those events, in the whole study."""
    lead: float
    """How long before an event a value counts as taken at it."""
    p_value: float | None
    """The test's p-value, or None if too few subjects have enough other values to place their
    path."""


def lead_times(study: Study) -> list[float]:
    """For each marker, how long before an event a value counts as taken at it.

    This is zero unless far more events have a value just before them than a schedule would give.
    """
    leads, slack, cases = [], tolerance(study.coding.grid), study.is_case
    for series in study.histories.measurements:
        gaps = np.diff(series.time)[np.diff(series.subject) == 0]
        gaps = gaps[gaps > slack]
        lead = float(f"{_JUST_BEFORE * gaps.mean():.2g}") if gaps.size else 0.0
        wait = study.event_time[series.subject] - series.time
        just_before = cases[series.subject] & (wait > slack) & (wait <= lead)
        prompted = np.unique(series.subject[just_before])
        leads.append(lead if len(prompted) >= max(_FEWEST_VALUES, _PROMPTED * cases.sum()) else 0.0)
    return leads


def at_the_event(study: Study, series: Measurements, lead: float) -> Bool[np.ndarray, " values"]:
    """Mark the values taken at their subject's event, within `lead` of it, or in its window."""
    who, slack = series.subject, tolerance(study.coding.grid)
    after = None if study.event_after is None else study.event_after[who]
    wait = study.event_time[who] - series.time
    is_near = is_at_event(series.time, study.event_time[who], after, slack) | (abs(wait) <= lead)
    return study.event[who] & is_near


def values_at_event(study: Study) -> list[Bool[np.ndarray, " values"]]:
    """For each marker of a whole study, mark the values that the event may have changed."""
    measured = zip(study.histories.measurements, lead_times(study), strict=True)
    return [at_the_event(study, series, lead) for series, lead in measured]


def without_values_at_event(study: Study) -> Study:
    """Leave out the `values_at_event`, and keep the subjects in their order."""
    measured = zip(study.histories.measurements, values_at_event(study), strict=True)
    kept = [series.take(~is_suspect) for series, is_suspect in measured]
    return replace(study, histories=study.histories.with_measurements(kept))


def check_values_at_event(record: Record, estimator: Estimator) -> tuple[Estimate, bool]:
    """Add the tests to the estimate's details, and say whether a warning was added too.

    The model is fitted again without the values if they clearly leave their paths, or if that
    cannot be tested. In the second case only a move too large for chance is warned of.
    """
    design, estimate, study = record.design, record.estimate, estimator.study
    # A model of the observed values never reads one that was taken at the event.
    if not (design.models_markers and is_finite(estimate.parameters)):
        return estimate, False
    with np.errstate(all="ignore"):
        tests = list(_tests(design, study, estimate))
    if not tests:
        return estimate, False
    details = estimate.details | {"values_at_event": [_detail_row(design, test) for test in tests]}
    estimate = replace(estimate, details=details)
    level = _CLEAR / len(tests)
    clear = [test for test in tests if test.p_value is not None and test.p_value < level]
    suspects = clear or [test for test in tests if test.p_value is None]
    if not suspects:
        return estimate, False
    change = change_without(record, estimator, without_values_at_event(study).histories)
    moved = [] if change is None else change.beyond(MATTERS if clear else _BEYOND_CHANCE)
    if change is not None and not moved:
        return estimate, False
    return flagged(estimate, moved, _FLAG, _warning(record, suspects, change, moved)), True


def _tests(design: Design, whole: Study, estimate: Estimate) -> Iterator[_JumpTest]:
    """Test each marker at the events of each cause, if it has enough values there."""
    causes, measured = range(len(design.model.causes)), whole.histories.measurements
    leads = lead_times(whole)
    counts = np.zeros((len(causes), len(measured)), dtype=int)
    for c, of_cause in enumerate(map(whole.of_cause, causes)):
        for p, series in enumerate(measured):
            counts[c, p] = at_the_event(of_cause, series, leads[p]).sum()
    markers = np.flatnonzero(counts.max(axis=0) >= _FEWEST_VALUES).tolist()
    if not markers:
        return
    at = design.to_standard(estimate.parameters)
    study = whole.take(_subjects_to_test(design, whole))
    histories = with_working_values(design, study.histories, at)
    true = true_values_for_scores(design, histories, at, markers)
    for p in markers:
        residuals = within_residuals(design, at, histories.measurements[p], p, true.get(p))
        for c in np.flatnonzero(counts[:, p] >= _FEWEST_VALUES).tolist():
            is_tested = at_the_event(study.of_cause(c), residuals.series, leads[p])
            yield _JumpTest(p, c, int(counts[c, p]), leads[p], _jump_p_value(residuals, is_tested))


def _subjects_to_test(design: Design, study: Study) -> np.ndarray:
    """The usual sample, joined by up to half as many subjects with the event, however rare."""
    usual, cases = sample_in_one_block(design, study), np.flatnonzero(study.event)
    return np.union1d(usual, cases[evenly(len(cases), len(usual) // 2 + 1)])


def _jump_p_value(residuals: WithinResiduals, is_tested: np.ndarray) -> float | None:
    """Test for a jump δ in the tested values, by a score test with a sandwich variance.

    The model is r = δd + βc + ε, where r is the residual, d marks the tested values, and c is the
    next power of time. The last is there because a curve that the trend misses would leave a
    residual at the end of every path. With e = r − β̂c and k = Σ dc / Σ c², a subject's score is Σ
    (d − kc)e. The result is None if the values hold too little information on δ.
    """
    who, curve = residuals.series.subject, residuals.next_power
    squares = max(curve @ curve, 1e-12)
    error = residuals.residual - curve * (curve @ residuals.residual) / squares
    shared = curve[is_tested].sum()
    if residuals.residual_share[is_tested].sum() - shared**2 / squares < _LEAST_INFORMATION:
        return None
    return sandwich_p_value(np.bincount(who, (is_tested - curve * shared / squares) * error))


def _detail_row(design: Design, test: _JumpTest) -> dict[str, object]:
    model = design.model
    cause = {"cause": list(model.causes)[test.cause]} if model.competes else {}
    marker = model.markers[test.marker].expression
    return {"marker": marker, **cause, "values": test.values, "p_value": test.p_value}


def _warning(
    record: Record, suspects: list[_JumpTest], change: Sensitivity | None, moved: list[int]
) -> str:
    """Word the warning. `change` is None if the model cannot be fitted without the values."""
    model = record.design.model
    names = dict.fromkeys(model.markers[test.marker].expression for test in suspects)
    lead = max(test.lead for test in suspects)
    values = (
        f"The {counted(sum(test.values for test in suspects), 'values')} of {listing(names, 3)} "
        f"taken {f'within {lead:g} of' if lead else 'at'} the event"
        f"{' or inside its window' * bool(model.event_after)}"
    )
    finding = f"{values} are off their subjects' paths, as if the event had changed them."
    if suspects[0].p_value is None:
        finding = f"{values} sway the fit, and the event itself may have changed them."
    if change is None:
        option = "" if lead else ", as at_event='dropped' would"
        return (
            f"{finding} The model cannot be fitted without them{option}, so the estimates rest on "
            "them."
        )
    remedy = "Use at_event='dropped'."
    if lead:
        remedy = "Leave those cells empty, since at_event='dropped' keeps all before the event."
    return f"{finding} Without all such values{change.describe(record, moved)}. {remedy}"
