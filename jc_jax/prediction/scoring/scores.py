"""AUC, Brier score and calibration of predicted risks, weighted for censoring.

Between a landmark and a horizon, each subject is a case, a control, or censored. The censored have
no known outcome, so the others are weighted by the inverse of their chance of staying uncensored.
Everything here is in NumPy, so scoring compiles nothing.
"""

from collections.abc import Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jc_jax.data.kaplan_meier import kaplan_meier
from jc_jax.methods.leverage import adjustment_of_a_mean
from jc_jax.numerics.uncertainty import widened
from jc_jax.prediction.scoring.jackknife import jackknife

METRICS = ("auc", "brier", "brier_null")
FEWEST_CLUSTERS = 3
_NUMBERS_AT_ONCE = 2**20
"""The most weights, over all resamples, that a bootstrap of the scores holds in memory."""
_LEAST_CHANCE = 0.01
"""The floor on a chance of being uncensored, so that no subject stands for over a hundred."""


class LandmarkOutcomes(NamedTuple):
    """Subjects at risk at a landmark, sorted by time, with events before censorings at one time."""

    risk: Float[np.ndarray, " subjects"]
    time: Float[np.ndarray, " subjects"]
    """The time of the event or of censoring. It is infinite for those event-free at the horizon."""
    case: Bool[np.ndarray, " subjects"]
    """Whether the event came by the horizon, or at it."""
    control: Bool[np.ndarray, " subjects"]
    """Whether it is known not to have come by then: none came, or another cause came first."""
    weight: Float[np.ndarray, " subjects"]
    """The sampling weight."""
    unit: Int[np.ndarray, " subjects"]
    """What a resample draws, numbered from 0: the cluster, or else the subject."""
    row: Int[np.ndarray, " subjects"]
    """The subject's position in the table before sorting."""
    has_clusters: bool
    censoring_hazard: Float[np.ndarray, " subjects"] | None = None
    """The relative hazard of censoring, or None if it is taken to be the same for all."""

    @classmethod
    def of(cls, table: pd.DataFrame, horizon: float, slack: float) -> "LandmarkOutcomes":
        """Classify and sort `Accuracy.risks`. Times within `slack` of the horizon are at it."""
        risk, time, event = (table[name].to_numpy() for name in ("risk", "event_time", "event"))
        other = table["other_cause"].to_numpy() if "other_cause" in table else False
        case, ended = (kind & (time <= horizon + slack) for kind in (event, event | other))
        free = ~ended & (time >= horizon - slack)
        time = np.where(free, np.inf, time)
        weight = table["weight"].to_numpy() if "weight" in table else np.ones(len(table))
        row = np.lexsort((risk, ~ended, time))
        unit = pd.factorize(table["cluster"].to_numpy()[row] if "cluster" in table else row)[0]
        control = free | (ended & ~case)
        fields = risk[row], time[row], case[row], control[row], weight[row]
        return cls(*fields, unit, row, "cluster" in table)

    def censored_by(self, hazard: np.ndarray | None) -> "LandmarkOutcomes":
        """The subjects with these relative hazards of censoring, given in the table's order."""
        return self._replace(censoring_hazard=None if hazard is None else hazard[self.row])

    def among(self, chosen: Bool[np.ndarray, " subjects"]) -> "LandmarkOutcomes":
        """The subjects whom a mask picks, still in their order."""
        fields: list[Any] = [x[chosen] if isinstance(x, np.ndarray) else x for x in self]
        return LandmarkOutcomes(*fields)

    def for_percentiles(self, resampled: Float[np.ndarray, "samples scores"]) -> np.ndarray:
        """Widen scores from resamples of clusters to Student's tails. Too few clusters give NaN."""
        if not self.has_clusters:
            return resampled
        sizes = np.bincount(self.unit, self.weight)
        if len(sizes) < FEWEST_CLUSTERS:
            return resampled * np.nan
        return widened(resampled, adjustment_of_a_mean(sizes)[1], len(sizes))

    @property
    def censored(self) -> Bool[np.ndarray, " subjects"]:
        """Whether each subject was lost before the horizon, so that their outcome is unknown."""
        return ~self.case & ~self.control

    @property
    def other_cause(self) -> Bool[np.ndarray, " subjects"]:
        """Whether each subject is a control who had another cause by the horizon."""
        return self.control & np.isfinite(self.time)

    def weights(self, counts: Float[np.ndarray, "samples subjects"]) -> np.ndarray:
        """The inverse-probability-of-censoring weights of each sample, which add up to one.

        A sample holds each subject `counts` times. With w for the count times the sampling weight,
        subject i gets a share proportional to wᵢ / Gᵢ, or none if censored. Their chance of staying
        uncensored is that of Kalbfleisch and Prentice,

            Gᵢ = Π (1 − wⱼrⱼ / Σ wr)^(rᵢ / rⱼ),

        where r is the relative hazard of censoring, j runs over those censored before i, and the
        sum is over all who are still followed at j. If every r is 1, G is Kaplan and Meier's.

        In effect a censored subject hands their share to all who come later. A sample in which
        nobody comes later says nothing about the horizon, and its shares are NaN.
        """
        counts = counts * self.weight
        hazard = 1.0 if self.censoring_hazard is None else self.censoring_hazard
        remaining = (counts * hazard)[:, ::-1].cumsum(axis=1)[:, ::-1]
        stays = 1 - counts * hazard * self.censored / remaining.clip(1e-300)
        if self.censoring_hazard is None:
            uncensored = stays.cumprod(axis=1).clip(1e-300)
        else:
            log_baseline = (np.log(stays.clip(1e-300)) / hazard).cumsum(axis=1)
            uncensored = np.exp(hazard * log_baseline).clip(_LEAST_CHANCE)
        shares = counts * ~self.censored / uncensored
        shares[(stays <= 0).any(axis=1)] = np.nan
        return shares / shares.sum(axis=1, keepdims=True)


