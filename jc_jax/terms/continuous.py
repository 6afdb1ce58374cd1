"""The proportional hazard in continuous time, h(t) = exp η(t), with a row for each time read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.polynomial import legendre

from jc_jax.model.description import Description
from jc_jax.runtime.arrays import Array, Float, contract, namespace, stored
from jc_jax.terms.base import BySubject, Rows
from jc_jax.terms.event import EventDerivatives, EventParameters, EventTerm, Outcomes

ROWS_AHEAD = 4
"""A prediction integrates the hazard over each stretch of time by this many Gauss–Legendre rows.
Where those are too few, it takes shorter stretches."""
LARGEST_LOG_HAZARD = 60.0
"""A log hazard is cut off here. Nobody survives it, and it is finite in single precision."""
_MOST_WRITTEN_OUT = 256
"""A sum of up to this many rows is written out, which XLA vectorises. Thousands overflow its
stack."""
_MOST_EXPECTED = 10.0
"""The checks cut a row's expected events off here. More only shows that the markers alone misjudge
the path of a survivor."""


def _partial_sums() -> list[list[float]]:
    """Return weights that turn a rule's summands wₘhₘ into ∫ h from its first node to the others.

    They integrate the polynomial that passes through the hazard at the rule's nodes.
    """
    nodes, weights = legendre.leggauss(ROWS_AHEAD)
    interpolation = np.linalg.inv(legendre.legvander(nodes, ROWS_AHEAD - 1))
    integrals = legendre.legval(nodes[1:], legendre.legint(interpolation, lbnd=nodes[0]))
    return (integrals.T / weights).tolist()


_SINCE_FIRST_NODE = _partial_sums()


def _sum_of_rows(rows: Rows) -> BySubject:
    return sum(list(rows)) if len(rows) <= _MOST_WRITTEN_OUT else rows.sum(axis=0)


def _at_nodes(rows: Float[Array, "... nodes subjects"]) -> list[Array]:
    return [rows[..., node, :] for node in range(ROWS_AHEAD)]


def _exp(x: Array) -> Array:
    """Compute eˣ. Compiled code does so only once, however many operations read the result."""
    if isinstance(x, np.ndarray):
        return np.exp(x)
    from jc_jax.runtime import special

    return stored(special.exp(x))


@dataclass(frozen=True)
class ContinuousHazard(EventTerm):
    """The likelihood of a counting process whose intensity is exp η(t).

    The cumulative hazard over (a, b] is H(a, b) = Σₙ wₙ exp ηₙ, for the quadrature rows n of that
    time, whose weights w are the exposures. A further row is read at each event, with d = 1. Then

        ℓ = Σₙ dₙηₙ − H(entry, T)                      for follow-up that ends at a known time T,
        ℓ = −H(entry, L) + log[1 − exp(−H(L, R))]      for an event within the window (L, R].

    Each of several causes has rows of its own, in turn, and the sums run over all of them.
    """

    causes: int = 1
    event_rows: int | None = None
    """If it is known that all events lie in the last few rows of each cause, their number."""
    is_poisson = True

    @property
    def has_many_rows(self) -> bool:
        return True

    @classmethod
    def of(cls, model: Description, link: str | None) -> Self | None:
        return cls(len(model.causes)) if link is None else None

    def for_outcomes(self, outcomes: Sequence[Outcomes]) -> Self:
        """Find the rows that hold events. Summing dη over those alone saves a seventh of a fit."""
        has_event = (
            seen.failed.any(axis=1).reshape(self.causes, -1).any(axis=0) for seen in outcomes
        )
        return replace(
            self, event_rows=max(len(np.trim_zeros(rows, "f")) or 1 for rows in has_event)
        )

    def log_probability(self, eta: Rows, parameters: EventParameters, seen: Outcomes) -> BySubject:
        xp = namespace(eta)
        eta = xp.minimum(eta, LARGEST_LOG_HAZARD)
        hazard = xp.exp(eta)
        value = (seen.failed * eta - seen.exposure * hazard).sum(axis=0)
        if seen.window is None:
            return value
        has_window, in_window = seen.window.sum(axis=0) > 0, contract(seen.window, hazard, 0)
        # The floor only acts at nodes that have no weight in the integral.
        chance = -xp.expm1(-xp.maximum(xp.where(has_window, in_window, 1.0), 1e-100))
        return value + xp.where(has_window, xp.log(chance), 0.0)

    def derivatives(
        self, eta: Rows, parameters: EventParameters, seen: Outcomes
    ) -> EventDerivatives:
        """With the expected events μ = w·exp η, the score is d − μ and the information is μ."""
        from jc_jax.runtime import special

        if seen.window is not None:
            return super().derivatives(eta, parameters, seen)
        xp = namespace(eta)
        expected = stored(seen.exposure * special.exp(xp.minimum(eta, LARGEST_LOG_HAZARD)))
        at_events = (seen.failed * eta).reshape(self.causes, -1, eta.shape[-1])
        at_events = at_events[:, -self.event_rows :] if self.event_rows else at_events
        value = _sum_of_rows(at_events.reshape(-1, eta.shape[-1])) - _sum_of_rows(expected)
        return EventDerivatives(value, seen.failed - expected, expected, xp.zeros_like(parameters))

    def working_residuals(
        self, eta: Rows, parameters: EventParameters, seen: Outcomes
    ) -> tuple[Rows, Rows]:
        """Return d − μ and μ. An event in a window is shared among its rows as μ is.

        The window's score is then μ / (exp H − 1), for the sum H of μ over it.
        """
        hazard = np.exp(eta.clip(max=LARGEST_LOG_HAZARD))
        expected = np.minimum(seen.exposure * hazard, _MOST_EXPECTED)
        if seen.window is None:
            return seen.failed - expected, expected
        within = seen.window * hazard
        total = within.sum(axis=0).clip(1e-300, LARGEST_LOG_HAZARD)
        score = seen.failed - expected + within / np.expm1(total)
        # If the event came in the window, the time at risk there was about half of it, or less.
        return score, expected + np.minimum(
            within * (1 / total - 1 / np.expm1(total)).clip(0, 0.5), _MOST_EXPECTED
        )

    def conditional_survival(
        self, eta: Rows, parameters: EventParameters, past: Outcomes | None
    ) -> Float[Array, "times subjects"]:
        """Return exp(−H) over each stretch. Here η includes the log of its row's weight w."""
        hazard = self._summands(eta)
        if past is not None:
            hazard = namespace(eta).where(past.exposure.reshape(hazard.shape) > 0, 0.0, hazard)
        return _exp(-sum(_at_nodes(sum(list(hazard)))))

    def shares(self, eta: Rows) -> Float[Array, "causes times subjects"]:
        """Return each cause's ∫ h_c(t) S(t) dt over a stretch, as a share of their sum.

        Taking shares makes the causes' risks add up exactly to one minus survival.
        """
        xp, hazard = namespace(eta), self._summands(eta)
        (first, *later), all_causes = _at_nodes(hazard), _at_nodes(sum(list(hazard)))
        cumulative = [
            sum(weight * total for weight, total in zip(weights, all_causes, strict=True))
            for weights in _SINCE_FIRST_NODE
        ]
        # A cumulative hazard cannot fall, though its polynomial may where the hazard is very steep.
        survival = [_exp(-xp.maximum(since_first, 0)) for since_first in cumulative]
        risks = stored(first + sum(h * s for h, s in zip(later, survival, strict=True)))
        return risks * stored(1 / sum(list(risks)))

    def _summands(self, eta: Rows) -> Float[Array, "causes stretches nodes subjects"]:
        """Return w·h in each row of a prediction. None is zero, so that every share is defined."""
        hazard = _exp(namespace(eta).clip(eta, -LARGEST_LOG_HAZARD, LARGEST_LOG_HAZARD))
        return hazard.reshape(self.causes, -1, ROWS_AHEAD, eta.shape[-1])

    def start(self, rate: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        return np.log(np.maximum(rate, 1e-6))
