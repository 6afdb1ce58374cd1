"""The printed tables of the markers' model, whether it was fitted jointly or alone."""

from collections.abc import Sequence

import numpy as np

from jc_jax.families import parameter_headings
from jc_jax.guards.text import counted
from jc_jax.model.marker import Marker
from jc_jax.results.estimates.names import Names
from jc_jax.results.printing.blocks import Block, Paragraph, TextTable
from jc_jax.results.printing.digits import number
from jc_jax.results.printing.tables import PrintableRows, estimate_table, grouped, places

_HEADINGS = {
    "intercept": "Mean at time 0",
    "slope": "Mean slope",
    "curve": "Mean curve",
    "marker_covariate": "Covariates of the level",
    "trend_covariate": "Covariates of the trend",
    "visit_covariate": "Covariates of the measurement",
    "threshold": "Thresholds, with the first at 0",
    "var_intercept": "Variance of the intercepts",
    "var_slope": "Variance of the slopes",
    "var_curve": "Variance of the curves",
    "residual_sd": "SD of the measurement error",
    "residual_scale": "Scale of the Student's t error",
    "residual_df": "Degrees of freedom of the error",
    "size": "Size of the negative binomial",
    "error_correlation": "Correlation of the errors at a visit",
}
_BRIEF_COLUMNS = {
    "intercept": "mean at 0",
    "slope": "mean slope",
    "var_intercept": "var. intercept",
    "var_slope": "var. slope",
    "residual_sd": "error SD",
}
_CORRELATIONS = "Correlations of the random effects"
_BY_REQUEST = "fit.covariance() gives the covariance of the random effects of any markers."
_MOST_MARKERS_IN_FULL = 6
_WIDEST_MATRIX = {True: 10, False: 14}
"""The most random effects in a matrix of correlations, by `brief`: in a terminal, and on a page."""
_LONGEST_LIST = {True: 10, False: 200}
"""The most correlations in a list, by `brief`."""


def marker_sections(
    rows: PrintableRows,
    markers: Sequence[Marker],
    *,
    brief: bool,
    shown: Sequence[Marker] | None = None,
    has_all_pairs: bool = True,
) -> list[list[Block]]:
    """The tables of the markers' parameters and of the correlations of their random effects.

    With `brief`, a model of many markers gets one line for each. If `shown` is given, only those
    markers get a line. Without `has_all_pairs`, the rows lack the correlations between markers, and
    a pointer to `Fit.covariance` takes the place of their table.
    """
    correlations: list[Block] = [Paragraph(_BY_REQUEST)]
    if has_all_pairs:
        correlations = _correlations(rows, list(Names(markers).effects.values()), brief)
    if shown is not None:
        some = f"The {len(shown)} of {len(markers):,} markers with the strongest associations."
        note = Paragraph(f"{some} The tidy table has all.")
        return [[_markers_briefly(rows, shown), note], correlations]
    headings = _HEADINGS | parameter_headings()
    if brief and len(markers) > _MOST_MARKERS_IN_FULL:
        others = sum(kind in headings and kind not in _BRIEF_COLUMNS for kind in rows.parameter)
        more = f", and {counted(others, 'more rows')} on the markers" if others else ""
        note = Paragraph(f"The tidy table has these estimates in full{more}.")
        return [[_markers_briefly(rows, markers), note], correlations]
    return [[estimate_table(rows, "Markers", grouped(rows, headings))], correlations]


def _markers_briefly(rows: PrintableRows, markers: Sequence[Marker]) -> TextTable:
    """A table with a line of point estimates for each marker."""
    position = {(label.parameter, label.term): row for row, label in enumerate(rows.labels)}
    body = []
    for marker in markers:
        shown = [position.get((parameter, marker.expression)) for parameter in _BRIEF_COLUMNS]
        notes = dict.fromkeys(rows.notes[row] for row in shown if row is not None)
        values = [
            "" if row is None else number(rows.estimate[row], places(rows, row)) for row in shown
        ]
        body.append([marker.name, *values, "; ".join(filter(None, notes))])
    header = ["Markers", *_BRIEF_COLUMNS.values(), ""]
    return TextTable(header, body, "<.....<").without_empty_columns()


def _correlations(rows: PrintableRows, effects: list[str], brief: bool) -> list[Block]:
    """The correlations as a matrix if that fits, and otherwise as a list of the strongest."""
    pairs, most = np.flatnonzero(rows.parameter == "correlation"), _LONGEST_LIST[brief]
    if not pairs.size:
        return []
    if 2 < len(effects) <= _WIDEST_MATRIX[brief]:
        return _matrix(rows, pairs, effects)
    shown = np.sort(pairs[np.argsort(-np.abs(rows.estimate[pairs]), stable=True)[:most]])
    table = estimate_table(rows, _CORRELATIONS, shown.tolist())
    if len(pairs) <= most:
        return [table]
    return [table, Paragraph(f"The {most} strongest of {len(pairs):,}. The tidy table has all.")]


def _matrix(rows: PrintableRows, pairs: np.ndarray, effects: list[str]) -> list[Block]:
    """The lower triangle of the correlations. A note gets a dagger, as a star suggests a test."""
    size = len(effects)
    notes = [rows.notes[row] for row in pairs]
    partly = not all(notes)
    cells = [[""] * (size - 1) for _ in effects]
    for row, note, first, second in zip(pairs, notes, *np.triu_indices(size, 1), strict=True):
        cells[second][first] = number(rows.estimate[row], 2) + "†" * (partly and bool(note))
    body = [[f"({k + 1}) {effect}", *cells[k]] for k, effect in enumerate(effects)]
    header = [_CORRELATIONS, *(f"({k})" for k in range(1, size))]
    below = "The tidy table has their intervals." * bool(np.isfinite(rows.spread.low[pairs]).any())
    if noted := "; ".join(dict.fromkeys(filter(None, notes))):
        below = f"{'†' if partly else 'Note on all:'} {noted}. {below}".strip()
    return [TextTable(header, body, "<" + "." * (size - 1)), *([Paragraph(below)] if below else [])]
