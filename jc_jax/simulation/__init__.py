"""Studies drawn from a known joint model.

The estimators are tested against this package, so it works on the user's scale and shares none
of their matrices.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jc_jax.errors import DataError
from jc_jax.guards.limits import MAX_MARKERS
from jc_jax.model.description import Description
from jc_jax.model.marker import Marker
from jc_jax.model.options import check_choice, check_distinct, whole_number
from jc_jax.simulation import events
from jc_jax.simulation.arguments import (
    by_cause,
    cause_names,
    check_declared,
    finite,
    named,
    numbers,
)
from jc_jax.simulation.hazards import Hazard, People
from jc_jax.simulation.measurements import Truth, measure
from jc_jax.simulation.paths import (
    mean_paths,
    random_effects,
    warn_of_moving_boundaries,
    with_fitted_boundaries,
)
from jc_jax.simulation.subjects import (
    as_columns,
    draw_covariate,
    draw_entry,
    draw_time_varying,
    visit_times,
)

__all__ = ["simulate"]

_PAPER = (0, 1, 2, 3, 4)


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
    hazard_covariate: Mapping[str, Any] | None = None,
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
    residual_df: ArrayLike = 4.0,
    size: ArrayLike = 2.0,
    threshold: ArrayLike | Mapping[str, ArrayLike] | None = None,
    visit_covariate: ArrayLike = 0.0,
    error_correlation: ArrayLike = 0.0,
    below: Mapping[str, float] | None = None,
    above: Mapping[str, float] | None = None,
    truth: bool = False,
    seed: int = 0,
) -> pd.DataFrame:
    """Draw a table of visits from a joint model. The defaults are the paper's Table 1.

    A true parameter has the name and the order of its rows in `Fit.tidy`. One number stands for
    all of them.

    Parameters
    ----------
    subjects : int
        How many are drawn. With `entry`, some may never be seen.
    markers : int, or list of str or Marker
        A number gives ``x1``, ``x2``, and so on. A `Marker` sets the trend, the random terms,
        the associations, the covariates and the family; its expression names its column.
    grid, link
        As for `JointModel`. The grid is a list of times, or None for continuous time.
    baseline : float, list or function
        For each interval. With no grid, the log hazard: a number, or a function of time.
    association : float or list
        The default repeats 0.4, 0, 0.4.
    intercept, slope : float or list
        For each marker. The default intercepts repeat 1, 0.5, 1.
    curve : float or list
        For each marker's further terms, such as the square of time. Those of a `NaturalSpline`
        depend on its boundary, so give it one or take the marker from ``fit.model.markers``.
    covariance : float, list or matrix
        Of the random terms, marker by marker. A number or a list gives independent variances.
    loadings : matrix, optional
        A row for each random term and a column for each common factor. The random terms gain this
        times independent standard normal factors.
    residual_sd : float or list
        For each marker. It is the scale of a Student's t, and other families ignore it.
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
        The schedule, by default the grid, or 0 to 4 with none. It begins no later than the grid,
        and counts from any `entry`.
    jitter : float
        Each visit but the first moves by up to this much, within the schedule's range.
    missing : float or list
        For each marker, the chance that a value is missing.
    censoring : float
        The chance of being censored before the end, unless the event comes first.
    censor_at : {"grid", "anywhere"}
        At an inner point of the grid, or at a uniform time, as it always is with no grid.
    event_at : {"anywhere", "end"}
        At a uniform time in the event's interval, or at its end. With no grid: at its exact
        time, or at the next visit, with the visit before it as ``event_after``.
    follow_up : float, optional
        With no grid, how long a subject is followed. The default is until the last visit.
    entry : float or function, optional
        Subjects enter at a uniform time from the start to this one, or as a function
        ``(rng, subjects)`` says.
    truncation : {"marginal", "conditional"}
        With `entry`, the hazard runs from the start, and whoever has the event before their entry
        is drawn but never seen; or it runs from entry.
    clusters, frailty_sd : int and float, optional
        Subjects are dealt in turn into so many clusters, each with a normal shift of its η.
    causes : list of str, optional
        The names of competing causes, which ``event`` numbers from 1. `baseline`, `association`
        and `hazard_covariate` may then be dicts by cause.
    residual_df, size : float or list
        For each marker of the family ``"student"``, and each ``"negative_binomial"`` one.
    threshold : list or dict, optional
        Those of an ordinal marker after the first, which is 0; or a dict of them by marker. The
        default is 2, 4, ... for its `levels`, or else three levels.
    visit_covariate : float or list
        For the `visit_covariates` of each marker, which are drawn as `time_varying` says.
    error_correlation : float, list or matrix
        Of the normal markers' errors at one visit. A list has one for each pair.
    below, above : dict, optional
        A limit for some normal markers. A value beyond it is written as in ``"<0.5"``, unless the
        `Marker` names a column for `below` or `above`, which then marks it.
    truth : bool
        Add each marker's true value, as ``true_x1`` and so on, on the scale of its link.
    seed : int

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
    subjects = whole_number(subjects, "subjects", 1, 10**9)
    if isinstance(markers, int | np.integer):
        markers = [f"x{p + 1}" for p in range(whole_number(markers, "markers", 1, MAX_MARKERS))]
    competing = cause_names(causes)
    columns_of: dict[str, Any] = {name: name for name in ("id", "time", "event_time", "event")}
    columns_of |= {
        "event": {name: f"event == {k + 1}" for k, name in enumerate(competing)} or "event"
    }
    delayed = None if entry is None else "entry"
    model = Description(
        markers, **columns_of, grid=grid, link=link, entry=delayed, truncation=truncation
    )
    check_choice(event_at, "event_at", ("anywhere", "end"))
    if model.has_panel:
        raise DataError(
            "A Panel is settled by data. To simulate, give a number or a list of markers."
        )
    markers, edges = with_fitted_boundaries(model.markers), _edges(model, visits, follow_up)
    # A stream for each part, so that changing one option leaves the other draws as they were.
    streams = np.random.default_rng(whole_number(seed, "seed", 0, 2**63 - 1)).spawn(10)
    of_visits, of_covariates, of_varying, of_effects, of_events, of_errors, of_gaps = streams[:7]

    joined = draw_entry(streams[7], entry, subjects, edges[0])
    schedule = _PAPER if visits is None and grid is None else visits
    since_entry = visit_times(of_visits, subjects, edges, schedule, jitter)
    time, span = since_entry + (joined - edges[0])[:, None], (edges[0], edges[-1])
    constant = {
        name: draw_covariate(of_covariates, name, given, subjects)
        for name, given in named(covariates, "covariates").items()
    }
    varying = {
        name: draw_time_varying(of_varying, name, given, time, edges)
        for name, given in named(time_varying, "time_varying").items()
    }
    columns = {name: as_columns(values) for name, values in constant.items()}
    check_declared(model.constant_covariates, columns)
    if intercept is None:
        intercept = np.resize([1.0, 0.5, 1.0], len(markers))
    means = mean_paths(markers, columns, intercept, slope, curve, marker_covariate, trend_covariate)
    if grid is None:
        warn_of_moving_boundaries(markers, means, edges[-1])
    effects = random_effects(
        of_effects, subjects, markers, covariance, degrees_of_freedom, loadings
    )
    paths = [mean + own for mean, own in zip(means, effects, strict=True)]
    count = subjects if clusters is None else whole_number(clusters, "clusters", 1, subjects)
    cluster, (frailty,) = np.arange(subjects) % count, numbers(frailty_sd, "frailty_sd", 1, least=0)
    shift = frailty * streams[8].standard_normal(count)[cluster]

    people = People(paths, effects, columns, varying, time, shift)
    truths = by_cause(competing, baseline, association, hazard_covariate)
    intervals = None if grid is None else len(edges) - 1
    hazards = [Hazard(markers, people, span, intervals, *own) for own in truths]
    begin = np.full(subjects, edges[0]) if model.is_marginal else joined
    added = {"entry": joined} if delayed else {}
    if model.link is not None:
        ends = events.on_a_grid(
            of_events, hazards, edges, begin, model.link, event_at, censoring, censor_at
        )
    else:
        ends = events.in_continuous_time(
            of_events, hazards, time, begin, joined, edges[-1], censoring
        )
    entered = ends.time > joined
    if grid is None and event_at == "end":
        ends, added["event_after"] = events.found_at_visits(ends, time, joined + edges[-1])
    added |= {} if clusters is None else {"cluster": cluster + 1}

    names = [marker.expression for marker in markers]
    true_names = [f"true_{name}" for name in names if truth]
    flags = [name for marker in markers for name in (marker.below, marker.above) if name]
    every = ["id", "time", "event_time", "event", *added, *names, *flags, *constant, *varying]
    every += true_names
    check_distinct(every, "The simulated table")
    seen = np.where(ends.cause[:, None] > 0, time < ends.time[:, None], time <= ends.time[:, None])
    seen &= entered[:, None]
    subject, when = seen.nonzero()[0], time[seen]
    table = {"id": subject + 1, "time": when, "event_time": ends.time[subject]}
    table["event"] = ends.cause[subject]
    true = [
        np.einsum("vt,vt->v", marker.path.basis(when, span), path[subject])
        for marker, path in zip(markers, paths, strict=True)
    ]
    measuring = Truth(
        residual_sd,
        residual_df,
        size,
        threshold,
        visit_covariate,
        error_correlation,
        below,
        above,
        missing,
    )
    table |= measure((of_errors, of_gaps, streams[9]), markers, true, seen, varying, measuring)
    table |= dict(zip(true_names, true, strict=False))
    table |= {name: values[subject] for name, values in (added | constant).items()}
    table |= {name: values[seen] for name, values in varying.items()}
    return pd.DataFrame({name: table[name] for name in every}, copy=False)


def _edges(model: Description, visits: Any, follow_up: Any) -> np.ndarray:
    """The grid, or the start and the length of follow-up."""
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
