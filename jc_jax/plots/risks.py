"""Cumulative incidence: one patient's as visits accrue, and a population's by a covariate."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jc_jax.errors import DataError, DataWarning
from jc_jax.model.options import check_choice
from jc_jax.plots.arguments import check_fit
from jc_jax.plots.patients import as_known_at, at_landmarks
from jc_jax.plots.style import (
    COLOURS,
    GREY,
    Axes,
    label,
    legend_beside,
    name_axes,
    new_axes,
    series,
    time_label,
)
from jc_jax.results.result import Result

_HATCHES = ("", "//", "..", "\\\\", "xx")
_STEPS = 23


def patient_risks(
    fit: Result,
    visits: Any,
    subjects: Any = None,
    *,
    id: Any = None,
    landmark: float | Sequence[float] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Stack one patient's risks of each cause, in a panel for each landmark.

    What is left above the stack is the chance of staying free of all. Ticks mark the visits so far.

    Parameters
    ----------
    fit, visits, subjects, id, landmark, ax
        As for `patient`.

    Examples
    --------
    >>> import jc_jax as jc
    >>> causes = {"transplant": "status == 1", "death": "status == 2"}
    >>> model = jc.JointModel("log(bili)", id="id", time="day", event_time="futime", event=causes)
    >>> pbc = jc.datasets.pbc()
    >>> len(jc.plots.patient_risks(model.fit(pbc), pbc, id=2).child_axes)
    3
    """
    from jc_jax.prediction.dynamic.patients import landmark_notes

    forecaster, model = check_fit(fit)._forecaster(), fit.model
    grid = forecaster.grid
    history, known = at_landmarks(forecaster.design, visits, subjects, id, landmark)
    names, first = [label(name or "event", 20) for name in model.causes], known[0].landmarks[0]
    if known[-1].landmarks[0] >= grid[-1]:
        raise DataError(f"Every landmark must come before {grid[-1]:g}, where the fit ends.")
    ax = new_axes(ax, (2.2 + 2.4 * len(known), 3.8))
    ax.set_axis_off()
    for number, then in enumerate(known):
        start = float(then.landmarks[0])
        times = np.linspace(start, grid[-1], _STEPS + 1) if model.is_continuous else grid
        times = times[times > start]
        forecaster.caveats |= dict.fromkeys(landmark_notes(forecaster.design, then), DataWarning)
        risks = 1 - forecaster.survival(then, times, model.competes).reshape(-1, len(times))
        width = 1 / (len(known) - 0.08)
        panel = ax.inset_axes((number * width, 0, 0.92 * width, 0.92))
        # With competing causes, the first row is the risk of any of them.
        stacked = np.c_[np.zeros(len(names)), risks[model.competes :]]
        colours = [COLOURS[c % len(COLOURS)] for c in range(len(names))]
        x = np.r_[start, times]
        layers = panel.stackplot(x, stacked, labels=names, colors=colours, alpha=0.75)
        for c, layer in enumerate(layers):
            layer.set(hatch=_HATCHES[c % len(_HATCHES)], edgecolor="white", linewidth=0)
        seen = np.unique(
            np.concatenate([measured.time for measured in then.histories.measurements])
        )
        panel.plot(seen, np.full(len(seen), 0.02), "|", color="black", label="visit", clip_on=False)
        panel.axvline(start, color=GREY, linestyle=":", linewidth=1)
        left = min(first if model.entry else grid[0], seen.min(initial=first))
        panel.set(xlim=(left, grid[-1]), ylim=(0, 1), xlabel=label(time_label(model), 24))
        panel.set_title(as_known_at(start, grid[-1]), fontsize="medium")
        panel.tick_params(labelleft=not number)
        panel.set_ylabel("" if number else "Cumulative incidence")
        panel.spines[["top", "right"]].set_visible(False)
    legend_beside(panel)
    ax.set_title(label(f"Subject {history.ids[0]}", 70))
    forecaster.warn()
    return ax


def population_risk(
    table: pd.DataFrame, *, quantity: str = "risk", ax: "Axes | None" = None
) -> "Axes":
    """Draw the curves of `Fit.population_risk` with their bands, for each cause and level.

    Parameters
    ----------
    table : DataFrame
        What it returned, or some of those rows.
    quantity : {"risk", "total", "direct", "indirect"}
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import jc_jax as jc
    >>> columns = {"id": "id", "time": "day", "event_time": "futime", "event": "status == 2"}
    >>> marker = jc.Marker("log(bili)", covariates="sex", trend_covariates="sex")
    >>> model = jc.JointModel(marker, **columns, covariates="sex")
    >>> pbc = jc.datasets.pbc()
    >>> table = model.fit(pbc).population_risk(pbc, covariate="sex")
    >>> jc.plots.population_risk(table).get_ylabel()
    'Mean cumulative incidence'
    """
    if not isinstance(table, pd.DataFrame) or not {"quantity", "level", "cause"} <= set(table):
        raise DataError("table must come from fit.population_risk.")
    check_choice(quantity, "quantity", table["quantity"].unique().tolist())
    rows, ax = table[table["quantity"] == quantity], new_axes(ax)
    for number, (key, curve) in enumerate(rows.groupby(["cause", "level"], sort=False)):
        look, name = series(number), ", ".join(filter(None, map(str, key)))
        if "note" in curve and isinstance(note := curve["note"].iloc[0], str) and note:
            name += f" ({note})"
        ax.plot(curve["time"], curve["estimate"], label=label(name), markersize=4, **look)
        if "conf_low" in curve:
            limits = curve["conf_low"], curve["conf_high"]
            ax.fill_between(curve["time"], *limits, fc=look["color"], alpha=0.15)
    ax.axhline(0, color=GREY, linewidth=0.8)
    name = "Mean cumulative incidence" if quantity == "risk" else f"Difference in risk, {quantity}"
    return name_axes(ax, "Time", name)
