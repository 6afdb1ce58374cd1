"""A simulated study as a table of visits."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jc_jax.data.intervals import tolerance
from jc_jax.data.prepare.readings import SIMULATED, level_scores, limit_marks
from jc_jax.data.study import CodedCovariate, Study
from jc_jax.data.tables.columns import level_numbers
from jc_jax.data.tables.dates import looks_like_date
from jc_jax.model.description import Description
from jc_jax.model.options import DAYS_IN, check_distinct

_TIMES = ("time", "event_time", "entry", "event_after")
_EPOCH = np.datetime64("1970-01-01", "us")
"""Dates count their days from here. It also stands in for each subject's origin."""


def as_table(model: Description, study: Study) -> pd.DataFrame:
    """Return the table of `Fit.simulate`, with a row for each visit, which `model` can read.

    The column of each marker and covariate is named by its expression.
    """
    histories, coding = study.histories, study.coding
    constant, varying = coding.covariates, coding.time_varying
    markers = [marker.expression for marker in model.markers]
    covariates = [*model.constant_covariates, *model.varying_covariates]
    options = {"entry": histories.entry, "event_after": study.event_after}
    options |= {"weights": study.weight, "cluster": study.cluster}
    given = {name: values for name, values in options.items() if values is not None}
    names = [*markers, *covariates]
    if model.strata:
        constant = (*constant[:-1], replace(constant[-1], expression=model.strata))
        names += [model.strata] * (model.strata not in covariates)
    check_distinct(names, "The simulated table")
    columns: dict[str, pd.Series] = {}
    for p in range(len(markers)):
        for name, column in _of_marker(model, study, p).items():
            columns[name] = columns[name].combine_first(column) if name in columns else column
    # Rows with no marker keep a subject who has no visit, and give each period its covariates.
    subject, start = _periods(study, every=bool(varying))
    extra = [subject, start, np.zeros_like(subject)]
    index = pd.MultiIndex.from_arrays(extra, names=["subject", "time", "repeat"])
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
    """Return the standard columns once more, each under the model's expression for it.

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
            microseconds = np.round(table[role] * DAYS_IN[model.unit] * 86400e6)
            by_role[role] = origin + microseconds.astype("timedelta64[us]")
    for role, column in by_role.items():
        named.setdefault(getattr(model, role), column)
    for code, cause in enumerate(model.causes.values(), 1):
        named.setdefault(cause.expression, (table["event"] == code).astype(int))
    return named


def _of_marker(model: Description, study: Study, p: int) -> pd.DataFrame:
    """Return one marker's values, which of them are limits, and its visit covariates.

    The index has the subject, the time, and a number that tells apart repeats at one time.
    """
    series, coding = study.histories.measurements[p], study.coding.of_marker(p)
    marker, visit = model.markers[p], pd.DataFrame({"subject": series.subject, "time": series.time})
    repeat = visit.groupby(list(visit)).cumcount() if series.repeat is None else series.repeat
    columns: dict[str, Any] = {marker.expression: series.value}
    if coding.levels is not None:
        scores = level_scores(marker, coding.levels)
        if marker.levels is not None or (level_numbers(pd.Index(coding.levels)) != scores).any():
            place = np.searchsorted(scores, series.value)
            labels = pd.Categorical.from_codes(place, coding.levels, ordered=True)
            columns[marker.expression] = labels
    side = np.zeros(len(series.value)) if series.side is None else series.side
    for word, sign in (("below", -1), ("above", 1)):
        if series.side is not None:
            columns[limit_marks(marker)[word]] = pd.array(side == sign)
        if (flag := getattr(marker, word)) is not None:
            columns[flag] = pd.array(side == sign)
    columns |= _decoded(coding.covariates, series.columns)
    return pd.DataFrame(columns, pd.MultiIndex.from_frame(visit.assign(repeat=repeat)))


def _periods(study: Study, every: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the subject and the time of each row that is needed even if nothing is measured.

    A subject with no measurement needs one at their start. With `every`, so does each period over
    which their time-varying covariates hold.
    """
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
    """Return the time-varying covariates of some subjects, as they hold from some times on."""
    histories, grid = study.histories, study.coding.grid
    if histories.changes is not None:
        return histories.varying_at(subject, time + tolerance(grid))
    interval = np.searchsorted(grid[1:-1], time + tolerance(grid), "right")
    return histories.time_varying[:, interval, subject]


def _decoded(
    covariates: tuple[CodedCovariate, ...], columns: np.ndarray
) -> Iterator[tuple[str, Any]]:
    """Yield each covariate's name and values. A factor's indicators become its labels again."""
    for covariate in covariates:
        part, columns = np.split(columns, [len(covariate.terms)])
        if covariate.levels is None:
            yield covariate.expression, part[0]
        else:
            codes = (np.arange(1, len(part) + 1) @ part).astype(int)
            yield covariate.expression, pd.Categorical.from_codes(codes, list(covariate.levels))
