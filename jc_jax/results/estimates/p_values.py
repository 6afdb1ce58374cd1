"""Two-sided Wald tests of zero, each the inverse of the interval that is printed beside it."""

import math
from collections.abc import Sequence

import numpy as np

from jc_jax.numerics.uncertainty import CORRELATIONS

_TESTED = (
    *("association", "hazard_covariate", "intercept", "slope", "curve"),
    *("marker_covariate", "trend_covariate", "visit_covariate", *CORRELATIONS),
)
"""The parameters that are tested. Variances are not, since zero is the edge of their range, and
baselines are not, since zero is no special value for them."""


def has_test(parameter: np.ndarray, notes: Sequence[str]) -> np.ndarray:
    """Whether each row gets a test of zero. One on a boundary does not, as it is not normal."""
    return np.isin(parameter, _TESTED) & np.array(["boundary" not in note for note in notes])


def wald_p(
    estimate: np.ndarray,
    std_error: np.ndarray,
    parameter: np.ndarray,
    freedom: np.ndarray | None = None,
) -> np.ndarray:
    """The two-sided p-value 2F(−|z|), where z is the estimate over its standard error.

    F is the normal distribution function or, with degrees of `freedom`, Student's. A correlation r
    is tested on Fisher's scale, as its interval is formed: z = artanh(r)·(1 − r²) / std_error.
    """
    with np.errstate(all="ignore"):
        fisher = np.arctanh(estimate) * (1 - estimate**2)
        z = np.where(np.isin(parameter, CORRELATIONS), fisher, estimate) / std_error
    if freedom is not None:
        from scipy.special import stdtr

        return np.where(np.isfinite(z), 2 * stdtr(freedom, -np.abs(z)), np.nan)
    return np.array([math.erfc(abs(x) / 2**0.5) if math.isfinite(x) else np.nan for x in z])
