"""The lines by which a reader meets some rows of a fit.

Most rows are a line each. The coefficients of a curve mean little one by one, so a few contrasts
along the curve stand in their place. Joint tests follow an effect that is curved or changes.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from jc_jax.results.estimates.contrasts import Contrasts, contrasts, shape_tests
from jc_jax.results.estimates.rows import FitRows
from jc_jax.results.estimates.variables import HazardVariables
from jc_jax.results.printing.tables import Line

_MOST_CONTRASTS = 12
"""A curve that would have more lines than this keeps its two outer contrasts in each condition."""


def readable(rows: FitRows, entries: Iterable[str | int], tests: bool = True) -> list[str | Line]:
    """Turn each row among some `entries` into its lines. A heading stays, if it has any."""
    entries = list(entries)
    lines: list[str | Line] = []
    groups = {row: group for group in _shaped_groups(rows, entries) for row in group[2]}
    for entry in entries:
        if isinstance(entry, str) or entry not in groups:
            lines.append(entry if isinstance(entry, str) else Line.of(rows, entry))
            continue
        hazard, name, members = groups[entry]
        curved = [r.row for r in hazard.involving(name) if r.is_curved and r.row in members]
        if entry not in curved:
            lines.append(Line.of(rows, entry))
        elif entry == curved[0]:
            notes = dict.fromkeys(filter(None, (rows.notes[row] for row in curved)))
            lines += _along_the_curve(rows, hazard, name, "; ".join(notes))
        if tests and entry == members[-1]:
            lines += _tests(rows, hazard, name)
    following = [*lines[1:], ""]
    return [
        a
        for a, b in zip(lines, following, strict=False)
        if not (isinstance(a, str) and isinstance(b, str))
    ]


def _shaped_groups(
    rows: FitRows, entries: list[str | int]
) -> Iterator[tuple[HazardVariables, str, list[int]]]:
    """Yield each variable whose effect is curved or changes, with its rows among the `entries`."""
    design = rows.record.design
    terms = (term for cause in design.hazard.causes for term in cause.terms)
    if not (design.coding.curves or any(term.changes_with_time for term in terms)):
        return
    order = {entry: k for k, entry in enumerate(entries)}
    for hazard in rows.hazards:
        shaped = [r for r in hazard.regressors if r.is_curved or r.term.changes_with_time]
        for name in dict.fromkeys(r.owner.variable for r in shaped):
            members = (r.row for r in shaped if r.owner.variable == name and r.row in order)
            yield hazard, name, sorted(members, key=order.__getitem__)


def _along_the_curve(
    rows: FitRows, hazard: HazardVariables, name: str, note: str
) -> Iterator[Line]:
    """Yield the contrasts of some quantiles with the median, in each condition that matters."""
    variable, found = hazard.variables[name], contrasts(rows, hazard, name)
    if len(found.at) > _MOST_CONTRASTS:
        found = contrasts(rows, hazard, name, np.unique(found.at)[[0, -1]])
    estimate, (std_error, low, high), p_value, floor, _ = found.figures
    for k, at in enumerate(found.at):
        words = f"{variable.title}: {variable.words(at)} vs {variable.words(found.versus)}"
        words += condition(hazard, found, k, ", ")
        line = Line(words, estimate[k], std_error[k], low[k], high[k], p_value[k], floor[k], note)
        yield line._replace(cause=hazard.hazard.cause)


def condition(hazard: HazardVariables, found: Contrasts, k: int, lead: str = "") -> str:
    """Say under what conditions one contrast holds, as in "arm = 1, time = 2", after a `lead`."""
    others = ((hazard.variables[name], values[k]) for name, values in found.given.items())
    words = [f"{other.title} = {other.words(value)}" for other, value in others]
    words += [] if found.time is None else [f"time = {found.time[k]:.4g}"]
    return lead + ", ".join(words) if words else ""


def _tests(rows: FitRows, hazard: HazardVariables, name: str) -> Iterator[Line]:
    """Yield a line for each joint test that the fit can give."""
    variable, cause = hazard.variables[name], hazard.hazard.cause
    # The fit's own test of a change has the jackknife's degrees of freedom for that very contrast.
    made = rows.record.estimate.details.get("change_over_time", ())
    of_change = {test["term"]: test["p_value"] for test in made}
    changing = {
        r.term.term_without_times for r in hazard.involving(name) if r.term.changes_with_time
    }
    for words, p_value in shape_tests(rows, hazard, name):
        if words == "change over time" and len(changing) == 1:
            p_value = of_change.get(f"{cause}: " * bool(cause) + min(changing), p_value)
        if np.isfinite(p_value):
            yield Line(f"{variable.title}: test of {words}", p_value=p_value, is_test=True)
