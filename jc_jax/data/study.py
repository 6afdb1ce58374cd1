"""A study after checking: plain arrays on the user's own scale."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jc_jax.data.changes import Changes
from jc_jax.runtime.arrays import map_arrays

CENSORED_INSIDE = "censored inside the interval"


@dataclass(frozen=True)
class Covariate:
    """How one covariate expression becomes numeric columns."""

    expression: str
    levels: tuple[str, ...] | None = None
    """None for a number. Otherwise every level; the first is the reference and has no column."""

    @property
    def terms(self) -> tuple[str, ...]:
        """The name of each column."""
        if self.levels is None:
            return (self.expression,)
        return tuple(f"{self.expression}[{level}]" for level in self.levels[1:])


@dataclass(frozen=True)
class MarkerCoding:
    """What the fitted data settled about one marker's measurements."""

    levels: tuple[str, ...] | None = None
    """Of a binary or an ordinal marker, from the lowest."""
    covariates: tuple[Covariate, ...] = ()
    """Its `visit_covariates`."""

    @property
    def terms(self) -> list[str]:
        """The name of each of the covariates' columns."""
        return [term for covariate in self.covariates for term in covariate.terms]


def scores_of(levels: tuple[str, ...]) -> np.ndarray:
    """The number that stands for each level: its own if all are rising numbers, else 0, 1, ..."""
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
    """The two ends of its baseline, with the inner knots or the grid times between them. None if
    it has the baseline that the model and `Coding.knots` describe."""
    deciles: tuple[float, ...] | None = None
    """The cuts of its baseline in a Cox model. None if they are `Coding.deciles`."""


@dataclass(frozen=True)
class Coding:
    """What the fitted data settled that the model left open. New data are read with it."""

    grid: tuple[float, ...]
    """In continuous time, the start and the end of follow-up."""
    covariates: tuple[Covariate, ...] = ()
    """Each distinct time-constant covariate of the model, wherever it enters, then any strata."""
    time_varying: tuple[Covariate, ...] = ()
    knots: tuple[float, ...] = ()
    """In continuous time: the first event, the inner knots of a default spline that every
    stratum can support, and the last event."""
    deciles: tuple[float, ...] = ()
    """Of the event times, as far as each stratum has an event between any two. They cut the
    baseline of a Cox model into pieces."""
    cause_knots: tuple[tuple[float, ...], ...] = ()
    """With competing causes, the `knots` of each, as `cause_deciles` are their `deciles`."""
    cause_deciles: tuple[tuple[float, ...], ...] = ()
    markers: tuple[MarkerCoding, ...] = ()
    """Empty if no marker has levels or visit covariates."""
    strata: tuple[tuple[Stratum, ...], ...] = ()
    """For each cause, one entry for each stratum. Empty without strata, and in a fit from a
    release whose strata always shared their knots."""

    def of_marker(self, marker: int) -> MarkerCoding:
        """That of the marker at a position."""
        return self.markers[marker] if self.markers else MarkerCoding()

    def of_cause(self, cause: int) -> "Coding":
        """With the knots of one cause's events."""
        coding = replace(self, strata=self.strata[cause : cause + 1])
        if not self.cause_knots:
            return coding
        return replace(coding, knots=self.cause_knots[cause], deciles=self.cause_deciles[cause])

    def has_stratum_knots(self, cox: bool) -> bool:
        """Whether a stratum's baseline is cut differently from the common one, in this fit."""
        cuts = (each.deciles if cox else each.knots for cause in self.strata for each in cause)
        return any(times is not None for times in cuts)


class Working(NamedTuple):
    """Normal values that stand in for others. See `design.markers.working`."""

    value: Float[np.ndarray, " values"]
    weight: Float[np.ndarray, " values"]


