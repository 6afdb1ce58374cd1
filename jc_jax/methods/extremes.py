"""Associations that are finite, yet so large that the marker all but decides the event."""

from dataclasses import replace
from itertools import product

import numpy as np

from jc_jax.data.study import Histories
from jc_jax.data.validate.derived import are_one_measurement
from jc_jax.design import Design
from jc_jax.design.hazard.matrices import HazardDesign
from jc_jax.design.markers.covariance import Covariance, variances
from jc_jax.guards.text import listing
from jc_jax.methods.base import Estimate

_STEP = np.array([0.05, 0.95])
"""No sound association takes the hazard from the one to the other in one SD."""


def flag_extremes(design: Design, estimate: Estimate, histories: Histories) -> Estimate:
    """Mark each association for which one SD between subjects is a step larger than that."""
    hazard, standard = design.hazard, design.to_standard(estimate.parameters)
    rows, spread = hazard.associations, np.ones(len(hazard.features))
    if standard.markers is not None:
        spread = between_subjects(design, standard.markers.covariance)
    large = np.abs(standard.hazard[rows]) * spread > np.ptp(hazard.link.quantile(_STEP))
    found = np.flatnonzero(large & (estimate.parameters.limit[rows] == 0)).tolist()
    if not found:
        return estimate
    warning = (
        f"The association of {listing([hazard.labels[j].key for j in found])} is so large that "
        "one SD takes the hazard from under 5% to over 95%. The events are nearly separated, or "
        "similar markers cancel each other, so its size is not to be trusted. Check that no marker "
        "records the event itself, and fit fewer markers."
    )
    flags = dict(estimate.flags)
    flags |= {j: "; ".join(filter(None, ["near separation", flags.get(j)])) for j in found}
    series = histories.measurements
    large_markers = {p for j in found for p in hazard.features[j].markers}
    pairs = product(large_markers, range(len(series)))
    if any("size not bounded" in flag for flag in estimate.flags.values()) or any(
        p != q and are_one_measurement(series[p], series[q]) for p, q in pairs
    ):
        return replace(estimate, flags=flags)  # Another warning has named the cause.
    return replace(estimate, flags=flags, warnings=(*estimate.warnings, warning))


def between_subjects(design: Design, sigma: Covariance) -> np.ndarray:
    """The SD of what each standard association multiplies."""
    return np.sqrt(np.concatenate([_variances(cause, sigma) for cause in design.hazard.causes]))


def _variances(hazard: HazardDesign, sigma: Covariance) -> np.ndarray:
    """The variances for one cause, each a mean over time."""
    rows = hazard.level.shape[1]
    return variances(sigma, hazard.loading, np.eye(rows) / rows, len(hazard.labels))[
        hazard.associations
    ]
