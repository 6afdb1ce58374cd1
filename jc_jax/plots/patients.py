"""One patient's markers beside their survival curve, as visits accrue."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jc_jax.data.intervals import tolerance
from jc_jax.data.study import Histories
from jc_jax.data.tables.records import Records
from jc_jax.design import Design
from jc_jax.errors import DataError
from jc_jax.guards.limits import MAX_MARKERS
from jc_jax.guards.text import counted
from jc_jax.model.options import as_tuple
from jc_jax.plots.arguments import check_fit, marker_position, subject_positions
from jc_jax.plots.markers import draw_values, name_levels
from jc_jax.plots.style import Axes, label, lines, new_axes, series, time_label
from jc_jax.prediction.dynamic.landmark import AtLandmark, time_list
from jc_jax.prediction.times import default_times
from jc_jax.results.result import Result

_DEFAULT_LANDMARKS = 3
_MOST_LANDMARKS = 7
_DEFAULT_MARKERS = 4


def patient(
    fit: Result,
    visits: Any,
    subjects: Any = None,
    *,
    id: Any = None,
    landmark: float | Sequence[float] | None = None,
    marker: str | Sequence[str] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw one patient's markers and predicted survival, as they stood at several landmarks.

    On the left are the measurements, with the true path predicted from each landmark on and the
    band of the last. On the right is the survival curve from each landmark, with its intervals.

    Parameters
    ----------
    fit : Fit
    visits, subjects : DataFrame
        As for `Fit.predict`.
    id : optional
        The patient, if the tables hold several.
    landmark : float or list of float, optional
        The default is the patient's first, middle and last visit before the end of the grid, or
        of the fitted follow-up.
    marker : str or list of str, optional
        The expressions of the markers to show. The default is the first four.
    ax : matplotlib.axes.Axes, optional
        The panels fill its place, and are its ``child_axes``.

    Examples
    --------
    >>> import jc_jax as jc
    >>> model = jc.JointModel(
    ...     "x1", id="id", time="time", event_time="event_time", event="event", grid=range(5)
    ... )
    >>> fit = model.fit(jc.simulate(markers=1), method="exact")
    >>> visits = {"id": [1, 1, 1], "time": [0, 1, 2], "x1": [1.2, 1.9, 2.8]}
    >>> len(jc.plots.patient(fit, visits).child_axes)
    2
    """
    from jc_jax.prediction.dynamic.effects import path_table
    from jc_jax.prediction.dynamic.survival import survival_table

    forecaster, model = check_fit(fit)._forecaster(), fit.model
    names = [m.expression for m in model.markers[:_DEFAULT_MARKERS]] if marker is None else marker
    shown = [marker_position(model, name) for name in as_tuple(names, "marker", MAX_MARKERS)]
    grid, design = forecaster.grid, forecaster.design
    times = np.unique([*default_times(design), grid[-1]]) if model.is_continuous else None
    history, known = at_landmarks(design, visits, subjects, id, landmark)
    landmarks = [float(then.landmarks[0]) for then in known]
    curves = [survival_table(forecaster, then, times) for then in known]

    # With delayed entry, as when time is age, the study starts long before this patient does.
    first = landmarks[0] if model.entry else grid[0]

    titles = [label(model.markers[p].name, 16 if len(shown) > 2 else 20) for p in shown]
    width = 8.8 + 0.2 * max(map(lines, titles), default=1)
    ax = new_axes(ax, (width, max(4.4, 1.0 + 1.55 * len(shown))))
    panels, right = _panels(ax, len(shown))
    for number, (time, then, curve) in enumerate(zip(landmarks, known, curves, strict=True)):
        _draw_survival(
            right, time, curve, number, (number - (len(known) - 1) / 2) * np.ptp(grid) / 90
        )
        if fit.method.models_markers:
            paths = path_table(forecaster, then, np.linspace(first, grid[-1], 101))
            for panel, p in zip(panels, shown, strict=True):
                path = paths[paths["marker"] == model.markers[p].expression]
                _draw_path(panel, time, path, number, last=number == len(known) - 1)
    for panel, p, title in zip(panels, shown, titles, strict=True):
        measured = history.measurements[p]
        draw_values(panel, measured, marker="x", color="black", markersize=6, zorder=3)
        name_levels(panel, design.coding, model, p)
        panel.set_ylabel(title)
    for panel in (*panels[-1:], right):
        panel.set_xlabel(time_label(model))
    right.set(ylabel="Chance of staying event-free", ylim=(-0.02, 1.02))
    right.plot([], [], "x", color="black", label="measured")
    right.legend(frameon=False, fontsize="small", loc="best")
    ax.set_title(label(f"Subject {history.ids[0]}", 70))
    forecaster.warn()
    return ax


