"""The hazard on a grid, fitted to each marker's last measured value."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from jc_jax.data.study import Omission, Study
from jc_jax.design import Design
from jc_jax.design.hazard.carried import carried_features
from jc_jax.design.hazard.regressors import cross_product, regressors
from jc_jax.design.identifiability.rank import check_rank
from jc_jax.errors import DataError
from jc_jax.guards.text import counted, listing
from jc_jax.methods.base import Estimate, Estimator, Optimisation, Replicates
from jc_jax.methods.leverage import Regressors, with_freedom
from jc_jax.methods.two_stage import second_stage
from jc_jax.numerics.status import Status
from jc_jax.runtime.resources import Resources


class ObservedEstimator(Estimator):
    """The `observed` method on a grid, bound to one study. A resample's counts serve as weights.

    A person-period counts only once every marker in its hazard has been measured.
    """

    def __init__(self, design: Design, study: Study, seed: int, resources: Resources) -> None:
        second_stage.check_term(design)
        super().__init__(design, study, seed, resources)
        hazard, histories = design.hazard, study.histories
        features = carried_features(design, histories)
        features = features.reshape(len(features), -1, *study.at_risk.shape).sum(axis=1)
        self._used = study.at_risk & ~np.isnan(features).any(axis=0)
        # Each cause gets its own copy of what varies, with zeros in the rows of the others.
        pick, causes = design.predictor.varying, len(hazard.causes)
        in_cause = np.eye(causes).repeat(len(self._used), axis=1)[:, None, :, None]
        self._varying = pick.reshape(len(pick), -1), np.concatenate(in_cause * self.cohort.varying)
        self._start: np.ndarray | None = None
        self._account_for_gaps(np.isnan(features) & study.at_risk)
        gram, used = np.zeros((len(hazard.labels),) * 2), np.tile(self._used, (causes, 1))
        for who, x in regressors(hazard, self.cohort):
            gram += cross_product(x, used[:, who])
        check_rank(design, gram, self._used, "in the values carried forward. Drop one of them.")

    def _account_for_gaps(self, absent: np.ndarray) -> None:
        """Count the person-periods that have no value to carry forward, and warn of them.

        `absent` [associations, intervals, subjects] marks the values that are lacking.
        """
        study, used = self.study, self._used
        lost = study.at_risk & ~used
        if not lost.any():
            return
        features = self.design.hazard.features
        terms = [f.label.key for f, gaps in zip(features, absent, strict=True) if gaps.any()]
        events = study.failed & used
        if not events.any():
            raise DataError(
                f"No event follows a measured value of {listing(terms)}, so method='observed' has "
                "nothing to fit. Start the grid at or after the first visits, or use 'exact'."
            )
        reason = "with no earlier value of a marker to carry forward"
        self.usage = replace(
            study.usage,
            person_periods=int(used.sum()),
            events=int(events.sum()),
            at_risk=tuple(used.sum(axis=1).tolist()),
            interval_events=tuple(events.sum(axis=1).tolist()),
            cause_events=tuple(
                tuple((events & (study.cause == c)).sum(axis=1).tolist())
                for c in range(len(study.usage.cause_events))
            ),
            left_out=(*study.usage.left_out, Omission("person-periods", reason, int(lost.sum()))),
        )
        who = study.histories.ids[lost.any(axis=0)]
        self.data_warnings = (
            f"Left out {counted(int(lost.sum()), 'person-periods')}, with "
            f"{counted(int((study.failed & lost).sum()), 'events')}, that start before any value "
            f"of {listing(terms)}. They belong to {counted(len(who), 'subjects')} "
            f"({listing(np.sort(who))}). The other methods use them.",
        )

    @property
    def replicate_bytes(self) -> float:
        cohort = self.cohort
        return 8.0 * (cohort.varying.nbytes + cohort.columns.nbytes + 16 * self._used.size)

    def point(self) -> Estimate:
        fit = self._fit(np.ones((1, self._used.shape[1])))
        self._start = second_stage.warm_start(second_stage.starts(fit))
        estimate = Estimate(
            self.design.to_user(fit.estimate).map(lambda values: values[0]),
            (Optimisation("hazard", "", Status(fit.status[0]), int(fit.evaluations[0])),),
            log_likelihood=float(fit.log_likelihood[0]),
            free_parameters=len(self.design.hazard.labels),
            notes=(
                "Measurement error is ignored, which shrinks associations toward zero. The "
                "log-likelihood is that of the events alone.",
            ),
        )
        rows = partial(self._person_periods, fit.estimate.hazard[0])
        return with_freedom(estimate, self.design, self.study, rows)

    def _person_periods(self, theta: np.ndarray, cluster: np.ndarray) -> Iterator[Regressors]:
        """The person-periods' regressors and information, from which clusters' leverage follows.

        Whatever the link, the information of one with the hazard h is taken as h(1 − h).
        """
        hazard = self.design.hazard
        counted_as = np.tile(self._used * self.study.exposure, (len(hazard.causes), 1))
        for who, x in regressors(hazard, self.cohort):
            chance = hazard.link.hazard(x @ theta)
            weight = (counted_as[:, who] * self.study.weights[who]).T
            yield Regressors(cluster[who], x, weight * chance * (1 - chance))

    def replicates(self, numbers: Sequence[int], counts: np.ndarray) -> Replicates:
        fit = self._fit(counts)
        return Replicates(self.design.to_user(fit.estimate), fit.status, {})

    def _fit(self, counts: np.ndarray) -> second_stage.HazardFit:
        """Fit the hazard to each sample, given its counts [samples, subjects]."""
        causes = len(self.design.hazard.causes)
        exposure, failed = self.study.by_cause(causes)
        return second_stage.fit_plain(
            self.design,
            (counts * self.study.weights)[:, None] * (np.tile(self._used, (causes, 1)) * exposure),
            failed,
            self.design.hazard.level,
            self.cohort.columns,
            self._varying,
            self._start,
            self.resources,
        )
