"""An account of how the tables were read, for people."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from jc_jax.data.intervals import interval_names
from jc_jax.data.prepare.knots import stratum_of
from jc_jax.data.prepare.readings import level_scores
from jc_jax.data.study import CENSORED_INSIDE, Covariate, Study, Usage
from jc_jax.data.tables.columns import Column, Labels, level_limits
from jc_jax.data.tables.evaluate import sorted_levels
from jc_jax.data.tables.records import Records
from jc_jax.data.validate.causes import censoring_codes
from jc_jax.data.validate.clusters import effective_number
from jc_jax.data.validate.richness import excesses
from jc_jax.data.validate.strata import small_strata_notes
from jc_jax.guards.text import counted, listing, printable
from jc_jax.model.description import Description


@dataclass(frozen=True, repr=False)
class DataCheck:
    """What `JointModel.check` found. Print it for the whole account."""

    usage: Usage
    grid: tuple[float, ...] | None
    """None in continuous time."""
    warnings: tuple[str, ...]
    text: str
    set_aside: dict[str, str] = field(default_factory=dict)
    """The columns of a `Panel` that cannot be markers, each with the reason."""

    def __repr__(self) -> str:
        return self.text


def account(
    model: Description, records: Records, study: Study, set_aside: dict[str, str]
) -> DataCheck:
    """Say how the tables were read. Warnings go into the account and are not raised."""
    records.notes += [excess.message for excess in excesses(model, study.usage)]
    records.notes += small_strata_notes(model, study)
    notes, named = tuple(dict.fromkeys(records.notes)), not isinstance(model.event, str)
    sections = [
        [f"Read {counted(len(table.frame), 'rows')} of {table.name}." for table in records.tables],
        _columns(records),
        _terms(model, study),
        _aligned([["set aside", ""], *map(list, set_aside.items())], "<<") * bool(set_aside),
        [f"Counted as censored: {printable(censoring_codes(model, records))}."] if named else [],
        [*describe_usage(study.usage, study.coding.grid), *describe_limits(model, study.usage)],
        [] if model.is_continuous else _intervals(model, study),
        [f"Warning: {note}" for note in notes] or ["No warnings."],
    ]
    text = "\n\n".join("\n".join(section) for section in sections if section)
    grid = None if model.is_continuous else study.coding.grid
    return DataCheck(study.usage, grid, notes, text, set_aside)


def describe_usage(usage: Usage, grid: Sequence[float]) -> list[str]:
    """Lines that give what was used and what was left out."""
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
    """A line for each marker that has values beyond a limit."""
    return [
        f"Censored: of the {counted(total, 'values')} of {printable(marker.name)}, "
        + listing(
            [f"{n:,} {side} a limit" for n, side in zip(own, ("below", "above"), strict=True) if n],
            show=str,
        )
        + "."
        for marker, own, total in zip(
            model.markers, usage.beyond_limits, usage.measurements, strict=False
        )
        if any(own)
    ]


def interval_table(model: Description, usage: Usage, grid: Sequence[float]) -> list[list[str]]:
    """A header, then each interval with those at risk, their events and those censored inside."""
    names = list(model.causes) if model.competes else ["events"]
    events = usage.cause_events or [usage.interval_events]
    counts = zip(usage.at_risk, *events, usage.censored_inside, strict=True)
    return [["interval", "at risk", *names, "censored inside"]] + [
        [name, *(f"{count:,}" for count in interval)]
        for name, interval in zip(interval_names(grid), counts, strict=True)
    ]


def _intervals(model: Description, study: Study) -> list[str]:
    rows = interval_table(model, study.usage, study.coding.grid)
    return _aligned(rows, "<" + ">" * (len(rows[0]) - 1))


def _person_time(usage: Usage, span: Sequence[float]) -> Iterator[str]:
    if (total := usage.person_time) is not None:
        shown = f"{total:,.0f}" if total >= 1000 else f"{total:.4g}"
        yield f"Follow-up runs from {span[0]:g} to {span[-1]:g}, with a person-time of {shown}."
    if usage.interval_censored:
        yield f"Known only to lie within a window: {counted(usage.interval_censored, 'events')}."


def _partial_periods(usage: Usage) -> list[str]:
    """The rule for censoring inside an interval, wherever it made a difference."""
    if usage.person_time is not None or not (inside := sum(usage.censored_inside)):
        return []
    if any(omission.reason == CENSORED_INSIDE for omission in usage.left_out):
        return ["That is the rule censored_inside='dropped'. The default counts the time stayed."]
    return [f"Counted in part {counted(inside, 'person-periods')}: {CENSORED_INSIDE}."]


def _aligned(rows: list[list[str]], sides: str) -> list[str]:
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(map("{:{}{}}".format, row, sides, widths)).rstrip()  # one cell a column
        for row in rows
    ]


def _range(values: np.ndarray) -> str:
    low, high = (end.reduce(values, axis=None, initial=np.nan) for end in (np.fmin, np.fmax))
    return "no values" if np.isnan(low) else f"{low:g} to {high:g}"


def _columns(records: Records) -> list[str]:
    rows = [["column", "table", "holds", "missing", "values"]]
    for table, position, column in records.columns_read():
        holds, values = _content(column)
        missing = f"{np.count_nonzero(column.missing):,}"
        rows.append([str(table.headers[position]), table.name, holds, missing, values])
    return _aligned(rows, "<<<><")


def _content(column: Column) -> tuple[str, str]:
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


def _terms(model: Description, study: Study) -> list[str]:
    histories, count = study.histories, study.usage.subjects
    times = np.array([f(s.time) for s in histories.measurements for f in (np.min, np.max)])
    unit = f" {model.unit}" if model.unit else ""
    rows = [
        ["role", "expression", "as used"],
        ["id", model.id, counted(count, "subjects")],
        ["time", model.time, _range(times) + unit],
        ["event_time", model.event_time, _range(study.event_time) + unit],
        *_events(model, study),
        *_sampling(model, study, unit),
    ]
    for p, (marker, series) in enumerate(zip(model.markers, histories.measurements, strict=True)):
        without = count - int(np.count_nonzero(np.bincount(series.subject)))
        text = f"{counted(len(series.value), 'values')}, {_range(series.value)}"
        lacking = f"; none for {counted(without, 'subjects')}" if without else ""
        coding, family = (
            study.coding.of_marker(p),
            f"{marker.family}: " * (marker.family != "normal"),
        )
        if coding.levels is not None:
            sizes = [(series.value == score).sum() for score in level_scores(marker, coding.levels)]
            text = " < ".join(map("{} ({:,})".format, coding.levels, sizes))
        rows.append(["marker", marker.expression, family + text + lacking])
        if series.covariates is not None:
            rows += _covariates("  visit covariate", coding.covariates, series.covariates)
    constant = study.coding.covariates[: len(model.constant_covariates)]
    rows += _covariates("covariate", constant, histories.covariates)
    _, varying = histories.varying_values(study.covariate_periods)
    rows += _covariates("time_varying", study.coding.time_varying, varying)
    return _aligned(rows, "<<<")


def _events(model: Description, study: Study) -> Iterator[list[str]]:
    for c, (name, cause) in enumerate(model.causes.items()):
        own = study.of_cause(c)
        inside = f", {own.failed.sum():,} in the grid" * (not model.is_continuous)
        role = f"event: {name}" if name else "event"
        yield [role, cause.expression, f"{own.event.sum():,} true{inside}"]


def _sampling(model: Description, study: Study, unit: str) -> Iterator[list[str]]:
    """A row for each of entry, the event's window, strata, weights and clusters."""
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
        stratum, names = stratum_of(model, study), study.coding.covariates[-1].levels or ()
        sizes, events = (np.bincount(stratum, own) for own in (None, study.failed.any(axis=0)))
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
        yield [
            "cluster",
            model.cluster,
            f"{text}, in effect {effective_number(study.cluster):,.1f}",
        ]


def _covariates(role: str, covariates: Sequence[Covariate], columns: np.ndarray) -> list[list[str]]:
    rows = []
    for covariate in covariates:
        own, columns = np.split(columns, [len(covariate.terms)])
        if covariate.levels is None:
            text = f"a number, {_range(own)}"
        else:
            sizes = [own.shape[1] - own.sum(), *own.sum(axis=1)]
            notes = [", the reference", *[""] * len(own)]
            levels = list(map("{} ({:,.0f}{})".format, covariate.levels, sizes, notes))
            text = f"levels {listing(levels, 12, str)}"
        rows.append([role, covariate.expression, text])
    return rows
