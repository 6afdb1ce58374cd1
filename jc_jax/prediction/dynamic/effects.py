"""Each subject's random effects and true paths, given their measurements and their survival.

These are the tables of `Fit.random_effects` and `Fit.predict_paths`.
"""

from dataclasses import replace
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jc_jax.data.intervals import tolerance
from jc_jax.data.study import Histories, Study
from jc_jax.design.cohort import Cohort
from jc_jax.design.hazard.lengths import rejoined, similar_lengths
from jc_jax.design.hazard.time_scale import ORDERS
from jc_jax.design.hazard.timeline import hazard_start, observe_from, observe_survival, rows_needed
from jc_jax.design.markers.working import FittedMeasurement
from jc_jax.errors import DataError
from jc_jax.likelihood.quadrature.rules import MAX_NODES
from jc_jax.prediction.dynamic.batches import in_parts
from jc_jax.prediction.dynamic.forecast import Forecaster
from jc_jax.prediction.dynamic.integral import moments_given
from jc_jax.prediction.dynamic.landmark import AtLandmark, time_list
from jc_jax.prediction.dynamic.predictor import Draws
from jc_jax.prediction.dynamic.rules import Fineness
from jc_jax.prediction.dynamic.sharing import shared
from jc_jax.prediction.times import time_marks
from jc_jax.terms.event import Outcomes

