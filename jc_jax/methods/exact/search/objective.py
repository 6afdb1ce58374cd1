"""What a search maximises: the log-likelihood, less any penalty on the associations."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jc_jax.likelihood.study.likelihood import Likelihood
from jc_jax.runtime.progress import stage

_FROZEN = 1e12
"""A lasso of this strength keeps every association at zero."""
_ANCHORED = 0.1
"""The precision with which a coefficient is drawn to its anchor: that of a tenth of an event."""


class ElasticNet(NamedTuple):
    """The penalty strength·Σⱼ [mixture·|βⱼ| + (1 − mixture)·βⱼ²/2], where βⱼ = scaleⱼ·θⱼ.

    The sum is over the associations, which come first among the hazard's coefficients θ.
    """

    scale: Float[np.ndarray, " associations"]
    mixture: float
    strength: float
    anchor: Float[np.ndarray, " others"] | None = None
    """If given, the other coefficients are drawn toward it, just enough to keep them finite."""

    @classmethod
    def at_zero(cls, associations: int) -> "ElasticNet":
        """The penalty that keeps every association at zero, so that the hazard sees no marker."""
        return cls(np.ones(associations), 1.0, _FROZEN)

    @property
    def size(self) -> int:
        """The number of penalised coefficients."""
        return len(self.scale)

    @property
    def lasso(self) -> Float[np.ndarray, " associations"]:
        """The weight of each |θⱼ|."""
        return self.strength * self.mixture * self.scale

    @property
    def ridge(self) -> Float[np.ndarray, " associations"]:
        """The weight of each θⱼ²/2."""
        return self.strength * (1 - self.mixture) * self.scale**2

    def smooth(self, x: Float[np.ndarray, " free"]) -> tuple[float, Float[np.ndarray, " free"]]:
        """The penalty without its lasso, and the gradient of that, at a free vector."""
        count, gradient = self.size, np.zeros(len(x))
        gradient[:count] = self.ridge * x[:count]
        value = gradient @ x / 2
        if self.anchor is not None:
            away = x[count : count + len(self.anchor)] - self.anchor
            gradient[count : count + len(away)] = _ANCHORED * away
            value += _ANCHORED * away @ away / 2
        return float(value), gradient


NO_PENALTY = ElasticNet(np.zeros(0), 0.0, 0.0)


class Objective(NamedTuple):
    """A likelihood, and the penalty under which it is maximised."""

    likelihood: Likelihood
    penalty: ElasticNet = NO_PENALTY

    @property
    def is_penalised(self) -> bool:
        """Whether there is a penalty. With one, the associations stay finite."""
        return self.penalty.size > 0

    @property
    def is_large(self) -> bool:
        """Whether it has factors or a penalty, and so may be too large for dense algebra."""
        return self.is_penalised or self.likelihood.design.model.factors is not None

    def report(self, doing: str) -> None:
        """Name the stage in the status line, unless this likelihood is one of many."""
        if not self.likelihood.is_one_of_many:
            stage(doing)
