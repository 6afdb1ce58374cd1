"""What is known of some subjects at their landmarks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jc_jax.data.changes import Changes
from jc_jax.data.intervals import tolerance
from jc_jax.data.prepare.covariates import recorded_values, varying_covariates
from jc_jax.data.prepare.ordering import by_subject_and_time
from jc_jax.data.prepare.pipeline import prepare_histories
from jc_jax.data.prepare.times import Clock
from jc_jax.data.study import Histories
from jc_jax.data.tables.identifiers import locate_identifiers
from jc_jax.data.tables.records import Records
from jc_jax.design import Design
from jc_jax.errors import DataError
from jc_jax.guards.text import counted, listing, quote
from jc_jax.model.options import as_tuple

_MOST_TIMES = 10_000


@dataclass(frozen=True)
class Known:
    """Histories that stop at each subject's landmark, to which the subject has survived."""

    histories: Histories
    landmarks: Float[np.ndarray, " subjects"]

    @classmethod
    def read(
        cls, design: Design, visits: Any, subjects: Any, landmark: Any, time_varying: Any = None
    ) -> "Known":
        """Read the user's tables. `time_varying` holds the covariates' values from then on."""
        known = cls(
            *prepare_histories(design.model, design.coding, visits, subjects, landmark=landmark)
        )
        return known if time_varying is None else _planned(known, design, time_varying, subjects)

    @classmethod
    def cut(
        cls, histories: Histories, grid: Sequence[float] | np.ndarray, landmark: float | np.ndarray
    ) -> "Known":
        """Forget the measurements after a landmark, which may differ between subjects."""
        landmarks = np.broadcast_to(landmark, len(histories.ids)) * 1.0
        kept = [
            series.take(series.time <= landmarks[series.subject] + tolerance(grid))
            for series in histories.measurements
        ]
        return cls(replace(histories, measurements=tuple(kept)), landmarks)

    def only(self, kept: np.ndarray) -> "Known":
        """The subjects that a mask picks."""
        return Known(self.histories.take(np.flatnonzero(kept)), self.landmarks[kept])

    def name(self, mask: np.ndarray) -> str:
        """Count the subjects that a mask picks, and name a few."""
        ids = pd.unique(self.histories.ids[mask])
        return f"{counted(len(ids), 'subjects')} ({listing(ids)})"


def time_list(given: Any, option: str) -> np.ndarray:
    """Check one time, or a list of them."""
    items = as_tuple(
        given.tolist() if isinstance(given, np.ndarray) else given, option, _MOST_TIMES
    )
    if not items or not all(map(_is_time, items)):
        raise DataError(f"{option} must be a time or a list of times, not {quote(given)}.")
    return np.array(items, dtype=float)


def _is_time(item: Any) -> bool:
    number = isinstance(item, Real) and not isinstance(item, bool)
    return number and -1e100 < item < 1e100


def time_pairs(landmark: Any, horizon: Any) -> list[tuple[float, float]]:
    """Pair landmarks with horizons. A single one goes with each of the others."""
    starts, ends = time_list(landmark, "landmark"), time_list(horizon, "horizon")
    if len(starts) != len(ends) and min(len(starts), len(ends)) > 1:
        raise DataError(
            f"There are {len(starts)} landmarks and {len(ends)} horizons. Give one horizon for "
            "each landmark, or a single one of either."
        )
    pairs = [(float(start), float(end)) for start, end in np.broadcast(starts, ends)]
    for start, end in pairs:
        if end <= start:
            raise DataError(
                f"The horizon {end:g} must come after its landmark {start:g}. A horizon is a "
                "time, not a length of time."
            )
    return list(dict.fromkeys(pairs))


def _planned(known: Known, design: Design, plan: Any, subjects: Any) -> Known:
    """Let a table of future values override those held, from the landmark on."""
    model, grid, histories = design.model, design.coding.grid, known.histories
    if not model.time_varying:
        raise DataError("The model has no time-varying covariate. Leave out time_varying.")
    slack, starts = tolerance(grid), np.array(grid[:-1])[:, None]
    paths, first = histories.time_varying.copy(), 0
    try:
        records = Records(plan, subjects, model.id)
        position = locate_identifiers(records.ids, pd.Index(histories.ids), model.id)
        if (position < 0).any():
            raise DataError(
                f"visits lacks {records.name_subjects(position < 0)}. Write identifiers alike in "
                "both tables."
            )
        time = Clock(records, model.origin, model.unit).visit_times(model.time)
        # What happened before the landmark is for the visits to say.
        future = ~(time < known.landmarks[position][records.subject] - slack)
        records, time = records.only(future), time[future]
        if model.is_continuous:
            return _planned_exactly(known, design, records, position, time)
        for covariate in design.coding.time_varying:
            text, columns = covariate.expression, slice(first, first + len(covariate.terms))
            given = ~records.by_visit(text, "time-varying covariate").value().missing
            since = np.full(len(records.ids), np.inf)
            np.fmin.at(since, records.subject[given], time[given])
            planned = since <= starts + slack
            _, values = varying_covariates(records, [text], [covariate], time, grid, planned)
            paths[columns, :, position] = np.where(planned, values, paths[columns, :, position])
            first = columns.stop
    except DataError as error:
        raise DataError(f"In the table given as time_varying: {error}") from None
    return replace(known, histories=replace(histories, time_varying=paths))


def _planned_exactly(
    known: Known, design: Design, records: Records, position: np.ndarray, time: np.ndarray
) -> Known:
    """In continuous time, add a change for each row of the plan, after those that are known."""
    histories, slack = known.histories, tolerance(design.coding.grid)
    assert histories.changes is not None
    rows = by_subject_and_time(records.subject, np.nan_to_num(time))
    rows = rows[~np.isnan(time[rows])]
    who, first = position[records.subject[rows]], 0
    planned = histories.varying_at(who, np.full(len(who), np.inf))
    for covariate in design.coding.time_varying:
        given, values = recorded_values(records, covariate, time, slack)
        columns = slice(first, first := first + len(covariate.terms))
        latest = np.maximum.accumulate(np.where(given[rows], np.arange(len(rows)), -1))
        has_one = (latest >= 0) & (who[latest] == who)
        planned[columns, has_one] = values[:, rows[latest[has_one]]]
    past = histories.changes
    both = Changes(
        np.r_[past.subject, who], np.r_[past.time, time[rows]], np.hstack([past.values, planned])
    )
    changes = both.take(np.argsort(both.subject, stable=True))
    return replace(known, histories=replace(histories, changes=changes))
