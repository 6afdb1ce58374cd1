"""A study after it has been read and checked: plain arrays on the user's scale.

A `Study` is all that an estimator sees of the data. It has the subjects' `Histories` (their
measurements and covariates), their outcomes, the `Coding` by which the tables became numbers, and
the `Usage`, which counts what was used and left out. `data.prepare.pipeline` builds it.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import pairwise
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jc_jax.data.changes import Changes
from jc_jax.data.episodes import CENSORED, Episodes
from jc_jax.guards.text import listing
from jc_jax.model.shapes import ShapeKind
from jc_jax.runtime.arrays import map_arrays

CENSORED_INSIDE = "censored inside the interval"
_SHAPES = {
    "quadratic": "as a quadratic",
    "spline": "as a natural cubic spline",
    "broken_line": "as a broken line",
    "measured": "on the scale of the measurements",
}
_ROWS_AT_ONCE = 2**14
_FEW = 16
"""To take fewer than one in this many subjects, bisection finds their rows sooner than a count."""


@dataclass(frozen=True)
class CodedCovariate:
    """How one covariate expression becomes numeric columns."""

    expression: str
    levels: tuple[str, ...] | None = None
    """The levels of a category, or None for a number. The first level is the reference, which has
    no column."""

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the covariate's columns."""
        if self.levels is None:
            return (self.expression,)
        return tuple(f"{self.expression}[{level}]" for level in self.levels[1:])


