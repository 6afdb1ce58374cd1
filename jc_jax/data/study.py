"""A study after checking: plain arrays on the user's own scale."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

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
class Coding:
    """What the fitted data settled that the model left open. New data are read with it."""

    grid: tuple[float, ...]
    covariates: tuple[Covariate, ...] = ()
    """Each distinct time-constant covariate of the model, wherever it enters."""
    time_varying: tuple[Covariate, ...] = ()


@dataclass(frozen=True)
class Measurements:
    """The usable values of one marker, sorted by subject, then time, then value."""

    subject: Int[np.ndarray, " values"]
    time: Float[np.ndarray, " values"]
    value: Float[np.ndarray, " values"]


@dataclass(frozen=True)
class Histories:
    """Subjects' measurements and covariates, with nothing about their events."""

    ids: Shaped[np.ndarray, " subjects"]
    measurements: tuple[Measurements, ...]
    covariates: Float[np.ndarray, "columns subjects"]
    """The columns of `Coding.covariates`, in order."""
    time_varying: Float[np.ndarray, "varying intervals subjects"]
    """The columns of `Coding.time_varying` at each interval's start."""


@dataclass(frozen=True)
class Omission:
    """Something in the tables that the fit does not use."""

    what: str
    """A plural noun: "subjects", "visits", "events" or "person-periods"."""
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


@dataclass(frozen=True)
class Study:
    """Everything a method may know. Subjects stand in an order set by their data alone."""

    coding: Coding
    histories: Histories
    event_time: Float[np.ndarray, " subjects"]
    """As given: it may lie past the grid."""
    event: Bool[np.ndarray, " subjects"]
    exposure: Float[np.ndarray, "intervals subjects"]
    """The weight of each person-period: see `intervals.risk_sets`."""
    failed: Bool[np.ndarray, "intervals subjects"]
    usage: Usage
    fingerprint: str
    """A digest of the numbers above, blind to row order and to the identifiers."""

    @cached_property
    def at_risk(self) -> Bool[np.ndarray, "intervals subjects"]:
        """The person-periods that count, in whole or in part."""
        return self.exposure > 0
