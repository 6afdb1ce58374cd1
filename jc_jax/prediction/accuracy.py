"""How well predicted risks foretell events: the result, and the scoring that makes it."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jc_jax.data.validate.clusters import FEW, effective_number
from jc_jax.errors import DataError
from jc_jax.guards.numbers import check_seed, whole_number
from jc_jax.guards.text import counted
from jc_jax.methods.base import generator
from jc_jax.model.options import check_choice, check_level
from jc_jax.numerics.uncertainty import percentile_spread
from jc_jax.prediction.scoring import scores
from jc_jax.prediction.scoring.censoring import CENSORING, censoring_model

_NOTES_BY_COLUMN = {
    "other_cause": "Subjects who had another cause by the horizon count as controls, since they "
    "did not have this one. Observed risks are Aalen and Johansen's.",
    "weight": "Scores and risks are weighted, and counts are not.",
    "cluster": "The intervals of the scores are from resamples of whole clusters, and those of "
    "calibration from a jackknife of them. Both are widened if the clusters are few or unequal.",
}
"""The note that is added when `Accuracy.risks` has each of these columns."""


@dataclass(frozen=True, eq=False, repr=False)
class Accuracy:
    """The accuracy of predicted risks, from `Fit.accuracy`, `cross_validate` or `score_risks`.

    Each table begins with ``landmark`` and ``horizon``.

    Attributes
    ----------
    scores : DataFrame
        ``metric`` is ``auc``, ``brier``, or ``brier_null``, the Brier score of giving everyone
        the same risk. Then ``estimate``, ``std_error``, ``conf_low``, ``conf_high``, and the
        subjects ``at_risk`` at the landmark, with their ``events``, those with any
        ``other_cause``, and those ``censored`` before the horizon.
    calibration : DataFrame
        For each risk ``group``: ``at_risk``, ``events``, the mean ``predicted`` risk, and the
        ``observed`` Kaplan–Meier or Aalen–Johansen risk with ``conf_low`` and ``conf_high``.
    risks : DataFrame
        What was scored: ``id``, ``risk``, ``event_time`` and ``event``; where they apply,
        ``other_cause``, ``weight``, ``cluster``, any covariates of censoring, and the ``fold`` of
        a cross-validation.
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
    _slack: float = 0.0
    _censoring: str = "auto"

    def __repr__(self) -> str:
        table = self.scores.to_string(index=False, float_format="{:.4g}".format)
        return "\n\n".join([table, *(textwrap.fill(note, 100) for note in self.notes)])


@dataclass(frozen=True)
class ScoringOptions:
    """The checked options of a scoring, which are settled before any long work."""

    groups: int
    bootstrap: int
    seed: int
    level: float
    censoring: str = "auto"
    covariates: tuple[str, ...] = ()
    """The names of the covariates of censoring."""

    def __post_init__(self) -> None:
        whole_number(self.groups, "groups", 1, 1000)
        whole_number(self.bootstrap, "bootstrap", 0, 10**6)
        check_seed(self.seed)
        check_level(self.level)
        check_choice(self.censoring, "censoring", CENSORING)
        if self.covariates and self.censoring == "independent":
            raise DataError(
                "censoring='independent' takes no censoring_covariates. Leave one of them out."
            )

    def apply(
        self, risks: pd.DataFrame, slack: float, notes: Sequence[str]
    ) -> tuple[Accuracy, list[str]]:
        """Score a table like `Accuracy.risks`, for each of its landmarks and horizons.

        Times within `slack` of each other count as equal, and the result's notes begin with
        `notes`. The second value names the scores that are missing, for the caller to warn of.
        """
        tables, curves, gaps, remarks = [], [], [], []
        for (landmark, horizon), at_risk in risks.groupby(["landmark", "horizon"], sort=False):
            times = {"landmark": landmark, "horizon": horizon}
            span = f"From {landmark:g} to {horizon:g}"
            outcomes = scores.LandmarkOutcomes.of(at_risk, horizon, slack)
            censoring = censoring_model(outcomes, [at_risk], self.censoring)
            outcomes = outcomes.censored_by(censoring.hazard)
            columns, lost = self._score_columns(outcomes, "other_cause" in risks)
            tables.append(pd.DataFrame(times | columns))
            curve = scores.calibration(outcomes, self.groups, self.level)
            curves.append(pd.DataFrame({**times, **curve}))
            if censoring.note:
                remarks.append(f"{span}, {censoring.note}")
            remarks += _few_clusters(outcomes, span)
            if np.isnan(columns["estimate"]).any():
                is_reached = np.isinf(outcomes.time).any()
                reason = "has the event" if is_reached else "is followed to the horizon"
                gaps.append(f"{span} nobody {reason}, so a score is missing. Choose other times.")
            elif lost:
                remarks.append(
                    f"{span}, intervals leave out {counted(lost, 'resamples')} of "
                    f"{self.bootstrap:,} with no event or nobody event-free."
                )
        scored, grouped = (pd.concat(parts, ignore_index=True) for parts in (tables, curves))
        design = [text for column, text in _NOTES_BY_COLUMN.items() if column in risks]
        all_notes = (*notes, *design, *gaps, *remarks)
        return Accuracy(scored, grouped, risks, all_notes, slack, self.censoring), gaps

    def _score_columns(
        self, outcomes: scores.LandmarkOutcomes, competes: bool
    ) -> tuple[dict[str, Any], int]:
        """One landmark's columns of `Accuracy.scores`, and how many resamples lack a score."""
        estimate, rng = scores.sample_scores(outcomes), generator(int(self.seed), "accuracy")
        (resampled,) = scores.resampled_scores([outcomes], self.bootstrap, rng)
        # Widening must not carry a score out of its range. The null Brier score is at most 1/4.
        wider = outcomes.for_percentiles(resampled).clip(0, [1, 1, 0.25])
        spread = percentile_spread(resampled, self.level, wider)
        std_error, low, high = np.where(np.isnan(estimate), np.nan, spread)
        columns: dict[str, Any] = {"metric": scores.METRICS, "estimate": estimate}
        columns |= {"std_error": std_error, "conf_low": low, "conf_high": high}
        columns |= {"at_risk": len(outcomes.risk), "events": outcomes.case.sum()}
        if competes:
            columns["other_cause"] = outcomes.other_cause.sum()
        columns["censored"] = outcomes.censored.sum()
        return columns, int(np.isnan(resampled).any(axis=1).sum())


def _few_clusters(outcomes: scores.LandmarkOutcomes, span: str) -> list[str]:
    """A note that the intervals are rough or missing, if the effective clusters are few."""
    count = int(outcomes.unit.max()) + 1
    effective = effective_number(outcomes.unit, outcomes.weight)
    if not outcomes.has_clusters or effective >= FEW:
        return []
    limits = "rough" if count >= scores.FEWEST_CLUSTERS else "missing"
    return [
        f"{span}, those at risk are in {counted(count, 'clusters')}, whose effective number is "
        f"{effective:.1f}, so the intervals are {limits}."
    ]


def at_risk_table(columns: dict[str, Any], landmark: float, horizon: float, slack: float) -> Any:
    """The rows of `Accuracy.risks` for one landmark: the subjects who are followed past it."""
    table = pd.DataFrame({"landmark": landmark, "horizon": horizon, **columns})
    return table[table["event_time"] > landmark + slack].reset_index(drop=True)


def check_risks(risks: pd.DataFrame, pairs: list[tuple[float, float]]) -> None:
    """Refuse to score a landmark with nobody at risk, or a risk that is not a probability."""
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
