"""Survival from each subject's landmark s to some times t: E S(t | z) / E S(s | z).

By cause, the times repeat: first for survival, then for one minus each cause's risk.
"""

import numpy as np
from jaxtyping import Float

from jc_jax.data.intervals import elapsed, tolerance
from jc_jax.design import Design
from jc_jax.design.cohort import Cohort
from jc_jax.design.hazard.time_scale import rows_between, stretches
from jc_jax.design.hazard.timeline import hazard_start
from jc_jax.likelihood.divergence import FAR
from jc_jax.prediction.dynamic.integral import MOST_WRITTEN_OUT, survival_after
from jc_jax.prediction.dynamic.landmark import Known
from jc_jax.prediction.dynamic.predictor import Draws
from jc_jax.prediction.dynamic.rules import Fineness
from jc_jax.terms.continuous import ROWS_AHEAD
from jc_jax.terms.event import Outcomes

Curves = Float[np.ndarray, "times draws subjects"]

_STRETCHES = 4
"""Their number is rounded up to a multiple of this, or to a power of two if they are many, so that
few shapes need compiling."""
_TIMES_AT_ONCE = 24
"""The compiled code grows as the square of the stretches."""


class OnGrid:
    """Events fall evenly over their interval, so a curve is straight between grid times."""

    def __init__(self, design: Design, known: Known, times: np.ndarray, by_cause: bool) -> None:
        grid, self._causes, self._by_cause = design.hazard.grid, len(design.hazard.causes), by_cause
        self.rows, self._cohort = self._causes * (len(grid) - 1), Cohort.of(design, known.histories)
        self._passed, self._wanted = elapsed(grid, known.landmarks), elapsed(grid, times)
        self._waited = elapsed(grid, hazard_start(design, known.histories)) == 1

    def __call__(self, source: Draws, subjects: np.ndarray, fineness: Fineness) -> Curves:
        cohort, passed = self._cohort.take(subjects), self._passed[:, subjects]
        copies = self._causes, source.count
        finished = np.tile(passed == 1, copies)
        given = source.integrals(cohort, np.float32 if fineness.quick else float)
        coefficients, design = given.coefficients, source.design
        # A hazard that is the same for every z cancels, even a hazard of one.
        certain = np.repeat(source.pinned.T > 0, len(subjects), axis=1) | (source.rank == 0)
        mute = finished & (certain | np.tile(self._waited[:, subjects], copies))
        if mute.any():
            coefficients.swapaxes(1, 2)[mute] = -FAR * np.eye(coefficients.shape[1])[0]
        given = given._replace(seen=Outcomes(finished, np.zeros_like(finished)))
        past = finished[: len(passed)]
        curves = survival_after(cohort.terms(design), given, past, fineness, self._by_cause)
        curves = curves.reshape(-1, len(passed), source.count, len(subjects))
        if (unknown := source.unknown(cohort)) is not None:
            curves[:, np.logical_or.accumulate(unknown.swapaxes(0, 1))] = np.nan
        ends = np.array([_between(own, self._wanted[..., None]) for own in curves])
        if (passed % 1).any():
            so_far = np.array([_between(own, passed[:, None]) for own in curves])
            ends = np.minimum((ends - (so_far - so_far[0])) / so_far[0], 1)
        return np.concatenate(ends)


def _between(curves: Curves, share: Float[np.ndarray, "intervals times #subjects"]) -> Curves:
    """Interpolate from the ends of the intervals, given the share of each that has passed."""
    whole = np.concatenate([np.ones_like(curves[:1]), curves])
    after = (share > 0).sum(axis=0)[:, None]
    part = np.where(after > 0, share.sum(axis=0)[:, None] - after + 1, 1)
    end = np.take_along_axis(whole, after, axis=0)
    if (part == 1).all():
        return end
    return part * end + (1 - part) * np.take_along_axis(whole, np.maximum(after - 1, 0), axis=0)


class InContinuousTime:
    """The hazard is integrated over stretches that end at the landmark and at each time.

    The `times` are everyone's, or have a column for each subject.
    """

    def __init__(self, design: Design, known: Known, times: np.ndarray, by_cause: bool) -> None:
        self._design, self._known, self._by_cause = design, known, by_cause
        times = np.broadcast_to(times.reshape(len(times), -1), (len(times), len(known.landmarks)))
        self._parts = np.split(times, range(_TIMES_AT_ONCE, len(times), _TIMES_AT_ONCE))
        count = len(self._parts[0]) + len(design.hazard.cuts(times.max()))
        self.rows = len(design.hazard.causes) * ROWS_AHEAD * count

    def __call__(self, source: Draws, subjects: np.ndarray, fineness: Fineness) -> Curves:
        known = Known(self._known.histories.take(subjects), self._known.landmarks[subjects])
        parts = [self._curves(source, known, t[:, subjects], fineness) for t in self._parts]
        return np.concatenate(np.concatenate(parts, axis=1))

    def _curves(
        self, source: Draws, known: Known, times: np.ndarray, fineness: Fineness
    ) -> Float[np.ndarray, "curves times draws subjects"]:
        design, histories, landmarks = self._design, known.histories, known.landmarks
        begin, slack = (
            np.minimum(hazard_start(design, histories), landmarks),
            tolerance(design.hazard.grid),
        )
        wanted = np.maximum(times, landmarks)
        edges = stretches(design.hazard, histories, begin, wanted.max(axis=0), [landmarks, *wanted])
        count = len(edges) - 1
        multiple = _STRETCHES if count <= MOST_WRITTEN_OUT else 1 << (count - 1).bit_length()
        edges = np.pad(edges, [(0, -count % multiple), (0, 0)], mode="edge")
        time, weight = rows_between(design.hazard, edges, ROWS_AHEAD)
        past = edges[1:] <= landmarks + slack
        copies = len(design.hazard.causes), 1
        finished, weight = np.tile(past.repeat(ROWS_AHEAD, axis=0), copies), np.tile(weight, copies)
        counts = (weight > 0) & ~(finished & (source.rank == 0))

        cohort = Cohort.of(design, histories, time)
        given = source.integrals(cohort, np.float32 if fineness.quick else float)
        by_draw = given.coefficients.reshape(*given.coefficients.shape[:2], source.count, -1)
        by_draw *= counts[:, None, None]
        by_draw[:, 0] += np.log(np.where(counts, weight, np.exp(-FAR)))[:, None]
        seen = np.tile(finished & counts, source.count)
        given = given._replace(seen=Outcomes(seen, np.zeros_like(seen)))
        curves = survival_after(
            cohort.terms(design), given, np.tile(past, source.count), fineness, self._by_cause
        )
        curves = curves.reshape(-1, len(past), source.count, len(landmarks))
        reached = (edges[1:, None] <= wanted + slack).sum(axis=0)
        curves = np.concatenate([np.ones_like(curves[:, :1]), curves], axis=1)
        curves = np.take_along_axis(curves, reached[None, :, None], axis=1)
        if (unknown := source.unknown(cohort)) is not None:
            curves[:, :, unknown[:, 0]] = np.nan
        return curves
