"""The hazard on a grid: g(hₖ) = ηₖ for a link g, with a row for each interval k."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from jc_jax.links import LINKS, Link, competing
from jc_jax.model.description import Description
from jc_jax.runtime.arrays import Array, Float, contract, namespace
from jc_jax.terms.base import BySubject, Rows
from jc_jax.terms.event import EventDerivatives, EventParameters, EventTerm, Outcomes

_UNROUNDED = np.array([1e-9, 1 - 1e-9])
"""Between these hazards, h(1 − h) keeps enough digits to be divided by."""
_STEP = 1e-4
"""The step in η of the central difference that gives h′."""


@dataclass(frozen=True)
class GridHazard(EventTerm):
    """The likelihood of person-periods, each of which is a binary outcome.

    For the exposure wₖ of interval k, and dₖ = 1 if the event came in it,

        ℓ = Σₖ wₖ [dₖ log hₖ + (1 − dₖ) log(1 − hₖ)].

    Each of several causes has a row for every interval, and `links.competing` joins them.
    """

    link: Link
    causes: int = 1

    @classmethod
    def of(cls, model: Description, link: str | None) -> Self | None:
        return None if link is None else cls(LINKS[link], len(model.causes))

    def log_probability(self, eta: Rows, parameters: EventParameters, seen: Outcomes) -> BySubject:
        if not isinstance(eta, np.ndarray):
            return GridHazard.derivatives(self, eta, parameters, seen).log_probability
        # A link's `outcome` needs JAX, so in NumPy the equation is taken from its hazard.
        any_cause, log_share = competing.pooled(eta, self.causes)
        hazard = self.link.hazard(any_cause).clip(*_UNROUNDED)
        failed = seen.failed.reshape(log_share.shape)
        survived = seen.exposure[: len(hazard)] - failed.sum(axis=0)
        events = (failed * (np.log(hazard) + log_share)).sum(axis=0)
        return (events + survived * np.log1p(-hazard)).sum(axis=0)

    def derivatives(
        self, eta: Rows, parameters: EventParameters, seen: Outcomes
    ) -> EventDerivatives:
        weight = seen.exposure
        value, score, information = competing.outcome(
            self.link, self.causes, eta, seen.failed, weight
        )
        unmoved = namespace(eta).zeros_like(parameters)
        return EventDerivatives(
            contract(value, weight, 0), score * weight, information * weight, unmoved
        )

    def working_residuals(
        self, eta: Rows, parameters: EventParameters, seen: Outcomes
    ) -> tuple[Rows, Rows]:
        """Return w(d − hs)·h′ / [h(1 − h)] and its variance, for each cause's share s.

        h is the hazard of any event. With one cause that is the score. With several it is near the
        score, and still has a mean of zero.
        """
        any_cause, log_share = competing.pooled(eta, self.causes)
        any_cause = any_cause.clip(*self.link.quantile(_UNROUNDED))
        below, above = self.link.hazard(any_cause - _STEP), self.link.hazard(any_cause + _STEP)
        hazard, slope = (above + below) / 2, (above - below) / (2 * _STEP)
        chance = (hazard * np.exp(log_share)).reshape(eta.shape)
        per_event = np.tile(slope / (hazard * (1 - hazard)), (self.causes, 1))
        weight = seen.exposure * per_event
        return weight * (seen.failed - chance), weight * per_event * chance * (1 - chance)

    def conditional_survival(
        self, eta: Rows, parameters: EventParameters, past: Outcomes | None
    ) -> Float[Array, "times subjects"]:
        """Return 1 − hₖ, for the hazard hₖ of an event of any cause."""
        xp = namespace(eta)
        if self.causes > 1:
            eta = competing.pooled(eta, self.causes)[0]
        if eta.dtype == np.float32:
            survival = self.link.quick_survival(eta)
        else:
            survival = xp.exp(self.link.outcome(eta, xp.zeros(())).log_probability)
        return survival if past is None else xp.where(past.exposure[: len(eta)] > 0, 1.0, survival)

    def shares(self, eta: Rows) -> Float[Array, "causes times subjects"]:
        return namespace(eta).exp(competing.pooled(eta, self.causes)[1])

    def start(self, rate: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        return self.link.quantile(np.clip(rate, 1e-6, 0.9))

    @property
    def has_many_rows(self) -> bool:
        return self.causes > 1

    @property
    def pilot(self) -> EventTerm:
        return replace(self, link=LINKS["probit"]) if self.link.steep else self