@dataclass(frozen=True)
class Measurements:
    """The usable values of one marker, sorted by subject, then time, then value."""

    subject: Int[np.ndarray, " values"]
    time: Float[np.ndarray, " values"]
    value: Float[np.ndarray, " values"]
    """For a category, the score of its level."""
    side: Float[np.ndarray, " values"] | None = None
    """If any is censored: −1 or 1 where the measurement lies below or above `value`, else 0."""
    covariates: Float[np.ndarray, "columns values"] | None = None
    """The columns of `MarkerCoding.covariates`."""
    repeat: Int[np.ndarray, " values"] | None = None
    """With correlated errors, how many rows of the subject at the same time come before."""
    working: Working | None = None

    def take(self, rows: np.ndarray, subject: np.ndarray | None = None) -> "Measurements":
        """Some of the values, which may be given to other subjects."""
        taken = map_arrays(lambda array: array[..., rows], tuple(vars(self).values()))
        return Measurements(taken[0] if subject is None else subject, *taken[1:])

    @property
    def columns(self) -> Float[np.ndarray, "columns values"]:
        """`covariates`, which may be none."""
        return np.zeros((0, len(self.value))) if self.covariates is None else self.covariates

    @property
    def further(self) -> list[np.ndarray]:
        """What the table says of each value besides its time and size."""
        return [own for own in (self.side, *self.columns) if own is not None]


