"""Step 5 by Cox's model on the exact event times, with no calibration error (section 5)."""

import numpy as np
from jaxtyping import Float, Int

from jc_jax.data.intervals import tolerance
from jc_jax.data.study import Study
from jc_jax.design import Design
from jc_jax.methods import divergence, second_stage
from jc_jax.methods.second_stage import HazardFit
from jc_jax.numerics import cox, kernel
from jc_jax.resources import Resources


def maximise(
    design: Design,
    study: Study,
    subject: Int[np.ndarray, "samples subjects"],
    path: Float[np.ndarray, "samples terms columns"],
    regressors: Float[np.ndarray, "samples regressors subjects"],
    resources: Resources,
) -> HazardFit:
    """Fit each sample, whose places hold these subjects of the study."""
    hazard, grid = design.hazard, design.hazard.grid
    end, failed = study.event_time.clip(grid[0], grid[-1]), study.failed.sum(axis=0) > 0
    rank = _ranks(end, tolerance(grid))
    kept = hazard.baseline.sum(axis=1) == 0
    slots = kernel.capacity(int(failed[subject].sum(axis=1).max()), least=128)
    events = [
        _events(design, own_path, own, end[who], rank[who], failed[who], slots)
        for who, own_path, own in zip(subject, path, regressors, strict=True)
    ]
    stacked = cox.Events(*map(np.stack, zip(*events, strict=True)))
    padded = kernel.capacity(subject.shape[1])
    size = kernel.block_size(padded, most=max(128, 2**24 // slots))
    rows = (regressors, rank[subject], failed[subject])
    problem = cox.Problem(
        cox.Rows(*(kernel.in_blocks(array, padded, size) for array in rows)),
        np.full(len(subject), -(-subject.shape[1] // size)),
        stacked._replace(design=stacked.design[:, kept]),
    )
    fitted = cox.solve(problem, resources)
    fit = second_stage.judge(fitted, np.zeros(fitted.coefficients.shape))

    widen = np.eye(len(kept))[kept]
    theta = np.nan_to_num(fit.estimate.hazard) @ widen
    exposure = ((end - grid[:-1, None]) / np.diff(grid)[:, None]).clip(0, 1)
    exposure = exposure[:, subject].swapaxes(0, 1)
    counts = study.failed[:, subject].sum(axis=-1).T
    matrix = second_stage.effect_design(design, path)

    def predictor(coefficients: np.ndarray) -> np.ndarray:
        return np.einsum("sj,sjkr->skr", coefficients, matrix) @ regressors

    def with_baselines(found: np.ndarray | None) -> np.ndarray:
        """Along a direction, each baseline moves to keep its interval's largest hazard still."""
        assert found is not None
        direction = found @ widen
        if direction.any():
            largest = np.where(exposure > 0, predictor(direction), -np.inf).max(axis=-1)
            direction[:, hazard.baselines] = np.where(np.isfinite(largest), -largest, 0.0)
        return direction

    # With a flat baseline in each interval, this is Breslow's estimate of its cumulative hazard.
    with np.errstate(divide="ignore", invalid="ignore"):
        terms = predictor(theta) + np.log(exposure)
        theta[:, hazard.baselines] = np.log(counts) - np.logaddexp.reduce(terms, axis=-1)
    pinned, _ = divergence.pin_baselines(hazard, counts + exposure.sum(axis=-1), counts)
    escape, unknown = with_baselines(fit.estimate.escape), with_baselines(fit.estimate.unknown)
    estimate = fit.estimate._replace(
        hazard=divergence.with_finite_limits(theta, pinned),
        escape=escape,
        unknown=unknown,
        pinned=pinned,
    )
    return fit._replace(estimate=estimate)


def _ranks(times: np.ndarray, slack: float) -> np.ndarray:
    """Number the distinct times from 1, so that a change of unit breaks no tie."""
    order = np.argsort(times)
    rank = np.empty(len(times))
    rank[order] = np.cumsum(np.r_[True, np.diff(times[order]) > slack])
    return rank


def _events(
    design: Design,
    path: np.ndarray,
    regressors: np.ndarray,
    end: np.ndarray,
    rank: np.ndarray,
    failed: np.ndarray,
    slots: int,
) -> cox.Events:
    who = np.flatnonzero(failed)
    who = who[np.argsort(rank[who], stable=True)]
    first, last = (np.searchsorted(rank[who], rank[who], side) for side in ("left", "right"))
    # An event at a grid time belongs to the interval that ends there.
    time = end[who][first] - 2 * tolerance(design.hazard.grid)
    matrix = second_stage.effect_design(design, path[None], time)[0]
    spare = (0, slots - len(who))
    return cox.Events(
        np.pad(matrix, [(0, 0), spare, (0, 0)]),
        np.pad(regressors[:, who].T, [spare, (0, 0)]),
        np.pad(rank[who], spare),
        np.pad((np.arange(len(who)) - first) / (last - first), spare),
        np.pad(np.ones(len(who)), spare),
    )
