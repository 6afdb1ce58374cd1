"""Functions of time for the hazard: the baseline's, and a basis that spans them with all the rest.

On a grid the hazard is read at the same few times for everyone. In continuous time each subject
has their own, but every function of time in the model lies in the span of a few. The design is
stored on those, and a small matrix for each subject evaluates them at that subject's times.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jc_jax.data.study import Coding
from jc_jax.model.curves import Piecewise, Span, Spline, TimeCurve
from jc_jax.model.description import Description

Functions = Callable[[Float[np.ndarray, " times"]], Float[np.ndarray, "times functions"]]

_PER_PIECE = 16
"""Times between two knots at which functions are compared: more than a piece has degrees."""
_AT_ONCE = 2**15
"""Times at which the functions are evaluated in one call."""
_NULL = 1e-9
"""A singular value, of functions scaled to one, that is rounding."""
_BEYOND = 1e-6
"""The weight of the times past follow-up, where functions that agreed so far may part."""
_LONGEST = 0.3
"""The share of follow-up over which one Gauss–Legendre rule is trusted."""
_WEIBULL_CUTS = (1 / 64, 1 / 8)
"""Shares of follow-up that set Weibull's singularity at zero apart."""


class Baseline(NamedTuple):
    """The log baseline hazard of one stratum is `functions`·(its coefficients)."""

    names: list[str]
    functions: Functions
    constant: Bool[np.ndarray, " functions"]
    """The functions that add up to one."""
    knots: tuple[float, ...] = ()
    """Where it is not smooth."""


def ends_of(curve: TimeCurve, coding: Coding) -> Span:
    """A spline runs from the first event to the last, and pieces cover all of follow-up."""
    times = coding.knots if isinstance(curve, Spline) else coding.grid
    return times[0], times[-1]


def knots_of(curve: TimeCurve, coding: Coding) -> tuple[float, ...]:
    """Where a curve is not smooth."""
    return curve.points(ends_of(curve, coding))


def continuous_baseline(given: str | TimeCurve, coding: Coding) -> Baseline:
    """Weibull's hazard λρt^(ρ−1) has the logarithm log λρ + (ρ − 1) log t."""
    if given == "weibull":

        def weibull(time: np.ndarray) -> np.ndarray:
            return np.column_stack([np.ones_like(time), np.log(np.maximum(time, 1e-300))])

        start, end = coding.grid
        cuts = tuple(end * share for share in _WEIBULL_CUTS if end * share > start)
        return Baseline(["at 1", "shape"], weibull, np.array([True, False]), cuts)
    smooth = given == "spline" and len(coding.knots) > 1
    curve = (
        given
        if isinstance(given, TimeCurve)
        else Spline(coding.knots[1:-1])
        if smooth
        else Piecewise()
    )
    names, ends = curve.names(ends_of(curve, coding)), ends_of(curve, coding)
    everyone = np.ones(len(names), dtype=bool)
    return Baseline(names, lambda time: curve.basis(time, ends), everyone, curve.points(ends))


def path_knots(model: Description, coding: Coding) -> list[float]:
    """Where an association, or the path that it reads, is not smooth."""
    knots: list[float] = []
    for marker in model.markers:
        pieces = marker.path.pieces(coding.grid[0], coding.grid[-1])
        own = {knot for term in pieces for _, knot, _ in term if knot is not None}
        for form in marker.associations:
            knots += [knot + form.lag for knot in own]
            knots += knots_of(form.over_time, coding) if form.over_time else ()
    return knots


def cuts_between(knots: Sequence[float], start: float, end: float, span: float) -> np.ndarray:
    """The two ends, the knots between them, and more times where those are far apart."""
    points = np.unique(np.clip([start, *knots, end], start, end))
    points = points[np.diff(points, append=np.inf) > 1e-9 * span]
    parts = [
        np.linspace(a, b, int(np.ceil((b - a) / (_LONGEST * span) - 1e-6)) or 1, endpoint=False)
        for a, b in pairwise(points)
    ]
    return np.concatenate([*parts, [end]])


class TimeBasis:
    """An orthonormal basis for some functions of time, over follow-up.

    Coordinates are scaled so that their mean square is that of the function over time. So a mean
    over the basis is a mean over time, as a mean over a grid's intervals is.

    Attributes
    ----------
    times : array
        The times at which a function must be known for its `coordinates`.
    """

    def __init__(self, functions: Functions, cuts: np.ndarray) -> None:
        edges = np.append(cuts, 2 * cuts[-1] - cuts[0])
        inside = (np.arange(_PER_PIECE) + 0.5) / _PER_PIECE
        self.times = (edges[:-1, None] + np.diff(edges)[:, None] * inside).ravel()
        share = np.append(np.diff(cuts) / (cuts[-1] - cuts[0]), 0).clip(_BEYOND)
        root = np.sqrt(np.repeat(share / _PER_PIECE, _PER_PIECE))[:, None]
        values = root * functions(self.times)
        scale = 1 / np.linalg.norm(values, axis=0).clip(1e-300)
        left, sizes, right = np.linalg.svd(values * scale, full_matrices=False)
        size = int((sizes > _NULL).sum())
        self._functions, self._forth = functions, size**0.5 * (root * left[:, :size]).T
        self._back = scale[:, None] * right[:size].T / sizes[:size] / size**0.5

    def coordinates(
        self, values: Float[np.ndarray, "... times any"]
    ) -> Float[np.ndarray, "... basis any"]:
        """Of functions in the span, from their values at `times`."""
        return self._forth @ values

    def at(
        self,
        time: Float[np.ndarray, "rows subjects"],
        stratum: Int[np.ndarray, " #subjects"] | None = None,
    ) -> Float[np.ndarray, "rows basis subjects"]:
        """The basis at each subject's own times. Only a `StratifiedBasis` depends on the `stratum`.

        A study is in order of event time, so most of a row repeats the time before.
        """
        found, step = (
            np.empty((len(time), self._back.shape[1], time.shape[1])),
            1 + _AT_ONCE // max(time.shape[1], 1),
        )
        for rows in (slice(first, first + step) for first in range(0, len(time), step)):
            own = time[rows].ravel()
            is_new = np.diff(own, prepend=np.nan) != 0
            parts = np.array_split(own[is_new], 1 + is_new.sum() // _AT_ONCE)
            values = np.hstack([self._back.T @ self._functions(part).T for part in parts])
            place = (is_new.cumsum() - 1).reshape(time[rows].shape)
            found[rows] = values.take(place, axis=1).swapaxes(0, 1)
        return found
