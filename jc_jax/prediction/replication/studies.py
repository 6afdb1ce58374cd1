"""Studies drawn from a fit, with the covariates, entry, visits and censoring of the real one."""

from collections.abc import Container
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from jc_jax.data.intervals import risk_sets, time_at_risk, tolerance
from jc_jax.data.kaplan_meier import kaplan_meier
from jc_jax.data.study import Histories, Measurements, Study
from jc_jax.design.markers.covariance import draw
from jc_jax.errors import DataError
from jc_jax.guards.text import counted, listing
from jc_jax.methods.base import generator
from jc_jax.prediction.dynamic.forecast import Forecaster
from jc_jax.prediction.replication.failure_times import ContinuousFailures, GridFailures
from jc_jax.prediction.replication.measurer import Measurer, VisitPlan
from jc_jax.prediction.replication.windows import Windows
from jc_jax.prediction.times import period_edges

_ROUNDS = 200
"""A simulated subject who has the event before their entry is drawn again, in up to this many
rounds."""
_TRIES = 1000
"""A round makes at least this many draws in all, shared among the subjects who still need one."""


class _CensoringCurve(NamedTuple):
    """The Kaplan–Meier curve of censoring in one stratum, over the time since entry."""

    failed: np.ndarray
    """The positions of the stratum's subjects who had an event."""
    times: np.ndarray
    """The times of the curve, followed by infinity."""
    uncensored: np.ndarray
    at_event: np.ndarray
    """The height of the curve at the event of each subject who `failed`."""
    latest: float
    """The time beyond which nobody in the stratum is followed."""


