"""Associations that are finite, yet so large that the marker all but decides the event."""

from dataclasses import replace

import numpy as np

from jc_jax.design import Design
from jc_jax.methods.base import Estimate
from jc_jax.text import listing

_STEP = np.array([0.05, 0.95])
"""No sound association takes the hazard from the one to the other in one SD."""


def flag_extremes(design: Design, estimate: Estimate) -> Estimate:
    """Mark each association for which one SD between subjects is a step larger than that."""
    hazard, standard = design.hazard, design.to_standard(estimate.parameters)
    rows, spread = hazard.associations, np.ones(len(hazard.features))
    if standard.markers is not None:
        loadings = [own.loading[own.associations] for own in hazard.causes]
        variances = [np.vecdot(own @ standard.markers.covariance, own).mean(1) for own in loadings]
        spread = np.sqrt(np.concatenate(variances).clip(0))
    large = np.abs(standard.hazard[rows]) * spread > np.ptp(hazard.link.quantile(_STEP))
    found = np.flatnonzero(large & (estimate.parameters.limit[rows] == 0)).tolist()
    if not found:
        return estimate
    warning = (
        f"The association of {listing([hazard.labels[j].key for j in found])} is so large that "
        "one SD takes the hazard from under 5% to over 95%. Either the events are nearly "
        "separated, or markers that are almost collinear cancel each other, so its size is not "
        "to be trusted. Check that no marker records the event itself, and fit fewer markers."
    )
    flags = dict(estimate.flags)
    flags |= {j: "; ".join(filter(None, ["near separation", flags.get(j)])) for j in found}
    return replace(estimate, flags=flags, warnings=(*estimate.warnings, warning))
