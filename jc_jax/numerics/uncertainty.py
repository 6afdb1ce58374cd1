"""Standard errors, intervals and tests, from a sample of estimates or the normal approximation."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jc_jax.families import parameter_headings

_POSITIVE = ("var_intercept", "var_slope", "var_curve", "residual_sd", "residual_scale")
CORRELATIONS = ("correlation", "error_correlation")
"""The kinds of parameter whose intervals are formed on Fisher's scale."""
_ONE_SD = NormalDist().cdf(-1.0)


def positive_parameters() -> tuple[str, ...]:
    """The kinds of parameter that cannot be negative, whose intervals are on the log scale."""
    return *_POSITIVE, *parameter_headings()


class Spread(NamedTuple):
    """The standard error and the interval of each row of a table, or NaN where it has none."""

    std_error: Float[np.ndarray, " rows"]
    low: Float[np.ndarray, " rows"]
    high: Float[np.ndarray, " rows"]

    def columns(self) -> dict[str, np.ndarray]:
        """The three arrays under the names that a tidy table gives them."""
        return {"std_error": self.std_error, "conf_low": self.low, "conf_high": self.high}


def quantile(ordered: Float[np.ndarray, "draws rows"], share: float) -> Float[np.ndarray, " rows"]:
    """The quantile of each sorted column, interpolated as NumPy does by default.

    Infinite values count as draws, and NaN does not. A quantile that would interpolate toward an
    infinite value is infinite too.
    """
    last = np.maximum((~np.isnan(ordered)).sum(axis=0) - 1, 0)
    # Rounded, or (1 - 0.95) / 2 would give a neighbouring ∞ a weight of 1e-17.
    position = np.round(last * share, 9)
    columns = np.arange(ordered.shape[1])
    below = ordered[np.floor(position).astype(int), columns]
    above = ordered[np.ceil(position).astype(int), columns]
    outer, inner = (below, above) if share < 0.5 else (above, below)
    with np.errstate(invalid="ignore"):
        between = below + (position % 1) * (above - below)
    return np.where(np.isinf(outer), outer, np.where(np.isinf(inner), inner, between))


def percentile_spread(
    values: Float[np.ndarray, "draws rows"], level: float, wider: np.ndarray | None = None
) -> Spread:
    """Equal-tailed percentile limits and a standard error, from a sample of estimates.

    The standard error is the SD of the column. If the column holds ±∞, it is half the width of the
    central 68% instead. If `wider` is given, it is the result of `widened` for these values, and
    the limits are its percentiles.
    """
    if len(values) < 2:
        return Spread(*np.full((3, values.shape[1]), np.nan))
    ordered, finite = np.sort(values, axis=0), np.isfinite(values)
    count = finite.sum(axis=0)
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        mean = values.sum(axis=0, where=finite) / count
        sd = np.sqrt(((values - mean) ** 2).sum(axis=0, where=finite) / (count - 1))
        low, high = _limits(ordered, _ONE_SD)
        std_error = np.where(np.isinf(values).any(axis=0), (high - low) / 2, sd)
    enough = (~np.isnan(values)).sum(axis=0) >= 2
    if wider is not None and wider is not values:
        ordered = np.sort(wider, axis=0)
    return Spread(*np.where(enough, [std_error, *_limits(ordered, (1 - level) / 2)], np.nan))


def _limits(ordered: np.ndarray, tail: float) -> tuple[np.ndarray, np.ndarray]:
    """The quantiles at `tail` and 1 − `tail` of each sorted column.

    A limit that reaches either infinity is given as unbounded, since an interval such as (−∞, −∞)
    would claim certainty.
    """
    low, high = quantile(ordered, tail), quantile(ordered, 1 - tail)
    return np.where(np.isinf(low), -np.inf, low), np.where(np.isinf(high), np.inf, high)


