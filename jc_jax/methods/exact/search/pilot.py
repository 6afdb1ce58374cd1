"""A rough fit that settles the working values, which then stay as they are for the whole search."""

from dataclasses import replace

import numpy as np

from jc_jax.design.hazard.timeline import ORDERS, observe
from jc_jax.design.markers.working import matched
from jc_jax.design.parameters import StandardParameters
from jc_jax.likelihood.coordinates import Position, locate
from jc_jax.likelihood.study.likelihood import Likelihood
from jc_jax.methods.exact.search import curvature
from jc_jax.methods.exact.search.spikes import refuse_spikes

_ROUNDS, _STEPS = 10, 12
_GAIN = 15.0
"""For 300 subjects. After a round that gains less, the next would gain next to nothing."""


def matching(likelihood: Likelihood, at: StandardParameters, order: int = ORDERS[0]) -> Likelihood:
    """The same likelihood, with the working values that suit some parameters."""
    design, study = likelihood.design, likelihood.study
    study = replace(study, histories=matched(design, study.histories, at))
    other = Likelihood(design, study, observe(design, study, order), likelihood.resources)
    return other.penalised(likelihood.shrinkage)


def pilot(likelihood: Likelihood, position: Position) -> tuple[Likelihood, Position]:
    """Take turns at matching the working values and at maximising by the coarsest rule."""
    if not likelihood.cohort.values:
        return likelihood, position
    best, value = (likelihood, position), -np.inf
    for _ in range(_ROUNDS):
        likelihood = matching(likelihood, position.parameters)
        own = likelihood.weighted(np.ones(likelihood.subjects))
        state = own.at(position, own.at(position, own.plain_nodes()).adapted)
        # Only what is still gained once the nodes have followed is real.
        if not (gain := state.evaluation.log_likelihood - value) > 0:
            break
        best, value = (likelihood, position), state.evaluation.log_likelihood
        if gain < _GAIN * max(1, likelihood.subjects / 300):
            break
        preconditioner = curvature.precondition(own, position, state.evaluation)
        ended = own.maximise(position, state.nodes, preconditioner, _STEPS)
        position = locate(likelihood.design, ended.position.parameters)
        refuse_spikes(likelihood, position.parameters)
    return best
