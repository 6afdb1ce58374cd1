"""The checks of the markers' model in one table, with a warning for each assumption that fails.

An assumption fails only if the evidence against it is clear and the fault is large enough to
matter. The tests themselves are in `ties`, `residuals`, `shifts` and `factors`.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jc_jax.checks import factors, residuals, shifts, ties
from jc_jax.checks.findings import Finding
from jc_jax.checks.sample import Scored, is_finite, sample_in_one_block
from jc_jax.data.study import Study
from jc_jax.data.validate.derived import are_one_measurement
from jc_jax.design import Design
from jc_jax.design.markers.working import with_working_values
from jc_jax.guards.limits import MANY
from jc_jax.guards.text import listing, quote
from jc_jax.methods.base import Estimate

ASSUMPTIONS = (
    "no floor or ceiling",
    "no values carried forward",
    "no heavy tails",
    "independent errors",
    "no curvature left",
    shifts.ASSUMPTION,
)
"""The assumptions of every model of the markers. A model with factors has one more."""
_TIES, _TAILS = ASSUMPTIONS[:2], ASSUMPTIONS[2]
_LEVELS = dict.fromkeys(ASSUMPTIONS, 0.005)
_LEVELS |= {shifts.ASSUMPTION: shifts.CLEAR, factors.ASSUMPTION: factors.CLEAR}
"""The level of each assumption's test, which its rows share. A fault must matter too, and chance
all but never makes any matter except a shift. So that test gets most of the overall 5%."""
_MOST_MARKERS = 500
"""At most this many markers are checked, since the cost of three checks grows as its square."""


def check_assumptions(design: Design, study: Study, estimate: Estimate) -> Estimate:
    """Add the table of assumptions to an estimate's details, and a warning for each that fails."""
    if not (design.models_markers and is_finite(estimate.parameters)):
        return estimate
    among, markers = _strongest(design, estimate), len(design.model.markers)
    with np.errstate(all="ignore"):
        findings = list(_findings(design, study, estimate, among))
    table, warnings, tied = [], [], set()
    for assumption, level in _LEVELS.items():
        rows = [finding for finding in findings if finding.assumption == assumption]
        faults = []
        for finding in rows:
            is_clear = finding.p_value < level / len(rows)
            if not (is_clear and finding.matters):
                verdict = "small effect" if is_clear else "holds"
            elif assumption == _TAILS and finding.marker in tied:
                verdict = "follows from ties"  # Residuals of zero pass for a fault of the tails.
            else:
                verdict = "fails"
                faults.append(finding)
            if is_clear and assumption in _TIES:
                tied.add(finding.marker)
            row: dict[str, object]
            row = {"assumption": assumption, "marker": finding.marker, "finding": finding.finding}
            row |= {"p_value": float(finding.p_value), "verdict": verdict}
            table.append(row | {"option": finding.option if is_clear else ""})
        # Two scales of one measurement cannot both fit, and a warning about the data says so.
        to_warn_of = [
            f for f in faults if f.warning and not _has_second_scale(design, study, f.marker)
        ]
        if to_warn_of:
            warnings.append(_one_warning(to_warn_of))
    details = estimate.details | {"assumptions": table}
    some = f"The assumptions were checked for the {len(among)} strongest of {markers:,} markers."
    notes = (*estimate.notes, *[some] * (len(among) < markers))
    return replace(estimate, details=details, notes=notes, warnings=(*estimate.warnings, *warnings))


def _has_second_scale(design: Design, study: Study, expression: str) -> bool:
    """Whether another marker is the same measurement as this one, in a model of few markers."""
    names = [marker.expression for marker in design.model.markers]
    if expression not in names or len(names) >= MANY:
        return False
    others = list(study.histories.measurements)
    series = others.pop(names.index(expression))
    return any(are_one_measurement(series, other) for other in others)


def _one_warning(faults: list[Finding]) -> str:
    """Join the faults of one assumption: the clearest one's warning, then the others' names."""
    worst, *rest = sorted(faults, key=lambda finding: finding.p_value)
    if not (others := [finding for finding in rest if finding.warning != worst.warning]):
        return worst.warning

    def show(finding: Finding) -> str:
        return quote(finding.marker) + f" ({finding.option})" * (finding.option != worst.option)

    where = ": see fit.diagnostics.assumptions" if len(others) > 3 else ""
    return f"{worst.warning} This check also fails for {listing(others, 3, show)}{where}."


def _strongest(design: Design, estimate: Estimate) -> list[int]:
    """Choose the markers to check: those with the largest associations, in the model's order."""
    size = np.zeros(len(design.model.markers))
    theta = design.to_standard(estimate.parameters).hazard
    for feature, association in zip(design.hazard.features, theta, strict=False):
        size[list(feature.markers)] += abs(association)
    return sorted(np.argsort(-size, stable=True)[:_MOST_MARKERS].tolist())


def _findings(
    design: Design, whole: Study, estimate: Estimate, among: list[int]
) -> Iterator[Finding]:
    """Run every test that applies to the markers `among` those of the model.

    Ties are counted in the `whole` study, and the other tests use a sample of its subjects.
    """
    at, markers = design.to_standard(estimate.parameters), design.model.markers
    study = whole.take(sample_in_one_block(design, whole))
    study = replace(study, histories=with_working_values(design, study.histories, at))
    true = residuals.true_values_for_scores(design, study.histories, at, range(len(markers)))
    errors = {}
    for p in among:
        marker, series = markers[p], study.histories.measurements[p]
        yield from ties.tie_findings(marker, whole.histories.measurements[p])
        if not len(series.value):
            continue
        within = residuals.within_residuals(design, at, series, p, true.get(p))
        yield from residuals.curvature(design, at, p, within)
        if marker.distribution.is_normal:
            errors[p] = within
            yield from residuals.heavy_tails(design, p, within)
        elif marker.family == "poisson":
            yield from residuals.overdispersion(design, p, series, true[p])
    if len(errors) > 1 and not design.model.correlated:
        censored = any(within.series.side is not None for within in errors.values())
        yield from residuals.correlated_errors(design, errors, censored)
    limits = np.delete(estimate.parameters.limit, design.hazard.baselines)
    if np.nan_to_num(limits, nan=1).any():
        return  # A coefficient has diverged, so the scores given the event mean nothing.
    if design.model.hazard_covariates or design.model.factors:
        scored, has_intervals = Scored.of(design, at, study), estimate.path is None
        entered = int(whole.at_risk.any(axis=0).sum())
        yield from shifts.covariate_shifts(scored, among, entered if has_intervals else 0)
        if design.model.factors:
            yield from factors.missing_factors(scored, among, has_intervals)
