"""Cox's model on the last measured values, for a study with no grid."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jc_jax.data.intervals import tolerance
from jc_jax.data.prepare.knots import stratum_of
from jc_jax.data.study import Omission, Study
from jc_jax.design import Design
from jc_jax.design.cohort import Cohort
from jc_jax.design.hazard.carried import carried_features, visit_times
from jc_jax.design.hazard.lengths import batches
from jc_jax.design.hazard.regressors import regressors
from jc_jax.design.hazard.time_scale import count_changes, stretches
from jc_jax.design.identifiability.rank import check_rank
from jc_jax.errors import DataError
from jc_jax.guards.text import counted, listing
from jc_jax.likelihood import divergence
from jc_jax.methods.base import Estimate, Estimator, Optimisation, Replicates
from jc_jax.methods.leverage import Regressors, with_freedom
from jc_jax.methods.observed import partial_likelihood
from jc_jax.methods.two_stage import second_stage
from jc_jax.numerics.status import Status
from jc_jax.runtime.resources import Resources

_AT_ONCE = 1024
"""The number of subjects whose spells are laid out together, padded to the one who has most."""
_MOST_PAIRS = 10**7
"""The most subjects times event times, when every event time must start a new spell."""


class _FollowUp(NamedTuple):
    """Follow-up cut into spells (start, stop], over each of which the regressors x are constant."""

    subject: Int[np.ndarray, " spells"]
    cause: Int[np.ndarray, " spells"]
    """The cause for whose hazard the spell counts. To each cause, the others are censoring."""
    start: Float[np.ndarray, " spells"]
    stop: Float[np.ndarray, " spells"]
    x: Float[np.ndarray, "coefficients spells"]
    failed: Bool[np.ndarray, " spells"]
    absent: Bool[np.ndarray, "associations spells"]
    """Whether an association has no value to carry forward into the spell."""


class CoxEstimator(Estimator):
    """The `observed` method in continuous time, bound to one study.

    Time at risk counts only once every marker in the hazard has been measured.
    """

    def __init__(self, design: Design, study: Study, seed: int, resources: Resources) -> None:
        super().__init__(design, study, seed, resources)
        hazard, slack = design.hazard, tolerance(study.coding.grid)
        all_spells = jax.tree.map(lambda *parts: np.concatenate(parts, -1), *_cut(design, study))
        used = all_spells.absent.sum(axis=0) == 0
        self._account_for_gaps(all_spells, used)
        self._spells = spells = _FollowUp(*(field[..., used] for field in all_spells))
        self._effects = hazard.baseline.sum(axis=1) == 0
        remedy = "in the values carried forward. Drop one of them."
        check_rank(design, spells.x @ spells.x.T, study.at_risk, remedy)
        # Each stratum of each cause gets its stretch of one time axis, so no risk set spans two.
        stratum = stratum_of(design.model, study)[spells.subject]
        stratum = stratum * len(hazard.causes) + spells.cause
        start, stop = (time + 2 * hazard.span * stratum for time in (spells.start, spells.stop))
        times = np.sort(stop[spells.failed])
        times = times[np.diff(times, prepend=-np.inf) > slack]
        first, last = (np.searchsorted(times, end + slack) for end in (start, stop))
        self._partial = partial_likelihood.CoxSpells(
            spells.x[self._effects], first, last, spells.failed
        )
        self._start = np.zeros(self._effects.sum())

    def _account_for_gaps(self, spells: _FollowUp, used: np.ndarray) -> None:
        """Count the time at risk that has no value to carry forward, and warn of it."""
        if used.all():
            return
        study, features, failed = self.study, self.design.hazard.features, spells.failed
        terms = [f.label.key for f, gaps in zip(features, spells.absent, strict=True) if gaps.any()]
        if not (events := int((failed & used).sum())):
            raise DataError(
                f"No event follows a measured value of {listing(terms)}, so method='observed' has "
                "nothing to fit. Use method='exact'."
            )
        who, lost = np.unique(spells.subject[~used]), int((failed & ~used).sum())
        length = (spells.stop - spells.start) / len(self.design.hazard.causes)
        by_cause = np.bincount(spells.cause[failed & used], minlength=len(study.usage.cause_events))
        reason = "before a marker has a value to carry forward"
        omitted = [Omission("periods", reason, len(who))]
        omitted += [Omission("events", reason, lost)] * bool(lost)
        self.usage = replace(
            study.usage,
            events=events,
            interval_events=(events,),
            cause_events=tuple((n,) for n in by_cause.tolist()) * self.design.model.competes,
            person_time=float(length[used].sum()),
            left_out=(*study.usage.left_out, *omitted),
        )
        self.data_warnings = (
            f"Left out a person-time of {length[~used].sum():,.4g}, with "
            f"{counted(lost, 'events')}, from before any value of {listing(terms)}. It belongs to "
            f"{counted(len(who), 'subjects')} ({listing(np.sort(study.histories.ids[who]))}). The "
            "other methods use it.",
        )

    def point(self) -> Estimate:
        fit = self._fit(np.ones(len(self.study.event), dtype=int))
        if fit.status == Status.CONVERGED:
            self._start = fit.estimate.hazard[self._effects]
        estimate = Estimate(
            self.design.to_user(fit.estimate),
            (Optimisation("Cox model", "", Status(int(fit.status)), int(fit.evaluations)),),
            log_likelihood=float(fit.log_likelihood),
            free_parameters=int(self._effects.sum()),
            notes=(
                "Measurement error is ignored, which shrinks associations toward zero. The "
                "log-likelihood is Cox's partial one, with Efron's rule for ties. The baseline is "
                "not part of it, and serves predictions alone.",
            ),
        )
        rows = partial(self._spell_rows, fit.estimate.hazard)
        return with_freedom(estimate, self.design, self.study, rows)

    def _spell_rows(self, theta: np.ndarray, cluster: np.ndarray) -> Iterator[Regressors]:
        """The spells' regressors and information, from which the clusters' leverage follows.

        Up to a common factor, a spell's information is its expected number of events.
        """
        who, x, eta = self._spells.subject, self._spells.x, theta @ self._spells.x
        exposure = self.study.weights[who] * (self._spells.stop - self._spells.start)
        yield Regressors(cluster[who], x.T[:, None], (exposure * np.exp(eta - eta.max()))[:, None])

    def replicates(self, numbers: Sequence[int], counts: np.ndarray) -> Replicates:
        fits = jax.tree.map(lambda *arrays: np.stack(arrays), *map(self._fit, counts))
        return Replicates(self.design.to_user(fits.estimate), fits.status, {})

    def _fit(self, counts: np.ndarray) -> second_stage.HazardFit:
        """Fit Cox's model to one resample, and then a piecewise constant baseline for predictions.

        Given the predictors η, the hazard of a piece is its events over Σ w·(time at risk)·exp η.
        """
        spells, effects = self._spells, self._effects
        copies, weight = counts[spells.subject], self.study.weights[spells.subject]
        fitted = partial_likelihood.maximise(self._partial, copies, weight, self._start)
        fit = second_stage.judge(fitted, np.zeros(effects.sum()))
        theta, diverging, unknown, pinned = np.zeros((4, len(effects)))
        cox = fit.estimate
        theta[effects] = cox.hazard
        diverging[effects], unknown[effects] = cox.diverging, cox.unknown
        pieces, eta = spells.x[~effects] > 0.5, theta @ spells.x
        length = (spells.stop - spells.start) / self.design.hazard.span
        events = pieces @ (copies * weight * spells.failed)
        exposure = pieces @ (copies * weight * length * np.exp(eta - eta.max()))
        with np.errstate(divide="ignore", invalid="ignore"):
            theta[~effects] = np.log(events / exposure) - eta.max()
        pinned[~effects] = np.select([exposure == 0, events == 0], [np.nan, -1.0], 0.0)
        theta = divergence.with_finite_limits(theta, pinned)
        estimate = cox._replace(hazard=theta, diverging=diverging, unknown=unknown, pinned=pinned)
        return fit._replace(estimate=estimate)


def _cut(design: Design, study: Study) -> Iterator[_FollowUp]:
    """Cut follow-up into spells, for a batch of subjects and one cause at a time.

    The regressors of a spell are those at its end, where any event is. A coefficient that changes
    smoothly makes every event time the end of a spell.
    """
    lags = {form.lag for feature in design.hazard.features for _, form in feature.readings}
    events: Sequence[float] = ()
    terms = [term for cause in design.hazard.causes for term in cause.terms]
    if any(term.over_time and term.over_time.is_smooth for term in terms):
        events = np.unique(study.event_time[study.event]).tolist()
    if len(events) * len(study.event) > _MOST_PAIRS:
        raise DataError(
            "With so many subjects and events, method='observed' cannot take an effect that "
            "changes smoothly. Use over_time=Piecewise(...), or method='exact'."
        )
    rows = count_changes(study.histories, study.event_time)
    for series in study.histories.measurements:
        rows = np.maximum(rows, np.bincount(series.subject, minlength=len(rows)))
    for chosen in batches(1 + len(events) + rows, _AT_ONCE):
        part = study.take(chosen)
        histories, visits = part.histories, visit_times(part.histories)
        marks = [*events, *(row + lag for lag in lags for row in visits)]
        edges = stretches(design.hazard, histories, part.entry, part.event_time, marks)
        blocks = regressors(design.hazard, Cohort.of(design, histories, edges[1:]))
        x = np.moveaxis(np.concatenate([values for _, values in blocks]), 0, -1)
        absent = np.isnan(carried_features(design, histories, edges[1:]))
        who, row = (np.diff(edges, axis=0) > 0).T.nonzero()
        is_last = np.diff(who, append=len(part.event)) > 0
        for c in range(len(design.hazard.causes)):
            cause_row = c * (len(edges) - 1) + row
            yield _FollowUp(
                chosen[who],
                np.full(len(who), c),
                edges[row, who],
                edges[row + 1, who],
                x[cause_row, :, who].T,
                is_last & part.of_cause(c).event[who],
                absent[:, cause_row, who],
            )
