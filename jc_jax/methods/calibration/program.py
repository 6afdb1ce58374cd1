"""One replicate of calibration, all of the paper's six steps, as one compiled program.

A `Kernel` maps the program over replicates, and the program maps over its imputations. Which pairs
step 1 fits, and which imputations follow, are arguments. So the same program gives the point
estimate too, in parts that threads can share.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int, UInt64

from jc_jax.methods.calibration import cox, draws, probit, series
from jc_jax.methods.calibration.conditional import ConditionalModel
from jc_jax.methods.calibration.early_slopes import SlopeLimit
from jc_jax.methods.calibration.effects import empirical_bayes
from jc_jax.methods.calibration.marginal import MarginalModel, SeriesMoments
from jc_jax.methods.calibration.outcome import FirstStep, Imputed
from jc_jax.methods.calibration.strata import EventStrata
from jc_jax.methods.two_stage import second_stage
from jc_jax.methods.two_stage.mixed import MixedMaximum, Termination
from jc_jax.methods.two_stage.pairwise import fitter
from jc_jax.methods.two_stage.pairwise.pooling import SubjectPool
from jc_jax.methods.two_stage.pairwise.projection import project, projected
from jc_jax.numerics.status import Status
from jc_jax.runtime import kernel, places


class ProgramPlan(NamedTuple):
    """The options on which the compiled code depends, besides the shapes of its inputs."""

    combine: str
    second_stage: str
    block: int
    """The number of subjects in a block."""
    width: int
    """The number of imputations that are vmapped together."""


class ProgramInputs(NamedTuple):
    """The arguments that all replicates share. Arrays over subjects are padded with zeros."""

    subjects: Int[Any, ""]
    columns: Float[Any, "columns padded"]
    strata: EventStrata
    pool: SubjectPool
    conditional: ConditionalModel
    slope_limit: SlopeLimit | None
    schedule: series.GridSchedule
    marginal: MarginalModel
    regression: second_stage.Regression
    times: cox.EventTimes | None
    """The exact event times, if the second stage is Cox's model."""
    hazard_start: Float[Any, " coefficients"]
    pairs: Int[Any, " 2"]
    """Step 1 fits the pairs from the first number up to the second. If that is no pair, its start
    is taken as its result.
    """
    imputations: Int[Any, ""]
    """The number of imputations to average."""


class ReplicateInputs(NamedTuple):
    """The arguments that set one replicate apart from the others."""

    counts: Int[Any, " padded"]
    """How often the resample draws each subject."""
    key: UInt64[Any, ""]
    """The key of the replicate's random numbers, from which each imputation takes a stream."""
    first_imputation: Int[Any, ""]


class Resample(NamedTuple):
    """A resample with a place for each copy of a subject, so that each draws a separate series."""

    counts: Int[Array, " padded"]
    """How often each subject of the study is drawn. The other arrays are by place."""
    stratum: Int[Array, " padded"]
    survived: Float[Array, " padded"]
    columns: Float[Array, "columns padded"]
    exposure: Float[Array, "intervals padded"]
    failed: Float[Array, "intervals padded"]

    @classmethod
    def of(cls, counts: Array, inputs: ProgramInputs) -> "Resample":
        """Copy the subjects into their places. The places that are left over hold zeros."""
        who, taken = places.occupants(counts), jnp.arange(len(counts)) < counts.sum()
        strata = inputs.strata
        arrays = strata.stratum, strata.survived, inputs.columns, strata.exposure, strata.failed
        return cls(counts, *(array[..., who] * taken for array in arrays))


def replicate(
    given: ReplicateInputs, inputs: ProgramInputs, plan: ProgramPlan
) -> tuple[FirstStep, Imputed]:
    """Run step 1 on a resample, and average steps 2 to 5 over its imputations."""
    first, source = fit_conditional(given.counts, inputs, plan)
    resample = Resample.of(given.counts, inputs)
    so_far = series.survival_so_far(resample.survived, first.survival)

    @jax.jit
    def impute(m: Array) -> Imputed:
        key = draws.bits(given.key, given.first_imputation + m)
        return analyse(draw(key, inputs, first, source, resample, so_far), resample, inputs, plan)

    def add(m: Array, total: Imputed, new: Imputed) -> Imputed:
        """Add imputation m to the total. The first one replaces the zeros that stand there."""
        return jax.tree.map(lambda a, b: jnp.where(m == 0, a, b), new, total.plus(new))

    def add_group(group: Array, total: Imputed) -> Imputed:
        """Add a group of `plan.width` imputations, leaving out any beyond the last."""
        if plan.width == 1:
            return add(group, total, impute(group))
        done = group * plan.width
        results = jax.vmap(impute)(done + jnp.arange(plan.width))
        used = jnp.minimum(plan.width, inputs.imputations - done)
        return lax.fori_loop(
            0, used, lambda j, t: add(done + j, t, kernel.block_of(results, j)), total
        )

    groups = (inputs.imputations + plan.width - 1) // plan.width
    zero = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), impute.eval_shape(groups))
    total = lax.fori_loop(0 * groups, groups, add_group, zero)
    return first, total.over(jnp.maximum(inputs.imputations, 1))


