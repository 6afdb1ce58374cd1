"""What is known of some subjects at their landmarks, and the times that users may ask for.

A landmark is the time at which a prediction is made. Nothing recorded after it may be used.
"""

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
"""The most times that a user may list in one option."""


@dataclass(frozen=True)
class AtLandmark:
    """Some subjects who are event-free at their landmarks, with their histories up to then."""

    histories: Histories
    landmarks: Float[np.ndarray, " subjects"]

    @classmethod
    def read(
        cls, design: Design, visits: Any, subjects: Any, landmark: Any, time_varying: Any = None
    ) -> "AtLandmark":
        """Read the user's tables up to a landmark.

        `time_varying` is an optional table of the covariates' planned values from then on.
        """
        model, coding = design.model, design.coding
        known = cls(*prepare_histories(model, coding, visits, subjects, landmark=landmark))
        return known if time_varying is None else _planned(known, design, time_varying, subjects)

    @classmethod
    def cut(
        cls, histories: Histories, grid: Sequence[float] | np.ndarray, landmark: float | np.ndarray
    ) -> "AtLandmark":
        """Forget the measurements after a landmark, which may differ between subjects."""
        landmarks = np.broadcast_to(landmark, len(histories.ids)) * 1.0
        kept = [
            series.take(series.time <= landmarks[series.subject] + tolerance(grid))
            for series in histories.measurements
        ]
        return cls(histories.with_measurements(kept), landmarks)

    def only(self, kept: np.ndarray) -> "AtLandmark":
        """Return the subjects that a mask picks, or those at some positions."""
        kept = np.flatnonzero(kept) if kept.dtype == bool else kept
        return AtLandmark(self.histories.take(kept), self.landmarks[kept])

    def name(self, mask: np.ndarray) -> str:
        """Count the subjects that a mask picks, and name a few."""
        ids = pd.unique(self.histories.ids[mask])
        return f"{counted(len(ids), 'subjects')} ({listing(ids)})"


def time_list(given: Any, option: str) -> np.ndarray:
    """Check that an option is one time or a list of times, and return them as an array."""
    plain = given.tolist() if isinstance(given, np.ndarray) else given
    items = as_tuple(plain, option, _MOST_TIMES)
    if not items or not all(map(_is_time, items)):
        raise DataError(f"{option} must be a time or a list of times, not {quote(given)}.")
    return np.array(items, dtype=float)


def _is_time(item: Any) -> bool:
    is_number = isinstance(item, Real) and not isinstance(item, bool)
    return is_number and -1e100 < item < 1e100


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


def _planned(known: AtLandmark, design: Design, plan: Any, subjects: Any) -> AtLandmark:
    """Let a table of planned values set the time-varying covariates from the landmark on.

    Without a plan they are held at their values at the landmark.
    """
    model, histories = design.model, known.histories
    if not model.time_varying:
        raise DataError("The model has no time-varying covariate. Leave out time_varying.")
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
        future = ~(
            time < known.landmarks[position][records.subject] - tolerance(design.coding.grid)
        )
        follow = _plan_in_continuous_time if model.is_continuous else _plan_on_grid
        histories = follow(histories, design, records.only(future), position, time[future])
    except DataError as error:
        raise DataError(f"In the table given as time_varying: {error}") from None
    return replace(known, histories=histories)


def _plan_on_grid(
    histories: Histories, design: Design, records: Records, position: np.ndarray, time: np.ndarray
) -> Histories:
    """Replace a covariate in each interval that starts at or after its first planned value.

    `records` is the plan, `time` the time of each of its rows, and `position` the place of each of
    its subjects in the histories.
    """
    grid, paths, first = design.coding.grid, histories.time_varying.copy(), 0
    for covariate in design.coding.time_varying:
        text, columns = covariate.expression, slice(first, first := first + len(covariate.terms))
        given = ~records.by_visit(text, "time-varying covariate").value().missing
        since = np.full(len(records.ids), np.inf)
        np.fmin.at(since, records.subject[given], time[given])
        planned = since <= np.array(grid[:-1])[:, None] + tolerance(grid)
        _, values = varying_covariates(records, [text], [covariate], time, grid, planned)
        paths[columns, :, position] = np.where(planned, values, paths[columns, :, position])
    return replace(histories, time_varying=paths)


def _plan_in_continuous_time(
    histories: Histories, design: Design, records: Records, position: np.ndarray, time: np.ndarray
) -> Histories:
    """Add a change of the covariates for each row of the plan, after the changes that are known.

    A covariate that a row leaves blank keeps its latest value, whether planned or known.
    """
    assert histories.changes is not None
    rows = by_subject_and_time(records.subject, np.nan_to_num(time))
    rows = rows[~np.isnan(time[rows])]
    who, first = position[records.subject[rows]], 0
    planned = histories.varying_at(who, np.full(len(who), np.inf))
    for covariate in design.coding.time_varying:
        given, values = recorded_values(records, covariate, time, tolerance(design.coding.grid))
        columns = slice(first, first := first + len(covariate.terms))
        latest = np.maximum.accumulate(np.where(given[rows], np.arange(len(rows)), -1))
        is_planned = (latest >= 0) & (who[latest] == who)
        planned[columns, is_planned] = values[:, rows[latest[is_planned]]]
    past = histories.changes
    changes = Changes(
        np.r_[past.subject, who], np.r_[past.time, time[rows]], np.hstack([past.values, planned])
    )
    return replace(histories, changes=changes.take(np.argsort(changes.subject, stable=True)))
