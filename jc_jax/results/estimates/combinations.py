"""Weighted sums of the hazard's coefficients, with the same kind of uncertainty as their rows."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jc_jax.numerics.chi_square import chi_square_p
from jc_jax.numerics.uncertainty import (
    Spread,
    percentile_floor,
    percentile_p,
    percentile_spread,
    wald_spread,
)
from jc_jax.results.estimates.p_values import wald_p
from jc_jax.results.estimates.rows import FitRows

Weights = Float[np.ndarray, "sums coefficients"]

_REPLICATES_OF_A_TEST = 10
"""A joint test takes its covariance from a bootstrap with this many replicates a coefficient."""


class Combined(NamedTuple):
    """Some sums Σ wⱼβⱼ, each with its limits and its test of zero."""

    estimate: np.ndarray
    spread: Spread
    p_value: np.ndarray
    p_floor: np.ndarray
    freedom: np.ndarray | None
    """With clusters, the fewest degrees of freedom of any coefficient in each sum."""


def combine(rows: FitRows, weights: Weights) -> Combined:
    """Estimate some sums. Their Wald variance is w'Vw, and other limits are their percentiles.

    A sum has no uncertainty if one of its coefficients has none.
    """
    used = np.flatnonzero(weights.any(axis=0))
    weights, count = weights[:, used], len(weights)
    is_in = weights != 0

    def sums(values: np.ndarray) -> np.ndarray:
        """Take the sums, in which an infinite coefficient counts only where it has a weight."""
        finite, by_sum = np.isfinite(values), np.zeros((*values.shape[:-1], count))
        with np.errstate(invalid="ignore"):
            for j in np.flatnonzero(~np.atleast_2d(finite).all(axis=0)):
                others = np.where(finite[..., j], 0.0, values[..., j])[..., None]
                by_sum += np.where(is_in[:, j], others * weights[:, j], 0.0)
        return by_sum + np.where(finite, values, 0.0) @ weights.T

    estimate, sample = sums(rows.estimate[used]), sums(rows.sample[:, used])
    weakest, freedom = np.zeros(count, dtype=int), None
    if rows.freedom is not None and len(used):
        weakest = used[np.where(is_in, rows.freedom[used], np.inf).argmin(axis=1)]
        freedom = rows.freedom[weakest]
    p_value, floor = np.full(count, np.nan), np.zeros(count)
    if rows.source == "wald":
        error = np.sqrt(
            np.vecdot(weights @ np.nan_to_num(_covariance(rows, used)), weights).clip(0)
        )
        kinds = np.full(count, "association")
        spread = wald_spread(estimate, error, kinds.tolist(), rows.level, freedom)
        p_value = wald_p(estimate, error, kinds, freedom)
    else:
        wider = rows.for_percentiles(sample, weakest)
        spread = percentile_spread(sample, rows.level, wider)
        if rows.source == "bootstrap" and not rows.record.method.is_penalised:
            p_value, floor = percentile_p(wider), percentile_floor(sample)
    unsound = (is_in & np.isnan(rows.spread.std_error[used])).any(axis=1)
    p_value = np.where(unsound | ~is_in.any(axis=1), np.nan, p_value)
    return Combined(estimate, Spread(*np.where(unsound, np.nan, spread)), p_value, floor, freedom)


def joint_p_value(rows: FitRows, weights: Weights) -> float:
    """Wald's test that some q sums d are all zero, or NaN if the fit has none to give.

    With V their covariance, d'V⁻¹d is χ² on q degrees of freedom. If V has only ν of them itself,
    d'V⁻¹d (ν − q + 1) / (νq) is F on q and ν − q + 1, as Hotelling's T² is.
    """
    used, count = np.flatnonzero(weights.any(axis=0)), len(weights)
    has_enough = rows.source == "wald" or len(rows.sample) >= _REPLICATES_OF_A_TEST * count
    if not (has_enough and np.isfinite(rows.p_value[used]).all()):
        return np.nan
    covariance = weights[:, used] @ _covariance(rows, used) @ weights[:, used].T
    if not np.isfinite(covariance).all():
        return np.nan
    sd = np.sqrt(np.diag(covariance))
    sums = weights[:, used] @ rows.estimate[used] / sd
    statistic = float(sums @ np.linalg.pinv(covariance / np.outer(sd, sd), hermitian=True) @ sums)
    if rows.freedom is None:
        return chi_square_p(statistic, count)
    from scipy.special import fdtrc

    freedom = rows.freedom[used].min()
    left = freedom - count + 1
    return float(fdtrc(count, left, statistic * left / (freedom * count))) if left >= 1 else np.nan


def _covariance(rows: FitRows, used: np.ndarray) -> np.ndarray:
    """The covariance of some of the hazard's coefficients.

    A Wald fit that did not keep it has the correlations of its draws, which are made to match it.
    """
    estimate, errors = rows.record.estimate, rows.spread.std_error[used]
    if rows.source == "wald" and estimate.hazard_covariance is not None:
        return estimate.hazard_covariance[np.ix_(used, used)]
    if (sample := rows.record.sample) is None:
        return np.full((len(used),) * 2, np.nan)
    with np.errstate(invalid="ignore", divide="ignore"):
        draws = sample.hazard[:, used] if rows.source == "wald" else rows.sample[:, used]
        covariance = np.atleast_2d(np.cov(draws, rowvar=False))
        scale = errors / np.sqrt(np.diag(covariance))
    clusters = rows.record.usage.clusters if rows.source == "bootstrap" else None
    # A bootstrap of G clusters is too narrow by (G − 1) / G in variance.
    return covariance * np.outer(scale, scale) * (clusters / (clusters - 1) if clusters else 1)
