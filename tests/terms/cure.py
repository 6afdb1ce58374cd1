"""A term and a link that the package lacks, written by the recipes of docs/architecture.md."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jc_jax.links import LINKS
from jc_jax.links.base import Link, Outcome
from jc_jax.terms.event import EventTerm
from jc_jax.terms.grid import GridHazard
from jc_jax.terms.parameters import DefaultPrior, ParameterBlock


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
class Cure(EventTerm):
    """A share expit(ψ) never has the event. The rest have the grid's hazard."""

    susceptible: GridHazard
    parameters = (
        ParameterBlock(
            "event_parameter", ["log odds of cure"], DefaultPrior("Normal", (-1.0, 2.0)), start=-1.0
        ),
    )

    @classmethod
    def of(cls, model, link):
        return cls(GridHazard(LINKS[link])) if model.event == "relapse" else None

    def log_probability(self, eta, parameters, seen):
        rest = self.susceptible.log_probability(eta, parameters, seen)
        never = (seen.failed * seen.exposure).sum(axis=0) == 0
        return jnp.where(never, jnp.logaddexp(parameters[0], rest), rest) - jax.nn.softplus(
            parameters[0]
        )

    def conditional_survival(self, eta, parameters, past):
        so_far = 0.0 if past is None else self.susceptible.log_probability(eta, parameters, past)
        each = self.susceptible.conditional_survival(eta, parameters, past)
        each = jnp.concatenate([jnp.ones_like(each[:1]), each])
        free = jnp.exp(parameters[0]) + jnp.exp(so_far).astype(eta.dtype) * each.cumprod(axis=0)
        return free[1:] / free[:-1]

    def start(self, rate):
        return self.susceptible.start(rate)
