"""Fitting the discrete hazard to values that stand in for the true paths, for many samples."""

from typing import NamedTuple

import numpy as np

from jc_jax.design import Design
from jc_jax.design.parameters import StandardParameters
from jc_jax.errors import DataError
from jc_jax.likelihood import divergence
from jc_jax.methods.two_stage import hazard
from jc_jax.numerics.status import Status
from jc_jax.runtime import kernel
from jc_jax.runtime.arrays import Array, Float, namespace
from jc_jax.runtime.resources import Resources


class HazardFit(NamedTuple):
    """Outside a kernel, each field has a first axis of samples."""

    estimate: StandardParameters
    log_likelihood: Array
    status: Array
    evaluations: Array


def check_term(design: Design) -> None:
    """Refuse a term that a second stage would leave out without a word."""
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
    """Fit each sample to values that are taken as exact. `varying` is a `pick` and its rows.

    Only `weight` needs the axis of samples.
    """

    def each(array: np.ndarray, axes: int) -> np.ndarray:
        return np.broadcast_to(array, (samples, *array.shape[-axes:]))

    (samples, intervals, subjects), (pick, values) = weight.shape, varying
    at_risk, events = weight.sum(axis=-1), (weight * failed).sum(axis=-1)
    pinned, informative = divergence.pin_baselines(design.hazard, at_risk, events)
    if not informative.all():
        weight = weight * informative[..., None]
    if start is None:
        start = design.flat_hazard(events.sum(axis=-1) / at_risk.sum(axis=-1).clip(1))
    no_products = np.zeros((samples, 0, subjects))
    rows = hazard.Rows(each(regressors, 2), each(values, 3), no_products, weight, each(failed, 2))
    no_error = np.zeros((samples, len(pick), len(pick), intervals, 0))
    padded = kernel.capacity(subjects)
    size = kernel.block_size(padded)
    problem = hazard.Problem(
        hazard.Rows(*(kernel.in_blocks(array, padded, size) for array in rows)),
        np.full(samples, -(-subjects // size)),
        hazard.Terms(each(matrix, 3), each(pick, 2), no_error),
        np.broadcast_to(start, pinned.shape),
    )
    fitted = hazard.solve(
        problem, resources, link=design.hazard.link, causes=len(design.hazard.causes)
    )
    return judge(fitted, pinned)


def judge(fitted: hazard.Fitted, pinned: Array) -> HazardFit:
    """Tell a sound maximum from a point on the way to infinity."""
    theta = fitted.coefficients
    diverging, unknown = divergence.directions(theta, fitted.information, fitted.gram, pinned)
    escaped = diverging.any(axis=-1) & (fitted.status != int(Status.NOT_FINITE))
    return HazardFit(
        StandardParameters(
            divergence.with_finite_limits(theta, pinned),
            diverging=diverging,
            unknown=unknown,
            pinned=pinned,
        ),
        fitted.log_likelihood,
        namespace(theta).where(escaped, int(Status.DIVERGED), fitted.status),
        fitted.evaluations,
    )


def starts(fit: HazardFit) -> Array:
    """Each sample's coefficients, or NaN where they are too far out to start another fit from."""
    sound = (fit.status == int(Status.CONVERGED))[..., None] & (fit.estimate.pinned == 0)
    return namespace(sound).where(sound, fit.estimate.hazard, np.nan)


def warm_start(candidates: np.ndarray) -> np.ndarray | None:
    """Where resamples start: at the mean of the usable `starts`, if there are any."""
    usable = candidates[np.isfinite(candidates).all(axis=1)]
    return usable.mean(axis=0) if len(usable) else None


class Regression(NamedTuple):
    """The arrays of a `HazardDesign`, for a hazard on estimated random effects."""

    level: Float[Array, "coefficients times columns"]
    mean_loading: Float[Array, "coefficients times terms"]
    loading: Float[Array, "coefficients times random"]
    multipliers: Float[Array, "multipliers columns"]
    uses: Float[Array, "multipliers coefficients"]
    """1 in the row of each coefficient's multiplier."""
    path_columns: Array
    baseline: Array

    @classmethod
    def of(cls, design: Design, time: np.ndarray | None = None) -> "Regression":
        """In each interval, or at the given times."""
        hazard, paths = design.hazard, design.paths
        level, mean_loading, loading = hazard.level, hazard.mean_loading, hazard.loading
        if time is not None:
            level = level[:, hazard.interval_of(time)]
            mean_loading, loading = hazard.loadings_at(time)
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
        """The subjects' columns, then their random effects times each multiplier."""
        multipliers = [(own @ columns)[..., None, :] for own in self.multipliers[1:]]
        products = [own * effects for own in multipliers]
        moved = [own * columns[..., self.path_columns, :] for own in multipliers]
        return namespace(effects).concatenate([columns, effects, *products, *moved], axis=-2)

    def matrix(
        self, path: Float[Array, "... terms columns"]
    ) -> Float[Array, "... coefficients times regressors"]:
        """The weight of each of the `regressors`."""
        xp, lead = namespace(path), path.shape[:-2]
        mean = self.mean_loading.reshape(-1, path.shape[-2]) @ path
        mean = mean.reshape(*lead, *self.level.shape)
        random = xp.broadcast_to(self.loading, (*lead, *self.loading.shape))
        uses = list(self.uses[:, :, None, None])
        parts = [self.level + uses[0] * mean, *(use * random for use in uses)]
        parts += [use * mean[..., self.path_columns] for use in uses[1:]]
        return xp.concatenate(parts, axis=-1)
