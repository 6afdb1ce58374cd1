"""A fit's survival curves for subjects at their landmarks, and what must be said about them."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from jc_jax.data.intervals import elapsed, tolerance
from jc_jax.data.study import Histories
from jc_jax.design.hazard.carried import carried_features
from jc_jax.design.hazard.lengths import rejoined
from jc_jax.design.markers.working import matched
from jc_jax.errors import ConvergenceWarning, DataError, DataWarning, warn
from jc_jax.guards.text import counted, listing
from jc_jax.methods.record import Record
from jc_jax.numerics.status import Status
from jc_jax.numerics.uncertainty import quantile
from jc_jax.prediction.dynamic import batches
from jc_jax.prediction.dynamic.curves import InContinuousTime, OnGrid
from jc_jax.prediction.dynamic.landmark import Known
from jc_jax.prediction.dynamic.patients import past_the_end, stratum_note
from jc_jax.prediction.dynamic.predictor import Draws
from jc_jax.prediction.dynamic.rules import CHECK, ESTIMATE, OF_CAUSES, Fineness
from jc_jax.prediction.times import default_times

_DRAWS_OUTSIDE = 25
"""Draws are thinned until about this many fall outside the interval: 500 for a level of 0.95."""
_ROUGH = 2e-3
"""A difference between two rules that the user is told of."""
_FURTHEST = 10
"""Lengths of follow-up past its end, beyond which a time must be in another unit."""

Curves = OnGrid | InContinuousTime


class Forecaster:
    """Predicts from a fit, and collects the `caveats` that go with those predictions."""

    def __init__(self, record: Record) -> None:
        self.record, self.design = record, record.design
        self.grid = record.design.hazard.grid
        self.at = self.design.to_standard(record.estimate.parameters)
        self.point = Draws(self.design, record.estimate.parameters.map(lambda a: a[None]))
        self.fineness = OF_CAUSES if self.design.model.competes else ESTIMATE
        self.caveats: dict[str, type[Warning]] = dict.fromkeys(_doubts(record), ConvergenceWarning)

    @cached_property
    def draws(self) -> Draws | None:
        """The sets of parameters whose spread gives the intervals, if there are two or more."""
        return self.thinned(round(_DRAWS_OUTSIDE / min(1 - self.record.level, 0.05)))

    def thinned(self, most: int) -> Draws | None:
        """At most this many of the draws, evenly spaced."""
        draws = self.record.draws
        if draws is None or len(draws.hazard) < 2:
            return None
        count = len(draws.hazard)
        chosen = np.arange(min(count, most)) * count // min(count, most)
        return Draws(self.design, draws.map(lambda values: values[chosen]))

    def ready(self, histories: Histories) -> Histories:
        """With the working values that suit the estimate. They serve for its draws too."""
        return matched(self.design, histories, self.at)

    def warn(self) -> None:
        """Raise the caveats at the line that called a method of the fit."""
        for message, category in self.caveats.items():
            warn(message, category)

    def ahead(self, known: Known, times: np.ndarray) -> Bool[np.ndarray, "times subjects"]:
        """Whether each time comes after each subject's landmark."""
        return times.reshape(len(times), -1) > known.landmarks + tolerance(self.grid)

    def check_times(self, times: np.ndarray) -> None:
        """Refuse times of which the fit says nothing, and warn of those past its follow-up."""
        (start, *_, end), last, slack = self.grid, times.max(), tolerance(self.grid)
        if last <= end + slack:
            return
        if self.design.hazard.basis is None:
            raise DataError(
                f"The time {last:g} is past the grid, which ends at {end:g}. Choose earlier times, "
                "or fit with a longer grid or with none."
            )
        if last > end + _FURTHEST * (end - start):
            raise DataError(
                f"The time {last:g} is far past the fitted follow-up, which ends at {end:g}. Give "
                "times in the unit of event_time."
            )
        self.caveats[past_the_end(last, end)] = DataWarning

    def check_strata(self, stratum: np.ndarray, start: np.ndarray | float, last: float) -> None:
        """Warn of times outside a stratum's follow-up, in one warning with those past the study."""
        if note := stratum_note(self.design, stratum, start, last):
            self.caveats.pop(past_the_end(last, self.grid[-1]), None)
            self.caveats[note] = DataWarning

    def risk(
        self, known: Known, times: np.ndarray, cause: int | None
    ) -> Float[np.ndarray, "times subjects"]:
        """The cumulative incidence of one cause or, for None, of any."""
        by_cause = cause is not None and self.design.model.competes
        first = (1 + (cause or 0)) * len(times) * by_cause
        return 1 - self.survival(known, times, by_cause)[first : first + len(times)]

    def survival(
        self,
        known: Known,
        times: np.ndarray | None = None,
        by_cause: bool = False,
        rules: tuple[Fineness, Fineness] | None = None,
    ) -> Float[np.ndarray, "curves*times subjects"]:
        """At the estimate, to each time or to the `default_times`. It is 1 up to the landmark.

        In continuous time, `times` may have a column for each subject. `by_cause` adds one minus
        the risk of each cause in turn. The second of the `rules` checks the first.
        """
        times = default_times(self.design) if times is None else times
        ahead = self._ahead(known, times, by_cause)
        if not ahead.size:
            return ahead * 1.0
        pair = rules or (self.fineness, CHECK)

        def by_both_rules(curves: Curves, batch: np.ndarray, subjects: np.ndarray) -> np.ndarray:
            return np.hstack([curves(self.point, batch, rule) for rule in pair])

        both = self._in_batches(by_both_rules, self.point, known, times, by_cause)
        both = np.where(ahead[:, None], both, 1.0)
        fine, error = both[:, 0], np.nan_to_num(np.abs(both[:, 0] - both[:, 1])).max(axis=0)
        if (error > _ROUGH).any():
            self.caveats[
                f"The predictions of {known.name(error > _ROUGH)} are numerically rough: two "
                f"quadrature rules differ by up to {error.max():.2g}. The hazard is very steep in "
                "the random effects, or sees many of them, or a value may be an outlier. Check "
                "their values, or simplify the model."
            ] = ConvergenceWarning
        if (lacking := np.isnan(fine).sum(axis=0) > 0).any():
            self.caveats[
                f"Some predictions are missing for {known.name(lacking)}: they need a coefficient "
                "about which the fitted data say nothing. Fit again without it, or end any grid "
                "while subjects are still at risk."
            ] = ConvergenceWarning
        return fine

    def limits(
        self, known: Known, times: np.ndarray | None = None, by_cause: bool = False
    ) -> Float[np.ndarray, "2 curves*times subjects"]:
        """Equal-tailed percentiles of the survival under each draw; NaN without draws."""
        times = default_times(self.design) if times is None else times
        every, draws = self._ahead(known, times, by_cause), self.draws
        if draws is None:
            return np.full((2, *every.shape), np.nan)
        tail, fineness = (1 - self.record.level) / 2, Fineness.for_draws(draws.spread)
        lacking = [0]

        def percentiles(curves: Curves, batch: np.ndarray, subjects: np.ndarray) -> np.ndarray:
            ahead = every[:, subjects]
            limits = np.ones((2, *ahead.shape))
            if not ahead.any():
                return limits
            ordered = np.sort(curves(draws, batch, fineness).swapaxes(1, 2)[ahead], axis=1).T
            limits[:, ahead] = quantile(ordered, tail), quantile(ordered, 1 - tail)
            lacking.append(np.isnan(ordered[:, ~np.isnan(ordered[0])]).sum(axis=0).max(initial=0))
            return limits

        found = self._in_batches(percentiles, draws, known, times, by_cause)
        if max(lacking):
            self.caveats[
                f"Some limits leave out up to {counted(int(max(lacking)), 'draws')} of "
                f"{draws.count:,}, whose resamples say nothing about a coefficient that they need."
            ] = ConvergenceWarning
        return found

    def _in_batches(
        self,
        work: Callable[[Curves, np.ndarray, np.ndarray], np.ndarray],
        source: Draws,
        known: Known,
        times: np.ndarray,
        by_cause: bool,
    ) -> np.ndarray:
        """Join the results of `work` on each batch, along a last axis of all the subjects.

        It is given a group's curves, the batch's positions in that group, and those in `known`.
        """
        self._note_carried_values(known)
        known = Known(self.ready(known.histories), known.landmarks)
        values = batches.record_sizes(self.design, known.histories, times.max(axis=0))
        kind = OnGrid if self.design.hazard.basis is None else InContinuousTime

        def of_group(members: np.ndarray) -> list[np.ndarray]:
            group = Known(known.histories.take(members), known.landmarks[members])
            wanted = times if times.ndim == 1 or times.shape[1] == 1 else times[:, members]
            curves = kind(self.design, group, wanted, by_cause)
            size = batches.batch_size(source, curves.rows, values[:, members])
            return batches.in_parts(
                lambda batch: work(curves, batch, members[batch]), len(members), size
            )

        groups = batches.groups_of_like_size(values)
        return rejoined([np.concatenate(of_group(group), axis=-1) for group in groups], groups)

    def _ahead(self, known: Known, times: np.ndarray, by_cause: bool) -> np.ndarray:
        return np.tile(self.ahead(known, times), (1 + by_cause * len(self.design.hazard.causes), 1))

    def _note_carried_values(self, known: Known) -> None:
        if self.record.method.models_markers:
            return
        self.caveats[
            f"method={self.record.method.name!r} has no model of the markers, so it predicts "
            "by carrying each last value forward, as if the markers never changed again."
        ] = DataWarning
        on_grid = self.design.hazard.basis is None
        next_moment = None if on_grid else known.landmarks[None] + 3 * tolerance(self.grid)
        absent = np.isnan(carried_features(self.design, known.histories, next_moment)).any(0)
        if on_grid:
            to_come = elapsed(self.grid, known.landmarks) < 1
            absent &= np.tile(to_come, (len(self.design.hazard.causes), 1))
        if (lacking := absent.any(axis=0)).any():
            self.caveats[
                f"A marker has no value to carry forward for {known.name(lacking)}, so its "
                "mean in the fitted data stands in. The other methods allow for the gap."
            ] = DataWarning


def _doubts(record: Record) -> list[str]:
    """What is wrong with the estimate itself. Whoever loads a fit has not seen its warnings."""
    hazard, parameters = record.design.hazard, record.estimate.parameters
    diverged = np.nan_to_num(parameters.limit) != 0
    baseline = hazard.baseline.any(axis=1)
    terms = np.array([label.key for label in hazard.labels], dtype=object)
    doubts = []
    if (diverged & ~baseline).any():
        doubts.append(
            f"The estimate for {listing(terms[diverged & ~baseline])} diverged, so predictions "
            "rest on an arbitrary, very large value and are too sure. Simplify the model."
        )
    elif diverged.any():
        doubts.append(
            f"Nobody, or everybody, had the event in {listing(terms[diverged], 5, str)}, so the "
            "hazard there is predicted to be exactly 0, or 1. Merge intervals or share a baseline."
        )
    if any(step.status > Status.DIVERGED for step in record.estimate.optimisations):
        doubts.append("The fit did not converge, so predictions may be off. See fit.diagnostics.")
    return doubts
