"""The parts of a hazard's η that are not linear in the random effects.

A part reads one quantity x from a marker's path, such as its true value, and adds

    w · (a₀ + a₁(x − c) + Σₘ aₘ atom(x − κₘ))

to each row of one cause. The a are linear in the hazard's coefficients θ, and `design.shapes` has
the centre c and the knots κ. The factor w is 1, or a covariate, or a function of time, or another
marker's true value. Both x and w are linear in a path's coefficients, so each is given by a basis.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from jc_jax.families import Family
from jc_jax.families.functions import capped_exp
from jc_jax.runtime.arrays import Array, Float, namespace, stored
from jc_jax.terms.base import MOST_ROWS, MarkerPath, Psi, Rows
from jc_jax.terms.parameters import entries_at

PathBasis = Float[Array, "rows 1+size subjects"]
"""This times (1, a marker's path) is what is read from it in each of the hazard's rows."""
Numbers = Float[Array, "numbers subjects"]


def _hinge(distance: Array) -> Array:
    if isinstance(distance, np.ndarray):
        return np.maximum(distance, 0.0)
    return namespace(distance).where(distance > 0, distance, 0.0)


def _cube(distance: Array) -> Array:
    beyond = _hinge(distance)
    return beyond * beyond * beyond  # NumPy takes ten times as long over a power of 3.


def _expit(distance: Array) -> Array:
    return 1 / (1 + capped_exp(-distance))


ATOMS: dict[str, Callable[[Array], Array]] = {
    "square": lambda distance: distance**2,
    "hinge": _hinge,
    "cube": _cube,
    "expit": _expit,
    "exp": capped_exp,
}
"""The functions of the distance from a knot, of which every shape is a sum."""


def read(basis: PathBasis, path: Rows | None) -> Rows:
    """Return what a basis reads from a marker's path. With no path, it has a constant alone."""
    if path is None:
        return basis[:, 0]
    return sum(
        (basis[:, k] * _in_rows(value, len(basis)) for k, value in enumerate(path, 1)), basis[:, 0]
    )


def _in_rows(values: Float[Array, " subjects"], rows: int) -> Rows:
    """Repeat some values in each row, so that their gradient is a sum that XLA vectorises."""
    if isinstance(values, np.ndarray) or rows > MOST_ROWS:
        return values
    return namespace(values).stack([values] * rows)


@dataclass(frozen=True)
class NonlinearPart:
    """The form of one part. Its a and its knots are numbers, so that fits share compiled code."""

    cause: int
    path: MarkerPath
    atom: str
    knots: int
    has_factor: bool = False
    """Whether w is anything but 1. Its basis then follows that of x."""
    partner: MarkerPath | None = None
    """The marker whose true value is in w, if any is."""
    thresholds: tuple[Family, range] | None = None
    """If the knots are an ordinal marker's thresholds, its family and where those stand in ψ."""

    @property
    def reads(self) -> tuple[MarkerPath, ...]:
        """The paths on which the part depends."""
        return (self.path,) if self.partner is None else (self.path, self.partner)

    @property
    def size(self) -> int:
        """The count of its numbers, which are the a, then c, and then the κ."""
        return 3 + 2 * self.knots

    def with_thresholds(self, numbers: Numbers, psi: Psi) -> Numbers:
        """Put any fitted thresholds in the place of the knots. The first threshold is zero."""
        if self.thresholds is None:
            return numbers
        family, places = self.thresholds
        fitted = family.from_free(entries_at(psi, places))
        return namespace(numbers).concatenate([numbers[: -len(places)], fitted])

    def value(self, paths: Iterator[Rows], bases: Iterator[PathBasis], numbers: Numbers) -> Rows:
        """Return what the part adds to its cause's rows, from the next of the paths and bases."""
        (constant, slope, *weights), knots = numbers[: 2 + self.knots], numbers[2 + self.knots :]
        if self.thresholds is None and not isinstance(knots, np.ndarray):
            from jax.lax import stop_gradient

            knots = stop_gradient(knots)  # They never move, so their scores would be wasted work.
        x = stored(read(next(bases), next(paths)))
        constant, slope, *weights = (_in_rows(a, len(x)) for a in (constant, slope, *weights))
        total = constant + slope * (x - knots[0])
        for weight, knot in zip(weights, knots[1:], strict=True):
            total = total + weight * ATOMS[self.atom](x - knot)
        total = stored(total)
        if not self.has_factor:
            return total
        return total * read(next(bases), self.partner and next(paths))
