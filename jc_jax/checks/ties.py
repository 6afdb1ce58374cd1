"""Values that tie too often: at a floor or a ceiling, or with the subject's previous value."""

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
"""With this share of the values carried forward, an association is about 5% too small."""
_FEWEST_DISTINCT = 8
"""A marker with fewer values is a grade, whose ties are natural."""
_FEWEST_CHANGES = 20
"""A category looks carried forward if it changes this many times, all in one direction."""
_CHANCE = 1.5
"""Rounding may make so many times the ties that the neighbouring values suggest."""


def tie_findings(marker: Marker, series: Measurements) -> Iterator[Finding]:
    """Run the tests of ties that suit the marker's family."""
    if marker.distribution.has_levels:
        yield from _one_way(marker, series)
        return
    distinct, counts = np.unique_counts(series.value)
    yield from _carried_forward(marker, series, distinct)
    if marker.distribution.is_discrete:
        return
    if series.side is not None:
        distinct, counts = np.unique_counts(series.value[series.is_measured])
    yield from _floor_or_ceiling(marker, distinct, counts, len(series.value))


def _excess_p_value(count: float, expected: float) -> float:
    """Test whether a Poisson `count` is more than `_CHANCE` times another, which is `expected`."""
    return one_sided((count - _CHANCE * expected) / np.sqrt(_CHANCE * (count + expected) + 1))


def _floor_or_ceiling(
    marker: Marker, distinct: np.ndarray, counts: np.ndarray, total: int
) -> Iterator[Finding]:
    """Test for a pile at the lowest and at the highest of the `distinct` measured values.

    Both ends are reported if both matter, and otherwise only the worse one.
    """
    if len(distinct) < 3:  # two values have a warning from the data already
        return
    ends = [_pile(marker, distinct[::k], counts[::k], total) for k in (1, -1)]
    both = all(end.matters for end in ends)
    yield from ends if both else [min(ends, key=lambda end: (not end.matters, end.p_value))]


def _pile(marker: Marker, distinct: np.ndarray, counts: np.ndarray, total: int) -> Finding:
    """Compare the count of the first of the `distinct` values with those of the next three."""
    is_floor, share = distinct[0] < distinct[1], counts[0] / total
    name = quote(marker.expression)
    word, side, sign = ("lowest", "below", "<=") if is_floor else ("highest", "above", ">=")
    p_value = _excess_p_value(counts[0], counts[1:4].max())
    if len(distinct) < _FEWEST_DISTINCT:
        p_value = _excess_p_value(counts[0], 1)  # a continuous value would be met once
        option, reason = "family='ordinal'", "It has few distinct values, so"
    else:
        rule = f"{_operand(marker.expression)} {sign} {_short_threshold(*distinct[:2])}"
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
    """Write a marker as part of an expression, with backticks if its name does not parse."""
    try:
        parse(text)
    except DataError:
        return f"`{text}`"
    return text


def _short_threshold(limit: float, neighbour: float) -> str:
    """Write a short number from a limit toward the next value: the limit itself, if it is round."""
    for digits in range(1, 17):
        for near in (limit, (limit + neighbour) / 2)[: 1 + (digits > 4)]:
            number = float(f"{near:.{digits}g}")
            is_between = digits > 2 and 0 < (number - limit) / (neighbour - limit) < 0.75
            if number == limit or is_between:
                return repr(number).removesuffix(".0")
    return repr(float(limit))


def _carried_forward(
    marker: Marker, series: Measurements, distinct: np.ndarray
) -> Iterator[Finding]:
    """Test whether values repeat the subject's previous one more often than rounding explains.

    Let n₀, n₁ and n₂ count the moves of 0, 1 and 2 distinct values in one direction. Under rounding
    they lie on a normal curve, so n₀ is about n₁(n₁/n₂)^⅓. Ties at the lowest and the highest value
    are left to the test of a floor or a ceiling.
    """
    if len(distinct) < _FEWEST_DISTINCT:
        return
    value, subject, time = series.value, series.subject, series.time
    inside = (value > distinct[0]) & (value < distinct[-1]) & series.is_measured
    pairs = (subject[1:] == subject[:-1]) & (time[1:] > time[:-1]) & inside[1:] & inside[:-1]
    if not pairs.any():
        return
    same, one_step, two_steps = _short_moves(value, pairs, distinct)
    expected = one_step / 2 * max((one_step + 1) / (two_steps + 1), 1) ** (1 / 3)
    share, name = max(same - expected, 0) / pairs.sum(), quote(marker.expression)
    yield Finding(
        "no values carried forward",
        marker.expression,
        f"{same / pairs.sum():.1%} repeat the last; {expected / pairs.sum():.1%} by chance",
        _excess_p_value(same, expected),
        bool(share >= _CARRIED),
        "leave those cells empty",
        f"{same / pairs.sum():.0%} of the values of {name} repeat the subject's last one exactly, "
        f"where rounding explains {expected / pairs.sum():.0%}. If they were carried forward, they "
        "hide the noise and shrink the association. Leave them empty, as by "
        "visits[column].mask(visits.groupby(id)[column].diff() == 0), with visits sorted by time.",
    )


def _short_moves(value: np.ndarray, pairs: np.ndarray, distinct: np.ndarray) -> np.ndarray:
    """Count the `pairs` of successive values that are 0, 1 and 2 `distinct` values apart.

    Ranking is slow, so only the pairs that could be so close are ranked. Outside the two tails,
    those differ by no more than the widest span of two steps there.
    """
    tail = len(distinct) // 200
    body = distinct[tail : len(distinct) - tail]
    in_tail = (value < body[0]) | (value > body[-1])
    is_close = np.abs(np.diff(value)) <= (body[2:] - body[:-2]).max()
    first = np.flatnonzero(pairs & (is_close | in_tail[1:] | in_tail[:-1]))
    before, after = np.searchsorted(distinct, [value[first], value[first + 1]])
    return np.bincount(np.abs(after - before), minlength=3)[:3]


def _one_way(marker: Marker, series: Measurements) -> Iterator[Finding]:
    """Test whether a category only ever rises or only ever falls between visits, by the sign test.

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