def at_landmarks(
    design: Design, visits: Any, subjects: Any, id: Any, landmark: Any
) -> tuple[Histories, list[AtLandmark]]:
    """One patient's whole history, and what was known of them at each landmark."""
    records = Records(visits, subjects, design.model.id)
    tables = records.tables_of(_the_patient(records.ids.to_numpy(), id))
    history = AtLandmark.read(design, *tables, design.coding.grid[-1]).histories
    times = _landmarks(history, design.hazard.grid, landmark)
    return history, [AtLandmark.read(design, *tables, time) for time in times]


def as_known_at(landmark: float, end: float) -> str:
    """The legend of a landmark, rounded to about three digits of the time axis's `end`."""
    return f"as known at {round(landmark, max(0, 2 - int(np.floor(np.log10(abs(end) or 1))))):g}"


def _the_patient(ids: np.ndarray, id: Any) -> np.ndarray:
    """A mask that picks the patient among `ids`. With a single subject, `id` may be None."""
    if id is None and len(ids) > 1:
        raise DataError(f"The tables hold {counted(len(ids), 'subjects')}. Choose one with id=.")
    return np.arange(len(ids)) == (0 if id is None else subject_positions(ids, [id])[0])


def _landmarks(history: Histories, grid: np.ndarray, given: Any) -> np.ndarray:
    """The `given` landmarks, or else the first, middle and last visit before the grid's end."""
    if given is not None:
        times = np.unique(time_list(given, "landmark"))
        if len(times) > _MOST_LANDMARKS:
            raise DataError(f"One plot shows at most {_MOST_LANDMARKS} landmarks. Give fewer.")
        return times
    times = np.concatenate([measured.time for measured in history.measurements])
    times = np.unique(np.maximum(times[times < grid[-1] - tolerance(grid)], grid[0]))
    if not len(times):
        return grid[:1]
    return np.unique(times[np.linspace(0, len(times) - 1, _DEFAULT_LANDMARKS).round().astype(int)])


def _panels(ax: "Axes", markers: int) -> tuple[list["Axes"], "Axes"]:
    """Fill `ax` with a column of panels for the markers, and one on the right for survival."""
    ax.set_axis_off()
    right = ax.inset_axes((0.57, 0.0, 0.43, 1.0))
    panels = []
    for row in range(markers):
        bottom = (markers - 1 - row) / (markers - 0.1)
        panels.append(ax.inset_axes((0.0, bottom, 0.43, 0.9 / (markers - 0.1)), sharex=right))
        panels[-1].tick_params(labelbottom=row == markers - 1)
    for panel in (*panels, right):
        panel.spines[["top", "right"]].set_visible(False)
    return panels, right


def _draw_survival(
    ax: "Axes", landmark: float, curve: pd.DataFrame, number: int, nudge: float
) -> None:
    """Draw survival from a landmark. Its intervals move right by `nudge`, so as not to overlap."""
    look, name = series(number), as_known_at(landmark, curve["time"].iloc[-1])
    ax.plot([landmark, *curve["time"]], [1, *curve["survival"]], label=name, markersize=4, **look)
    limits = curve["conf_low"], curve["conf_high"]
    ax.vlines(curve["time"] + nudge, *limits, color=look["color"], linewidth=1)


def _draw_path(ax: "Axes", landmark: float, path: pd.DataFrame, number: int, last: bool) -> None:
    """Draw a marker's predicted path from a landmark on, with its band if that is the `last`."""
    look = series(number)
    times = np.r_[landmark, path["time"][path["time"] > landmark]]
    values = np.interp(times, path["time"], path["estimate"])
    ax.plot(times, values, markevery=[0], markersize=4, **look)
    if last:
        limits = path["conf_low"], path["conf_high"]
        ax.fill_between(path["time"], *limits, color=look["color"], alpha=0.12, linewidth=0)
