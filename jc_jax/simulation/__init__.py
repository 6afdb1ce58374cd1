"""Studies drawn from a known joint model.

The estimators are tested against these studies. So this package works on the user's scale, and
shares none of the estimators' matrices and none of their likelihood's code.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jc_jax.errors import DataError
from jc_jax.families import FAMILIES, parameter_headings
from jc_jax.guards.limits import MAX_MARKERS
from jc_jax.guards.numbers import check_seed, whole_number
from jc_jax.model.description import Description
from jc_jax.model.marker import Marker
from jc_jax.model.options import check_choice, check_distinct
from jc_jax.simulation import arguments, events, paths
from jc_jax.simulation.arguments import Streams, check_declared, finite, named, numbers, of_cause
from jc_jax.simulation.hazards import DrawnCohort, TrueHazard
from jc_jax.simulation.measurements import MeasurementOptions, measure
from jc_jax.simulation.subjects import draw_covariates, draw_entry, draw_time_varying, visit_times

__all__ = ["simulate"]

_PAPER = (0, 1, 2, 3, 4)
"""The times of the visits, and the grid, in the simulations of Albert and Shih (2010)."""
_FIRST_COLUMNS = ("id", "time", "event_time", "event")


def simulate(
    subjects: int = 300,
    markers: int | str | Marker | Sequence[str | Marker] = 3,
    *,
    grid: Sequence[float] | None = _PAPER,
    link: str | None = None,
    baseline: ArrayLike | Callable[[np.ndarray], ArrayLike] | Mapping[str, Any] = -1.75,
    association: ArrayLike | Mapping[str, ArrayLike] | None = None,
    intercept: ArrayLike | None = None,
    slope: ArrayLike = 0.0,
    curve: ArrayLike = 0.0,
    covariance: ArrayLike = 0.25,
    loadings: ArrayLike | None = None,
    residual_sd: ArrayLike = 0.75,
    degrees_of_freedom: float | None = None,
    covariates: Mapping[str, str | Sequence[str] | Callable[..., ArrayLike]] | None = None,
    time_varying: Mapping[str, str | Callable[..., ArrayLike]] | None = None,
    hazard_covariate: Mapping[Any, Any] | None = None,
    marker_covariate: ArrayLike = 0.0,
    trend_covariate: ArrayLike = 0.0,
    visits: Sequence[float] | None = None,
    jitter: float = 0.0,
    missing: ArrayLike = 0.0,
    censoring: float = 0.0,
    censor_at: str = "grid",
    event_at: str = "anywhere",
    follow_up: float | None = None,
    entry: float | Callable[..., ArrayLike] | None = None,
    truncation: str = "marginal",
    clusters: int | None = None,
    frailty_sd: float = 0.0,
    causes: Sequence[str] | None = None,
    residual_df: ArrayLike = FAMILIES["student"].default_parameter,
    size: ArrayLike = FAMILIES["negative_binomial"].default_parameter,
    threshold: ArrayLike | Mapping[str, ArrayLike] | None = None,
    visit_covariate: ArrayLike = 0.0,
    error_correlation: ArrayLike = 0.0,
    below: Mapping[str, float] | None = None,
    above: Mapping[str, float] | None = None,
    truth: bool = False,
    seed: int = 0,
    **family_parameters: Any,
) -> pd.DataFrame:
    """Draw a table of visits from a joint model.

    The defaults are those of Table 1 in Albert and Shih (2010). Each true parameter has the name
    of its rows in `Fit.tidy`, and lists its values in their order. A single number stands for all
    of those rows.

    Parameters
    ----------
    subjects : int
        The number of subjects that are drawn. With `entry`, some may never be seen.
    markers : int, or list of str or Marker
        A number gives ``x1``, ``x2``, and so on. A `Marker` sets the trend, the random terms,
        the associations, the covariates and the family; its expression names its column. A spline
        as a shape needs all its knots, as in ``NaturalSpline([0], boundary=[-2, 2])``.
    grid, link
        As for `JointModel`. The grid is a list of times, or None for continuous time.
    baseline : float, list or function
        The baseline of each interval, on the scale of the link. With no grid it is the log hazard:
        a number, or a function of time.
    association : float or list
        The coefficients of the markers in the hazard. The default repeats 0.4, 0, 0.4.
    intercept, slope : float or list
        Each marker's mean at time 0, and its mean slope. The default intercepts repeat 1, 0.5, 1.
    curve : float or list
        The mean coefficients of each marker's further terms, such as the square of time. Those of
        a `NaturalSpline` depend on its boundary, so give it one or take the marker from
        ``fit.model.markers``.
    covariance : float, list or matrix
        The covariance of the random effects, marker by marker. A number or a list gives the
        variances of independent effects.
    loadings : matrix, optional
        A row for each random term and a column for each common factor. The random terms gain this
        times independent standard normal factors.
    residual_sd : float or list
        The SD of each normal marker's errors, or the scale of Student's t errors. A list has an
        entry for every marker, which families with no additive error ignore.
    degrees_of_freedom : float, optional
        A number above 2 makes the random effects multivariate t, with the same covariance.
    covariates : dict, optional
        For each name, ``"normal"``, ``"binary"``, a list of equally likely levels whose first
        is the reference, or a function ``(rng, subjects)`` that gives numbers.
    time_varying : dict, optional
        For each name, ``"switch"`` (from 0 to 1 at a uniform time, for half the subjects) or a
        function ``(rng, time)`` that gives a number for each of ``time[subjects, visits]``.
    hazard_covariate : dict, optional
        For a covariate of either kind, its coefficient, or one for each level but the first. A key
        may be a `Covariate` with a shape or ``over_time``, which takes a list of coefficients.
    marker_covariate, trend_covariate : float or list
        The coefficients of each marker's `covariates`, and of its `trend_covariates`.
    visits : list of float, optional
        The schedule, by default the grid, or 0 to 4 with none. It begins no later than the grid,
        and counts from any `entry`.
    jitter : float
        Each visit but the first moves by up to this much, within the schedule's range.
    missing : float or list
        For each marker, the chance that a value is missing.
    censoring : float
        The chance of being censored before the end, unless the event comes first.
    censor_at : {"grid", "anywhere"}
        Whether subjects are censored at an inner point of the grid, or at a uniform time. With no
        grid the time is always uniform.
    event_at : {"anywhere", "end"}
        Whether an event is recorded at a uniform time in its interval, or at the end. With no grid
        it is recorded at its exact time, or at the next visit, with the visit before it as
        ``event_after``.
    follow_up : float, optional
        With no grid, how long a subject is followed. The default is until the last visit.
    entry : float or function, optional
        Subjects enter at a uniform time from the start to this one, or as a function
        ``(rng, subjects)`` says.
    truncation : {"marginal", "conditional"}
        With `entry` and ``"marginal"``, the hazard runs from the start, and whoever has the event
        before their entry is drawn but never seen. With ``"conditional"`` it runs from entry.
    clusters, frailty_sd : int and float, optional
        Subjects are dealt in turn into this many clusters. Each cluster adds a normal variable with
        this SD to the linear predictor of its subjects' hazard.
    causes : list of str, optional
        The names of competing causes, which ``event`` numbers from 1. `baseline`, `association`
        and `hazard_covariate` may then be dicts by cause.
    residual_df, size : float or list
        The degrees of freedom of each ``"student"`` marker, and the size of each
        ``"negative_binomial"`` one.
    threshold : list or dict, optional
        The thresholds of an ordinal marker after the first, which is 0, or a dict of them by
        marker. The default is 2, 4, ... for the marker's `levels`, or for three levels.
    visit_covariate : float or list
        The coefficients of each marker's `visit_covariates`, which `time_varying` draws.
    error_correlation : float, list or matrix
        The correlation of the normal markers' errors at one visit. A list has one for each pair.
    below, above : dict, optional
        A limit for some normal markers. A value beyond it is written as in ``"<0.5"``, unless the
        `Marker` names a column for `below` or `above`, which then marks it.
    truth : bool
        Add each marker's true value, as ``true_x1`` and so on, on the scale of its link.
    seed : int
        The same seed gives the same table.
    **family_parameters : float or list
        The parameter of any other family, under the name of its rows in `Fit.tidy`, for each
        marker that has it.

    Returns
    -------
    DataFrame
        One row a visit: ``id``, ``time``, ``event_time``, ``event``, any of ``entry``,
        ``event_after`` and ``cluster``, the markers and the covariates. Visits come strictly
        before an event, and up to a time of censoring.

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
    >>> rising = jc.simulate(grid=None, baseline=lambda time: -3 + 0.3 * time, entry=2)
    >>> list(rising)[:5]
    ['id', 'time', 'event_time', 'event', 'entry']
    """
    if unknown := [name for name in family_parameters if name not in parameter_headings()]:
        raise TypeError(f"simulate() got an unexpected keyword argument {unknown[0]!r}")
    family_parameters |= {"residual_df": residual_df, "size": size, "threshold": threshold}
    subjects = whole_number(subjects, "subjects", 1, 10**9)
    if isinstance(markers, int | np.integer):
        markers = [f"x{p + 1}" for p in range(whole_number(markers, "markers", 1, MAX_MARKERS))]
    causes = arguments.cause_names(causes)
    roles: dict[str, Any] = {name: name for name in _FIRST_COLUMNS}
    roles["event"] = {name: f"event == {k}" for k, name in enumerate(causes, 1)} or "event"
    roles["entry"] = None if entry is None else "entry"
    model = Description(markers, **roles, grid=grid, link=link, truncation=truncation)
    check_choice(event_at, "event_at", ("anywhere", "end"))
    if model.has_panel:
        raise DataError(
            "A Panel is settled by data. To simulate, give a number or a list of markers."
        )
    markers, edges = paths.with_fitted_boundaries(model.markers), _edges(model, visits, follow_up)
    span = start, end = edges[0], edges[-1]
    rng = np.random.default_rng(check_seed(seed))
    streams = Streams(*rng.spawn(len(Streams._fields)))

    # The subjects: their entry, planned visits, covariates, true paths and clusters.
    entry_time = draw_entry(streams.entry, entry, subjects, start)
    schedule = _PAPER if visits is None and model.is_continuous else visits
    time = visit_times(streams.visits, subjects, edges, schedule, jitter)
    time += (entry_time - start)[:, None]
    constant, columns = draw_covariates(streams.covariates, covariates, subjects)
    varying = {
        name: draw_time_varying(streams.time_varying, name, given, time, edges)
        for name, given in named(time_varying, "time_varying").items()
    }
    check_declared([name for marker in markers for name in marker.path_covariates], columns)
    check_declared(model.constant_covariates, {**columns, **varying})
    means = paths.mean_paths(
        markers, columns, intercept, slope, curve, marker_covariate, trend_covariate
    )
    if model.is_continuous:
        paths.warn_of_moving_boundaries(markers, means, end)
    effects = paths.random_effects(
        streams.effects, subjects, markers, covariance, degrees_of_freedom, loadings
    )
    coefficients = [mean + effect for mean, effect in zip(means, effects, strict=True)]
    groups = subjects if clusters is None else whole_number(clusters, "clusters", 1, subjects)
    cluster = np.arange(subjects) % groups
    (frailty_sd,) = numbers(frailty_sd, "frailty_sd", 1, least=0)
    log_frailty = frailty_sd * streams.frailty.standard_normal(groups)[cluster]
    cohort = DrawnCohort(coefficients, effects, columns, varying, time, log_frailty)

    # Their events.
    given = {"baseline": baseline, "association": association, "hazard_covariate": hazard_covariate}
    by_cause = [
        {option: of_cause(cause, causes, value, option) for option, value in given.items()}
        for cause in model.causes
    ]
    intervals = None if model.is_continuous else len(edges) - 1
    hazards = [TrueHazard(markers, cohort, span, intervals, **values) for values in by_cause]
    onset = np.full(subjects, start) if model.is_marginal else entry_time
    if model.link is None:
        exits = events.in_continuous_time(
            streams.events, hazards, time, onset, entry_time, end, censoring
        )
    else:
        exits = events.on_a_grid(
            streams.events, hazards, edges, onset, model.link, event_at, censoring, censor_at
        )
    has_entered = exits.time > entry_time
    added = {"entry": entry_time} if model.entry else {}
    if model.is_continuous and event_at == "end":
        exits, added["event_after"] = events.found_at_visits(exits, time, entry_time + end)
    added |= {} if clusters is None else {"cluster": cluster + 1}

    # The table, with a row for each planned visit that takes place.
    names = [marker.expression for marker in markers]
    true_names = [f"true_{name}" for name in names if truth]
    flags = [name for marker in markers for name in (marker.below, marker.above) if name]
    header = [*_FIRST_COLUMNS, *added, *names, *flags, *constant, *varying, *true_names]
    check_distinct(header, "The simulated table")
    exit_time, has_event = exits.time[:, None], exits.cause[:, None] > 0
    seen = np.where(has_event, time < exit_time, time <= exit_time) & has_entered[:, None]
    subject, _ = seen.nonzero()
    visit_time = time[seen]
    true_values = [
        np.einsum("vt,vt->v", marker.path.basis(visit_time, span), path[subject])
        for marker, path in zip(markers, coefficients, strict=True)
    ]
    options = MeasurementOptions(
        residual_sd, family_parameters, visit_covariate, error_correlation, below, above, missing
    )
    table = measure(streams, markers, true_values, seen, varying, options)
    table |= dict(zip(true_names, true_values, strict=False))
    by_subject = {"id": np.arange(subjects) + 1, "event_time": exits.time, "event": exits.cause}
    table |= {name: values[subject] for name, values in (by_subject | added | constant).items()}
    table |= {name: values[seen] for name, values in ({"time": time} | varying).items()}
    return pd.DataFrame({name: table[name] for name in header}, copy=False)


def _edges(model: Description, visits: Any, follow_up: Any) -> np.ndarray:
    """The times of the grid. In continuous time they are 0 and the length of follow-up."""
    if isinstance(model.grid, int):
        raise DataError("To simulate, give the grid as a list of times, as in [0, 1, 2].")
    if not model.is_continuous:
        if follow_up is not None:
            raise DataError("A grid ends follow-up by itself. With follow_up, give grid=None.")
        return np.array(model.grid)
    if follow_up is None:
        follow_up = finite(_PAPER if visits is None else visits, "visits").max(initial=0)
    if not (length := numbers(follow_up, "follow_up", 1)[0]) > 0:
        raise DataError(f"follow_up must be a positive time, not {length:g}.")
    return np.array([0.0, length])
