"""The scoring of risks that any other model has predicted."""

from typing import Any

import numpy as np
import pandas as pd

from jc_jax.data.intervals import tolerance
from jc_jax.errors import DataError, DataWarning, warn
from jc_jax.guards.text import counted, listing, quote
from jc_jax.prediction.accuracy import Accuracy, ScoringOptions, at_risk_table, check_risks
from jc_jax.prediction.dynamic.landmark import time_pairs
from jc_jax.prediction.scoring.censoring import PREFIX
from jc_jax.prediction.scoring.scores import FEWEST_CLUSTERS


def score_risks(
    risk: Any,
    event_time: Any,
    event: Any,
    *,
    landmark: float,
    horizon: float,
    cause: Any = None,
    censored: Any = None,
    entry: Any = None,
    weights: Any = None,
    cluster: Any = None,
    censoring: str = "auto",
    censoring_covariates: Any = None,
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
    cause, censored : optional
        With competing causes, `event` holds codes or names. `cause` is the one that is scored,
        and `censored` the one for no event, by default 0 or ``"censored"``. The rest compete.
    entry, weights : arrays, optional
        Each subject's time of entry and sampling weight. Who enters after the landmark is not
        scored.
    cluster : array, optional
        Each subject's centre or family, by any labels. The intervals then allow for them.
    censoring_covariates : array or DataFrame, optional
        One or more columns on which censoring may depend, with a row for each subject.
    censoring, groups, bootstrap, seed, level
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
    covariates = {} if censoring_covariates is None else _covariates(censoring_covariates)
    scoring = ScoringOptions(groups, bootstrap, seed, level, censoring, tuple(covariates))
    pairs = time_pairs(landmark, horizon)
    if len(pairs) > 1:
        raise DataError("One set of risks has one landmark and one horizon. Call again for others.")
    given = {"risk": risk, "event_time": event_time, "event": event}
    optional = {"entry": entry, "weights": weights}
    given |= {name: values for name, values in optional.items() if values is not None}
    codes = {} if cause is None else _causes(event, cause, censored)
    columns = {name: _numbers(values, name) for name, values in (given | codes).items()}
    if cluster is not None:
        given["cluster"], columns["cluster"] = cluster, _clusters(cluster)
    if censoring_covariates is not None:
        given["censoring_covariates"] = censoring_covariates
        columns |= covariates
    ids = _common_ids(given, columns)
    for name in ("event_time", "entry"):
        if not np.isfinite(columns.get(name, 0)).all():
            raise DataError(f"{name} must be a finite time for every subject. Fill it in.")
    if not np.isin(columns["event"], (0, 1)).all():
        raise DataError(
            "event must be 0/1 or true/false. Pass a comparison, as in status > 0, or name one of "
            "several causes, as in cause=2."
        )
    if weights is not None:
        columns["weight"] = weight = columns.pop("weights")
        if not ((weight > 0) & np.isfinite(weight)).all():
            raise DataError("weights must be positive and finite. Drop the subjects who have none.")
    columns |= {name: columns[name] == 1 for name in ("event", *codes)}
    slack = tolerance(pairs[0])
    risks = at_risk_table({"id": ids, **columns}, *pairs[0], slack)
    if entry is not None:
        risks = risks[risks.pop("entry") <= pairs[0][0] + slack].reset_index(drop=True)
    check_risks(risks, pairs)
    accuracy, gaps = scoring.apply(risks, slack, ())
    for gap in gaps:
        warn(gap, DataWarning)
    return accuracy


def _common_ids(given: dict[str, Any], columns: dict[str, np.ndarray]) -> np.ndarray:
    """The subjects' ids: the index that the `given` pandas objects share, or else 0, 1, ..."""
    names = listing(given, show=str)
    if len({len(values) for values in columns.values()}) > 1:
        raise DataError(f"{names} must be equally long: one value a subject.")
    indexes = [x.index for x in given.values() if isinstance(x, pd.Series | pd.DataFrame)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise DataError(
            f"{names} have different indexes, so their subjects may not match. "
            "Align them, or pass arrays."
        )
    return indexes[0].to_numpy() if indexes else np.arange(len(columns["risk"]))


def _causes(event: Any, cause: Any, censored: Any) -> dict[str, np.ndarray]:
    """Turn codes of causes into two masks: the scored ``event``, and any ``other_cause``."""
    if np.ndim(event) != 1 or (codes := pd.Series(event)).isna().any():
        raise DataError("event must be a list or a column with a code for every subject.")
    if censored is None and not pd.api.types.is_numeric_dtype(codes):
        censored = "censored"
    known = codes.unique().tolist()
    for name, code in (("cause", cause), ("censored", censored)):
        if code is not None and code not in known:
            raise DataError(
                f"No event is {quote(code)}. Give one of {listing(known, 12)} as {name}=."
            )
    scored, free = (codes == cause).to_numpy(), (codes == (censored or 0)).to_numpy()
    if (scored & free).any():
        raise DataError(f"{quote(cause)} stands for censoring. Give another cause=, or censored=.")
    return {"event": scored, "other_cause": ~scored & ~free}


def _clusters(given: Any) -> np.ndarray:
    """Check the labels of the clusters, and return them as an array."""
    if np.ndim(given) != 1 or (labels := pd.Series(given)).isna().any():
        raise DataError("cluster must be a list or a column with a label for every subject.")
    if labels.nunique() < FEWEST_CLUSTERS:
        raise DataError(
            f"cluster has {counted(labels.nunique(), 'labels')}, too few to measure how clusters "
            "vary. Leave it out, or score each cluster by itself."
        )
    return labels.to_numpy()


def _covariates(given: Any) -> dict[str, np.ndarray]:
    """Columns of numbers, in which text has become indicators of its levels."""
    if np.ndim(given) not in (1, 2) or (table := pd.DataFrame(given)).isna().any(axis=None):
        raise DataError(
            "censoring_covariates must be a column or a table with values for every subject, as "
            "in subjects[['age', 'centre']]."
        )
    coded = pd.get_dummies(table.infer_objects(), drop_first=True)
    columns = {
        f"{PREFIX}{name}": _numbers(values, "Each of censoring_covariates")
        for name, values in coded.items()
    }
    if not all(np.isfinite(values).all() for values in columns.values()):
        raise DataError(
            "censoring_covariates must be finite. Correct them, or drop those subjects."
        )
    return columns


def _numbers(given: Any, name: str) -> np.ndarray:
    """Read the argument `name` as a column of floats. Dates and durations are refused."""
    try:
        if np.ndim(given) == 1 and np.asarray(given).dtype.kind not in "mM":
            return pd.Series(given).to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        pass
    raise DataError(f"{name} must be a list or a column of numbers, one a subject.")
