"""The rows of the predictor: when each subject's hazard is read, and with what weight.

A grid has a row for each interval. In continuous time a subject's follow-up is cut wherever the
hazard is not smooth, and each stretch (a, b] gets the rows of a Gauss–Legendre rule, so that

    ∫ h(t) dt ≈ Σₙ wₙ h(tₙ).

One more row reads the hazard at the event. Competing causes have such rows each, in turn.

Each change of a time-varying covariate cuts a stretch, so some subjects may need far more rows than
the others. A study is therefore laid out in groups of subjects who need about equally many.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jc_jax.data.intervals import elapsed, tolerance
from jc_jax.data.study import Histories, Study
from jc_jax.design import Design
from jc_jax.design.hazard.lengths import Positions, rejoined, similar_lengths
from jc_jax.design.hazard.matrices import HazardDesign
from jc_jax.design.hazard.predictor import Cohort
from jc_jax.design.markers.values import integrated
from jc_jax.design.markers.working import started
from jc_jax.runtime.arrays import map_arrays
from jc_jax.terms.base import Outcomes

ORDERS = (4, 7, 12, 20)
"""Rows per stretch, from the first that is tried to the last. Four are exact for a cubic log
hazard to about five digits."""
_POWER = 4
"""With t = s⁴, Weibull's t^(ρ−1) dt is bounded in s for any shape ρ from ¼."""

_ROUGH_CHANGES = (8, 32)
"""A `rough` layout cuts at as many changes as nearly every subject has, within these limits."""


class Group(NamedTuple):
    """Some subjects of a study, who share their number of rows."""

    subjects: Positions
    cohort: Cohort
    outcomes: Outcomes


class ObservedRows(NamedTuple):
    """Subjects and their outcomes, row by row, in one group or several.

    Under marginal truncation the likelihood is divided by E S(entry), the chance of reaching
    entry. That is the likelihood of a subject who has no measurement and is censored at entry. So
    such subjects follow the real ones, once for each distinct entry and set of covariates.
    """

    groups: tuple[Group, ...]
    normaliser: Int[np.ndarray, " subjects"] | None = None
    """For each real subject, the position of their divisor."""

    @property
    def cohort(self) -> Cohort:
        """Everyone's covariates and summaries. With several groups, only those have the rows."""
        if len(self.groups) == 1:
            return self.groups[0].cohort
        positions = [group.subjects for group in self.groups]
        return rejoined([_without_rows(group.cohort) for group in self.groups], positions)


def observe(design: Design, study: Study, order: int = ORDERS[0]) -> ObservedRows:
    """Lay out a study for its likelihood."""
    begin, normaliser = study.entry, None
    if design.model.is_marginal and design.models_markers:
        study, normaliser = _with_normalisers(study)
        begin = hazard_start(design, study.histories)
    groups = similar_lengths(rows_needed(design, study.histories, study.event_time))
    return ObservedRows(
        tuple(
            Group(who, *observe_from(design, part, begin[who], order))
            for who, part in zip(groups, _parts(design, study, groups), strict=True)
        ),
        normaliser,
    )


def remeasured(design: Design, study: Study, observed: ObservedRows) -> ObservedRows:
    """`observe`, for a study that differs from one already `observed` in its measurements alone."""
    both = study if observed.normaliser is None else _with_normalisers(study)[0]
    parts = _parts(design, both, [group.subjects for group in observed.groups])
    groups = (
        group._replace(cohort=group.cohort.measured(design, part.histories))
        for group, part in zip(observed.groups, parts, strict=True)
    )
    return observed._replace(groups=tuple(groups))


