"""All that the package knows of a link, as one record.

Building a model loads no JAX, so a link takes its functions from the array that it is given.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from jc_jax.runtime.arrays import Array, Float, namespace


class Outcome(NamedTuple):
    """ℓ = log[h^y (1 − h)^(1 − y)] for the outcome y of each person-period, and its derivatives."""

    log_probability: Float[Array, "..."]
    score: Float[Array, "..."]
    """∂ℓ/∂η"""
    information: Float[Array, "..."]
    """−∂²ℓ/∂η²"""


@dataclass(frozen=True)
class Link(ABC):
    """g in g(h) = η. At η = ∓40, which stands in for ∓∞, h must round to 0 and to 1."""

    words: ClassVar[str]
    """What a sentence calls it."""
    scale: ClassVar[str]
    """What a coefficient measures."""
    ratio: ClassVar[str | None] = None
    """The column for the exponential of a coefficient, if that is a ratio."""
    steep: ClassVar[bool] = False
    """Whether ℓ falls exponentially in η, so that Newton's method needs a start from nearby."""

    @abstractmethod
    def hazard(self, eta: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        """g⁻¹(η), in NumPy."""

    @abstractmethod
    def quantile(self, hazard: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        """g(h), in NumPy."""

    @abstractmethod
    def outcome(self, eta: Float[Array, "..."], failed: Float[Array, "..."]) -> Outcome:
        """Evaluate person-periods, in JAX. `failed` is 1 for an event and 0 for none."""

    def quick_survival(self, eta: Float[Array, "..."]) -> Float[Array, "..."]:
        """1 − h in single precision, for the limits of a prediction. A closed form is faster."""
        xp = namespace(eta)
        return xp.exp(self.outcome(eta, xp.zeros_like(eta)).log_probability)

    def threshold(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        """Draws whose distribution function is g⁻¹. An event is a draw that falls below η."""
        return self.quantile(rng.random(shape))
