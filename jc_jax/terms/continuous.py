"""The proportional hazard in continuous time, h(t) = exp η(t), with a row for each time read."""

from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Self

import numpy as np
from numpy.polynomial import legendre

from jc_jax.model.description import Description
from jc_jax.runtime.arrays import Array, Float, contract, namespace, stored
from jc_jax.terms.base import Derivatives, Outcomes, Own, Rows, Term

ROWS_AHEAD = 4
"""A prediction integrates the hazard over each stretch of time by this many rows."""
_LARGEST = 60.0
"""Of a log hazard. Nobody survives it, and it is finite in single precision."""
_MOST_WRITTEN_OUT = 256
"""Rows whose sum is written term by term, which XLA vectorises. Thousands overflow its stack."""


def _partial_sums() -> list[list[float]]:
    """Weights that turn the terms wₘhₘ of a rule into ∫ h from its first node to each other."""
    nodes, weights = legendre.leggauss(ROWS_AHEAD)
    through = np.linalg.inv(legendre.legvander(nodes, ROWS_AHEAD - 1))
    return (
        legendre.legval(nodes[1:], legendre.legint(through, lbnd=nodes[0])).T / weights
    ).tolist()


_SINCE_FIRST = _partial_sums()


@dataclass(frozen=True)
class ContinuousHazard(Term):
    """With the cumulative hazard H(a, b) = Σₙ wₙ exp ηₙ over the quadrature rows n of (a, b],

    ℓ = d·η(T) − H(entry, T)                       for an exact or a censored time T,
    ℓ = −H(entry, L) + log[1 − exp(−H(L, R))]      for an event in the window (L, R].

    With several causes, H adds up over all their rows, and η(T) is that of the cause that came.
    """

    causes: int = 1
    is_poisson = True

    @property
    def has_many_rows(self) -> bool:
        return True

    @classmethod
    def of(cls, model: Description, link: str | None) -> Self | None:
        return cls(len(model.causes)) if link is None else None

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
        """With μ = w·exp η, the score is d − μ, and the event's row is each cause's last."""
        from jc_jax.runtime import special

        if seen.window is not None:
            return super().derivatives(eta, own, seen)
        expected = stored(seen.exposure * special.exp(namespace(eta).minimum(eta, _LARGEST)))
        last = slice(len(eta) // self.causes - 1, None, len(eta) // self.causes)
        value = contract(seen.failed[last], eta[last], 0)
        value -= sum(list(expected)) if len(expected) <= _MOST_WRITTEN_OUT else expected.sum(axis=0)
        return Derivatives(value, seen.failed - expected, expected, own)

    def conditional_survival(
        self, eta: Rows, own: Own, past: Outcomes | None
    ) -> Float[Array, "times subjects"]:
        """exp(−H) over each stretch. Here η has the log of each row's quadrature weight in it."""
        xp = namespace(eta)
        hazard = xp.exp(xp.minimum(eta, _LARGEST))
        if past is not None:
            hazard = xp.where(past.exposure > 0, 0.0, hazard)
        hazard = reduce(add, hazard.reshape(self.causes, -1, eta.shape[-1]))
        return xp.exp(-sum(hazard[row::ROWS_AHEAD] for row in range(ROWS_AHEAD)))

    def shares(self, eta: Rows) -> Float[Array, "causes times subjects"]:
        """∫ h_c S over a stretch, as a share of its sum over the causes, so that risks add up."""
        xp, causes = namespace(eta), self.causes
        hazard = xp.exp(xp.clip(eta, -_LARGEST, _LARGEST)).reshape(causes, -1, eta.shape[-1])
        nodes = [hazard[:, row::ROWS_AHEAD] for row in range(ROWS_AHEAD)]
        totals = [sum(list(node)) for node in nodes]
        # H from the first node to each other. It cannot fall, however steep the hazard is.
        later = [sum(a * h for a, h in zip(row, totals, strict=True)) for row in _SINCE_FIRST]
        risks = nodes[0] + sum(
            node * xp.exp(-xp.maximum(since, 0))
            for node, since in zip(nodes[1:], later, strict=True)
        )
        return risks / sum(list(risks))

    def start(self, rate: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        return np.log(np.maximum(rate, 1e-6))
