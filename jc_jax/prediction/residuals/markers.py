"""The residuals of the markers: each measurement against its subject's fitted path."""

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
"""A probability is kept this far from 0 and 1, which keeps a residual within about ±8."""


def residual_table(forecaster: Forecaster, study: Study) -> pd.DataFrame:
    """Return the table of `Fit.residuals`, with a row for each measurement.

    A normal marker's residual has the variance σ² − Var(true value | data), by whose root it is
    standardised. A marker with any value that has no closed form gets quantile residuals.
    """
    design, paths = forecaster.design, given_follow_up(forecaster, study)
    histories, tables = forecaster.with_working_values(study.histories), []
    has_limits = any(series.side is not None for series in histories.measurements)
    for p, marker in enumerate(design.model.markers):
        series = histories.measurements[p]
        family, chosen = FittedMeasurement(design, forecaster.at, p), integrated(design, p, series)
        true = family.at_visits(series, paths.mean[p], paths.covariance[p])
        fitted = family.expected(*true) if family.family.scale else true.mean
        if chosen is None:
            # A conditional mean varies by the prior variance less the posterior one.
            spread = np.sqrt(np.maximum(family.sd**2 - true.sd**2, 1e-12 * family.sd**2))
            standardised = (series.value - fitted) / spread
        else:
            rng = generator(forecaster.record.seed, "residuals", p)
            # With the SD that the working values give, taking this one's stand-in back out of
            # the true value's distribution leaves a proper distribution.
            (working,) = true_values(design, histories, forecaster.at, [p])
            near = TrueValues(true.mean, np.where(chosen, working.sd, true.sd))
            standardised = _quantile_residuals(family, series, near, chosen, rng)
        columns = {"id": histories.ids[series.subject], "marker": marker.expression}
        columns |= {"time": series.time, "observed": series.value, "fitted": fitted}
        columns |= {"residual": series.value - fitted, "standardised": standardised}
        if has_limits:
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
    """Return randomised quantile residuals (Dunn and Smyth 1996).

    Each is Φ⁻¹(U), where U is uniform over the range of the distribution function that the
    measurement covers. That function is given a true value drawn from its conditional distribution.
    A fitted true value would follow the measurement, and leave the residuals too small. `chosen`
    marks the values with no closed form.
    """
    z = rng.standard_normal(len(series.value))
    at_chosen = TrueValues(true.mean[chosen], true.sd[chosen])
    nodes, weights = family.tilted(series.take(chosen), at_chosen)
    # A value with no closed form draws its z from weighted nodes, and then within the node's cell.
    count = chosen.sum()
    picked = (weights.cumsum(axis=0)[:-1] < rng.random(count)).sum(axis=0), np.arange(count)
    z[chosen] = nodes[picked] + np.gradient(nodes, axis=0)[picked] * rng.uniform(-0.5, 0.5, count)
    x, (y, side) = true.mean + true.sd * z, family.outcomes(series)
    low = family.family.cdf(x, y - family.family.is_discrete, family.parameters, family.sd)
    high = family.family.cdf(x, y, family.parameters, family.sd)
    low, high = np.where(side < 0, 0.0, low), np.where(side > 0, 1.0, high)
    return ndtri((low + (high - low) * rng.random(len(y))).clip(_LEAST, 1 - _LEAST))
