"""Which of many associations are the strongest, and the tables that lead with them."""

from collections.abc import Sequence

import numpy as np

from jc_jax.guards.text import counted
from jc_jax.model.marker import Marker
from jc_jax.results.estimates import units
from jc_jax.results.estimates.rows import FitRows
from jc_jax.results.printing.blocks import Block, Paragraph
from jc_jax.results.printing.digits import number

ALL_SHOWN = {True: 20, False: 60}
"""The most rows that are all shown, by `brief`: in a terminal, and on a page."""
_LEADING = {True: 15, False: 50}
"""The number of strongest rows that are shown when there are more, by `brief`."""


def association_sds(rows: FitRows) -> np.ndarray:
    """The SD of what each association multiplies. Under a penalty, it is the SD that scaled it."""
    path = rows.record.estimate.path
    return units.standard_deviations(rows.record) if path is None else path.sd


def strongest_first(rows: FitRows) -> np.ndarray:
    """The rows of the associations, from the strongest to the weakest.

    Strength is |estimate| / standard error. If the method shrinks its estimates or has no standard
    errors, it is |estimate| per SD. Under a penalty, ties go to the more frequently selected.
    """
    associations = rows.record.design.hazard.associations
    size, error = np.abs(rows.estimate[associations]), rows.spread.std_error[associations]
    if rows.record.method.shrinks or not (error > 0).any():
        error = 1 / association_sds(rows)
    # What diverged or has no error must not hide among the rest.
    with np.errstate(invalid="ignore", divide="ignore"):
        strength = np.nan_to_num(size / error, nan=np.inf)
    path = rows.record.estimate.path
    return np.lexsort([np.zeros_like(size) if path is None else -path.frequency, -strength])


def strongest_markers(rows: FitRows, most: int) -> list[Marker]:
    """All markers in the model's order or, if they are more than `most`, the strongest."""
    design = rows.record.design
    markers, features = design.model.markers, design.hazard.features
    if len(markers) <= most:
        return list(markers)
    ranked = [p for j in strongest_first(rows) for p in features[j].markers]
    return [markers[p] for p in dict.fromkeys([*ranked, *range(len(markers))])][:most]


def leading_markers(rows: FitRows, *, brief: bool) -> list[Marker] | None:
    """The strongest markers if there are too many to show, or None if all can be shown."""
    is_long = len(rows.record.design.model.markers) > ALL_SHOWN[brief]
    return strongest_markers(rows, _LEADING[brief]) if is_long else None


def leading(rows: FitRows, among: Sequence[int], brief: bool) -> tuple[list[int], list[Block]]:
    """The rows to show of the associations `among`, and a paragraph that sums up any others."""
    order = strongest_first(rows)
    order = order[np.isin(order, among)]
    if len(order) <= ALL_SHOWN[brief]:
        return sorted(order.tolist()), []
    count = _LEADING[brief]
    if rows.record.method.is_penalised:
        count = min(count, int(np.count_nonzero(rows.estimate[order])))
    shown, rest = order[:count], order[count:]
    lead = f"Of the {len(order):,} associations, the {count:,} strongest are shown." * bool(count)
    return shown.tolist(), [
        Paragraph(f"{lead} {_describe_rest(rows, order, rest)} The tidy table has all.".strip())
    ]


def _describe_rest(rows: FitRows, associations: np.ndarray, rest: np.ndarray) -> str:
    """Bound the size of the `rest`, and count the intervals of all `associations` that miss 0."""
    largest = number(
        np.nanmax(np.abs(rows.estimate[rest] * association_sds(rows)[rest]), initial=0)
    )
    text = f"The other {len(rest):,} are at most {largest} per SD"
    if rows.record.method.is_penalised:
        zero = int((rows.estimate[rest] == 0).sum())
        if zero == len(rest):
            return f"The penalty sets {zero:,} to zero."
        return f"{text}, and {zero:,} are zero." if zero else f"{text}."
    if not np.isfinite(rows.spread.low[associations]).any():
        return f"{text}."
    clear = int(((rows.spread.low[associations] > 0) | (rows.spread.high[associations] < 0)).sum())
    chance = f", where chance alone gives about {len(associations) * (1 - rows.level):.0f}"
    chance *= rows.source != "posterior"
    return f"{text}. Zero lies outside {counted(clear, 'intervals')} in all{chance}."
