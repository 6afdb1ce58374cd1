"""The Kaplan–Meier curve as a journal prints it: in steps, over the numbers at risk."""

from typing import TYPE_CHECKING

import numpy as np

from jc_jax.data.intervals import tolerance
from jc_jax.data.kaplan_meier import Curve, kaplan_meier
from jc_jax.data.study import Study
from jc_jax.plots.style import COLOURS

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def curve_of(study: Study, times: np.ndarray) -> Curve:
    """A study's Kaplan–Meier estimate."""
    return kaplan_meier(study.event_time, study.event, times, slack=tolerance(study.coding.grid))


def draw_kaplan_meier(ax: "Axes", study: Study, span: tuple[float, float]) -> None:
    """Draw the curve over a span of time, and under each tick the subjects still followed."""
    from matplotlib.ticker import MaxNLocator

    (start, end), slack = span, tolerance(study.coding.grid)
    events = study.event_time[study.event]
    times = np.unique(np.r_[start, events[(events > start) & (events < end)], end])
    free = curve_of(study, times).survival
    ax.step(times, free, where="post", color=COLOURS[0], label="Kaplan–Meier")

    ticks = np.asarray(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(start, end))
    ticks = ticks[(ticks >= start - slack) & (ticks <= end + slack)]
    ax.set_xticks(ticks)
    below = ax.secondary_xaxis("bottom")
    below.set_ticks(ticks, [f"{count:,.0f}" for count in curve_of(study, ticks).at_risk])
    below.tick_params(length=0, pad=40, labelsize="small")
    below.set_xlabel("Number at risk", fontsize="small", labelpad=2)
