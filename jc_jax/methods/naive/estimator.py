"""The naive estimator: a mixed model of the visits, then a hazard on its fitted paths."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jc_jax.data.study import Study
from jc_jax.design import Design
from jc_jax.design.markers.summaries import Summaries
from jc_jax.design.parameters import MixedParameters
from jc_jax.likelihood.gaussian.marginal import marginal
from jc_jax.methods.base import Estimate, Estimator, Optimisation, Replicates
from jc_jax.methods.two_stage import second_stage
from jc_jax.methods.two_stage.mixed import GroupedModel, Termination
from jc_jax.methods.two_stage.pairwise import fitter
from jc_jax.methods.two_stage.pairwise.projection import CovarianceProjection, describe, projected
from jc_jax.methods.two_stage.pairwise.visits import VisitsModel
from jc_jax.numerics.status import Status
from jc_jax.runtime import kernel
from jc_jax.runtime.resources import Resources

_BLOCK = 512
"""The number of subjects whose scores one compiled call computes."""


def _score(model: Any, data: Summaries, columns: Any) -> Any:
    """Each subject's score B'V⁻¹(x − Bm). Their empirical Bayes effects are Σ times this."""
    mean, covariance = model.fixed_effects @ columns, model.covariance[:, :, None]
    return marginal(data, mean, covariance, model.residual_variance).score


_scores = kernel.Kernel(_score)


class NaiveEstimator(Estimator):
    """The naive two stages, bound to one study. A resample's counts serve as weights."""

    def __init__(self, design: Design, study: Study, seed: int, resources: Resources) -> None:
        second_stage.check_term(design)
        super().__init__(design, study, seed, resources)
        paths, cohort = design.paths, self.cohort
        self._model = VisitsModel(cohort.data, cohort.columns, paths.mean_maps, paths.random)
        self._regression = second_stage.Regression.of(design)
        self._first_start: GroupedModel | None = None
        self._hazard_start: np.ndarray | None = None

    @property
    def replicate_bytes(self) -> float:
        paths, (intervals, subjects) = self.design.paths, self.study.at_risk.shape
        rows = 8 * (paths.terms + paths.columns + intervals * (2 + len(self.cohort.varying)))
        return 4.0 * self._model.pool.table.nbytes + 8.0 * (rows * subjects + 10 * paths.terms**2)

    def point(self) -> Estimate:
        counts = np.ones((1, self.study.at_risk.shape[1]), dtype=int)
        model, termination, projection, fit = self._fit(counts, self.resources.workers)
        if (termination.status <= Status.STALLED).all():
            self._first_start = GroupedModel(*(array[0] for array in model))
        self._hazard_start = second_stage.warm_start(second_stage.starts(fit))
        names = fitter.pair_names(self.design.paths.markers)
        ends = zip(names, termination.status[0], termination.evaluations[0], strict=True)
        mended = describe(projection.smallest_eigenvalue, projection.largest_change)
        return Estimate(
            self.design.to_user(fit.estimate).map(lambda values: values[0]),
            (
                *(Optimisation("markers", name, Status(s), int(n)) for name, s, n in ends),
                Optimisation("hazard", "", Status(fit.status[0]), int(fit.evaluations[0])),
            ),
            details={"projections": [mended]},
            notes=(
                "This comparator ignores informative dropout and the error of the empirical Bayes "
                "values. Report method='calibration' or 'exact' instead.",
            ),
        )

    def replicates(self, numbers: Sequence[int], counts: np.ndarray) -> Replicates:
        _, termination, projection, fit = self._fit(counts, 1)
        status = np.maximum(termination.status.max(axis=1), fit.status)
        details = {"largest_projection": projection.largest_change}
        return Replicates(self.design.to_user(fit.estimate), status, details)

    def _fit(
        self, counts: np.ndarray, threads: int
    ) -> tuple[GroupedModel, Termination, CovarianceProjection, second_stage.HazardFit]:
        """Fit both stages to each sample, and give the pairs' average before its projection too."""
        design, pick = self.design, np.eye(self.design.paths.terms)[self._model.random.ravel()]
        averaged, termination = self._model.fit(counts, self.resources, self._first_start, threads)
        model, projection = projected(averaged, pick)
        columns = np.broadcast_to(self._model.columns, (len(counts), *self._model.columns.shape))
        fit = second_stage.fit_plain(
            design,
            counts[:, None] * self.study.exposure,
            self.study.failed,
            self._regression.matrix(model.fixed_effects),
            self._regression.regressors(columns, self._effects(model)),
            (design.hazard.varying, self.cohort.varying),
            self._hazard_start,
            self.resources,
        )
        fit = fit._replace(estimate=fit.estimate._replace(markers=model))
        return averaged, termination, projection, fit

    def _effects(self, model: MixedParameters) -> Float[np.ndarray, "samples random subjects"]:
        """The empirical Bayes effects, given all of each subject's markers."""
        subjects = self._model.columns.shape[1]
        padded = -(-subjects // _BLOCK) * _BLOCK
        arrays = (*self._model.data, self._model.columns)
        blocks = zip(*(kernel.in_blocks(a, padded, _BLOCK, lead=0) for a in arrays), strict=True)
        scores = [_scores(model, self.resources, (Summaries(*data), x)) for *data, x in blocks]
        covariance = model.covariance[:, self.design.paths.random.ravel()]
        return covariance @ np.concatenate(scores, axis=-1)[..., :subjects]
