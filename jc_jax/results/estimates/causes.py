"""The differences between the coefficients that competing causes have for one term."""

from itertools import combinations

import numpy as np
import pandas as pd

from jc_jax.errors import DataError
from jc_jax.numerics.uncertainty import percentile_p, percentile_spread, wald_spread
from jc_jax.results.estimates.p_values import wald_p
from jc_jax.results.estimates.rows import EFFECTS, FitRows


def compare_causes(rows: FitRows) -> pd.DataFrame:
    """The table of `Fit.compare_causes`: a row for each term and each pair of causes that have it.

    For the coefficients βa and βb of two causes, the difference is βa − βb. Its Wald variance is
    Var βa + Var βb − 2 Cov(βa, βb). With replicates or draws, its limits are percentiles of their
    differences.
    """
    labels, covariance = rows.labels, rows.record.estimate.hazard_covariance
    effects = np.flatnonzero(np.isin(rows.parameter, EFFECTS)).tolist()
    terms = [label._replace(cause="") for label in labels]
    pairs = [(a, b) for a, b in combinations(effects, 2) if terms[a] == terms[b]]
    if not pairs:
        raise DataError(
            "No two causes have a term in common. Fit competing causes, as in event={'relapse': "
            "'status == 1', 'death': 'status == 2'}, with the marker in the hazard of each."
        )
    a, b = (np.array(side) for side in zip(*pairs, strict=True))
    with np.errstate(invalid="ignore"):
        difference = rows.estimate[a] - rows.estimate[b]
        sample = rows.sample[:, a] - rows.sample[:, b]
    # A difference is given the degrees of freedom of whichever of its two rows has fewer.
    weaker = a if rows.freedom is None else np.where(rows.freedom[a] <= rows.freedom[b], a, b)
    wider = rows.for_percentiles(sample, weaker)
    spread, p_value = percentile_spread(sample, rows.level, wider), np.full(len(a), np.nan)
    if rows.source == "wald" and covariance is not None:
        error = np.sqrt(covariance[a, a] + covariance[b, b] - 2 * covariance[a, b])
        freedom = None if rows.freedom is None else rows.freedom[weaker]
        spread = wald_spread(difference, error, rows.parameter[a].tolist(), rows.level, freedom)
        p_value = wald_p(difference, error, rows.parameter[a], freedom)
    elif rows.source == "bootstrap":
        p_value = percentile_p(wider)
    unsound = np.isnan(rows.spread.std_error[a] + rows.spread.std_error[b])
    table = pd.DataFrame(
        [(labels[j].parameter, labels[j].term, labels[j].cause, labels[k].cause) for j, k in pairs],
        columns=["parameter", "term", "cause", "other"],
    )
    figures = spread.columns() | {"p_value": p_value}
    figures = {name: np.where(unsound, np.nan, values) for name, values in figures.items()}
    table = table.assign(difference=difference, **figures)
    of_rows = rows.record.estimate.freedom
    return table if of_rows is None else table.assign(df=of_rows[weaker])
