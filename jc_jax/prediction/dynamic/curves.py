"""Survival from each subject's landmark s to some times t, on a grid or in continuous time.

Each time scale chooses the rows at which the hazard is read, and marks those that the subject is
known to have survived. `dynamic.integral` gives E S(t | z) / E S(s | z) at the end of each
interval or stretch, and the time scale then reads off the times that were asked for.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from jc_jax.data.intervals import elapsed, tolerance
from jc_jax.design import Design
from jc_jax.design.cohort import Cohort
from jc_jax.design.hazard.carried import carried_features
from jc_jax.design.hazard.time_scale import rows_between, stretches
from jc_jax.design.hazard.timeline import hazard_start
from jc_jax.likelihood.divergence import FAR
from jc_jax.prediction.dynamic.integral import MOST_WRITTEN_OUT, survival_after
from jc_jax.prediction.dynamic.landmark import AtLandmark
from jc_jax.prediction.dynamic.predictor import Draws
from jc_jax.prediction.dynamic.rules import Fineness
from jc_jax.terms.continuous import ROWS_AHEAD
from jc_jax.terms.event import Outcomes

Curves = Float[np.ndarray, "curves times draws subjects"]
"""The first curve is survival. If causes are wanted, one minus the risk of each follows it."""

_STRETCHES = 4
"""The number of stretches is rounded up to a multiple of this, or to a power of two if they are
many, so that few shapes need compiling."""
_TIMES_AT_ONCE = 24
"""The most times in one integral. The compiled code grows as the square of its stretches."""


@dataclass
class SurvivalCurves(ABC):
    """The curves of some subjects to some `times`, ready for any sets of parameters."""

    design: Design
    known: AtLandmark
    times: Float[np.ndarray, "times #subjects"]
    by_cause: bool

    @abstractmethod
    def __call__(self, draws: Draws, subjects: np.ndarray, fineness: Fineness) -> Curves:
        """Return the curves of the subjects at some positions, under each set of parameters."""

    @abstractmethod
    def rows_of_a_cause(self) -> int:
        """Return about how many rows of each cause's hazard a subject needs at once."""

    @abstractmethod
    def lacks_carried_value(self) -> Bool[np.ndarray, " subjects"]:
        """Say who has a marker with no value to carry forward past their landmark."""


@dataclass
class OnGrid(SurvivalCurves):
    """Curves on a grid, which are straight between its times: events fall evenly in an interval."""

    def __post_init__(self) -> None:
        self._cohort = Cohort.of(self.design, self.known.histories)

    def __call__(self, draws: Draws, subjects: np.ndarray, fineness: Fineness) -> Curves:
        design, cohort, grid = self.design, self._cohort.take(subjects), self.design.hazard.grid
        passed = elapsed(grid, self.known.landmarks[subjects])
        before_start = elapsed(grid, hazard_start(design, self.known.histories)[subjects]) == 1
        copies = len(design.hazard.causes), draws.count
        survived = np.tile(passed == 1, copies)
        integrals = draws.integrals(cohort, fineness.single_precision)
        # A past hazard that is the same for every z cancels from the ratio, even a hazard of one.
        # It is set to zero, as is any from before the subject's survival tells of their effects.
        certain = np.repeat(draws.pinned.T > 0, len(subjects), axis=1) | (draws.rank == 0)
        if (ignored := survived & (certain | np.tile(before_start, copies))).any():
            by_row = integrals.coefficients.mT
            by_row[ignored] = -FAR * np.eye(by_row.shape[2])[0]
        integrals = integrals._replace(seen=Outcomes(survived, np.zeros_like(survived)))
        past = survived[: len(passed)]
        curves = survival_after(cohort.terms(design), integrals, past, fineness, self.by_cause)
        curves = curves.reshape(-1, len(passed), draws.count, len(subjects))
        if (unknown := draws.unknown(cohort)).any():
            curves[:, np.logical_or.accumulate(unknown.swapaxes(0, 1))] = np.nan
        at_times = _interpolate(curves, elapsed(grid, self.times[:, 0])[..., None])
        if not (passed % 1).any():
            return at_times
        # The curves start at the grid time before a landmark, so they are conditioned on the rest.
        # Survival becomes S(t)/S(s), and the curve of a cause with the risk F becomes
        # 1 − [F(t) − F(s)]/S(s). Survival is the first curve, so one expression gives both.
        at_landmark = _interpolate(curves, passed[:, None])
        return np.minimum((at_times - (at_landmark - at_landmark[0])) / at_landmark[0], 1)

    def rows_of_a_cause(self) -> int:
        return len(self.design.hazard.grid) - 1

    def lacks_carried_value(self) -> np.ndarray:
        absent = np.isnan(carried_features(self.design, self.known.histories)).any(axis=0)
        to_come = elapsed(self.design.hazard.grid, self.known.landmarks) < 1
        return (absent.reshape(-1, *to_come.shape) & to_come).any(axis=(0, 1))


