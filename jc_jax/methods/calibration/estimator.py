"""The paper's six steps, for the data and for any number of resamples at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jc_jax.data.study import Study
from jc_jax.design import Design
from jc_jax.design.parameters import Mixed
from jc_jax.methods.base import Estimate, Estimator, Replicates, generator
from jc_jax.methods.calibration import Calibration, cox, memory, probit, series
from jc_jax.methods.calibration.conditional import ConditionalModel
from jc_jax.methods.calibration.effects import Effects, empirical_bayes
from jc_jax.methods.calibration.marginal import MarginalModel
from jc_jax.methods.calibration.outcome import (
    FirstStep,
    Imputations,
    average,
    point_estimate,
    replicate_details,
    worst_status,
)
from jc_jax.methods.calibration.strata import UNKNOWN, Strata
from jc_jax.methods.pairwise import fitter
from jc_jax.methods.pairwise.fitter import Grouped, Progress, Task
from jc_jax.methods.pairwise.pooling import Pool
from jc_jax.methods.pairwise.projection import Projection, project, projected
from jc_jax.methods.second_stage import HazardFit, check_term, effect_regressors, starts, warm_start
from jc_jax.numerics.status import Status
from jc_jax.resources import Resources


class Resample(NamedTuple):
    """Each copy of a subject in a place of its own, so that it draws its own series."""

    subject: np.ndarray
    columns: np.ndarray
    exposure: np.ndarray
    failed: np.ndarray


class CalibrationEstimator(Estimator):
    """See `Calibration`. Arrays have a first axis of samples."""

    def __init__(
        self, options: Calibration, design: Design, study: Study, seed: int, resources: Resources
    ) -> None:
        check_term(design)
        super().__init__(design, study, seed, resources)
        paths, self.options = design.paths, options
        subjects, by_cox = len(study.event), options.second_stage == "cox"
        self._error_bytes = memory.error_bytes(design, subjects, by_cox)
        memory.check_memory(design, self._error_bytes, self._plain_bytes, resources)
        self.schedule = series.Schedule(paths, design.hazard.grid)
        data, self.columns = self.cohort.data, self.cohort.columns
        self.strata = Strata(study, data, paths)
        self.pool = Pool(data, self.columns, self.strata.stratum, self.strata.stratum != UNKNOWN)
        self.conditional = ConditionalModel(options, paths, self.strata.count)
        shape = self.conditional.groups, self.conditional.columns
        self.marginal = MarginalModel(paths, self.schedule, shape)
        self._first_start: Grouped | None = None
        self._hazard_start: np.ndarray | None = None

    def point(self) -> Estimate:
        counts = np.ones((1, self.columns.shape[1]), dtype=int)
        first, imputations = self.run([0], counts, self.resources.workers)
        if (first.progress.status <= Status.STALLED).all():
            self._first_start = first.start
        self._hazard_start = warm_start(imputations.start[0])
        return point_estimate(self.options, self.design, self.strata, first, imputations)

    def replicates(self, numbers: Sequence[int], counts: np.ndarray) -> Replicates:
        first, imputations = self.run(numbers, counts)
        parameters = self.design.to_user(average(imputations.estimate))
        return Replicates(
            parameters, worst_status(first, imputations), replicate_details(first, imputations)
        )

    def run(
        self, numbers: Sequence[int], counts: np.ndarray, threads: int = 1
    ) -> tuple[FirstStep, Imputations]:
        """Steps 1 to 5. Step 6 is `average`."""
        first = self.fit_conditional(counts, threads)
        resample = self.expand(counts)
        generators = [generator(self.seed, "impute", number) for number in numbers]
        total = self.options.imputations
        step = self.resources.how_many(len(counts) * self._imputation_bytes, total)
        parts = []
        for done in range(0, total, step):
            count = min(step, total - done)
            drawn = [self.draw(generators, first, resample) for _ in range(count)]
            parts.append(self.analyse(drawn, resample, threads))
        return first, Imputations.join(parts)

    def fit_conditional(self, counts: np.ndarray, threads: int) -> FirstStep:
        """Step 1."""
        sharing = self.strata.share(counts)
        sample = self.pool.sample(counts)
        task = self.conditional.task(sample, sharing, self._first_start, self.pool.rows)
        model, progress = self._combine(task, None, threads)
        group = self.conditional.group_of(sharing)
        # The strata that lead no group have no covariance of their own.
        covariance = np.take_along_axis(
            model.covariance, group[:, : task.rows.group.shape[1], None, None], 1
        )
        random = self.design.paths.random.ravel()
        projection = project(covariance[..., random, :][..., random])
        root = np.zeros((*covariance.shape[:3], random.sum()))
        root[:, :, random] = projection.root
        return FirstStep(
            series.Source(model.path, root, np.sqrt(model.residual_variance)),
            model._replace(covariance=covariance),
            sharing,
            group,
            self.strata.life_table(counts, sharing.size),
            progress,
            projection.smallest_eigenvalue.min(axis=1),
            projection.largest_change.max(axis=1),
        )

    def expand(self, counts: np.ndarray) -> Resample:
        """Give each copy of a subject its own place."""
        subject = np.stack([np.repeat(np.arange(len(own)), own) for own in counts])
        arrays = self.columns, self.study.exposure, self.study.failed
        return Resample(subject, *(array[:, subject].swapaxes(0, 1) for array in arrays))

    def draw(
        self, generators: Sequence[np.random.Generator], first: FirstStep, resample: Resample
    ) -> series.Reduced:
        """Step 2, once for each sample."""
        strata, who = self.strata, resample.subject
        stratum = series.draw_strata(
            generators, strata.stratum[who], strata.survived[who], first.survival
        )
        columns = self.conditional.expand(resample.columns, stratum)
        group = np.take_along_axis(first.group, stratum, axis=1)
        drawn = series.draw_series(generators, self.schedule, first.source, columns, group)
        return series.reduce(self.schedule, drawn)

    def analyse(
        self, drawn: Sequence[series.Reduced], resample: Resample, threads: int = 1
    ) -> Imputations:
        """Steps 3 to 5, for some imputations of each sample together."""
        reduced = series.Reduced(*(np.concatenate(part) for part in zip(*drawn, strict=True)))
        resample = Resample(*(np.concatenate([array] * len(drawn)) for array in resample))
        paths = self.design.paths
        columns = resample.columns[:, paths.path_columns]
        model, progress, projection = self.fit_marginal(reduced, columns, threads)
        effects = empirical_bayes(
            paths, self.schedule, self.marginal.mean_maps, model, reduced.projection, columns
        )
        path = np.zeros((len(columns), paths.terms, paths.columns))
        path[..., paths.path_columns] = model.path
        fit, start = self.fit_hazard(path, effects, resample)
        found = Imputations(
            fit.estimate._replace(markers=model._replace(path=path)),
            progress,
            Progress(fit.status, fit.evaluations),
            projection.smallest_eigenvalue,
            projection.largest_change,
            start,
        )
        return found.by_sample(len(drawn))

    def fit_marginal(
        self, reduced: series.Reduced, columns: np.ndarray, threads: int
    ) -> tuple[Mixed, Progress, Projection]:
        """Step 3."""
        random = np.flatnonzero(self.design.paths.random)
        moments = self.marginal.moments(reduced, columns)
        model = self.marginal.closed_form(moments, reduced.leftover)
        indefinite = np.linalg.eigvalsh(model.covariance[:, 0, random[:, None], random])[:, 0] < 0
        unsolved = self.marginal.unsolved(model, indefinite)
        if self.options.combine == "pseudo_likelihood":
            unsolved = (indefinite | unsolved.any(axis=1))[:, None]
        progress = Progress(*np.zeros((2, *unsolved.shape), dtype=int))
        if (some := unsolved.any(axis=1)).any():
            start = Grouped(*(array[some] for array in model))
            task = self.marginal.task(moments[some], reduced.leftover[some], start)
            fitted, ended = self._combine(task, unsolved[some], threads)
            model.path[some] = fitted.path[..., : columns.shape[1]]
            model.covariance[some] = fitted.covariance[:, :1]
            model.residual_variance[some] = fitted.residual_variance
            progress.status[some], progress.evaluations[some] = ended
        mended, projection = projected(model, self.design.paths.random)
        return mended, progress, projection

    def fit_hazard(
        self, path: np.ndarray, effects: Effects, resample: Resample
    ) -> tuple[HazardFit, np.ndarray]:
        """Step 5, with a start for later samples: NaN where the fit gives none."""
        if self.options.second_stage == "cox":
            regressors = effect_regressors(self.design, resample.columns, effects.estimate)
            fit = cox.maximise(
                self.design, self.study, resample.subject, path, regressors, self.resources
            )
            return fit, starts(fit)
        rows, terms = probit.calibrated(
            self.design, path, effects, resample.columns, resample.exposure, resample.failed
        )
        return probit.maximise(self.design, rows, terms, self._hazard_start, self.resources)

    def _combine(
        self, task: Task, unsolved: np.ndarray | None, threads: int
    ) -> tuple[Grouped, Progress]:
        if self.options.combine == "pseudo_likelihood":
            return fitter.maximise_sum(task, self.resources)
        return fitter.average_pairs(task, self.resources, unsolved, threads)

    @property
    def _imputation_bytes(self) -> float:
        return self._plain_bytes + self._error_bytes

    @property
    def _plain_bytes(self) -> float:
        """Those of one imputation, without the error of its effects."""
        paths = self.design.paths
        rows = 6 * paths.terms + 8 * len(self.design.hazard.grid) + 4 * paths.columns
        if self.options.second_stage == "cox":
            rows += 8 * len(self.design.hazard.labels) * (paths.terms + paths.columns)
        return 8.0 * (rows * len(self.study.event) + 20 * paths.terms**2)

    @property
    def replicate_bytes(self) -> float:
        paths, model = self.design.paths, self.conditional
        drawing = 3 * self.schedule.basis[..., 0].size + 2 * model.columns + 4 * paths.terms
        maps = len(paths.markers) * (paths.width * model.columns) ** 2
        kept = (8 * model.groups + 4 * self.options.imputations) * paths.terms**2
        subjects = self.columns.shape[1]
        return (
            6 * self.pool.nbytes + self._imputation_bytes + 8.0 * (drawing * subjects + maps + kept)
        )