@dataclass(frozen=True)
class CurveCoding:
    """The knots of one curved effect, and the spread of the values that it is a function of."""

    name: str
    """The `curve_name` of the covariate or the association."""
    kind: ShapeKind
    knots: tuple[float, ...]
    """The knots, in the unit of the values. A spline's first and last are its outer knots."""
    ends: tuple[float, float]
    """The lowest value and the highest."""
    quantiles: tuple[float, ...]
    """The values at 5%, 10%, and so on to 95%."""
    column: int | None = None
    """For a covariate, its position among the constant columns or the time-varying ones."""
    is_varying: bool = False

    @property
    def words(self) -> str:
        """The shape and its knots, as they can follow "the effect was modelled"."""
        knots = listing(self.knots, len(self.knots), "{:.4g}".format)
        return _SHAPES[self.kind] + f" with knots at {knots}" * bool(self.knots)

    @property
    def median(self) -> float:
        """The middle one of the `quantiles`."""
        return self.quantiles[len(self.quantiles) // 2]


@dataclass(frozen=True)
class MarkerCoding:
    """How one marker's categories and visit covariates become numbers."""

    levels: tuple[str, ...] | None = None
    """The levels of a binary or an ordinal marker, from the lowest."""
    covariates: tuple[CodedCovariate, ...] = ()
    """The coding of each of the marker's `visit_covariates`."""

    @property
    def terms(self) -> list[str]:
        """The names of the visit covariates' columns."""
        return [term for covariate in self.covariates for term in covariate.terms]


def scores_of(levels: tuple[str, ...]) -> np.ndarray:
    """The number that stands for each level of an ordinal marker.

    Levels that are increasing numbers stand for themselves. Any others are scored 0, 1, 2, ...
    """
    try:
        numbers = np.array([float(level) for level in levels])
    except ValueError:
        numbers = np.full(len(levels), np.nan)
    rises = np.isfinite(numbers).all() and (np.diff(numbers) > 0).all()
    return numbers if rises else np.arange(len(levels), dtype=float)


@dataclass(frozen=True)
class Stratum:
    """How long one stratum was followed, and where its baseline differs from the common one."""

    follow_up: tuple[float, float]
    """The earliest and the latest time at which one of its subjects is at risk."""
    knots: tuple[float, ...] | None = None
    """The two ends of the stratum's baseline, with the inner knots or the grid times between them.
    It is None if the stratum has the baseline that the model and `Coding.knots` describe."""
    deciles: tuple[float, ...] | None = None
    """The times that cut the stratum's baseline in a Cox model, or None if they are
    `Coding.deciles`."""


@dataclass(frozen=True)
class Coding:
    """The choices that a model leaves to its data: the grid, the levels and the knots.

    They are made once, from the data that are fitted, and any new data are read with them.
    """

    grid: tuple[float, ...]
    """The grid times. In continuous time there are two: the start and the end of follow-up."""
    covariates: tuple[CodedCovariate, ...] = ()
    """Each distinct time-constant covariate of the model, wherever it enters, then any strata."""
    time_varying: tuple[CodedCovariate, ...] = ()
    knots: tuple[float, ...] = ()
    """The knots of the default spline in continuous time: the first event time, the inner knots
    that every stratum has the events for, and the last event time."""
    deciles: tuple[float, ...] = ()
    """The deciles of the event times, less any that would leave a stratum with no event between two
    of them. They cut the baseline of a Cox model into pieces."""
    cause_knots: tuple[tuple[float, ...], ...] = ()
    """The `knots` of each competing cause. `cause_deciles` likewise holds the `deciles` of each."""
    cause_deciles: tuple[tuple[float, ...], ...] = ()
    markers: tuple[MarkerCoding, ...] = ()
    """The coding of each marker. It is empty if no marker has levels or visit covariates."""
    strata: tuple[tuple[Stratum, ...], ...] = ()
    """The strata's follow-up and knots, indexed by cause and then by stratum. It is empty without
    strata, and in a fit saved by a release whose strata always shared their knots."""
    curves: tuple[CurveCoding, ...] = ()
    """One for each distinct curved covariate, and for each association that is not linear."""

    def of_kind(self, is_varying: bool) -> tuple[CodedCovariate, ...]:
        """The time-varying covariates, or else the constant ones."""
        return self.time_varying if is_varying else self.covariates

    def levels_of(self, expression: str) -> tuple[str, ...] | None:
        """The levels of a constant or a time-varying covariate, or None if it is a number."""
        coded = *self.covariates, *self.time_varying
        return next(covariate.levels for covariate in coded if covariate.expression == expression)

    def curve(self, name: str) -> CurveCoding:
        """The coding of the curve that has some `curve_name`."""
        return {curve.name: curve for curve in self.curves}[name]

    @property
    def event_span(self) -> tuple[float, float]:
        """The first event and the last. On a grid, the middles of the first and last intervals."""
        if self.knots:
            return self.knots[0], self.knots[-1]
        return (self.grid[0] + self.grid[1]) / 2, (self.grid[-2] + self.grid[-1]) / 2

    def of_marker(self, marker: int) -> MarkerCoding:
        """The coding of the marker at a position in the model."""
        return self.markers[marker] if self.markers else MarkerCoding()

    def of_cause(self, cause: int) -> "Coding":
        """The coding for one cause's hazard, with that cause's knots and strata."""
        coding = replace(self, strata=self.strata[cause : cause + 1])
        if not self.cause_knots:
            return coding
        return replace(coding, knots=self.cause_knots[cause], deciles=self.cause_deciles[cause])

    def has_stratum_knots(self, cox: bool) -> bool:
        """Whether a stratum's baseline is cut differently from the common one, in this fit."""
        cuts = (
            stratum.deciles if cox else stratum.knots for cause in self.strata for stratum in cause
        )
        return any(times is not None for times in cuts)


class Working(NamedTuple):
    """Normal working values, with weights, that stand in for measurements that are not normal.

    `design.markers.working` computes them.
    """

    value: Float[np.ndarray, " values"]
    weight: Float[np.ndarray, " values"]


@dataclass(frozen=True)
class Measurements:
    """The usable values of one marker, sorted by subject, then time, then value."""

    subject: Int[np.ndarray, " values"]
    time: Float[np.ndarray, " values"]
    value: Float[np.ndarray, " values"]
    """The measured values. That of a binary or an ordinal marker is the score of its level."""
    side: Float[np.ndarray, " values"] | None = None
    """−1 where the measurement lies below the limit in `value`, 1 where it lies above, and 0 where
    it was measured. It is None if no value is censored."""
    covariates: Float[np.ndarray, "columns values"] | None = None
    """The columns of `MarkerCoding.covariates`."""
    repeat: Int[np.ndarray, " values"] | None = None
    """Tells apart a subject's rows at one time, as 0, 1, ..., so that the values of different
    markers can be paired. It is None unless the errors are correlated."""
    working: Working | None = None

    def take(self, rows: np.ndarray, subject: np.ndarray | None = None) -> "Measurements":
        """Select some of the values. If `subject` is given, it renumbers their subjects."""
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        arrays = tuple(vars(self).values())
        taken, *rest = map_arrays(lambda array: array.take(rows, axis=-1), arrays)
        return Measurements(taken if subject is None else subject, *rest)

    def in_chunks(self) -> Iterator[tuple[slice, "Measurements"]]:
        """Yield runs of subjects, each with their values, in which they are numbered from 0.

        The arrays of a chunk stay in a processor's cache.
        """
        arrays = tuple(vars(self).values())
        for rows in whole_subjects(self.subject):
            subject, *rest = map_arrays(itemgetter((..., rows)), arrays)
            yield slice(subject[0], subject[-1] + 1), Measurements(subject - subject[0], *rest)

    @property
    def columns(self) -> Float[np.ndarray, "columns values"]:
        """The columns of the visit covariates, as an array with no rows if there are none."""
        return np.zeros((0, len(self.value))) if self.covariates is None else self.covariates

    @property
    def is_measured(self) -> Bool[np.ndarray, " values"]:
        """Whether each value was measured, and is not a limit of detection."""
        return np.ones(len(self.value), dtype=bool) if self.side is None else self.side == 0

    @property
    def annotations(self) -> list[np.ndarray]:
        """The arrays that describe each value besides its time: any `side`, then the `columns`."""
        return [array for array in (self.side, *self.columns) if array is not None]

    @property
    def visit_keys(self) -> np.ndarray:
        """The key subject + i·time of each value's visit, which sorts by subject and then time."""
        return self.subject + 1j * self.time


def whole_subjects(owner: Int[np.ndarray, " rows"]) -> list[slice]:
    """Cut some rows into chunks that split no subject, given each row's sorted `owner`."""
    starts = dict.fromkeys(np.searchsorted(owner, owner[::_ROWS_AT_ONCE]).tolist())
    return [slice(*ends) for ends in pairwise([*starts, len(owner)])]


def rows_of(
    owner: Int[np.ndarray, " rows"], chosen: Int[np.ndarray, " chosen"], subjects: int
) -> tuple[Int[np.ndarray, " taken"], Int[np.ndarray, " taken"]]:
    """Find the rows of some `chosen` among all the `subjects`, given each row's sorted `owner`.

    The second result has the position in `chosen` of the subject of each of those rows.
    """
    if len(chosen) * _FEW < subjects:
        start, stop = (np.searchsorted(owner, chosen, side) for side in ("left", "right"))
    else:
        ends = np.cumsum(np.bincount(owner + 1, minlength=subjects + 1))
        start, stop = ends[:-1][chosen], ends[1:][chosen]
    size = stop - start
    position = np.repeat(np.arange(len(size)), size)
    return (stop - np.cumsum(size))[position] + np.arange(len(position)), position


@dataclass(frozen=True)
class Histories:
    """Subjects' measurements and covariates, with nothing about their events."""

    ids: Shaped[np.ndarray, " subjects"]
    measurements: tuple[Measurements, ...]
    covariates: Float[np.ndarray, "columns subjects"]
    """The columns of `Coding.covariates`, in order."""
    time_varying: Float[np.ndarray, "varying periods subjects"]
    """The columns of `Coding.time_varying` at each interval's start. In continuous time there is
    one period, which holds each subject's first values."""
    changes: Changes | None = None
    """The later values of the time-varying columns in continuous time. It is None on a grid."""
    entry: Float[np.ndarray, " subjects"] | None = None
    """The time from which each subject is at risk, or None unless entry is delayed. On a grid it is
    rounded up to a grid time."""

    def take(self, subjects: Int[np.ndarray, " chosen"]) -> "Histories":
        """Select the subjects at some positions, in that order. A position may be repeated."""
        if len(subjects) == len(self.ids) and (subjects == np.arange(len(subjects))).all():
            return self
        # Markers that were measured at the same visits share their arrays of subjects and times,
        # and still do afterwards.
        selections: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        gathered: dict[tuple[int, int], np.ndarray] = {}

        def of_chosen(series: Any) -> Any:
            """Gather the chosen subjects' rows of `Measurements` or of `Changes`."""
            owner, *arrays = vars(series).values()
            if id(owner) not in selections:
                selections[id(owner)] = rows_of(owner, subjects, len(self.ids))
            rows, subject = selections[id(owner)]

            def gather(array: np.ndarray) -> np.ndarray:
                if (key := (id(owner), id(array))) not in gathered:
                    gathered[key] = array.take(rows, axis=-1)
                return gathered[key]

            return type(series)(subject, *map_arrays(gather, tuple(arrays)))

        return Histories(
            self.ids[subjects],
            tuple(map(of_chosen, self.measurements)),
            self.covariates.take(subjects, axis=-1),
            self.time_varying.take(subjects, axis=-1),
            None if self.changes is None else of_chosen(self.changes),
            None if self.entry is None else self.entry[subjects],
        )

    def with_measurements(self, measurements: Iterable[Measurements]) -> "Histories":
        """Return these histories with their measurements replaced, and all else unchanged."""
        return replace(self, measurements=tuple(measurements))

    def stratum(self, strata: int) -> Int[np.ndarray, " subjects"]:
        """Each subject's stratum, counted from 0, in a study with that many `strata`.

        The indicators of the strata are the last columns of `covariates`.
        """
        indicators = self.covariates[len(self.covariates) - (strata - 1) :]
        return (np.arange(1, strata) @ indicators).astype(int)

    def varying_at(
        self, subject: Int[np.ndarray, "..."], time: Float[np.ndarray, "..."]
    ) -> Float[np.ndarray, "varying ..."]:
        """Look up the time-varying columns of each `subject` just before each `time`.

        This is for continuous time. On a grid, index `time_varying` by interval.
        """
        assert self.changes is not None
        return self.changes.values_at(self.time_varying[:, 0], subject, time)

    def varying_values(
        self, counted: Bool[np.ndarray, "periods subjects"] | None = None
    ) -> tuple[Int[np.ndarray, " values"], Float[np.ndarray, "varying values"]]:
        """List the values that the time-varying columns take, with the subject of each.

        There is an entry for each period that the mask `counted` picks, and one for each change.
        """
        counted = np.ones(self.time_varying.shape[1:], dtype=bool) if counted is None else counted
        subject, values = counted.nonzero()[1], self.time_varying[:, counted]
        if self.changes is None:
            return subject, values
        return np.r_[subject, self.changes.subject], np.hstack([values, self.changes.values])

    @property
    def periods(self) -> int:
        """The number of intervals, or in continuous time the most periods that a subject has.

        A subject's periods are the stretches of time between their `changes`.
        """
        if self.changes is None:
            return self.time_varying.shape[1]
        return 1 + int(self.changes.counts(len(self.ids)).max(initial=0))

    def padded_rows(self) -> Iterator[Float[np.ndarray, " subjects"]]:
        """Yield the subjects' values of each time-varying column in each of the `periods`.

        A subject with fewer periods has their last value repeated. Checkpoints and saved fits
        identify their data by this form, so it must not change.
        """
        for column, rows in enumerate(self.time_varying):
            yield from rows
            if (changes := self.changes) is not None:
                row = rows[0]
                for turn in changes.in_turn(len(self.ids)):
                    row = row.copy()
                    row[changes.subject[turn]] = changes.values[column, turn]
                    yield row


@dataclass(frozen=True)
class Omission:
    """A count of things in the tables that the fit does not use, with the reason."""

    what: str
    """A plural noun for the things, such as "subjects", "visits", "events" or "person-periods"."""
    reason: str
    count: int


@dataclass(frozen=True)
class Usage:
    """Counts of what a fit used and left out. It names no subject, so it may be saved."""

    subjects: int
    visits: int
    person_periods: int
    events: int
    measurements: tuple[int, ...]
    """The number of values of each marker."""
    at_risk: tuple[int, ...]
    """The number of subjects at risk in each interval. The next two fields are by interval too."""
    interval_events: tuple[int, ...]
    censored_inside: tuple[int, ...]
    left_out: tuple[Omission, ...]
    person_time: float | None = None
    """The total time at risk, or None on a grid. Continuous time counts as one interval, so it has
    one person-period for each subject."""
    interval_censored: int = 0
    """The number of events that are known only to lie between `event_after` and `event_time`."""
    clusters: int | None = None
    cause_events: tuple[tuple[int, ...], ...] = ()
    """The `interval_events` of each competing cause. It is empty if there is only one cause."""
    beyond_limits: tuple[tuple[int, int], ...] = ()
    """For each marker, the number of values below a limit and the number above one. It is empty if
    no value is censored."""
    remarks: tuple[str, ...] = ()
    """Sentences that count what is normal for a design, such as visits before entry."""
    first_visit: float | None = None
    """The time of the earliest measurement, if it precedes the start of follow-up or the grid."""
    median_entry: float | None = None
    """With delayed entry, the time by which half of the subjects had entered."""

    @property
    def events_by_cause(self) -> list[int]:
        """The number of events of each cause. A plain event is one cause."""
        return [sum(by_interval) for by_interval in self.cause_events] or [self.events]


@dataclass(frozen=True)
class Study:
    """All that an estimator may know of the data.

    The subjects stand in an order that their data alone decide: see `data.prepare.ordering`.
    """

    coding: Coding
    histories: Histories
    event_time: Float[np.ndarray, " subjects"]
    """The time of each subject's event or censoring as the table gives it, even past the grid."""
    event: Bool[np.ndarray, " subjects"]
    exposure: Float[np.ndarray, "intervals subjects"]
    """The weight of each person-period, as `intervals.risk_sets` defines it. Continuous time has
    one row, which is the time at risk as a share of the study's span."""
    failed: Bool[np.ndarray, "intervals subjects"]
    """Marks the interval in which each subject has the event. An event past the grid has none."""
    usage: Usage
    fingerprint: str
    """A digest of the study's numbers, which does not depend on row order or on the identifiers."""
    event_after: Float[np.ndarray, " subjects"] | None = None
    """The start of the window that holds each event. It equals `event_time` for an exact time and
    for censoring, and is None if the model has no windows."""
    weight: Float[np.ndarray, " subjects"] | None = None
    cluster: Int[np.ndarray, " subjects"] | None = None
    """Each subject's cluster, numbered from 0 in order of first appearance."""
    cause: Int[np.ndarray, " subjects"] | None = None
    """The competing cause of each event, numbered from 0, or −1 for a censored subject."""

    def of_cause(self, cause: int | None) -> "Study":
        """The study of one cause, in which the other causes count as censoring.

        A `cause` of None stands for an event of any cause.
        """
        if self.cause is None or cause is None:
            return self
        event, coding = self.cause == cause, self.coding.of_cause(cause)
        return replace(self, coding=coding, event=event, failed=self.failed & event, cause=None)

    def episodes(self, transitions: int, begin: Float[np.ndarray, " subjects"]) -> Episodes:
        """Stack the time during which each subject is at risk of each cause, from `begin` on.

        The likelihood knows the events through these alone. `begin` may come before entry, since a
        subject who entered is known to have been event-free until then.
        """
        outcome = np.where(self.is_case, 0 if self.cause is None else self.cause, CENSORED)
        stop = np.maximum(self.event_time, self.entry)
        return Episodes.until_first_event(transitions, begin, stop, outcome, self.event_after)

    def by_cause(self, causes: int) -> Float[np.ndarray, "2 causes*intervals subjects"]:
        """Stack `exposure` and `failed`, each with the intervals of one cause after another."""
        failed = np.concatenate([self.of_cause(c).failed for c in range(causes)])
        return np.array([np.tile(self.exposure, (causes, 1)), failed])

    @property
    def weights(self) -> Float[np.ndarray, " subjects"]:
        """Each subject's sampling weight, which is 1 if the model has no weights."""
        return np.ones(len(self.event)) if self.weight is None else self.weight

    @property
    def is_case(self) -> Bool[np.ndarray, " subjects"]:
        """Whether each subject has an event within the follow-up that is used."""
        return np.logical_or.reduce(self.failed, axis=0)

    @property
    def entry(self) -> Float[np.ndarray, " subjects"]:
        """The time from which each subject is at risk, whether or not entry is delayed."""
        given = self.histories.entry
        return np.full(len(self.event), self.coding.grid[0]) if given is None else given

    def take(self, subjects: Int[np.ndarray, " chosen"]) -> "Study":
        """Select the subjects at some positions. `usage` and `fingerprint` are left as they are."""
        arrays = (f.name for f in fields(self) if isinstance(getattr(self, f.name), np.ndarray))
        taken = {name: getattr(self, name).take(subjects, axis=-1) for name in arrays}
        return replace(self, histories=self.histories.take(subjects), **taken)

    @property
    def covariate_periods(self) -> Bool[np.ndarray, "periods subjects"]:
        """A mask of the entries of `Histories.time_varying` that enter the hazard."""
        return self.at_risk if self.histories.changes is None else np.ones_like(self.at_risk)

    @cached_property
    def at_risk(self) -> Bool[np.ndarray, "intervals subjects"]:
        """A mask of the person-periods that count, in whole or in part."""
        return self.exposure > 0
