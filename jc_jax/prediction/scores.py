"""AUC, Brier score and calibration of predicted risks, weighted for censoring. NumPy only."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jc_jax.data.kaplan_meier import kaplan_meier

METRICS = ("auc", "brier", "brier_null")
_NUMBERS_AT_ONCE = 2**20


class Outcomes(NamedTuple):
    """Subjects at risk at a landmark, sorted by time, with events before censorings at one time."""

    risk: Float[np.ndarray, " subjects"]
    time: Float[np.ndarray, " subjects"]
    case: Bool[np.ndarray, " subjects"]
    """The event came by the horizon, or at it."""
    control: Bool[np.ndarray, " subjects"]
    """Known to be event-free at the horizon."""

    @classmethod
    def of(
        cls, risk: np.ndarray, time: np.ndarray, event: np.ndarray, horizon: float, slack: float
    ) -> "Outcomes":
        """Classify and sort. Times within `slack` of the horizon are at it."""
        case = event & (time <= horizon + slack)
        control = ~case & (time >= horizon - slack)
        time = np.where(control, np.inf, time)
        order = np.lexsort((risk, ~case, time))
        return cls(risk[order], time[order], case[order], control[order])

    @property
    def censored(self) -> Bool[np.ndarray, " subjects"]:
        """Lost before the horizon."""
        return ~self.case & ~self.control

    def weights(self, counts: Float[np.ndarray, "samples subjects"]) -> np.ndarray:
        """Each subject's share, by the inverse Kaplan–Meier chance of being uncensored.

        A censored subject hands their share to all who come later. A sample in which nobody
        comes later says nothing about the horizon, and its shares are NaN.
        """
        remaining = counts[:, ::-1].cumsum(axis=1)[:, ::-1]
        uncensored = (1 - counts * self.censored / np.maximum(remaining, 1)).cumprod(axis=1)
        uncensored[uncensored[:, -1] == 0] = np.nan
        return counts * ~self.censored / (uncensored * remaining[:, :1])


def scores(outcomes: Outcomes, counts: np.ndarray) -> Float[np.ndarray, "samples metrics"]:
    """The `METRICS` of samples that hold each subject `counts` times.

    The AUC is the cumulative/dynamic one of Uno et al. (2007), and the Brier score that of Graf
    et al. (1999). The null model gives everyone the Kaplan–Meier risk.
    """
    weights, order = outcomes.weights(counts), np.argsort(outcomes.risk, stable=True)
    tied = np.flatnonzero(np.diff(outcomes.risk[order], prepend=-np.inf))
    cases, controls = (
        np.add.reduceat((weights * kind)[:, order], tied, axis=1)
        for kind in (outcomes.case, outcomes.control)
    )
    rate, rest = cases.sum(axis=1), controls.sum(axis=1)
    ranked_right = (cases * (controls.cumsum(axis=1) - controls / 2)).sum(axis=1)
    auc = ranked_right / np.where(rate * rest > 0, rate * rest, np.nan)
    brier = (weights * (outcomes.case - outcomes.risk) ** 2).sum(axis=1)
    return np.column_stack([auc, brier, rate * rest])


def resampled_scores(outcomes: Outcomes, count: int, rng: np.random.Generator) -> np.ndarray:
    """`scores` of bootstrap samples of the subjects, whose predictions stay as they are."""
    size, parts = len(outcomes.risk), [np.empty((0, len(METRICS)))]
    step = max(1, _NUMBERS_AT_ONCE // size)
    for first in range(0, count, step):
        picks = rng.integers(size, size=(min(step, count - first), size))
        counts = np.array([np.bincount(row, minlength=size) for row in picks], dtype=float)
        parts.append(scores(outcomes, counts))
    return np.concatenate(parts)


def risk_groups(risk: np.ndarray, groups: int) -> np.ndarray:
    """Number groups of about equal size from 0, by rising risk. Equal risks stay together."""
    below = np.searchsorted(np.sort(risk), risk)
    return np.unique(below * groups // len(risk), return_inverse=True)[1]


def calibration(outcomes: Outcomes, groups: int, level: float) -> pd.DataFrame:
    """Each risk group's mean prediction beside its own Kaplan–Meier risk."""
    number, rows = risk_groups(outcomes.risk, groups), []
    for group in range(number.max() + 1):
        own = Outcomes(*(field[number == group] for field in outcomes))
        observed, size = _observed(own)
        low, high = _wilson(observed, size, level)
        rows.append(
            (group + 1, len(own.risk), own.case.sum(), own.risk.mean(), observed, low, high)
        )
    names = ["group", "at_risk", "events", "predicted", "observed", "conf_low", "conf_high"]
    return pd.DataFrame(rows, columns=names)


def _observed(outcomes: Outcomes) -> tuple[float, float]:
    """The Kaplan–Meier risk, and the size of an uncensored sample with Greenwood's variance."""
    (free,), (variance,), _ = kaplan_meier(outcomes.time, outcomes.case, np.array([np.inf]))
    size = free * (1 - free) / variance if variance else max((~outcomes.censored).sum(), 1)
    # If the last subject is lost, nothing is known of the horizon.
    return np.nan if outcomes.censored[-1] else 1 - free, size


def _wilson(share: float, size: float, level: float) -> tuple[float, float]:
    """Wilson's interval, which keeps its width when a group has no event."""
    pull = NormalDist().inv_cdf((1 + level) / 2) ** 2 / size
    reach = np.sqrt(pull * share * (1 - share) + pull**2 / 4)
    low, high = np.clip((share + pull / 2 + np.array([-reach, reach])) / (1 + pull), 0, 1)
    return low, high
