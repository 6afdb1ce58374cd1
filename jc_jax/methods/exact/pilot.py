"""A rough fit that settles the working values, which then stay as they are for the whole search."""

from dataclasses import replace

import numpy as np

from jc_jax.design.parameters import Standard
from jc_jax.design.timeline import ORDERS, observe
from jc_jax.design.working import matched
from jc_jax.methods.exact import curvature
from jc_jax.methods.exact.coordinates import Position, locate
from jc_jax.methods.exact.likelihood import Likelihood

_ROUNDS, _STEPS = 10, 12
_GAIN = 2.0
"""A round that gains less has moved no parameter by more than two standard errors."""


def matching(likelihood: Likelihood, at: Standard, order: int = ORDERS[0]) -> Likelihood:
    """The same likelihood, with the working values that suit some parameters."""
    design, study = likelihood.design, likelihood.study
    study = replace(study, histories=matched(design, study.histories, at))
    return Likelihood(design, study, observe(design, study, order), likelihood.resources)


def pilot(likelihood: Likelihood, position: Position) -> tuple[Likelihood, Position]:
    """Take turns at matching the working values and at maximising by the coarsest rule."""
    if not likelihood.cohort.values:
        return likelihood, position
    for _ in range(_ROUNDS):
        likelihood = matching(likelihood, position.parameters)
        own = likelihood.weighted(np.ones(likelihood.subjects))
        before = own.at(position, own.at(position, own.plain_nodes()).adapted)
        preconditioner = curvature.precondition(own, position, before.evaluation)
        state = own.maximise(position, before.nodes, preconditioner, _STEPS)
        gain = state.evaluation.log_likelihood - before.evaluation.log_likelihood
        if not np.isfinite(gain):
            break
        position = locate(likelihood.design, state.position.parameters)
        if gain < _GAIN:
            break
    return matching(likelihood, position.parameters), position
