"""The forms in which a marker's true path may enter the hazard.

A path is m(t) = b(t)′β, for the trend's terms b and the subject's coefficients β. Each form is
linear in β, so it is given by a matrix of loadings with a row for each time. A new form is a
function that gives this matrix, listed in `FORMS`.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from jc_jax.errors import DataError
from jc_jax.guards.text import quote
from jc_jax.model.curves import Span, TimeCurve
from jc_jax.model.expression import check_text
from jc_jax.model.options import ADDED, is_number
from jc_jax.model.trend import Trend


def _value(trend: Trend, time: np.ndarray, span: Span) -> np.ndarray:
    """The loadings of the true value m(t)."""
    return trend.basis(time, span)


def _slope(trend: Trend, time: np.ndarray, span: Span) -> np.ndarray:
    """The loadings of the rate of change, the derivative of m at t."""
    return trend.basis(time, span, order=1)


def _average(trend: Trend, time: np.ndarray, span: Span) -> np.ndarray:
    """The loadings of ∫ m(u) du / (t − s), from the start s of follow-up to t. At s it is m(s)."""
    area = trend.basis(time, span, order=-1) - trend.basis(np.array(span[:1]), span, order=-1)
    elapsed = (time - span[0])[:, None]
    return np.divide(area, elapsed, out=trend.basis(time, span), where=elapsed != 0)


def _coefficient(index: int) -> Callable[[Trend, np.ndarray, Span], np.ndarray]:
    """The form that picks one of the path's coefficients, whatever the time."""
    return lambda trend, time, span: np.eye(len(trend.terms))[np.full(len(time), index)]


class Form(NamedTuple):
    """The definition of one form of association."""

    loading: Callable[[Trend, np.ndarray, Span], np.ndarray]
    """Gives the matrix of loadings, for a trend, some times and the span of follow-up."""
    measures: Literal["level", "rate", "start"]
    """Whether the form is a level of the path that moves with time, a rate of change, or the level
    at which the path starts."""
    deviation_only: bool = False
    """Whether the loadings apply to the random effects alone, and not to the mean path too."""


FORMS = {
    "value": Form(_value, "level"),
    "slope": Form(_slope, "rate"),
    "average": Form(_average, "level"),
    "random_intercept": Form(_coefficient(0), "start", deviation_only=True),
    "random_slope": Form(_coefficient(1), "rate", deviation_only=True),
}


@dataclass(frozen=True)
class Association:
    """One way in which a marker enters the hazard. A bare name is an `Association` of that form.

    Parameters
    ----------
    form : {"value", "slope", "average", "random_intercept", "random_slope"}
        The true value, its rate of change, or its mean since the start of follow-up; or the
        subject's deviation from the mean intercept or slope. A grid reads them at the start
        of each interval.
    lag : float
        Take the form this much earlier. Before the start of follow-up the path is extended.
    by_interval : bool
        With a grid, give each interval its own coefficient.
    interaction : str, optional
        A covariate to multiply by. Give both main effects too: list the plain form beside this
        one, and the covariate among the model's `covariates`.
    shared : str, optional
        A name. The markers that use the same name get one coefficient, for their mean.
    over_time : Piecewise or Spline, optional
        With no grid, let the coefficient change with time. The fit then tests whether it does.

    Examples
    --------
    >>> import jc_jax as jc
    >>> jc.Association("value", lag=1).label
    'value, lag 1'
    """

    form: str = "value"
    _: KW_ONLY
    lag: float = 0.0
    by_interval: bool = False
    interaction: str | None = None
    shared: str | None = None
    over_time: TimeCurve | None = field(default=None, metadata=ADDED)

    def __post_init__(self) -> None:
        if not isinstance(self.form, str) or self.form not in FORMS:
            raise DataError(
                f"Unknown association {quote(self.form)}. Use one of {', '.join(FORMS)}; "
                "a lagged value is Association('value', lag=1)."
            )
        if not is_number(self.lag) or self.lag < 0:
            raise DataError(f"lag must be a time of zero or more, not {quote(self.lag)}.")
        if self.lag and self.deviation_only:
            raise DataError(f"{self.form} does not change over time, so it takes no lag.")
        if not isinstance(self.by_interval, bool):
            raise DataError(f"by_interval must be true or false, not {quote(self.by_interval)}.")
        if not isinstance(self.over_time, TimeCurve | None):
            raise DataError(
                f"over_time must be Piecewise([2, 5]) or Spline([3]), not {quote(self.over_time)}."
            )
        for name in ("interaction", "shared"):
            if getattr(self, name) is not None:
                check_text(getattr(self, name), name)
        object.__setattr__(self, "lag", float(self.lag))

    @property
    def label(self) -> str:
        """The form and its lag as a table shows them, as in "value, lag 1"."""
        return self.form.replace("_", " ") + (f", lag {self.lag:g}" if self.lag else "")

    @property
    def deviation_only(self) -> bool:
        """Whether the hazard sees the subject's random effects alone, without the mean path."""
        return FORMS[self.form].deviation_only

    def loading(self, trend: Trend, time: np.ndarray, span: Span) -> np.ndarray:
        """The weight of each of the trend's coefficients, with a row for each time."""
        return FORMS[self.form].loading(trend, time - self.lag, span)