def scores(outcomes: LandmarkOutcomes, counts: np.ndarray) -> Float[np.ndarray, "samples metrics"]:
    """The `METRICS` of samples that hold each subject `counts` times.

    Let vᵢ be a subject's share from `LandmarkOutcomes.weights`, pᵢ their predicted risk, and yᵢ
    be 1 for a case and 0 otherwise. Let R = Σ vy be the observed risk. Then

        AUC = Σ vᵢvⱼ (1[pᵢ > pⱼ] + ½·1[pᵢ = pⱼ]) / (R (1 − R)), over cases i and controls j,
        Brier = Σ vᵢ (yᵢ − pᵢ)²,
        null Brier = R (1 − R).

    The AUC is the cumulative/dynamic one of Uno et al. (2007), and the Brier score that of Graf
    et al. (1999). The null model predicts R for everyone. If censoring is taken as independent,
    that is the Kaplan–Meier risk or, with competing causes, Aalen and Johansen's. Those with
    another cause are controls, as in Blanche et al. (2013).
    """
    weights, order = outcomes.weights(counts), np.argsort(outcomes.risk, stable=True)
    first_of_ties = np.flatnonzero(np.diff(outcomes.risk[order], prepend=-np.inf))
    cases, controls = (
        np.add.reduceat((weights * kind)[:, order], first_of_ties, axis=1)
        for kind in (outcomes.case, outcomes.control)
    )
    case_share, control_share = cases.sum(axis=1), controls.sum(axis=1)
    concordant = (cases * (controls.cumsum(axis=1) - controls / 2)).sum(axis=1)
    pairs = case_share * control_share
    auc = concordant / np.where(pairs > 0, pairs, np.nan)
    brier = (weights * (outcomes.case - outcomes.risk) ** 2).sum(axis=1)
    return np.column_stack([auc, brier, pairs])


def sample_scores(outcomes: LandmarkOutcomes) -> Float[np.ndarray, " metrics"]:
    """The `scores` of the sample as it is, with each subject once."""
    return scores(outcomes, np.ones((1, len(outcomes.risk))))[0]


