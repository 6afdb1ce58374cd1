"""The checks of the markers' model in one table, with a warning for a clear fault that matters."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jc_jax.checks import residuals, ties
from jc_jax.checks.findings import Finding
from jc_jax.checks.sample import is_finite, sample_in_one_block
from jc_jax.checks.shifts import covariate_shifts
from jc_jax.data.study import Study
from jc_jax.design import Design
from jc_jax.design.working import matched, true_values
from jc_jax.methods.base import Estimate

ASSUMPTIONS = (
    "no floor or ceiling",
    "no values carried forward",
    "no heavy tails",
    "independent errors",
    "no curvature left",
    "no shift by a hazard covariate",
)
_CLEAR = (0.005,) * 5 + (0.03,)
"""The level of each, shared among its rows. A fault must matter too. Chance all but never makes the
first five matter, so the last gets most of the 5% that all may have."""
_MOST_MARKERS = 500
"""Two of the checks grow as the square of the markers."""
_MOST_WARNINGS = 3
"""For one assumption. The table has the rest."""


def check_assumptions(design: Design, study: Study, estimate: Estimate) -> Estimate:
    """Add the table to the details, and any warnings."""
    if not (design.models_markers and is_finite(estimate.parameters)):
        return estimate
    among, markers = _strongest(design, estimate), len(design.model.markers)
    with np.errstate(all="ignore"):
        findings = list(_findings(design, study, estimate, among))
    table, warnings, tied = [], [], set()
    for assumption, level in zip(ASSUMPTIONS, _CLEAR, strict=True):
        own = [one for one in findings if one.assumption == assumption]
        clear = [one for one in own if one.p_value < level / len(own)]
        # Ties make residuals of zero, which would pass for a fault of the tails.
        faults = [
            one
            for one in clear
            if one.matters and not (assumption == ASSUMPTIONS[2] and one.marker in tied)
        ]
        tied |= {one.marker for one in clear if assumption in ASSUMPTIONS[:2]}
        worst = sorted(faults, key=lambda one: one.p_value)[:_MOST_WARNINGS]
        warnings += [one.warning for one in worst]
        if len(faults) > len(worst):
            warnings[-1] += f" fit.diagnostics.assumptions has {len(faults) - len(worst):,} more."
        for one in own:
            verdict = "fails" if one in faults else "small effect" if one in clear else "holds"
            verdict = "follows from ties" if verdict == "small effect" and one.matters else verdict
            row = {"assumption": assumption, "marker": one.marker, "finding": one.finding}
            option = one.option * (one in clear)
            table.append(
                row | {"p_value": float(one.p_value), "verdict": verdict, "option": option}
            )
    details = estimate.details | {"assumptions": table}
    some = f"The assumptions were checked for the {len(among)} strongest of {markers:,} markers."
    notes = (*estimate.notes, *[some] * (len(among) < markers))
    return replace(estimate, details=details, notes=notes, warnings=(*estimate.warnings, *warnings))


def _strongest(design: Design, estimate: Estimate) -> list[int]:
    """The markers that are checked, in the model's order."""
    size, theta = (
        np.zeros(len(design.model.markers)),
        design.to_standard(estimate.parameters).hazard,
    )
    for feature, own in zip(design.hazard.features, theta, strict=False):
        size[list(feature.markers)] += abs(own)
    return sorted(np.argsort(-size, stable=True)[:_MOST_MARKERS].tolist())


def _findings(
    design: Design, whole: Study, estimate: Estimate, among: list[int]
) -> Iterator[Finding]:
    at, markers = design.to_standard(estimate.parameters), design.model.markers
    study = whole.take(sample_in_one_block(design, whole))
    study = replace(study, histories=matched(design, study.histories, at))
    discrete = [p for p, marker in enumerate(markers) if marker.distribution.is_discrete]
    true = (
        dict(zip(discrete, true_values(design, study.histories, at, discrete), strict=True))
        if discrete
        else {}
    )
    errors = {}
    for p in among:
        marker, series = markers[p], study.histories.measurements[p]
        if marker.distribution.has_levels:
            yield from ties.one_way(marker, whole.histories.measurements[p])
        else:
            yield from ties.carried_forward(marker, whole.histories.measurements[p])
        if not marker.distribution.is_discrete:
            yield from ties.limits(marker, whole.histories.measurements[p])
        if not len(series.value):
            continue
        own = residuals.within(design, at, series, p, true.get(p))
        yield from residuals.curvature(design, at, p, own)
        if marker.family == "normal":
            errors[p] = own
            yield from residuals.heavy_tails(design, p, own)
        elif marker.family == "poisson":
            yield from residuals.overdispersion(design, p, series, true[p])
    if len(errors) > 1 and not design.model.correlated:
        censored = any(own.series.side is not None for own in errors.values())
        yield from residuals.correlated_errors(design, errors, censored)
    if not np.nan_to_num(
        np.delete(estimate.parameters.limit, design.hazard.baselines), nan=1
    ).any():
        entered = int(whole.at_risk.any(axis=0).sum())
        yield from covariate_shifts(design, at, study, among, entered * (estimate.path is None))
