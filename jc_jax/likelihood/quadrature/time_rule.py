"""The check of the Gauss–Legendre rule that integrates a continuous hazard over time."""

from typing import NamedTuple

import numpy as np

from jc_jax.data.study import Study
from jc_jax.design import Design
from jc_jax.design.cohort import Cohort
from jc_jax.design.hazard.added import AddedParts
from jc_jax.design.hazard.lengths import batches
from jc_jax.design.hazard.time_scale import ORDERS
from jc_jax.design.hazard.timeline import hazard_start, rows_needed
from jc_jax.design.markers.covariance import draw
from jc_jax.design.parameters import StandardParameters

TOLERANCE = 1e-3
"""The error that a rule may have, in standard errors of a log baseline hazard."""
_MOST_SUBJECTS = 1000


class TimeRule(NamedTuple):
    """A rule over time. The default is the coarsest, before it has been checked."""

    order: int = ORDERS[0]
    """The nodes in each stretch of follow-up over which the hazard is smooth."""
    error: float = 0.0
    """How far a rule of twice the order would move the fit, in standard errors."""

    @classmethod
    def sufficient(cls, design: Design, study: Study, at: StandardParameters) -> "TimeRule":
        """Find the coarsest rule that meets the tolerance at these parameters, or else the finest.

        A hazard on a grid has no integral over time, and keeps the default.
        """
        if not design.model.is_continuous:
            return cls()
        for order in ORDERS:
            if (error := _error(design, study, at, order)) <= TOLERANCE:
                break
        return cls(order, error)

    def findings(self, design: Design) -> tuple[dict[str, float], list[str]]:
        """The details for a fit's diagnostics, and a warning if the rule did not settle."""
        if not design.model.is_continuous:
            return {}, []
        warning = (
            "The integral of the hazard over time did not settle: a finer rule moves the fit by "
            f"about {self.error:.2g} standard errors. The hazard is very steep somewhere, as "
            "Weibull's is near zero with a small shape. Use another baseline."
        )
        details = {"time_nodes": self.order, "time_error": self.error}
        return details, [] if self.error <= 10 * TOLERANCE else [warning]


def _error(design: Design, study: Study, at: StandardParameters, order: int) -> float:
    """Estimate how far a rule of twice this order would move the fit, in standard errors.

    A relative error e in the cumulative hazards moves the log baseline by e, whose standard error
    is 1 / √events. It is averaged over subjects, with random effects drawn from their prior.
    """
    markers, count = at.mixed, min(len(study.event), _MOST_SUBJECTS)
    sample = study.take(np.arange(count) * len(study.event) // count)
    effects = draw(markers.covariance, np.random.default_rng(0), count, portable=True)
    predictor = design.predictor
    shared = predictor.at(at.hazard, markers.fixed_effects)
    coarse, fine = np.zeros((2, count))
    for who in batches(rows_needed(design, sample.histories, sample.event_time), count):
        part = sample.take(who)
        episodes = part.episodes(len(design.hazard.causes), hazard_start(design, part.histories))
        for cumulative, nodes in ((coarse, order), (fine, 2 * order)):
            time, seen = design.time_scale.timeline(part.histories, episodes, nodes)
            cohort = Cohort.unmeasured(design, part.histories, time)
            eta = shared.given(cohort, predictor.multipliers, effects[:, who])
            eta = AddedParts.of(design, at, cohort).added_to(eta, effects[:, who])
            cumulative[who] = (seen.counted * np.exp(eta.clip(max=50))).sum(axis=0)
    # Few subjects live to see a cumulative hazard of more than one, so those count for less.
    weight = np.minimum(fine, 1 / fine.clip(1))
    errors, weight = coarse / fine.clip(1e-300) - 1, weight / weight.sum().clip(1e-300)
    if design.hazard.is_linear:
        return float(np.abs(errors) @ weight * np.sqrt(study.event.sum()))
    # A kink falls anywhere among the nodes, so its errors have either sign and add up as noise.
    shared_part = abs(errors @ weight) - 2 * np.linalg.norm(errors * weight)
    return float(
        np.hypot(max(shared_part, 0) * np.sqrt(study.event.sum()), np.sqrt(errors**2 @ weight))
    )
