"""A marker's column as its family takes it: numbers that may be limits, counts or categories."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jc_jax.data.columns import Labels, label, level_numbers, one_spelling, to_labels
from jc_jax.data.covariates import absent_text, level_positions
from jc_jax.data.evaluate import TRUTHS, Expression, sorted_levels
from jc_jax.data.records import Records
from jc_jax.data.study import Histories, scores_of
from jc_jax.errors import DataError
from jc_jax.limits import MAX_COUNT, MAX_GRADES
from jc_jax.model.marker import Marker
from jc_jax.text import listing, quote

_WHOLE = 1e-9
"""The share by which a count may miss a whole number, as after a change of unit."""


class Reading(NamedTuple):
    """One marker on every row of the visits."""

    expression: Expression
    values: np.ndarray
    """NaN where missing. Those of a category are provisional until `settled`."""
    side: np.ndarray | None = None
    """As in `Measurements`, with NaN where it is not known."""
    labels: Labels | None = None


def read_marker(records: Records, marker: Marker) -> Reading:
    """Evaluate a marker. What its family allows is checked later, on the rows that are used."""
    expression = records.by_visit(marker.expression, "marker").with_limits()
    if marker.distribution.has_levels:
        labels = to_labels(expression.value())
        records.notes += absent_text(expression)
        return Reading(expression, np.where(labels.missing, np.nan, labels.codes), None, labels)
    numbers = expression.numbers()
    side = numbers.side
    for option, sign in (("below", -1.0), ("above", 1.0)):
        if (text := getattr(marker, option)) is None:
            continue
        flag = records.by_visit(text, f"option {option}").with_limits()
        side = np.zeros(len(numbers.values)) if side is None else side
        if (both := (side == -sign) & ((truths := flag.truths()) == 1)).any():
            raise DataError(
                f"{expression.title} is both below and above a limit for {flag.place(both)}. "
                "Correct one of the two."
            )
        side = np.where(side == 0, sign * truths, np.where(truths == 1, sign, side))
        records.notes += absent_text(flag)
    return Reading(expression, numbers.values, side)


def settled(
    reading: Reading, marker: Marker, used: np.ndarray, known: tuple[str, ...] | None
) -> tuple[Reading, tuple[str, ...] | None]:
    """Check the rows that are `used`, and give the levels of a category unless they are `known`."""
    expression, values, side, labels = reading
    used = used & ~np.isnan(values)

    def refuse(wrong: np.ndarray, fault: str, remedy: str) -> None:
        if (wrong := wrong & used).any():
            raise DataError(f"{expression.title} {fault} for {expression.place(wrong)}. {remedy}")

    if labels is not None:
        if known is None:
            known = _levels(labels, marker, used, expression.title)
        position = labels.spread(_positions(labels.levels, known), -1)
        _refuse_levels(labels, position < 0, used, marker, known, refuse)
        values = np.where(position < 0, np.nan, level_scores(marker, known)[position])
        return Reading(expression, values), known
    if side is not None:
        refuse(np.isnan(side), "has a value, but below or above is missing", _SAY_WHICH)
        if marker.family != "normal":
            refuse(side != 0, "lies beyond a limit", _ONLY_NORMAL)
        side = side + 0.0 if side[used].any() else None
    if marker.distribution.is_discrete:
        whole = values.round()
        wrong = (np.abs(values - whole) > _WHOLE * np.abs(whole)) | (whole < 0)
        shown = listing(np.unique(values[wrong & used]), 3, "{:g}".format)
        refuse(wrong, f"is a count, but has {shown}", _COUNTS)
        refuse(whole > MAX_COUNT, f"is a count above {MAX_COUNT:,}", _LOGARITHM)
        values = whole
    return Reading(expression, values, side), None


_SAY_WHICH = "Say for each value whether it is a limit."
_ONLY_NORMAL = "Only family='normal' takes limits: use it, as with the logarithm of a count."
_LOGARITHM = "Fit its logarithm with family='normal'."
_COUNTS = (
    "A count is a whole number from 0. Correct those values, or leave them empty; for a rate or a "
    "concentration use family='normal'."
)


def refuse_censored(markers: Sequence[Marker], histories: Histories, who: str, remedy: str) -> None:
    """Refuse cells such as "<0.5", of which a model by itself says nothing."""
    for marker, series in zip(markers, histories.measurements, strict=True):
        if series.side is not None:
            raise DataError(
                f"{who} cannot take values beyond a limit, and {quote(marker.expression)} has "
                f"{np.count_nonzero(series.side):,}. {remedy}"
            )


def level_scores(marker: Marker, levels: tuple[str, ...]) -> np.ndarray:
    """The number that stands for each level: 0 and 1 for a binary marker."""
    return np.arange(2.0) if marker.family == "binary" else scores_of(levels)


def _levels(labels: Labels, marker: Marker, used: np.ndarray, title: str) -> tuple[str, ...]:
    """Those in use, from the lowest. The alphabet is no guide: it puts 'high' below 'low'."""
    seen = sorted_levels(labels.take(used))
    names = list(seen.levels)
    is_truth = seen.levels.str.lower().isin(TRUTHS).all()
    numbers = level_numbers(seen.levels)
    if marker.levels is not None:
        wanted = tuple(map(label, marker.levels))
        found = set(_positions(seen.levels, wanted))
        whole = marker.family == "binary"
        return tuple(level for k, level in enumerate(wanted) if whole or k in found)
    if marker.family == "binary":
        return tuple(names) if labels.ordered and len(names) == 2 and not is_truth else ("0", "1")
    if not labels.ordered:
        if not np.isnan(numbers).any():
            names = [label(number) for number in np.unique(numbers)]
        elif is_truth:
            names = ["0", "1"]
        elif np.isnan(numbers).sum() * 2 < len(numbers) + 1 and not np.isnan(numbers).all():
            names = [label(number) for number in np.unique(numbers[~np.isnan(numbers)])]
        else:
            raise DataError(
                f"{title} is ordinal, but nothing says in which order {listing(names, 8)} stand. "
                "Give them from the lowest, as in levels=['none', 'mild', 'severe'], or make the "
                "column an ordered category."
            )
    if len(names) > MAX_GRADES:
        raise DataError(
            f"{title} has {len(names):,} levels, and an ordinal marker may have {MAX_GRADES}. "
            "Group them, or use family='normal'."
        )
    return tuple(map(str, names))


def _positions(found: pd.Index, levels: tuple[str, ...]) -> np.ndarray:
    """Where each label stands among the levels, or −1. Any yes is a 1, and any no a 0."""
    positions = level_positions(found, levels)
    if levels == ("0", "1"):
        spoken = [TRUTHS.get(level.lower(), -1) for level in one_spelling(found.astype(object))]
        positions = np.where(positions < 0, spoken, positions)
    return positions.astype(int)


def _refuse_levels(
    labels: Labels,
    unknown: np.ndarray,
    used: np.ndarray,
    marker: Marker,
    levels: tuple[str, ...],
    refuse: Callable[[np.ndarray, str, str], None],
) -> None:
    found = sorted_levels(labels.take(unknown & used)).levels
    if marker.family == "binary" and levels == ("0", "1"):
        last = found[-1] if len(found) else ""
        is_text = np.isnan(level_numbers(found)).any()
        example = f"{marker.expression} == {quote(last) if is_text else last}"
        remedy = (
            f"Write 0/1, true/false or yes/no, or say which values count, as in {quote(example)}. "
            "For more than two levels use family='ordinal'."
        )
        refuse(unknown, f"is binary, but has {listing(found, 4)}", remedy)
    remedy = f"Its levels are {listing(levels, MAX_GRADES)}. Use one of those, or leave it empty."
    refuse(unknown, f"has the value {listing(found, 4)}", remedy)
