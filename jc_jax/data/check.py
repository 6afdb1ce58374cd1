"""The printed account of how the tables were read, which `JointModel.check` returns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from jc_jax.data.intervals import interval_names
from jc_jax.data.prepare.knots import stratum_names, stratum_of
from jc_jax.data.prepare.readings import level_scores
from jc_jax.data.study import CENSORED_INSIDE, CodedCovariate, Study, Usage
from jc_jax.data.tables.columns import Column, Labels, level_limits
from jc_jax.data.tables.evaluate import sorted_levels
from jc_jax.data.tables.records import Records
from jc_jax.data.validate.causes import censoring_codes
from jc_jax.data.validate.clusters import effective_number
from jc_jax.data.validate.richness import excesses, small_strata_notes
from jc_jax.guards.text import aligned, counted, listing, printable
from jc_jax.model.association import Association
from jc_jax.model.covariate import Covariate
from jc_jax.model.description import Description
from jc_jax.model.typed import typed


@dataclass(frozen=True, repr=False)
class DataCheck:
    """How a model's tables were read. Print it for the whole account.

    Attributes
    ----------
    usage : Usage
        The counts of what a fit would use and leave out.
    grid : tuple of float or None
        The grid times, or None in continuous time.
    warnings : tuple of str
        The warnings that a fit would give about the data.
    text : str
        The whole account, as it is printed.
    set_aside : dict
        The columns of a `Panel` that cannot be markers, each with the reason.

    Examples
    --------
    >>> import jc_jax as jc
    >>> model = jc.JointModel("bili", id="id", time="day", event_time="futime", event="status == 2")
    >>> check = model.check(jc.datasets.pbc())
    >>> check.usage.subjects, check.usage.events
    (312, 140)
    """

    usage: Usage
    grid: tuple[float, ...] | None
    warnings: tuple[str, ...]
    text: str
    set_aside: dict[str, str] = field(default_factory=dict)

    def __repr__(self) -> str:
        return self.text


def account(
    model: Description, records: Records, study: Study, set_aside: dict[str, str]
) -> DataCheck:
    """Write the account of a study. Its warnings go into the text, and are not raised."""
    records.notes += [excess.message for excess in excesses(model, study.usage)]
    records.notes += small_strata_notes(model, study)
    notes = tuple(dict.fromkeys(records.notes))
    named = not isinstance(model.event, str)
    sections = [
        [f"Read {counted(len(table.frame), 'rows')} of {table.name}." for table in records.tables],
        _column_table(records),
        _role_table(model, study),
        aligned([["set aside", ""], *map(list, set_aside.items())], "<<") * bool(set_aside),
        [f"Counted as censored: {printable(censoring_codes(model, records))}."] if named else [],
        [*describe_usage(study.usage, study.coding.grid), *describe_limits(model, study.usage)],
        [] if model.is_continuous else _interval_lines(model, study),
        [f"Warning: {note}" for note in notes] or ["No warnings."],
    ]
    text = "\n\n".join("\n".join(section) for section in sections if section)
    grid = None if model.is_continuous else study.coding.grid
    return DataCheck(study.usage, grid, notes, text, set_aside)


def describe_usage(usage: Usage, grid: Sequence[float]) -> list[str]:
    """Write the lines that say what was used and what was left out."""
    used = [counted(usage.subjects, "subjects"), counted(usage.visits, "visits")]
    used += [counted(usage.person_periods, "person-periods")] * (usage.person_time is None)
    return [
        f"Used {', '.join(used)} and {counted(usage.events, 'events')}.",
        *_person_time(usage, grid),
        *(
            f"Left out {counted(omission.count, printable(omission.what))}: "
            f"{printable(omission.reason)}."
            for omission in usage.left_out
        ),
        *_partial_periods(usage),
        *map(printable, usage.remarks),
    ]


def describe_limits(model: Description, usage: Usage) -> list[str]:
    """Write a line for each marker that has values beyond a limit of detection."""
    lines = []
    for p, counts in enumerate(usage.beyond_limits):
        sides = zip(counts, ("below", "above"), strict=True)
        if beyond := [f"{count:,} {side} a limit" for count, side in sides if count]:
            total, name = counted(usage.measurements[p], "values"), printable(model.markers[p].name)
            lines.append(f"Censored: of the {total} of {name}, {listing(beyond, show=str)}.")
    return lines


def interval_table(model: Description, usage: Usage, grid: Sequence[float]) -> list[list[str]]:
    """Tabulate each interval's subjects at risk, events and censoring, under a header row."""
    names = list(model.causes) if model.competes else ["events"]
    events = usage.cause_events or [usage.interval_events]
    counts = zip(usage.at_risk, *events, usage.censored_inside, strict=True)
    return [["interval", "at risk", *names, "censored inside"]] + [
        [name, *(f"{count:,}" for count in interval)]
        for name, interval in zip(interval_names(grid), counts, strict=True)
    ]


