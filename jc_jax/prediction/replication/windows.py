"""How the events of a simulated study come to light, if the real ones lie in windows.

A real event with `event_after` is recorded at the examination that finds it, which is later than
it happened. Simulated events must be delayed in the same way before the two can be compared.
"""

import numpy as np
from jaxtyping import Float
from numpy.random import Generator

from jc_jax.data.intervals import tolerance
from jc_jax.data.study import Measurements, Study
from jc_jax.prediction.replication.measurer import VisitPlan

Times = Float[np.ndarray, " subjects"]


class Windows:
    """Puts simulated events into windows like the real study's.

    If most real windows run from one measurement of a marker to the next examination, a simulated
    event is found at the subject's next visit. Otherwise the examinations follow a schedule that
    the visits do not show, and it takes the window of a real event at about the same time.

    Attributes
    ----------
    visits : Measurements
        The times at which each subject had any marker measured.
    scheduled_until : array [subjects]
        The time up to which a subject's visits are known. After an event in a window it lies
        midway between their last measurement and the window's end, at which one may be missing.
    """

    def __init__(self, study: Study, origin: Times) -> None:
        """Windows are compared on the time since each subject's `origin`."""
        assert study.event_after is not None
        self._entry, self._origin = study.entry, origin
        start, end, slack = study.event_after, study.event_time, tolerance(study.coding.grid)
        self._real = np.array([start - origin, end - origin])[:, study.event]
        subject = np.concatenate([series.subject for series in study.histories.measurements])
        time = np.concatenate([series.time for series in study.histories.measurements])
        pairs = np.unique(np.c_[subject, time], axis=0).T
        self.visits = Measurements(pairs[0].astype(int), pairs[1], np.zeros(pairs.shape[1]))

        last_visit, last_before_end = self._entry.copy(), self._entry.copy()
        np.maximum.at(last_visit, subject, time)
        before = time < end[subject] - slack
        np.maximum.at(last_before_end, subject[before], time[before])
        windowed = start < end
        self.scheduled_until = np.where(windowed, (np.maximum(last_visit, start) + end) / 2, end)
        # These say how the real windows relate to the visits, and the simulated ones do likewise.
        self._follow_visits = (np.abs(last_before_end - start) <= slack)[windowed].mean() > 0.5
        self._measured_at_end = (last_visit >= end - slack)[windowed].mean() > 0.5
        self._measured_inside = (last_visit > start + slack)[windowed].any()

    def around(
        self, time: Times, event: np.ndarray, censoring: Times, visits: VisitPlan, rng: Generator
    ) -> tuple[Times, Times, Times]:
        """Put windows around the events that truly happen at `time`. All are found by `censoring`.

        Return the start and the end of each subject's window, and the time up to which their
        markers are measured. For a subject with no window, all three are `time`.
        """
        start, end = self._like_a_real_event(time - self._origin, rng) + self._origin
        windowed = event & (start < end)
        if self._follow_visits:
            start, end = self._entry.copy(), censoring.copy()
            before = visits.time < time[visits.subject]
            np.maximum.at(start, visits.subject[before], visits.time[before])
            np.minimum.at(end, visits.subject[~before], visits.time[~before])
        start, end = np.where(windowed, np.clip([start, end], self._entry, censoring), time)
        last_measured = end if self._measured_at_end else time if self._measured_inside else start
        return start, end, last_measured

    def _like_a_real_event(self, time: Times, rng: Generator) -> Float[np.ndarray, "2 subjects"]:
        """Give each time the window of a neighbouring real event, which has no length if exact.

        Each real event is placed uniformly in its window. Of the two on either side of a time, one
        whose window holds that time is taken. If neither does, the nearer one's is moved there.
        """
        placed = rng.uniform(*self._real)
        order = np.argsort(placed)
        place = np.searchsorted(placed[order], time)
        neighbours = order[np.clip([place - 1, place], 0, len(order) - 1)]
        start, end = self._real[:, neighbours]
        shift = np.where((start < time) & (time <= end), 0.0, time - placed[neighbours])
        is_exact = start == end
        # An exact event holds no other time, so next to one the distance alone decides.
        distance = np.where(is_exact.any(axis=0), time - placed[neighbours], shift)
        nearer = np.abs(distance).argmin(axis=0)
        return np.array([start + shift, end + shift])[:, nearer, np.arange(len(time))]
