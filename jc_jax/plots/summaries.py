"""The summaries by which a real study is compared with studies that are simulated from the fit."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from jc_jax.data.intervals import tolerance
from jc_jax.data.kaplan_meier import SurvivalCurve, kaplan_meier
from jc_jax.data.study import Study
from jc_jax.design import Design
from jc_jax.model.description import Description
from jc_jax.prediction.dynamic.sharing import shared
from jc_jax.prediction.times import visit_marks

if TYPE_CHECKING:
    from jc_jax.prediction.dynamic.forecast import Forecaster

_SHARES = {0.9: "90th percentile", 0.5: "median", 0.1: "10th percentile"}


class SimulatedSummaries(NamedTuple):
    """The summaries of each simulated study."""

    event_free: dict[int | None, Float[np.ndarray, "studies times"]]
    """The `event_free_curve` at the `curve_times`, for each cause, and under None for any event."""
    markers: dict[int, Float[np.ndarray, "studies statistics times"]]
    """The `MarkerSummary` of the marker at each position."""


@shared
def simulated_summaries(
    forecaster: "Forecaster", study: Study, measured: Sequence[int], seed: int, count: int
) -> SimulatedSummaries:
    """Simulate `count` studies, and summarise their events and their `measured` markers.

    Each study is drawn once for all the panels of a report, and only its summaries are kept.
    """
    from jc_jax.prediction.replication.studies import Replicator

    replicator, model = Replicator(forecaster, study, measured), forecaster.design.model
    times = curve_times(model, study)
    causes = [None, *(range(len(model.causes)) if model.competes else ())]
    summaries = [MarkerSummary(forecaster.design, study, position) for position in measured]
    curves, statistics = [], []
    for number in range(count):
        drawn = replicator(seed, number)
        curves.append([event_free_curve(drawn, times, cause).survival for cause in causes])
        statistics.append([summary(drawn) for summary in summaries])
    return SimulatedSummaries(
        dict(zip(causes, np.stack(curves, axis=1), strict=True)),
        dict(zip(measured, map(np.array, zip(*statistics, strict=True)), strict=True)),
    )


def curve_times(model: Description, study: Study) -> np.ndarray:
    """The times at which simulated curves are compared: a fine mesh, or the ends of intervals."""
    grid = study.coding.grid
    return np.linspace(grid[0], grid[-1], 201) if model.is_continuous else np.array(grid[1:])


def event_free_curve(study: Study, times: np.ndarray, cause: int | None = None) -> SurvivalCurve:
    """A study's Kaplan–Meier estimate or, for one of several causes, one minus Aalen–Johansen's."""
    of_cause = None if cause is None or study.cause is None else study.cause == cause
    time, event, slack = study.event_time, study.event, tolerance(study.coding.grid)
    weight, entry = study.weight, study.histories.entry
    return kaplan_meier(time, event, times, weight=weight, entry=entry, slack=slack, cause=of_cause)


class MarkerSummary:
    """Up to three statistics of one marker's values over time, in the real or a simulated study.

    They are percentiles or, for a marker with levels, the shares above some of the levels. Each
    measurement counts at the nearest of the `visit_marks`. Marks with no real measurement are left
    out, and the `times` of the others are the mean times of the real measurements there.
    """

    def __init__(self, design: Design, study: Study, position: int) -> None:
        marks = visit_marks(design.model, study)
        self._position, self._edges = position, (marks[:-1] + marks[1:]) / 2
        real_times = study.histories.measurements[position].time
        nearest = np.searchsorted(self._edges, real_times)
        self._used, members = np.unique(nearest, return_inverse=True)
        self.times = np.bincount(members, real_times) / np.bincount(members)
        self.names, self._cuts = list(_SHARES.values()), None
        if (levels := design.coding.of_marker(position).levels) is not None:
            shown = np.unique(np.linspace(0, len(levels) - 2, len(_SHARES)).round()).astype(int)
            self.names = [f"share above {levels[k]}" for k in shown]
            self._cuts = design.measurement.scores(position)[shown]

    def __call__(self, study: Study) -> Float[np.ndarray, "statistics times"]:
        """Compute the statistics of a study. They are NaN at a mark where it has no measurement."""
        measured, marks = study.histories.measurements[self._position], len(self._edges) + 1
        nearest = np.searchsorted(self._edges, measured.time)
        sizes = np.bincount(nearest, minlength=marks)
        if self._cuts is None:
            statistics = _percentiles(measured.value, nearest, sizes)
        else:
            above = [np.bincount(nearest, measured.value > cut, marks) for cut in self._cuts]
            statistics = np.array(above) / np.maximum(sizes, 1)
        return np.where(sizes > 0, statistics, np.nan)[:, self._used]


def _percentiles(
    values: np.ndarray, group: np.ndarray, sizes: np.ndarray
) -> Float[np.ndarray, "shares groups"]:
    """Compute the quantiles `_SHARES` within each group, interpolated as `np.quantile` does."""
    order = np.argsort(values)
    # One more value at the end gives the empty groups something to read.
    ordered = np.append(values[order[np.argsort(group[order], stable=True)]], np.nan)
    rank = np.array(list(_SHARES))[:, None] * np.maximum(sizes - 1, 0)
    first = np.cumsum(sizes) - sizes
    below, above = (ordered[first + side(rank).astype(int)] for side in (np.floor, np.ceil))
    return below + rank % 1 * (above - below)