def _interval_lines(model: Description, study: Study) -> list[str]:
    rows = interval_table(model, study.usage, study.coding.grid)
    return aligned(rows, "<" + ">" * (len(rows[0]) - 1))


def _person_time(usage: Usage, span: Sequence[float]) -> Iterator[str]:
    """Yield the lines on follow-up in continuous time, and on events that lie in a window."""
    if (total := usage.person_time) is not None:
        shown = f"{total:,.0f}" if total >= 1000 else f"{total:.4g}"
        yield f"Follow-up runs from {span[0]:g} to {span[-1]:g}, with a person-time of {shown}."
    if usage.interval_censored:
        yield f"Known only to lie within a window: {counted(usage.interval_censored, 'events')}."


def _partial_periods(usage: Usage) -> list[str]:
    """State the rule for censoring inside an interval, if any subject was censored so."""
    if usage.person_time is not None or not (inside := sum(usage.censored_inside)):
        return []
    if any(omission.reason == CENSORED_INSIDE for omission in usage.left_out):
        return ["That is the rule censored_inside='dropped'. The default counts the time stayed."]
    return [f"Counted in part {counted(inside, 'person-periods')}: {CENSORED_INSIDE}."]


def _range(values: np.ndarray) -> str:
    low, high = (end.reduce(values, axis=None, initial=np.nan) for end in (np.fmin, np.fmax))
    return "no values" if np.isnan(low) else f"{low:g} to {high:g}"


def _column_table(records: Records) -> list[str]:
    """Tabulate each column that was read: its kind, its missing cells and its values."""
    rows = [["column", "table", "holds", "missing", "values"]]
    for table, position, column in records.columns_read():
        holds, values = _content(column)
        missing = f"{np.count_nonzero(column.missing):,}"
        rows.append([str(table.headers[position]), table.name, holds, missing, values])
    return aligned(rows, "<<<><")


def _content(column: Column) -> tuple[str, str]:
    """Describe the kind of values that a column holds, and their range or levels."""
    if isinstance(column, Labels):
        numbers, side = level_limits(column.used().levels)
        if not column.categorical and not np.isnan(numbers).any():
            return "numbers and limits" if side.any() else "numbers as text", _range(numbers)
        return "categories" if column.categorical else "text", listing(sorted_levels(column).levels)
    if column.kind == "date" and not column.missing.all():
        ends = np.floor([np.nanmin(column.values), np.nanmax(column.values)]).astype(np.int64)
        return "dates", " to ".join(map(str, ends.astype("datetime64[D]")))
    holds = {"truth": "true/false", "duration": "durations in days"}.get(column.kind, "numbers")
    return holds, _range(column.values)


def _role_table(model: Description, study: Study) -> list[str]:
    """Tabulate each expression of the model, with its role and its values as they are used."""
    histories, count = study.histories, study.usage.subjects
    times = np.array([f(s.time) for s in histories.measurements for f in (np.min, np.max)])
    unit = f" {model.unit}" if model.unit else ""
    rows = [
        ["role", "expression", "as used"],
        ["id", model.id, counted(count, "subjects")],
        ["time", model.time, _range(times) + unit],
        ["event_time", model.event_time, _range(study.event_time) + unit],
        *_event_rows(model, study),
        *_sampling_rows(model, study, unit),
    ]
    for p, (marker, series) in enumerate(zip(model.markers, histories.measurements, strict=True)):
        without = count - int(np.count_nonzero(np.bincount(series.subject)))
        text = f"{counted(len(series.value), 'values')}, {_range(series.value)}"
        lacking = f"; none for {counted(without, 'subjects')}" if without else ""
        coding = study.coding.of_marker(p)
        family = f"{marker.family}: " * (not marker.distribution.is_normal)
        if coding.levels is not None:
            sizes = [(series.value == score).sum() for score in level_scores(marker, coding.levels)]
            text = " < ".join(map("{} ({:,})".format, coding.levels, sizes))
        rows.append(["marker", marker.expression, family + text + lacking])
        if series.covariates is not None:
            rows += _covariate_rows("  visit covariate", coding.covariates, series.covariates)
    constant = study.coding.covariates[: len(model.constant_covariates)]
    rows += _covariate_rows("covariate", constant, histories.covariates)
    if model.time_varying:
        _, varying = histories.varying_values(study.covariate_periods)
        rows += _covariate_rows("time_varying", study.coding.time_varying, varying)
    return aligned([*rows, *_effect_rows(model, study)], "<<<")


