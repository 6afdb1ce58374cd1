"""The second stage: fitting the discrete hazard to values that stand in for the true paths."""

from typing import NamedTuple

import numpy as np

from jc_jax.design import Design
from jc_jax.design.parameters import StandardParameters
from jc_jax.errors import DataError
from jc_jax.likelihood import divergence
from jc_jax.methods.two_stage import hazard
from jc_jax.methods.two_stage.maximum import HazardMaximum
from jc_jax.numerics.status import Status
from jc_jax.runtime import kernel
from jc_jax.runtime.arrays import Array, Float, namespace
from jc_jax.runtime.resources import Resources


class HazardFit(NamedTuple):
    """A fitted hazard. Outside compiled code, each field may have a first axis of samples."""

    estimate: StandardParameters
    log_likelihood: Array
    status: Array
    evaluations: Array


def check_term(design: Design) -> None:
    """Refuse a model of the event with more to it than a link, which this stage would ignore."""
    if not design.link_alone:
        raise DataError(
            "This method fits only a hazard for each interval, and the model of the event is "
            f"{type(design.term).__name__}. Use method='exact' or 'bayes'."
        )


def fit_plain(
    design: Design,
    weight: Float[np.ndarray, "samples intervals subjects"],
    failed: np.ndarray,
    matrix: np.ndarray,
    regressors: np.ndarray,
    varying: tuple[np.ndarray, np.ndarray],
    start: np.ndarray | None,
    resources: Resources,
) -> HazardFit:
    """Fit the hazard to each sample, taking the markers' values as free of error.

    The arrays are those of `hazard.PersonPeriods` and `hazard.SharedDesign`: `matrix` is the
    design, and `varying` holds `pick` and the varying values. Only `weight` needs the axis of
    samples. With no `start`, each fit begins at a constant hazard.
    """

    def per_sample(array: np.ndarray, axes: int) -> np.ndarray:
        return np.broadcast_to(array, (samples, *array.shape[-axes:]))

    (samples, intervals, subjects), (pick, values) = weight.shape, varying
    at_risk, events = weight.sum(axis=-1), (weight * failed).sum(axis=-1)
    pinned, informative = divergence.pin_baselines(design.hazard.baseline, at_risk, events)
    if not informative.all():
        weight = weight * informative[..., None]
    if start is None:
        start = design.flat_hazard(events.sum(axis=-1) / at_risk.sum(axis=-1).clip(1))
    no_products = np.zeros((samples, 0, subjects))
    regressors, values = per_sample(regressors, 2), per_sample(values, 3)
    rows = regressors, values, no_products, weight, per_sample(failed, 2)
    no_error = np.zeros((samples, len(pick), len(pick), intervals, 0))
    padded = kernel.capacity(subjects)
    size = kernel.block_size(padded)
    problem = hazard.HazardProblem(
        hazard.PersonPeriods(*(kernel.in_blocks(array, padded, size) for array in rows)),
        np.full(samples, -(-subjects // size)),
        hazard.SharedDesign(per_sample(matrix, 3), per_sample(pick, 2), no_error),
        np.broadcast_to(start, pinned.shape),
    )
    link, causes = design.hazard.link, len(design.hazard.causes)
    return judge(hazard.solve(problem, resources, link=link, causes=causes), pinned)


def judge(fitted: HazardMaximum, pinned: Array) -> HazardFit:
    """Check whether an optimiser stopped at a sound maximum or on its way to infinity.

    `pinned` is from `divergence.pin_baselines`. The result records any direction of divergence, and
    then has the status DIVERGED.
    """
    theta = fitted.coefficients
    diverging, unknown = divergence.directions(theta, fitted.information, fitted.gram, pinned)
    diverged = diverging.any(axis=-1) & (fitted.status != int(Status.NOT_FINITE))
    theta = divergence.with_finite_limits(theta, pinned)
    estimate = StandardParameters(theta, diverging=diverging, unknown=unknown, pinned=pinned)
    status = namespace(theta).where(diverged, int(Status.DIVERGED), fitted.status)
    return HazardFit(estimate, fitted.log_likelihood, status, fitted.evaluations)


def starts(fit: HazardFit) -> Array:
    """Each sample's coefficients, or NaN where they are too far out to start another fit from."""
    sound = (fit.status == int(Status.CONVERGED))[..., None] & (fit.estimate.pinned == 0)
    return namespace(sound).where(sound, fit.estimate.hazard, np.nan)


def warm_start(candidates: np.ndarray) -> np.ndarray | None:
    """The start for fits to resamples: the mean of those `starts` that have no NaN, or None."""
    usable = candidates[np.isfinite(candidates).all(axis=1)]
    return usable.mean(axis=0) if len(usable) else None


class Regression(NamedTuple):
    """The hazard's design as dense arrays, for a regression on estimated random effects.

    For a subject with covariates d and random effects γ, coefficient j multiplies

        level[j]·d + mⱼ (mean_loading[j]·path·d + loading[j]·γ),

    where `path` holds the markers' fixed effects. The multiplier mⱼ is 1 or, for an interaction, a
    linear function of d. All this is linear in a few `regressors`, with the weights that `matrix`
    gives, so a fit need not form a row for every person-period.
    """

    level: Float[Array, "coefficients times columns"]
    mean_loading: Float[Array, "coefficients times terms"]
    loading: Float[Array, "coefficients times random"]
    multipliers: Float[Array, "multipliers columns"]
    uses: Float[Array, "multipliers coefficients"]
    """1 in the row of each coefficient's multiplier."""
    path_columns: Array
    """The positions of the columns on which some marker's mean depends."""
    baseline: Array

    @classmethod
    def of(cls, design: Design, time: np.ndarray | None = None) -> "Regression":
        """The design in each of the grid's intervals or, if `time` is given, at those times."""
        hazard, paths = design.hazard, design.paths
        level, mean_loading, loading = hazard.level, hazard.mean_loading, hazard.loading
        if time is not None:
            (cause,) = hazard.causes
            level = level[:, hazard.interval_of(time)]
            mean_loading, loading = cause.loadings_at(time)
        return cls(
            level,
            mean_loading.dense(len(level)),
            loading.dense(len(level))[:, :, paths.random.ravel()],
            hazard.multipliers,
            np.eye(len(hazard.multipliers))[:, hazard.multiplier],
            paths.path_columns,
            hazard.baseline,
        )

    def regressors(
        self,
        columns: Float[Array, "... columns subjects"],
        effects: Float[Array, "... random subjects"],
    ) -> Float[Array, "... regressors subjects"]:
        """Stack each subject's regressors: d, γ, and their products with the interactions' m."""
        multipliers = [(row @ columns)[..., None, :] for row in self.multipliers[1:]]
        products = [multiplier * effects for multiplier in multipliers]
        moved = [multiplier * columns[..., self.path_columns, :] for multiplier in multipliers]
        return namespace(effects).concatenate([columns, effects, *products, *moved], axis=-2)

    def matrix(
        self, path: Float[Array, "... terms columns"]
    ) -> Float[Array, "... coefficients times regressors"]:
        """The weight that each coefficient gives each of the `regressors`, at each time."""
        xp, lead = namespace(path), path.shape[:-2]
        mean = self.mean_loading.reshape(-1, path.shape[-2]) @ path
        mean = mean.reshape(*lead, *self.level.shape)
        random = xp.broadcast_to(self.loading, (*lead, *self.loading.shape))
        uses = list(self.uses[:, :, None, None])
        parts = [self.level + uses[0] * mean, *(use * random for use in uses)]
        parts += [use * mean[..., self.path_columns] for use in uses[1:]]
        return xp.concatenate(parts, axis=-1)
