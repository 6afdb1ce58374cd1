"""Whether censoring follows the predicted risk or covariates, and each subject's hazard of it.

A score gives a censored subject's weight to those who are followed longer. If the well leave
early, it must go to those who are as well as they were, or the score is that of a sicker
population. So the hazard of censoring gets a Cox model, as in Gerds and Schumacher (2006).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jc_jax.data.prepare.covariates import constant_covariates
from jc_jax.data.study import Study
from jc_jax.data.tables.records import Records
from jc_jax.methods.observed.partial_likelihood import CoxSpells, maximise
from jc_jax.prediction.scoring.scores import LandmarkOutcomes

CENSORING = ("independent", "auto", "risk")
"""The choices of ``censoring``, from the one that allows least for dependence."""
PREFIX = "censoring: "
"""The start of the name of each column of `Accuracy.risks` that holds a covariate of censoring."""
_CLEAR_P_VALUE = 0.001
"""The p-value below which censoring counts as dependent."""
_NOTABLE_SD = 0.15
"""An SD of the log hazard of censoring, below which the weights hardly change a score."""
_FEWEST_CENSORED = 10
"""The fewest censored subjects with whom dependence is tested, unless the user asks for it."""
_LARGEST_LOG = 15.0
"""The cap on a log relative hazard, which is infinite if a covariate separates the censored."""


class CensoringModel(NamedTuple):
    """How censoring depends on the predictions and covariates, between two times."""

    hazard: Float[np.ndarray, " subjects"] | None = None
    """Relative hazards in the table's order, if the weights are to follow them."""
    note: str = ""
    """What was found, for `Accuracy.notes`."""


def covariate_table(records: Records, study: Study, texts: Sequence[str]) -> pd.DataFrame:
    """The covariates of censoring of a study's subjects, by id. Levels become indicators."""
    kept = pd.Index(records.ids).isin(study.histories.ids)
    covariates, columns = constant_covariates(records, texts, None, kept)
    names = [PREFIX + term for covariate in covariates for term in covariate.terms]
    return pd.DataFrame(columns.T, records.ids[kept], names)


def censoring_model(
    outcomes: LandmarkOutcomes, tables: Sequence[pd.DataFrame], censoring: str
) -> CensoringModel:
    """Fit the censoring of `outcomes` to the risks and covariates of one or two models.

    The `tables` are like `Accuracy.risks`, and have the same subjects in the same order. A risk
    enters by the normal score of its rank and that score's square, so that its scale is of no
    account, and both the well and the very ill may leave.
    """
    from scipy.special import chdtrc, ndtri

    given = [table[name].to_numpy() for table in tables for name in table if PREFIX in name]
    is_asked = bool(given) or censoring == "risk"
    if outcomes.censored.sum() < (1 if is_asked else _FEWEST_CENSORED):
        return CensoringModel()
    ranks = [ndtri((table["risk"].rank().to_numpy() - 0.5) / len(table)) for table in tables]
    x = _uncorrelated(np.array([*ranks, *np.square(ranks), *given]))
    if not len(x):
        return CensoringModel()
    coefficients, statistic = _cox(outcomes, x[:, outcomes.row])
    log_hazard = (coefficients @ x).clip(-_LARGEST_LOG, _LARGEST_LOG)
    is_clear = chdtrc(len(x), statistic) < _CLEAR_P_VALUE and log_hazard.std() > _NOTABLE_SD
    if not (is_clear or is_asked):
        return CensoringModel()
    source = "the predicted risk" + (" and the covariates" if given else "")
    finding = f"censoring {'follows' if is_clear else 'does not clearly follow'} {source}"
    if is_clear:
        low, high = np.quantile(log_hazard, [0.1, 0.9])
        finding += (
            f": its hazard is {np.exp(high - low):,.1f} times as high at the 90th percentile as at "
            "the 10th"
        )
    if censoring == "independent":
        return CensoringModel(
            note=f"{finding}. The weights ignore that, so the scores may be biased. Leave out "
            "censoring='independent' to allow for it."
        )
    return CensoringModel(
        np.exp(log_hazard),
        f"{finding}. The weights are from a Cox model of censoring on {source}. If it follows "
        "anything else that foretells the event, give that as censoring_covariates.",
    )


def _uncorrelated(x: Float[np.ndarray, "features subjects"]) -> np.ndarray:
    """Uncorrelated rows of unit variance that span the centred rows of `x`, and no more."""
    x = x[np.ptp(x, axis=1) > 0]
    x = (x - x.mean(axis=1, keepdims=True)) / x.std(axis=1, keepdims=True)
    _, sizes, directions = np.linalg.svd(x, full_matrices=False)
    return directions[sizes > 1e-8 * sizes.max(initial=0)] * np.sqrt(x.shape[1])


def _cox(outcomes: LandmarkOutcomes, x: np.ndarray) -> tuple[np.ndarray, float]:
    """Fit Cox's model of censoring on `x`. Give its coefficients and likelihood-ratio statistic.

    A subject whose event is tied with a censoring is not at risk of that censoring.
    """
    time, censored = outcomes.time, outcomes.censored
    times = np.unique(time[censored])
    last = np.searchsorted(times, time) + censored
    weight = outcomes.weight * outcomes.weight.sum() / (outcomes.weight**2).sum()
    full, null = (
        maximise(
            CoxSpells(rows, 0 * last, last, censored), 0 * last + 1, weight, np.zeros(len(rows))
        )
        for rows in (x, 0 * x[:1])
    )
    return full.coefficients, 2 * (full.log_likelihood - null.log_likelihood)
