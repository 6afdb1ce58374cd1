"""The Kaplan–Meier curve as a journal prints it: in steps, over the numbers at risk."""

from typing import TYPE_CHECKING

import numpy as np

from jc_jax.data.intervals import tolerance
from jc_jax.data.study import Study
from jc_jax.plots.style import COLOURS

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def event_free(study: Study, times: np.ndarray) -> np.ndarray:
    """The Kaplan–Meier estimate at each time, with the events at that very time."""
    from jc_jax.prediction.replicate import kaplan_meier

    ends, free = kaplan_meier(study.event_time, study.event, study.event)
    return np.r_[1.0, free][np.searchsorted(ends, times + tolerance(study.coding.grid))]


def draw_kaplan_meier(ax: "Axes", study: Study, span: tuple[float, float]) -> None:
    """Draw the curve over a span of time, and under each tick the subjects still followed."""
    from matplotlib.ticker import MaxNLocator

    (start, end), slack = span, tolerance(study.coding.grid)
    events = study.event_time[study.event]
    times = np.unique(np.r_[start, events[(events > start) & (events < end)], end])
    ax.step(times, event_free(study, times), where="post", color=COLOURS[0], label="Kaplan–Meier")

    ticks = np.asarray(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(start, end))
    ticks = ticks[(ticks >= start - slack) & (ticks <= end + slack)]
    ax.set_xticks(ticks)
    below = ax.secondary_xaxis("bottom")
    below.set_ticks(ticks, [f"{(study.event_time >= time - slack).sum():,}" for time in ticks])
    below.tick_params(length=0, pad=40, labelsize="small")
    below.set_xlabel("Number at risk", fontsize="small", labelpad=2)
