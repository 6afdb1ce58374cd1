"""The time scales, each of which turns episodes into the rows at which the hazard is read.

A grid has a row for each interval, and everyone shares those rows. In continuous time each subject
has their own. Their time at risk is cut into stretches wherever the hazard is not smooth, and each
stretch gets the nodes tₙ and the weights wₙ of a Gauss–Legendre rule, so that

    ∫ h(t) dt ≈ Σₙ wₙ h(tₙ).

One more row for each episode reads the hazard at its event. On either scale every transition has
the same number of rows, and the rows run through the transitions in turn.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jc_jax.data.episodes import CENSORED, Episodes
from jc_jax.data.intervals import elapsed, risk_sets, tolerance
from jc_jax.data.study import Histories
from jc_jax.design.hazard.bases import BasisAtRows, TimeBasis, Times
from jc_jax.design.hazard.matrices import HazardDesign
from jc_jax.design.hazard.packed import PackedBasis
from jc_jax.errors import DataError
from jc_jax.terms.event import Outcomes

ORDERS = (4, 7, 12, 20)
"""The rows of a stretch, from the first number that is tried to the last. Four integrate a cubic
log hazard to about five digits."""
_POWER = 4
"""Weibull's hazard is integrated in s, for t = s⁴. Its t^(ρ−1) dt is then bounded for any shape ρ
from ¼."""
_ROUGH_CHANGES = (8, 32)
"""A rough layout cuts at as many changes as nearly every subject has, within these limits."""
_ROWS_AT_ONCE = 2**15
"""The rows that are worked out at a time, which then stay in a processor's cache."""

_gauss_legendre = cache(np.polynomial.legendre.leggauss)

BySubject = Float[np.ndarray, " subjects"]
ByRow = Float[np.ndarray, "rows subjects"]


class Timeline(NamedTuple):
    """When each subject's hazard is read, and what was seen of the event in each of those rows."""

    time: Times | None
    """None on a grid, whose rows are its intervals."""
    outcomes: Outcomes


@dataclass(frozen=True)
class TimeScale(ABC):
    """All that differs between a grid and continuous time in laying out a hazard's rows."""

    hazard: HazardDesign

    @abstractmethod
    def timeline(
        self,
        histories: Histories,
        episodes: Episodes,
        order: int = ORDERS[0],
        rough: bool = False,
        marks: Sequence[np.ndarray] = (),
    ) -> Timeline:
        """Turn episodes into rows, with `order` rows for each stretch of continuous time.

        A `rough` layout has a bounded size, and is good enough for a check. It cuts at only some
        of the changes of a subject who has very many, so that its rows sample their covariates.
        Continuous time is also cut at any `marks`, each of which has a time for every subject.
        """

    @abstractmethod
    def count_rows(
        self, histories: Histories, end: BySubject | float
    ) -> Int[np.ndarray, " subjects"]:
        """Return about how many rows each subject needs for one transition, up to `end`."""

    @abstractmethod
    def survived_to(self, time: BySubject) -> BySubject:
        """Return the time up to which being event-free at `time` enters the likelihood."""

    @abstractmethod
    def row_times(self, histories: Histories, time: Times | None) -> ByRow:
        """Return the time of every row of every transition."""

    @abstractmethod
    def basis_at(
        self, histories: Histories, time: Times | None, packed: bool = False
    ) -> BasisAtRows | PackedBasis | None:
        """Return the design's functions of time in each row, or None if they are the rows."""

    @abstractmethod
    def varying_at(
        self, histories: Histories, time: Times | None
    ) -> Float[np.ndarray, "varying rows subjects"]:
        """Return the time-varying covariates in each row, on the user's scale."""

    @property
    @abstractmethod
    def log_unit(self) -> float:
        """What each event takes from the log-likelihood, on the way to the user's unit of time."""

    @property
    def _transitions(self) -> int:
        return len(self.hazard.causes)


