"""The interface of a link, which is all that the package knows of one.

On a grid, the hazard h is the chance that a subject who begins an interval event-free has the event
in it. One subject in one interval is a person-period. Building a model must load no JAX, so a link
takes its functions from the `namespace` of the array that it is given.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from jc_jax.runtime.arrays import Array, Float, namespace


class Outcome(NamedTuple):
    """The log-probability ℓ of each person-period, and its first two derivatives in η."""

    log_probability: Float[Array, "..."]
    """ℓ = y log h + (1 − y) log(1 − h), where y is 1 for an event and 0 for none."""
    score: Float[Array, "..."]
    """∂ℓ/∂η"""
    information: Float[Array, "..."]
    """−∂²ℓ/∂η²"""


@dataclass(frozen=True)
class Link(ABC):
    """A link g, which ties the hazard h of an interval to the linear predictor: g(h) = η.

    η = −40 and η = 40 stand in for an infinite baseline, so h must round to 0 and to 1 there.
    """

    words: ClassVar[str]
    """The name of the link in a sentence."""
    scale: ClassVar[str]
    """The scale on which a coefficient is measured, such as 'log odds'."""
    ratio: ClassVar[str | None] = None
    """The name of the column for the exponential of a coefficient, if that is a ratio."""
    steep: ClassVar[bool] = False
    """Whether ℓ falls exponentially in η, so that Newton's method needs a start from nearby."""

    @abstractmethod
    def hazard(self, eta: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        """The inverse link h = g⁻¹(η), in NumPy."""

    @abstractmethod
    def quantile(self, hazard: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        """The link η = g(h), in NumPy."""

    @abstractmethod
    def outcome(self, eta: Float[Array, "..."], failed: Float[Array, "..."]) -> Outcome:
        """Give ℓ and its derivatives, in JAX. `failed` is 1 for an event and 0 for none."""

    def quick_survival(self, eta: Float[Array, "..."]) -> Float[Array, "..."]:
        """The chance 1 − h of surviving an interval, accurate to single precision.

        It serves the many draws behind the limits of a prediction. A link overrides it with a
        closed form to be faster.
        """
        xp = namespace(eta)
        return xp.exp(self.outcome(eta, xp.zeros_like(eta)).log_probability)

    def draw_latent(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        """Draw variables whose distribution function is g⁻¹, for a simulation.

        A draw falls below η with the chance h, and the interval then holds an event.
        """
        return self.quantile(rng.random(shape))
