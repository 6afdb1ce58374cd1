"""Studies drawn from a fit, with the covariates, entry, visits and censoring of the real one."""

from collections.abc import Container
from dataclasses import replace

import numpy as np

from jc_jax.data.intervals import risk_sets, time_at_risk, tolerance
from jc_jax.data.kaplan_meier import kaplan_meier
from jc_jax.data.study import Measurements, Study
from jc_jax.design.markers.covariance import draw
from jc_jax.errors import DataError
from jc_jax.guards.text import counted, listing
from jc_jax.methods.base import generator
from jc_jax.prediction.dynamic.forecast import Forecaster
from jc_jax.prediction.replication.failure_times import ByInversion, InIntervals
from jc_jax.prediction.replication.measurer import Measurer, Plan
from jc_jax.prediction.replication.windows import Windows
from jc_jax.prediction.times import period_edges
from jc_jax.runtime.arrays import map_arrays

_ROUNDS, _TRIES = 200, 1000
"""Those who fail before their entry are drawn again: so many rounds of at least so many tries."""


class Replicator:
    """Gives each subject new random effects, errors and an event, which ends their visits."""

    def __init__(
        self, forecaster: Forecaster, study: Study, only: Container[int] | None = None
    ) -> None:
        """If `only` some markers are wanted, the others get no visits."""
        self._only = only
        self._design, markers = forecaster.design, forecaster.point.markers
        assert markers is not None
        self._measure = Measurer(forecaster, study)
        self._markers, self._end = markers, float(period_edges(self._design.model, study)[-1])
        self._sigma = map_arrays(lambda array: array[0], markers.covariance)
        self._failure_times: ByInversion | InIntervals
        if self._design.model.is_continuous:
            forecaster.check_times(study.event_time)
            self._failure_times = ByInversion(forecaster, study.histories, self._end)
        else:
            study = replace(study, histories=replace(study.histories, time_varying=_held(study)))
            self._failure_times = InIntervals(forecaster, study.histories)
        self._study, self._slack = study, tolerance(forecaster.grid)
        self._origin = np.zeros(len(study.event)) if study.histories.entry is None else study.entry
        """Visits and censoring are taken to follow the time since entry."""
        self._windows = Windows(study, self._origin) if study.usage.interval_censored else None

    def __call__(self, seed: int, number: int = 0) -> Study:
        """One study. Its `usage` and `fingerprint` are the real one's."""
        rng, study, paths = generator(seed, "simulate", number), self._study, self._design.paths
        effects, failure, cause = self._entrants(rng)
        censoring = self._censoring_times(rng)
        event, event_time = failure <= censoring, np.minimum(failure, censoring)
        coefficients = self._markers.fixed_effects[0] @ self._design.scaling.columns(
            study.histories
        )
        coefficients = (coefficients + effects).reshape(-1, paths.width, len(event))
        windows = self._windows
        followed = np.minimum(windows.scheduled_until if windows else study.event_time, self._end)
        donor = self._donors(followed - self._origin, censoring - self._origin, rng)
        event_after = last_measured = event_time
        if windows:
            visits = _schedule(
                windows.visits, followed + self._slack, donor, self._origin, censoring
            )
            event_after, event_time, last_measured = windows.around(
                event_time, event, censoring, visits, rng
            )
        until = last_measured + self._slack
        plans = [
            _schedule(real, followed + self._slack, donor, self._origin, until)
            if self._only is None or p in self._only
            else Plan(real.subject[:0], real.time[:0], real.subject[:0])
            for p, real in enumerate(study.histories.measurements)
        ]
        measurements = self._measure(plans, coefficients, rng)
        model, grid, entry = self._design.model, study.coding.grid, study.histories.entry
        if model.is_continuous:
            risk = time_at_risk(grid, event_time, event, entry)
        else:
            risk = risk_sets(grid, event_time, event, model.censored_inside, entry)
        return replace(
            study,
            histories=replace(study.histories, measurements=tuple(measurements)),
            event_time=event_time,
            event=event,
            exposure=risk.exposure,
            failed=risk.failed,
            event_after=None if study.event_after is None else event_after,
            cause=None if study.cause is None else np.where(event, cause, -1),
        )

    def _entrants(self, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """Random effects, event times and causes, given survival to entry, by rejection."""
        study, terms = self._study, self._design.paths.terms
        count = len(study.event)
        effects, failure, who = np.empty((terms, count)), np.full(count, np.nan), np.arange(count)
        cause = np.zeros(count, dtype=int)
        for _ in range(_ROUNDS):
            tried = draw(self._sigma, rng, len(who))
            time, kind = self._failure_times(who, tried, rng)
            alive = np.flatnonzero(time > study.entry[who])
            done, first = np.unique(who[alive], return_index=True)
            effects[:, done], failure[done] = tried[:, alive[first]], time[alive[first]]
            cause[done] = kind[alive[first]]
            if not (left := np.flatnonzero(np.isnan(failure))).size:
                return effects, failure, cause
            who = np.repeat(left, -(-_TRIES // len(left)))
        raise DataError(
            f"Under this fit almost nobody like {counted(len(left), 'subjects')} "
            f"({listing(study.histories.ids[left])}) stays event-free until their entry, so they "
            "cannot be drawn. Check their entry, or fit with truncation='conditional'."
        )

    def _censoring_times(self, rng: np.random.Generator) -> np.ndarray:
        """A subject's real time or, after an event, a later one from their stratum's censoring."""
        study, stay = self._study, self._study.event_time - self._origin
        # An event comes just before a censoring at the same time.
        ends = np.where(study.event, np.nextafter(stay, -np.inf), stay)
        stratum, uniform = self._design.hazard.stratum_of(study.histories), rng.random(len(stay))
        censoring = study.event_time.copy()
        for members in (np.flatnonzero(stratum == s) for s in np.unique(stratum)):
            times, failed = np.sort(ends[members]), members[study.event[members]]
            free = kaplan_meier(
                ends[members], ~study.event[members], times, weight=study.weights[members]
            ).survival
            target = free[np.searchsorted(times, ends[failed])] * uniform[failed]
            drawn = np.r_[times, np.inf][np.searchsorted(-free, -target)]
            censoring[failed] = self._origin[failed] + drawn
            if self._design.model.strata:
                censoring[failed] = censoring[failed].clip(max=study.event_time[members].max())
        return np.minimum(censoring, self._end)

    def _donors(self, stay: np.ndarray, needed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """For each subject, one who stayed as long as they may: on a grid, one of the longest."""
        if not self._design.model.is_continuous:
            return rng.choice(np.flatnonzero(stay >= stay.max() - self._slack), len(stay))
        order = np.argsort(stay, stable=True)
        first = np.searchsorted(stay[order], np.minimum(needed, stay.max()) - self._slack)
        return order[rng.integers(first, len(stay))]


def _held(study: Study) -> np.ndarray:
    """A grid's time-varying covariates, held at their last values once a subject has left."""
    intervals = np.arange(len(study.at_risk))[:, None]
    last = np.minimum(intervals, (intervals * study.at_risk).max(axis=0))
    return np.take_along_axis(study.histories.time_varying, last[None], axis=1)


def _schedule(
    real: Measurements, followed: np.ndarray, donor: np.ndarray, origin: np.ndarray, end: np.ndarray
) -> Plan:
    """Each subject's own times of measurement, then their donor's, as long after entry."""
    size = np.bincount(real.subject, minlength=len(donor))
    who = np.repeat(np.arange(len(donor)), size[donor])
    shift = (np.cumsum(size) - size)[donor] - (np.cumsum(size[donor]) - size[donor])
    source = shift[who] + np.arange(len(who))
    time = real.time[source] - origin[donor[who]] + origin[who]
    later = time > followed[who]
    who, time = np.r_[real.subject, who[later]], np.r_[real.time, time[later]]
    order = np.lexsort((time, who))
    order = order[(time <= end[who])[order]]
    return Plan(who[order], time[order], np.r_[np.arange(len(real.time)), source[later]][order])