@dataclass(frozen=True)
class GridTime(TimeScale):
    """Time in the intervals of a grid. `censored_inside` is the model's option of that name."""

    censored_inside: str

    def timeline(
        self,
        histories: Histories,
        episodes: Episodes,
        order: int = ORDERS[0],
        rough: bool = False,
        marks: Sequence[np.ndarray] = (),
    ) -> Timeline:
        """An event of any kind exposes the subject for the whole of its interval."""
        ended, grid = episodes.outcome != CENSORED, tuple(self.hazard.grid)
        risk = risk_sets(grid, episodes.stop, ended, self.censored_inside, episodes.start)
        shape = self._transitions, len(histories.ids)
        cell = np.ravel_multi_index((episodes.transition, episodes.subject), shape)

        def rows(by_episode: np.ndarray) -> np.ndarray:
            sums = [np.bincount(cell, row, np.prod(shape)).reshape(shape) for row in by_episode]
            return np.concatenate(np.stack(sums, axis=1))

        return Timeline(None, Outcomes(rows(risk.exposure), rows(risk.failed & episodes.status)))

    def count_rows(self, histories: Histories, end: BySubject | float) -> np.ndarray:
        return np.full(len(histories.ids), len(self.hazard.grid) - 1)

    def survived_to(self, time: BySubject) -> BySubject:
        """Only the intervals that have been finished count."""
        return self.hazard.grid[(elapsed(self.hazard.grid, time) == 1).sum(axis=0)]

    def row_times(self, histories: Histories, time: Times | None) -> np.ndarray:
        return np.tile(self.hazard.times[:, None], (self._transitions, len(histories.ids)))

    def basis_at(self, histories: Histories, time: Times | None, packed: bool = False) -> None:
        return None

    def varying_at(self, histories: Histories, time: Times | None) -> np.ndarray:
        return np.tile(histories.time_varying, (self._transitions, 1))

    @property
    def log_unit(self) -> float:
        """The chance of an event in an interval has no unit."""
        return 0.0


@dataclass(frozen=True)
class ContinuousTime(TimeScale):
    """Continuous time, in which the design keeps every function of time on one `basis`."""

    basis: TimeBasis

    def timeline(
        self,
        histories: Histories,
        episodes: Episodes,
        order: int = ORDERS[0],
        rough: bool = False,
        marks: Sequence[np.ndarray] = (),
    ) -> Timeline:
        """Each transition has the rows of its integral first, and the rows of its events last."""
        hazard, subjects = self.hazard, len(histories.ids)
        tables = [
            _EpisodeTable.of(episodes.of_transition(c), np.full(subjects, hazard.grid[0]))
            for c in range(self._transitions)
        ]
        pairs = zip(hazard.causes, tables, strict=True)
        edges = [table.stretches(cause, histories, rough, marks) for cause, table in pairs]
        first_event = order * (max(map(len, edges)) - 1)
        shape = len(tables), first_event + max(len(table.stop) for table in tables), subjects
        # A row that says nothing stands at the end of follow-up, where every function is finite.
        time, exposure = np.full(shape, hazard.grid[-1]), np.zeros(shape)
        failed, step = np.zeros(shape, np.int8), 1 + _ROWS_AT_ONCE // first_event
        for c, (cause, table) in enumerate(zip(hazard.causes, tables, strict=True)):
            for who in (slice(first, first + step) for first in range(0, subjects, step)):
                nodes, weights = rows_between(cause, edges[c][:, who], order)
                time[c, : len(nodes), who] = nodes
                exposure[c, : len(nodes), who] = table.at_risk(who, nodes, weights)
            events = slice(first_event, first_event + len(table.stop))
            time[c, events] = np.where(table.status, table.stop, hazard.grid[-1])
            failed[c, events] = table.status & (table.window == table.stop)
        outcomes = Outcomes(exposure.reshape(-1, subjects), failed.reshape(-1, subjects))
        if episodes.window is not None:
            after = np.array([table.window for table in tables])
            window = outcomes.exposure * np.concatenate(time > after)
            outcomes = Outcomes(outcomes.exposure - window, outcomes.failed, window)
        return Timeline(time if len(time) > 1 else time[0], outcomes)

    def count_rows(self, histories: Histories, end: BySubject | float) -> np.ndarray:
        cuts = self.hazard.cuts(self.hazard.grid[-1])
        return ORDERS[0] * (len(cuts) + count_changes(histories, end))

    def survived_to(self, time: BySubject) -> BySubject:
        return time

    def row_times(self, histories: Histories, time: Times | None) -> np.ndarray:
        assert time is not None, "continuous time has no rows until they are given"
        return np.concatenate(np.broadcast_to(time, (self._transitions, *time.shape[-2:])))

    def basis_at(
        self, histories: Histories, time: Times | None, packed: bool = False
    ) -> BasisAtRows | PackedBasis:
        # Strata that share their knots share their basis too.
        stratum = self.hazard.stratum_of(histories) * self.hazard.has_stratum_knots
        if packed:
            return PackedBasis(self.basis, np.asarray(time), stratum)
        return self.basis.at(np.asarray(time), stratum)

    def varying_at(self, histories: Histories, time: Times | None) -> np.ndarray:
        """A row takes the value that held just before its time."""
        if not len(histories.time_varying):
            rows, subjects = np.asarray(time).shape[-2:]
            return np.zeros((0, self._transitions * rows, subjects))
        just_before = self.row_times(histories, time) - tolerance(self.hazard.grid)
        return histories.varying_at(np.arange(len(histories.ids)), just_before)

    @property
    def log_unit(self) -> float:
        """The standard hazard is a rate for the whole span of follow-up."""
        return float(np.log(self.hazard.span))


