"""A rough fit that settles the working values, which then stay as they are for the whole search.

A measurement that is censored or not normal enters the normal part of the likelihood by a working
value, and the integrand corrects for that exactly. So the likelihood does not depend on the working
values, but the better they suit the parameters, the fewer nodes its integral needs.
"""

from dataclasses import replace

import numpy as np

from jc_jax.design.markers.working import with_working_values
from jc_jax.design.parameters import StandardParameters
from jc_jax.likelihood.coordinates import Position, locate
from jc_jax.likelihood.study.likelihood import Likelihood
from jc_jax.methods.exact.search.objective import NO_PENALTY, ElasticNet, Objective
from jc_jax.methods.exact.search.optimiser import maximise
from jc_jax.methods.exact.search.preconditioner import precondition
from jc_jax.methods.exact.search.spikes import refuse_spikes

_ROUNDS, _STEPS = 10, 12
_GAIN = 15.0
"""After a round that gains less than this for 300 subjects, the next would gain next to nothing."""


def matching(likelihood: Likelihood, at: StandardParameters) -> Likelihood:
    """The study's likelihood with the working values that suit some parameters."""
    design, study = likelihood.design, likelihood.study
    study = replace(study, histories=with_working_values(design, study.histories, at))
    return Likelihood.of(design, study, likelihood.resources)


def pilot(
    likelihood: Likelihood, position: Position, penalty: ElasticNet = NO_PENALTY
) -> tuple[Likelihood, Position]:
    """Take turns at matching the working values and at maximising by the coarsest rule."""
    if not likelihood.integrates_measurements:
        return likelihood, position
    best, best_value = (likelihood, position), -np.inf
    for _ in range(_ROUNDS):
        likelihood = matching(likelihood, position.parameters)
        objective = Objective(everyone := likelihood.weighted(), penalty)
        point = everyone.at(position, everyone.at(position, everyone.plain_quadrature()).adapted)
        # Only what is still gained once the nodes have followed is real.
        if not (gain := point.log_likelihood - best_value) > 0:
            break
        best, best_value = (likelihood, position), point.log_likelihood
        if gain < _GAIN * max(1, likelihood.subjects / 300):
            break
        preconditioner = precondition(objective, position, point.evaluation)
        ascent = maximise(objective, point, preconditioner, _STEPS)
        position = locate(likelihood.design, ascent.point.position.parameters)
        refuse_spikes(likelihood, position.parameters)
    return best
