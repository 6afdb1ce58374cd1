"""The checks of a model's assumptions in one table, with a warning for each assumption that fails.

An assumption fails only if the evidence against it is clear and the fault is large enough to
matter. The tests themselves are in `ties`, `residuals`, `shifts` and `factors` for the markers,
and in `hazard_form` for the hazard.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jc_jax.checks import factors, hazard_form, residuals, shifts, ties
from jc_jax.checks.findings import Finding
from jc_jax.checks.hazard_form import remedies
from jc_jax.checks.hazard_form.origin import origin_warnings
from jc_jax.checks.sample import Scored, has_diverged, is_finite, sample_in_one_block
from jc_jax.data.study import Study
from jc_jax.data.validate.derived import are_one_measurement, common_start
from jc_jax.design import Design
from jc_jax.design.markers.working import with_working_values
from jc_jax.design.parameters import StandardParameters
from jc_jax.guards.limits import MANY
from jc_jax.guards.text import listing, quote
from jc_jax.methods.base import Estimate, Method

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
_LEVELS |= dict.fromkeys(remedies.ASSUMPTIONS, hazard_form.CLEAR)
"""The level of each assumption's test, which its rows share. A fault must matter too, and chance
all but never makes any matter except a shift and the hazard's form. So those get most of the 5%."""
_MOST_MARKERS = 500
"""At most this many markers are checked, since the cost of three checks grows as its square."""


def check_assumptions(
    design: Design, method: Method, study: Study, estimate: Estimate, is_distorted: bool = False
) -> Estimate:
    """Add the table of assumptions to an estimate's details, and a warning for each that fails.

    If the associations are known to be distorted, as by values at the event, the hazard's form is
    not tested. Its faults would be those of the estimate, and not of the form.
    """
    if not is_finite(estimate.parameters):
        return estimate
    at, findings = design.to_standard(estimate.parameters), list[Finding]()
    ranked = _strongest_first(design, at)
    with np.errstate(all="ignore"):
        if design.models_markers:
            findings += _findings(design, study, estimate, at, sorted(ranked[:_MOST_MARKERS]))
        if not (is_distorted or has_diverged(design, estimate.parameters)):
            in_hazard = ranked[: hazard_form.MOST_MARKERS]
            findings += hazard_form.form_findings(design, study, at, in_hazard, method.takes_shapes)
    table, warnings, tied, misread = [], list(origin_warnings(design)), set(), set[str]()
    for assumption, level in _LEVELS.items():
        rows = [finding for finding in findings if finding.assumption == assumption]
        faults = []
        for finding in rows:
            is_clear = finding.p_value < (finding.level or level / len(rows))
            if not (is_clear and finding.matters):
                verdict = "small effect" if is_clear else "holds"
            elif assumption == _TAILS and finding.marker in tied:
                verdict = "follows from ties"  # Residuals of zero pass for a fault of the tails.
            elif finding.is_explained or _is_misread(design, study, finding, misread):
                verdict = "follows from another"
            else:
                verdict = "fails"
                faults.append(finding)
            if is_clear and assumption in _TIES:
                tied.add(finding.marker)
                misread |= {finding.marker} if finding.matters else set()
            row: dict[str, object]
            row = {"assumption": assumption, "marker": finding.marker, "finding": finding.finding}
            row |= {"p_value": float(finding.p_value), "verdict": verdict}
            row |= {"plot": finding.plot} if finding.plot and verdict == "fails" else {}
            table.append(row | {"option": finding.option if is_clear else ""})
        # Two scales of one measurement cannot both fit, and a warning about the data says so.
        to_warn_of = [
            f for f in faults if f.warning and not _has_second_scale(design, study, f.marker)
        ]
        if to_warn_of:
            warnings.append(_one_warning(to_warn_of))
    details = estimate.details | {"assumptions": table}
    notes = (*estimate.notes, *_limits_of_the_checks(design))
    return replace(estimate, details=details, notes=notes, warnings=(*estimate.warnings, *warnings))


def _limits_of_the_checks(design: Design) -> Iterator[str]:
    """Say what was left unchecked, because there is too much of it."""
    markers, coding = len(design.model.markers), design.coding
    of_all = f"strongest of {markers:,} markers"
    if design.models_markers and markers > _MOST_MARKERS:
        yield f"The assumptions were checked for the {_MOST_MARKERS} {of_all}."
    if markers > hazard_form.MOST_MARKERS:
        yield f"The hazard's form was checked for the {hazard_form.MOST_MARKERS} {of_all}."
    in_hazard = {*design.model.hazard_covariates, *design.model.varying_covariates}
    coded = (c for c in (*coding.covariates, *coding.time_varying) if c.expression in in_hazard)
    if wide := [c.expression for c in coded if len(c.levels or ()) > hazard_form.MOST_LEVELS]:
        yield (
            f"The hazard's form was not checked for {listing(wide)}, with over "
            f"{hazard_form.MOST_LEVELS} levels."
        )


def _is_misread(design: Design, study: Study, finding: Finding, misread: set[str]) -> bool:
    """Whether a fault of the hazard's form is in a marker whose values are warned of already.

    A floor bends a straight effect, and a change from baseline makes it grow with time.
    """
    markers, series = design.model.markers, study.histories.measurements
    return any(
        markers[p].expression in misread or common_start(markers[p], series[p]) is not None
        for p in finding.reads
    )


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


def _strongest_first(design: Design, at: StandardParameters) -> list[int]:
    """List the markers' positions, from that with the largest associations."""
    size = np.zeros(len(design.model.markers))
    for feature, association in zip(design.hazard.features, at.hazard, strict=False):
        size[list(feature.markers)] += abs(association)
    return np.argsort(-size, stable=True).tolist()


def _findings(
    design: Design, whole: Study, estimate: Estimate, at: StandardParameters, among: list[int]
) -> Iterator[Finding]:
    """Run every test of the markers' model that applies to those `among` some.

    Ties are counted in the `whole` study, and the other tests use a sample of its subjects.
    """
    markers = design.model.markers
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
    if has_diverged(design, estimate.parameters):
        return  # The scores given the event then mean nothing.
    if design.model.hazard_covariates or design.model.factors:
        scored, has_intervals = Scored.of(design, at, study), estimate.path is None
        entered = int(whole.at_risk.any(axis=0).sum())
        yield from shifts.covariate_shifts(scored, among, entered if has_intervals else 0)
        if design.model.factors:
            yield from factors.missing_factors(scored, among, has_intervals)
