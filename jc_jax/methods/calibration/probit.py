"""Step 5: the probit hazard with calibration error (equations 8 and 9).

Let x be what the coefficients α multiply in a person-period, and Ω the covariance of its error. The
likelihood can keep rising as α grows without bound, since the calibrated predictor α'x / √(1 +
α'Ωα) then stays finite. So it is maximised in θ = α / √(1 + α'Ω̄α), where Ω̄ is the mean of Ω over
the events. The predictor is then θ'x / √(1 + θ'(Ω − Ω̄)θ). That is close to a plain probit, so it
is quick to maximise, and α has a finite maximum exactly when θ'Ω̄θ < 1 there.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jc_jax.likelihood import divergence
from jc_jax.links import LINKS
from jc_jax.methods.calibration.effects import EmpiricalBayes
from jc_jax.methods.two_stage import hazard, second_stage
from jc_jax.methods.two_stage.hazard import PersonPeriods, SharedDesign
from jc_jax.methods.two_stage.second_stage import HazardFit, Regression
from jc_jax.numerics.status import Status
from jc_jax.runtime import places

_EDGE = 1e-8
"""A 1 − θ'Ω̄θ below this counts as zero. It also sets the finite stand-in for an infinite α."""


def calibrated(
    regression: Regression,
    path: Float[Array, "terms columns"],
    effects: EmpiricalBayes,
    columns: Float[Array, "columns subjects"],
    at_risk: Float[Array, "intervals subjects"],
    failed: Float[Array, "intervals subjects"],
) -> tuple[PersonPeriods, SharedDesign]:
    """Lay out the arguments of the hazard's likelihood, given the effects and their error.

    Ω is linear in each subject's `products`, of which the first is the constant 1.
    """
    (size, intervals, _), subjects = regression.level.shape, columns.shape[1]
    matrices, products = effects.error_terms(columns[regression.path_columns])
    half = jnp.einsum("jkr,trs->kjts", regression.loading, matrices)
    error = jnp.einsum("kjts,lks->jlkt", half, regression.loading)
    if len(regression.multipliers) > 1:
        # With interactions, an entry of Ω is also multiplied by its two coefficients' multipliers.
        multipliers = regression.multipliers @ columns
        m, n = np.triu_indices(len(multipliers))
        uses = regression.uses[m].T[:, None] * regression.uses[n].T
        error = error[..., None] * jnp.maximum(uses, uses.swapaxes(0, 1))[:, :, None, None]
        error = error.reshape(size, size, intervals, -1)
        products = (products[:, None] * multipliers[m] * multipliers[n]).reshape(-1, subjects)
    regressors = regression.regressors(columns, effects.estimate)
    rows = PersonPeriods(regressors, jnp.zeros((0, intervals, subjects)), products, at_risk, failed)
    return rows, SharedDesign(regression.matrix(path), jnp.zeros((size, 0)), error)


def maximise(
    regression: Regression,
    rows: PersonPeriods,
    terms: SharedDesign,
    start: Array,
    subjects: Array,
    block: int,
) -> tuple[HazardFit, Array]:
    """Maximise the likelihood, and give the fit in α with a start for later fits in θ."""
    events = rows.weight * rows.failed
    pinned, informative = divergence.pin_baselines(
        regression.baseline, rows.weight.sum(axis=1), events.sum(axis=1)
    )
    weights = events @ rows.products.T / events.sum().clip(1)
    mean = jnp.tensordot(terms.error, weights, 2)
    constant = np.arange(len(rows.products)) == 0
    rows = rows._replace(weight=rows.weight * informative[:, None])
    problem = hazard.HazardProblem(
        jax.tree.map(lambda array: places.in_blocks(array, block), rows),
        (subjects + block - 1) // block,
        terms._replace(error=terms.error - mean[:, :, None, None] * constant),
        start,
    )
    fit = second_stage.judge(hazard.maximise(problem, LINKS["probit"]), pinned)

    estimate = fit.estimate
    theta = jnp.where(pinned == 0, estimate.hazard, 0.0)
    room = 1 - theta @ mean @ theta
    beyond = (room < _EDGE) & (fit.status != int(Status.NOT_FINITE))
    estimate = estimate._replace(
        hazard=jnp.where(pinned == 0, theta / jnp.sqrt(room.clip(_EDGE)), estimate.hazard),
        diverging=jnp.where(beyond, theta, estimate.diverging),  # type: ignore[arg-type]
    )
    status = jnp.where(beyond, int(Status.DIVERGED), fit.status)
    return fit._replace(estimate=estimate, status=status), second_stage.starts(fit)