_PATH_DRAWS = 100
"""The draws behind a path's band. It needs only a variance from them, and that is far smaller than
the uncertainty about the subject."""
_FOR_DRAWS = Fineness(1e-2, MAX_NODES // 64)


class PathMoments(NamedTuple):
    """The moments of the coefficients of each subject's true paths, on the standard terms."""

    population: Float[np.ndarray, "markers width subjects"]
    """The coefficients of the mean path for the subject's covariates."""
    effects: Float[np.ndarray, "markers width subjects"]
    """The mean of the subject's random effects γ."""
    covariance: Float[np.ndarray, "markers width width subjects"]
    """The covariance of γ within each marker."""

    @property
    def mean(self) -> Float[np.ndarray, "markers width subjects"]:
        """The mean of the coefficients of the subject's paths."""
        return self.population + self.effects


def _moments(
    forecaster: Forecaster, cohort: Cohort, outcomes: Outcomes, draws: Draws | None
) -> PathMoments:
    """Return the moments at the estimate, given a cohort's measurements and their `outcomes`.

    With `draws`, the covariance allows for the error of the fit too, by the law of total variance:
    it is the mean of the draws' covariances, plus the covariance of their means.
    """

    def of_block(subjects: np.ndarray) -> PathMoments:
        given = cohort.take(subjects), jax.tree.map(lambda a: a[:, subjects], outcomes)
        point = jax.tree.map(
            lambda a: a[0], _by_draw(forecaster.point, *given, forecaster.fineness)
        )
        if draws is None:
            return point
        by_draw = _by_draw(draws, *given, _FOR_DRAWS)
        deviations = by_draw.mean - by_draw.mean.mean(axis=0)
        between = np.einsum("dpai,dpbi->pabi", deviations, deviations) / (draws.count - 1)
        return point._replace(covariance=by_draw.covariance.mean(axis=0) + between)

    return in_parts(of_block, cohort.columns.shape[1], (draws or forecaster.point).block_of(cohort))


def at_landmark(forecaster: Forecaster, known: AtLandmark, draws: Draws | None) -> PathMoments:
    """Return the moments given each subject's measurements, and their survival to the landmark."""
    design, histories = forecaster.design, forecaster.with_working_values(known.histories)
    groups = similar_lengths(rows_needed(design, histories, known.landmarks))
    seen = (observe_survival(design, histories.take(who), known.landmarks[who]) for who in groups)
    return rejoined([_moments(forecaster, *rows, draws) for rows in seen], groups)


@shared
def given_follow_up(forecaster: Forecaster, study: Study) -> PathMoments:
    """Return the moments given the whole of each subject's follow-up, the event included."""
    study = replace(study, histories=forecaster.with_working_values(study.histories))
    design, begin = forecaster.design, hazard_start(forecaster.design, study.histories)
    groups = similar_lengths(rows_needed(design, study.histories, study.event_time))
    seen = (observe_from(design, study.take(who), begin[who], ORDERS[1]) for who in groups)
    return rejoined([_moments(forecaster, *rows, None) for rows in seen], groups)


def _by_draw(draws: Draws, cohort: Cohort, outcomes: Outcomes, fineness: Fineness) -> PathMoments:
    """Return the moments under each set of parameters, with the draws on a first axis.

    Let x be the normal measurements, and y all else that was observed. As y depends on γ only
    through z, it moves γ only as far as it moves z. With K = Cov(γ, z | x),

        E(γ | x, y) = E(γ | x) + K E(z | x, y),
        Var(γ | x, y) = Var(γ | x) − K [I − Var(z | x, y)] K'.
    """
    assert draws.markers is not None
    integrals, (mean, covariance, with_z) = draws.with_effects(cohort)
    subjects = cohort.columns.shape[1]
    # An interval whose hazard is the same for everyone says nothing of the random effects.
    telling = np.repeat(draws.pinned.T == 0, subjects, axis=1)
    telling = telling.repeat(len(outcomes.exposure) // len(telling), axis=0)
    seen = jax.tree.map(lambda rows: np.tile(rows * 1.0, draws.count) * telling, outcomes)
    z_mean, z_covariance = moments_given(cohort.terms(draws.design), integrals, seen, fineness)
    z_mean = z_mean.reshape(rank := len(z_mean), draws.count, subjects)
    learnt = (np.eye(rank)[:, :, None] - z_covariance).reshape(rank, *z_mean.shape)
    return PathMoments(
        np.einsum("dtc,ci->dti", draws.markers.fixed_effects, cohort.columns).reshape(mean.shape),
        mean + np.einsum("dpari,rdi->dpai", with_z, z_mean),
        covariance - np.einsum("dpari,rsdi,dpbsi->dpabi", with_z, learnt, with_z),
    )


def path_table(
    forecaster: Forecaster,
    known: AtLandmark,
    times: Any,
    scale: str = "measured",
    limits: bool = True,
) -> pd.DataFrame:
    """Return the table of `Fit.predict_paths`: a row for each subject, marker and time.

    The `limits` are normal on the scale of the link. If `scale` is "measured", they and the
    estimate are then turned into the mean of a measurement.
    """
    design, paths = forecaster.design, forecaster.design.paths
    times = time_marks(design.model, design.coding.grid) if times is None else times
    times = time_list(times, "times")
    _check_path_times(forecaster, known, times)
    moments = at_landmark(forecaster, known, forecaster.draws(_PATH_DRAWS) if limits else None)
    basis = np.array([paths.basis(p, times) for p in range(len(paths.markers))])
    unit, centre = paths.marker_scale[:, None], paths.marker_centre[:, None]
    estimate = centre + unit * np.einsum("pta,pai->ipt", basis, moments.mean)
    columns = {"estimate": estimate}
    if limits:
        sd = unit * _sd(np.einsum("pta,pabi,ptb->ipt", basis, moments.covariance, basis))
        half_width = NormalDist().inv_cdf((1 + forecaster.record.level) / 2) * sd
        columns |= {"conf_low": estimate - half_width, "conf_high": estimate + half_width}
    for p, marker in enumerate(paths.markers):
        if scale == "measured" and marker.distribution.scale:
            family = FittedMeasurement(design, forecaster.at, p)
            for column in columns.values():
                column[:, p] = family.mean(column[:, p])
    subject, position, time = np.indices(estimate.shape).reshape(3, -1)
    names = np.array([marker.expression for marker in paths.markers], dtype=object)
    keys = {"id": known.histories.ids[subject], "marker": names[position], "time": times[time]}
    return pd.DataFrame(keys | {name: column.ravel() for name, column in columns.items()})


def _check_path_times(forecaster: Forecaster, known: AtLandmark, times: np.ndarray) -> None:
    """Refuse times past a grid, and times before the start that no measurement bears on."""
    design, (start, *_, end) = forecaster.design, forecaster.grid
    slack = tolerance(forecaster.grid)
    if design.model.is_continuous:
        forecaster.check_times(times)
    elif times.max() > end + slack:
        raise DataError(
            f"times must not pass the end of the grid, at {end:g}: the fit says nothing of the "
            "paths beyond it."
        )
    first = min(series.time.min(initial=start) for series in known.histories.measurements)
    if (first_fitted := forecaster.record.usage.first_visit) is not None:
        first = min(first, first_fitted)
    if times.min() < first - slack:
        raise DataError(
            f"times must not come before {first:g}, but one is {times.min():g}. The fitted "
            f"follow-up starts at {start:g}, and no visit goes back so far. Give times on the "
            "scale of event_time."
        )


def effect_table(
    forecaster: Forecaster, histories: Histories, moments: PathMoments
) -> pd.DataFrame:
    """Return the table of `Fit.random_effects`, on the user's scale."""
    paths = forecaster.design.paths
    to_user = paths.random_stacks.to_user
    estimate = (to_user @ moments.effects)[paths.random].T
    variance = np.einsum("pea,pabi,peb->pei", to_user, moments.covariance, to_user)[paths.random].T
    subject, effect = np.indices(estimate.shape).reshape(2, -1)
    marker, term = np.array(paths.random_labels, dtype=object)[effect].T
    keys = {"id": histories.ids[subject], "marker": marker, "term": term}
    return pd.DataFrame(keys | {"estimate": estimate.ravel(), "std_error": _sd(variance).ravel()})


def _sd(variance: np.ndarray) -> np.ndarray:
    """Return the square root of a variance, which rounding may have taken just below zero."""
    return np.sqrt(np.maximum(variance, 0))
