"""Step 5 by Cox's model on the exact event times, with no calibration error (section 5)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jc_jax.data.intervals import tolerance
from jc_jax.data.study import Study
from jc_jax.design import Design
from jc_jax.likelihood import divergence
from jc_jax.methods.two_stage import cox, second_stage
from jc_jax.methods.two_stage.second_stage import HazardFit, Regression
from jc_jax.numerics.status import Status
from jc_jax.runtime import places

_SPARE_SDS = 8
"""A resample has room for this many SDs more events than the data. One with yet more fails."""
_EVENT_SLOTS = 64
"""The room for a resample's events is rounded up to a multiple of this, so that similar studies
share one compiled program."""


class EventTimes(NamedTuple):
    """The exact time at which each subject's follow-up ends, cut off at the end of the grid."""

    rank: Float[Any, " padded"]
    """The rank of that time among the distinct ones, from 1."""
    exposure: Float[Any, "intervals padded"]
    """The share of each interval for which the subject is followed."""
    failures: Int[Any, " slots"]
    """The subjects who have an event, in order of time. Spare slots name a subject who is absent.
    """
    at_events: Regression
    """The hazard's design at the time of each of those events."""
    kept: Int[Any, " kept"]
    """The positions of the coefficients other than the baselines, which Cox's model leaves out."""

    @classmethod
    def of(cls, design: Design, study: Study) -> "EventTimes":
        """Lay out a study's events, with room for the greater number that a resample may have."""
        grid = design.hazard.grid
        end, who = study.event_time.clip(grid[0], grid[-1]), np.flatnonzero(study.failed.any(0))
        rank = _ranks(end, tolerance(grid))
        exposure = (end - grid[:-1, None]) / np.diff(grid)[:, None]
        who = who[np.argsort(rank[who], stable=True)]
        most = len(who) + _SPARE_SDS * (1 + np.sqrt(len(who) * (1 - len(who) / len(end))))
        spare = 0, _EVENT_SLOTS * int(np.ceil(most / _EVENT_SLOTS)) - len(who)
        # An event at a grid time belongs to the interval that ends there.
        time = end[who][np.searchsorted(rank[who], rank[who])] - 2 * tolerance(grid)
        return cls(
            places.padded(rank),
            places.padded(exposure.clip(0, 1)),
            np.pad(who, spare, constant_values=places.capacity(len(end))),
            Regression.of(design, np.pad(time, spare, mode="edge")),
            np.flatnonzero(~design.hazard.baseline.any(axis=1)),
        )


def maximise(
    regression: Regression,
    times: EventTimes,
    counts: Int[Array, " padded"],
    failed: Float[Array, "intervals padded"],
    path: Float[Array, "terms columns"],
    regressors: Float[Array, "regressors padded"],
    block: int,
) -> HazardFit:
    """Fit Cox's model to a resample, and then estimate a flat baseline in each interval.

    `counts` has an entry for each subject of the study. `failed` and `regressors` have one for each
    copy of a subject, in the order of `places.occupants`.
    """
    subject, subjects = places.occupants(counts), counts.sum()
    taken = jnp.arange(len(counts)) < subjects
    events, complete = _events(times, counts, path, regressors)
    # A block's risks are an array [events, subjects], which must stay small.
    while block * len(times.failures) > 2**24 and block > 128:
        block //= 2
    rows = cox.CoxRows(regressors, times.rank[subject] * taken, failed.sum(axis=0))
    rows = jax.tree.map(lambda array: places.in_blocks(array, block), rows)
    fitted = cox.maximise(cox.CoxProblem(rows, (subjects + block - 1) // block, events))
    fitted = fitted._replace(status=jnp.where(complete, fitted.status, int(Status.NOT_FINITE)))
    fit = second_stage.judge(fitted, jnp.zeros(len(times.kept)))

    exposure, seen = times.exposure[:, subject] * taken, failed.sum(axis=1)
    matrix, baseline = regression.matrix(path)[times.kept], regression.baseline

    def predictor(coefficients: Array) -> Array:
        return jnp.tensordot(coefficients, matrix, 1) @ regressors

    def widen(coefficients: Array, baselines: Array) -> Array:
        """Put Cox's coefficients and each interval's baseline into one vector of the hazard's."""
        return jnp.where(baseline, baselines, 0.0).sum(axis=1).at[times.kept].set(coefficients)

    def with_baselines(direction: Any) -> Array:
        """Along a direction, each baseline moves to keep its interval's largest hazard still."""
        largest = jnp.where(exposure > 0, predictor(direction), -np.inf).max(axis=1)
        return widen(direction, jnp.where(jnp.isfinite(largest), -largest, 0.0))

    # With a flat baseline in each interval, this is Breslow's estimate of its cumulative hazard.
    theta = jnp.nan_to_num(fit.estimate.hazard)
    total = jax.nn.logsumexp(predictor(theta) + jnp.log(exposure), axis=1)
    pinned, _ = divergence.pin_baselines(baseline, seen + exposure.sum(axis=1), seen)
    estimate = fit.estimate._replace(
        hazard=divergence.with_finite_limits(widen(theta, jnp.log(seen) - total), pinned),
        diverging=with_baselines(fit.estimate.diverging),  # type: ignore[arg-type]
        unknown=with_baselines(fit.estimate.unknown),  # type: ignore[arg-type]
        pinned=pinned,
    )
    return fit._replace(estimate=estimate)


def _ranks(times: np.ndarray, slack: float) -> np.ndarray:
    """Number the distinct times from 1. Times within `slack` tie, so rounding breaks no tie."""
    order = np.argsort(times)
    rank = np.empty(len(times))
    rank[order] = np.cumsum(np.r_[True, np.diff(times[order]) > slack])
    return rank


def _events(
    times: EventTimes, counts: Array, path: Array, regressors: Array
) -> tuple[cox.CoxEvents, Bool[Array, ""]]:
    """List a resample's events, one for each copy of a subject who fails.

    The second result says whether all of them found a slot.
    """
    copies = counts.at[times.failures].get(mode="fill", fill_value=0)
    which, slot = places.occupants(copies), jnp.arange(len(copies))
    who, real = times.failures[which].clip(max=len(counts) - 1), slot < copies.sum()
    place = (jnp.cumsum(counts) - counts)[who] + slot - (jnp.cumsum(copies) - copies)[which]
    rank = jnp.where(real, times.rank[who], np.inf)
    first, last = (jnp.searchsorted(rank, rank, side) for side in ("left", "right"))
    events = cox.CoxEvents(
        times.at_events.matrix(path)[times.kept][:, which] * real[:, None],
        regressors[:, place * real].T * real[:, None],
        jnp.where(real, rank, 0.0),
        real * (slot - first) / (last - first),
        real.astype(float),
    )
    return events, copies.sum() <= len(copies)
