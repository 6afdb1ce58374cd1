"""Studies drawn from a fit, with the covariates, visits and censoring of the real one."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jc_jax.data.intervals import risk_sets, tolerance
from jc_jax.data.kaplan_meier import kaplan_meier
from jc_jax.data.study import Covariate, Measurements, Study
from jc_jax.design.predictor import Cohort
from jc_jax.errors import DataError
from jc_jax.methods.base import generator
from jc_jax.model.options import check_distinct
from jc_jax.numerics.kernel import jax_settings
from jc_jax.prediction.forecast import Forecaster


def replicate(forecaster: Forecaster, study: Study, seed: int, number: int = 0) -> Study:
    """Give each subject new random effects, errors and an event, which ends their visits.

    The `usage` and `fingerprint` of the result are still those of the real study.
    """
    rng, grid = generator(seed, "simulate", number), forecaster.grid
    paths, markers, count = forecaster.design.paths, forecaster.point.markers, len(study.event)
    assert markers is not None
    histories = replace(study.histories, time_varying=_held(study))
    cohort = Cohort.of(forecaster.design, histories)
    roots, vectors = np.linalg.eigh(markers.covariance[0])
    effects = vectors * np.sqrt(np.maximum(roots, 0)) @ rng.standard_normal((paths.terms, count))

    failure = _failure_times(forecaster, cohort, effects, rng)
    censoring = _censoring_times(study, grid, rng)
    event, event_time = failure <= censoring, np.minimum(failure, censoring)
    coefficients = (markers.path[0] @ cohort.columns + effects).reshape(-1, paths.width, count)
    followed = np.minimum(study.event_time, grid[-1])
    donor = rng.choice(np.flatnonzero(followed >= followed.max() - tolerance(grid)), count)
    measurements = []
    for p, real in enumerate(study.histories.measurements):
        who, time = _schedule(real, followed + tolerance(grid), donor)
        seen = time <= event_time[who] + tolerance(grid)
        who, time = who[seen], time[seen]
        value = np.einsum("va,av->v", paths.basis(p, time), coefficients[p][:, who])
        value += np.sqrt(markers.residual_variance[0, p]) * rng.standard_normal(len(who))
        value = paths.marker_centre[p] + paths.marker_scale[p] * value
        measurements.append(Measurements(who, time, value))
    risk = risk_sets(study.coding.grid, event_time, event, forecaster.design.model.censored_inside)
    return replace(
        study,
        histories=replace(histories, measurements=tuple(measurements)),
        event_time=event_time,
        event=event,
        exposure=risk.exposure,
        failed=risk.failed,
    )


def _held(study: Study) -> np.ndarray:
    """The time-varying covariates, held at their last values once a subject has really left."""
    paths, periods = study.histories.time_varying, study.at_risk.sum(axis=0)
    last = np.minimum(np.arange(len(study.at_risk))[:, None], np.maximum(periods - 1, 0))
    return np.take_along_axis(paths, last[None], axis=1)


def _failure_times(
    forecaster: Forecaster, cohort: Cohort, effects: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Uniform within the interval of the event, or infinite."""
    source, grid = forecaster.point, forecaster.grid
    if (unknown := source.unknown(cohort)) is not None and unknown.any():
        raise DataError(
            "The fit has a coefficient about which its data say nothing, so events cannot be "
            "drawn. Fit again without it, or end the grid while subjects are still at risk."
        )
    eta = source.given(cohort, effects)
    with jax_settings():
        passes = source.design.term.passes(jnp.asarray(eta), source.own(eta.shape[1]), None)
    fails = 1 - rng.random(passes.shape) > np.asarray(passes)
    interval = fails.argmax(axis=0)
    time = grid[interval + 1] - np.diff(grid)[interval] * rng.random(len(interval))
    return np.where(fails.any(axis=0), time, np.inf)


def _censoring_times(study: Study, grid: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A subject's own or, after an event, a later one from the estimated distribution."""
    # An event comes just before a censoring at the same time.
    ends = np.where(study.event, np.nextafter(study.event_time, -np.inf), study.event_time)
    times = np.sort(ends)
    free = kaplan_meier(ends, ~study.event, times).survival
    so_far = free[np.searchsorted(times, ends)]
    drawn = np.r_[times, np.inf][np.searchsorted(-free, -so_far * rng.random(len(times)))]
    return np.minimum(np.where(study.event, drawn, study.event_time), grid[-1])


def _schedule(
    real: Measurements, followed: np.ndarray, donor: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each subject's own times of measurement, then those of a donor who stayed to the end."""
    size = np.bincount(real.subject, minlength=len(donor))
    who = np.repeat(np.arange(len(donor)), size[donor])
    shift = (np.cumsum(size) - size)[donor] - (np.cumsum(size[donor]) - size[donor])
    time = real.time[shift[who] + np.arange(len(who))]
    later = time > followed[who]
    who, time = np.r_[real.subject, who[later]], np.r_[real.time, time[later]]
    order = np.lexsort((time, who))
    return who[order], time[order]


def as_table(study: Study, markers: list[str]) -> pd.DataFrame:
    """One row a visit. Markers and covariates are named by their expressions."""
    histories, coding = study.histories, study.coding
    covariates = [covariate.expression for covariate in (*coding.covariates, *coding.time_varying)]
    check_distinct(
        ["id", "time", "event_time", "event", *markers, *covariates], "The simulated table"
    )
    parts = []
    for series in histories.measurements:
        visit = pd.DataFrame({"subject": series.subject, "time": series.time})
        visit["repeat"] = visit.groupby(["subject", "time"]).cumcount()
        parts.append(pd.Series(series.value, pd.MultiIndex.from_frame(visit)))
    # Rows with no marker keep a subject who has no visit, and give each interval its covariates.
    measured = np.concatenate([series.subject for series in histories.measurements])
    needed = study.at_risk & bool(coding.time_varying)
    needed[0] |= np.bincount(measured, minlength=len(study.event)) == 0
    interval, subject = needed.nonzero()
    extra = [subject, np.array(coding.grid)[interval], np.zeros_like(subject)]
    index = pd.MultiIndex.from_arrays(extra, names=["subject", "time", "repeat"])
    values = pd.concat(parts, axis=1)
    values = values.reindex(values.index.union(index)).sort_index()

    who, time = (values.index.get_level_values(name).to_numpy() for name in ("subject", "time"))
    table = {"id": histories.ids[who], "time": time, "event_time": study.event_time[who]}
    table |= {"event": study.event[who].astype(int)}
    table |= dict(zip(markers, values.to_numpy().T, strict=True))
    table |= _decoded(coding.covariates, histories.covariates[:, who])
    started = np.searchsorted(coding.grid[:-1], time + tolerance(coding.grid), "right")
    table |= _decoded(
        coding.time_varying, histories.time_varying[:, np.maximum(started - 1, 0), who]
    )
    return pd.DataFrame(table)


def _decoded(covariates: tuple[Covariate, ...], columns: np.ndarray) -> dict[str, np.ndarray]:
    parts = np.split(columns, np.cumsum([len(covariate.terms) for covariate in covariates]))
    return {
        covariate.expression: part[0]
        if covariate.levels is None
        else pd.Categorical.from_codes(
            (np.arange(1, len(part) + 1) @ part).astype(int), list(covariate.levels)
        )
        for covariate, part in zip(covariates, parts[:-1], strict=True)
    }
