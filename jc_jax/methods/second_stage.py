"""Fitting the discrete hazard to values that stand in for the true paths, for many samples."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jc_jax.design import Design
from jc_jax.design.parameters import Standard
from jc_jax.errors import DataError
from jc_jax.methods import divergence
from jc_jax.numerics import hazard, kernel
from jc_jax.numerics.status import Status
from jc_jax.resources import Resources


class HazardFit(NamedTuple):
    """Each field has a first axis of samples."""

    estimate: Standard
    log_likelihood: np.ndarray
    status: np.ndarray
    evaluations: np.ndarray


def check_term(design: Design) -> None:
    """Refuse a term that a second stage would leave out without a word."""
    if not design.link_alone:
        raise DataError(
            "This method fits only a hazard for each interval, and the model of the event is "
            f"{type(design.term).__name__}. Use method='exact' or 'bayes'."
        )


def fit_hazard(
    design: Design,
    rows: hazard.Rows,
    terms: hazard.Terms,
    start: np.ndarray | None,
    resources: Resources,
) -> HazardFit:
    """Maximise each sample's likelihood. `rows` and `terms` have a first axis of samples."""
    at_risk, events = rows.weight.sum(axis=-1), (rows.weight * rows.failed).sum(axis=-1)
    pinned, informative = divergence.pin_baselines(design.hazard, at_risk, events)
    if not informative.all():
        rows = rows._replace(weight=rows.weight * informative[..., None])
    if start is None:
        start = design.flat_hazard(events.sum(axis=-1) / at_risk.sum(axis=-1).clip(1))
    samples, subjects = len(pinned), rows.weight.shape[-1]
    padded = kernel.capacity(subjects)
    size = kernel.block_size(padded)
    problem = hazard.Problem(
        hazard.Rows(*(kernel.in_blocks(array, padded, size) for array in rows)),
        np.full(samples, -(-subjects // size)),
        terms,
        np.broadcast_to(start, pinned.shape),
    )
    fitted = hazard.solve(
        problem, resources, link=design.hazard.link, causes=len(design.hazard.causes)
    )
    return judge(fitted, pinned)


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
    """`fit_hazard` for values that are taken as exact. `varying` is a `pick` and its rows.

    Only `weight` needs the axis of samples.
    """

    def each(array: np.ndarray, axes: int) -> np.ndarray:
        return np.broadcast_to(array, (samples, *array.shape[-axes:]))

    samples, intervals, subjects = weight.shape
    pick, values = varying
    no_products = np.zeros((samples, 0, subjects))
    rows = hazard.Rows(each(regressors, 2), each(values, 3), no_products, weight, each(failed, 2))
    no_error = np.zeros((samples, len(pick), len(pick), intervals, 0))
    terms = hazard.Terms(each(matrix, 3), each(pick, 2), no_error)
    return fit_hazard(design, rows, terms, start, resources)


def judge(fitted: hazard.Fitted, pinned: np.ndarray) -> HazardFit:
    """Tell a sound maximum from a point on the way to infinity."""
    theta = fitted.coefficients
    escape, unknown = divergence.directions(theta, fitted.information, fitted.gram, pinned)
    escaped = escape.any(axis=-1) & (fitted.status != Status.NOT_FINITE)
    return HazardFit(
        Standard(
            divergence.with_finite_limits(theta, pinned),
            escape=escape,
            unknown=unknown,
            pinned=pinned,
        ),
        fitted.log_likelihood,
        np.where(escaped, Status.DIVERGED, fitted.status),
        fitted.evaluations,
    )


def starts(fit: HazardFit) -> np.ndarray:
    """Each sample's coefficients, or NaN where they are too far out to start another fit from."""
    sound = (fit.status == Status.CONVERGED)[:, None] & (fit.estimate.pinned == 0)
    return np.where(sound, fit.estimate.hazard, np.nan)


def warm_start(candidates: np.ndarray) -> np.ndarray | None:
    """Where resamples start: at the mean of the usable `starts`, if there are any."""
    usable = candidates[np.isfinite(candidates).all(axis=1)]
    return usable.mean(axis=0) if len(usable) else None


def effect_regressors(
    design: Design,
    columns: Float[np.ndarray, "samples columns subjects"],
    effects: Float[np.ndarray, "samples random subjects"],
) -> np.ndarray:
    """The subjects' columns, then their random effects times each multiplier."""
    multipliers = design.hazard.multipliers[1:] @ columns
    products = [effects * multipliers[:, [m]] for m in range(multipliers.shape[1])]
    moved = [
        multipliers[:, [m]] * columns[:, design.paths.path_columns]
        for m in range(multipliers.shape[1])
    ]
    return np.concatenate([columns, effects, *products, *moved], axis=1)


def effect_design(
    design: Design, path: Float[np.ndarray, "samples terms columns"], time: np.ndarray | None = None
) -> Float[np.ndarray, "samples coefficients times regressors"]:
    """The weight of each of `effect_regressors`, in each interval or at the given times."""
    hazard, paths = design.hazard, design.paths
    level, mean_loading, loading = hazard.level, hazard.mean_loading, hazard.loading
    if time is not None:
        level = level[:, hazard.interval_of(time)]
        mean_loading, loading = hazard.loadings_at(time)
    mean = mean_loading.dense(len(level)).reshape(-1, paths.terms) @ path
    mean = mean.reshape(len(path), *level.shape)
    random = loading.dense(len(level))[:, :, paths.random.ravel()]
    random = np.broadcast_to(random, (len(path), *random.shape))
    uses = [(hazard.multiplier == m)[:, None, None] for m in range(len(hazard.multipliers))]
    parts = [level + uses[0] * mean, *(use * random for use in uses)]
    parts += [use * mean[..., paths.path_columns] for use in uses[1:]]
    return np.concatenate(parts, axis=-1)
