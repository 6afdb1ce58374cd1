"""Which of many associations are the strongest, and the tables that lead with them."""

from collections.abc import Sequence

import numpy as np

from jc_jax.guards.text import counted
from jc_jax.model.marker import Marker
from jc_jax.results.estimates import units
from jc_jax.results.estimates.rows import Rows
from jc_jax.results.printing.blocks import Block, Paragraph
from jc_jax.results.printing.digits import number

ALL_SHOWN, LEADING = {True: 20, False: 60}, {True: 15, False: 50}
"""In a terminal and on a page: up to so many are all shown, and of more the strongest so many."""


def sds(rows: Rows) -> np.ndarray:
    """Of what each association multiplies. Under a penalty, the SD by which it is scaled."""
    path = rows.record.estimate.path
    return units.standard_deviations(rows.record) if path is None else path.sd


def strongest_first(rows: Rows) -> np.ndarray:
    """The associations by their size in standard errors or, if that is no guide, per SD."""
    own = rows.record.design.hazard.associations
    size, error = np.abs(rows.estimate[own]), rows.spread.std_error[own]
    if rows.record.method.shrinks or not (error > 0).any():
        error = 1 / sds(rows)
    # What diverged or has no error must not hide among the rest.
    with np.errstate(invalid="ignore", divide="ignore"):
        strength = np.nan_to_num(size / error, nan=np.inf)
    path = rows.record.estimate.path
    return np.lexsort([np.zeros_like(size) if path is None else -path.frequency, -strength])


def strongest_markers(rows: Rows, most: int) -> list[Marker]:
    """All markers in the model's order or, if they are more than `most`, the strongest."""
    design = rows.record.design
    markers, features = design.model.markers, design.hazard.features
    if len(markers) <= most:
        return list(markers)
    ranked = [p for j in strongest_first(rows) for p in features[j].markers]
    return [markers[p] for p in dict.fromkeys([*ranked, *range(len(markers))])][:most]


def leading(rows: Rows, among: Sequence[int], brief: bool) -> tuple[list[int], list[Block]]:
    """The associations of one hazard to show, and what sums up the rest."""
    order = strongest_first(rows)
    order = order[np.isin(order, among)]
    if len(order) <= ALL_SHOWN[brief]:
        return sorted(order.tolist()), []
    is_penalised = rows.record.method.is_penalised
    count = min(
        LEADING[brief], np.count_nonzero(rows.estimate[order]) if is_penalised else len(order)
    )
    shown, rest = order[:count], order[count:]
    lead = f"Of the {len(order):,} associations, the {count:,} strongest are shown." * bool(count)
    return shown.tolist(), [
        Paragraph(f"{lead} {_the_rest(rows, order, rest)} The tidy table has all.".strip())
    ]


def _the_rest(rows: Rows, every: np.ndarray, rest: np.ndarray) -> str:
    largest = number(np.nanmax(np.abs(rows.estimate[rest] * sds(rows)[rest]), initial=0))
    if rows.record.method.is_penalised:
        zero = int((rows.estimate[rest] == 0).sum())
        if zero == len(rest):
            return f"The penalty sets {zero:,} to zero."
        return (
            f"The other {len(rest):,} are at most {largest} per SD"
            + f", and {zero:,} are zero" * bool(zero)
            + "."
        )
    text = f"The other {len(rest):,} are at most {largest} per SD."
    if not np.isfinite(rows.spread.low[every]).any():
        return text
    clear = int(((rows.spread.low[every] > 0) | (rows.spread.high[every] < 0)).sum())
    chance = f", where chance alone gives about {len(every) * (1 - rows.level):.0f}"
    chance *= rows.source != "posterior"
    return f"{text} Zero lies outside {counted(clear, 'intervals')} in all{chance}."
