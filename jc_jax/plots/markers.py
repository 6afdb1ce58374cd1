"""Plots of the measurements themselves, which can be drawn before any fit."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jc_jax.data.intervals import interval_names, risk_sets, tolerance
from jc_jax.data.prepare.pipeline import prepare, read_study
from jc_jax.data.prepare.readings import level_scores
from jc_jax.data.study import Coding, Measurements, Study
from jc_jax.data.tables.columns import level_numbers
from jc_jax.data.tables.records import Records
from jc_jax.model.description import Description
from jc_jax.plots.arguments import marker_position, subject_positions
from jc_jax.plots.style import GREY, Axes, label, name_marker_axes, new_axes, series
from jc_jax.prediction.times import period_edges, visit_marks
from jc_jax.results.result import Result

_SHOWN_BY_DEFAULT = 4
_FEWEST_IN_A_MEAN = 3
_MOST_GROUPS = 6
_MOST_TICKS = 10


def trajectories(
    model: Description | Result,
    visits: Any,
    subjects: Any = None,
    *,
    marker: str | None = None,
    ids: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a few subjects' measurements, with a line for the grid's span and one for all of them.

    Where the two least-squares lines part, a straight path that suits the grid should not be
    trusted beyond it. This is the check of Albert and Shih's Figure 1. With no grid there is one
    line.

    Parameters
    ----------
    model : JointModel or Fit
    visits, subjects : DataFrame
        As for `JointModel.fit`.
    marker : str, optional
        Its expression. The default is the first marker.
    ids : list, optional
        The subjects. The default is the four with the most measurements.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import jc_jax as jc
    >>> model = jc.JointModel(
    ...     "log(bili)", id="id", time="day", event_time="futime", event="status > 0", grid=4
    ... )
    >>> jc.plots.trajectories(model, jc.datasets.pbc(), ids=[2, 7]).get_ylabel()
    'log(bili)'
    """
    model = model.model if isinstance(model, Result) else model
    position = marker_position(model, marker)
    study = prepare(model, visits, subjects)
    grid = study.coding.grid
    # Read again over all follow-up, since a study keeps no visit past its grid.
    whole = replace(study.coding, grid=(grid[0], max(grid[-1], float(study.event_time.max()))))
    histories = read_study(model, Records(visits, subjects, model.id), whole).histories
    measured = histories.measurements[position]
    best = np.argsort(-np.bincount(measured.subject), stable=True)[:_SHOWN_BY_DEFAULT].tolist()
    chosen = best if ids is None else subject_positions(histories.ids, ids)

    ax = new_axes(ax)
    for number, subject in enumerate(chosen):
        of_subject, colour = measured.subject == subject, series(number)["color"]
        time, value = measured.time[of_subject], measured.value[of_subject]
        name = label(f"subject {histories.ids[subject]}")
        draw_values(ax, measured.take(of_subject), **series(number, markersize=4, label=name))
        for used, dashes in ((time <= grid[-1] + tolerance(grid), "-"), (np.isfinite(time), "--")):
            if len(np.unique(time[used])) > 1:
                line = np.polynomial.Polynomial.fit(time[used], value[used], 1)
                ax.plot(*line.linspace(2), dashes, color=colour, linewidth=1.2)
    if not model.is_continuous:
        ax.plot([], [], "-", color=GREY, label="fitted to the grid's span")
        ax.plot([], [], "--", color=GREY, label="fitted to all follow-up")
        ax.axvline(grid[-1], color=GREY, linestyle=":", label="end of the grid")
    name_levels(ax, study.coding, model, position)
    return name_marker_axes(ax, model, position)


