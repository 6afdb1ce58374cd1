"""The differences between the coefficients that competing causes have for one term."""

from itertools import combinations

import numpy as np
import pandas as pd

from jc_jax.errors import DataError
from jc_jax.results.estimates.combinations import combine
from jc_jax.results.estimates.rows import EFFECTS, FitRows


def compare_causes(rows: FitRows) -> pd.DataFrame:
    """The table of `Fit.compare_causes`: a row for each term and each pair of causes that have it.

    For the coefficients βa and βb of two causes, the difference is βa − βb. Its Wald variance is
    Var βa + Var βb − 2 Cov(βa, βb). With replicates or draws, its limits are percentiles of their
    differences.
    """
    labels = rows.labels
    effects = np.flatnonzero(np.isin(rows.parameter, EFFECTS)).tolist()
    terms = [label._replace(cause="") for label in labels]
    pairs = [(a, b) for a, b in combinations(effects, 2) if terms[a] == terms[b]]
    if not pairs:
        raise DataError(
            "No two causes have a term in common. Fit competing causes, as in event={'relapse': "
            "'status == 1', 'death': 'status == 2'}, with the marker in the hazard of each."
        )
    a, b = (
        np.eye(len(rows.record.design.hazard.labels))[list(side)]
        for side in zip(*pairs, strict=True)
    )
    difference, spread, p_value, _, freedom = combine(rows, a - b)
    table = pd.DataFrame(
        [(labels[j].parameter, labels[j].term, labels[j].cause, labels[k].cause) for j, k in pairs],
        columns=["parameter", "term", "cause", "other"],
    )
    table = table.assign(difference=difference, **spread.columns(), p_value=p_value)
    return table if rows.record.estimate.freedom is None else table.assign(df=freedom)
