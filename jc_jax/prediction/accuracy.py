"""How well predicted risks foretell events: the result, and the scoring of any model's risks."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jc_jax.data.intervals import tolerance
from jc_jax.errors import DataError, DataWarning, warn
from jc_jax.methods.base import generator
from jc_jax.model.options import check_level, whole_number
from jc_jax.prediction import scores
from jc_jax.prediction.landmark import time_pairs
from jc_jax.spread import percentile_spread
from jc_jax.text import counted


@dataclass(frozen=True, eq=False, repr=False)
class Accuracy:
    """The accuracy of predicted risks, from `Fit.accuracy`, `cross_validate` or `score_risks`.

    Each table begins with ``landmark`` and ``horizon``.

    Attributes
    ----------
    scores : DataFrame
        ``metric`` is ``auc``, ``brier``, or ``brier_null``, the Brier score of giving everyone
        the same risk. Then ``estimate``, ``std_error``, ``conf_low``, ``conf_high``, and the
        subjects ``at_risk`` at the landmark, with their ``events`` and those ``censored`` before
        the horizon.
    calibration : DataFrame
        For each risk ``group``: ``at_risk``, ``events``, the mean ``predicted`` risk, and the
        ``observed`` Kaplan–Meier risk with ``conf_low`` and ``conf_high``.
    risks : DataFrame
        What was scored: ``id``, ``risk``, ``event_time`` and ``event`` and, in a
        cross-validation, the ``fold``.
    notes : tuple of str
        What a reader of the scores should know.

    Examples
    --------
    >>> import jc_jax as jc
    >>> accuracy = jc.score_risks([0.9, 0.1], [1, 3], [1, 0], landmark=0, horizon=2, bootstrap=0)
    >>> accuracy.scores.metric.tolist()
    ['auc', 'brier', 'brier_null']
    """

    scores: pd.DataFrame
    calibration: pd.DataFrame
    risks: pd.DataFrame
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        table = self.scores.to_string(index=False, float_format="{:.4g}".format)
        return "\n\n".join([table, *(textwrap.fill(note, 100) for note in self.notes)])


@dataclass(frozen=True)
class Scoring:
    """The checked options of a scoring, which are settled before any long work."""

    groups: int
    bootstrap: int
    seed: int
    level: float

    def __post_init__(self) -> None:
        whole_number(self.groups, "groups", 1, 1000)
        whole_number(self.bootstrap, "bootstrap", 0, 10**6)
        whole_number(self.seed, "seed", 0, 2**63 - 1)
        check_level(self.level)

    def apply(
        self, risks: pd.DataFrame, slack: float, notes: Sequence[str]
    ) -> tuple[Accuracy, list[str]]:
        """Score a table like `Accuracy.risks`. Also give the gaps that call for a warning."""
        tables, curves, gaps, remarks = [], [], [], []
        for (landmark, horizon), own in risks.groupby(["landmark", "horizon"], sort=False):
            risk, time, event = (own[name].to_numpy() for name in ("risk", "event_time", "event"))
            outcomes = scores.Outcomes.of(risk, time, event, horizon, slack)
            estimate = scores.scores(outcomes, np.ones((1, len(own))))[0]
            rng = generator(int(self.seed), "accuracy")
            resampled = scores.resampled_scores(outcomes, self.bootstrap, rng)
            spread = np.where(np.isnan(estimate), np.nan, percentile_spread(resampled, self.level))
            table = {"landmark": landmark, "horizon": horizon, "metric": scores.METRICS}
            table |= {"estimate": estimate}
            table |= dict(zip(["std_error", "conf_low", "conf_high"], spread, strict=True))
            table |= {"at_risk": len(own), "events": outcomes.case.sum()}
            tables.append(pd.DataFrame(table | {"censored": outcomes.censored.sum()}))
            curve = scores.calibration(outcomes, self.groups, self.level)
            curves.append(pd.DataFrame({"landmark": landmark, "horizon": horizon, **curve}))
            span = f"From {landmark:g} to {horizon:g}"
            if np.isnan(estimate).any():
                cause = "has the event" if outcomes.control.any() else "is followed to the horizon"
                gaps.append(f"{span} nobody {cause}, so a score is missing. Choose other times.")
            elif lost := int(np.isnan(resampled).any(axis=1).sum()):
                remarks.append(
                    f"{span}, intervals leave out {counted(lost, 'resamples')} of "
                    f"{self.bootstrap:,} with no event or nobody event-free."
                )
        scored, grouped = (pd.concat(parts, ignore_index=True) for parts in (tables, curves))
        return Accuracy(scored, grouped, risks, (*notes, *gaps, *remarks)), gaps


def at_risk_table(columns: dict[str, Any], landmark: float, horizon: float, slack: float) -> Any:
    """The rows of `Accuracy.risks` for one pair of times: those still followed after the first."""
    table = pd.DataFrame({"landmark": landmark, "horizon": horizon, **columns})
    return table[table["event_time"] > landmark + slack].reset_index(drop=True)


def check_risks(risks: pd.DataFrame, pairs: list[tuple[float, float]]) -> None:
    """Refuse to score a landmark with nobody at risk, or with a risk that is not one."""
    for landmark, _ in pairs:
        if not (risks["landmark"] == landmark).any():
            raise DataError(
                f"Nobody is at risk after the landmark {landmark:g}. Choose an earlier one, in "
                "the unit of event_time."
            )
    if (wrong := ~risks["risk"].between(0, 1)).any():
        landmark, horizon = risks.loc[wrong, ["landmark", "horizon"]].iloc[0]
        raise DataError(
            f"The risk from {landmark:g} to {horizon:g} is missing, or not between 0 and 1, for "
            f"{counted(risks['id'][wrong].nunique(), 'subjects')} at risk. Every one needs a "
            "probability: choose times at which the model can give it."
        )


def score_risks(
    risk: Any,
    event_time: Any,
    event: Any,
    *,
    landmark: float,
    horizon: float,
    groups: int = 10,
    bootstrap: int = 500,
    seed: int = 0,
    level: float = 0.95,
) -> Accuracy:
    """Score any model's predicted risks, exactly as `Fit.accuracy` scores a joint model's.

    Parameters
    ----------
    risk, event_time, event : arrays, with one value a subject in the same order
        The predicted chance of the event by the horizon, given survival to the landmark; the
        time of the event or of censoring; and 0/1 or true/false. Subjects whose follow-up ends
        by the landmark are not scored, and their risk may be missing.
    landmark, horizon : float
        Two times on the scale of `event_time`.
    groups, bootstrap, seed, level
        As for `Fit.accuracy`.

    Returns
    -------
    Accuracy

    Examples
    --------
    >>> import jc_jax as jc
    >>> risk, time, event = [0.8, 0.3, 0.4, 0.1], [1, 2, 5, 5], [1, 1, 0, 0]
    >>> jc.score_risks(risk, time, event, landmark=0, horizon=2).scores.estimate.round(3).tolist()
    [0.75, 0.175, 0.25]
    """
    scoring, pairs = Scoring(groups, bootstrap, seed, level), time_pairs(landmark, horizon)
    if len(pairs) > 1:
        raise DataError("One set of risks has one landmark and one horizon. Call again for others.")
    given = {"risk": risk, "event_time": event_time, "event": event}
    columns = {name: _numbers(values, name) for name, values in given.items()}
    if len(sizes := {len(values) for values in columns.values()}) > 1:
        raise DataError("risk, event_time and event must be equally long: one value a subject.")
    indexes = [values.index for values in given.values() if isinstance(values, pd.Series)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise DataError(
            "risk, event_time and event have different indexes, so their subjects may not match. "
            "Align them, or pass arrays."
        )
    if not np.isfinite(columns["event_time"]).all():
        raise DataError("event_time must be a finite time for every subject. Fill it in.")
    if not np.isin(columns["event"], (0, 1)).all():
        raise DataError("event must be 0/1 or true/false. Pass a comparison, as in status > 0.")
    ids = indexes[0].to_numpy() if indexes else np.arange(sizes.pop())
    slack = tolerance(pairs[0])
    risks = at_risk_table({"id": ids, **columns, "event": columns["event"] == 1}, *pairs[0], slack)
    check_risks(risks, pairs)
    accuracy, gaps = scoring.apply(risks, slack, ())
    for gap in gaps:
        warn(gap, DataWarning)
    return accuracy


def _numbers(given: Any, name: str) -> np.ndarray:
    try:
        if np.ndim(given) == 1 and np.asarray(given).dtype.kind not in "mM":
            return pd.Series(given).to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        pass
    raise DataError(f"{name} must be a list or a column of numbers, one a subject.")