@dataclass(frozen=True)
class Histories:
    """Subjects' measurements and covariates, with nothing about their events."""

    ids: Shaped[np.ndarray, " subjects"]
    measurements: tuple[Measurements, ...]
    covariates: Float[np.ndarray, "columns subjects"]
    """The columns of `Coding.covariates`, in order."""
    time_varying: Float[np.ndarray, "varying periods subjects"]
    """The columns of `Coding.time_varying` at each interval's start. With no grid there is one
    period, which holds the first values."""
    changes: Changes | None = None
    """In continuous time, the later values of those columns."""
    entry: Float[np.ndarray, " subjects"] | None = None
    """With delayed entry, the time from which each is at risk: on a grid, the next grid time."""

    def take(self, subjects: Int[np.ndarray, " chosen"]) -> "Histories":
        """The subjects at some positions, in that order."""

        def moved(series: Any) -> Any:
            size = np.bincount(series.subject, minlength=len(self.ids))
            chosen = size[subjects]
            subject = np.repeat(np.arange(len(subjects)), chosen)
            shift = (np.cumsum(size) - size)[subjects] - (np.cumsum(chosen) - chosen)
            return series.take(shift[subject] + np.arange(len(subject)), subject)

        return Histories(
            self.ids[subjects],
            tuple(map(moved, self.measurements)),
            self.covariates.take(subjects, axis=-1),
            self.time_varying.take(subjects, axis=-1),
            None if self.changes is None else moved(self.changes),
            None if self.entry is None else self.entry[subjects],
        )

    def stratum(self, strata: int) -> Int[np.ndarray, " subjects"]:
        """Each subject's stratum, counted from 0. Its indicators are the last `covariates`."""
        indicators = self.covariates[len(self.covariates) - (strata - 1) :]
        return (np.arange(1, strata) @ indicators).astype(int)

    def varying_at(
        self, subject: Int[np.ndarray, "..."], time: Float[np.ndarray, "..."]
    ) -> Float[np.ndarray, "varying ..."]:
        """In continuous time, the time-varying columns of some subjects just before some times."""
        assert self.changes is not None
        return self.changes.values_at(self.time_varying[:, 0], subject, time)

    def varying_values(
        self, counted: Bool[np.ndarray, "periods subjects"] | None = None
    ) -> tuple[Int[np.ndarray, " values"], Float[np.ndarray, "varying values"]]:
        """The subject and the time-varying columns of each `counted` period and of each change."""
        counted = np.ones(self.time_varying.shape[1:], dtype=bool) if counted is None else counted
        subject, values = counted.nonzero()[1], self.time_varying[:, counted]
        if self.changes is None:
            return subject, values
        return np.r_[subject, self.changes.subject], np.hstack([values, self.changes.values])

    @property
    def periods(self) -> int:
        """The grid's intervals, or else the most periods between changes that any subject has."""
        if self.changes is None:
            return self.time_varying.shape[1]
        return 1 + int(self.changes.counts(len(self.ids)).max(initial=0))

    def padded_rows(self) -> Iterator[Float[np.ndarray, " subjects"]]:
        """Each time-varying column in each of the `periods`, with a subject's last value repeated.

        Checkpoints and saved fits identify their data by this form.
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
    """Something in the tables that the fit does not use."""

    what: str
    """A plural noun: "subjects", "visits", "events", "periods" or "person-periods"."""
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
    """For each marker."""
    at_risk: tuple[int, ...]
    """For each interval, as are `interval_events` and `censored_inside`."""
    interval_events: tuple[int, ...]
    censored_inside: tuple[int, ...]
    left_out: tuple[Omission, ...]
    person_time: float | None = None
    """In continuous time, which has one interval and so one person-period for each subject."""
    interval_censored: int = 0
    """The events known only to lie between `event_after` and `event_time`."""
    clusters: int | None = None
    cause_events: tuple[tuple[int, ...], ...] = ()
    """With competing causes, the `interval_events` of each."""
    beyond_limits: tuple[tuple[int, int], ...] = ()
    """For each marker, the values below a limit and those above one. Empty if there is none."""
    remarks: tuple[str, ...] = ()
    """Sentences that count what is normal for a design, such as visits before entry."""
    first_visit: float | None = None
    """The time of the earliest measurement, if it precedes the start of follow-up or the grid."""
    median_entry: float | None = None
    """With delayed entry, the time by which half of the subjects had entered."""


@dataclass(frozen=True)
class Study:
    """Everything a method may know. Subjects stand in an order set by their data alone."""

    coding: Coding
    histories: Histories
    event_time: Float[np.ndarray, " subjects"]
    """As given: it may lie past the grid."""
    event: Bool[np.ndarray, " subjects"]
    exposure: Float[np.ndarray, "intervals subjects"]
    """The weight of each person-period: see `intervals.risk_sets`. Continuous time has one row,
    the time at risk as a share of the longest follow-up."""
    failed: Bool[np.ndarray, "intervals subjects"]
    usage: Usage
    fingerprint: str
    """A digest of the numbers above, blind to row order and to the identifiers."""
    event_after: Float[np.ndarray, " subjects"] | None = None
    """The start of the window that holds the event. It is `event_time` if there is no window."""
    weight: Float[np.ndarray, " subjects"] | None = None
    cluster: Int[np.ndarray, " subjects"] | None = None
    """Numbered from 0, in order of first appearance."""
    cause: Int[np.ndarray, " subjects"] | None = None
    """With competing causes, that of each event, from 0. It is −1 for censoring."""

    def of_cause(self, cause: int | None) -> "Study":
        """With the other causes as censoring. None stands for an event of any cause."""
        if self.cause is None or cause is None:
            return self
        own = self.cause == cause
        coding = self.coding.of_cause(cause)
        return replace(self, coding=coding, event=own, failed=self.failed & own, cause=None)

    def by_cause(self, causes: int) -> Float[np.ndarray, "2 causes*intervals subjects"]:
        """`exposure` and `failed`, with the intervals of each cause in turn."""
        failed = np.concatenate([self.of_cause(c).failed for c in range(causes)])
        return np.array([np.tile(self.exposure, (causes, 1)), failed])

    @property
    def weights(self) -> Float[np.ndarray, " subjects"]:
        """`weight`, or ones."""
        return np.ones(len(self.event)) if self.weight is None else self.weight

    @property
    def entry(self) -> Float[np.ndarray, " subjects"]:
        """The time from which each subject is at risk, whether or not entry is delayed."""
        given = self.histories.entry
        return np.full(len(self.event), self.coding.grid[0]) if given is None else given

    def take(self, subjects: Int[np.ndarray, " chosen"]) -> "Study":
        """The subjects at some positions. The `usage` and the `fingerprint` stay the whole's."""
        names = ["event_time", "event", "exposure", "failed"]
        names += ["event_after", "weight", "cluster", "cause"]
        arrays = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        taken = {name: array.take(subjects, axis=-1) for name, array in arrays.items()}
        return replace(self, histories=self.histories.take(subjects), **taken)

    @property
    def covariate_periods(self) -> Bool[np.ndarray, "periods subjects"]:
        """The entries of `Histories.time_varying` that count."""
        return self.at_risk if self.histories.changes is None else np.ones_like(self.at_risk)

    @cached_property
    def at_risk(self) -> Bool[np.ndarray, "intervals subjects"]:
        """The person-periods that count, in whole or in part."""
        return self.exposure > 0
