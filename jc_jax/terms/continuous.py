"""The proportional hazard in continuous time, h(t) = exp η(t), with a row for each time read."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from jc_jax.arrays import Array, Float, contract, namespace
from jc_jax.model.description import Description
from jc_jax.terms.base import Derivatives, Outcomes, Own, Rows, Term

ROWS_AHEAD = 4
"""A prediction integrates the hazard over each stretch of time by this many rows."""
_LARGEST = 60.0
"""Of a log hazard. Nobody survives it, and it is finite in single precision."""


@dataclass(frozen=True)
class ContinuousHazard(Term):
    """With the cumulative hazard H(a, b) = Σₙ wₙ exp ηₙ over the quadrature rows n of (a, b],

    ℓ = d·η(T) − H(entry, T)                       for an exact or a censored time T,
    ℓ = −H(entry, L) + log[1 − exp(−H(L, R))]      for an event in the window (L, R].
    """

    is_poisson = True

    @classmethod
    def of(cls, model: Description, link: str | None) -> Self | None:
        return cls() if link is None else None

    def log_probability(self, eta: Rows, own: Own, seen: Outcomes) -> Float[Array, " subjects"]:
        xp = namespace(eta)
        eta = xp.minimum(eta, _LARGEST)
        hazard = xp.exp(eta)
        value = (seen.failed * eta - seen.exposure * hazard).sum(axis=0)
        if seen.window is None:
            return value
        has_window, within = seen.window.sum(axis=0) > 0, contract(seen.window, hazard, 0)
        # The floor only acts at nodes that have no weight in the integral.
        chance = -xp.expm1(-xp.maximum(xp.where(has_window, within, 1.0), 1e-100))
        return value + xp.where(has_window, xp.log(chance), 0.0)

    def derivatives(self, eta: Rows, own: Own, seen: Outcomes) -> Derivatives:
        """With μ = w·exp η, the score is d − μ, and the event's row is the last."""
        if seen.window is not None:
            return super().derivatives(eta, own, seen)
        expected = seen.exposure * namespace(eta).exp(namespace(eta).minimum(eta, _LARGEST))
        value = seen.failed[-1] * eta[-1] - sum(list(expected))
        return Derivatives(value, seen.failed - expected, expected, own)

    def passes(self, eta: Rows, own: Own, past: Outcomes | None) -> Float[Array, "times subjects"]:
        """exp(−H) over each stretch. Here η has the log of each row's quadrature weight in it."""
        xp = namespace(eta)
        hazard = xp.exp(xp.minimum(eta, _LARGEST))
        if past is not None:
            hazard = xp.where(past.exposure > 0, 0.0, hazard)
        return xp.exp(-sum(hazard[row::ROWS_AHEAD] for row in range(ROWS_AHEAD)))

    def start(self, rate: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        return np.log(np.maximum(rate, 1e-6))
