"""The forest plot of one fit or several."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jc_jax.design.hazard.features import Feature
from jc_jax.errors import DataError
from jc_jax.guards.numbers import whole_number
from jc_jax.guards.text import quote
from jc_jax.methods.base import JointLikelihoodMethod
from jc_jax.model.options import check_choice
from jc_jax.plots.style import GREY, Axes, label, lines, make_room, new_axes, series
from jc_jax.results.estimates import units
from jc_jax.results.estimates.rows import EFFECTS, FitRows
from jc_jax.results.printing import digits, ranking
from jc_jax.results.printing.effects import readable
from jc_jax.results.printing.glossary import heading
from jc_jax.results.printing.tables import Line
from jc_jax.results.result import Result

_MOST_ROWS, _STRONGEST = 500, 30
_FARTHEST = 200.0
"""The largest logarithm that a log axis can hold with its margins."""
_LINE = 0.18
"""Inches for a line of text."""


class _Series(NamedTuple):
    """The rows that one fit has in a forest plot."""

    names: list[str]
    values: np.ndarray
    """The estimates, the lower limits and the upper limits, as an array [3, rows]."""
    scale: str
    numbers: list[str]
    """Each estimate with its interval, as text."""
    absent: list[str]
    """What stands in place of each estimate that cannot be drawn."""
    rows: list[int | None]
    """Each one's row of the tidy table, or None for a contrast along a curve."""

    def only(self, wanted: list[str]) -> "_Series":
        """The series with only the rows whose names are `wanted`."""
        kept = [k for k, name in enumerate(self.names) if name in wanted]
        texts = self.names, self.numbers, self.absent
        names, numbers, absent = ([column[k] for k in kept] for column in texts)
        rows = [self.rows[k] for k in kept]
        return _Series(names, self.values[:, kept], self.scale, numbers, absent, rows)


