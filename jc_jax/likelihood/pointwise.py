"""Each subject's log-likelihood at many draws, for cross-validation by importance sampling."""

from dataclasses import replace
from operator import itemgetter

import jax
import numpy as np

from jc_jax.data.study import Study
from jc_jax.design import Design
from jc_jax.design.markers.working import with_working_values
from jc_jax.design.parameters import UserParameters
from jc_jax.likelihood.coordinates import locate
from jc_jax.likelihood.quadrature.rules import MAX_NODES
from jc_jax.likelihood.quadrature.time_rule import TimeRule
from jc_jax.likelihood.study.likelihood import Likelihood
from jc_jax.runtime.blas import one_blas_thread
from jc_jax.runtime.resources import Resources

_TOLERANCE = 1e-3
"""The most that a finer rule may change one subject's log-likelihood at the draws tried."""
_TRIED = 16
"""About the number of draws at which the rules are compared. They are spread over the chains."""
_MOST_LAG = 3
"""The levels by which the least curved dimensions of a graded rule lag behind the first."""


def subject_log_likelihood(design: Design, study: Study, draws: UserParameters) -> np.ndarray:
    """The log-likelihoods [chains, draws, subjects], with all constants, on the user's scale.

    The nodes are placed once, for the mean of the draws. The rule is refined until the next one
    changes no subject's value at a few of the draws, and then serves for all of them.
    """
    standard = design.to_standard(draws.map(np.concatenate))
    centre = locate(design, jax.tree.map(lambda array: array.mean(axis=0), standard))
    study = replace(
        study, histories=with_working_values(design, study.histories, centre.parameters)
    )
    order = TimeRule.sufficient(design, study, centre.parameters).order
    likelihood = Likelihood.of(design, study, Resources.of(), order)
    by_draw = (jax.tree.map(itemgetter(i), standard) for i in range(len(standard.hazard)))
    points = np.array([locate(design, at, like=centre).x for at in by_draw])
    tried = points[:: max(len(points) // _TRIED, 1)]

    with one_blas_thread():
        quadrature = likelihood.plain_quadrature(refinement=1)
        if not likelihood.integrates_measurements:
            lags = (min(2 * k, _MOST_LAG) for k in range(len(quadrature.lags)))
            quadrature = quadrature._replace(lags=tuple(lags))
        for _ in range(3):
            quadrature = likelihood.at(centre, quadrature).adapted
        values = likelihood.by_subject(tried, centre.layout, quadrature)
        for refinement in range(quadrature.refinement + 1, quadrature.finest(MAX_NODES) + 1):
            finer = likelihood.at(centre, quadrature.at_refinement(refinement)).adapted
            coarse, values = values, likelihood.by_subject(tried, centre.layout, finer)
            if np.abs(values - coarse).max() < _TOLERANCE:
                break
            quadrature = finer
        if len(tried) < len(points):
            values = likelihood.by_subject(points, centre.layout, quadrature)
    return (values + likelihood.change_of_scale).reshape(*draws.hazard.shape[:2], -1)
