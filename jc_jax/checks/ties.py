"""Values that are tied too often: at a floor or a ceiling, or with the subject's last one."""

from collections.abc import Iterator

import numpy as np

from jc_jax.checks.findings import Finding, one_sided
from jc_jax.data.study import Measurements
from jc_jax.errors import DataError
from jc_jax.guards.text import quote
from jc_jax.model.expression import parse
from jc_jax.model.marker import Marker

_AT_A_LIMIT = 0.1
"""With this share of the values at a floor, an association is about 5% too large."""
_CARRIED = 0.2
"""With this share carried forward, it is about 5% too small."""
_FEWEST_DISTINCT = 8
"""A marker with fewer values is a grade, whose ties are natural."""
_FEWEST_CHANGES = 20
_CHANCE = 1.5
"""Rounding may make so many times the ties that the neighbouring values suggest."""


def _excess(count: float, expected: float) -> float:
    """The p-value of a count that should be at most `_CHANCE` times another. Both are Poisson."""
    return one_sided((count - _CHANCE * expected) / np.sqrt(_CHANCE * (count + expected) + 1))


def limits(marker: Marker, series: Measurements) -> Iterator[Finding]:
    """Set the count of the lowest measured value beside the next three, and so the highest."""
    measured = series.value if series.side is None else series.value[series.side == 0]
    distinct, counts = np.unique_counts(measured)
    if len(distinct) < 3:  # two values have a warning from the data already
        return
    found = [_pile(marker, distinct[::k], counts[::k], len(series.value)) for k in (1, -1)]
    both = all(one.matters for one in found)
    yield from found if both else [min(found, key=lambda one: (not one.matters, one.p_value))]


def _pile(marker: Marker, distinct: np.ndarray, counts: np.ndarray, total: int) -> Finding:
    """Judge the first of the distinct values."""
    is_floor, name, share = distinct[0] < distinct[1], quote(marker.expression), counts[0] / total
    word, side, sign = ("lowest", "below", "<=") if is_floor else ("highest", "above", ">=")
    p_value = _excess(counts[0], counts[1:4].max())
    if len(distinct) < _FEWEST_DISTINCT:
        p_value = _excess(counts[0], 1)  # a continuous value would be met once
        option, reason = "family='ordinal'", "It has few distinct values, so"
    else:
        rule = f"{_operand(marker.expression)} {sign} {_between(*distinct[:2])}"
        option, reason = f"{side}={rule!r}", "If that is a limit of detection,"
    return Finding(
        "no floor or ceiling",
        marker.expression,
        f"{share:.1%} at the {word} value",
        p_value,
        bool(share >= _AT_A_LIMIT),
        option,
        f"{share:.0%} of the values of {name} are at its {word} value, {distinct[0]:.4g}, as at a "
        f"{'floor' if is_floor else 'ceiling'}. Taken as measured, they flatten the paths and "
        f"inflate the association. {reason} use Marker({name}, {option}).",
    )


def _operand(text: str) -> str:
    """A marker as part of an expression. A column's own name need not parse."""
    try:
        parse(text)
    except DataError:
        return f"`{text}`"
    return text


def _between(limit: float, neighbour: float) -> str:
    """A short number from a limit toward the next value: the limit itself, if it is round."""
    for digits in range(1, 17):
        for near in (limit, (limit + neighbour) / 2)[: 1 + (digits > 4)]:
            number = float(f"{near:.{digits}g}")
            if number == limit or (
                digits > 2 and 0 < (number - limit) / (neighbour - limit) < 0.75
            ):
                return repr(number).removesuffix(".0")
    return repr(float(limit))


def carried_forward(marker: Marker, series: Measurements) -> Iterator[Finding]:
    """Count the values that repeat the subject's last, beside those that miss it by a step or two.

    Under rounding the counts n₀, n₁ and n₂ of steps in one direction lie on a bell, so that n₀ is
    about n₁(n₁/n₂)^⅓. Ties at the lowest and the highest value belong to a limit.
    """
    distinct, rank = np.unique(series.value, return_inverse=True)
    inside = (rank > 0) & (rank < len(distinct) - 1)
    inside &= True if series.side is None else series.side == 0
    pairs = (np.diff(series.subject) == 0) & (np.diff(series.time) > 0) & inside[1:] & inside[:-1]
    if len(distinct) < _FEWEST_DISTINCT or not pairs.any():
        return
    same, one, two = np.bincount(np.abs(np.diff(rank))[pairs], minlength=3)[:3]
    expected = one / 2 * max((one + 1) / (two + 1), 1) ** (1 / 3)
    share, name = max(same - expected, 0) / pairs.sum(), quote(marker.expression)
    yield Finding(
        "no values carried forward",
        marker.expression,
        f"{same / pairs.sum():.1%} repeat the last; {expected / pairs.sum():.1%} by chance",
        _excess(same, expected),
        bool(share >= _CARRIED),
        "leave those cells empty",
        f"{same / pairs.sum():.0%} of the values of {name} repeat the subject's last one exactly, "
        f"where rounding explains {expected / pairs.sum():.0%}. If they were carried forward, they "
        "hide the noise and shrink the association. Leave them empty, as by "
        "visits[column].mask(visits.groupby(id)[column].diff() == 0), with visits sorted by time.",
    )


def one_way(marker: Marker, series: Measurements) -> Iterator[Finding]:
    """Count a category's rises and falls between visits, for the sign test.

    Noise about a path makes both, so only the total lack of one matters. A mere excess is a trend.
    """
    steps = np.diff(series.value)[(np.diff(series.subject) == 0) & (np.diff(series.time) > 0)]
    rises, falls, name = int((steps > 0).sum()), int((steps < 0).sum()), quote(marker.expression)
    is_one_way = min(rises, falls) == 0 and rises + falls >= _FEWEST_CHANGES
    yield Finding(
        "no values carried forward",
        marker.expression,
        f"{rises:,} rises and {falls:,} falls",
        2.0 ** (1 - rises - falls) if is_one_way else np.nan,
        is_one_way,
        "make it a time_varying covariate",
        f"{name} changes {rises + falls:,} times between visits and never "
        f"{'falls' if rises else 'rises'}, as a diagnosis that is carried forward does. That is "
        "no noisy measurement of a path, so its variances and association mean little. Give it "
        "to the model as a covariate instead, with time_varying=.",
    )