def _effect_rows(model: Description, study: Study) -> Iterator[list[str]]:
    """Yield a row for each effect that is curved, with its knots, or that changes with time."""
    effects: list[tuple[str, Association | Covariate, str]]
    effects = [(c.expression, c, c.curve_name) for c in model.listed_covariates]
    for marker in model.markers:
        name = marker.expression
        effects += [(name, form, form.curve_name(name)) for form in marker.associations]
    for text, effect, curve_name in effects:
        if effect.is_curved:
            yield ["shape", text, study.coding.curve(curve_name).words]
        if effect.over_time:
            yield ["over_time", text, typed(effect.over_time)]


def _event_rows(model: Description, study: Study) -> Iterator[list[str]]:
    """Yield a row of the table of roles for each cause."""
    for c, (name, cause) in enumerate(model.causes.items()):
        of_cause = study.of_cause(c)
        inside = f", {of_cause.failed.sum():,} in the grid" * (not model.is_continuous)
        role = f"event: {name}" if name else "event"
        yield [role, cause.expression, f"{of_cause.event.sum():,} true{inside}"]


def _sampling_rows(model: Description, study: Study, unit: str) -> Iterator[list[str]]:
    """Yield the rows for any entry, event window, strata, weights and clusters."""
    if model.entry:
        rounded = ", put at the next grid time" * (not model.is_continuous)
        text = f"{_range(study.entry)}{unit}{rounded}; {model.truncation} truncation"
        yield ["entry", model.entry, text]
    if model.event_after and study.event_after is not None:
        width = study.event_time - study.event_after
        text = f"{study.usage.interval_censored:,} of {counted(study.usage.events, 'events')}"
        widths = f", of length {_range(width[width > 0])}{unit}" if width.any() else ""
        yield ["event_after", model.event_after, f"{text} in a window{widths}"]
    if model.strata:
        stratum, names = stratum_of(model, study), stratum_names(model, study)
        sizes, events = np.bincount(stratum), np.bincount(stratum, study.is_case)
        levels = [
            f"{name} ({size:,}, with {counted(int(count), 'events')})"
            for name, size, count in zip(names, sizes, events, strict=True)
        ]
        yield ["strata", model.strata, f"levels {listing(levels, 12, str)}"]
    if model.weights:
        text = f"{_range(study.weights)}, which add up to {study.weights.sum():,.7g}"
        yield ["weights", model.weights, text]
    if model.cluster and study.cluster is not None:
        sizes = np.unique(study.cluster, return_counts=True)[1]
        text = f"{counted(len(sizes), 'clusters')}, of {_range(sizes * 1.0)} subjects"
        text += f", in effect {effective_number(study.cluster):,.1f}"
        yield ["cluster", model.cluster, text]


def _covariate_rows(
    role: str, covariates: Sequence[CodedCovariate], columns: np.ndarray
) -> list[list[str]]:
    """Write a row for each covariate, with its range or the size of each of its levels."""
    rows = []
    for covariate in covariates:
        values, columns = np.split(columns, [len(covariate.terms)])
        if covariate.levels is None:
            text = f"a number, {_range(values)}"
        else:
            sizes = [values.shape[1] - values.sum(), *values.sum(axis=1)]
            notes = [", the reference", *[""] * len(values)]
            levels = list(map("{} ({:,.0f}{})".format, covariate.levels, sizes, notes))
            text = f"levels {listing(levels, 12, str)}"
        rows.append([role, covariate.expression, text])
    return rows
