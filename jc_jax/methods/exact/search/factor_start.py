"""Where the search starts if Σ = ΛΛ' + D, and how many factors the data call for."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jc_jax.data.study import Study
from jc_jax.design import Design
from jc_jax.design.markers.covariance import Factored, root_of
from jc_jax.design.markers.effects import factors_given
from jc_jax.design.scaling import Scaling
from jc_jax.guards.limits import MAX_FACTORS
from jc_jax.likelihood.coordinates import Position, locate
from jc_jax.likelihood.hessian import inverse_root
from jc_jax.likelihood.study.likelihood import Likelihood
from jc_jax.likelihood.study.point import EvaluatedPoint
from jc_jax.methods.exact.search.guess import first_guess
from jc_jax.methods.exact.search.objective import ElasticNet, Objective
from jc_jax.methods.exact.search.optimiser import maximise
from jc_jax.methods.exact.search.pilot import pilot
from jc_jax.methods.exact.search.preconditioner import precondition
from jc_jax.model.description import Description
from jc_jax.numerics.status import Status
from jc_jax.runtime.resources import Resources

_STEPS = (6, 12, 24, 48, 48, 48, 48)
"""The evaluations in each round. The first rounds are short, since the curvature changes fast."""
_NEAR = 0.5
"""A start may be this many standard errors from the maximum, in all parameters together."""
_POWER_STEPS, _SPAN = 6, 6
"""The steps and the number of vectors of the subspace iteration in `_leading_component`."""


def markers_alone(
    likelihood: Likelihood, position: Position, near: float = _NEAR
) -> EvaluatedPoint:
    """Maximise with every association at zero, so that the events need no quadrature."""
    design = likelihood.design
    objective = Objective(likelihood, ElasticNet.at_zero(len(design.hazard.features)))
    point = likelihood.at(position, likelihood.plain_quadrature())
    for steps in _STEPS:
        position = locate(design, point.position.parameters)
        preconditioner = precondition(objective, position, point.evaluation)
        point = likelihood.at(position, point.adapted)
        point, status, _ = maximise(objective, point, preconditioner, steps, near)
        if status != Status.STALLED:
            break
    return point


def start(likelihood: Likelihood) -> Position:
    """Find a start with no association. Without factors it is the `first_guess`.

    With factors, each marker is first fitted by itself, and the factors are then added one by one.
    Added all at once, they more often end at a lesser local maximum.
    """
    position, count = first_guess(likelihood), likelihood.design.model.factors
    if count is None:
        return position
    position = _markers_apart(likelihood, position)
    for column in range(int(count)):
        position = markers_alone(likelihood, _with_factor(likelihood, position, column)).position
    return position


def choose_factors(
    model: Description, study: Study, resources: Resources, foresee: Callable[[Likelihood], None]
) -> tuple[int, list[dict[str, Any]]]:
    """Choose the number of factors by the least BIC, and list each number that was tried.

    The events have no part in it. Factors are added one by one, until two in a row have not
    lowered the BIC. Before that, `foresee` is given the likelihood with one factor.
    """
    design = Design.build(replace(model, factors=1), study.coding, Scaling.of(study.histories))
    likelihood = Likelihood.of(design, study, resources).weighted()
    foresee(likelihood)
    likelihood, position = pilot(likelihood, _with_room(design, first_guess(likelihood), 4))
    position = _markers_apart(likelihood, position)
    effects, bics = len(design.paths.random_labels), []
    for count in range(1, min(MAX_FACTORS, max(effects - 1, 1)) + 1):
        # Columns of zeros stay zero, so one compilation serves for several numbers.
        position = _with_room(design, position, max(4, 1 << (count - 1).bit_length()))
        point = markers_alone(likelihood, _with_factor(likelihood, position, count - 1))
        position = point.position
        log_likelihood = point.log_likelihood + float(likelihood.change_of_scale.sum())
        free_loadings = count * effects - count * (count - 1) // 2
        bics.append(free_loadings * float(np.log(len(study.event))) - 2 * log_likelihood)
        if (best := int(np.argmin(bics)) + 1) <= count - 2:
            break
    return best, [
        {"factors": count, "bic_over_the_least": round(bic - bics[best - 1], 1)}
        for count, bic in enumerate(bics, 1)
    ]


def _markers_apart(likelihood: Likelihood, position: Position) -> Position:
    """Fit the markers while Λ is zero, to about a standard error in each parameter."""
    return markers_alone(likelihood, position, np.sqrt(len(position.x))).position


def _with_factor(likelihood: Likelihood, position: Position, column: int) -> Position:
    """Fill a column of Λ that is zero, by the first principal component of the subjects' scores.

    Scaled by a root of their mean precision Ā, the scores have about the covariance
    I + Ā^½ ΔΣ Ā^½, where ΔΣ is what the model lacks. What the new factor explains is taken from D.
    """
    paths, sigma = likelihood.design.paths, position.markers.covariance
    parts, precision, size = [], 0.0, likelihood.real_weight.sum()
    for data, columns, weight in likelihood.in_chunks(position.parameters):
        factors = factors_given(position.markers, data, columns)
        parts.append(factors.residual_score(sigma) * np.sqrt(weight / size))
        precision += factors.precision @ weight / size
    both = paths.random[:, :, None] & paths.random[:, None]
    unit = inverse_root(precision * both + 1e-4 * np.eye(paths.width)) * paths.random[:, None]
    axis, sd = _leading_component((unit @ np.concatenate(parts, axis=-1)).reshape(paths.terms, -1))
    added = unit.mT @ (axis * np.sqrt(max(sd**2 - 1, 0.05))).reshape(*paths.random.shape, -1)
    # A marker with few values would take a loading far beyond its whole variance.
    room = np.trace(sigma.blocks, axis1=1, axis2=2) + 0.01
    added *= np.sqrt(np.minimum(room / (added**2).sum(axis=(1, 2)).clip(1e-300), 1))[:, None, None]
    loadings = sigma.loadings.copy()
    loadings[:, column] = added.ravel()
    left = root_of(sigma.blocks - added @ added.mT)
    blocks = left @ left + 0.05 * sigma.blocks + 1e-4 * both * np.eye(paths.width)
    return _with_covariance(likelihood.design, position, Factored(loadings, blocks))


def _leading_component(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """The first left singular vector of a matrix and its singular value, by subspace iteration."""
    basis = np.random.default_rng(0).standard_normal((len(matrix), _SPAN))
    for _ in range(_POWER_STEPS):
        basis = np.linalg.qr(matrix @ (matrix.T @ basis)).Q
    axes, sizes, _ = np.linalg.svd(basis.T @ matrix, full_matrices=False)
    axis = basis @ axes[:, 0]
    return axis * np.sign(axis[np.abs(axis).argmax()]), float(sizes[0])


def _with_room(design: Design, position: Position, columns: int) -> Position:
    """Widen Λ with zeros, to this many columns."""
    sigma = position.markers.covariance
    loadings = np.pad(sigma.loadings, [(0, 0), (0, columns - sigma.loadings.shape[1])])
    return _with_covariance(design, position, Factored(loadings, sigma.blocks))


def _with_covariance(design: Design, position: Position, sigma: Factored) -> Position:
    markers = position.markers._replace(covariance=sigma)
    return locate(design, position.parameters._replace(markers=markers))