def wald_spread(
    estimate: np.ndarray,
    std_error: np.ndarray,
    parameters: Sequence[str],
    level: float,
    freedom: float | np.ndarray | None = None,
) -> Spread:
    """Wald limits, estimate ± z·(standard error), on a scale that suits each kind of parameter.

    `parameters` names the kind of each row. Variances and other positive parameters use the log
    scale, and correlations use Fisher's, with standard errors carried there by the delta method. If
    degrees of `freedom` are given, Student's quantile replaces the normal one, z.
    """
    critical: float | np.ndarray = NormalDist().inv_cdf((1 + level) / 2)
    if freedom is not None:
        from scipy.special import stdtrit

        critical = stdtrit(freedom, (1 + level) / 2)
    reach = critical * np.array([[-1.0], [1.0]]) * std_error
    with np.errstate(all="ignore"):
        by_logarithm = np.exp(np.log(estimate) + reach / estimate)
        by_fisher = np.tanh(np.arctanh(estimate) + reach / (1 - estimate**2))
        limits = np.select(_scales(parameters), [by_logarithm, by_fisher], estimate + reach)
    limits = np.where(np.isinf(estimate), [[-np.inf], [np.inf]], limits)
    return Spread(std_error, *limits)


def _scales(parameters: Sequence[str]) -> list[np.ndarray]:
    """Mark the rows that use the log scale, and those that use Fisher's."""
    return [np.isin(parameters, positive_parameters()), np.isin(parameters, CORRELATIONS)]


def widened(
    values: Float[np.ndarray, "draws rows"],
    freedom: float | np.ndarray,
    clusters: int,
    parameters: Sequence[str] = ("",),
) -> Float[np.ndarray, "draws rows"]:
    """Sort bootstrap replicates of G clusters, and give each column the tails of Student's t.

    Percentiles take the spread of the replicates as known, and it is too small by (G − 1) / G in
    variance. So the replicate at each quantile is moved away from the median by the factor
    √(G / (G − 1)) · t / z, where t and z are that quantile of Student's and of the normal
    distribution. This is done on the scales of `wald_spread`.
    """
    from scipy.special import ndtri, stdtrit

    if len(values) < 2:
        return values
    ordered, scales = np.sort(values, axis=0), _scales(parameters)
    count = np.maximum((~np.isnan(ordered)).sum(axis=0), 2)
    share = np.arange(len(ordered))[:, None] / (count - 1)
    tail = np.minimum(share, 1 - share).clip(1 / (count + 1), 0.49)
    factor = np.sqrt(clusters / max(clusters - 1, 1)) * stdtrit(freedom, tail) / ndtri(tail)
    with np.errstate(all="ignore"):
        scaled = np.select(scales, [np.log(ordered), np.arctanh(ordered)], ordered)
        median = quantile(scaled, 0.5)
        moved = median + factor * (scaled - median)
        restored = np.select(scales, [np.exp(moved), np.tanh(moved)], moved)
    return np.where(np.isfinite(moved), restored, ordered)


def percentile_p(values: Float[np.ndarray, "draws rows"]) -> Float[np.ndarray, " rows"]:
    """The two-sided p-value for zero that agrees with the percentile interval.

    It is the α at which a limit of the 1 − α interval is zero, but at least `percentile_floor`.
    """
    tail = np.minimum(_share_below_zero(values), _share_below_zero(-values))
    return np.clip(2 * tail, percentile_floor(values), 1.0)


def percentile_floor(values: Float[np.ndarray, "draws rows"]) -> Float[np.ndarray, " rows"]:
    """The smallest p-value that B replicates can show, which is 2 / (B + 1)."""
    return 2 / ((~np.isnan(values)).sum(axis=0) + 1)


def _share_below_zero(values: np.ndarray) -> np.ndarray:
    """The share at which the interpolated `quantile` of each column passes zero."""
    under, over = values <= 0, values > 0
    below = values.max(axis=0, where=under, initial=-np.inf)
    above = values.min(axis=0, where=over, initial=np.inf)
    with np.errstate(invalid="ignore", divide="ignore"):
        between = np.where(np.isinf(below), 1.0, below / (below - above))
        return (under.sum(axis=0) - 1 + between) / ((under | over).sum(axis=0) - 1)
