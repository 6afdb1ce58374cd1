"""A fit's survival curves with their limits, and the warnings that go with them."""

from functools import partial

import numpy as np
from jaxtyping import Bool, Float

from jc_jax.data.intervals import tolerance
from jc_jax.data.study import Histories
from jc_jax.design.hazard.lengths import rejoined
from jc_jax.design.markers.working import with_working_values
from jc_jax.errors import ConvergenceWarning, DataError, DataWarning, warn
from jc_jax.guards.text import counted, listing
from jc_jax.methods.record import Record
from jc_jax.numerics.status import Status
from jc_jax.numerics.uncertainty import quantile
from jc_jax.prediction.dynamic import batches, delta, time_rule
from jc_jax.prediction.dynamic.curves import InContinuousTime, OnGrid, SurvivalCurves, Work
from jc_jax.prediction.dynamic.landmark import AtLandmark
from jc_jax.prediction.dynamic.outlook import Prospect
from jc_jax.prediction.dynamic.patients import past_the_end, stratum_note
from jc_jax.prediction.dynamic.predictor import Draws
from jc_jax.prediction.dynamic.rules import CHECK, ESTIMATE, OF_CAUSES, Fineness

_DRAWS_OUTSIDE = 25
"""Draws are thinned until about this many fall outside the interval: 500 for a level of 0.95."""
_ROUGH = 2e-3
"""The user is warned if two quadrature rules differ by more than this in a probability."""
_AT_ESTIMATE = 8
"""A subject's prediction at the estimate takes about the room of this many integrals."""
_FURTHEST = 10
"""A time this many lengths of follow-up past its end is taken to be in the wrong unit."""