def rows_needed(
    design: Design, histories: Histories, end: Float[np.ndarray, " #subjects"] | float
) -> Int[np.ndarray, " subjects"]:
    """About how many rows each subject takes up to `end`.

    They are the hazard's rows, and one for each value that the likelihood takes by itself.
    """
    hazard, count = design.hazard, len(histories.ids)
    rows = np.full(count, len(hazard.grid) - 1)
    if hazard.basis is not None:
        cuts = len(hazard.cuts(hazard.grid[-1]))
        rows = ORDERS[0] * (cuts + count_changes(histories, end))
    rows *= len(hazard.causes)
    for p, series in enumerate(histories.measurements if design.models_markers else ()):
        chosen = slice(None) if p in design.model.correlated else integrated(design, p, series)
        if chosen is not None:
            rows += np.bincount(series.subject[chosen], minlength=count)
    return rows


def count_changes(
    histories: Histories, end: Float[np.ndarray, " #subjects"] | float
) -> Int[np.ndarray, " subjects"]:
    """How often each subject's covariates cut their follow-up before `end`: never, on a grid."""
    count = len(histories.ids)
    if histories.changes is None:
        return np.zeros(count, dtype=int)
    return histories.changes.before(np.broadcast_to(end, count)).counts(count)


def _parts(design: Design, study: Study, groups: Sequence[Positions]) -> Iterator[Study]:
    """The study of each group. First working values come from everyone, so no group alters them."""
    if len(groups) == 1:
        return iter([study])
    if design.models_markers:
        study = replace(study, histories=started(design, study.histories))
    return map(study.take, groups)


def _without_rows(cohort: Cohort) -> Cohort:
    """Drop the arrays with rows. One row of values stays, to show whether a marker has any."""
    values, together = map_arrays(
        lambda array: array[:1] if array.ndim > 1 else array, (cohort.values, cohort.together)
    )
    varying = cohort.varying[:, :0]
    return cohort._replace(varying=varying, basis=None, values=values, together=together)


def _with_normalisers(study: Study) -> tuple[Study, Int[np.ndarray, " subjects"]]:
    count = len(study.event)
    keys = np.vstack([study.entry, study.histories.covariates]).T
    _, first, normaliser = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    both = study.take(np.r_[np.arange(count), first])
    real, series = np.arange(len(both.event)) < count, both.histories.measurements
    kept = [own.take(own.subject < count) for own in series]
    end = np.where(real, both.event_time, both.entry)
    both = replace(
        both,
        histories=replace(both.histories, measurements=tuple(kept)),
        event_time=end,
        event=both.event & real,
        exposure=both.exposure * real,
        failed=both.failed & real,
        cause=None if both.cause is None else np.where(real, both.cause, -1),
        event_after=None if both.event_after is None else np.where(real, both.event_after, end),
    )
    return both, count + normaliser.ravel()


def hazard_start(design: Design, histories: Histories) -> Float[np.ndarray, " subjects"]:
    """The time from which each subject's survival tells of their random effects."""
    start = np.full(len(histories.ids), design.coding.grid[0])
    if histories.entry is None:
        return start
    marginal = design.model.is_marginal and design.models_markers
    return np.minimum(start, histories.entry) if marginal else histories.entry


def observe_survival(
    design: Design, histories: Histories, until: Float[np.ndarray, " subjects"]
) -> tuple[Cohort, Outcomes]:
    """The rows of subjects who are event-free at some times. A grid counts whole intervals."""
    begin, grid = np.minimum(hazard_start(design, histories), until), design.hazard.grid
    if design.hazard.basis is not None:
        return _continuous(
            design, histories, begin, until, np.full(len(until), -1), None, ORDERS[1]
        )
    finished = (elapsed(grid, until) == 1) & (elapsed(grid, begin) < 1)
    finished = np.tile(finished, (len(design.hazard.causes), 1))
    return Cohort.of(design, histories), Outcomes(finished * 1.0, np.zeros(finished.shape))


