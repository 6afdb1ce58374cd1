"""The two time scales of a prediction, each of which lays out the rows of its hazard.

Each turns some subjects into one `Outlook` or several, hands those to the caller's `work`, and
joins the results.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from jc_jax.data.intervals import elapsed, tolerance
from jc_jax.design import Design
from jc_jax.design.cohort import Cohort
from jc_jax.design.hazard.carried import carried_features
from jc_jax.design.hazard.lengths import rejoined
from jc_jax.design.hazard.time_scale import rows_between, stretches
from jc_jax.design.hazard.timeline import hazard_start
from jc_jax.design.markers.values import trimmed
from jc_jax.prediction.dynamic import time_rule
from jc_jax.prediction.dynamic.integral import MOST_WRITTEN_OUT
from jc_jax.prediction.dynamic.landmark import AtLandmark
from jc_jax.prediction.dynamic.outlook import Outlook, Prospect
from jc_jax.prediction.dynamic.predictor import Draws, row_basis
from jc_jax.terms.continuous import ROWS_AHEAD

Work = Callable[[Prospect], Float[np.ndarray, "... times subjects"]]
"""What is to be worked out for each time and subject, from their prospect at the estimate."""

_STRETCHES = 4
"""The number of stretches is rounded up to a multiple of this, or to a power of two if they are
many, so that few shapes need compiling."""
_MANY_SUBJECTS = 5000
"""For this many subjects, padding takes longer than compiling a shape that has none."""
_TIMES_AT_ONCE = 24
"""The most times in one integral. The compiled code grows as the square of its stretches."""


@dataclass
class SurvivalCurves(ABC):
    """The curves of some subjects to some `times`, for a fit whose estimate is `point`."""

    point: Draws
    known: AtLandmark
    times: Float[np.ndarray, "times #subjects"]
    by_cause: bool

    @abstractmethod
    def apply(self, work: Work, subjects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Do some `work` for the subjects at some positions.

        Return its result, and the relative error of each subject's integral over time.
        """

    @abstractmethod
    def rows_of_a_cause(self) -> int:
        """Return about how many rows of each cause's hazard a subject needs at once."""

    @abstractmethod
    def lacks_carried_value(self) -> Bool[np.ndarray, " subjects"]:
        """Say who has a marker with no value to carry forward past their landmark."""

    @property
    def design(self) -> Design:
        """The design of the fit."""
        return self.point.design

    @property
    def _is_padded(self) -> bool:
        return len(self.known.landmarks) < _MANY_SUBJECTS

    def _cohort(self, known: AtLandmark, time: np.ndarray | None = None) -> Cohort:
        cohort = Cohort.of(self.design, known.histories, time)
        if self._is_padded:
            return cohort
        return cohort._replace(values=tuple(values and trimmed(values) for values in cohort.values))


