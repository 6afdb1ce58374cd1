"""Cox's partial likelihood for covariates that are constant over spells (start, stop].

Let η be a spell's predictor and w its weight. At an event time, let D be the d events that are tied
there, w̄ their mean weight, and R the spells at risk. Efron's form of the likelihood is

    ℓ = Σ_times [ Σ_D w η − w̄ Σ_l log(Σ_R w e^η − (l / d) Σ_D w e^η) ],    l = 0, …, d − 1.

Running sums give every risk set, so the work grows with the spells and not with their square.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jc_jax.methods.two_stage.maximum import HazardMaximum
from jc_jax.numerics.status import Status

_STEPS, _HALVINGS = 60, 20
_ARRIVED = 1e-10
"""The search ends when score·step, twice the gain that Newton's step promises, is below this. On
separated data that takes about 25 steps.
"""
_RIDGE = 1e-13
_LEAST_RISK = 1e-250
"""The least total of a risk set, relative to the largest hazard. A step to less is refused."""


class CoxSpells(NamedTuple):
    """Spells on the last axis. One is at risk at the event times `first` to `last` − 1.

    The event times are numbered through one stratum after another.
    """

    x: Float[np.ndarray, "coefficients spells"]
    first: Int[np.ndarray, " spells"]
    last: Int[np.ndarray, " spells"]
    failed: Bool[np.ndarray, " spells"]
    """Whether the spell ends in an event, which is then at the last of its times."""


class _CoxDerivatives(NamedTuple):
    """The log partial likelihood at some coefficients, with its first two derivatives."""

    value: float
    score: Float[np.ndarray, " coefficients"]
    information: Float[np.ndarray, "coefficients coefficients"]


class _RiskSets:
    """The risk sets of a sample in which each spell appears a whole number of times.

    Each event, counting copies, has one term of Efron's sum. For each term, `_tie` is the number of
    its time, `_discount` is l/d, and `_share` is w̄.
    """

    def __init__(self, spells: CoxSpells, copies: np.ndarray, weight: np.ndarray) -> None:
        self._spells = spells = CoxSpells(*(field[..., copies > 0] for field in spells))
        copies, weight = copies[copies > 0], weight[copies > 0]
        self._weight, self._times = copies * weight, int(spells.last.max()) + 1
        self._cases = np.flatnonzero(spells.failed)
        self._when = spells.last[self._cases] - 1
        tied = np.bincount(self._when, copies[self._cases], self._times).astype(int)
        self._tie = np.repeat(np.arange(self._times), tied)
        position = np.arange(tied.sum()) - (tied.cumsum() - tied)[self._tie]
        self._discount = position / tied[self._tie]
        self._share = self._by_event(self._weight) / tied[self._tie]

    def _by_event(self, values: np.ndarray) -> np.ndarray:
        """For each term, the sum Σ_D of the spells' `values` over the events at its time."""
        return np.bincount(self._when, values[self._cases], self._times)[self._tie]

    def _at_risk(self, values: np.ndarray) -> np.ndarray:
        """For each term, the sum Σ_R − (l/d) Σ_D of the spells' `values`.

        The sum runs from the last time backward, so that only late entry calls for a subtraction.
        """
        enter = np.bincount(self._spells.first, values, self._times + 1)
        leave = np.bincount(self._spells.last, values, self._times + 1)
        at_risk = (leave - enter)[:0:-1].astype(np.longdouble).cumsum()[::-1].astype(float)
        return at_risk[self._tie] - self._discount * self._by_event(values)

    def at(self, theta: np.ndarray) -> _CoxDerivatives:
        """Evaluate the likelihood at the coefficients θ. It is −∞ if a risk set underflows."""
        (x, first, last, failed), eta = self._spells, theta @ self._spells.x
        eta -= eta.max()
        risk, events = self._weight * np.exp(eta), self._weight * failed
        total = self._at_risk(risk)
        if not (total > _LEAST_RISK).all():
            return _CoxDerivatives(-np.inf, theta, np.eye(len(theta)))
        mean = np.array([self._at_risk(risk * row) for row in x]) / total
        jumps, discounted = (
            np.bincount(self._tie, part * self._share / total, self._times)
            for part in (1.0, self._discount)
        )
        breslow = np.r_[0, jumps.astype(np.longdouble).cumsum()]
        cumulative = (breslow[last] - breslow[first]).astype(float) - failed * discounted[last - 1]
        return _CoxDerivatives(
            float(events @ eta - self._share @ np.log(total)),
            x @ events - mean @ self._share,
            (x * (risk * cumulative)) @ x.T - (mean * self._share) @ mean.T,
        )


def maximise(
    spells: CoxSpells, copies: np.ndarray, weight: np.ndarray, start: np.ndarray
) -> HazardMaximum:
    """Maximise the partial likelihood by Newton's method, halving any step that does not gain.

    The sample holds each spell `copies` times, each with its `weight`.

    On resamples of PBC, SciPy's trust-exact method takes 1.4 times as long, and its Newton-CG 2.5
    times. Their tolerances also depend on the units of the coefficients, and this one does not.
    """
    if not (spells.failed & (copies > 0)).any():
        nothing = np.zeros((len(start),) * 2)
        return HazardMaximum(0 * start, 0.0, nothing, nothing, Status.CONVERGED, 0)
    sample = _RiskSets(spells, copies, weight)
    gram = sample.at(0 * start).information
    theta, here, evaluations, status = start, sample.at(start), 2, Status.STALLED
    for _ in range(_STEPS):
        step = np.linalg.solve(here.information + _RIDGE * np.diag(1 + np.diag(gram)), here.score)
        if step @ here.score < _ARRIVED * weight.mean():
            status = Status.CONVERGED
            break
        for length in 0.5 ** np.arange(_HALVINGS):
            there, evaluations = sample.at(theta + length * step), evaluations + 1
            if there.value > here.value - 1e-12 * abs(here.value):
                break
        else:
            break
        theta, here = theta + length * step, there
    return HazardMaximum(theta, here.value, here.information, gram, status, evaluations)
