"""The Kaplan–Meier curve as a journal prints it: in steps, over the numbers at risk."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from jc_jax.data.intervals import tolerance
from jc_jax.data.kaplan_meier import Curve, kaplan_meier
from jc_jax.data.study import Study
from jc_jax.plots.style import COLOURS

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def curve_of(study: Study, times: np.ndarray, cause: int | None = None) -> Curve:
    """A study's Kaplan–Meier estimate or, for one of several causes, one minus Aalen–Johansen's."""
    own = None if cause is None or study.cause is None else study.cause == cause
    entry, slack = study.histories.entry, tolerance(study.coding.grid)
    return kaplan_meier(
        study.event_time,
        study.event,
        times,
        weight=study.weight,
        entry=entry,
        slack=slack,
        cause=own,
    )


def draw_kaplan_meier(
    ax: "Axes", study: Study, span: tuple[float, float], cause: int | None
) -> None:
    """Draw survival, or the risk of a cause, and under each tick the subjects still followed."""
    from matplotlib.ticker import MaxNLocator

    (start, end), slack = span, tolerance(study.coding.grid)
    events = study.event_time[study.event]
    times = np.unique(np.r_[start, events[(events > start) & (events < end)], end])
    free = curve_of(study, times, cause).survival
    curve, name = (free, "Kaplan–Meier") if cause is None else (1 - free, "Aalen–Johansen")
    ax.step(times, curve, where="post", color=COLOURS[0], label=name)

    ticks = np.asarray(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(start, end))
    ticks = ticks[(ticks >= start - slack) & (ticks <= end + slack)]
    ax.set_xticks(ticks)
    below = ax.secondary_xaxis("bottom")
    below.set_ticks(
        ticks, [f"{count:,.0f}" for count in curve_of(replace(study, weight=None), ticks).at_risk]
    )
    below.tick_params(length=0, pad=40, labelsize="small")
    below.set_xlabel("Number at risk", fontsize="small", labelpad=2)
