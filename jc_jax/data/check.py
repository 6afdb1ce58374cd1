"""An account of how the tables were read, for people."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jc_jax.data.columns import Column, Labels, level_numbers
from jc_jax.data.evaluate import sorted_levels
from jc_jax.data.intervals import interval_names
from jc_jax.data.prepare import checked_study
from jc_jax.data.records import Records
from jc_jax.data.study import CENSORED_INSIDE, Covariate, Study, Usage
from jc_jax.model.description import Description
from jc_jax.text import counted, listing, printable


@dataclass(frozen=True, repr=False)
class DataCheck:
    """What `JointModel.check` found. Print it for the whole account."""

    usage: Usage
    grid: tuple[float, ...]
    warnings: tuple[str, ...]
    text: str

    def __repr__(self) -> str:
        return self.text


def check(model: Description, visits: Any, subjects: Any = None) -> DataCheck:
    """Read the tables as a fit would. Warnings go into the account and are not raised."""
    records = Records(visits, subjects, model.id)
    study = checked_study(model, records)
    notes = tuple(dict.fromkeys(records.notes))
    sections = [
        [f"Read {counted(len(table.frame), 'rows')} of {table.name}." for table in records.tables],
        _columns(records),
        _terms(model, study),
        describe_usage(study.usage, study.coding.grid),
        [f"Warning: {note}" for note in notes] or ["No warnings."],
    ]
    text = "\n\n".join("\n".join(section) for section in sections)
    return DataCheck(study.usage, study.coding.grid, notes, text)


def describe_usage(usage: Usage, grid: Sequence[float]) -> list[str]:
    """Lines that give what was used, what was left out, and a table of the intervals."""
    counts = zip(usage.at_risk, usage.interval_events, usage.censored_inside, strict=True)
    rows = [
        [name, *(f"{count:,}" for count in interval)]
        for name, interval in zip(interval_names(grid), counts, strict=True)
    ]
    return [
        f"Used {counted(usage.subjects, 'subjects')}, {counted(usage.visits, 'visits')}, "
        f"{counted(usage.person_periods, 'person-periods')} and {counted(usage.events, 'events')}.",
        *(
            f"Left out {counted(omission.count, printable(omission.what))}: "
            f"{printable(omission.reason)}."
            for omission in usage.left_out
        ),
        *_partial_periods(usage),
        "",
        *_aligned([["interval", "at risk", "events", "censored inside"], *rows], "<>>>"),
    ]


def _partial_periods(usage: Usage) -> list[str]:
    """The rule for censoring inside an interval, wherever it made a difference."""
    if not (inside := sum(usage.censored_inside)):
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
        numbers = level_numbers(column.used().levels)
        if not column.categorical and not np.isnan(numbers).any():
            return "numbers as text", _range(numbers)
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
        ["event", model.event, f"{study.event.sum():,} true, {study.usage.events:,} in the grid"],
    ]
    for marker, series in zip(model.markers, histories.measurements, strict=True):
        without = count - int(np.count_nonzero(np.bincount(series.subject)))
        text = f"{counted(len(series.value), 'values')}, {_range(series.value)}"
        lacking = f"; none for {counted(without, 'subjects')}" if without else ""
        rows.append(["marker", marker.expression, text + lacking])
    rows += _covariates("covariate", study.coding.covariates, histories.covariates)
    varying = histories.time_varying[:, study.covariate_periods]
    rows += _covariates("time_varying", study.coding.time_varying, varying)
    return _aligned(rows, "<<<")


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
