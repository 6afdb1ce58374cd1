"""The paper's estimator, which hands its study and its replicates to one compiled program."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jc_jax.data.study import Study
from jc_jax.design import Design
from jc_jax.methods.base import Estimate, Estimator, Replicates, generator
from jc_jax.methods.calibration import Calibration, cox, memory, program
from jc_jax.methods.calibration.conditional import ConditionalModel
from jc_jax.methods.calibration.early_slopes import SlopeLimit
from jc_jax.methods.calibration.marginal import MarginalModel
from jc_jax.methods.calibration.outcome import FirstStep, Imputed, as_replicates, point_estimate
from jc_jax.methods.calibration.program import ProgramInputs, ProgramPlan, ReplicateInputs
from jc_jax.methods.calibration.series import GridSchedule
from jc_jax.methods.calibration.strata import UNKNOWN, EventStrata
from jc_jax.methods.two_stage.mixed import GroupedModel, MixedMaximum
from jc_jax.methods.two_stage.pairwise import fitter
from jc_jax.methods.two_stage.pairwise.pooling import SubjectPool
from jc_jax.methods.two_stage.second_stage import Regression, check_term, warm_start
from jc_jax.numerics.status import Status
from jc_jax.runtime import kernel, places
from jc_jax.runtime.resources import Resources
from jc_jax.runtime.threads import in_threads


class CalibrationEstimator(Estimator):
    """Regression calibration, bound to one study.

    It lays the study out as `ProgramInputs` once. The point estimate runs the program in parts that
    threads share: first step 1 by ranges of pairs, then the imputations one by one. Each bootstrap
    replicate runs the whole program, starting from the point estimate.
    """

    def __init__(
        self, options: Calibration, design: Design, study: Study, seed: int, resources: Resources
    ) -> None:
        check_term(design)
        super().__init__(design, study, seed, resources)
        paths, self.options = design.paths, options
        subjects, by_cox = len(study.event), options.second_stage == "cox"
        error_bytes = memory.error_bytes(design, subjects, by_cox)
        plain_bytes = memory.plain_bytes(design, places.capacity(subjects), by_cox)
        memory.check_memory(design, error_bytes, plain_bytes, resources)
        self._imputation_bytes = plain_bytes + error_bytes
        schedule = GridSchedule.of(paths, design.hazard.grid)
        data, columns = self.cohort.data, self.cohort.columns
        self.strata = EventStrata.of(study, data, paths)
        stratum = self.strata.stratum[:subjects]
        rate = (study.exposure * study.failed).sum() / study.exposure.sum().clip(1)
        self.inputs = ProgramInputs(
            np.int64(subjects),
            places.padded(columns),
            self.strata,
            SubjectPool.of(data, columns, stratum, stratum != UNKNOWN),
            ConditionalModel.of(options, paths, self.strata.number),
            SlopeLimit.of(paths, design.hazard.grid) if options.early_slopes == "limited" else None,
            schedule,
            MarginalModel.of(paths, schedule),
            Regression.of(design),
            cox.EventTimes.of(design, study) if by_cox else None,
            design.flat_hazard(np.asarray(rate)),
            np.array([0, program.optimisations(len(paths.markers), options.combine)]),
            np.int64(options.imputations),
        )

    def point(self) -> Estimate:
        first, imputed = self.impute(self.fit_conditional(), range(self.options.imputations))
        if (first.termination.status <= Status.STALLED).all():
            self.inputs = self._starting_at(first.model)
        if (start := warm_start(imputed.start)) is not None:
            self.inputs = self.inputs._replace(hazard_start=start)
        return point_estimate(self.options, self.design, self.strata, first, imputed)

    def replicates(self, numbers: Sequence[int], counts: np.ndarray) -> Replicates:
        return as_replicates(self.design, *self.run(self.batch(numbers, counts), self.inputs))

    def fit_conditional(self) -> MixedMaximum:
        """Run step 1 on the data as they are, with its pairs shared among the threads."""
        whole = self._whole([0])

        def fit(pairs: np.ndarray) -> MixedMaximum:
            first, _ = self.run(whole, self.inputs._replace(pairs=pairs, imputations=np.int64(0)))
            return _only((first.model, first.termination))

        return fitter.share_out(fit, self.inputs.pairs[1], self._threads)

    def impute(self, fitted: MixedMaximum, imputations: Sequence[int]) -> tuple[FirstStep, Imputed]:
        """Run steps 2 to 5 on the data as they are, given the result of `fit_conditional`.

        The second result has a first axis with an entry for each of the numbered `imputations`.
        """
        model, termination = fitted
        inputs = self._starting_at(model)
        inputs = inputs._replace(pairs=np.zeros(2, dtype=int), imputations=np.int64(1))
        most = self.resources.how_many(self.inputs.columns[0].nbytes, 1024)
        count = max(min(self._threads, len(imputations)), -(-len(imputations) // most))

        def run(numbers: np.ndarray) -> tuple[FirstStep, Imputed]:
            first, imputed = self.run(self._whole(numbers), inputs)
            return _only(first), imputed

        results = in_threads(run, np.array_split(imputations, count), self._threads)
        firsts, parts = zip(*results, strict=True)
        imputed = jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
        return firsts[0]._replace(termination=termination), imputed

    def batch(self, numbers: Sequence[int], counts: np.ndarray) -> ReplicateInputs:
        """The program's arguments for some numbered replicates, which draw these `counts`."""
        padded = np.zeros((len(numbers), self.inputs.columns.shape[1]), dtype=int)
        padded[:, : self.inputs.subjects] = counts
        keys = [generator(self.seed, "impute", r).bit_generator.random_raw() for r in numbers]
        return ReplicateInputs(padded, np.array(keys, np.uint64), np.zeros(len(numbers), dtype=int))

    def run(self, batch: ReplicateInputs, inputs: ProgramInputs) -> tuple[FirstStep, Imputed]:
        """Call the program. The results have a first axis with an entry for each of the batch."""
        resources = kernel.at_width(self.resources, self.replicate_bytes)
        return program.replicates(batch, resources, (inputs,), plan=self.plan)

    @property
    def plan(self) -> ProgramPlan:
        """The program's static options, for the device of the calling thread."""
        options, block = self.options, kernel.block_size(self.inputs.columns.shape[1])
        together = kernel.replicate_width(self.resources, self._imputation_bytes)
        together = min(together, options.imputations)
        return ProgramPlan(options.combine, options.second_stage, block, together)

    @property
    def replicate_bytes(self) -> float:
        paths, (_, terms, columns) = self.design.paths, self.inputs.conditional.allowed.shape
        groups, padded = self.inputs.conditional.groups, self.inputs.columns.shape[1]
        maps = len(paths.markers) * (terms * columns) ** 2
        rest = 2 * (columns + groups) * padded + maps + 12 * groups * paths.terms**2
        imputations = self.plan.width * self._imputation_bytes
        return 3.0 * self.inputs.pool.table.nbytes + 8.0 * rest + imputations

    @property
    def _threads(self) -> int:
        """The number of threads that share the point estimate."""
        return self.resources.workers if kernel.on_cpu() else 1

    def _starting_at(self, model: GroupedModel) -> ProgramInputs:
        """The inputs with `model` as the start of step 1, or as its result if no pair is fitted."""
        return self.inputs._replace(conditional=self.inputs.conditional._replace(start=model))

    def _whole(self, imputations: Sequence[int] | np.ndarray) -> ReplicateInputs:
        """A batch that holds the data as they are, once for each of these imputations."""
        whole = self.batch([0], np.ones(1, dtype=int))
        batch = jax.tree.map(lambda array: np.repeat(array, len(imputations), axis=0), whole)
        return batch._replace(first_imputation=np.array(imputations))


def _only(results: Any) -> Any:
    """Copy the first entry of each array. A view would keep all the others in memory."""
    return jax.tree.map(lambda array: array[0].copy(), results)
