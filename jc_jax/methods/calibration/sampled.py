"""Calibration whose step 5 samples the probit, and whose step 6 pools the draws."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np

from jc_jax.design.parameters import Standard
from jc_jax.methods.base import NO_INTERVAL, Estimate, Replicates
from jc_jax.methods.bayes import health
from jc_jax.methods.bayes.probit import Sampled, sample
from jc_jax.methods.calibration import probit
from jc_jax.methods.calibration.effects import Effects
from jc_jax.methods.calibration.estimator import CalibrationEstimator, Resample
from jc_jax.methods.calibration.outcome import point_estimate
from jc_jax.methods.second_stage import HazardFit
from jc_jax.numerics.status import Status
from jc_jax.text import counted, listing


class SampledEstimator(CalibrationEstimator):
    """The estimate is the mean of all imputations' draws."""

    _batches: list[Sampled]
    _unbounded: np.ndarray
    """The coefficients for which some imputation's likelihood has no finite maximum."""

    def point(self) -> Estimate:
        design, labels = self.design, self.design.hazard.labels
        self._batches, self._unbounded = [], np.zeros(len(labels), dtype=bool)
        counts = np.ones((1, self.columns.shape[1]), dtype=int)
        first, imputations = self.run([0], counts, self.resources.workers)
        estimate = point_estimate(self.options, design, self.strata, first, imputations)

        found = jax.tree.map(lambda *arrays: np.concatenate(arrays), *self._batches)
        markers = design.to_user(imputations.estimate).map(lambda values: values[0, :, None])
        draws = markers.map(lambda values: np.repeat(values, found.draws.shape[1], axis=1))
        draws = draws._replace(hazard=design.to_user(Standard(found.draws)).hazard)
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
        if self._unbounded.any():
            terms = [names[j] for j in np.flatnonzero(self._unbounded)]
            warnings.append(
                f"The likelihood has no finite maximum in {listing(terms)}, so the prior and not "
                "the data bounds them. Fit fewer terms, or merge rare levels and empty intervals."
            )
        flags = dict.fromkeys(np.flatnonzero(self._unbounded).tolist(), "bounded by the prior")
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

    def fit_hazard(
        self, path: np.ndarray, effects: Effects, resample: Resample
    ) -> tuple[HazardFit, np.ndarray]:
        design = self.design
        rows, terms = probit.calibrated(design, path, effects, *resample[1:])
        fit, start = probit.maximise(design, rows, terms, None, self.resources)
        self._unbounded |= (design.to_user(fit.estimate).limit != 0).any(axis=0)
        done = sum(len(batch.draws) for batch in self._batches)
        self._batches.append(sample(design, rows, terms, start, self.seed, self.resources, done))
        mean = self._batches[-1].draws.mean(axis=1)
        none = np.zeros(mean.shape)
        estimate = Standard(mean, escape=none, unknown=none, pinned=none)
        status = np.where(fit.status == Status.DIVERGED, Status.CONVERGED, fit.status)
        return fit._replace(estimate=estimate, status=status), start
