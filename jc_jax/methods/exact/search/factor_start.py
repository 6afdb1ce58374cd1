"""Where the search for factors starts, and how many of them the data call for."""

from dataclasses import replace
from typing import Any

import numpy as np

from jc_jax.data.study import Study
from jc_jax.design import Design
from jc_jax.design.hazard.timeline import observe
from jc_jax.design.markers.covariance import Factored, root_of
from jc_jax.design.markers.effects import factors_given
from jc_jax.design.scaling import Scaling
from jc_jax.guards.limits import MAX_FACTORS
from jc_jax.likelihood.coordinates import Position, inverse_root, locate
from jc_jax.likelihood.study.likelihood import Likelihood, State
from jc_jax.methods.exact.penalised.shrinkage import Shrinkage
from jc_jax.methods.exact.search import curvature
from jc_jax.methods.exact.search.guess import first_guess
from jc_jax.methods.exact.search.pilot import pilot
from jc_jax.model.description import Description
from jc_jax.numerics.status import Status
from jc_jax.runtime.resources import Resources

_STEPS, _ROUNDS = (6, 12, 24, 48), 3
"""The first rounds are short, since the curvature changes fast."""
_NEAR = 0.5
"""Standard errors from the maximum, in all parameters together, which are enough for a start."""
_POWER_STEPS, _SPAN = 6, 6


def markers_alone(likelihood: Likelihood, position: Position, near: float = _NEAR) -> State:
    """Maximise with every association at zero, for which any quadrature rule is exact."""
    own = likelihood.penalised(Shrinkage.at_zero(len(likelihood.design.hazard.features)))
    state = own.at(position, own.plain_nodes())
    for steps in (*_STEPS, *_STEPS[-1:] * _ROUNDS):
        position = locate(own.design, state.position.parameters)
        rows = curvature.precondition(own, position, state.evaluation)
        state = own.maximise(position, state.adapted, rows, steps, near)
        if state.status != Status.STALLED:
            break
    return state


def start(likelihood: Likelihood) -> Position:
    """No association. With factors, each marker is fitted by itself, and they come one by one.

    All at once, they more often end at a lesser local maximum.
    """
    position, count = first_guess(likelihood), likelihood.design.model.factors
    if count is None:
        return position
    position = _apart(likelihood, position)
    for column in range(int(count)):
        position = markers_alone(likelihood, with_factor(likelihood, position, column)).position
    return position


def _apart(likelihood: Likelihood, position: Position) -> Position:
    return markers_alone(likelihood, position, np.sqrt(len(position.x))).position


def with_factor(likelihood: Likelihood, position: Position, column: int) -> Position:
    """Fill a column of Λ that is zero, by the first principal component of the subjects' scores.

    Scaled by a root of their precision Ā, the scores have about the covariance I + Ā^½ ΔΣ Ā^½,
    where ΔΣ is what the model lacks.
    """
    at, paths = position.parameters, likelihood.design.paths
    sigma = position.markers.covariance
    assert isinstance(sigma, Factored)
    parts, precision, size = [], 0.0, likelihood.real_weight.sum()
    for data, columns, weight in likelihood.in_chunks(at):
        common = factors_given(position.markers, data, columns)
        parts.append(common.residual_score(sigma) * np.sqrt(weight / size))
        precision += common.precision @ weight / size
    both = paths.random[:, :, None] & paths.random[:, None]
    unit = inverse_root(precision * both + 1e-4 * np.eye(paths.width)) * paths.random[:, None]
    scores = (unit @ np.concatenate(parts, axis=-1)).reshape(paths.terms, -1)
    axis, size = _leading(scores)
    added = unit.mT @ (axis * np.sqrt(max(size**2 - 1, 0.05))).reshape(*paths.random.shape, -1)
    # A marker with few values would take a loading far beyond its whole variance.
    room = np.trace(sigma.blocks, axis1=1, axis2=2) + 0.01
    added *= np.sqrt(np.minimum(room / (added**2).sum(axis=(1, 2)).clip(1e-300), 1))[:, None, None]
    left = root_of(sigma.blocks - added @ added.mT)
    loadings = sigma.loadings.copy()
    loadings[:, column] = added.ravel()
    grown = Factored(
        loadings, left @ left + 0.05 * sigma.blocks + 1e-4 * both * np.eye(paths.width)
    )
    return locate(
        likelihood.design, at._replace(markers=position.markers._replace(covariance=grown))
    )


def _leading(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """The first left singular vector and its value, by subspace iteration."""
    basis = np.random.default_rng(0).standard_normal((len(matrix), _SPAN))
    for _ in range(_POWER_STEPS):
        basis = np.linalg.qr(matrix @ (matrix.T @ basis)).Q
    axes, sizes, _ = np.linalg.svd(basis.T @ matrix, full_matrices=False)
    axis = basis @ axes[:, 0]
    return axis * np.sign(axis[np.abs(axis).argmax()]), float(sizes[0])


def choose_factors(
    model: Description, study: Study, resources: Resources
) -> tuple[int, list[dict[str, Any]]]:
    """The number with the least BIC, and each that was tried. The events have no part in it.

    Factors are added one by one, until two in a row have not lowered it.
    """
    design = Design.build(replace(model, factors=1), study.coding, Scaling.of(study.histories))
    likelihood = Likelihood(design, study, observe(design, study), resources)
    likelihood = likelihood.weighted(np.ones(len(study.event)))
    effects, tried = len(design.paths.random_labels), []
    position = _with_room(design, first_guess(likelihood), 4)
    likelihood, position = pilot(likelihood, position)
    position = _apart(likelihood, position)
    for count in range(1, min(MAX_FACTORS, max(effects - 1, 1)) + 1):
        # Columns of zeros stay zero, so one compilation serves for several numbers.
        position = _with_room(design, position, max(4, 1 << (count - 1).bit_length()))
        state = markers_alone(likelihood, with_factor(likelihood, position, count - 1))
        value = float(state.evaluation.log_likelihood + likelihood.change_of_scale.sum())
        size, position = count * effects - count * (count - 1) // 2, state.position
        bic = size * float(np.log(len(study.event))) - 2 * value
        tried.append({"factors": count, "bic": bic})
        if (best := int(np.argmin([row["bic"] for row in tried])) + 1) <= count - 2:
            break
    least = tried[best - 1]["bic"]
    return best, [
        {"factors": row["factors"], "bic_over_the_least": round(row["bic"] - least, 1)}
        for row in tried
    ]


def _with_room(design: Design, position: Position, columns: int) -> Position:
    sigma = position.markers.covariance
    assert isinstance(sigma, Factored)
    loadings = np.pad(sigma.loadings, [(0, 0), (0, columns - sigma.loadings.shape[1])])
    markers = position.markers._replace(covariance=sigma._replace(loadings=loadings))
    return locate(design, position.parameters._replace(markers=markers))
