"""A marker's column as its family takes it: numbers that may be limits, counts or categories."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jc_jax.data.prepare.covariates import level_positions
from jc_jax.data.study import Histories, scores_of
from jc_jax.data.tables.advice import CORRECT_THEM, comparisons
from jc_jax.data.tables.columns import Labels, label, level_numbers, one_spelling, to_labels
from jc_jax.data.tables.evaluate import TRUTHS, Expression, sorted_levels
from jc_jax.data.tables.numerals import LIMIT_SIGN
from jc_jax.data.tables.records import Records
from jc_jax.errors import DataError
from jc_jax.guards.limits import MAX_COUNT, MAX_GRADES
from jc_jax.guards.text import listing, quote
from jc_jax.model.marker import Marker

_WHOLE = 1e-9
"""The share by which a count may miss a whole number, as after a change of unit."""
SIMULATED = "simulated_by_jc_jax"
"""The key in a DataFrame's `attrs` by which a table from `Fit.simulate` is known."""


class Reading(NamedTuple):
    """One marker's values on every row of the visits."""

    expression: Expression
    values: np.ndarray
    """The values, with NaN where missing. Those of a category are provisional codes until
    `check_reading` gives them their scores."""
    side: np.ndarray | None = None
    """Which side of a limit each value lies on, as in `Measurements.side`, or NaN if that is
    unknown."""
    labels: Labels | None = None


def read_marker(records: Records, marker: Marker) -> Reading:
    """Evaluate a marker and its limits on every row of the visits.

    `check_reading` checks later what the marker's family allows, on only the rows that are used.
    """
    expression = records.by_visit(marker.expression, "marker").with_limits()
    if marker.distribution.has_levels:
        labels = to_labels(expression.value())
        expression.note_absent_labels()
        codes = np.where(labels.missing, np.nan, labels.codes)
        return Reading(expression, codes, None, labels)
    numbers = expression.numbers()
    side = numbers.side
    flags: list[Expression] = []
    marks = _simulated_marks(records, marker)
    for option, sign in (("below", -1.0), ("above", 1.0)):
        if (text := getattr(marker, option) or marks.get(option)) is None:
            continue
        flag = records.by_visit(text, f"option {option}").as_flag()
        _refuse_shared_flag(records, expression, flag)
        flags.append(flag)
        side = np.zeros(len(numbers.values)) if side is None else side
        truths = flag.truths()
        both = (side == -sign) & (truths == 1)
        expression.refuse(both, "is both below and above a limit", "Correct one of the two.")
        side = np.where(side == 0, sign * truths, np.where(truths == 1, sign, side))
        flag.note_absent_labels()
    if flags:
        records.notes += _unused_signs(expression, flags, (side == 0) & ~numbers.missing)
    return Reading(expression, numbers.values, side)


def limit_marks(marker: Marker) -> dict[str, str]:
    """The names of the two columns in which a simulated table marks the values that are limits."""
    return {option: f"{marker.expression}_{option}" for option in ("below", "above")}


def _simulated_marks(records: Records, marker: Marker) -> dict[str, str]:
    """Give the `limit_marks` of a simulated table, where they stand in for cells such as "<0.5".

    In a real table, columns with those names could as well flag a laboratory's normal range.
    """
    if not records.visits.frame.attrs.get(SIMULATED):
        return {}
    marks = limit_marks(marker)
    is_marked = all(records.visits.find(name, exactly=True) is not None for name in marks.values())
    return marks if is_marked and marker.distribution.is_normal else {}


def _refuse_shared_flag(records: Records, marker: Expression, flag: Expression) -> None:
    """Refuse a flag that `from_long` filled from all of a visit's tests, not only this marker's."""
    for name, column in flag.columns.items():
        for of_test in (f"{test}_{name}" for test in marker.columns):
            if records.has(of_test) and column.missing.any():
                raise DataError(
                    f"{flag.title} reads the column {quote(name)}, which may mark another test of "
                    f"the same visit. Use the column {quote(of_test)} in its place."
                )


def _unused_signs(marker: Expression, flags: list[Expression], measured: np.ndarray) -> list[str]:
    """Warn of a sign such as ">" in a flag's column, on rows that are taken as `measured`."""
    for flag in flags:
        for name, column in flag.columns.items():
            if not isinstance(column, Labels):
                continue
            is_sign = np.asarray(column.levels.astype(str).str.fullmatch(LIMIT_SIGN), bool)
            if (unused := column.spread(is_sign, False) & measured).any():
                signs = listing(column.take(unused).used().levels)
                return [
                    f"{marker.title} is taken as measured for {marker.name_rows(unused)}, although "
                    f"the column {quote(name)} has {signs} there. If those values are limits, "
                    "name that sign in the marker's below or above."
                ]
    return []


def check_reading(
    reading: Reading, marker: Marker, used: np.ndarray, known: tuple[str, ...] | None
) -> tuple[Reading, tuple[str, ...] | None]:
    """Check the values that are `used` against the marker's family, and score any categories.

    The second result is the levels of a category, or None. They are the `known` levels of an
    earlier fit, or else are found in these rows.
    """
    expression, labels, used = reading.expression, reading.labels, used & ~np.isnan(reading.values)
    if labels is None:
        return _checked_numbers(reading, marker, used), None
    if known is None:
        known = _category_levels(labels, marker, used, expression.title)
        if labels.missing.any() and _lacks_none(marker, labels):
            expression.notes.append(
                f"{expression.title} never has the level 'none', and is empty for "
                f"{expression.name_rows(labels.missing)}. pandas reads the word None as empty, "
                "which drops that level. If it did so, read the file with jc.read_table."
            )
    position = labels.spread(_match_levels(labels.levels, known), -1)
    if (unknown := used & (position < 0)).any():
        shown = listing(sorted_levels(labels.take(unknown)).levels, 4)
        if marker.distribution.max_levels == 2 and known == ("0", "1"):
            choices = comparisons(expression.node, sorted_levels(labels.take(used)).levels)
            expression.refuse(unknown, f"is binary, but has {shown}", _BINARY.format(choices))
        levels = listing(known, MAX_GRADES)
        remedy = f"Its levels are {levels}. Use one of those, or leave it empty."
        expression.refuse(unknown, f"has the value {shown}", remedy)
    return Reading(expression, np.append(level_scores(marker, known), np.nan)[position]), known