@dataclass
class OnGrid(SurvivalCurves):
    """Curves on a grid, whose rows are its intervals."""

    def __post_init__(self) -> None:
        self._everyone = self._cohort(self.known)

    def apply(self, work: Work, subjects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        design, point, cohort = self.design, self.point, self._everyone.take(subjects)
        grid, copies = design.hazard.grid, (len(design.hazard.causes), 1)
        passed = elapsed(grid, self.known.landmarks[subjects])
        before_start = elapsed(grid, hazard_start(design, self.known.histories)[subjects]) == 1
        # A past hazard that is the same for every z cancels from the ratio. It is set to zero, as
        # is any from before the subject's survival tells of their effects.
        ignored = np.tile((passed == 1) & (before_start | (point.rank == 0)), copies)
        basis = row_basis(design, cohort, np.where(ignored, -np.inf, 0) if ignored.any() else None)
        survived, at_times = (
            np.tile(passed == 1, copies),
            elapsed(grid, self.times[:, 0])[..., None],
        )
        outlook = Outlook(cohort, basis, survived, passed, at_times, self.by_cause)
        return work(outlook.under(point, point.conditioned(cohort))), np.zeros(len(subjects))

    def rows_of_a_cause(self) -> int:
        return len(self.design.hazard.grid) - 1

    def lacks_carried_value(self) -> np.ndarray:
        absent = np.isnan(carried_features(self.design, self.known.histories)).any(axis=0)
        to_come = elapsed(self.design.hazard.grid, self.known.landmarks) < 1
        return (absent.reshape(-1, *to_come.shape) & to_come).any(axis=(0, 1))


class InContinuousTime(SurvivalCurves):
    """Curves in continuous time, where each subject may have different times.

    Time is cut into stretches, of which one ends at the landmark and one at each time. The hazard
    over a stretch is Σₙ wₙ exp ηₙ, for the weights w of a Gauss–Legendre rule.
    """

    def apply(self, work: Work, subjects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        known = self.known.only(subjects)
        times = self.times if self.times.shape[1] == 1 else self.times[:, subjects]
        times = np.maximum(times, known.landmarks)
        chunks = np.split(times, range(_TIMES_AT_ONCE, len(times), _TIMES_AT_ONCE))
        results, errors = zip(*(self._to(chunk, work, known) for chunk in chunks), strict=True)
        return np.concatenate(results, axis=-2), np.max(errors, axis=0)

    def _to(
        self, times: np.ndarray, work: Work, known: AtLandmark, parts: int = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        """Do the work for a few times, with stretches that are short enough for each subject."""
        design, point, histories = self.design, self.point, known.histories
        begin = np.minimum(hazard_start(design, histories), known.landmarks)
        marks = [known.landmarks, *times]
        edges = stretches(design.hazard, histories, begin, times.max(axis=0), marks)
        outlook = self._outlook(known, times, self._padded(edges, parts))
        halved = self._outlook(known, times, time_rule.divided(design.hazard, edges, 2 * parts))

        given, terms = point.conditioned(outlook.cohort), outlook.cohort.terms(design)
        prospect = outlook.under(point, given)
        on_one_axis = given.along(prospect.steepest_axis())
        layouts = (
            (it, point.at_rows(on_one_axis, it.cohort, it.basis)) for it in (outlook, halved)
        )
        error = time_rule.difference(terms, *layouts)

        is_rough = (error > time_rule.TOLERANCE) & (parts < time_rule.PARTS[-1])
        if not is_rough.any():
            return work(prospect), error
        # Twice the rows take twice the room, so half as many subjects are taken at once.
        rough, rest, half = np.flatnonzero(is_rough), np.flatnonzero(~is_rough), -(-len(error) // 2)
        groups = np.split(rough, range(half, len(rough), half))
        results = [self._to(times[:, who], work, known.only(who), 2 * parts) for who in groups]
        if not rest.size:
            return rejoined(results, groups)
        return rejoined([*results, (work(prospect.of(rest)), error[rest])], [*groups, rest])

    def _padded(self, edges: np.ndarray, parts: int) -> np.ndarray:
        """Cut the stretches into parts, and add empty ones so that few shapes need compiling."""
        edges = time_rule.divided(self.design.hazard, edges, parts)
        count = len(edges) - 1
        multiple = _STRETCHES if self._is_padded or parts > 1 else 1
        multiple = multiple if count <= MOST_WRITTEN_OUT else 1 << (count - 1).bit_length()
        return np.pad(edges, [(0, -count % multiple), (0, 0)], mode="edge")

    def _outlook(self, known: AtLandmark, times: np.ndarray, edges: np.ndarray) -> Outlook:
        """Lay out the rows of some stretches. Each row's predictor takes in log wₙ."""
        time, weight = rows_between(self.design.hazard, edges, ROWS_AHEAD)
        middle, copies = (edges[:-1] + edges[1:]) / 2, (len(self.design.hazard.causes), 1)
        past = middle <= known.landmarks
        survived = past.repeat(ROWS_AHEAD, axis=0)
        # With no random effects, the hazard before the landmark cancels from the ratio.
        matters = (weight > 0) & ~(survived & (self.point.rank == 0))
        log_weight = np.log(weight, where=matters, out=np.full(weight.shape, -np.inf))
        cohort = self._cohort(known, time)
        basis = row_basis(self.design, cohort, np.tile(log_weight, copies))
        survived, at_times = np.tile(survived & matters, copies), middle[:, None] <= times
        return Outlook(cohort, basis, survived, 1.0 * past, 1.0 * at_times, self.by_cause)

    def rows_of_a_cause(self) -> int:
        cuts = self.design.hazard.cuts(self.times.max())
        return ROWS_AHEAD * (min(len(self.times), _TIMES_AT_ONCE) + len(cuts))

    def lacks_carried_value(self) -> np.ndarray:
        just_after = self.known.landmarks[None] + 3 * tolerance(self.design.hazard.grid)
        return np.isnan(carried_features(self.design, self.known.histories, just_after)).any((0, 1))
