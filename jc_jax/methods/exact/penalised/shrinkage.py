"""A penalty on the hazard's standard coefficients θ."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_FROZEN = 1e12
"""A lasso this strong keeps every association at zero."""
_ANCHORED = 0.1
"""The information of a tenth of an event."""


class Shrinkage(NamedTuple):
    """For βⱼ = scaleⱼ·θⱼ of each association: strength·Σⱼ [mixture·|βⱼ| + (1 − mixture)·βⱼ²/2]."""

    scale: Float[np.ndarray, " associations"]
    mixture: float
    strength: float
    anchor: Float[np.ndarray, " others"] | None = None
    """If given, the other coefficients are drawn toward it, just enough to keep them finite."""

    @classmethod
    def at_zero(cls, associations: int) -> "Shrinkage":
        """What is left is the markers' model, and a hazard that does not see them."""
        return cls(np.ones(associations), 1.0, _FROZEN)

    @property
    def lasso(self) -> Float[np.ndarray, " associations"]:
        """The weight of each |θⱼ|."""
        return self.strength * self.mixture * self.scale

    @property
    def ridge(self) -> Float[np.ndarray, " associations"]:
        """The weight of each θⱼ²/2."""
        return self.strength * (1 - self.mixture) * self.scale**2

    def smooth(self, x: Float[np.ndarray, " free"]) -> tuple[float, Float[np.ndarray, " free"]]:
        """All but the lasso, with its gradient, for a vector that starts with θ."""
        first, slope = len(self.scale), np.zeros(len(x))
        slope[:first] = self.ridge * x[:first]
        value = slope @ x / 2
        if self.anchor is not None:
            away = x[first : first + len(self.anchor)] - self.anchor
            slope[first : first + len(away)] = _ANCHORED * away
            value += _ANCHORED * away @ away / 2
        return float(value), slope
