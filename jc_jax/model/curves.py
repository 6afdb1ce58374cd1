"""Functions of time whose coefficients are estimated: a baseline, or an association that changes.

Each is a basis. Its functions add up to one, so that equal coefficients give a constant, and each
coefficient is the function's own value somewhere.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from jaxtyping import Float

from jc_jax.errors import DataError
from jc_jax.guards.text import quote
from jc_jax.model.options import as_tuple, is_time

MAX_KNOTS = 50

Span = tuple[float, float]


@dataclass(frozen=True)
class Curve(ABC):
    """A basis with inner knots, between two ends that the data settle."""

    knots: Sequence[float] = ()

    def __post_init__(self) -> None:
        given = as_tuple(self.knots, "knots", MAX_KNOTS)
        knots = tuple(float(knot) for knot in given if is_time(knot))
        if len(knots) < len(given) or any(a >= b for a, b in pairwise(knots)):
            raise DataError(
                f"The knots of {type(self).__name__} must be increasing times, such as "
                f"knots=[2, 5], not {quote(self.knots)}."
            )
        object.__setattr__(self, "knots", knots)

    @abstractmethod
    def basis(self, time: Float[np.ndarray, " times"], ends: Span) -> Float[np.ndarray, "times n"]:
        """The functions, with a row for each time."""

    @abstractmethod
    def names(self, ends: Span) -> list[str]:
        """Where each coefficient applies."""

    def points(self, ends: Span) -> tuple[float, ...]:
        """The ends with the knots between them."""
        return (ends[0], *self.knots, ends[1])


@dataclass(frozen=True)
class Piecewise(Curve):
    """Constant on each piece (a, b] of follow-up: a baseline, or an association that changes.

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

    def basis(self, time: Float[np.ndarray, " times"], ends: Span) -> Float[np.ndarray, "times n"]:
        """An indicator of each piece. The first and the last go on for ever."""
        slack = 1e-9 * (ends[1] - ends[0])
        return np.eye(len(self.knots) + 1)[np.searchsorted(self.knots, time - slack)]

    def names(self, ends: Span) -> list[str]:
        """The pieces."""
        return [f"({a:.6g}, {b:.6g}]" for a, b in pairwise(self.points(ends))]


@dataclass(frozen=True)
class Spline(Curve):
    """A natural cubic spline: a log baseline hazard, or an association that changes smoothly.

    It runs from the first event to the last, and is flat before and after them.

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

    def basis(self, time: Float[np.ndarray, " times"], ends: Span) -> Float[np.ndarray, "times n"]:
        """The splines that are one at a knot and zero at the others.

        Between knots i and i + 1, a distance h apart, with b the share of it gone and a = 1 − b,
        s = a·yᵢ + b·yᵢ₊₁ + [(a³ − a)·mᵢ + (b³ − b)·mᵢ₊₁]·h²/6. The second derivatives m are zero at
        the ends, and make the slope continuous. Importing SciPy's would take as long as a fit.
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
        """The knots, to as few digits as tell them apart."""
        every = [[f"at {t:.{n}f}" for t in self.points(ends)] for n in range(12)]
        digits = max(0, 2 - int(np.floor(np.log10(ends[1] - ends[0]))) + 1)
        names = next((own for own in every[digits:] if len(set(own)) == len(own)), every[-1])
        return [name.rstrip("0").rstrip(".") if "." in name else name for name in names]


CURVES: dict[str, type[Curve]] = {"piecewise": Piecewise, "spline": Spline}
