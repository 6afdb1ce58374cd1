"""A simulated study as a table of visits."""

from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from jc_jax.data.intervals import tolerance
from jc_jax.data.prepare.readings import SIMULATED, level_scores, limit_marks
from jc_jax.data.study import Covariate, Study
from jc_jax.data.tables.columns import level_numbers
from jc_jax.data.tables.dates import looks_like_date
from jc_jax.model.description import Description
from jc_jax.model.options import DAYS_IN, check_distinct

_TIMES = ("time", "event_time", "entry", "event_after")
_EPOCH = np.datetime64("1970-01-01", "us")
"""Dates count their days from here. It also stands in for each subject's origin."""


def as_table(model: Description, study: Study) -> pd.DataFrame:
    """One row a visit, which `model` can read. Markers and covariates bear their expressions."""
    histories, constant, varying = (
        study.histories,
        study.coding.covariates,
        study.coding.time_varying,
    )
    markers = [marker.expression for marker in model.markers]
    covariates = [*model.constant_covariates, *model.time_varying]
    options = {"entry": histories.entry, "event_after": study.event_after}
    options |= {"weights": study.weight, "cluster": study.cluster}
    given = {name: values for name, values in options.items() if values is not None}
    names = [*markers, *covariates]
    if model.strata:
        constant = (*constant[:-1], replace(constant[-1], expression=model.strata))
        names += [model.strata] * (model.strata not in covariates)
    check_distinct(names, "The simulated table")
    parts = [_of_marker(model, study, p) for p in range(len(markers))]
    # Rows with no marker keep a subject who has no visit, and give each period its covariates.
    subject, start = _periods(study, every=bool(varying))
    extra = [subject, start, np.zeros_like(subject)]
    index = pd.MultiIndex.from_arrays(extra, names=["subject", "time", "repeat"])
    columns: dict[str, pd.Series] = {}
    for name, column in chain.from_iterable(part.items() for part in parts):
        columns[name] = columns[name].combine_first(column) if name in columns else column
    values = pd.concat(columns, axis=1)
    values = values.reindex(values.index.union(index)).sort_index()

    who, time = (values.index.get_level_values(name).to_numpy() for name in ("subject", "time"))
    table = {"id": histories.ids[who], "time": time, "event_time": study.event_time[who]}
    event = study.event.astype(int) if study.cause is None else study.cause + 1
    table |= {"event": event[who]} | {role: column[who] for role, column in given.items()}
    variables: dict[str, Any] = {name: values[name].array for name in markers}
    for name, column in _decoded(constant, histories.covariates[:, who]):
        variables.setdefault(name, column)
    variables |= _decoded(varying, _varying_from(study, who, time))
    variables |= {name: values[name].array for name in values if name not in names}
    as_named = _as_the_model_names(model, table)
    further = {name: column for name, column in as_named.items() if name not in variables}
    # Where a name has both a standard meaning and one in the model, that of the model prevails.
    frame = pd.DataFrame(table | variables | further)
    frame.attrs[SIMULATED] = True
    return frame


def _as_the_model_names(model: Description, table: dict[str, Any]) -> dict[str, Any]:
    """The standard columns once more, each under the model's expression for it.

    A column whose name is a whole expression, such as ``day / 365.25``, is read as its value.
    """
    by_role = {role: column for role, column in table.items() if role != "event"}
    named: dict[str, Any] = {}
    if model.unit is not None:
        # The model expects dates or durations, and one column of them is enough.
        roles = [role for role in _TIMES if role in table and getattr(model, role) != role]
        origin: Any = np.timedelta64(0, "us")
        if model.origin is not None and looks_like_date(model.origin):
            origin = pd.Timestamp(model.origin).tz_localize(None).to_datetime64()
        elif model.origin is not None:
            origin = _EPOCH
            named[model.origin] = np.full(len(table["id"]), origin)
        for role in roles or ["event_time"]:
            by_role[role] = origin + _durations(table[role] * DAYS_IN[model.unit])
    for role, column in by_role.items():
        named.setdefault(getattr(model, role), column)
    for code, cause in enumerate(model.causes.values(), 1):
        named.setdefault(cause.expression, (table["event"] == code).astype(int))
    return named


def _durations(days: Any) -> Any:
    return np.round(days * 86400e6).astype("timedelta64[us]")


def _of_marker(model: Description, study: Study, p: int) -> pd.DataFrame:
    """A marker's values, which of them are limits, and its visit covariates, by visit."""
    series, coding = study.histories.measurements[p], study.coding.of_marker(p)
    marker, visit = model.markers[p], pd.DataFrame({"subject": series.subject, "time": series.time})
    repeat = (
        visit.groupby(["subject", "time"]).cumcount() if series.repeat is None else series.repeat
    )
    columns: dict[str, Any] = {marker.expression: series.value}
    if coding.levels is not None:
        scores = level_scores(marker, coding.levels)
        if marker.levels is not None or (level_numbers(pd.Index(coding.levels)) != scores).any():
            place = np.searchsorted(scores, series.value)
            columns[marker.expression] = pd.Categorical.from_codes(
                place, coding.levels, ordered=True
            )
    side = np.zeros(len(series.value)) if series.side is None else series.side
    for word, sign in (("below", -1), ("above", 1)):
        if series.side is not None:
            columns[limit_marks(marker)[word]] = pd.array(side == sign)
        if (flag := getattr(marker, word)) is not None:
            columns[flag] = pd.array(side == sign)
    if series.covariates is not None:
        columns |= _decoded(coding.covariates, series.covariates)
    return pd.DataFrame(columns, pd.MultiIndex.from_frame(visit.assign(repeat=repeat)))


def _periods(study: Study, every: bool) -> tuple[np.ndarray, np.ndarray]:
    """The subject and start of `every` period at risk, and of an unmeasured subject's first."""
    histories, changes = study.histories, study.histories.changes
    needed = study.covariate_periods & every
    measured = np.concatenate([series.subject for series in histories.measurements])
    needed[0] |= np.bincount(measured, minlength=len(study.event)) == 0
    period, subject = needed.nonzero()
    if changes is None:
        return subject, np.array(study.coding.grid)[period]
    later = changes.before(study.event_time)
    return np.r_[subject, later.subject], np.r_[study.entry[subject], later.time]


def _varying_from(study: Study, subject: np.ndarray, time: np.ndarray) -> np.ndarray:
    """The time-varying columns that hold from some times on."""
    histories, grid = study.histories, study.coding.grid
    if histories.changes is not None:
        return histories.varying_at(subject, time + tolerance(grid))
    interval = np.searchsorted(grid[1:-1], time + tolerance(grid), "right")
    return histories.time_varying[:, interval, subject]


def _decoded(
    covariates: tuple[Covariate, ...], columns: np.ndarray
) -> list[tuple[str, np.ndarray]]:
    parts = np.split(columns, np.cumsum([len(covariate.terms) for covariate in covariates]))
    return [
        (
            covariate.expression,
            part[0]
            if covariate.levels is None
            else pd.Categorical.from_codes(
                (np.arange(1, len(part) + 1) @ part).astype(int), list(covariate.levels)
            ),
        )
        for covariate, part in zip(covariates, parts[:-1], strict=True)
    ]
