"""The shapes that a marker's true path may take.

A path is a linear combination of the trend's terms, which are functions of time. The first two
terms are always a constant and time itself, so "intercept" and "slope" keep their meaning on a
curve. A new trend is a subclass of `Trend` with `terms` and `pieces`, listed in `TRENDS`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from jc_jax.errors import DataError
from jc_jax.guards.numbers import is_whole
from jc_jax.guards.text import quote
from jc_jax.model.options import ADDED, are_increasing_times, as_tuple, is_number

MAX_TERMS = 12

Piece = tuple[float, float | None, int]
"""A truncated power of time. (c, k, n) stands for c·max(t − k, 0)ⁿ, or for c·tⁿ if k is None."""
_LINE: list[list[Piece]] = [[(1.0, None, 0)], [(1.0, None, 1)]]


class Trend(ABC):
    """The terms of a path: functions of time, each of which is a sum of truncated powers."""

    @property
    @abstractmethod
    def terms(self) -> tuple[str, ...]:
        """The name of each term, beginning with "intercept" and "slope"."""

    @abstractmethod
    def pieces(self, start: float, end: float) -> list[list[Piece]]:
        """The truncated powers that make up each term, for follow-up from `start` to `end`."""

    def check_knots(self, start: float, end: float) -> None:
        """Refuse knots that data from `start` to `end` cannot support."""
        self.pieces(start, end)

    def extent(self, start: float, end: float) -> tuple[float, float]:
        """A span of time that covers `start` to `end`, and on which no two terms coincide."""
        return start, end

    def as_fitted(self, start: float, end: float) -> Self:
        """An equal trend that remembers whatever follow-up from `start` to `end` decides of it."""
        return self

    def basis(self, time: np.ndarray, span: tuple[float, float], order: int = 0) -> np.ndarray:
        """Evaluate the terms (order 0), their derivatives (1) or their antiderivatives (−1).

        The result has a row for each time and a column for each term. `span` is the start and the
        end of follow-up. At a knot the derivative is taken from the right.
        """
        time = np.asarray(time, dtype=float)
        columns = [
            sum((_piece(time, piece, order) for piece in term), np.zeros_like(time))
            for term in self.pieces(*span)
        ]
        return np.stack(columns, axis=-1)


def _piece(time: np.ndarray, piece: Piece, order: int) -> np.ndarray:
    """Evaluate one truncated power, or its derivative or antiderivative as `order` says."""
    weight, knot, power = piece
    if power < order:
        return np.zeros_like(time)
    weight *= math.factorial(power) / math.factorial(power - order)
    if knot is None:
        return weight * time ** (power - order)
    return np.where(time >= knot, weight * (time - knot) ** (power - order), 0.0)


@dataclass(frozen=True)
class Polynomial(Trend):
    """A polynomial path. ``"linear"``, ``"quadratic"`` and ``"cubic"`` are degrees 1 to 3.

    Parameters
    ----------
    degree : int
        From 1 to 5.

    Examples
    --------
    >>> import jc_jax as jc
    >>> jc.Polynomial(2).terms
    ('intercept', 'slope', 'time^2')
    """

    degree: int

    def __post_init__(self) -> None:
        if not is_whole(self.degree) or not 1 <= self.degree <= 5:
            raise DataError(
                f"A polynomial's degree must be a whole number from 1 to 5, not "
                f"{quote(self.degree)}. For a more flexible path use NaturalSpline."
            )
        object.__setattr__(self, "degree", int(self.degree))

    @property
    def terms(self) -> tuple[str, ...]:
        return ("intercept", "slope", *(f"time^{n}" for n in range(2, self.degree + 1)))

    def pieces(self, start: float, end: float) -> list[list[Piece]]:
        return [[(1.0, None, n)] for n in range(self.degree + 1)]


@dataclass(frozen=True)
class _Knotted(Trend):
    """A trend that has one term for each knot, after the intercept and the slope."""

    knots: Sequence[float]

    def __post_init__(self) -> None:
        given = as_tuple(self.knots, "knots", MAX_TERMS - 2)
        if not given or not are_increasing_times(given):
            raise DataError(
                f"The knots of {type(self).__name__} must be 1 to {MAX_TERMS - 2} increasing "
                f"times, such as knots=[1, 3], not {quote(self.knots)}."
            )
        object.__setattr__(self, "knots", tuple(map(float, given)))

    @property
    def terms(self) -> tuple[str, ...]:
        return ("intercept", "slope", *(f"knot {knot:.12g}" for knot in self.knots))

    def check_knots(self, start: float, end: float) -> None:
        if self.knots[0] <= start:
            raise DataError(
                f"The knots {list(self.knots)} must lie strictly inside the grid or the follow-up, "
                f"or between earlier visits, but neither begins before {start:g}. Give later knots."
            )
        self._check_end(end)

    def _check_end(self, end: float) -> None:
        if self.knots[-1] >= end:
            raise DataError(
                f"The knots {list(self.knots)} must lie strictly inside the grid or the follow-up, "
                f"which ends at {end:g}. Give them in the same unit."
            )

    def extent(self, start: float, end: float) -> tuple[float, float]:
        # From a knot on, its term is a polynomial. Only earlier times tell it from the others.
        first = self.knots[0]
        return (first - (end - first) / 4 if first <= start else start), end


@dataclass(frozen=True)
class BrokenLine(_Knotted):
    """A continuous path of straight pieces. Each knot's coefficient is the change of slope there.

    Parameters
    ----------
    knots : sequence of float
        Increasing times inside follow-up or the grid. If the marker was measured before the start,
        a knot may lie at the start or among those visits, as in ``BrokenLine([0])``. As the `shape`
        of an effect, the knots are values of the marker or the covariate.

    Examples
    --------
    >>> import jc_jax as jc
    >>> jc.BrokenLine([2]).terms
    ('intercept', 'slope', 'knot 2')
    """

    def pieces(self, start: float, end: float) -> list[list[Piece]]:
        self._check_end(end)
        return _LINE + [[(1.0, knot, 1)] for knot in self.knots]


@dataclass(frozen=True)
class NaturalSpline(_Knotted):
    """A cubic spline that is straight outside its boundary.

    It spans the same curves as R's ``ns(time, knots, Boundary.knots = boundary)``. Its slope
    term is the slope at the lower boundary.

    Parameters
    ----------
    knots : sequence of float
        The interior knots: increasing times inside the boundary.
    boundary : pair of float, optional
        The two outer knots. The default is the start and the end of follow-up, or of the grid.
        The coefficients describe the same curve in another study only if the boundary is the same.

    Attributes
    ----------
    fitted_boundary : pair of float or None
        In the model of a fit, the boundary that the data gave. `simulate` keeps to it.

    Examples
    --------
    >>> import jc_jax as jc
    >>> jc.NaturalSpline([2, 5]).terms
    ('intercept', 'slope', 'knot 2', 'knot 5')
    """

    boundary: Sequence[float] | None = field(default=None, kw_only=True, metadata=ADDED)
    fitted_boundary: tuple[float, float] | None = field(
        default=None, init=False, repr=False, compare=False
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.boundary is None:
            return
        given = as_tuple(self.boundary, "boundary", MAX_TERMS)
        is_pair = len(given) == 2 and all(map(is_number, given))
        if not is_pair or not given[0] < self.knots[0] <= self.knots[-1] < given[1]:
            raise DataError(
                f"The boundary of NaturalSpline must be two times with the knots "
                f"{list(self.knots)} strictly between them, not {quote(self.boundary)}."
            )
        object.__setattr__(self, "boundary", (float(given[0]), float(given[1])))

    def as_fitted(self, start: float, end: float) -> Self:
        """An equal spline that remembers its boundary in follow-up from `start` to `end`."""
        fitted = replace(self)
        object.__setattr__(fitted, "fitted_boundary", self.outer_knots(start, end))
        return fitted

    def outer_knots(self, start: float, end: float) -> tuple[float, float]:
        """The two boundary knots: those that were given, or else `start` and `end` of follow-up."""
        if self.boundary is not None:
            return self.boundary[0], self.boundary[1]
        if self.knots[0] <= start:
            raise DataError(
                f"The knots {list(self.knots)} must lie strictly inside the grid or the follow-up, "
                f"which starts at {start:g}. For a curve through earlier visits, give its outer "
                f"knots too, as in boundary=[{self.extent(start, end)[0]:.3g}, {end:.3g}]."
            )
        self._check_end(end)
        return start, end

    def pieces(self, start: float, end: float) -> list[list[Piece]]:
        """A line, and a cubic term from the lower boundary and from each knot but the last.

        With the last inner knot l and the boundary from s to e, the term that starts at k is

            [(t − k)₊³ − (t − l)₊³·(e − k)/(e − l) + (t − e)₊³·(l − k)/(e − l)] / (e − s)².

        These weights cancel the square and the cube beyond e, so the path is straight there.
        """
        start, end = self.outer_knots(start, end)
        last, scale = self.knots[-1], (end - start) ** -2
        return _LINE + [
            [
                (scale, knot, 3),
                (-scale * (end - knot) / (end - last), last, 3),
                (scale * (last - knot) / (end - last), end, 3),
            ]
            for knot in (start, *self.knots[:-1])
        ]


TRENDS: dict[str, type[Trend]] = {
    "polynomial": Polynomial,
    "broken_line": BrokenLine,
    "natural_spline": NaturalSpline,
}
"""Each kind of trend, by its name in a model file."""
NAMED_TRENDS = {"linear": Polynomial(1), "quadratic": Polynomial(2), "cubic": Polynomial(3)}
"""The trends that `Marker` takes by a bare name."""