def mean_paths(
    model: Description | Result,
    visits: Any = None,
    subjects: Any = None,
    *,
    marker: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a marker's mean over time for each interval of the event, and for the event-free.

    Each point is the mean of the measurements nearest to a grid time, at their mean time, and
    counts each subject once. On a long grid, neighbouring intervals of the event are joined. With
    none, round times stand in, and the events are cut near their quintiles; a mean of one or two
    subjects is then faint, and off the line. Competing causes have a curve each.

    Parameters
    ----------
    model : JointModel or Fit
    visits, subjects : DataFrame
        As for `JointModel.fit`. A fit that still holds its data needs neither.
    marker : str, optional
        Its expression. The default is the first marker.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import jc_jax as jc
    >>> model = jc.JointModel(
    ...     "log(bili)", id="id", time="day", event_time="futime", event="status > 0", grid=4
    ... )
    >>> jc.plots.mean_paths(model, jc.datasets.pbc()).get_ylabel()
    'log(bili)'
    """
    if isinstance(model, Result):
        study, model = model._study_for(visits, subjects), model.model
        position = marker_position(model, marker)
    else:
        position, study = marker_position(model, marker), prepare(model, visits, subjects)
    measured, grid = study.histories.measurements[position], visit_marks(model, study)

    ax = new_axes(ax)
    for number, (name, members) in enumerate(_groups(model, study).items()):
        if members.any():
            path, count = _mean_path(measured, members, grid)
            few = (count < min(_FEWEST_IN_A_MEAN, count.max(initial=0))) & (model.is_continuous)
            look = series(number, markersize=5)
            ax.plot(*path[:, ~few], label=label(f"{name}, n = {members.sum():,}", 40), **look)
            if few.any():
                look.update(linestyle="none", alpha=0.3)
                ax.plot(*path[:, few], **look)
    name_levels(ax, study.coding, model, position)
    return name_marker_axes(ax, model, position)


def _groups(model: Description, study: Study) -> dict[str, np.ndarray]:
    """A named mask of subjects for each curve of `mean_paths`, by how their follow-up ended."""
    grid, failed = period_edges(model, study).tolist(), study.failed
    if model.is_continuous:
        failed = risk_sets(grid, study.event_time, study.event, "partial").failed
    groups: dict[str, Any] = {}
    if model.competes:
        groups = {name: study.of_cause(c).is_case for c, name in enumerate(model.causes)}
    else:
        for part in np.array_split(range(len(failed)), min(len(failed), _MOST_GROUPS)):
            (span,) = interval_names([grid[part[0]], grid[part[-1] + 1]])
            groups[f"event in {span}"] = failed[part].any(axis=0)
    if model.is_continuous:
        return groups | {"censored": ~study.event}
    no_event = ~study.is_case
    groups[f"event-free at {grid[-1]:g}"] = no_event & study.at_risk[-1]
    groups["censored earlier"] = no_event & ~study.at_risk[-1]
    return groups


def _mean_path(
    measured: Measurements, members: np.ndarray, grid: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean time and value [2, points] around each grid time, and the subjects in each mean.

    The measurements that a subject has near one grid time share a weight of one.
    """
    of_members = members[measured.subject]
    nearest = np.searchsorted((grid[:-1] + grid[1:]) / 2, measured.time[of_members])
    cell = measured.subject[of_members] * len(grid) + nearest
    weight = 1 / np.bincount(cell)[cell]
    total = np.bincount(nearest, weight)
    sums = [np.bincount(nearest, weight * x[of_members]) for x in (measured.time, measured.value)]
    return np.array(sums)[:, total > 0] / total[total > 0], total[total > 0].round()


def draw_values(ax: "Axes", measured: Measurements, **look: Any) -> None:
    """Draw measurements. One beyond a limit is a caret at that limit, which points beyond it."""
    side = np.zeros(len(measured.time)) if measured.side is None else measured.side
    look["linestyle"] = "none"
    ax.plot(measured.time[side == 0], measured.value[side == 0], **look)
    for sign, caret in ((-1, "v"), (1, "^")):
        if (beyond := side == sign).any():
            look.update(marker=caret, fillstyle="none", label=None, markersize=7)
            ax.plot(measured.time[beyond], measured.value[beyond], **look)


def name_levels(ax: "Axes", coding: Coding, model: Description, position: int) -> None:
    """Mark a graded marker's axis with its levels, if they have names."""
    levels = coding.of_marker(position).levels
    if levels and len(levels) <= _MOST_TICKS and np.isnan(level_numbers(pd.Index(levels))).any():
        scores = level_scores(model.markers[position], levels)
        ax.set_yticks(scores, [label(level, 14) for level in levels])
