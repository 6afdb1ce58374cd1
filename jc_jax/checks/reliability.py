"""Shrunk associations of markers whose true paths are hardly measured.

The unseen part of such a path is a free random effect in the hazard, like a frailty. It can earn
a large association that the measurements do not support, and a penalised fit has no standard error
to show that.
"""

import numpy as np

from jc_jax.checks.findings import flagged
from jc_jax.checks.sample import is_finite, sample_in_one_block
from jc_jax.data.study import Study
from jc_jax.design import Design
from jc_jax.design.markers.covariance import marker_blocks
from jc_jax.design.markers.densities import marker_densities, stacked
from jc_jax.design.markers.summaries import Summaries, summarise
from jc_jax.design.markers.working import with_working_values
from jc_jax.design.parameters import MixedParameters
from jc_jax.guards.text import listing, quote
from jc_jax.methods.base import Estimate
from jc_jax.methods.extremes import between_subjects

_POOR = 0.2
"""A reliability below this is poor. Four values a subject reach it when the errors' SD is four
times that of the paths."""
_LARGE = 0.2
"""An association per SD of the true path, on the link's scale, that a reader would notice."""


def reliabilities(markers: MixedParameters, data: Summaries) -> np.ndarray:
    """The share of each true path's variance, at its visits, that the marker's values reveal.

    Let Σ be the covariance of the marker's random effects, and B its terms at a subject's visits.
    Let G be the sum over subjects of B'B, and Ā the mean of B'(BΣB' + σ²I)⁻¹B. The share is

        tr(G Σ Ā Σ) / tr(G Σ).
    """
    sigma, nothing = marker_blocks(markers.covariance, data.root.shape[1]), 0 * data.projection
    precision = stacked(marker_densities(data, nothing, sigma, markers.residual_variance).precision)
    gram = np.einsum("pcai,pcbi->pab", data.root, data.root)
    seen = sigma @ precision.mean(axis=-1).transpose(2, 0, 1) @ sigma
    return (gram * seen).sum(axis=(1, 2)) / (gram * sigma).sum(axis=(1, 2)).clip(1e-300)


def check_reliability(design: Design, study: Study, estimate: Estimate) -> Estimate:
    """Flag each large association of a poorly measured marker, with one warning for all."""
    if not is_finite(estimate.parameters):
        return estimate
    at = design.to_standard(estimate.parameters)
    histories = with_working_values(
        design, study.histories.take(sample_in_one_block(design, study)), at
    )
    share, hazard = reliabilities(at.mixed, summarise(histories, design.paths)), design.hazard
    size = np.abs(at.hazard[hazard.associations]) * between_subjects(design, at.mixed.covariance)
    reliability = np.array([share[list(feature.markers)].max() for feature in hazard.features])
    poor = [j for j in np.argsort(-size).tolist() if size[j] > _LARGE and reliability[j] < _POOR]
    if not poor:
        return estimate
    names = listing(poor, 5, lambda j: f"{quote(hazard.labels[j].key)} ({reliability[j]:.0%})")
    warning = (
        f"The measurements reveal little of the variance of the true path of {names}. A large "
        "association of such a marker may only stand in for other markers, or for differences "
        "between subjects that no marker shows. Do not report it as a finding, and fit again "
        "without it, as by Panel(exclude=...)."
    )
    return flagged(estimate, poor, "poorly measured", warning)
