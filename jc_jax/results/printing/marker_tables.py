"""The printed tables of the markers' model, whether it was fitted jointly or alone."""

from collections.abc import Sequence

import numpy as np

from jc_jax.guards.text import counted
from jc_jax.model.marker import Marker
from jc_jax.results.estimates.names import Names
from jc_jax.results.printing.blocks import Block, Grid, Paragraph
from jc_jax.results.printing.digits import number
from jc_jax.results.printing.tables import Estimates, estimate_table, grouped, places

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
_ONE_A_MARKER = {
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
"""In random effects: what a terminal holds, and what a page does."""
_LONGEST_LIST = {True: 10, False: 200}


def marker_sections(
    rows: Estimates,
    markers: Sequence[Marker],
    *,
    brief: bool,
    shown: Sequence[Marker] | None = None,
    has_all_pairs: bool = True,
) -> list[list[Block]]:
    """The markers' rows, then the correlations. `brief` condenses a model of many markers.

    Of very many, only some are `shown`.
    """
    correlations: list[Block] = [Paragraph(_BY_REQUEST)]
    if has_all_pairs:
        correlations = _correlations(rows, list(Names(markers).effects.values()), brief)
    if shown is not None:
        some = f"The {len(shown)} of {len(markers):,} markers with the strongest associations."
        return [
            [_markers_briefly(rows, shown)[0], Paragraph(f"{some} The tidy table has all.")],
            correlations,
        ]
    if brief and len(markers) > _MOST_MARKERS_IN_FULL:
        return [_markers_briefly(rows, markers), correlations]
    return [[estimate_table(rows, "Markers", grouped(rows, _HEADINGS))], correlations]


def _markers_briefly(rows: Estimates, markers: Sequence[Marker]) -> list[Block]:
    position = {label[:2]: row for row, label in enumerate(rows.labels)}
    body = []
    for marker in markers:
        own = [position.get((parameter, marker.expression)) for parameter in _ONE_A_MARKER]
        notes = dict.fromkeys(rows.notes[row] for row in own if row is not None and rows.notes[row])
        values = [
            "" if row is None else number(rows.estimate[row], places(rows, row)) for row in own
        ]
        body.append([marker.name, *values, "; ".join(notes)])
    others = np.isin(
        rows.parameter, [kind for kind in _HEADINGS if kind not in _ONE_A_MARKER]
    ).sum()
    more = f", and {counted(int(others), 'more rows')} on the markers" if others else ""
    return [
        Grid(["Markers", *_ONE_A_MARKER.values(), ""], body, "<.....<").without_empty_columns(),
        Paragraph(f"The tidy table has these estimates in full{more}."),
    ]


def _correlations(rows: Estimates, effects: list[str], brief: bool) -> list[Block]:
    every, most = np.flatnonzero(rows.parameter == "correlation"), _LONGEST_LIST[brief]
    if not every.size:
        return []
    if 2 < len(effects) <= _WIDEST_MATRIX[brief]:
        return _matrix(rows, every, effects)
    shown = np.sort(every[np.argsort(-np.abs(rows.estimate[every]), stable=True)[:most]])
    table = estimate_table(rows, _CORRELATIONS, shown.tolist())
    if len(every) <= most:
        return [table]
    return [table, Paragraph(f"The {most} strongest of {len(every):,}. The tidy table has all.")]


def _matrix(rows: Estimates, every: np.ndarray, effects: list[str]) -> list[Block]:
    """The lower triangle. A dagger marks a note, as a star would read as significance."""
    size = len(effects)
    notes = [rows.notes[row] for row in every]
    partly = not all(notes)
    cells = [[""] * (size - 1) for _ in effects]
    for row, note, first, second in zip(every, notes, *np.triu_indices(size, 1), strict=True):
        cells[second][first] = number(rows.estimate[row], 2) + "†" * (partly and bool(note))
    body = [[f"({k + 1}) {effect}", *cells[k]] for k, effect in enumerate(effects)]
    header = [_CORRELATIONS, *(f"({k})" for k in range(1, size))]
    below = "The tidy table has their intervals." * bool(np.isfinite(rows.spread.low[every]).any())
    if noted := "; ".join(dict.fromkeys(filter(None, notes))):
        below = f"{'†' if partly else 'Note on all:'} {noted}. {below}".strip()
    return [Grid(header, body, "<" + "." * (size - 1)), *[Paragraph(below)] * bool(below)]