def forest(
    fits: Result | Sequence[Result] | Mapping[str, Result],
    *,
    parameter: str = "association",
    per_sd: bool = False,
    ratio: bool = False,
    top: int | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw estimates with their intervals, and give their numbers beside them.

    An arrow marks a limit that is unbounded. A curved effect is drawn as a few contrasts.

    Parameters
    ----------
    fits : Fit, list of Fit, or dict of name and Fit
        Several fits share a row for each term. A list is labelled by method.
    parameter : str
        Which rows of the tidy table to draw.
    per_sd : bool
        Give each association per standard deviation of what it multiplies. That is the fitted SD of
        the true values between subjects: for a level, at the start or at the median of any entry.
        ``method="observed"`` has no true values, and takes the SD of the measurements. Fits of the
        same data share each SD, so that they can be compared: that of a full likelihood, if any.
    ratio : bool
        Draw odds or hazard ratios on a log axis. The link must be logit or cloglog.
    top : int, optional
        Draw only so many associations, the strongest in the first fit. The default is all of up
        to 60, and else 30.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import jc_jax as jc
    >>> model = jc.JointModel(
    ...     "log(bili)", id="id", time="day", event_time="futime", event="status > 0", grid=4
    ... )
    >>> fit = model.fit(jc.datasets.pbc(), method="observed", bootstrap=100)
    >>> jc.plots.forest({"all patients": fit}, per_sd=True).get_xlabel()
    'Association per SD of the marker (probit), 95% interval'
    """
    named = _named(fits)
    check_choice(parameter, "parameter", {p: 0 for f in named.values() for p in f._rows.parameter})
    if per_sd and parameter != "association":
        raise DataError(f"per_sd is for the associations, not for {quote(parameter)}.")
    if ratio and (parameter not in EFFECTS or not all(f._rows.ratio for f in named.values())):
        raise DataError(
            "Ratios exist for associations and hazard covariates, with link='logit' or 'cloglog'."
        )
    sds = _shared_sds(named) if per_sd else {}
    by_fit = {
        name: _series_of(fit._rows, parameter, sds.get(name), ratio) for name, fit in named.items()
    }
    names = list(dict.fromkeys(name for points in by_fit.values() for name in points.names))
    top = None if top is None else whole_number(top, "top", 1, _MOST_ROWS)
    if top and parameter != "association":
        raise DataError(f"top is for the associations, not for {quote(parameter)}.")
    total = len(names)
    if parameter == "association" and (top or total > ranking.ALL_SHOWN[False]):
        first = next(iter(named))
        order = ranking.strongest_first(named[first]._rows)[: top or _STRONGEST]
        by_row = list(zip(by_fit[first].rows, by_fit[first].names, strict=True))
        names = [name for j in (*order, None) for row, name in by_row if row == j]
        by_fit = {name: points.only(names) for name, points in by_fit.items()}
    if len(names) > _MOST_ROWS:
        raise DataError(f"{len(names):,} rows are too many to draw. Pick them from fit.tidy().")

    # The figure's size, in inches, leaves room for the names and for the numbers beside them.
    ticks = [label(name, 36) for name in names]
    row_height = _LINE * max(*map(lines, ticks), len(by_fit)) + 0.14
    widest = max(len(part) for tick in ticks for part in tick.split("\n"))
    widest += max(len(text) for points in by_fit.values() for text in points.numbers)
    size = 4.2 + 0.08 * widest, min(1.0 + len(names) * row_height, 200)
    ax = new_axes(ax, size)
    has_null = parameter not in ("baseline", "intercept")
    values = np.concatenate([points.values.ravel() for points in by_fit.values()])
    ends = _axis_limits(values, has_null)
    show = np.exp if ratio else np.asarray
    ax.set(xscale="log" if ratio else "linear", xlim=show(ends), ylim=(len(names) - 0.5, -0.5))
    if ratio:
        _plain_log_ticks(ax, ends)
    if has_null:
        ax.axvline(float(ratio), color=GREY, linewidth=0.8, zorder=0)
    scales = {points.scale for points in by_fit.values()}
    numbers: dict[float, str] = {}
    for k, (name, points) in enumerate(by_fit.items()):
        y = np.array([names.index(term) for term in points.names], dtype=float)
        y += 0.84 * ((k + 0.5) / len(by_fit) - 0.5)
        legend = label(f"{name} ({points.scale})" if len(scales) > 1 else f"{name}", 40)
        _draw(ax, points, y, ends, show, series(k, label=legend, linestyle="none"))
        numbers |= dict(zip(y.tolist(), points.numbers, strict=True))
    ax.set_yticks(range(len(names)), ticks)
    ax.tick_params(axis="y", length=0)
    beside = ax.secondary_yaxis("right")
    beside.set_ticks(list(numbers), list(numbers.values()), fontsize="small")
    beside.tick_params(length=0, pad=8)
    beside.spines[:].set_visible(False)
    make_room(ax, size[0], size[1] + (_shade_and_name(ax, len(names)) if len(by_fit) > 1 else 0.0))

    title = _axis_title(named.values(), parameter, per_sd, scales)
    if len(names) < total:
        title += f"\nThe {len(names)} strongest of {total:,}"
    ax.set_xlabel(title)
    return ax


def _axis_title(fits: Collection[Result], parameter: str, per_sd: bool, scales: set[str]) -> str:
    """Say what is drawn, on which scale, and what kind of limits it has."""
    title = heading(parameter) + (_per_sd_of(fits) if per_sd else "")
    if len(scales) == 1 and (scale := min(scales)):
        title += f" ({scale})"
    with_limits = [fit._rows for fit in fits if fit._rows.source != "none"]
    levels = dict.fromkeys(digits.percent(rows.level) for rows in with_limits)
    kinds = dict.fromkeys(rows.limits for rows in with_limits)
    if with_limits:
        title += f", {' and '.join(levels)} {' or '.join(kinds)}"
    if any(fit.method.is_penalised for fit in fits):
        caution = "; a range is no confidence interval" if "range" in kinds else ""
        title += f"\nPenalised estimates{caution}"
    return title


def _shade_and_name(ax: "Axes", rows: int) -> float:
    """Shade every other row and name the fits. Give the inches that the names take."""
    for row in range(1, rows, 2):
        ax.axhspan(row - 0.5, row + 0.5, color="#f2f2f2", zorder=-1)
    longest = max(map(len, ax.get_legend_handles_labels()[1]))
    columns = max(48 // (longest + 4), 1)
    legend = ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns, frameon=False)
    return legend.get_window_extent().height / ax.figure.dpi


def _shared_sds(fits: Mapping[Any, Result]) -> dict[Any, np.ndarray]:
    """The SD of each association of each fit, with one SD for each term of the same data.

    Measurement error dilutes a coefficient and inflates the SD of the measurements. If each fit
    used its separate SD, the two would cancel and the plot would hide the dilution. So the SD comes
    from a full likelihood if there is one. A penalised fit keeps the SDs that scaled its penalty.
    """

    def preference(name: Any) -> tuple[bool, bool]:
        method = fits[name].method
        return not method.models_markers, not isinstance(method, JointLikelihoodMethod)

    known: dict[tuple[Any, ...], float] = {}
    by_fit = {}
    for name in sorted(fits, key=preference):
        record, sds = fits[name]._record, ranking.association_sds(fits[name]._rows)
        if not record.method.is_penalised:
            for j, feature in enumerate(record.design.hazard.features):
                term = record.fingerprint, feature.label, units.unit(record.design, feature)
                sds[j] = known.setdefault(term, sds[j])
        by_fit[name] = sds
    return by_fit


def _per_sd_of(fits: Collection[Result]) -> str:
    """The words "per SD of ..." that hold for every association of these fits."""
    features = (feature for fit in fits for feature in fit._record.design.hazard.features)
    plain = all(map(_is_plain, features)) and not any(fit.method.is_penalised for fit in fits)
    if plain and all(fit.method.models_markers for fit in fits):
        return " per SD of the true value"
    return " per SD of the marker" if plain else " per SD of each term"


def _is_plain(feature: Feature) -> bool:
    """Whether an association multiplies just the value of a single marker."""
    is_alone = len(feature.markers) == 1 and not feature.column
    return feature.association.form == "value" and is_alone and feature.shape is None


def _named(fits: Any) -> dict[Any, Result]:
    """The fits by name. Those of a list are named by method, and numbered if methods repeat."""
    given = [fits] if isinstance(fits, Result) else fits
    listed = list(given.values()) if isinstance(given, Mapping) else given
    if not (isinstance(listed, Sequence) and listed and all(isinstance(f, Result) for f in listed)):
        raise DataError(f"fits must be a Fit, or a list or dict of them, not {quote(fits)}.")
    if isinstance(given, Mapping):
        return dict(given)
    names = [fit.method.name for fit in listed]
    if len(set(names)) < len(names):
        names = [f"{number}: {name}" for number, name in enumerate(names, 1)]
    return dict(zip(names, listed, strict=True))


def _series_of(rows: FitRows, parameter: str, scales: np.ndarray | None, ratio: bool) -> _Series:
    """The rows of one parameter, each per its SD in `scales` if those are given."""
    design, chosen = rows.record.design, np.flatnonzero(rows.parameter == parameter)
    shown = [
        line for line in readable(rows, chosen.tolist(), tests=False) if isinstance(line, Line)
    ]
    values = np.array([[line.estimate, line.low, line.high] for line in shown]).reshape(-1, 3).T
    # A contrast along a curve is between two values, and so is not per anything.
    sds = [None if scales is None or line.row is None else scales[line.row] for line in shown]
    values *= [1.0 if sd is None else sd for sd in sds]
    scale = design.hazard.link.scale if parameter in (*EFFECTS, "baseline") else ""
    numbers, absent = [], []
    for line, sd, (estimate, low, high) in zip(shown, sds, values.T, strict=True):
        if ratio:
            point, limits = digits.ratio_and_limits(estimate, low, high)
        else:
            places = line.places if sd is None else digits.decimals(estimate, line.std_error * sd)
            point, limits = digits.number(estimate, places), digits.interval(low, high, places)
        text = point if limits == digits.MISSING else f"{point} ({limits})"
        if sd is not None:
            text += f"; SD {digits.number(sd)}"
        numbers.append(text if np.isfinite(estimate) else "")
        absent.append(_why_absent(line.estimate, 1.0 if sd is None else sd))
    if ratio and rows.ratio:
        values = np.where(np.abs(values) > _FARTHEST, np.copysign(np.inf, values), values)
        scale = rows.ratio.replace("_", " ")
    names = [f"{line.cause}: " * bool(line.cause) + line.name for line in shown]
    return _Series(names, values, scale, numbers, absent, [line.row for line in shown])


def _why_absent(estimate: float, sd: float) -> str:
    """The reason to print in place of an estimate, in case it cannot be drawn."""
    if not np.isfinite(estimate):
        return "not determined" if np.isnan(estimate) else f"diverged to {estimate:+}"
    return "no SD between subjects" if np.isnan(sd) else "off the scale"


def _axis_limits(values: np.ndarray, with_zero: bool) -> np.ndarray:
    """The ends of an axis that holds all finite values, with room for any arrows."""
    finite = values[np.isfinite(values)]
    if with_zero or not finite.size:
        finite = np.append(finite, 0.0)
    margin = (np.ptp(finite) or 1.0) * (0.15 if np.isinf(values).any() else 0.06)
    return np.array([finite.min() - margin, finite.max() + margin])


def _plain_log_ticks(ax: "Axes", ends: np.ndarray) -> None:
    """Put the ticks of a log axis at round ratios, of which one is always 1."""
    from matplotlib import ticker

    low, high = ends / np.log(10)
    if high - low < 0.6:  # every step that this allows divides 1
        ticks = np.asarray(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(*np.exp(ends)))
    elif high - low < 2.2:
        ticks = np.outer(10.0 ** np.arange(-3, 3), [1, 2, 5]).ravel()
    else:
        step = np.ceil((high - low) / 6)
        ticks = 10.0 ** (step * np.arange(np.ceil(low / step), np.floor(high / step) + 1))
    ax.xaxis.set_major_locator(ticker.FixedLocator([t for t in ticks if 10**low <= t <= 10**high]))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_locator(ticker.NullLocator())


def _draw(
    ax: "Axes", points: _Series, y: np.ndarray, ends: np.ndarray, show: Any, look: dict[str, Any]
) -> None:
    """Draw one fit's rows at the heights `y`. `show` maps a value to its place on the axis."""
    values, colour = points.values, look["color"]
    estimate = values[0]
    drawn = np.isfinite(estimate)
    inside = ends + np.array([0.015, -0.015]) * np.ptp(ends)
    low, high = show(np.clip(values[1:, drawn], *inside))
    ax.hlines(y[drawn], low, high, color=colour, linewidth=1.6)
    for limits, end, arrow in zip(values[1:], inside, "<>", strict=True):
        if (reach := drawn & np.isinf(limits)).any():
            ax.plot(show(np.full(reach.sum(), end)), y[reach], arrow, color=colour)
    ax.plot(show(estimate[drawn]), y[drawn], **look)
    for k in np.flatnonzero(~drawn):
        text, height = points.absent[k], y[k]
        x, side = (inside[1], "right") if estimate[k] > 0 else (inside[0], "left")
        ax.text(show(x), height, text, color=colour, ha=side, va="center", style="italic")