def resampled_scores(
    models: Sequence[LandmarkOutcomes], count: int, rng: np.random.Generator
) -> Float[np.ndarray, "models samples metrics"]:
    """The `scores` of `count` bootstrap samples, which are the same samples for every model.

    The predictions, and any relative hazards of censoring, stay as they are. The `unit` of a
    subject is that of the first model.
    """
    unit = models[0].unit[np.argsort(models[0].row)]
    size, parts = unit.max() + 1, [np.empty((len(models), 0, len(METRICS)))]
    step = max(1, _NUMBERS_AT_ONCE // len(unit))
    for first in range(0, count, step):
        picks = rng.integers(size, size=(min(step, count - first), size))
        counts = np.array([np.bincount(row, minlength=size) for row in picks], dtype=float)
        parts.append(np.array([scores(model, counts[:, unit[model.row]]) for model in models]))
    return np.concatenate(parts, axis=1)


def risk_groups(risk: np.ndarray, groups: int) -> np.ndarray:
    """Number groups of about equal size from 0, by rising risk. Equal risks stay together."""
    below = np.searchsorted(np.sort(risk), risk)
    return np.unique(below * groups // len(risk), return_inverse=True)[1]


def calibration(outcomes: LandmarkOutcomes, groups: int, level: float) -> pd.DataFrame:
    """Each risk group's mean prediction beside its observed risk, with Wilson's interval.

    The observed risk is Kaplan and Meier's, or Aalen and Johansen's. Wilson's interval takes the
    size of an uncensored sample that would have the same variance. With clusters or dependent
    censoring, `_jackknifed` gives the risk and its variance, and the critical value is Student's.
    """
    number, rows = risk_groups(outcomes.risk, groups), []
    for group in range(number.max() + 1):
        members = outcomes.among(number == group)
        observed, size = _observed(members)
        critical = NormalDist().inv_cdf((1 + level) / 2)
        if np.isfinite(observed) and (members.has_clusters or members.censoring_hazard is not None):
            from scipy.special import stdtrit

            observed, variance, freedom = _jackknifed(members)
            size = min(size, observed * (1 - observed) / variance) if variance > 1e-20 else size
            critical = stdtrit(freedom, (1 + level) / 2)
        predicted = np.average(members.risk, weights=members.weight)
        counts = group + 1, len(members.risk), members.case.sum()
        rows.append((*counts, predicted, observed, *_wilson(observed, size, critical)))
    names = ["group", "at_risk", "events", "predicted", "observed", "conf_low", "conf_high"]
    return pd.DataFrame(rows, columns=names)


def _jackknifed(outcomes: LandmarkOutcomes) -> tuple[float, float, float]:
    """The observed risk, with its variance and degrees of freedom from leaving out each unit.

    That variance replaces Greenwood's in Wilson's interval, as Korn and Graubard (1998) propose.
    With one cluster there are no degrees of freedom, and they are NaN.
    """

    def risk(kept: np.ndarray) -> np.ndarray:
        return np.minimum(outcomes.weights(kept) @ outcomes.case, 1)

    observed, variance, freedom = jackknife(risk, outcomes.unit, outcomes.weight)
    return float(observed), float(variance), freedom


def _observed(outcomes: LandmarkOutcomes) -> tuple[float, float]:
    """The observed risk, and the size of an uncensored sample with the same variance."""
    other, weight = outcomes.other_cause, outcomes.weight
    (free,), (variance,), _ = kaplan_meier(
        outcomes.time,
        outcomes.case | other,
        np.array([np.inf]),
        weight=weight * weight.sum() / (weight**2).sum(),
        cause=outcomes.case if other.any() else None,
    )
    size = free * (1 - free) / variance if variance else max((~outcomes.censored).sum(), 1)
    # If the last subject is lost, nothing is known of the horizon.
    return np.nan if outcomes.censored[-1] else 1 - free, size


def _wilson(share: float, size: float, critical: float) -> Float[np.ndarray, " 2"]:
    """Wilson's interval for a proportion, which keeps its width when a group has no event.

    With p the `share` and c = `critical`² / `size`, its limits are

        (p + c/2 ± √(c p (1 − p) + c²/4)) / (1 + c).
    """
    ratio = critical**2 / size
    half_width = np.sqrt(ratio * share * (1 - share) + ratio**2 / 4)
    return np.clip((share + ratio / 2 + np.array([-half_width, half_width])) / (1 + ratio), 0, 1)
