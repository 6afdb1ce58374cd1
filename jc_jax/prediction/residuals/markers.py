"""Each measurement beside its subject's own fitted path."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jc_jax.data.study import Measurements, Study
from jc_jax.design.markers.values import integrated
from jc_jax.design.markers.working import FittedMeasurement, TrueValues, true_values
from jc_jax.methods.base import generator
from jc_jax.prediction.dynamic.effects import given_follow_up
from jc_jax.prediction.dynamic.forecast import Forecaster

_LEAST = 1e-15
"""Of a probability or its complement, which keeps a residual within about ±8."""


def residual_table(forecaster: Forecaster, study: Study) -> pd.DataFrame:
    """A row for each measurement."""
    design, found = forecaster.design, given_follow_up(forecaster, study)
    histories, tables = forecaster.ready(study.histories), []
    limited = any(series.side is not None for series in histories.measurements)
    for p, series in enumerate(histories.measurements):
        family, chosen = FittedMeasurement(design, forecaster.at, p), integrated(design, p, series)
        true = family.at_visits(series, (found.population + found.effects)[p], found.covariance[p])
        fitted = family.expected(*true) if family.family.scale else true.mean
        if chosen is None:
            # A conditional mean varies by the prior variance less the posterior one.
            spread = np.sqrt(np.maximum(family.sd**2 - true.sd**2, 1e-12 * family.sd**2))
            standardised = (series.value - fitted) / spread
        else:
            rng = generator(forecaster.record.seed, "residuals", p)
            # The working values' own SD keeps what the other values say of this one proper.
            (working,) = true_values(design, histories, forecaster.at, [p])
            near = TrueValues(true.mean, np.where(chosen, working.sd, true.sd))
            standardised = _quantile_residuals(family, series, near, chosen, rng)
        columns = {
            "id": histories.ids[series.subject],
            "marker": design.model.markers[p].expression,
            "time": series.time,
            "observed": series.value,
            "fitted": fitted,
            "residual": series.value - fitted,
            "standardised": standardised,
        }
        if limited:
            side = family.outcomes(series)[1].astype(int)
            columns["limit"] = np.array(["", "above", "below"], dtype=object)[side]
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)


def _quantile_residuals(
    family: FittedMeasurement,
    series: Measurements,
    true: TrueValues,
    chosen: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Φ⁻¹(U), with U uniform over the probability that the value covers (Dunn and Smyth 1996).

    That probability is given a true value drawn from its conditional distribution. A fitted one
    would follow the measurement, and leave the residuals too small.
    """
    z = rng.standard_normal(len(series.value))
    nodes, weights = family.tilted(series.take(chosen), TrueValues(*(own[chosen] for own in true)))
    each = np.arange(chosen.sum())
    picked = (weights.cumsum(axis=0)[:-1] < rng.random(len(each))).sum(axis=0), each
    z[chosen] = nodes[picked] + np.gradient(nodes, axis=0)[picked] * rng.uniform(
        -0.5, 0.5, len(each)
    )
    x, (y, side) = true.mean + true.sd * z, family.outcomes(series)
    low, high = (
        family.family.below(x, value, family.parameters, family.sd)
        for value in (y - family.family.is_discrete, y)
    )
    low, high = np.where(side < 0, 0.0, low), np.where(side > 0, 1.0, high)
    return ndtri((low + (high - low) * rng.random(len(y))).clip(_LEAST, 1 - _LEAST))
