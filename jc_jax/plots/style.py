"""What all plots share: their axes, their series' looks, and labels that stay text."""

import re
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from jc_jax.errors import DataError
from jc_jax.guards.text import printable, quote
from jc_jax.model.description import Description

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    # The annotations of all plots use this name. matplotlib is slow to import, so that waits.
    Axes = Any

# From Okabe and Ito's palette for colour-blind readers, dark and light in turn.
COLOURS = ("#0072B2", "#E69F00", "#000000", "#56B4E9", "#D55E00", "#009E73", "#CC79A7")
GREY = "#777777"
_MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_LONGEST = 240
"""The most characters in a label. No real name is cut, yet a page of text cannot fill a plot."""
_BREAKS = re.compile(r"( +|(?<=[^_ ]_))")
"""Where a label may wrap: at spaces, and at the underscores between the words of a column."""
MANY_POINTS = 2000
"""More points than this are drawn as an image, which keeps a vector file small."""
_LONGEST_RUG = 600
_MOST_LEGEND_LINES = 30
OURS = "jc-jax"
"""The `gid` of a figure that this package made, and may therefore enlarge."""


def new_axes(ax: "Axes | None", size: tuple[float, float] = (7.4, 4.2)) -> "Axes":
    """The user's axes as they are, or new ones of `size` inches."""
    import matplotlib.axes

    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=size, layout="constrained")[1]
        ax.figure.set_gid(OURS)
        ax.spines[["top", "right"]].set_visible(False)
    if not isinstance(ax, matplotlib.axes.Axes):
        raise DataError(f"ax must be one matplotlib Axes, not {quote(ax)}.")
    return ax


def make_room(ax: "Axes", width: float = 0.0, height: float = 0.0) -> None:
    """Enlarge a figure that this package made, until each of its panels has this many inches."""
    from matplotlib.figure import Figure

    figure, place = ax.figure, ax.get_subplotspec()
    if isinstance(figure, Figure) and figure.get_gid() == OURS and place is not None:
        rows, columns = place.get_geometry()[:2]
        figure.set_size_inches(
            max(figure.get_figwidth(), width * columns), max(figure.get_figheight(), height * rows)
        )


def legend_beside(ax: "Axes") -> "Axes":
    """Set the legend to the right of the axes, in as many columns as it needs."""
    columns = -(-lines(*ax.get_legend_handles_labels()[1]) // _MOST_LEGEND_LINES)
    legend = ax.legend(
        loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small", ncols=columns or 1
    )
    box, dpi = legend.get_window_extent(), ax.figure.dpi
    make_room(ax, box.width / dpi + 5.0, box.height / dpi + 0.8)
    return ax


def name_axes(ax: "Axes", x: str, y: str) -> "Axes":
    """Name both axes, and set the legend beside them."""
    ax.set(xlabel=x, ylabel=y)
    return legend_beside(ax)


def name_marker_axes(ax: "Axes", model: Description, position: int) -> "Axes":
    """Name the axes of a plot of one marker over time, and set the legend beside them."""
    return name_axes(ax, time_label(model), label(model.markers[position].name, 28))


def lines(*texts: str) -> int:
    """How many lines these labels take together."""
    return sum(text.count("\n") + 1 for text in texts)


def series(number: int, **changes: Any) -> dict[str, Any]:
    """The ``color``, ``marker`` and ``linestyle`` of a numbered series, with any `changes`."""
    looks = {"color": COLOURS, "marker": _MARKERS, "linestyle": _DASHES}
    return {name: choices[number % len(choices)] for name, choices in looks.items()} | changes


def dots(count: int) -> dict[str, Any]:
    """The look of a faint cloud of `count` points."""
    return {"color": GREY, "alpha": 0.4, "markersize": 3, "rasterized": count > MANY_POINTS}


def label(text: object, width: int = 30) -> str:
    """A user's name, in lines of at most `width` characters, and safe from matplotlib's syntax.

    Dollars would start mathematics, and a legend hides what begins with an underscore.
    """
    shown = printable(text)
    if len(shown) > _LONGEST:
        shown = f"{shown[: _LONGEST // 2]}…{shown[-_LONGEST // 2 :]}"
    wrapper = textwrap.TextWrapper(width)
    wrapper.wordsep_re = _BREAKS
    shown = wrapper.fill(shown)
    return " " * shown.startswith("_") + shown.replace("$", r"\$")


def time_label(model: Description) -> str:
    """The name of an axis of time."""
    return label(f"Time ({model.unit or model.time})", 45)


def rug(ax: "Axes", values: np.ndarray) -> None:
    """Mark some values along the foot of the axes, without widening them."""
    shown = np.sort(values)[:: 1 + len(values) // _LONGEST_RUG]
    limits, foot = ax.get_xlim(), ax.get_xaxis_transform()
    ax.vlines(shown, 0, 0.035, transform=foot, color="black", linewidth=0.5, alpha=0.3)
    ax.set_xlim(limits)


def log_axis(ax: "Axes") -> None:
    """Make the y axis logarithmic with plain numbers, and cut off limits near 0 or infinity."""
    from matplotlib import ticker

    values = np.concatenate([line.get_ydata() for line in ax.lines])
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    top = values[np.isfinite(values)].max(initial=1e-300)
    ax.set_ylim(max(low, np.nanmin(values) / 30, top * 1e-5), min(high, 30 * top))
    low, high = ax.get_ylim()
    steps = (1.0, 2.0, 5.0) if high < 300 * low else (1.0,)
    ax.yaxis.set_major_locator(ticker.LogLocator(subs=steps if high > 5 * low else range(1, 10)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_locator(ticker.NullLocator())
