"""A term and a link that the package lacks, written by the recipes of docs/architecture.md."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jc_jax.links import LINKS
from jc_jax.links.base import Link, Outcome
from jc_jax.terms.base import Parameter, Term
from jc_jax.terms.grid import GridHazard


@dataclass(frozen=True)
class LogLog(Link):
    """h = exp(−exp(−η)): the complementary log-log, with the two outcomes swapped."""

    words, scale, steep = "log-log", "log-log", True

    def hazard(self, eta):
        return np.exp(-np.exp(-eta))

    def quantile(self, hazard):
        return -np.log(-np.log(hazard))

    def outcome(self, eta, failed):
        value, score, information = LINKS["cloglog"].outcome(-eta, 1 - failed)
        return Outcome(value, -score, information)


@dataclass(frozen=True)
class Cure(Term):
    """A share expit(ψ) never has the event. The rest have the grid's hazard."""

    susceptible: GridHazard
    parameters = (Parameter("log odds of cure", start=-1.0, prior_sd=2.0),)

    @classmethod
    def of(cls, model, link):
        return cls(GridHazard(LINKS[link])) if model.event == "relapse" else None

    def log_probability(self, eta, own, seen):
        rest = self.susceptible.log_probability(eta, own, seen)
        never = (seen.failed * seen.exposure).sum(axis=0) == 0
        return jnp.where(never, jnp.logaddexp(own[0], rest), rest) - jax.nn.softplus(own[0])

    def conditional_survival(self, eta, own, past):
        so_far = 0.0 if past is None else self.susceptible.log_probability(eta, own, past)
        each = self.susceptible.conditional_survival(eta, own, past)
        each = jnp.concatenate([jnp.ones_like(each[:1]), each])
        free = jnp.exp(own[0]) + jnp.exp(so_far).astype(eta.dtype) * each.cumprod(axis=0)
        return free[1:] / free[:-1]

    def start(self, rate):
        return self.susceptible.start(rate)
