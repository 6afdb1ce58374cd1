"""The degrees of freedom that a bootstrap of clusters leaves to each of the hazard's rows."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from jc_jax.data.study import Study
from jc_jax.design import Design
from jc_jax.methods.base import Estimate
from jc_jax.methods.leverage import Leverage, Regressors, cluster_details

RowsByCluster = Callable[[np.ndarray], Iterable[Regressors]]
"""A function that gives the rows of the hazard's regression, given each subject's cluster."""


def with_freedom(estimate: Estimate, design: Design, study: Study, rows: RowsByCluster) -> Estimate:
    """If the study has clusters, add the degrees of freedom that widen the estimate's intervals."""
    if study.cluster is None:
        return estimate
    sizes = np.bincount(study.cluster, study.weights)
    leverage = Leverage(sizes, len(design.hazard.labels), rows(study.cluster))
    freedom = leverage.adjustment(design.hazard.to_user.matrix).freedom
    return replace(estimate, freedom=freedom, details=cluster_details(study, freedom))