replicates = kernel.Kernel(replicate)


def fit_conditional(
    counts: Array, inputs: ProgramInputs, plan: ProgramPlan
) -> tuple[FirstStep, series.SeriesDistribution]:
    """Step 1: fit the markers given the event time, and derive the distribution to draw from."""
    conditional, sharing = inputs.conditional, inputs.strata.share(counts)

    def fit() -> MixedMaximum:
        task = conditional.task(inputs.pool.sample(counts, *conditional.random.shape), sharing)
        if plan.combine == "average":
            return fitter.average_pairs(task, plan.block, *inputs.pairs)
        return fitter.maximise_sum(task, plan.block)

    none = jnp.zeros(optimisations(len(conditional.random), plan.combine), int)
    model, termination = lax.cond(
        inputs.pairs[0] < inputs.pairs[1], fit, lambda: (conditional.start, Termination(none, none))
    )
    if conditional.groups > 1:  # A stratum that leads no group has no covariance of its own.
        model = model._replace(covariance=model.covariance[sharing.leader])
    pick = inputs.schedule.pick
    mended = project(pick @ model.covariance @ pick.T)
    first = FirstStep(
        model,
        sharing,
        inputs.strata.life_table(counts),
        termination,
        mended.smallest_eigenvalue.min(),
        mended.largest_change.max(),
    )
    path, covariance = model.fixed_effects, mended.covariance
    if inputs.slope_limit is not None:
        by_stratum = conditional.stratum_columns(len(inputs.columns), inputs.strata.number)
        path, whole, factor = inputs.slope_limit.apply(
            path, pick.T @ covariance @ pick, by_stratum, sharing.leader, first.survival
        )
        first, covariance = first._replace(slope_factor=factor), pick @ whole @ pick.T
    return first, series.SeriesDistribution.of(
        inputs.schedule, path, covariance, model.residual_variance
    )


def optimisations(markers: int, combine: str) -> int:
    """The number of fits behind one mixed model."""
    return len(fitter.pairs_of(markers)) if combine == "average" else 1


def draw(
    key: Array,
    inputs: ProgramInputs,
    first: FirstStep,
    source: series.SeriesDistribution,
    resample: Resample,
    so_far: Array,
) -> series.ReducedSeries:
    """Step 2: draw a stratum for each subject who lacks one, and then everyone's series.

    `so_far` is each subject's `series.survival_so_far`.
    """
    conditional, subjects = inputs.conditional, resample.counts.sum()
    stratum = series.draw_strata(draws.bits(key, 0), resample.stratum, so_far, first.survival)
    columns = conditional.expand(resample.columns, stratum, inputs.strata.number)
    group = stratum * (len(source.root) > 1)
    return series.draw_series(draws.bits(key, 1), inputs.schedule, source, columns, group, subjects)


def analyse(
    drawn: series.ReducedSeries, resample: Resample, inputs: ProgramInputs, plan: ProgramPlan
) -> Imputed:
    """Steps 3 to 5: fit the marginal model to drawn series, and then the hazard."""
    schedule, marginal, regression = inputs.schedule, inputs.marginal, inputs.regression
    columns = resample.columns[regression.path_columns]
    combine = marginal.average_pairs if plan.combine == "average" else marginal.maximise_sum
    averaged, termination = combine(schedule, SeriesMoments.of(drawn, columns))
    model, projection = projected(averaged, schedule.pick)
    effects = empirical_bayes(schedule, marginal.fixed, model, drawn.projection, columns)
    path = model.fixed_effects @ jnp.eye(len(resample.columns))[regression.path_columns]

    likelihood = None
    if inputs.times is not None:
        regressors = regression.regressors(resample.columns, effects.estimate)
        fit = cox.maximise(
            regression, inputs.times, resample.counts, resample.failed, path, regressors, plan.block
        )
        start = second_stage.starts(fit)
    else:
        likelihood = probit.calibrated(
            regression, path, effects, resample.columns, resample.exposure, resample.failed
        )
        fit, start = probit.maximise(
            regression, *likelihood, inputs.hazard_start, resample.counts.sum(), plan.block
        )
    diverging = jnp.asarray(fit.estimate.diverging)
    diverging /= jnp.linalg.norm(diverging).clip(1e-300)
    return Imputed(
        fit.estimate._replace(markers=model._replace(fixed_effects=path), diverging=diverging),
        termination,
        Termination(fit.status, fit.evaluations),
        (fit.status == int(Status.DIVERGED)).astype(int),
        projection.smallest_eigenvalue,
        projection.largest_change,
        start,
        likelihood if plan.second_stage == "sampled_probit" else None,
    )
