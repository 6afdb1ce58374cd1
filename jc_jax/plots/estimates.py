"""Plots of what a fit estimated: one row's distribution, and the random effects' correlations."""

import math

import numpy as np

from jc_jax.errors import DataError
from jc_jax.guards.text import listing, quote
from jc_jax.model.options import check_choice
from jc_jax.plots.style import COLOURS, Axes, label, lines, make_room, new_axes
from jc_jax.results.printing.digits import percent
from jc_jax.results.printing.glossary import heading
from jc_jax.results.printing.ranking import strongest_markers
from jc_jax.results.printing.tables import contrast
from jc_jax.results.result import Result
from jc_jax.runtime.arviz_import import using_arviz

_FEWEST_FOR_A_DENSITY = 10
_FENCE = 6.0
"""Draws over so many interquartile ranges past a quartile would squeeze the rest flat."""
_MOST_WITH_NUMBERS = 12
_MOST_WITH_NAMES = 60
STRONGEST = 15
"""The number of markers whose correlations are drawn, of a panel too large to show whole."""


def distribution(
    fit: Result,
    term: str | None = None,
    *,
    parameter: str = "association",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the bootstrap or posterior distribution of one estimate, smoothed by ArviZ.

    The title counts the replicates that diverged, have no value, or lie off the axis.

    Parameters
    ----------
    fit : Fit
        With bootstrap replicates or posterior draws.
    term : str, optional
        As in the tidy table, after any cause: ``"death: albumin"``. The default is the first.
    parameter : str
        As in the tidy table.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import jc_jax as jc
    >>> model = jc.JointModel(
    ...     "log(bili)", id="id", time="day", event_time="futime", event="status > 0", grid=4
    ... )
    >>> fit = model.fit(jc.datasets.pbc(), method="observed", bootstrap=100)
    >>> jc.plots.distribution(fit, "log(bili)").get_ylabel()
    'Bootstrap density'
    """
    rows = fit._rows
    check_choice(parameter, "parameter", dict.fromkeys(rows.parameter))
    terms = {row.key: j for j, row in enumerate(rows.labels) if row.parameter == parameter}
    term = next(iter(terms)) if term is None else term
    if not isinstance(term, str) or term not in terms:
        raise DataError(f"No {parameter} has the term {quote(term)}. Use {listing(terms, 10)}.")
    row = terms[term]
    if rows.withheld[row]:
        raise DataError(
            f"This method gives no distribution for the {parameter}. Use the bootstrap."
        )
    values = rows.sample[np.isfinite(rows.sample[:, row]), row]
    if len(np.unique(values)) < _FEWEST_FOR_A_DENSITY:
        raise DataError(
            f"A distribution needs {_FEWEST_FOR_A_DENSITY} distinct, finite replicates or "
            f"posterior draws, and {quote(term)} has {len(np.unique(values))}. Fit with "
            "bootstrap=500, or with method='bayes'."
        )
    quartiles = np.quantile(values, [0.25, 0.75])
    near = values[np.abs(values - quartiles.mean()) <= (_FENCE + 0.5) * np.ptp(quartiles)]
    near = near if np.ptp(near) > 0 else values
    # Standardised, since ArviZ's choice of bandwidth is not free of the unit.
    with using_arviz() as arviz:
        x, density = arviz.kde((near - near.mean()) / near.std(), bw="silverman")[:2]
    x, density = near.mean() + x * near.std(), density / near.std() * len(near) / len(rows.sample)

    ax = new_axes(ax, (5.6, 3.4))
    ax.plot(x, density, color=COLOURS[0])
    within = (x >= rows.spread.low[row]) & (x <= rows.spread.high[row])
    name = f"{percent(fit.level)} {rows.limits}"
    ax.fill_between(x, density, where=within, label=name, facecolor=COLOURS[0], alpha=0.25)
    if np.isfinite(rows.estimate[row]):
        ax.axvline(rows.estimate[row], color="black", linestyle="--", label="estimate")
    hidden = {
        "diverged": rows.diverged[row],
        "with no value": rows.unknown[row],
        "off the axis": len(values) - len(near),
    }
    if shown := ", ".join(f"{count:,} {what}" for what, count in hidden.items() if count):
        ax.set_title(label(f"Not drawn, of {len(rows.sample):,}: {shown}", 50), fontsize="medium")
    ax.set_xlabel(label(f"{heading(parameter)}: {rows.prefix(row)}{contrast(rows, row)}", 48))
    ax.set(ylabel=f"{rows.source.capitalize()} density", ylim=(0, 1.3 * density.max()))
    ax.legend(frameon=False, loc="upper right", fontsize="small")
    return ax


def correlations(fit: Result, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the correlations of the random effects. A small matrix has their values in it.

    With factors and over 60 random effects, it shows those of the 15 strongest markers.

    Parameters
    ----------
    fit : Fit
        By a method that models the markers, with two or more random effects.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import jc_jax as jc
    >>> model = jc.JointModel(
    ...     "log(bili)", id="id", time="day", event_time="futime", event="status > 0", grid=4
    ... )
    >>> ax = jc.plots.correlations(model.fit(jc.datasets.pbc(), bootstrap=0))
    >>> ax.get_yticklabels()[0].get_text()
    'log(bili): slope'
    """
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    rows = fit._rows
    if "correlation" not in rows.parameter and rows.record.design.table.has_all_pairs:
        raise DataError(
            "This fit has no correlations. They need two or more random effects, and a method "
            "that models the markers, such as 'calibration' or 'exact'."
        )
    names, values = _correlations(fit)
    size = len(names) - 1
    x, y = np.triu_indices(size)
    matrix = np.full((size, size), np.nan)
    matrix[y, x] = values

    # The figure's side, in inches, leaves room for each cell and for the longest name.
    ticks = np.arange(0, size, math.ceil(size / _MOST_WITH_NAMES))
    font, line = ("small", 0.15) if size <= 30 else ("xx-small", 0.11)
    names = [label(name, 26 if size <= _MOST_WITH_NUMBERS else 60) for name in names]
    longest = max(len(part) for name in names for part in name.split("\n"))
    cell = max(0.5 * (size <= _MOST_WITH_NUMBERS), line * max(map(lines, names)) + 0.06)
    side = max(cell * len(ticks), 2.2) + 0.45 * line * longest + 0.5
    ax = new_axes(ax, (side + 1.1, side))
    make_room(ax, side + 1.1, side)
    image = ax.imshow(matrix, cmap="PuOr", vmin=-1, vmax=1, interpolation="nearest", aspect="auto")
    ax.figure.colorbar(image, ax=ax, shrink=0.7, label="Correlation")
    if size <= _MOST_WITH_NUMBERS:
        for column, row, value in zip(x.tolist(), y.tolist(), values, strict=True):
            ink = "white" if abs(value) > 0.7 else "black"
            text = "" if np.isnan(value) else f"{value:z.2f}"
            ax.text(column, row, text, ha="center", va="center", color=ink, fontsize="small")
    elif (negative := values < 0).any():
        corners = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) / 2
        cells = Path.make_compound_path_from_polys(np.c_[x, y][negative, None] + corners)
        ax.add_patch(PathPatch(cells, fill=False, hatch="////", edgecolor="white", linewidth=0))
        ax.set_title("Negative correlations are hatched", fontsize="medium")
    ax.set_xticks(ticks, [names[i] for i in ticks], fontsize=font, rotation=90, ma="right")
    ax.set_yticks(ticks, [names[i + 1] for i in ticks], fontsize=font)
    ax.spines[:].set_visible(False)
    return ax


def _correlations(fit: Result) -> tuple[list[str], np.ndarray]:
    """The names of the random effects to draw, and the upper triangle of their correlations."""
    rows = fit._rows
    if rows.record.design.table.has_all_pairs:
        return list(rows.names.effects.values()), rows.estimate[rows.parameter == "correlation"]
    table = fit.covariance([marker.expression for marker in strongest_markers(rows, STRONGEST)])
    sd = np.sqrt(np.diag(table))
    matrix = table.to_numpy() / np.outer(sd, sd).clip(1e-300)
    return [rows.names.effects[name] for name in table], matrix[np.triu_indices(len(sd), 1)]
