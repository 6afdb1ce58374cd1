"""The limits of a risk by the delta method, for a fit whose draws are a normal approximation.

Let F(Θ) be a patient's risk, and let the estimate of Θ have the covariance V = Σⱼ dⱼdⱼ'. A risk is
far from linear in Θ, but on a suitable scale g it is nearly so. Its limits are then

    g⁻¹[ g(F) ± z·se ],        se² = g′(F)² Σⱼ (∇F·dⱼ)².

For an event of any cause, g(F) = log(−log(1 − F)), which is the logarithm of a cumulative hazard.
The risk of one of several causes levels off below one, and its log odds suit it better.

F depends on Θ through the coefficients of the patient's integral. `dynamic.gradient` gives the
gradient in those, and differences show how they move along each dⱼ. One gradient thus takes the
place of an integral under every draw. Where the line cannot be trusted, the draws are used.
"""

from statistics import NormalDist

import numpy as np
from jaxtyping import Float

from jc_jax.design.parameters import StandardParameters
from jc_jax.methods.record import Record
from jc_jax.prediction.dynamic.gradient import moving_numbers, risks_with_gradients
from jc_jax.prediction.dynamic.limits import uses_delta_method
from jc_jax.prediction.dynamic.outlook import Prospect
from jc_jax.prediction.dynamic.predictor import Draws
from jc_jax.runtime.arrays import leaves, map_arrays

Risks = Float[np.ndarray, "causes times subjects"]

_STEP = 1e-3
"""The step of the differences, in standard errors."""
_ROUNDING = 1e-8
"""Draws that differ by less than this on the standard scale are taken to be equal."""
_WIDEST = 1.5
"""The largest se for which a line is trusted. A small risk's 95% limits then differ 360-fold."""
_WIDEST_ROW = 2.0
"""The largest standard error of the hazard's predictor, at any time ahead, for which a line is
trusted. A log hazard that rests on a single event has a standard error of about 1."""
_MOST_SHIFT = 0.25
"""The share of se by which the draws' mean may move g(F). A variance near zero moves it further,
since all its draws lie above it."""
_LEAST_RISK = 1e-10
"""Closer than this to 0 or to 1, the gradient of a risk is lost in rounding."""
_MOST_ROUGHNESS = 0.1
"""The most by which the gradient's coarse rule may miss g(F)."""


def steps_from_estimate(record: Record) -> Draws | None:
    """Return the sets of parameters whose differences give the limits, or None if draws must.

    The first set is the estimate. The second is a small step from it toward the mean of the draws,
    and each of the others is a small step along one dⱼ.

    The normal approximation draws its free parameters in pairs x̂ ± m. A variance is the square of a
    free number, so half the difference within a pair is exactly the linear part of its move.
    """
    if not uses_delta_method(record) or (sample := record.sample) is None:
        return None
    design, count = record.design, len(sample.hazard)
    if count % 2:
        return None
    centre, drawn = design.to_standard(record.estimate.parameters), design.to_standard(sample)
    x = np.concatenate(leaves(centre), axis=None)
    moves = np.hstack([leaf.reshape(count, -1) for leaf in leaves(drawn)]) - x
    ahead, behind = np.split(moves, 2)
    is_paired = np.allclose((ahead + behind)[:, : len(centre.hazard)], 0, atol=_ROUNDING)
    if not is_paired or not np.isfinite(moves).all():
        return None
    _, sizes, axes = np.linalg.svd((ahead - behind) / np.sqrt(2 * count), full_matrices=False)
    directions = (sizes[:, None] * axes)[sizes > _ROUNDING]
    points = x + _STEP * np.vstack([np.zeros_like(x), moves.mean(axis=0), directions])
    return Draws(design, _shaped_like(centre, points), np.zeros((len(points), len(centre.hazard))))


def _shaped_like(
    parameters: StandardParameters, points: Float[np.ndarray, "sets numbers"]
) -> StandardParameters:
    """Read each row of `points` as the arrays of some parameters, laid end to end."""
    columns = iter(np.split(points, np.cumsum([leaf.size for leaf in leaves(parameters)]), axis=1))
    return map_arrays(lambda leaf: next(columns).reshape(len(points), *leaf.shape), parameters)


def limits(
    prospect: Prospect, steps: Draws, risk: Risks, level: float
) -> Float[np.ndarray, "2 causes times subjects"]:
    """Return the lower and upper limit of each `risk`, or NaN where the draws must give them."""
    # The changes of the risks along each step are their gradients times the moves of the numbers.
    numbers = moving_numbers(steps.conditioned(prospect.outlook.cohort))
    moves = np.moveaxis(numbers.reshape(len(numbers), steps.count, -1), -1, 0).copy()
    moves -= moves[..., :1].copy()
    rough, gradients = risks_with_gradients(prospect)
    changes = np.moveaxis(gradients.reshape(-1, *gradients.shape[2:]), -1, 0).copy() @ moves
    changes = changes.T.reshape(-1, *rough.shape)[1:] / _STEP

    is_inside = (np.abs(np.array([risk, rough]) - 0.5) < 0.5 - _LEAST_RISK).all(axis=0)
    risk, rough = np.where(is_inside, [risk, rough], 0.5)
    of_a_cause = prospect.outlook.by_cause
    # Both scales are the logarithm of something that grows from 0 to ∞: the odds, or the hazard.
    size, rough_size = (f / (1 - f) if of_a_cause else -np.log1p(-f) for f in (risk, rough))
    slope = 1 / ((1 - rough) * (rough if of_a_cause else rough_size))
    shift, std_error = slope * changes[0], slope * np.linalg.norm(changes[1:], axis=0)
    is_trusted = is_inside & (std_error < _WIDEST) & (np.abs(shift) <= _MOST_SHIFT * std_error)
    is_trusted &= np.abs(np.log(rough_size / size)) < _MOST_ROUGHNESS
    is_trusted &= _largest_error_of_a_row(prospect, moves[..., 2:]) / _STEP < _WIDEST_ROW
    reach = NormalDist().inv_cdf((1 + level) / 2) * np.where(is_trusted, std_error, np.nan)
    ends = size * np.exp([-reach, reach])
    return ends / (1 + ends) if of_a_cause else -np.expm1(-ends)


def _largest_error_of_a_row(
    prospect: Prospect, moves: Float[np.ndarray, "subjects numbers directions"]
) -> Float[np.ndarray, "times subjects"]:
    """Return the largest standard error of the predictor at z = 0, from the landmark to each time.

    A hazard that is estimated to be tiny adds nothing to the gradient, however large it might be.
    """
    outlook, (rows, size, subjects) = prospect.outlook, prospect.integrals.coefficients.shape
    functions = rows if outlook.basis is None else outlook.basis.shape[1]
    levels = moves[:, : functions * size : size].copy()
    if outlook.basis is None:
        variance = np.vecdot(levels, levels).T
    else:
        covariance = np.moveaxis(levels @ levels.mT, 0, -1).copy()
        half = np.einsum("rfi,fgi->rgi", outlook.basis, covariance)
        variance = np.einsum("rgi,rgi->ri", half, outlook.basis).clip(0)
    causes, steps = len(prospect.draws.design.hazard.causes), len(outlook.at_landmark)
    variance = variance.reshape(causes, steps, -1, subjects).max(axis=(0, 2))
    return np.sqrt((variance[:, None] * (outlook.at_times > outlook.at_landmark[:, None])).max(0))
