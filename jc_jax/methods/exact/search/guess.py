"""The first guess at the parameters, from which a search starts if nothing better is known."""

import numpy as np

from jc_jax.design.markers.rough import guess_by_moments
from jc_jax.design.parameters import StandardParameters
from jc_jax.likelihood.coordinates import Position, locate
from jc_jax.likelihood.study.likelihood import Likelihood


def first_guess(likelihood: Likelihood) -> Position:
    """Guess by the moments of the markers, and by a constant hazard with no association."""
    design, cohort = likelihood.design, likelihood.cohort
    events = exposure = 0.0
    for who, _, seen in likelihood.groups:
        # An event that is known only to lie in a window has rows that count without exposure.
        has_event = np.any([seen.failed, seen.counted > seen.exposure], axis=(0, 1))
        events += has_event @ likelihood.real_weight[who]
        exposure += seen.counted.sum(axis=0) @ likelihood.weight[who]
    theta = design.flat_hazard(np.asarray(events / max(exposure, 1e-3)))
    markers = guess_by_moments(design.paths, cohort.data, cohort.columns, design.model.factors)
    psi = design.psi.start(likelihood.study.histories)
    return locate(design, StandardParameters(theta, markers, psi))
