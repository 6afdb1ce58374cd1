"""Associations that are finite, yet so large that the marker all but decides the event."""

from dataclasses import replace
from itertools import product

import numpy as np

from jc_jax.data.study import Histories
from jc_jax.data.validate.derived import are_one_measurement
from jc_jax.design import Design
from jc_jax.design.markers.covariance import Covariance, variances
from jc_jax.guards.text import listing
from jc_jax.methods.base import Estimate

_STEP = np.array([0.05, 0.95])
"""No sound association takes the hazard from the first of these to the second in one SD."""


def flag_extremes(design: Design, estimate: Estimate, histories: Histories) -> Estimate:
    """Flag each finite association α that nearly separates the events, and warn of them.

    That is when |α|·SD > g(0.95) − g(0.05), where g is the link and the SD is that between
    subjects of what α multiplies. The warning is left out if another already names the cause.
    """
    hazard, standard = design.hazard, design.to_standard(estimate.parameters)
    associations = hazard.associations
    sd = np.ones(len(hazard.features))
    if standard.markers is not None:
        sd = between_subjects(design, standard.markers.covariance)
    is_large = np.abs(standard.hazard[associations]) * sd > np.ptp(hazard.link.quantile(_STEP))
    extreme = np.flatnonzero(is_large & (estimate.parameters.limit[associations] == 0)).tolist()
    if not extreme:
        return estimate
    warning = (
        f"The association of {listing([hazard.labels[j].key for j in extreme])} is so large "
        "that one SD takes the hazard from under 5% to over 95%. The events are nearly separated, "
        "or similar markers cancel each other, so its size is not to be trusted. Check that no "
        "marker records the event itself, and fit fewer markers."
    )
    flags = estimate.flags | {
        j: "; ".join(filter(None, ["near separation", estimate.flags.get(j)])) for j in extreme
    }
    series = histories.measurements
    markers = {p for j in extreme for p in hazard.features[j].markers}
    is_explained = any("size not bounded" in flag for flag in estimate.flags.values()) or any(
        p != q and are_one_measurement(series[p], series[q])
        for p, q in product(markers, range(len(series)))
    )
    warnings = estimate.warnings if is_explained else (*estimate.warnings, warning)
    return replace(estimate, flags=flags, warnings=warnings)


def between_subjects(design: Design, sigma: Covariance) -> np.ndarray:
    """Give the SD between subjects of what each association multiplies, on the standard scale.

    `sigma` is the covariance of the random effects.
    """
    by_cause = []
    for hazard in design.hazard.causes:
        times = hazard.level.shape[1]
        mean_over_time = variances(sigma, hazard.loading, np.eye(times) / times, len(hazard.labels))
        by_cause.append(mean_over_time[hazard.associations])
    return np.sqrt(np.concatenate(by_cause))
