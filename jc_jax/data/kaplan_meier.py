"""The product-limit estimates of Kaplan and Meier (1958) and of Aalen and Johansen (1978)."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float


class SurvivalCurve(NamedTuple):
    """A product-limit estimate at chosen times, which counts the events at those very times."""

    survival: Float[np.ndarray, " times"]
    variance: Float[np.ndarray, " times"]
    """Greenwood's variance. It reads a weight as a number of subjects, and not as a sampling
    weight."""
    at_risk: Float[np.ndarray, " times"]
    """The total weight of the subjects under follow-up, including those who enter or leave just
    then."""


def kaplan_meier(
    time: Float[np.ndarray, " subjects"],
    event: Bool[np.ndarray, " subjects"],
    at: Float[np.ndarray, " times"],
    *,
    weight: Float[np.ndarray, " subjects"] | None = None,
    entry: Float[np.ndarray, " subjects"] | None = None,
    slack: float = 0.0,
    cause: Bool[np.ndarray, " subjects"] | None = None,
) -> SurvivalCurve:
    """Estimate survival, or one minus the cumulative incidence of a cause, `at` some times.

    Let d be the weight of the events at an event time u, and n the weight of the subjects who are
    at risk then, with entry < u ≤ time. With products and sums over the event times up to t,

        S(t) = Π (1 − d/n),    Var S(t) = S(t)² Σ d / (n (n − d)).

    `cause` marks the events of one cause, whose weight at u is e. Its cumulative incidence is F(t)
    = Σ S(u−) e/n. By the delta method, with g = F(t) − F(u), the variance of F(t) is

        Σ [g² d / (n (n − d)) + S(u−)² e (n − e) / n³ − 2 g S(u−) e / n²].

    Each subject's `entry` must precede their `time`. Times within `slack` of each other are equal.
    """
    weight = np.ones(len(time)) if weight is None else weight
    entry = np.full(len(time), -np.inf) if entry is None else entry

    def weight_from(subject_times: np.ndarray, start: np.ndarray) -> np.ndarray:
        """The total weight of the subjects whose time is at or after each `start`."""
        order = np.argsort(subject_times)
        return np.r_[weight[order][::-1].cumsum()[::-1], 0][
            np.searchsorted(subject_times[order], start)
        ]

    event = event & (weight > 0)
    event_times, tie = np.unique(time[event], return_inverse=True)
    d = np.bincount(tie, weight[event])
    n = weight_from(time, event_times - slack) - weight_from(entry, event_times - slack)
    # Events that differ by rounding alone must not be at risk at each other's time.
    earlier = np.r_[0, d.cumsum()]
    n = np.maximum(
        n - (earlier[:-1] - earlier[np.searchsorted(event_times, event_times - slack)]), d
    )
    passed = np.searchsorted(event_times, at + slack, side="right")
    survival = np.r_[1, (1 - d / n).cumprod()]
    greenwood = d / n / np.where(n > d, n - d, np.inf)
    followed = weight_from(time, at - slack) - weight_from(entry, np.nextafter(at + slack, np.inf))

    def cumulative(terms: np.ndarray) -> np.ndarray:
        """Sum one term for each event time, up to each of the times `at`."""
        return np.r_[0, terms.cumsum()][passed]

    if cause is None:
        return SurvivalCurve(
            survival[passed], survival[passed] ** 2 * cumulative(greenwood), followed
        )
    e = np.bincount(tie, (weight * cause)[event], len(event_times))
    step = survival[:-1] * e / n
    # The square g² = (F(t) − F(u))² is expanded, so that every sum over u is a running sum.
    f_u, f_t = step.cumsum(), cumulative(step)
    variance = f_t**2 * cumulative(greenwood) - 2 * f_t * cumulative(f_u * greenwood + step / n)
    variance += cumulative(f_u**2 * greenwood + step * (survival[:-1] * (1 - e / n) + 2 * f_u) / n)
    return SurvivalCurve(1 - f_t, variance.clip(0), followed)
