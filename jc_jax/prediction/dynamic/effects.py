"""Each subject's random effects and true paths, given their measurements and their survival."""

from dataclasses import replace
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jc_jax.data.intervals import tolerance
from jc_jax.data.study import Study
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
from jc_jax.prediction.dynamic.landmark import Known, time_list
from jc_jax.prediction.dynamic.predictor import Draws
from jc_jax.prediction.dynamic.rules import Fineness
from jc_jax.prediction.dynamic.sharing import shared
from jc_jax.prediction.times import time_marks
from jc_jax.terms.event import Outcomes

_PATH_DRAWS = 100
"""A band needs only a variance from the draws, and the subject's own uncertainty dominates it."""
_BAND = Fineness(1e-2, MAX_NODES // 64)


class Posterior(NamedTuple):
    """The coefficients of each subject's paths on the standard terms."""

    population: Float[np.ndarray, "markers width subjects"]
    """Those of the mean path for the subject's covariates."""
    effects: Float[np.ndarray, "markers width subjects"]
    covariance: Float[np.ndarray, "markers width width subjects"]


def _posterior(
    forecaster: Forecaster, cohort: Cohort, outcomes: Outcomes, draws: Draws | None
) -> Posterior:
    """The moments at the estimate. With `draws`, the covariance allows for its error too."""

    def moments(subjects: np.ndarray) -> Posterior:
        given = cohort.take(subjects), jax.tree.map(lambda a: a[:, subjects], outcomes)
        point = Posterior(
            *(field[0] for field in _by_draw(forecaster.point, *given, forecaster.fineness))
        )
        if draws is None:
            return point
        each = _by_draw(draws, *given, _BAND)
        apart = each.population + each.effects
        apart -= apart.mean(axis=0)
        between = np.einsum("dpai,dpbi->pabi", apart, apart) / (draws.count - 1)
        return point._replace(covariance=each.covariance.mean(axis=0) + between)

    size = (draws or forecaster.point).block_of(cohort)
    parts = in_parts(moments, cohort.columns.shape[1], size)
    return Posterior(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))


def at_landmark(forecaster: Forecaster, known: Known, draws: Draws | None) -> Posterior:
    """The moments given each subject's measurements, and their survival to their landmark."""
    design, histories = forecaster.design, forecaster.ready(known.histories)
    groups = similar_lengths(rows_needed(design, histories, known.landmarks))
    seen = (observe_survival(design, histories.take(who), known.landmarks[who]) for who in groups)
    return rejoined([_posterior(forecaster, *rows, draws) for rows in seen], groups)


@shared
def given_follow_up(forecaster: Forecaster, study: Study) -> Posterior:
    """The moments given the whole of each subject's follow-up, the event included."""
    design, study = forecaster.design, replace(study, histories=forecaster.ready(study.histories))
    begin = hazard_start(design, study.histories)
    groups = similar_lengths(rows_needed(design, study.histories, study.event_time))
    seen = (observe_from(design, study.take(who), begin[who], ORDERS[1]) for who in groups)
    return rejoined([_posterior(forecaster, *rows, None) for rows in seen], groups)


def _by_draw(source: Draws, cohort: Cohort, outcomes: Outcomes, fineness: Fineness) -> Posterior:
    """The outcomes depend on γ only through z, so they move γ only as far as they move z.

    With K = Cov(γ, z | x), the mean gains K E(z | y) and the variance loses K[I − Var(z | y)]K'.
    """
    assert source.markers is not None
    integrals, (mean, covariance, with_z) = source.with_effects(cohort)
    subjects = cohort.columns.shape[1]
    telling = np.repeat(source.pinned.T == 0, subjects, axis=1)
    telling = telling.repeat(len(outcomes.exposure) // len(telling), axis=0)
    seen = jax.tree.map(lambda rows: np.tile(rows * 1.0, source.count) * telling, outcomes)
    shift, spread = moments_given(cohort.terms(source.design), integrals, seen, fineness)
    shift = shift.reshape(rank := len(shift), source.count, subjects)
    learnt = (np.eye(rank)[:, :, None] - spread).reshape(rank, *shift.shape)
    return Posterior(
        np.einsum("dtc,ci->dti", source.markers.fixed_effects, cohort.columns).reshape(mean.shape),
        mean + np.einsum("dpari,rdi->dpai", with_z, shift),
        covariance - np.einsum("dpari,rsdi,dpbsi->dpabi", with_z, learnt, with_z),
    )


def path_table(
    forecaster: Forecaster,
    known: Known,
    times: Any,
    scale: str = "measured",
    intervals: bool = True,
) -> pd.DataFrame:
    """A row for each subject, marker and time, with limits if `intervals` asks for them."""
    design, paths = forecaster.design, forecaster.design.paths
    times = time_list(
        time_marks(design.model, design.coding.grid) if times is None else times, "times"
    )
    _check_path_times(forecaster, known, times)
    draws = forecaster.thinned(_PATH_DRAWS) if intervals else None
    found = at_landmark(forecaster, known, draws)
    basis = np.array([paths.basis(p, times) for p in range(len(paths.markers))])
    unit, centre = paths.marker_scale[:, None], paths.marker_centre[:, None]
    estimate = centre + unit * np.einsum("pta,pai->ipt", basis, found.population + found.effects)
    columns = {"estimate": estimate}
    if intervals:
        sd = unit * _root(np.einsum("pta,pabi,ptb->ipt", basis, found.covariance, basis))
        reach = NormalDist().inv_cdf((1 + forecaster.record.level) / 2) * sd
        columns |= {"conf_low": estimate - reach, "conf_high": estimate + reach}
    for p, marker in enumerate(paths.markers):
        if scale == "measured" and marker.distribution.scale:
            family = FittedMeasurement(design, forecaster.at, p)
            for column in columns.values():
                column[:, p] = family.mean(column[:, p])
    subject, position, time = np.indices(estimate.shape).reshape(3, -1)
    names = np.array([marker.expression for marker in paths.markers], dtype=object)
    keys = {"id": known.histories.ids[subject], "marker": names[position], "time": times[time]}
    return pd.DataFrame(keys | {name: column.ravel() for name, column in columns.items()})


def _check_path_times(forecaster: Forecaster, known: Known, times: np.ndarray) -> None:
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


def effect_table(forecaster: Forecaster, subjects: Study | Known) -> pd.DataFrame:
    """A row for each subject and random effect, on the user's scale."""
    paths = forecaster.design.paths
    if isinstance(subjects, Known):
        found = at_landmark(forecaster, subjects, None)
    else:
        found = given_follow_up(forecaster, subjects)
    to_user = paths.random_stacks[0]
    estimate = (to_user @ found.effects)[paths.random].T
    variance = np.einsum("pea,pabi,peb->pei", to_user, found.covariance, to_user)[paths.random].T
    subject, effect = np.indices(estimate.shape).reshape(2, -1)
    marker, term = np.array(paths.random_labels, dtype=object)[effect].T
    return pd.DataFrame(
        {
            "id": subjects.histories.ids[subject],
            "marker": marker,
            "term": term,
            "estimate": estimate.ravel(),
            "std_error": _root(variance).ravel(),
        }
    )


def _root(variance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(variance, 0))
