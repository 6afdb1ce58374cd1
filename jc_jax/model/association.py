"""The forms in which a marker's true path may enter the hazard.

A path is m(t) = b(t)′β, for the trend's terms b and the subject's coefficients β. Each form is
linear in β, so it is given by a matrix of loadings with a row for each time. A new form is a
function that gives this matrix, listed in `FORMS`. The hazard takes the result as it is, or else
through a shape (`model.shapes`).
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from jc_jax.errors import DataError
from jc_jax.guards.text import quote
from jc_jax.model.curves import Span, TimeCurve, check_over_time
from jc_jax.model.expression import check_text
from jc_jax.model.options import ADDED, is_number
from jc_jax.model.shapes import Shape, check_shape, kind_of, shape_key
from jc_jax.model.trend import Trend


class Moments(NamedTuple):
    """The times t at which a form is read, and the time s from which each looks back."""

    time: np.ndarray
    since: np.ndarray
    """The start of the window, or else of follow-up."""
    span: Span
    """The start and the end of follow-up."""


def _value(trend: Trend, at: Moments) -> np.ndarray:
    """The loadings of the true value m(t)."""
    return trend.basis(at.time, at.span)


def _slope(trend: Trend, at: Moments) -> np.ndarray:
    """The loadings of the rate of change, the derivative of m at t."""
    return trend.basis(at.time, at.span, order=1)


def _average(trend: Trend, at: Moments) -> np.ndarray:
    """The loadings of ∫ m(u) du / (t − s), from s to t. At s it is m(s)."""
    area = trend.basis(at.time, at.span, order=-1) - trend.basis(at.since, at.span, order=-1)
    elapsed = (at.time - at.since)[:, None]
    return np.divide(area, elapsed, out=trend.basis(at.time, at.span), where=elapsed != 0)


def _change(trend: Trend, at: Moments) -> np.ndarray:
    """The loadings of m(t) − m(s)."""
    return trend.basis(at.time, at.span) - trend.basis(at.since, at.span)


def _coefficient(index: int) -> Callable[[Trend, Moments], np.ndarray]:
    """The form that picks one of the path's coefficients, whatever the time."""
    return lambda trend, at: np.eye(len(trend.terms))[np.full(len(at.time), index)]


class Form(NamedTuple):
    """The definition of one form of association."""

    loading: Callable[[Trend, Moments], np.ndarray]
    """Gives the matrix of loadings, for a trend and some times."""
    measures: Literal["level", "rate", "change", "start"]
    """Whether the form is a level of the path that moves with time, a rate of change, a difference
    of two levels, or the level at which the path starts."""
    deviation_only: bool = False
    """Whether the loadings apply to the random effects alone, and not to the mean path too."""
    looks_back: bool = False
    """Whether it reads a stretch of past time, which a `window` may limit."""


FORMS = {
    "value": Form(_value, "level"),
    "slope": Form(_slope, "rate"),
    "average": Form(_average, "level", looks_back=True),
    "change": Form(_change, "change", looks_back=True),
    "random_intercept": Form(_coefficient(0), "start", deviation_only=True),
    "random_slope": Form(_coefficient(1), "rate", deviation_only=True),
}


@dataclass(frozen=True)
class Association:
    """One way in which a marker enters the hazard. A bare name is an `Association` of that form.

    Parameters
    ----------
    form : {"value", "slope", "average", "change", "random_intercept", "random_slope"}
        The true value, its rate of change, or its mean or its change since the start of follow-up;
        or the subject's deviation from the mean intercept or slope. A grid reads them at the start
        of each interval.
    lag : float
        Take the form this much earlier. Before the start of follow-up the path is extended.
    by_interval : bool
        With a grid, give each interval its own coefficient.
    interaction : str, optional
        What to multiply by: a covariate, one of the model's `time_varying`, or another marker's
        true value. Give both main effects too: list the plain form beside this one, and a covariate
        among the model's.
    shared : str, optional
        A name. The markers that use the same name get one coefficient, for their mean.
    over_time : Piecewise or Spline, optional
        With no grid, let the coefficient change with time. The fit then tests whether it does.
    shape : {"quadratic", "spline", "measured"}, Spline, NaturalSpline or BrokenLine, optional
        A curve in place of a straight line, with any knots on the scale of the true path.
        ``"spline"`` puts its knots at quantiles of the true values at the events. ``"measured"``
        takes a discrete marker's probability or mean, in place of its log odds or log mean.
    window : float, optional
        For "average" and "change", look back over this much time. Before the start of follow-up
        the path is extended.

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
    shape: Shape | None = field(default=None, metadata=ADDED)
    window: float | None = field(default=None, metadata=ADDED)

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
        check_over_time(self.over_time)
        for name in ("interaction", "shared"):
            if getattr(self, name) is not None:
                check_text(getattr(self, name), name)
        object.__setattr__(self, "lag", float(self.lag))
        self._check_window()
        self._check_shape()

    def _check_window(self) -> None:
        if self.window is None:
            return
        if not FORMS[self.form].looks_back:
            raise DataError(
                f"A window belongs to 'average' and 'change', not to {quote(self.form)}. For an "
                "earlier value, give a lag."
            )
        if not is_number(self.window) or self.window <= 0:
            raise DataError(f"window must be a time of more than zero, not {quote(self.window)}.")
        object.__setattr__(self, "window", float(self.window))

    def _check_shape(self) -> None:
        check_shape(self.shape, of_a_marker=True)
        if self.is_curved and self.shared:
            raise DataError(
                "A shared association is a straight line in the mean of its markers. Leave out "
                "shape, or give each marker a shape and leave out shared."
            )
        if self.is_curved and self.deviation_only:
            raise DataError(f"{self.form} takes no shape. Use 'value' or 'slope', which do.")
        if self.shape == "measured" and self.form != "value":
            raise DataError(
                f"shape='measured' belongs to the form 'value', not to {quote(self.form)}. Use "
                "that, with a lag if need be."
            )

    @property
    def label(self) -> str:
        """The form, its window and its lag as a table shows them, as in "value, lag 1"."""
        window = f" over {self.window:g}" if self.window else ""
        return self.form.replace("_", " ") + window + (f", lag {self.lag:g}" if self.lag else "")

    @property
    def is_curved(self) -> bool:
        """Whether its effect is not a straight line."""
        return kind_of(self.shape) != "line"

    @property
    def reading(self) -> "Association":
        """The association that takes the same quantity from a path, and has no other option."""
        return Association(self.form, lag=self.lag, window=self.window)

    def curve_name(self, marker: str) -> str:
        """The name under which a study's `Coding` keeps the knots of its shape."""
        return f"marker {marker}: {self.label}: {shape_key(self.shape)}"

    @property
    def deviation_only(self) -> bool:
        """Whether the hazard sees the subject's random effects alone, without the mean path."""
        return FORMS[self.form].deviation_only

    def loading(self, trend: Trend, time: np.ndarray, span: Span) -> np.ndarray:
        """The weight of each of the trend's coefficients, with a row for each time."""
        time = time - self.lag
        since = time - self.window if self.window else np.array(span[:1])
        return FORMS[self.form].loading(trend, Moments(time, since, span))
