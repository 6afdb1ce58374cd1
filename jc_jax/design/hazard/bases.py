"""Functions of time for the hazard: the baseline's, and a basis that spans them with all the rest.

On a grid the hazard is read at the same few times for everyone. In continuous time each subject
has different times, but every function of time in the model is a linear combination of a few basis
functions. The design holds coordinates on those, and a small matrix for each subject evaluates them
at that subject's times.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jc_jax.data.study import Coding
from jc_jax.errors import DataError
from jc_jax.model.covariate import as_covariates
from jc_jax.model.curves import Piecewise, Span, Spline, TimeCurve
from jc_jax.model.description import Description

Functions = Callable[[Float[np.ndarray, " times"]], Float[np.ndarray, "times functions"]]
Times = Float[np.ndarray, "*causes rows subjects"]
"""The time of each subject's rows. The causes may share them, or each may have different ones."""
StratumIndex = Int[np.ndarray, " #subjects"]
BasisAtRows = Float[np.ndarray, "rows functions subjects"]

_TIMES_PER_PIECE = 16
"""The times between two knots at which functions are compared. It exceeds any piece's degree."""
_AT_ONCE = 2**15
"""The number of times at which the functions are evaluated in one call."""
_NULL = 1e-9
"""A singular value below this is rounding, once every function is scaled to unit length."""
_BEYOND = 1e-6
"""The weight of the times after follow-up, where functions that agreed so far may part."""
_LONGEST = 0.3
"""The largest share of follow-up over which one Gauss–Legendre rule is trusted."""
_WEIBULL_CUTS = (1 / 64, 1 / 8)
"""Cuts, as shares of follow-up, that keep Weibull's singularity at zero in a short stretch."""


class Baseline(NamedTuple):
    """The functions of time of which a log baseline hazard is a linear combination."""

    names: list[str]
    functions: Functions
    constant: Bool[np.ndarray, " functions"]
    """A mask of the functions that add up to one."""
    knots: tuple[float, ...] = ()
    """The times at which an integral of the hazard must be cut."""


def ends_of(curve: TimeCurve, coding: Coding) -> Span:
    """Return a curve's two ends: the first and last event for a spline, or all of follow-up."""
    if isinstance(curve, Spline):
        return coding.event_span
    if isinstance(curve, Piecewise):
        return coding.grid[0], coding.grid[-1]
    raise DataError(f"A curve over time must be a Spline or Piecewise, not {curve!r}.")


def periods_of(curve: TimeCurve | None, coding: Coding) -> list[tuple[str, int | None]]:
    """List the coefficients of an effect over time: the words for each, and its basis function."""
    if curve is None:
        return [("", None)]
    preposition = " in " if isinstance(curve, Piecewise) else " "
    return [(preposition + name, k) for k, name in enumerate(curve.names(ends_of(curve, coding)))]


def continuous_baseline(kind: object, coding: Coding) -> Baseline:
    """Return the functions of a baseline in continuous time, which is a name or a `TimeCurve`.

    Weibull's hazard λρt^(ρ−1) has the logarithm log λρ + (ρ − 1) log t. The default spline is a
    constant if the events give it only one knot.
    """
    if kind == "weibull":
        start, end = coding.grid
        cuts = tuple(end * share for share in _WEIBULL_CUTS if end * share > start)
        return Baseline(["at 1", "shape"], _weibull_functions, np.array([True, False]), cuts)
    if kind in ("spline", "constant"):
        is_curved = kind == "spline" and len(coding.knots) > 1
        kind = Spline(coding.knots[1:-1]) if is_curved else Piecewise()
    if not isinstance(kind, TimeCurve):
        raise DataError(f"There is no baseline {kind!r} in continuous time.")
    ends = ends_of(kind, coding)
    names, functions = kind.names(ends), partial(kind.basis, ends=ends)
    return Baseline(names, functions, np.ones(len(names), dtype=bool), kind.points(ends))


def _weibull_functions(time: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones_like(time), np.log(np.maximum(time, 1e-300))])