class _EpisodeTable(NamedTuple):
    """The episodes of one transition, with a column for each subject.

    A subject who has fewer than another has empty ones at the end of their last.
    """

    start: Float[np.ndarray, "episodes subjects"]
    stop: Float[np.ndarray, "episodes subjects"]
    status: np.ndarray
    window: Float[np.ndarray, "episodes subjects"]

    @classmethod
    def of(cls, episodes: Episodes, origin: BySubject) -> "_EpisodeTable":
        """A subject who is never at risk has one empty episode, at the `origin`."""
        end = origin.copy()
        end[episodes.subject] = episodes.stop  # of a subject's several, the last one stays
        start, stop = (episodes.by_subject(times, end) for times in (episodes.start, episodes.stop))
        status = episodes.by_subject(episodes.status, np.zeros(len(end), dtype=bool))
        if episodes.window is None:
            return cls(start, stop, status, stop)
        if len(stop) > 1:
            # `ContinuousHazard` would take all of a subject's windows for one.
            raise DataError("An event that can repeat must have exact times, and not windows.")
        return cls(start, stop, status, episodes.by_subject(episodes.window, end))

    def stretches(
        self, hazard: HazardDesign, histories: Histories, rough: bool, marks: Sequence[np.ndarray]
    ) -> np.ndarray:
        """Cut the time from the first start to the last stop, also where any episode has an end."""
        windows = [] if self.window is self.stop else list(self.window)
        marks = [*self.start[1:], *self.stop[:-1], *windows, *marks]
        return stretches(hazard, histories, self.start[0], self.stop[-1], marks, rough)

    def at_risk(self, who: slice, time: ByRow, weights: ByRow) -> ByRow:
        """Return some subjects' weights, with zero in the gaps between their episodes."""
        for stop, next_start in zip(self.stop[:-1, who], self.start[1:, who], strict=True):
            weights = np.where((time > stop) & (time <= next_start), 0.0, weights)
        return weights


def count_changes(histories: Histories, end: BySubject | float) -> Int[np.ndarray, " subjects"]:
    """Count the changes of each subject's covariates before `end`. On a grid, none cuts a row."""
    count = len(histories.ids)
    if histories.changes is None:
        return np.zeros(count, dtype=int)
    return histories.changes.before(np.broadcast_to(end, count)).counts(count)


def stretches(
    hazard: HazardDesign,
    histories: Histories,
    begin: BySubject,
    end: BySubject,
    marks: Sequence[np.ndarray | float] = (),
    rough: bool = False,
) -> Float[np.ndarray, "edges subjects"]:
    """Cut (begin, end] at the hazard's knots, the covariates' changes and some other `marks`.

    The result has the edges of each subject's stretches. A subject who needs fewer stretches than
    another has empty ones at the end. For `rough`, see `TimeScale.timeline`.
    """
    assert histories.changes is not None
    changes = histories.changes.before(end)
    if rough:
        counts = changes.counts(len(end))
        every = -(-counts // int(np.clip(np.quantile(counts, 0.99), *_ROUGH_CHANGES)))
        changes = changes.take(changes.rank % every[changes.subject] == 0)
    changed_at = np.full((changes.counts(len(end)).max(), len(end)), np.inf)
    changed_at[changes.rank, changes.subject] = changes.time
    # The first row is `begin`. The others are sorted in place, and any repeats moved to the end.
    cuts = begin, end, *hazard.subject_cuts(histories, end.max()), *changed_at, *marks
    edges = np.empty((len(cuts), len(end)))
    for row, cut in zip(edges, cuts, strict=True):
        row[:] = cut
    points = edges[1:].clip(begin, end, out=edges[1:])
    points.sort(axis=0)
    slack = tolerance(hazard.grid)
    is_new = np.array([b - a > slack for a, b in pairwise(edges)])
    np.copyto(points, end, where=~is_new)
    points.sort(axis=0)
    return edges[: 1 + max(is_new.sum(axis=0).max(), 1)]


def rows_between(
    hazard: HazardDesign, edges: Float[np.ndarray, "edges subjects"], order: int
) -> tuple[ByRow, ByRow]:
    """Return the times and the weights of a rule of `order` nodes in each stretch in turn.

    A weight is a share of the whole span of follow-up.
    """
    nodes, weights = _gauss_legendre(order)
    s = edges.clip(0) ** (1 / _POWER) if hazard.is_singular else edges
    half_length = (s[1:] - s[:-1])[:, None] / 2
    time = s[:-1, None] + half_length * (1 + nodes[:, None])
    weight = half_length * (weights[:, None] / hazard.span)
    if hazard.is_singular:
        time, weight = time**_POWER, weight * _POWER * time ** (_POWER - 1)
    # A row of no weight may stand anywhere but at Weibull's singularity.
    time = np.where(weight > 0, time, hazard.grid[-1])
    return time.reshape(-1, edges.shape[1]), weight.reshape(-1, edges.shape[1])
