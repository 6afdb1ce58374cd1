"""The difference in accuracy between two models, on the same subjects."""

import numpy as np
import pandas as pd

from jc_jax.errors import DataError, DataWarning, warn
from jc_jax.guards.text import counted, listing
from jc_jax.methods.base import generator
from jc_jax.numerics.uncertainty import percentile_p, percentile_spread
from jc_jax.prediction.accuracy import Accuracy, ScoringOptions
from jc_jax.prediction.scoring import scores
from jc_jax.prediction.scoring.censoring import CENSORING, censoring_model

_PAIR = ["landmark", "horizon"]
_OUTCOME = ("event_time", "event", "other_cause", "weight")


def compare_accuracy(
    first: Accuracy,
    second: Accuracy,
    /,
    *,
    bootstrap: int = 2000,
    seed: int = 0,
    level: float = 0.95,
) -> pd.DataFrame:
    """Test whether two models differ in AUC and in Brier score.

    Each resample scores both on the same subjects, so the interval of a difference is mostly far
    narrower than those of the two scores suggest. Both get the same weights for censoring, which
    follow the risks and covariates of both where they follow any. The order of the two changes
    only the sign.

    Parameters
    ----------
    first, second : Accuracy
        For the same subjects, times and cause. Subjects are matched by ``id``. If either has
        clusters, those are resampled.
    bootstrap, seed, level
        As for `Fit.accuracy`. No fit is repeated.

    Returns
    -------
    DataFrame
        ``landmark``, ``horizon``, ``metric``, the ``first`` and the ``second`` score, and the
        ``difference``, second less first, with ``std_error``, ``conf_low``, ``conf_high`` and
        ``p_value``.

    Examples
    --------
    >>> import jc_jax as jc
    >>> time, event = [1, 2, 5, 5], [1, 1, 0, 0]
    >>> both = [
    ...     jc.score_risks(risk, time, event, landmark=0, horizon=2, bootstrap=0)
    ...     for risk in ([0.8, 0.3, 0.4, 0.1], [0.8, 0.6, 0.4, 0.1])
    ... ]
    >>> jc.compare_accuracy(*both, bootstrap=0).difference.round(4).tolist()
    [0.25, -0.0825]
    """
    ScoringOptions(1, bootstrap, seed, level)  # This checks the options.
    if not (isinstance(first, Accuracy) and isinstance(second, Accuracy)):
        raise DataError(
            "compare_accuracy takes two results of fit.accuracy, jc.cross_validate or "
            "jc.score_risks."
        )
    of_first, of_second = (dict(iter(x.risks.groupby(_PAIR, sort=False))) for x in (first, second))
    if of_first.keys() != of_second.keys():
        raise DataError("The two have different landmarks or horizons. Score both at the same.")
    tables, slack = [], max(first._slack, second._slack)
    censoring = max(first._censoring, second._censoring, key=CENSORING.index)
    for (landmark, horizon), at_risk in of_first.items():
        paired = _paired(at_risk, of_second[landmark, horizon])
        both = [scores.LandmarkOutcomes.of(table, horizon, slack) for table in paired]
        hazard = censoring_model(both[0], paired, censoring).hazard
        # Units are numbered by id, since the order of the outcomes depends on the model.
        unit = pd.factorize(paired[0].get("cluster", paired[0]["id"]))[0]
        both = [model.censored_by(hazard)._replace(unit=unit[model.row]) for model in both]
        first_scores, second_scores = (scores.sample_scores(model)[:2] for model in both)
        resampled = scores.resampled_scores(both, bootstrap, generator(int(seed), "accuracy"))
        # Adding 0 * first_scores leaves no interval for a score that is itself missing.
        differences = (resampled[1] - resampled[0])[:, :2] + 0 * first_scores
        if lost := int(np.isnan(differences).any(axis=1).sum()):
            warn(
                f"From {landmark:g} to {horizon:g}, {counted(lost, 'resamples')} of {bootstrap:,} "
                "have no event or nobody event-free, and are left out. Choose other times.",
                DataWarning,
            )
        wider = both[0].for_percentiles(differences)
        spread = percentile_spread(differences, level, wider)
        table = {"landmark": landmark, "horizon": horizon, "metric": scores.METRICS[:2]}
        table |= {"first": first_scores, "second": second_scores}
        table |= {"difference": second_scores - first_scores}
        table |= dict(zip(["std_error", "conf_low", "conf_high"], spread, strict=True))
        p_value = np.where(np.isnan(spread.low), np.nan, percentile_p(wider))
        tables.append(pd.DataFrame(table | {"p_value": p_value}))
    return pd.concat(tables, ignore_index=True)


def _paired(first: pd.DataFrame, second: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Sort two tables of risks by id, and check that they hold the same subjects and outcomes.

    If either has clusters, both get them.
    """
    ids, others = (pd.Index(table["id"].astype(str)) for table in (first, second))
    if not (ids.is_unique and others.is_unique):
        raise DataError("A subject's id repeats, so the two cannot be paired. Use distinct ids.")
    if len(unpaired := ids.symmetric_difference(others)):
        raise DataError(
            f"Only one of the two has {counted(len(unpaired), 'subjects')} ({listing(unpaired)}). "
            "Score both on the same tables. For jc.score_risks, pass columns whose index is the id."
        )
    first = first.iloc[ids.argsort()].reset_index(drop=True)
    second = second.iloc[others.argsort()].reset_index(drop=True)
    for name in _OUTCOME:
        is_lone = (name in first) != (name in second)
        if is_lone or (name in first and not np.allclose(first[name], second[name])):
            raise DataError(
                f"The two differ in their subjects' {name}. Score both on the same outcome, in the "
                "same unit of time."
            )
    clusters = [pd.factorize(x["cluster"])[0] for x in (first, second) if "cluster" in x]
    if not clusters:
        return first, second
    if (clusters[0] != clusters[-1]).any():
        raise DataError(
            "The two group their subjects in different clusters. Give both the same, or give "
            "clusters to one alone."
        )
    return first.assign(cluster=clusters[0]), second.assign(cluster=clusters[0])
