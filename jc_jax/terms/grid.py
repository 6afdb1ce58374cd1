"""The discrete-time hazard: g(h_k) = η_k in interval k, with a row for each interval."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from jc_jax.arrays import Array, Float, contract, namespace
from jc_jax.links import LINKS, Link
from jc_jax.model.description import Description
from jc_jax.terms.base import Derivatives, Outcomes, Own, Rows, Term


@dataclass(frozen=True)
class GridHazard(Term):
    """ℓ = Σₖ wₖ [yₖ log hₖ + (1 − yₖ) log(1 − hₖ)], for the exposure w and the event y."""

    link: Link

    @classmethod
    def of(cls, model: Description, link: str | None) -> Self | None:
        return None if link is None else cls(LINKS[link])

    def log_probability(self, eta: Rows, own: Own, seen: Outcomes) -> Float[Array, " subjects"]:
        return contract(self.link.outcome(eta, seen.failed).log_probability, seen.exposure, 0)

    def derivatives(self, eta: Rows, own: Own, seen: Outcomes) -> Derivatives:
        value, score, information = self.link.outcome(eta, seen.failed)
        weight = seen.exposure
        return Derivatives(contract(value, weight, 0), score * weight, information * weight, own)

    def passes(self, eta: Rows, own: Own, past: Outcomes | None) -> Float[Array, "times subjects"]:
        """1 − hₖ"""
        xp = namespace(eta)
        if eta.dtype == np.float32:
            passes = self.link.quick_survival(eta)
        else:
            passes = xp.exp(self.link.outcome(eta, xp.zeros(())).log_probability)
        return passes if past is None else xp.where(past.exposure > 0, 1.0, passes)

    def start(self, rate: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        return self.link.quantile(np.clip(rate, 1e-6, 0.9))

    @property
    def pilot(self) -> Term:
        return replace(self, link=LINKS["probit"]) if self.link.steep else self
