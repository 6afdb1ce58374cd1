"""Each subject's log-likelihood at many draws, for cross-validation by importance sampling."""

from dataclasses import replace
from operator import itemgetter

import jax
import numpy as np

from jc_jax.data.study import Study
from jc_jax.design import Design
from jc_jax.design.hazard.timeline import ORDERS, observe
from jc_jax.design.markers.working import matched
from jc_jax.design.parameters import UserParameters
from jc_jax.likelihood.coordinates import locate
from jc_jax.likelihood.quadrature import rules as quadrature
from jc_jax.likelihood.study.likelihood import Likelihood
from jc_jax.methods.exact.search.time_rule import finer_order
from jc_jax.runtime.blas import one_blas_thread
from jc_jax.runtime.resources import Resources

_TOLERANCE = 1e-3
"""The most that a finer rule may change one subject's log-likelihood at the draws tried."""
_TRIED = 16
"""Draws at which the rules are compared, spread over the chains."""
_MOST_LAG = 3
"""Of the dimensions of a graded rule that bend least."""


def subject_log_likelihood(design: Design, study: Study, draws: UserParameters) -> np.ndarray:
    """[chains, draws, subjects], with all constants, on the user's scale."""
    every = design.to_standard(draws.map(np.concatenate))
    centre = locate(design, jax.tree.map(lambda a: a.mean(axis=0), every))
    study = replace(study, histories=matched(design, study.histories, centre.parameters))
    order, _ = finer_order(design, study, centre.parameters, ORDERS[0])
    likelihood = Likelihood(design, study, observe(design, study, order), Resources.of())
    each = (jax.tree.map(itemgetter(i), every) for i in range(len(every.hazard)))
    points = np.array([locate(design, at, centre).x for at in each])
    tried = points[:: max(len(points) // _TRIED, 1)]

    with one_blas_thread():
        nodes = likelihood.plain_nodes(refinement=1)
        if likelihood.needs is None:
            lags = (min(2 * k, _MOST_LAG) for k in range(len(nodes.lags)))
            nodes = nodes._replace(lags=tuple(lags))
        for _ in range(3):
            nodes = likelihood.at(centre, nodes).adapted
        values = likelihood.by_subject(tried, centre.layout, nodes)
        for refinement in range(nodes.refinement + 1, nodes.top(quadrature.MAX_NODES) + 1):
            finer = likelihood.at(centre, nodes._replace(refinement=refinement)).adapted
            coarse, values = values, likelihood.by_subject(tried, centre.layout, finer)
            if np.abs(values - coarse).max() < _TOLERANCE:
                break
            nodes = finer
        if len(tried) < len(points):
            values = likelihood.by_subject(points, centre.layout, nodes)
    return (values + likelihood.change_of_scale).reshape(*draws.hazard.shape[:2], -1)