def observe_from(
    design: Design,
    study: Study,
    begin: Float[np.ndarray, " subjects"],
    order: int = ORDERS[0],
    rough: bool = False,
) -> tuple[Cohort, Outcomes]:
    """The rows of each subject's survival from `begin`, and of their event.

    A `rough` layout has a bounded size, and is good enough for a check. It cuts at only some
    changes of a subject who has very many, so that its rows sample their covariates.
    """
    hazard, histories = design.hazard, study.histories
    if hazard.basis is None:
        exposure, failed = study.by_cause(len(hazard.causes))
        if histories.entry is not None:
            waited = elapsed(hazard.grid, histories.entry) - elapsed(hazard.grid, begin)
            exposure += np.tile(waited, (len(hazard.causes), 1))
        return Cohort.of(design, histories), Outcomes(exposure, failed)
    cause = np.where(study.event, 0 if study.cause is None else study.cause, -1)
    end, after = study.event_time, study.event_after
    return _continuous(design, histories, begin, end, cause, after, order, rough)


def _continuous(
    design: Design,
    histories: Histories,
    begin: np.ndarray,
    end: np.ndarray,
    cause: np.ndarray,
    after: np.ndarray | None,
    order: int,
    rough: bool = False,
) -> tuple[Cohort, Outcomes]:
    causes, marks = design.hazard.causes, [] if after is None else [after]
    each = [
        rows_between(hazard, stretches(hazard, histories, begin, end, marks, rough), order)
        for hazard in causes
    ]
    shape = len(causes), 1 + max(len(times) for times, _ in each), len(end)
    time, weight, failed = np.full(shape, design.hazard.grid[-1]), np.zeros(shape), np.zeros(shape)
    for c, (times, weights) in enumerate(each):
        time[c, : len(times)], weight[c, : len(times)] = times, weights
        time[c, -1, cause == c] = end[cause == c]
        failed[c, -1] = (cause == c) & (True if after is None else after == end)
    exposure, events = np.concatenate(weight), np.concatenate(failed)
    window = None if after is None else exposure * (np.concatenate(time) > after)
    outcomes = Outcomes(exposure if window is None else exposure - window, events, window)
    return Cohort.of(design, histories, time if len(causes) > 1 else time[0]), outcomes


def stretches(
    hazard: HazardDesign,
    histories: Histories,
    begin: Float[np.ndarray, " subjects"],
    end: Float[np.ndarray, " subjects"],
    marks: Sequence[np.ndarray | float] = (),
    rough: bool = False,
) -> Float[np.ndarray, "edges subjects"]:
    """Cut (begin, end] at the hazard's knots, the covariates' changes and some other `marks`.

    A subject who needs fewer stretches than another has empty ones at the end.
    """
    assert histories.changes is not None
    changes = histories.changes.before(end)
    if rough:
        counts = changes.counts(len(end))
        every = -(-counts // int(np.clip(np.quantile(counts, 0.99), *_ROUGH_CHANGES)))
        changes = changes.take(changes.rank % every[changes.subject] == 0)
    changed_at = np.full((changes.counts(len(end)).max(), len(end)), np.inf)
    changed_at[changes.rank, changes.subject] = changes.time
    cuts = np.broadcast_arrays(end, *hazard.subject_cuts(histories, end.max()), *changed_at, *marks)
    points = np.sort(np.clip(cuts, begin, end), axis=0)
    new = np.diff(points, axis=0, prepend=begin[None]) > tolerance(hazard.grid)
    edges = np.sort(np.where(new, points, end), axis=0)[: max(new.sum(axis=0).max(), 1)]
    return np.vstack([begin, edges])


def rows_between(
    hazard: HazardDesign, edges: Float[np.ndarray, "edges subjects"], order: int
) -> tuple[Float[np.ndarray, "rows subjects"], Float[np.ndarray, "rows subjects"]]:
    """The times and weights of each stretch in turn. A weight is a share of the whole span."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    power = _POWER if hazard.is_singular else 1
    s = edges if power == 1 else edges.clip(0) ** (1 / power)
    half = np.diff(s, axis=0)[:, None] / 2
    s = s[:-1, None] + half * (1 + nodes[:, None])
    weight = half * weights[:, None] * power * s ** (power - 1) / hazard.span
    # A row of no weight may stand anywhere but at Weibull's singularity.
    time = np.where(weight > 0, s**power, hazard.grid[-1])
    return time.reshape(-1, edges.shape[1]), weight.reshape(-1, edges.shape[1])
