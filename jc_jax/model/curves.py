"""Functions of time whose coefficients are estimated: a baseline, or an association that changes.

Each is given by a basis. The basis functions add up to one, so equal coefficients give a constant.
Each coefficient is the value of the function on one piece, or at one knot.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar

import numpy as np
from jaxtyping import Float

from jc_jax.errors import DataError
from jc_jax.guards.text import quote
from jc_jax.model.options import are_increasing_times, as_tuple

MAX_KNOTS = 50

Span = tuple[float, float]
"""The start and the end of a stretch of time."""


@dataclass(frozen=True)
class TimeCurve(ABC):
    """A basis of functions of time. The user gives its inner knots, and the data its two ends."""

    is_smooth: ClassVar[bool]
    """A smooth curve runs from the first event to the last. Any other is constant between its
    knots, and spans follow-up. There is no default, so a new kind of curve must say which it is."""

    knots: Sequence[float] = ()

    def __post_init__(self) -> None:
        given = as_tuple(self.knots, "knots", MAX_KNOTS)
        if not are_increasing_times(given):
            raise DataError(
                f"The knots of {type(self).__name__} must be increasing times or values, such as "
                f"knots=[2, 5], not {quote(self.knots)}."
            )
        object.__setattr__(self, "knots", tuple(map(float, given)))

    @abstractmethod
    def basis(self, time: Float[np.ndarray, " times"], ends: Span) -> Float[np.ndarray, "times n"]:
        """Evaluate the basis functions, with a row for each time and a column for each function."""

    @abstractmethod
    def names(self, ends: Span) -> list[str]:
        """The label of each coefficient, which says at what times it applies."""

    def points(self, ends: Span) -> tuple[float, ...]:
        """All the knots in order: the first end, the inner knots and the last end."""
        return (ends[0], *self.knots, ends[1])


@dataclass(frozen=True)
class Piecewise(TimeCurve):
    """A step function of time, for a log baseline hazard or for an effect that changes.

    It is constant on each piece (a, b] of follow-up.

    Parameters
    ----------
    knots : sequence of float
        The increasing times inside follow-up at which a new piece begins.

    Examples
    --------
    >>> import jc_jax as jc
    >>> jc.Piecewise([2, 5]).names((0, 10))
    ['(0, 2]', '(2, 5]', '(5, 10]']
    """

    is_smooth = False

    def basis(self, time: Float[np.ndarray, " times"], ends: Span) -> Float[np.ndarray, "times n"]:
        """An indicator of each piece. The first and the last piece extend beyond the ends."""
        # A time that only rounding puts above a knot belongs to the piece that ends there.
        slack = 1e-9 * (ends[1] - ends[0])
        return np.eye(len(self.knots) + 1)[np.searchsorted(self.knots, time - slack)]

    def names(self, ends: Span) -> list[str]:
        """Label each coefficient by its piece, as in "(2, 5]"."""
        return [f"({a:.6g}, {b:.6g}]" for a, b in pairwise(self.points(ends))]


@dataclass(frozen=True)
class Spline(TimeCurve):
    """A natural cubic spline: a log baseline hazard, an effect that changes smoothly, or a shape.

    Over time it runs from the first event to the last, and is flat before and after them. As the
    `shape` of an effect it runs from the lowest value to the highest, and is straight beyond them.

    Parameters
    ----------
    knots : sequence of float
        The inner knots, which increase. With none it is a straight line.

    Examples
    --------
    >>> import jc_jax as jc
    >>> jc.Spline([4]).names((0.5, 10))
    ['at 0.5', 'at 4', 'at 10']
    """

    is_smooth = True

    def basis(self, time: Float[np.ndarray, " times"], ends: Span) -> Float[np.ndarray, "times n"]:
        """The natural cubic splines that are 1 at one knot and 0 at all the others.

        Let y be a spline's values at the knots, and m its second derivatives there. Between knots i
        and i + 1, which are h apart, let b be the share of the way and a = 1 − b. Then

            s = a·yᵢ + b·yᵢ₊₁ + [(a³ − a)·mᵢ + (b³ − b)·mᵢ₊₁]·h²/6.

        m is zero at the two ends, and elsewhere solves the tridiagonal system that makes the slope
        continuous. SciPy has such splines, but importing them would take as long as a fit.
        """
        points, time = np.array(self.points(ends)), np.clip(time, *ends)
        y, h = np.eye(len(points)), np.diff(points)
        if not (h > 0).all():
            raise DataError(f"A Spline's knots must lie between its ends, but they are {points}.")
        system = np.diag(2 * (h[:-1] + h[1:])) + np.diag(h[1:-1], 1) + np.diag(h[1:-1], -1)
        m, slopes = np.zeros_like(y), np.diff(y, axis=0) / h[:, None]
        if self.knots:
            m[1:-1] = np.linalg.solve(system, 6 * np.diff(slopes, axis=0))
        i = np.searchsorted(points[1:-1], time)
        b = (time - points[i]) / h[i]
        a, sixth = 1 - b, h[i] ** 2 / 6
        values = ((a * a - 1) * a * sixth)[..., None] * m[i] + a[..., None] * y[i]
        return values + ((b * b - 1) * b * sixth)[..., None] * m[i + 1] + b[..., None] * y[i + 1]

    def names(self, ends: Span) -> list[str]:
        """Label each coefficient by its knot, as in "at 4", with digits that tell them apart."""
        by_digits = [[f"at {t:.{n}f}" for t in self.points(ends)] for n in range(12)]
        digits = max(0, 2 - int(np.floor(np.log10(ends[1] - ends[0]))) + 1)
        names = next(
            (row for row in by_digits[digits:] if len(set(row)) == len(row)), by_digits[-1]
        )
        return [name.rstrip("0").rstrip(".") if "." in name else name for name in names]


def check_over_time(curve: object) -> None:
    """Refuse a value of the option `over_time` that is not a curve. None is no change."""
    if not isinstance(curve, TimeCurve | None):
        raise DataError(f"over_time must be Piecewise([2, 5]) or Spline([3]), not {quote(curve)}.")


CURVES: dict[str, type[TimeCurve]] = {"piecewise": Piecewise, "spline": Spline}
"""Each kind of curve, by its name in a model file."""
