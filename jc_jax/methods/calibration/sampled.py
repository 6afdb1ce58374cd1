"""Calibration whose step 5 samples the probit, and whose step 6 pools the draws."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np

from jc_jax.design.parameters import StandardParameters
from jc_jax.guards.text import counted, listing
from jc_jax.methods.base import NO_INTERVAL, Estimate, Replicates
from jc_jax.methods.bayes import health
from jc_jax.methods.bayes.probit import Sampled, sample
from jc_jax.methods.calibration.estimator import CalibrationEstimator
from jc_jax.methods.calibration.outcome import FirstStep, Imputed, point_estimate
from jc_jax.methods.two_stage.hazard import Rows
from jc_jax.methods.two_stage.pairwise.fitter import Grouped, Progress
from jc_jax.numerics.status import Status


class SampledEstimator(CalibrationEstimator):
    """The estimate is the mean of all imputations' draws."""

    def point(self) -> Estimate:
        design, labels = self.design, self.design.hazard.labels
        fitted, total = self.fit_conditional(), self.options.imputations
        step = self.resources.how_many(self._imputation_bytes, total)
        firsts, *parts = zip(
            *(self._sample(fitted, range(total)[m : m + step]) for m in range(0, total, step)),
            strict=True,
        )
        each, found = (jax.tree.map(lambda *a: np.concatenate(a), *part) for part in parts)
        unbounded = (design.to_user(each.estimate).limit != 0).any(axis=0)
        mean, status = found.draws.mean(axis=1), each.hazard.status
        none = np.zeros(mean.shape)
        each = each._replace(
            estimate=StandardParameters(mean, each.estimate.markers, None, none, none, none),
            hazard=each.hazard._replace(
                status=np.where(status == Status.DIVERGED, Status.CONVERGED, status)
            ),
        )
        estimate = point_estimate(self.options, design, self.strata, firsts[0], each)

        markers = design.to_user(each.estimate).map(lambda values: values[:, None])
        draws = markers.map(lambda values: np.repeat(values, found.draws.shape[1], axis=1))
        draws = draws._replace(hazard=design.to_user(StandardParameters(found.draws)).hazard)
        # The largest of so many R-hats would pass the limit by chance alone.
        pooled = health.Health(found.r_hat.mean(0), found.ess_bulk.sum(0), found.ess_tail.sum(0))
        names, warnings = [label.term for label in labels], []
        divergent = int(found.stats["diverging"].sum())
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
        self, fitted: tuple[Grouped, Progress], imputations: range
    ) -> tuple[FirstStep, Imputed, Sampled]:
        """Some imputations' maxima, and the draws that start from them."""
        first, each = self.impute(fitted, imputations)
        assert each.likelihood is not None
        rows, terms = each.likelihood
        rows = Rows(*(array[..., : self.inputs.subjects] for array in rows))
        arguments = self.design, rows, terms, each.start, self.seed, self.resources
        return first, each._replace(likelihood=None), sample(*arguments, imputations[0])