def path_knots(model: Description, coding: Coding) -> list[float]:
    """List the times at which an effect, or the path that an association reads, is not smooth."""
    knots: list[float] = []
    curves = [c.over_time for c in as_covariates([*model.covariates, *model.time_varying])]
    partners = {form.interaction for marker in model.markers for form in marker.associations}
    for marker in model.markers:
        pieces = marker.path.pieces(coding.grid[0], coding.grid[-1])
        of_path = {knot for function in pieces for _, knot, _ in function if knot is not None}
        for association in marker.associations:
            delays = {association.lag, association.lag + (association.window or 0)}
            knots += [knot + delay for knot in of_path for delay in delays]
            curves.append(association.over_time)
        if marker.expression in partners:  # The other side of a product is read with no lag.
            knots += of_path
    return knots + [t for curve in curves if curve for t in curve.points(ends_of(curve, coding))]


def cuts_between(knots: Sequence[float], start: float, end: float, span: float) -> list[float]:
    """Return the two ends and the knots between them, with more cuts where those are far apart."""
    inside = sorted({start, *(knot for knot in knots if start < knot < end), end})
    points = [a for a, b in pairwise([*inside, math.inf]) if b - a > 1e-9 * span]
    cuts = []
    for a, b in pairwise(points):
        parts = math.ceil((b - a) / (_LONGEST * span) - 1e-6) or 1
        cuts += [a + part * ((b - a) / parts) for part in range(parts)]
    return [*cuts, end]


class TimeBasis:
    """An orthonormal basis over follow-up for some `functions`, which are smooth between `cuts`.

    It comes from the singular value decomposition of their values at many times. The mean square of
    a function's coordinates is that of the function over time. So a mean over the basis is a mean
    over time, as a mean over a grid's intervals is.

    Attributes
    ----------
    times : array
        The times at which a function must be known for its `coordinates`.
    """

    def __init__(self, functions: Functions, cuts: np.ndarray) -> None:
        # One more piece, as long as follow-up, lies beyond its end.
        edges = np.append(cuts, 2 * cuts[-1] - cuts[0])
        inside = (np.arange(_TIMES_PER_PIECE) + 0.5) / _TIMES_PER_PIECE
        self.times = (edges[:-1, None] + np.diff(edges)[:, None] * inside).ravel()
        share = np.append(np.diff(cuts) / (cuts[-1] - cuts[0]), 0).clip(_BEYOND)
        root_weight = np.sqrt(np.repeat(share / _TIMES_PER_PIECE, _TIMES_PER_PIECE))[:, None]
        values = root_weight * functions(self.times)
        scale = 1 / np.linalg.norm(values, axis=0).clip(1e-300)
        svd = np.linalg.svd(values * scale, full_matrices=False)
        rank = int((svd.S > _NULL).sum())
        self._functions = functions
        self._to_coordinates = rank**0.5 * (root_weight * svd.U[:, :rank]).T
        self._from_functions = scale[:, None] * svd.Vh[:rank].T / svd.S[:rank] / rank**0.5

    def coordinates(self, values: Float[np.ndarray, "... times any"]) -> np.ndarray:
        """Return the coordinates of functions in the span, from their values at `times`."""
        return self._to_coordinates @ values

    @property
    def size(self) -> int:
        """The number of functions in the basis."""
        return len(self._to_coordinates)

    def at(self, time: Times, stratum: StratumIndex) -> BasisAtRows:
        """Evaluate the basis at each subject's times. Only a `StratifiedBasis` reads `stratum`."""
        basis = np.zeros((len(time), self.size, time.shape[1]))
        self.fill(basis, time, stratum)
        return basis

    def fill(self, basis: BasisAtRows, time: Times, stratum: StratumIndex) -> None:
        """Do the work of `at` in an array of zeros, which may be a part of a larger one.

        A study is in order of event time, so neighbouring subjects often have the same time in a
        row. Each run of equal times is evaluated once.
        """
        step = 1 + _AT_ONCE // max(time.shape[1], 1)
        for rows in (slice(first, first + step) for first in range(0, len(time), step)):
            times = time[rows].ravel()
            starts = np.flatnonzero(np.append(True, times[1:] != times[:-1])[: len(times)])
            values = np.empty((basis.shape[1], len(starts)))
            for part in (slice(k, k + _AT_ONCE) for k in range(0, len(starts), _AT_ONCE)):
                values[:, part] = self._from_functions.T @ self._functions(times[starts[part]]).T
            by_time = values.repeat(np.append(starts[1:], len(times)) - starts, axis=1)
            basis[rows] = by_time.reshape(len(values), *time[rows].shape).swapaxes(0, 1)