class Forecaster:
    """A fit that is ready to predict, and that collects warnings in `caveats` as it does.

    Used in a ``with`` block, it raises each warning once, when the block ends without an error.
    `at` is the estimate on the standard scale, and `point` is the same as a single draw. In
    continuous time `grid` has only the start and the end of follow-up.
    """

    def __init__(self, record: Record) -> None:
        self.record, self.design = record, record.design
        self.grid = record.design.hazard.grid
        self.at = self.design.to_standard(record.estimate.parameters)
        self.point = Draws.of(self.design, record.estimate.parameters.map(lambda a: a[None]))
        self.fineness = OF_CAUSES if self.design.model.competes else ESTIMATE
        self.caveats: dict[str, type[Warning]] = dict.fromkeys(_doubts(record), ConvergenceWarning)
        self._curves = InContinuousTime if self.design.model.is_continuous else OnGrid

    def __enter__(self) -> "Forecaster":
        return self

    def __exit__(self, error: object, *_: object) -> None:
        if error is None:
            self.warn()

    def draws(self, most: int | None = None) -> Draws | None:
        """Return at `most` so many of the fit's draws, evenly spaced, or None if it has under two.

        The default is as many as percentile limits at the fit's level need.
        """
        most = most or round(_DRAWS_OUTSIDE / min(1 - self.record.level, 0.05))
        draws = self.record.draws
        if draws is None or len(draws.hazard) < 2:
            return None
        count = len(draws.hazard)
        chosen = np.arange(min(count, most)) * count // min(count, most)
        return Draws.of(self.design, draws.map(lambda values: values[chosen]))

    def with_working_values(self, histories: Histories) -> Histories:
        """Give each measurement with no closed form the normal stand-in that suits the estimate.

        The stand-ins only guide the quadrature, which corrects for them, so they serve for the
        draws too.
        """
        return with_working_values(self.design, histories, self.at)

    def warn(self) -> None:
        """Raise the caveats at the line that called a method of the fit."""
        for message, category in self.caveats.items():
            warn(message, category)

    def ahead(self, known: AtLandmark, times: np.ndarray) -> Bool[np.ndarray, "times subjects"]:
        """Say whether each time comes after each subject's landmark."""
        return times.reshape(len(times), -1) > known.landmarks + tolerance(self.grid)

    def check_times(self, times: np.ndarray) -> None:
        """Refuse times of which the fit says nothing, and warn of those past its follow-up."""
        (start, *_, end), last, slack = self.grid, times.max(), tolerance(self.grid)
        if last <= end + slack:
            return
        if not self.design.model.is_continuous:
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

    def survival(
        self,
        known: AtLandmark,
        times: np.ndarray,
        by_cause: bool = False,
        rules: tuple[Fineness, Fineness] | None = None,
    ) -> Float[np.ndarray, "curves times subjects"]:
        """Return the survival π(t | s) to each time, at the estimate. It is 1 up to the landmark.

        In continuous time, `times` may have a column for each subject. `by_cause` adds a curve for
        each cause, which is one minus its risk. Everything is integrated by both of the `rules`.
        The first gives the result, and the second shows whether its integral over z is accurate.
        """
        if not len(known.landmarks):
            return np.ones(self._shape(self.ahead(known, times), by_cause))
        return self._at_estimate(self._prepared(known), times, by_cause, rules, None)[0]

    def with_limits(
        self, known: AtLandmark, times: np.ndarray, by_cause: bool = False
    ) -> Float[np.ndarray, "3 curves times subjects"]:
        """Return `survival` with its lower and upper limits, which are NaN if the fit has no draws.

        With `by_cause` the curves are those of the causes alone. A limit comes from the gradient
        where that serves, and from the draws elsewhere.
        """
        known, steps = self._prepared(known), delta.steps_from_estimate(self.record)
        curves = self._at_estimate(known, times, by_cause, None, steps)[:, by_cause:]
        wanted = np.isnan(curves[1:]).any(axis=0) & ~np.isnan(curves[0])
        if (who := wanted.any(axis=(0, 1))).any() and (draws := self.draws()) is not None:
            drawn = self._percentiles(known.only(who), times, by_cause, draws, wanted[..., who])
            curves[1:, ..., who] = np.where(wanted[..., who], drawn, curves[1:, ..., who])
        return np.where(np.isnan(curves[0]), np.nan, curves)

    def _at_estimate(
        self,
        known: AtLandmark,
        times: np.ndarray,
        by_cause: bool,
        rules: tuple[Fineness, Fineness] | None,
        steps: Draws | None,
    ) -> Float[np.ndarray, "3 curves times subjects"]:
        """Return the checked curves, with those limits that the gradient along `steps` can give."""

        def work(prospect: Prospect) -> np.ndarray:
            pair = rules or (self.fineness, CHECK)
            fine, coarse = (prospect.curves(rule)[:, :, 0] for rule in pair)
            limits = np.full((2, *fine.shape), np.nan)
            if steps is not None:
                risk, level = 1 - fine[by_cause:], self.record.level
                limits[::-1, by_cause:] = 1 - delta.limits(prospect, steps, risk, level)
            return np.array([coarse, fine, *limits])

        curves, of_time = self._in_batches(work, steps or self.point, known, times, by_cause)
        curves = np.where(self.ahead(known, times), curves, 1.0)
        error = np.nan_to_num(np.abs(curves[1] - curves[0])).max(axis=(0, 1))
        if (error > _ROUGH).any():
            self.caveats[
                f"The predictions of {known.name(error > _ROUGH)} are numerically rough: two "
                f"quadrature rules differ by up to {error.max():.2g}. The hazard is very steep in "
                "the random effects, or sees many of them, or a value may be an outlier. Check "
                "their values, or simplify the model."
            ] = ConvergenceWarning
        if (unsettled := of_time > time_rule.UNSETTLED).any():
            self.caveats[time_rule.warning(known.name(unsettled), of_time.max())] = (
                ConvergenceWarning
            )
        if (lacking := np.isnan(curves[1]).any(axis=(0, 1))).any():
            self.caveats[
                f"Some predictions are missing for {known.name(lacking)}: they need a coefficient "
                "about which the fitted data say nothing. Fit again without it, or end any grid "
                "while subjects are still at risk."
            ] = ConvergenceWarning
        return curves[1:]

    def _percentiles(
        self, known: AtLandmark, times: np.ndarray, by_cause: bool, draws: Draws, wanted: np.ndarray
    ) -> Float[np.ndarray, "2 curves times subjects"]:
        """Return the equal-tailed percentiles of π(t | s; θ) over the draws θ."""
        tail, fineness = (1 - self.record.level) / 2, Fineness.for_draws(draws.least_spread())

        def work(prospect: Prospect) -> np.ndarray:
            outlook = prospect.outlook
            is_single = fineness.for_terms(outlook.cohort.terms(self.design)).single_precision
            dtype = np.float32 if is_single else float
            curves = outlook.under(draws, draws.conditioned(outlook.cohort), dtype).curves(fineness)
            # A draw that cannot predict gives NaN, which sorts last and is left out.
            by_entry = curves[by_cause:].mT
            ordered = np.sort(by_entry.reshape(-1, draws.count), axis=1).T
            lacking = np.isnan(ordered).sum(axis=0) * ~np.isnan(ordered[0])
            found = quantile(ordered, tail), quantile(ordered, 1 - tail), lacking
            return np.reshape(found, (3, *by_entry.shape[:-1]))

        (*limits, lacking), _ = self._in_batches(work, draws, known, times, by_cause, draws.count)
        if most := int(lacking[wanted].max()):
            self.caveats[
                f"Some limits leave out up to {counted(most, 'draws')} of {draws.count:,}, whose "
                "resamples say nothing about a coefficient that they need."
            ] = ConvergenceWarning
        return np.array(limits)

    def _prepared(self, known: AtLandmark) -> AtLandmark:
        """Add the working values, and warn if the markers' values are carried forward."""
        if not self.record.method.models_markers:
            self._note_carried_values(self._curves(self.point, known, self.grid[-1:, None], False))
        return AtLandmark(self.with_working_values(known.histories), known.landmarks)

    def _in_batches(
        self,
        work: Work,
        draws: Draws,
        known: AtLandmark,
        times: np.ndarray,
        by_cause: bool,
        integrals: int = _AT_ESTIMATE,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Apply `work` to each batch of subjects, as `SurvivalCurves.apply` does, and join them.

        Subjects are grouped by the length of their records, and each group is cut into batches. A
        batch leaves room for each subject to be conditioned under the `draws`, and for so many
        `integrals` of each.
        """
        design, times = self.design, times.reshape(len(times), -1)
        values = batches.record_sizes(design, known.histories, times.max(axis=0))

        def of_group(group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            wanted = times if times.shape[1] == 1 else times[:, group]
            curves = self._curves(self.point, known.only(group), wanted, by_cause)
            rows = len(design.hazard.causes) * curves.rows_of_a_cause()
            size = batches.batch_size(draws, integrals, rows, values[:, group])
            return batches.in_parts(partial(curves.apply, work), len(group), size)

        groups = batches.groups_of_like_size(values)
        return rejoined([of_group(group) for group in groups], groups)

    def _shape(self, ahead: np.ndarray, by_cause: bool) -> tuple[int, ...]:
        """Return the numbers of curves, of times and of subjects."""
        return 1 + by_cause * len(self.design.hazard.causes), *ahead.shape

    def _note_carried_values(self, curves: SurvivalCurves) -> None:
        """Warn that a fit with no model of the markers carries their last values forward."""
        self.caveats[
            f"method={self.record.method.name!r} has no model of the markers, so it predicts "
            "by carrying each last value forward, as if the markers never changed again."
        ] = DataWarning
        if (lacking := curves.lacks_carried_value()).any():
            self.caveats[
                f"A marker has no value to carry forward for {curves.known.name(lacking)}, "
                "so its mean in the fitted data stands in. The other methods allow for the gap."
            ] = DataWarning


def _doubts(record: Record) -> list[str]:
    """List what is wrong with the estimate itself, for whoever loaded it and saw no warning."""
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
