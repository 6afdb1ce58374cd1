"""The discrete-time hazard: g(h_k) = η_k in interval k, with a row for each interval."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from jc_jax.links import LINKS, Link, competing
from jc_jax.model.description import Description
from jc_jax.runtime.arrays import Array, Float, contract, namespace
from jc_jax.terms.base import Derivatives, Outcomes, Own, Rows, Term


@dataclass(frozen=True)
class GridHazard(Term):
    """ℓ = Σₖ wₖ [yₖ log hₖ + (1 − yₖ) log(1 − hₖ)], for the exposure w and the event y.

    Several causes have a row each for an interval, which `links.competing` joins.
    """

    link: Link
    causes: int = 1

    @classmethod
    def of(cls, model: Description, link: str | None) -> Self | None:
        return None if link is None else cls(LINKS[link], len(model.causes))

    def log_probability(self, eta: Rows, own: Own, seen: Outcomes) -> Float[Array, " subjects"]:
        return self.derivatives(eta, own, seen).log_probability

    def derivatives(self, eta: Rows, own: Own, seen: Outcomes) -> Derivatives:
        weight = seen.exposure
        value, score, information = competing.outcome(
            self.link, self.causes, eta, seen.failed, weight
        )
        return Derivatives(contract(value, weight, 0), score * weight, information * weight, own)

    def conditional_survival(
        self, eta: Rows, own: Own, past: Outcomes | None
    ) -> Float[Array, "times subjects"]:
        """1 − hₖ"""
        xp = namespace(eta)
        if self.causes > 1:
            eta = competing.pooled(eta, self.causes)[0]
        if eta.dtype == np.float32:
            conditional_survival = self.link.quick_survival(eta)
        else:
            conditional_survival = xp.exp(self.link.outcome(eta, xp.zeros(())).log_probability)
        return (
            conditional_survival
            if past is None
            else xp.where(past.exposure[: len(eta)] > 0, 1.0, conditional_survival)
        )

    def shares(self, eta: Rows) -> Float[Array, "causes times subjects"]:
        return namespace(eta).exp(competing.pooled(eta, self.causes)[1])

    def start(self, rate: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        return self.link.quantile(np.clip(rate, 1e-6, 0.9))

    @property
    def has_many_rows(self) -> bool:
        return self.causes > 1

    @property
    def pilot(self) -> Term:
        return replace(self, link=LINKS["probit"]) if self.link.steep else self
