"""Step 5: the probit hazard with calibration error (equations 8 and 9).

The likelihood can keep rising as the coefficients α grow without bound, since the calibrated
predictor α'x / √(1 + α'Ωα) then stays finite. In θ = α / √(1 + α'Ω̄α), with Ω̄ a mean of the Ω,
the predictor is θ'x / √(1 + θ'(Ω − Ω̄)θ). That is close to a plain probit, so it is quick to
maximise, and α has a finite maximum exactly when θ'Ω̄θ < 1 there.
"""

import numpy as np
from jaxtyping import Float

from jc_jax.design import Design
from jc_jax.methods import second_stage
from jc_jax.methods.calibration.effects import Effects
from jc_jax.methods.second_stage import HazardFit
from jc_jax.numerics.hazard import Rows, Terms
from jc_jax.numerics.status import Status
from jc_jax.resources import Resources

_EDGE = 1e-8
"""1 − θ'Ω̄θ below this cannot be told from zero. It also places the finite stand-in for α."""


def calibrated(
    design: Design,
    path: Float[np.ndarray, "samples terms columns"],
    effects: Effects,
    columns: Float[np.ndarray, "samples columns subjects"],
    at_risk: Float[np.ndarray, "samples intervals subjects"],
    failed: Float[np.ndarray, "samples intervals subjects"],
) -> tuple[Rows, Terms]:
    """The arguments of the hazard's likelihood. The first product is the constant 1."""
    hazard, (samples, intervals, subjects) = design.hazard, at_risk.shape
    loading = hazard.loading.dense(len(hazard.labels))
    loading = loading[:, :, design.paths.random.ravel()].swapaxes(0, 1)
    own, multipliers = columns[:, design.paths.path_columns], hazard.multipliers @ columns
    error, products = [], []
    for matrix, weight in effects.error_terms(own):
        between = (loading @ matrix[:, None] @ loading.mT).transpose(0, 2, 3, 1)
        for m, n in zip(*np.triu_indices(multipliers.shape[1]), strict=True):
            uses = np.outer(hazard.multiplier == m, hazard.multiplier == n)
            error.append(between * (uses | uses.T)[..., None])
            products.append(weight * multipliers[:, m] * multipliers[:, n])
    rows = Rows(
        second_stage.effect_regressors(design, columns, effects.estimate),
        np.zeros((samples, 0, intervals, subjects)),
        np.stack(products, axis=1),
        at_risk,
        failed,
    )
    pick = np.zeros((samples, len(hazard.labels), 0))
    return rows, Terms(second_stage.effect_design(design, path), pick, np.stack(error, axis=-1))


def maximise(
    design: Design, rows: Rows, terms: Terms, start: np.ndarray | None, resources: Resources
) -> tuple[HazardFit, np.ndarray]:
    """The maximum in α, and `second_stage.starts` in θ."""
    events = rows.weight * rows.failed
    weights = events @ rows.products.mT / events.sum(axis=(1, 2)).clip(1)[:, None, None]
    mean = np.vecdot(
        terms.error.reshape(*terms.error.shape[:3], -1), weights.reshape(len(events), 1, 1, -1)
    )
    error = terms.error.copy()
    error[..., 0] -= mean[..., None]
    fit = second_stage.fit_hazard(design, rows, terms._replace(error=error), start, resources)

    estimate = fit.estimate
    assert estimate.escape is not None
    theta = np.where(estimate.pinned == 0, estimate.hazard, 0.0)
    room = 1 - np.vecdot(theta, (mean @ theta[..., None])[..., 0])
    beyond = (room < _EDGE) & (fit.status != Status.NOT_FINITE)
    alpha = np.where(
        estimate.pinned == 0, theta / np.sqrt(room.clip(_EDGE))[:, None], estimate.hazard
    )
    estimate = estimate._replace(
        hazard=alpha, escape=np.where(beyond[:, None], theta, estimate.escape)
    )
    status = np.where(beyond, Status.DIVERGED, fit.status)
    return fit._replace(estimate=estimate, status=status), second_stage.starts(fit)
