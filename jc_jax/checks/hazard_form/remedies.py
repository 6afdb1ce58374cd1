"""What a test of the hazard's form says: its finding, the option that mends it, and its warning."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jc_jax.checks.findings import Finding
from jc_jax.checks.hazard_form.scores import Added, Column
from jc_jax.checks.hazard_form.terms import Effect, HazardTerms
from jc_jax.data.prepare.shape_knots import rounded
from jc_jax.data.study import Study
from jc_jax.design.hazard.features import Feature
from jc_jax.guards.text import quote
from jc_jax.model.association import Association
from jc_jax.model.causes import about_cause
from jc_jax.model.curves import Piecewise, Spline, TimeCurve
from jc_jax.model.typed import typed

STRAIGHT, CONSTANT, ALIKE = "linear effect", "constant effect over time", "no interaction"
ASSUMPTIONS: tuple[str, ...] = STRAIGHT, CONSTANT, ALIKE
MATTERS = 0.08
"""A fault matters if the log hazard of the events is off by this much, as a root mean square."""
_ENOUGH_FOR_KNOTS = 300
"""With fewer events, an effect that changes with time is offered one knot."""
_FEW_VALUES = 10
"""A covariate with fewer distinct values is offered a quadratic, and not a spline."""


class Question(NamedTuple):
    """One assumption about one effect, with the columns that a fault would need."""

    assumption: str
    effect: Effect
    columns: list[Column]
    modifier: Effect | None = None


def finding(
    terms: HazardTerms,
    study: Study,
    question: Question,
    added: Added,
    level: float,
    takes_all: bool,
) -> Finding:
    """Word one test. Unless the method `takes_all` options, the warning names one that does."""
    assumption, effect, _, modifier = question
    cause = terms.rows.hazard.cause * terms.design.model.competes
    # One step of Newton's method gives a fault's direction, but its size only roughly.
    name, is_up = quote(effect.name), added.estimate[0] > 0
    if assumption == STRAIGHT:
        found, against = f"bends {'up' if is_up else 'down'}ward", "value"
        fault = f"is not a straight line, but {found}"
    elif modifier is None:
        found, against = f"{'rises' if is_up else 'falls'} with time", "time"
        fault = "changes with time"
    else:
        found, against = f"{'rises' if is_up else 'falls'} with the covariate", modifier.name
        fault = f"depends on {quote(modifier.name)}"
    found += f", z = {added.statistic**0.5:.1f}"
    if len(added.estimate) > 1:
        found = f"chi-square {added.statistic:.1f} on {added.freedom} df"
    term = f"{cause}: " * bool(cause) + effect.name + (f" × {modifier.name}" if modifier else "")
    row = Finding(assumption, term, found, added.p_value, added.size > MATTERS, "", "", level)
    if added.p_value >= level:
        return row
    option, where, is_new = _remedy(terms, study, question)
    method = ", and fit by method='exact' with no penalty" * (is_new and not takes_all)
    plot = {"term": effect.name, "against": against} | ({"cause": cause} if cause else {})
    arguments = ", ".join(f"{key}={value!r}" for key, value in plot.items()).removeprefix("term=")
    warning = (
        f"The effect of {name} on the hazard {fault} (score test, p = {added.p_value:.1g}). Its "
        f"one coefficient is then an average, which can hide or reverse the effect. {where} "
        f"{option}{method}. plots.hazard_form(fit, {arguments}) shows it."
    )
    reads = first.markers if isinstance(first := effect.terms[0], Feature) else ()
    return row._replace(option=option, warning=about_cause(cause, warning), plot=plot, reads=reads)


def _remedy(terms: HazardTerms, study: Study, question: Question) -> tuple[str, str, bool]:
    """Return the option, the words that lead up to it, and whether it is one of a shape's kind."""
    assumption, effect, _, modifier = question
    first, is_continuous = effect.terms[0], terms.design.model.is_continuous
    if not isinstance(first, Feature):
        if assumption == STRAIGHT:
            has_few = len(np.unique(effect.lines[0].mean[terms.rows.information > 0])) < _FEW_VALUES
            mended = replace(first.covariate, shape="quadratic" if has_few else "spline")
        else:
            mended = replace(first.covariate, over_time=_over_time(terms, study))
        return typed(mended), "Write the covariate as", True
    marker, form = terms.design.model.markers[first.markers[0]], first.association
    forms, is_new = list(marker.associations), assumption == STRAIGHT
    if modifier is not None:
        forms.append(replace(form.reading, interaction=modifier.name, shared=form.shared))
        is_new = terms.design.model.is_product(forms[-1])
    else:
        forms[forms.index(form)] = _mended(
            form, assumption, _over_time(terms, study) if is_continuous else None
        )
    whom = "each of those markers" if form.shared else "that marker"
    return f"association={typed(forms if forms[1:] else forms[0])}", f"Give {whom}", is_new


def _mended(form: Association, assumption: str, curve: TimeCurve | None) -> Association:
    if assumption == STRAIGHT:
        # A product cannot have a shape, so a marker that has nothing else gets a plain curve.
        return (
            replace(form, shape="spline")
            if not form.interaction
            else replace(form.reading, shape="spline")
        )
    return replace(form, over_time=curve) if curve else replace(form, by_interval=True)


def _over_time(terms: HazardTerms, study: Study) -> TimeCurve:
    """Choose the curve by which an effect should change.

    Its knots are at about the thirds or the half of the events. They are among the baseline's, so
    that it does not matter where a value is zero. A grid and Cox's model get steps.
    """
    design, hazard, cause = terms.design, terms.rows.hazard, terms.rows.cause
    coding, baseline = design.coding.of_cause(cause), design.model.of_cause(hazard.cause).baseline
    times = study.event_time[study.of_cause(cause).is_case]
    is_rich, (first, last) = len(times) >= _ENOUGH_FOR_KNOTS, coding.event_span
    knots = np.quantile(times, [1 / 3, 2 / 3] if is_rich else [0.5])
    if not design.model.is_continuous:
        inner = hazard.grid[1:-1]
        nearest = inner[np.abs(inner[:, None] - knots).argmin(axis=0)] if len(inner) else inner
        return Piecewise(np.unique(nearest).tolist())
    if design.models_markers and isinstance(baseline, TimeCurve) and baseline.knots:
        return baseline
    if design.models_markers and (inner := np.array(coding.knots[1:-1])).size:
        knots = inner[np.abs(inner[:, None] - knots).argmin(axis=0)]
    knots = np.unique(rounded(knots, times.std()))
    kind = Spline if design.models_markers else Piecewise
    return kind(knots[(first < knots) & (knots < last)].tolist())
