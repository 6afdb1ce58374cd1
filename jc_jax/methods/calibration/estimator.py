"""The paper's estimator, which hands its study and its replicates to one compiled program."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jc_jax.data.study import Study
from jc_jax.design import Design
from jc_jax.methods.base import Estimate, Estimator, Replicates, generator
from jc_jax.methods.calibration import Calibration, cox, memory, program
from jc_jax.methods.calibration.conditional import ConditionalModel
from jc_jax.methods.calibration.early_slopes import SlopeLimit
from jc_jax.methods.calibration.marginal import MarginalModel
from jc_jax.methods.calibration.outcome import (
    FirstStep,
    Imputed,
    point_estimate,
    replicate_details,
    worst_status,
)
from jc_jax.methods.calibration.program import Inputs, Lane, Plan
from jc_jax.methods.calibration.series import Schedule
from jc_jax.methods.calibration.strata import UNKNOWN, Strata
from jc_jax.methods.two_stage.pairwise import fitter
from jc_jax.methods.two_stage.pairwise.fitter import Grouped, Progress
from jc_jax.methods.two_stage.pairwise.pooling import Pool
from jc_jax.methods.two_stage.second_stage import Regression, check_term, warm_start
from jc_jax.numerics.status import Status
from jc_jax.runtime import kernel, places
from jc_jax.runtime.resources import Resources
from jc_jax.runtime.threads import in_threads
from jc_jax.runtime.width import at_width, width


class CalibrationEstimator(Estimator):
    """See `Calibration`."""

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
        schedule = Schedule.of(paths, design.hazard.grid)
        data, columns = self.cohort.data, self.cohort.columns
        self.strata = Strata.of(study, data, paths)
        stratum = self.strata.stratum[:subjects]
        rate = (study.exposure * study.failed).sum() / study.exposure.sum().clip(1)
        self.inputs = Inputs(
            np.int64(subjects),
            places.padded(columns),
            self.strata,
            Pool.of(data, columns, stratum, stratum != UNKNOWN),
            ConditionalModel.of(options, paths, self.strata.number),
            SlopeLimit.of(paths, design.hazard.grid) if options.early_slopes == "limited" else None,
            schedule,
            MarginalModel.of(paths, schedule),
            Regression.of(design),
            cox.Times.of(design, study) if by_cox else None,
            design.flat_hazard(np.asarray(rate)),
            np.array([0, program.optimisations(len(paths.markers), options.combine)]),
            np.int64(options.imputations),
        )

    def point(self) -> Estimate:
        first, each = self.impute(self.fit_conditional(), range(self.options.imputations))
        if (first.progress.status <= Status.STALLED).all():
            self.inputs = self._starting_at(first.model)
        if (start := warm_start(each.start)) is not None:
            self.inputs = self.inputs._replace(hazard_start=start)
        return point_estimate(self.options, self.design, self.strata, first, each)

    def replicates(self, numbers: Sequence[int], counts: np.ndarray) -> Replicates:
        first, imputed = self.run(self.lanes(numbers, counts), self.inputs)
        parameters = self.design.to_user(imputed.estimate)
        return Replicates(
            parameters, worst_status(first, imputed), replicate_details(first, imputed)
        )

    def fit_conditional(self) -> tuple[Grouped, Progress]:
        """Step 1 for the data as they are. Threads share its pairs."""
        lane = self._whole([0])

        def fit(pairs: np.ndarray) -> tuple[Grouped, Progress]:
            first, _ = self.run(lane, self.inputs._replace(pairs=pairs, imputations=np.int64(0)))
            return _only((first.model, first.progress))

        return fitter.share_out(fit, self.inputs.pairs[1], self._threads)

    def impute(
        self, fitted: tuple[Grouped, Progress], imputations: Sequence[int]
    ) -> tuple[FirstStep, Imputed]:
        """Steps 2 to 5 for the data as they are, with a first axis of these imputations."""
        inputs = self._starting_at(fitted[0])
        inputs = inputs._replace(pairs=np.zeros(2, dtype=int), imputations=np.int64(1))
        most = self.resources.how_many(self.inputs.columns[0].nbytes, 1024)
        count = max(min(self._threads, len(imputations)), -(-len(imputations) // most))

        def run(some: np.ndarray) -> tuple[FirstStep, Imputed]:
            first, each = self.run(self._whole(some), inputs)
            return _only(first), each

        firsts, parts = zip(
            *in_threads(run, np.array_split(imputations, count), self._threads), strict=True
        )
        each = jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
        return firsts[0]._replace(progress=fitted[1]), each

    def analyse(self, series: Float[np.ndarray, "samples markers times subjects"]) -> Imputed:
        """Steps 3 to 5 on standardised series that were drawn elsewhere, to compare programs."""
        reduced = self.inputs.schedule.reduce(series)
        lanes = reduced._replace(projection=places.padded(reduced.projection))
        return program.analyses(lanes, self.resources, (self.inputs,), plan=self.plan)

    def lanes(self, numbers: Sequence[int], counts: np.ndarray) -> Lane:
        """Those of some replicates."""
        padded = np.zeros((len(numbers), self.inputs.columns.shape[1]), dtype=int)
        padded[:, : self.inputs.subjects] = counts
        keys = [generator(self.seed, "impute", r).bit_generator.random_raw() for r in numbers]
        return Lane(padded, np.array(keys, np.uint64), np.zeros(len(numbers), dtype=int))

    def run(self, lanes: Lane, inputs: Inputs) -> tuple[FirstStep, Imputed]:
        """Call the program. The results have a first axis of lanes."""
        resources = at_width(self.resources, self.replicate_bytes)
        return program.replicates(lanes, resources, (inputs,), plan=self.plan)

    @property
    def plan(self) -> Plan:
        """For the device of the calling thread."""
        options, block = self.options, kernel.block_size(self.inputs.columns.shape[1])
        together = min(width(self.resources, self._imputation_bytes), options.imputations)
        return Plan(options.combine, options.second_stage, block, together)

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
        """Those that share the point estimate."""
        on_cpu = kernel.device().platform == "cpu"
        return self.resources.workers if on_cpu else 1

    def _starting_at(self, model: Grouped) -> Inputs:
        return self.inputs._replace(conditional=self.inputs.conditional._replace(start=model))

    def _whole(self, imputations: Sequence[int] | np.ndarray) -> Lane:
        """A lane of the data as they are, for each of these imputations."""
        lane = self.lanes([0], np.ones(1, dtype=int))
        lanes = Lane(*(np.repeat(array, len(imputations), axis=0) for array in lane))
        return lanes._replace(first_imputation=np.array(imputations))


def _only(lanes: Any) -> Any:
    """The first lane. A view would keep the room for all the others."""
    return jax.tree.map(lambda array: array[0].copy(), lanes)
