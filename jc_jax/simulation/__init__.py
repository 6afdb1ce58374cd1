"""Studies drawn from a known joint model.

The estimators are tested against this package, so it works on the user's scale and shares none
of their matrices.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jc_jax.errors import DataError
from jc_jax.limits import MAX_MARKERS
from jc_jax.model.description import Description
from jc_jax.model.marker import Marker
from jc_jax.model.options import check_distinct, whole_number
from jc_jax.simulation.arguments import check_declared, named, numbers
from jc_jax.simulation.events import covariate_part, draw_events, marker_part
from jc_jax.simulation.paths import mean_paths, random_effects
from jc_jax.simulation.subjects import as_columns, draw_covariate, draw_time_varying, visit_times

__all__ = ["simulate"]


def simulate(
    subjects: int = 300,
    markers: int | str | Marker | Sequence[str | Marker] = 3,
    *,
    grid: Sequence[float] = (0, 1, 2, 3, 4),
    link: str = "probit",
    baseline: ArrayLike = -1.75,
    association: ArrayLike | None = None,
    intercept: ArrayLike | None = None,
    slope: ArrayLike = 0.0,
    curve: ArrayLike = 0.0,
    covariance: ArrayLike = 0.25,
    residual_sd: ArrayLike = 0.75,
    degrees_of_freedom: float | None = None,
    covariates: Mapping[str, str | Sequence[str] | Callable[..., ArrayLike]] | None = None,
    time_varying: Mapping[str, str | Callable[..., ArrayLike]] | None = None,
    hazard_covariate: Mapping[str, ArrayLike] | None = None,
    marker_covariate: ArrayLike = 0.0,
    trend_covariate: ArrayLike = 0.0,
    visits: Sequence[float] | None = None,
    jitter: float = 0.0,
    missing: ArrayLike = 0.0,
    censoring: float = 0.0,
    censor_at: str = "grid",
    event_at: str = "anywhere",
    truth: bool = False,
    seed: int = 0,
) -> pd.DataFrame:
    """Draw a table of visits from a joint model. The defaults are the paper's Table 1.

    A true parameter has the name and the order of its rows in `Fit.tidy`. One number stands for
    all of them.

    Parameters
    ----------
    subjects : int
    markers : int, or list of str or Marker
        A number gives ``x1``, ``x2``, and so on. A `Marker` sets the trend, the random terms,
        the associations and the covariates; its expression names its column.
    grid, link
        As for `JointModel`. The grid is a list of times.
    baseline : float or list
        For each interval.
    association : float or list
        The default repeats 0.4, 0, 0.4.
    intercept, slope : float or list
        For each marker. The default intercepts repeat 1, 0.5, 1.
    curve : float or list
        For each marker's further terms, such as the square of time.
    covariance : float, list or matrix
        Of the random terms, marker by marker. A number or a list gives independent variances.
    residual_sd : float or list
        For each marker.
    degrees_of_freedom : float, optional
        Above 2. The random effects are then multivariate t, with the same covariance.
    covariates : dict, optional
        For each name, ``"normal"``, ``"binary"``, a list of equally likely levels whose first
        is the reference, or a function ``(rng, subjects)`` that gives numbers.
    time_varying : dict, optional
        For each name, ``"switch"`` (from 0 to 1 at a uniform time, for half the subjects) or a
        function ``(rng, time)`` that gives a number for each of ``time[subjects, visits]``.
    hazard_covariate : dict, optional
        For a covariate of either kind, its coefficient, or one for each level but the first.
    marker_covariate, trend_covariate : float or list
        For the `covariates` and `trend_covariates` of each marker.
    visits : list of float, optional
        The schedule, by default the grid. It begins no later than the grid.
    jitter : float
        Each visit but the first moves by up to this much, within the schedule's range.
    missing : float or list
        For each marker, the chance that a value is missing.
    censoring : float
        The chance of being censored before the grid's end, unless the event comes first.
    censor_at : {"grid", "anywhere"}
        At an inner point of the grid, or at a uniform time.
    event_at : {"anywhere", "end"}
        At a uniform time in the event's interval, or at its end.
    truth : bool
        Add each marker's true value, as ``true_x1`` and so on.
    seed : int

    Returns
    -------
    DataFrame
        One row a visit: ``id``, ``time``, ``event_time``, ``event``, the markers and the
        covariates. Visits come strictly before an event, and up to a time of censoring.

    Examples
    --------
    >>> import jc_jax as jc
    >>> list(jc.simulate())
    ['id', 'time', 'event_time', 'event', 'x1', 'x2', 'x3']
    >>> trial = jc.simulate(
    ...     500,
    ...     [jc.Marker("crp", association=["value", "slope"], covariates="arm")],
    ...     association=[0.4, 0.8],
    ...     covariates={"arm": ["placebo", "low", "high"]},
    ...     marker_covariate=[-0.2, -0.4],
    ...     censoring=0.25,
    ... )
    >>> trial.id.nunique()
    500
    """
    subjects = whole_number(subjects, "subjects", 1, 10**9)
    if isinstance(markers, int | np.integer):
        markers = [f"x{p + 1}" for p in range(whole_number(markers, "markers", 1, MAX_MARKERS))]
    model = Description(
        markers, id="id", time="time", event_time="event_time", event="event", grid=grid, link=link
    )
    if isinstance(model.grid, int):
        raise DataError("To simulate, give the grid as a list of times, as in [0, 1, 2].")
    markers, edges = model.markers, np.array(model.grid)
    # A stream for each part, so that changing one option leaves the other draws as they were.
    streams = np.random.default_rng(whole_number(seed, "seed", 0, 2**63 - 1)).spawn(7)
    of_visits, of_covariates, of_varying, of_effects, of_events, of_errors, of_gaps = streams

    time = visit_times(of_visits, subjects, edges, visits, jitter)
    constant = {
        name: draw_covariate(of_covariates, name, given, subjects)
        for name, given in named(covariates, "covariates").items()
    }
    varying = {
        name: draw_time_varying(of_varying, name, given, time, edges)
        for name, given in named(time_varying, "time_varying").items()
    }
    names = [marker.expression for marker in markers]
    true_names = [f"true_{name}" for name in names if truth]
    every = ["id", "time", "event_time", "event", *names, *constant, *varying, *true_names]
    check_distinct(every, "The simulated table")
    columns = {name: as_columns(values) for name, values in constant.items()}
    check_declared(model.constant_covariates, columns)

    if intercept is None:
        intercept = np.resize([1.0, 0.5, 1.0], len(markers))
    means = mean_paths(markers, columns, intercept, slope, curve, marker_covariate, trend_covariate)
    effects = random_effects(of_effects, subjects, markers, covariance, degrees_of_freedom)
    predictor = (
        numbers(baseline, "baseline", len(edges) - 1)
        + marker_part(markers, means, effects, columns, edges, association)
        + covariate_part(hazard_covariate, columns, varying, time, edges)
    )
    event_time, event = draw_events(
        of_events, predictor, edges, link, event_at, censoring, censor_at
    )

    seen = np.where(event[:, None], time < event_time[:, None], time <= event_time[:, None])
    subject, when = seen.nonzero()[0], time[seen]
    table = {"id": subject + 1, "time": when, "event_time": event_time[subject]}
    table["event"] = event[subject].astype(int)
    noise = numbers(residual_sd, "residual_sd", len(markers), least=0)
    gaps = numbers(missing, "missing", len(markers), least=0, most=1)
    for p, marker in enumerate(markers):
        basis = marker.path.basis(when, (edges[0], edges[-1]))
        true = np.einsum("vt,vt->v", basis, (means[p] + effects[p])[subject])
        measured = true + noise[p] * of_errors.standard_normal(time.shape)[seen]
        measured[of_gaps.random(time.shape)[seen] < gaps[p]] = np.nan
        table[names[p]] = measured
        if truth:
            table[true_names[p]] = true
    table |= {name: values[subject] for name, values in constant.items()}
    table |= {name: values[seen] for name, values in varying.items()}
    return pd.DataFrame({name: table[name] for name in every}, copy=False)
