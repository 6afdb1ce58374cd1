"""Two-sided Wald tests of zero, each the inverse of the interval that is printed beside it."""

import math
from collections.abc import Sequence

import numpy as np

from jc_jax.numerics.uncertainty import CORRELATIONS

_TESTED = (
    *("association", "hazard_covariate", "intercept", "slope", "curve"),
    *("marker_covariate", "trend_covariate", "visit_covariate", *CORRELATIONS),
)
"""Zero is the edge of a variance's range, and no special value of a baseline."""


def has_test(parameter: np.ndarray, notes: Sequence[str]) -> np.ndarray:
    """Which rows a test of zero suits. On a boundary the estimate is far from normal."""
    return np.isin(parameter, _TESTED) & np.array(["boundary" not in note for note in notes])


def wald_p(
    estimate: np.ndarray,
    std_error: np.ndarray,
    parameter: np.ndarray,
    freedom: np.ndarray | None = None,
) -> np.ndarray:
    """2Φ(−|z|), or Student's. Here z is on Fisher's scale for a correlation, as its interval is."""
    with np.errstate(all="ignore"):
        fisher = np.arctanh(estimate) * (1 - estimate**2)
        z = np.where(np.isin(parameter, CORRELATIONS), fisher, estimate) / std_error
    if freedom is not None:
        from scipy.special import stdtr

        return np.where(np.isfinite(z), 2 * stdtr(freedom, -np.abs(z)), np.nan)
    return np.array([math.erfc(abs(x) / 2**0.5) if math.isfinite(x) else np.nan for x in z])