def _checked_numbers(reading: Reading, marker: Marker, used: np.ndarray) -> Reading:
    """Refuse the `used` numbers and limits that the family does not take, and round any counts."""
    family, values, side = marker.distribution, reading.values, reading.side

    def refuse(wrong: np.ndarray, fault: str, remedy: str) -> None:
        reading.expression.refuse(wrong & used, fault, remedy)

    if side is not None:
        refuse(np.isnan(side), "has a value, but below or above is missing", _SAY_WHICH)
        if not family.is_normal:
            refuse(side != 0, "lies beyond a limit", _ONLY_NORMAL)
        side = side + 0.0 if side[used].any() else None
    refuse(~family.allows(values), f"is not {family.support_words}", CORRECT_THEM)
    if family.is_count:
        whole = values.round()
        wrong = (np.abs(values - whole) > _WHOLE * np.abs(whole)) | (whole < 0)
        shown = listing(np.unique(values[wrong & used]), 3, "{:g}".format)
        refuse(wrong, f"is a count, but has {shown}", _COUNTS)
        refuse(whole > MAX_COUNT, f"is a count above {MAX_COUNT:,}", _LOGARITHM)
        values = whole
    return Reading(reading.expression, values, side)


_BINARY = (
    "Write 0/1, true/false or yes/no, or say which value is the yes, as in {}. For more than two "
    "levels use family='ordinal'."
)
_SAY_WHICH = "Say for each value whether it is a limit."
_ONLY_NORMAL = "Only family='normal' takes limits: use it, as with the logarithm of a count."
_LOGARITHM = "Fit its logarithm with family='normal'."
_COUNTS = (
    "A count is a whole number from 0. Correct those values, or leave them empty; for a rate or a "
    "concentration use family='normal'."
)


def refuse_censored(markers: Sequence[Marker], histories: Histories, who: str, remedy: str) -> None:
    """Refuse values beyond a limit, for a method (`who`) that cannot take them.

    This needs the data, since a cell such as "<0.5" is censored though the model does not say so.
    """
    for marker, series in zip(markers, histories.measurements, strict=True):
        if series.side is not None:
            raise DataError(
                f"{who} cannot take values beyond a limit, and {quote(marker.expression)} has "
                f"{np.count_nonzero(series.side):,}. {remedy}"
            )


def level_scores(marker: Marker, levels: tuple[str, ...]) -> np.ndarray:
    """The number that stands for each level of a category: 0 and 1 for a binary marker."""
    return np.arange(2.0) if marker.distribution.max_levels == 2 else scores_of(levels)


def _category_levels(
    labels: Labels, marker: Marker, used: np.ndarray, title: str
) -> tuple[str, ...]:
    """List the levels of a binary or an ordinal marker, from the lowest.

    The order comes from the marker's `levels`, from an ordered category, or from the labels being
    numbers or truth values. The alphabet is no guide, since it puts 'high' below 'low'.
    """
    seen = sorted_levels(labels.take(used))
    names = list(seen.levels)
    is_truth = seen.levels.str.lower().isin(TRUTHS).all()
    numbers = level_numbers(seen.levels)
    if marker.levels is not None:
        wanted = tuple(map(label, marker.levels))
        present = set(_match_levels(seen.levels, wanted)) - {-1}
        keeps_all = marker.distribution.max_levels == 2 or not present
        return tuple(level for k, level in enumerate(wanted) if keeps_all or k in present)
    if marker.distribution.max_levels == 2:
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


def _lacks_none(marker: Marker, labels: Labels) -> bool:
    """Whether the marker lists a level called "none", which no row has."""
    is_listed = any(label(level).casefold() == "none" for level in marker.levels or ())
    return is_listed and all(level.casefold() != "none" for level in labels.used().levels)


def _match_levels(labels: pd.Index, levels: tuple[str, ...]) -> np.ndarray:
    """Give the position of each label among a marker's levels, or −1 if it matches none.

    Case matters only where it tells two levels apart. If the levels are 0 and 1, then any word for
    yes is a 1, and any word for no is a 0.
    """
    if not (levels and len(labels)):
        return np.full(len(labels), -1)
    positions = level_positions(labels, levels)
    alike = _folded(labels)[:, None] == _folded(pd.Index(levels))
    by_case = np.where(alike.sum(axis=1) == 1, alike.argmax(axis=1), -1)
    positions = np.where(positions < 0, by_case, positions)
    if levels == ("0", "1"):
        spoken = [TRUTHS.get(level, -1) for level in _folded(labels)]
        positions = np.where(positions < 0, spoken, positions)
    return positions.astype(int)


def _folded(labels: pd.Index) -> np.ndarray:
    """Put labels in lower case, with a hyphen for the minus sign of a negative test."""
    spelled = one_spelling(labels.astype(object))
    return spelled.str.casefold().str.replace("[−–]", "-", regex=True).to_numpy(object)
