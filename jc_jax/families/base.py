"""All that the package knows of a family of measurements, as one record.

Everything is on the user's scale: x is the true value on the scale of the link, and y the
measurement, which for a category is its position from 0. Building a model loads no JAX, so a
family takes its functions from the array that it is given.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from jc_jax.runtime.arrays import Array, Float

Rows = Float[Array, "... visits subjects"]
Own = Float[Array, "own #subjects"]
"""The family's own parameters."""

LARGEST = 200.0
"""Of an exponent, whose square is then finite too."""
TINY = 1e-10
"""Added to a square, so that a size or the degrees of freedom stay finite."""


class Prepared(NamedTuple):
    """What log p(y | x) needs that is the same for every x, and so for every quadrature node."""

    constant: Rows | float
    settings: tuple[Array, ...]


@dataclass(frozen=True)
class Family(ABC):
    """log p(y | x) = constant + kernel(x)."""

    words: ClassVar[str]
    """What a methods section says of the measurements."""
    scale: ClassVar[str] = ""
    """That of the true path, if it is not the measured one."""
    noise: ClassVar[str | None] = None
    """The row of the tidy table that holds σ, if the family has one."""
    parameter: ClassVar[str | None] = None
    """The rows that hold its own parameters."""
    power: ClassVar[float] = 1.0
    """A search moves a positive parameter to this power, where its boundary is a plain zero."""
    has_levels: ClassVar[bool] = False
    has_modes: ClassVar[bool] = False
    """Whether a subject's random effects may have several modes, as when two values conflict."""

    @abstractmethod
    def prepare(self, y: Rows, side: Rows, own: Own, sd: Array) -> Prepared:
        """`side` is −1 or 1 where y is a limit, and the measurement lies below or above it."""

    @abstractmethod
    def kernel(self, x: Rows, *settings: Array) -> Rows:
        """The part of log p(y | x) that depends on x."""

    @abstractmethod
    def below(self, x: np.ndarray, y: np.ndarray, own: np.ndarray, sd: float) -> np.ndarray:
        """Pr(Y ≤ y | x)"""

    @abstractmethod
    def draw(
        self, rng: np.random.Generator, x: np.ndarray, own: np.ndarray, sd: float
    ) -> np.ndarray:
        """A measurement for each true value."""

    def mean(self, x: np.ndarray, own: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """E(Y | x), in which each level counts as its score."""
        return x

    def working(
        self, y: np.ndarray, own: np.ndarray, scale: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """A rough x for each y, and its weight on the standard scale. They start a search."""
        return y, np.ones(len(y))

    def standard(self, mean: float, sd: float) -> tuple[float, float]:
        """The centre and the unit of the true values, from the mean and SD of the measured ones."""
        return mean, sd

    def steepness(self, *settings: np.ndarray) -> np.ndarray | float:
        """About how many units of a probit a unit of x is. It sets the nodes of a prediction."""
        return 1.0

    def start(self, y: np.ndarray) -> np.ndarray:
        """The own parameters with which a search starts."""
        return np.zeros(0)

    def from_free(self, free: Own) -> Own:
        """The own parameters, from numbers of either sign."""
        return (free**2 + TINY) ** (0.5 / self.power)

    def to_free(self, own: np.ndarray) -> np.ndarray:
        """Undo `from_free`."""
        return np.sqrt((own ** (2 * self.power) - TINY).clip(0))

    @property
    def is_discrete(self) -> bool:
        """Whether the measurements are whole numbers, or categories."""
        return self.noise is None

    def log_density(
        self, x: np.ndarray, y: np.ndarray, side: np.ndarray, own: np.ndarray, sd: float
    ) -> np.ndarray:
        """log p(y | x), in NumPy."""
        constant, settings = self.prepare(y, side, own, np.asarray(sd))
        return constant + self.kernel(x, *settings)
