"""One replicate as one compiled program: the resample, and then the paper's six steps.

A `Kernel` vmaps it over replicates, and it vmaps its own imputations. Which pairs step 1 fits,
and which imputations follow, are arguments. So the same program gives the point estimate too,
in parts that threads can share.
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
from jc_jax.methods.calibration.marginal import MarginalModel, Moments
from jc_jax.methods.calibration.outcome import FirstStep, Imputed
from jc_jax.methods.calibration.strata import Strata
from jc_jax.methods.two_stage import second_stage
from jc_jax.methods.two_stage.pairwise import fitter
from jc_jax.methods.two_stage.pairwise.fitter import Grouped, Progress
from jc_jax.methods.two_stage.pairwise.pooling import Pool
from jc_jax.methods.two_stage.pairwise.projection import project, projected
from jc_jax.numerics.status import Status
from jc_jax.runtime import kernel, places


class Plan(NamedTuple):
    """What the compiled code depends on, besides the shapes of the `Inputs`."""

    combine: str
    second_stage: str
    block: int
    """Subjects in a block."""
    width: int
    """Imputations that are vmapped together."""


class Inputs(NamedTuple):
    """What all replicates share."""

    subjects: Int[Any, ""]
    columns: Float[Any, "columns padded"]
    strata: Strata
    pool: Pool
    conditional: ConditionalModel
    slope_limit: SlopeLimit | None
    schedule: series.Schedule
    marginal: MarginalModel
    regression: second_stage.Regression
    times: cox.Times | None
    hazard_start: Float[Any, " coefficients"]
    pairs: Int[Any, " 2"]
    """Step 1 fits the first of these up to the second. If that is none, its start stands."""
    imputations: Int[Any, ""]


class Lane(NamedTuple):
    """What sets one replicate apart."""

    counts: Int[Any, " padded"]
    """How often each subject appears."""
    key: UInt64[Any, ""]
    first_imputation: Int[Any, ""]


class Resample(NamedTuple):
    """Each copy of a subject in a place of its own, so that it draws its own series."""

    counts: Int[Array, " padded"]
    stratum: Int[Array, " padded"]
    survived: Float[Array, " padded"]
    columns: Float[Array, "columns padded"]
    exposure: Float[Array, "intervals padded"]
    failed: Float[Array, "intervals padded"]

    @classmethod
    def of(cls, counts: Array, inputs: Inputs) -> "Resample":
        """The places that are left over hold zeros."""
        who, taken = places.occupants(counts), jnp.arange(len(counts)) < counts.sum()
        strata = inputs.strata
        arrays = strata.stratum, strata.survived, inputs.columns, strata.exposure, strata.failed
        return cls(counts, *(array[..., who] * taken for array in arrays))


def replicate(lane: Lane, inputs: Inputs, plan: Plan) -> tuple[FirstStep, Imputed]:
    """Step 1, and the average over the imputations of steps 2 to 5."""
    counts = lane.counts
    first, source = fit_conditional(counts, inputs, plan)
    resample = Resample.of(counts, inputs)
    so_far = series.survival_so_far(resample.survived, first.survival)

    @jax.jit
    def impute(m: Array) -> Imputed:
        key = draws.bits(lane.key, lane.first_imputation + m)
        return analyse(draw(key, inputs, first, source, resample, so_far), resample, inputs, plan)

    def add(m: Array, total: Imputed, new: Imputed) -> Imputed:
        return jax.tree.map(lambda a, b: jnp.where(m == 0, a, b), new, total.plus(new))

    def add_group(group: Array, total: Imputed) -> Imputed:
        if plan.width == 1:
            return add(group, total, impute(group))
        done = group * plan.width
        each = jax.vmap(impute)(done + jnp.arange(plan.width))
        used = jnp.minimum(plan.width, inputs.imputations - done)
        return lax.fori_loop(
            0, used, lambda j, t: add(done + j, t, kernel.block_of(each, j)), total
        )

    groups = (inputs.imputations + plan.width - 1) // plan.width
    zero = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), impute.eval_shape(groups))
    total = lax.fori_loop(0 * groups, groups, add_group, zero)
    return first, total.over(jnp.maximum(inputs.imputations, 1))


replicates = kernel.Kernel(replicate)


def fit_conditional(counts: Array, inputs: Inputs, plan: Plan) -> tuple[FirstStep, series.Source]:
    """Step 1."""
    conditional, sharing = inputs.conditional, inputs.strata.share(counts)

    def fit() -> tuple[Grouped, Progress]:
        task = conditional.task(inputs.pool.sample(counts, *conditional.random.shape), sharing)
        if plan.combine == "average":
            return fitter.average_pairs(task, plan.block, *inputs.pairs)
        return fitter.maximise_sum(task, plan.block)

    none = jnp.zeros(optimisations(len(conditional.random), plan.combine), int)
    model, progress = lax.cond(
        inputs.pairs[0] < inputs.pairs[1], fit, lambda: (conditional.start, Progress(none, none))
    )
    if conditional.groups > 1:  # A stratum that leads no group has no covariance of its own.
        model = model._replace(covariance=model.covariance[sharing.leader])
    pick = inputs.schedule.pick
    mended = project(pick @ model.covariance @ pick.T)
    first = FirstStep(
        model,
        sharing,
        inputs.strata.life_table(counts),
        progress,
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
    return first, series.Source.of(inputs.schedule, path, covariance, model.residual_variance)


def optimisations(markers: int, combine: str) -> int:
    """The number of fits behind one mixed model."""
    return len(fitter.pairs_of(markers)) if combine == "average" else 1


def draw(
    key: Array,
    inputs: Inputs,
    first: FirstStep,
    source: series.Source,
    resample: Resample,
    so_far: Array,
) -> series.Reduced:
    """Step 2."""
    conditional, subjects = inputs.conditional, resample.counts.sum()
    stratum = series.draw_strata(draws.bits(key, 0), resample.stratum, so_far, first.survival)
    columns = conditional.expand(resample.columns, stratum, inputs.strata.number)
    group = stratum * (len(source.root) > 1)
    return series.draw_series(draws.bits(key, 1), inputs.schedule, source, columns, group, subjects)


def analyse(drawn: series.Reduced, resample: Resample, inputs: Inputs, plan: Plan) -> Imputed:
    """Steps 3 to 5."""
    schedule, marginal, regression = inputs.schedule, inputs.marginal, inputs.regression
    columns = resample.columns[regression.path_columns]
    combine = marginal.average_pairs if plan.combine == "average" else marginal.maximise_sum
    averaged, progress = combine(schedule, Moments.of(drawn, columns))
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
        progress,
        Progress(fit.status, fit.evaluations),
        (fit.status == int(Status.DIVERGED)).astype(int),
        projection.smallest_eigenvalue,
        projection.largest_change,
        start,
        likelihood if plan.second_stage == "sampled_probit" else None,
    )


def analyse_everyone(drawn: series.Reduced, inputs: Inputs, plan: Plan) -> Imputed:
    counts = (jnp.arange(inputs.columns.shape[1]) < inputs.subjects).astype(int)
    return analyse(drawn, Resample.of(counts, inputs), inputs, plan)


analyses = kernel.Kernel(analyse_everyone)
