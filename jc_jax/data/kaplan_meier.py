"""The product-limit estimates of Kaplan and Meier (1958) and of Aalen and Johansen (1978)."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float


class Curve(NamedTuple):
    """The estimate at some times, with the events at those very times."""

    survival: Float[np.ndarray, " times"]
    variance: Float[np.ndarray, " times"]
    """Greenwood's. It takes a weight for a number of subjects, so not for a sampling weight."""
    at_risk: Float[np.ndarray, " times"]
    """The weight of those who are followed then, with those who enter or leave just then."""


def kaplan_meier(
    time: Float[np.ndarray, " subjects"],
    event: Bool[np.ndarray, " subjects"],
    at: Float[np.ndarray, " times"],
    *,
    weight: Float[np.ndarray, " subjects"] | None = None,
    entry: Float[np.ndarray, " subjects"] | None = None,
    slack: float = 0.0,
    cause: Bool[np.ndarray, " subjects"] | None = None,
) -> Curve:
    """S(t) = Π (1 − d/n) and its variance S² Σ d / (n (n − d)), over the event times up to t.

    d is the weight of the events at a time, and n that of the subjects with entry < it ≤ `time`.
    Each `entry` precedes its `time`. Times within `slack` of each other are the same.

    With the mask of one `cause`, whose events weigh e, the curve is one minus its cumulative
    incidence F(t) = Σ S(u−) e/n. By the delta method, with g = F(t) − F(u), its variance is

        Σ [g² d / (n (n − d)) + S(u−)² e (n − e) / n³ − 2 g S(u−) e / n²].
    """
    weight = np.ones(len(time)) if weight is None else weight
    entry = np.full(len(time), -np.inf) if entry is None else entry

    def from_on(own: np.ndarray, start: np.ndarray) -> np.ndarray:
        order = np.argsort(own)
        return np.r_[weight[order][::-1].cumsum()[::-1], 0][np.searchsorted(own[order], start)]

    event = event & (weight > 0)
    when, tie = np.unique(time[event], return_inverse=True)
    d = np.bincount(tie, weight[event])
    n = from_on(time, when - slack) - from_on(entry, when - slack)
    # Events that differ by rounding alone must not be at risk at each other's time.
    earlier = np.r_[0, d.cumsum()]
    n = np.maximum(n - (earlier[:-1] - earlier[np.searchsorted(when, when - slack)]), d)
    passed = np.searchsorted(when, at + slack, side="right")
    survival, greenwood = np.r_[1, (1 - d / n).cumprod()], d / n / np.where(n > d, n - d, np.inf)
    followed = from_on(time, at - slack) - from_on(entry, np.nextafter(at + slack, np.inf))

    def so_far(terms: np.ndarray) -> np.ndarray:
        return np.r_[0, terms.cumsum()][passed]

    if cause is None:
        return Curve(survival[passed], survival[passed] ** 2 * so_far(greenwood), followed)
    e = np.bincount(tie, (weight * cause)[event], len(when))
    step = survival[:-1] * e / n
    then, risk = step.cumsum(), so_far(step)
    variance = risk**2 * so_far(greenwood) - 2 * risk * so_far(then * greenwood + step / n)
    variance += so_far(then**2 * greenwood + step * (survival[:-1] * (1 - e / n) + 2 * then) / n)
    return Curve(1 - risk, variance.clip(0), followed)
