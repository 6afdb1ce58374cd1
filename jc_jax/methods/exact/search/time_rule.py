"""The check of the rule that integrates a continuous hazard over time."""

import numpy as np

from jc_jax.data.study import Study
from jc_jax.design import Design
from jc_jax.design.hazard.lengths import batches
from jc_jax.design.hazard.predictor import Predictor
from jc_jax.design.hazard.timeline import ORDERS, hazard_start, observe_from, rows_needed
from jc_jax.design.markers.covariance import draw
from jc_jax.design.parameters import StandardParameters

TOLERANCE = 1e-3
"""In standard errors of a log baseline hazard."""
_MOST_SUBJECTS = 1000


def time_error(design: Design, study: Study, at: StandardParameters, order: int) -> float:
    """How far a finer rule would move the fit, in standard errors. It is zero on a grid.

    A relative error e in the cumulative hazards moves the log baseline by e, whose standard error
    is 1 / √events. It is averaged over subjects, with random effects drawn from their prior.
    """
    if design.hazard.basis is None:
        return 0.0
    assert at.markers is not None
    count = min(len(study.event), _MOST_SUBJECTS)
    some = study.take(np.arange(count) * len(study.event) // count)
    effects = draw(at.markers.covariance, np.random.default_rng(0), count, portable=True)
    predictor, totals = Predictor.of(design.hazard), np.zeros((2, count))
    shared = predictor.at(at.hazard, at.markers.fixed_effects)
    for who in batches(rows_needed(design, some.histories, some.event_time), count):
        part = some.take(who)
        for total, rows in zip(totals, (order, 2 * order), strict=True):
            cohort, seen = observe_from(design, part, hazard_start(design, part.histories), rows)
            eta = shared.of(cohort, predictor.multipliers).given(effects[:, who])
            total[who] = (seen.counted * np.exp(eta.clip(max=50))).sum(axis=0)
    # Whoever lives to see a cumulative hazard of more than one is an exception.
    weight = np.minimum(totals[1], 1 / totals[1].clip(1))
    error = np.abs(totals[0] / totals[1].clip(1e-300) - 1) @ weight / weight.sum().clip(1e-300)
    return float(error * np.sqrt(study.event.sum()))


def finer_order(
    design: Design, study: Study, at: StandardParameters, order: int
) -> tuple[int, float]:
    """The first order from this one that is fine enough, or else the last, and its error."""
    for candidate in ORDERS[ORDERS.index(order) :]:
        if (error := time_error(design, study, at, candidate)) <= TOLERANCE:
            break
    return candidate, error


def time_findings(design: Design, order: int, error: float) -> tuple[dict[str, float], list[str]]:
    """The diagnostics and any warning."""
    if design.hazard.basis is None:
        return {}, []
    warning = (
        f"The integral of the hazard over time did not settle: a finer rule moves the fit by about "
        f"{error:.2g} standard errors. The hazard is very steep somewhere, as Weibull's is near "
        "zero with a small shape. Use another baseline."
    )
    return {"time_nodes": order, "time_error": error}, [warning] * (not error <= 10 * TOLERANCE)