def _interpolate(curves: Curves, share: Float[np.ndarray, "intervals times #subjects"]) -> Curves:
    """Interpolate curves from the intervals' ends, given the share of each that has passed."""
    interval = (share > 0).sum(axis=0)
    part = np.where(interval > 0, share.sum(axis=0) - interval + 1, 1)[:, None]
    if (part == 1).all():
        return _after(curves, interval)
    return part * _after(curves, interval) + (1 - part) * _after(curves, (interval - 1).clip(0))


def _after(curves: Curves, steps: np.ndarray) -> Curves:
    """Read curves after a number of `steps` for each time and subject. After none they are 1."""
    from_start = np.concatenate([np.ones_like(curves[:, :1]), curves], axis=1)
    return np.take_along_axis(from_start, steps[None, :, None], axis=1)


class InContinuousTime(SurvivalCurves):
    """Curves in continuous time, where each subject may have different times.

    Time is cut into stretches, of which one ends at the landmark and one at each time. The hazard
    over a stretch is Σₙ wₙ exp ηₙ, for the weights w of a Gauss–Legendre rule.
    """

    def __call__(self, draws: Draws, subjects: np.ndarray, fineness: Fineness) -> Curves:
        known = self.known.only(subjects)
        times = self.times if self.times.shape[1] == 1 else self.times[:, subjects]
        times = np.maximum(times, known.landmarks)
        parts = np.split(times, range(_TIMES_AT_ONCE, len(times), _TIMES_AT_ONCE))
        return np.concatenate([self._to(part, draws, known, fineness) for part in parts], axis=1)

    def _to(self, times: np.ndarray, draws: Draws, known: AtLandmark, fineness: Fineness) -> Curves:
        """Return the curves to a few times, none of which comes before its subject's landmark."""
        design, histories, landmarks = self.design, known.histories, known.landmarks
        begin = np.minimum(hazard_start(design, histories), landmarks)
        edges = stretches(design.hazard, histories, begin, times.max(axis=0), [landmarks, *times])
        count, slack = len(edges) - 1, tolerance(design.hazard.grid)
        multiple = _STRETCHES if count <= MOST_WRITTEN_OUT else 1 << (count - 1).bit_length()
        edges = np.pad(edges, [(0, -count % multiple), (0, 0)], mode="edge")
        time, weight = rows_between(design.hazard, edges, ROWS_AHEAD)
        past = edges[1:] <= landmarks + slack
        copies = len(design.hazard.causes), 1
        survived, weight = np.tile(past.repeat(ROWS_AHEAD, axis=0), copies), np.tile(weight, copies)
        # With no random effects, the hazard before the landmark cancels from the ratio.
        matters = (weight > 0) & ~(survived & (draws.rank == 0))

        # Each row's predictor takes in log wₙ. A row that does not matter gets a hazard of zero.
        cohort = Cohort.of(design, histories, time)
        integrals = draws.integrals(cohort, fineness.single_precision)
        by_draw = integrals.coefficients.reshape(len(weight), -1, draws.count, len(landmarks))
        by_draw *= matters[:, None, None]
        by_draw[:, 0] += np.log(np.where(matters, weight, np.exp(-FAR)))[:, None]
        seen, past = np.tile(survived & matters, draws.count), np.tile(past, draws.count)
        integrals = integrals._replace(seen=Outcomes(seen, np.zeros_like(seen)))
        curves = survival_after(cohort.terms(design), integrals, past, fineness, self.by_cause)
        curves = curves.reshape(-1, len(past), draws.count, len(landmarks))
        curves = _after(curves, (edges[1:, None] <= times + slack).sum(axis=0))
        curves[:, :, draws.unknown(cohort)[:, 0]] = np.nan
        return curves

    def rows_of_a_cause(self) -> int:
        cuts = self.design.hazard.cuts(self.times.max())
        return ROWS_AHEAD * (min(len(self.times), _TIMES_AT_ONCE) + len(cuts))

    def lacks_carried_value(self) -> np.ndarray:
        just_after = self.known.landmarks[None] + 3 * tolerance(self.design.hazard.grid)
        return np.isnan(carried_features(self.design, self.known.histories, just_after)).any((0, 1))
