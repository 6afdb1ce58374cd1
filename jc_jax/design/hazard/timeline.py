"""A study laid out for its likelihood: each subject's rows, with their cohort and their outcomes.

Each change of a time-varying covariate adds rows, so some subjects may need far more than the
others. A study is therefore laid out in groups of subjects who need about equally many.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jc_jax.data.episodes import Episodes
from jc_jax.data.study import Histories, Study
from jc_jax.design import Design
from jc_jax.design.cohort import Cohort
from jc_jax.design.hazard.lengths import Positions, rejoined, similar_lengths
from jc_jax.design.hazard.time_scale import ORDERS, BySubject
from jc_jax.design.markers.values import integrated, started
from jc_jax.runtime.arrays import map_arrays
from jc_jax.terms.event import Outcomes

_MOST_UNPACKED = 2**12
"""A group of more subjects than this keeps its basis of time as a `PackedBasis`."""


class Group(NamedTuple):
    """Some subjects of a study, who share their number of rows."""

    subjects: Positions
    cohort: Cohort
    outcomes: Outcomes


class ObservedRows(NamedTuple):
    """A study's subjects and their outcomes, row by row, in one group or several.

    Under marginal truncation a subject's likelihood is divided by a normaliser, E S(entry), which
    is their chance of reaching entry. That is the likelihood of a subject who has no measurement
    and is censored at entry. So such made-up subjects follow the real ones, one for each distinct
    entry time and set of covariates.
    """

    groups: tuple[Group, ...]
    normaliser: Int[np.ndarray, " subjects"] | None = None
    """For each real subject, the position of the made-up subject who is their normaliser."""

    @property
    def cohort(self) -> Cohort:
        """Everyone's covariates and summaries. Of several groups, it leaves out the rows."""
        if len(self.groups) == 1:
            return self.groups[0].cohort
        positions = [group.subjects for group in self.groups]
        return rejoined([_without_rows(group.cohort) for group in self.groups], positions)


def observe(design: Design, study: Study, order: int = ORDERS[0]) -> ObservedRows:
    """Lay out a study for its likelihood, with `order` rows for each stretch of continuous time."""
    begin, normaliser = study.entry, None
    if design.model.is_marginal and design.models_markers:
        study, normaliser = _with_normalisers(study)
        begin = hazard_start(design, study.histories)
    positions = similar_lengths(rows_needed(design, study.histories, study.event_time))
    parts = zip(positions, _split(design, study, positions), strict=True)
    groups = (
        Group(who, *observe_from(design, part, begin[who], order, packed=len(who) > _MOST_UNPACKED))
        for who, part in parts
    )
    return ObservedRows(tuple(groups), normaliser)


def remeasured(design: Design, study: Study, observed: ObservedRows) -> ObservedRows:
    """Lay out a study that differs from one already `observed` in its measurements alone."""
    if observed.normaliser is not None:
        study, _ = _with_normalisers(study)
    parts = _split(design, study, [group.subjects for group in observed.groups])
    groups = (
        group._replace(cohort=group.cohort.measured(design, part.histories))
        for group, part in zip(observed.groups, parts, strict=True)
    )
    return observed._replace(groups=tuple(groups))


def rows_needed(
    design: Design, histories: Histories, end: BySubject | float
) -> Int[np.ndarray, " subjects"]:
    """Return about how many rows each subject takes up to `end`.

    They are the hazard's rows, and one for each value that the likelihood takes by itself.
    """
    rows = design.time_scale.count_rows(histories, end) * len(design.hazard.causes)
    for p, series in enumerate(histories.measurements if design.models_markers else ()):
        chosen = slice(None) if p in design.model.correlated else integrated(design, p, series)
        if chosen is not None:
            rows += np.bincount(series.subject[chosen], minlength=len(rows))
    return rows


def _split(design: Design, study: Study, groups: Sequence[Positions]) -> Iterator[Study]:
    """Return each group's study. Rough working values come first, so no grouping alters them."""
    if len(groups) == 1:
        return iter([study])
    if design.models_markers:
        study = replace(study, histories=started(design, study.histories))
    return map(study.take, groups)


def _without_rows(cohort: Cohort) -> Cohort:
    """Drop the arrays with rows. One row of values stays, to show whether a marker has any."""
    values, correlated = map_arrays(
        lambda array: array[:1] if array.ndim > 1 else array, (cohort.values, cohort.correlated)
    )
    varying = cohort.varying[:, :0]
    return cohort._replace(
        varying=varying, basis=None, path_bases=(), values=values, correlated=correlated
    )


def _with_normalisers(study: Study) -> tuple[Study, Int[np.ndarray, " subjects"]]:
    """Append the made-up subjects of `ObservedRows`, and say which one each real subject has."""
    count = len(study.event)
    keys = np.vstack([study.entry, study.histories.covariates]).T
    _, first, normaliser = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    both = study.take(np.r_[np.arange(count), first])
    real = np.arange(len(both.event)) < count
    kept = [series.take(series.subject < count) for series in both.histories.measurements]
    end = np.where(real, both.event_time, both.entry)
    both = replace(
        both,
        histories=both.histories.with_measurements(kept),
        event_time=end,
        event=both.event & real,
        exposure=both.exposure * real,
        failed=both.failed & real,
        cause=None if both.cause is None else np.where(real, both.cause, -1),
        event_after=None if both.event_after is None else np.where(real, both.event_after, end),
    )
    return both, count + normaliser.ravel()


def hazard_start(design: Design, histories: Histories) -> BySubject:
    """Return the time from which each subject's survival tells of their random effects.

    It is their entry, unless truncation is marginal. Then it is the start of follow-up.
    """
    start = np.full(len(histories.ids), design.coding.grid[0])
    if histories.entry is None:
        return start
    marginal = design.model.is_marginal and design.models_markers
    return np.minimum(start, histories.entry) if marginal else histories.entry


def observe_survival(
    design: Design, histories: Histories, until: BySubject
) -> tuple[Cohort, Outcomes]:
    """Lay out subjects who are known to be event-free `until` some times, as at a landmark."""
    begin = np.minimum(hazard_start(design, histories), until)
    stop = design.time_scale.survived_to(until)
    episodes = Episodes.until_first_event(len(design.hazard.causes), begin, stop)
    time, outcomes = design.time_scale.timeline(histories, episodes, ORDERS[1])
    return Cohort.of(design, histories, time), outcomes


def observe_from(
    design: Design,
    study: Study,
    begin: BySubject,
    order: int = ORDERS[0],
    rough: bool = False,
    packed: bool = False,
) -> tuple[Cohort, Outcomes]:
    """Lay out each subject's follow-up from `begin`.

    `TimeScale.timeline` explains `order` and `rough`, and `PackedBasis` explains `packed`.
    """
    episodes = study.episodes(len(design.hazard.causes), begin)
    time, outcomes = design.time_scale.timeline(study.histories, episodes, order, rough)
    return Cohort.of(design, study.histories, time, packed), outcomes