class Replicator:
    """Draws studies from a fit, with the subjects, entries and visit times of a real study.

    Each subject gets new random effects, new errors of measurement, and a new event, which ends
    their visits. A subject who outlives their real follow-up needs a time of censoring and further
    visits. The first is drawn from the real censoring, and the visits are those of another subject,
    their donor.
    """

    def __init__(
        self, forecaster: Forecaster, study: Study, only: Container[int] | None = None
    ) -> None:
        """If `only` the markers at some positions are wanted, the others are not measured."""
        self._design, point = forecaster.design, forecaster.point
        self._markers, self._measure = forecaster.at.mixed, Measurer(forecaster, study)
        self._end = float(period_edges(self._design.model, study)[-1])
        self._failure_times: ContinuousFailures | GridFailures
        if self._design.model.is_continuous:
            forecaster.check_times(study.event_time)
            self._failure_times = ContinuousFailures(point, study.histories, self._end)
        else:
            study = replace(study, histories=_carried_on(study))
            self._failure_times = GridFailures(point, study.histories)
        self._wanted = [
            series if only is None or p in only else series.take(np.zeros(0, dtype=int))
            for p, series in enumerate(study.histories.measurements)
        ]
        self._study, self._slack = study, tolerance(forecaster.grid)
        self._origin = np.zeros(len(study.event)) if study.histories.entry is None else study.entry
        """Visits and censoring are taken to follow the time since entry."""
        self._windows = Windows(study, self._origin) if study.usage.interval_censored else None

    def __call__(self, seed: int, number: int = 0) -> Study:
        """Draw the study of this `number`. It keeps the real study's `usage` and `fingerprint`."""
        rng, study, paths = generator(seed, "simulate", number), self._study, self._design.paths
        effects, failure, cause = self._entrants(rng)
        censoring = self._censoring_times(rng)
        event, event_time = failure <= censoring, np.minimum(failure, censoring)
        mean_paths = self._markers.fixed_effects @ self._design.scaling.columns(study.histories)
        coefficients = (mean_paths + effects).reshape(-1, paths.width, len(event))
        windows = self._windows
        followed = np.minimum(windows.scheduled_until if windows else study.event_time, self._end)
        donor = self._donors(followed - self._origin, censoring - self._origin, rng)
        schedule = partial(_schedule, followed + self._slack, donor, self._origin)
        event_after = last_measured = event_time
        if windows:
            visits = schedule(windows.visits, censoring)
            recorded = windows.around(event_time, event, censoring, visits, rng)
            event_after, event_time, last_measured = recorded
        plans = [schedule(real, last_measured + self._slack) for real in self._wanted]
        measurements = self._measure(plans, coefficients, rng)
        model, grid, entry = self._design.model, study.coding.grid, study.histories.entry
        if model.is_continuous:
            risk = time_at_risk(grid, event_time, event, entry)
        else:
            risk = risk_sets(grid, event_time, event, model.censored_inside, entry)
        return replace(
            study,
            histories=study.histories.with_measurements(measurements),
            event_time=event_time,
            event=event,
            exposure=risk.exposure,
            failed=risk.failed,
            event_after=None if study.event_after is None else event_after,
            cause=None if study.cause is None else np.where(event, cause, -1),
        )

    def _entrants(self, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """Draw each subject's random effects, event time and cause, given survival to entry.

        It is rejection sampling: a subject is drawn again until their event comes after entry.
        """
        study, terms = self._study, self._design.paths.terms
        count = len(study.event)
        effects, failure, who = np.empty((terms, count)), np.full(count, np.nan), np.arange(count)
        cause = np.zeros(count, dtype=int)
        for _ in range(_ROUNDS):
            tried = draw(self._markers.covariance, rng, len(who))
            time, tried_cause = self._failure_times(who, tried, rng)
            alive = np.flatnonzero(time > study.entry[who])
            done, first = np.unique(who[alive], return_index=True)
            effects[:, done], failure[done] = tried[:, alive[first]], time[alive[first]]
            cause[done] = tried_cause[alive[first]]
            if not (undrawn := np.flatnonzero(np.isnan(failure))).size:
                return effects, failure, cause
            who = np.repeat(undrawn, -(-_TRIES // len(undrawn)))
        raise DataError(
            f"Under this fit almost nobody like {counted(len(undrawn), 'subjects')} "
            f"({listing(study.histories.ids[undrawn])}) stays event-free until their entry, so "
            "they cannot be drawn. Check their entry, or fit with truncation='conditional'."
        )

    def _censoring_times(self, rng: np.random.Generator) -> np.ndarray:
        """Return the time at which each subject would be censored.

        A subject who was censored keeps that time. One who had an event draws a later one, from the
        Kaplan–Meier curve of censoring in their stratum.
        """
        censoring, uniform = self._study.event_time.copy(), rng.random(len(self._origin))
        for failed, times, uncensored, at_event, latest in self._censoring_curves:
            drawn = times[np.searchsorted(-uncensored, -at_event * uniform[failed])]
            censoring[failed] = np.minimum(self._origin[failed] + drawn, latest)
        return np.minimum(censoring, self._end)

    @cached_property
    def _censoring_curves(self) -> list[_CensoringCurve]:
        """Estimate the distribution of censoring in each stratum of the real study."""
        study, stay = self._study, self._study.event_time - self._origin
        # An event comes just before a censoring at the same time.
        ends = np.where(study.event, np.nextafter(stay, -np.inf), stay)
        stratum, curves = self._design.hazard.stratum_of(study.histories), []
        for members in (np.flatnonzero(stratum == s) for s in np.unique(stratum)):
            times, failed = np.sort(ends[members]), members[study.event[members]]
            censored, weight = ~study.event[members], study.weights[members]
            uncensored = kaplan_meier(ends[members], censored, times, weight=weight).survival
            at_event = uncensored[np.searchsorted(times, ends[failed])]
            latest = study.event_time[members].max() if self._design.model.strata else np.inf
            curves.append(
                _CensoringCurve(failed, np.r_[times, np.inf], uncensored, at_event, latest)
            )
        return curves

    def _donors(self, stay: np.ndarray, needed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw for each subject a donor of visits, whose real `stay` was as long as is `needed`.

        If nobody stayed so long, and always on a grid, it is one of those who stayed longest.
        """
        if not self._design.model.is_continuous:
            return rng.choice(np.flatnonzero(stay >= stay.max() - self._slack), len(stay))
        order = np.argsort(stay, stable=True)
        first = np.searchsorted(stay[order], np.minimum(needed, stay.max()) - self._slack)
        return order[rng.integers(first, len(stay))]


def _carried_on(study: Study) -> Histories:
    """Return a grid's histories, with covariates held at their last values once a subject left."""
    intervals = np.arange(len(study.at_risk))[:, None]
    last = np.minimum(intervals, (intervals * study.at_risk).max(axis=0))
    varying = np.take_along_axis(study.histories.time_varying, last[None], axis=1)
    return replace(study.histories, time_varying=varying)


def _schedule(
    followed: np.ndarray, donor: np.ndarray, origin: np.ndarray, real: Measurements, end: np.ndarray
) -> VisitPlan:
    """Plan each subject's measurements of one marker, up to their `end`.

    They keep their `real` times for as long as they were `followed`. After that they take their
    donor's, at the same time since each one's `origin`.
    """
    size = np.bincount(real.subject, minlength=len(donor))
    who = np.repeat(np.arange(len(donor)), size[donor])
    shift = (np.cumsum(size) - size)[donor] - (np.cumsum(size[donor]) - size[donor])
    source = shift[who] + np.arange(len(who))
    time = real.time[source] - origin[donor[who]] + origin[who]
    later = time > followed[who]
    who, time = np.r_[real.subject, who[later]], np.r_[real.time, time[later]]
    kept = np.flatnonzero(time <= end[who])
    # Complex numbers sort by subject and then by time, and this sort merges the two sorted runs.
    order = kept[np.argsort((who + 1j * time)[kept], stable=True)]
    source = np.r_[np.arange(len(real.time)), source[later]]
    return VisitPlan(who[order], time[order], source[order])
