"""Two-sided tests of zero, each the inverse of the interval that is printed beside it."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

_TESTED = (
    *("association", "hazard_covariate", "intercept", "slope", "curve"),
    *("marker_covariate", "trend_covariate", "correlation"),
)
"""Zero is the edge of a variance's range, and no special value of a baseline."""


def has_test(parameter: np.ndarray, notes: Sequence[str]) -> np.ndarray:
    """Which rows a test of zero suits. On a boundary the estimate is far from normal."""
    return np.isin(parameter, _TESTED) & np.array(["boundary" not in note for note in notes])


def wald_p(
    estimate: np.ndarray, std_error: np.ndarray, parameter: np.ndarray, freedom: int | None = None
) -> np.ndarray:
    """2Φ(−|z|), or Student's. Here z is on Fisher's scale for a correlation, as its interval is."""
    with np.errstate(all="ignore"):
        fisher = np.arctanh(estimate) * (1 - estimate**2)
        z = np.where(parameter == "correlation", fisher, estimate) / std_error
    if freedom is not None:
        from scipy.special import stdtr

        return np.where(np.isfinite(z), 2 * stdtr(freedom, -np.abs(z)), np.nan)
    return np.array([math.erfc(abs(x) / 2**0.5) if math.isfinite(x) else np.nan for x in z])


def percentile_p(values: Float[np.ndarray, "draws rows"]) -> Float[np.ndarray, " rows"]:
    """The α at which a limit of the 1 − α percentile interval is zero, or else the floor."""
    tail = np.minimum(_share_below_zero(values), _share_below_zero(-values))
    return np.clip(2 * tail, percentile_floor(values), 1.0)


def percentile_floor(values: Float[np.ndarray, "draws rows"]) -> Float[np.ndarray, " rows"]:
    """2 / (B + 1): B replicates on one side of zero can show no more than this."""
    return 2 / ((~np.isnan(values)).sum(axis=0) + 1)


def _share_below_zero(values: np.ndarray) -> np.ndarray:
    """The share at which `intervals.quantile` passes zero."""
    under, over = values <= 0, values > 0
    below = values.max(axis=0, where=under, initial=-np.inf)
    above = values.min(axis=0, where=over, initial=np.inf)
    with np.errstate(invalid="ignore", divide="ignore"):
        between = np.where(np.isinf(below), 1.0, below / (below - above))
        return (under.sum(axis=0) - 1 + between) / ((under | over).sum(axis=0) - 1)
