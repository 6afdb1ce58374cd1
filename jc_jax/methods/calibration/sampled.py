"""Calibration whose step 5 samples the probit, and whose step 6 pools the draws."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np

from jc_jax.design.parameters import StandardParameters
from jc_jax.guards.text import counted, listing
from jc_jax.methods.base import NO_INTERVAL, Estimate, Replicates
from jc_jax.methods.bayes import health
from jc_jax.methods.bayes.probit import ProbitDraws, sample
from jc_jax.methods.calibration.estimator import CalibrationEstimator
from jc_jax.methods.calibration.outcome import FirstStep, Imputed, point_estimate
from jc_jax.methods.two_stage.hazard import PersonPeriods
from jc_jax.methods.two_stage.mixed import MixedMaximum
from jc_jax.numerics.status import Status


class SampledEstimator(CalibrationEstimator):
    """Calibration with a sampled second stage. Its estimate is the mean of all the draws."""

    def point(self) -> Estimate:
        design, labels = self.design, self.design.hazard.labels
        fitted, total = self.fit_conditional(), self.options.imputations
        step = self.resources.how_many(self._imputation_bytes, total)
        firsts, *parts = zip(
            *(self._sample(fitted, range(total)[m : m + step]) for m in range(0, total, step)),
            strict=True,
        )
        imputed, sampled = (jax.tree.map(lambda *a: np.concatenate(a), *part) for part in parts)
        unbounded = (design.to_user(imputed.estimate).limit != 0).any(axis=0)
        mean, status = sampled.draws.mean(axis=1), imputed.hazard.status
        none = np.zeros(mean.shape)
        imputed = imputed._replace(
            estimate=StandardParameters(mean, imputed.estimate.markers, None, none, none, none),
            hazard=imputed.hazard._replace(
                status=np.where(status == Status.DIVERGED, Status.CONVERGED, status)
            ),
        )
        estimate = point_estimate(self.options, design, self.strata, firsts[0], imputed)

        markers = design.to_user(imputed.estimate).map(lambda values: values[:, None])
        draws = markers.map(lambda values: np.repeat(values, sampled.draws.shape[1], axis=1))
        draws = draws._replace(hazard=design.to_user(StandardParameters(sampled.draws)).hazard)
        # The largest of so many R-hats would pass the limit by chance alone.
        pooled = health.Health(
            sampled.r_hat.mean(0), sampled.ess_bulk.sum(0), sampled.ess_tail.sum(0)
        )
        names, warnings = [label.term for label in labels], []
        divergent = int(sampled.stats["diverging"].sum())
        if divergent or pooled.unmixed.any() or pooled.scarce.any():
            warnings.append(
                f"The sampler had {counted(divergent, 'divergent transitions')}, an R-hat of up to "
                f"{pooled.r_hat.max():.3f} and a bulk ESS of at least {pooled.ess_bulk.min():,.0f}"
                ", so its draws may miss part of the posterior. Use second_stage='probit' with "
                "the bootstrap, or method='bayes', whose sampler you can tune."
            )
        if unbounded.any():
            terms = [names[j] for j in np.flatnonzero(unbounded)]
            warnings.append(
                f"The likelihood has no finite maximum in {listing(terms)}, so the prior and not "
                "the data bounds them. Fit fewer terms, or merge rare levels and empty intervals."
            )
        flags = dict.fromkeys(np.flatnonzero(unbounded).tolist(), "bounded by the prior")
        return replace(
            estimate,
            draws=draws,
            flags=flags | dict.fromkeys(range(len(labels), len(design.table.labels)), NO_INTERVAL),
            details=estimate.details
            | {
                "largest_mean_r_hat": float(pooled.r_hat.max()),
                "smallest_bulk_ess": float(pooled.ess_bulk.min()),
                "divergent_transitions": divergent,
            },
            notes=(
                *estimate.notes,
                "These intervals leave out the uncertainty of both mixed models, and count the "
                "noise of the imputations. They are not confidence intervals: for those, use the "
                "bootstrap with second_stage='probit', or method='bayes'.",
            ),
            warnings=(*estimate.warnings, *warnings),
        )

    def replicates(self, numbers: Sequence[int], counts: np.ndarray) -> Replicates:
        raise NotImplementedError("`Calibration.check` refuses a bootstrap of the sampled probit.")

    def _sample(
        self, fitted: MixedMaximum, imputations: range
    ) -> tuple[FirstStep, Imputed, ProbitDraws]:
        """Maximise step 5 for some imputations, and sample each one from its maximum."""
        first, imputed = self.impute(fitted, imputations)
        assert imputed.likelihood is not None
        rows, terms = imputed.likelihood
        rows = PersonPeriods(*(array[..., : self.inputs.subjects] for array in rows))
        arguments = self.design, rows, terms, imputed.start, self.seed, self.resources
        return first, imputed._replace(likelihood=None), sample(*arguments, imputations[0])
