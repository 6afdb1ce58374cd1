"""The log-likelihood's curvature: a cheap approximation for the search, and the real one."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jc_jax.design.paths import block_diagonal
from jc_jax.design.predictor import regressors
from jc_jax.methods.exact.coordinates import Position
from jc_jax.methods.exact.likelihood import STEP, Likelihood, State
from jc_jax.numerics.joint import Evaluation

FLAT = 1e-4
"""The share of the approximate curvature below which a direction is not determined."""
_RIDGE = 1e-13
"""Just above rounding: it keeps an inverse finite, and changes no direction that is determined."""


class Measured(NamedTuple):
    """The Hessian's eigenvectors, each one approximate standard error long, and its eigenvalues."""

    directions: np.ndarray
    """[directions, parameters]"""
    curvatures: np.ndarray

    @property
    def preconditioner(self) -> np.ndarray:
        """A preconditioner, which leads away from a saddle as well."""
        return self.directions / np.sqrt(np.maximum(np.abs(self.curvatures), FLAT))[:, None]


def measure(likelihood: Likelihood, state: State, preconditioner: np.ndarray) -> Measured:
    """The Hessian of the log-likelihood, with the nodes held in place."""
    x, layout = state.position

    def gradients(points: np.ndarray) -> np.ndarray:
        return likelihood.at_each(points, layout, state.nodes, lambda ended: ended.gradient)

    return differentiate(gradients, x, state.gradient, preconditioner)


def differentiate(
    gradients: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    gradient: np.ndarray,
    preconditioner: np.ndarray,
) -> Measured:
    """Difference a gradient along each row of `preconditioner`, which compiles nothing new."""
    hessian = np.nan_to_num(
        (gradient - gradients(x + STEP * preconditioner)) @ preconditioner.T / STEP
    )
    curvatures, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    return Measured(vectors.T @ preconditioner, curvatures)


def precondition(likelihood: Likelihood, position: Position, evaluation: Evaluation) -> np.ndarray:
    """Rows about one standard error long, for an information that is block-diagonal."""
    information, gram = hazard_information(likelihood, position, evaluation)
    own = evaluation.subjects.own_score
    blocks = [
        information + _RIDGE * np.diag(1 + np.diag(gram)),
        _of_means(likelihood, position, evaluation),
        _of_factor(likelihood, position, evaluation),
        _of_noise(position, evaluation),
        # At a boundary the scores vanish, while a step of one is as far as ψ need go.
        (own * likelihood.real_weight) @ own.T + np.eye(len(own)),
    ]
    return block_diagonal([inverse_root(block) for block in blocks])


def inverse_root(information: np.ndarray) -> np.ndarray:
    """W with W·information·W' = I, which stays finite where the information vanishes."""
    scale = 1 / np.sqrt(np.diag(information) + _RIDGE)
    roots, vectors = np.linalg.eigh(information * scale * scale[:, None])
    return vectors.T * scale / np.sqrt(np.maximum(roots, _RIDGE))[:, None]


def hazard_information(
    likelihood: Likelihood, position: Position, evaluation: Evaluation
) -> Float[np.ndarray, "2 coefficients coefficients"]:
    """Σ w·information·xx' and the Gram matrix Σ w·exposure·xx', over subjects and rows.

    x holds the regressors of θ, with each γ at its mean given the markers.
    """
    hazard, subjects = likelihood.design.hazard, evaluation.subjects
    both = np.zeros((2, len(hazard.labels), len(hazard.labels)))
    rows = regressors(hazard, likelihood.cohort, position.markers.path, subjects.effects)
    for x, *weights in zip(rows, subjects.information, likelihood.outcomes.counted, strict=True):
        for total, each in zip(both, weights, strict=True):
            total += (x * (each * likelihood.real_weight)) @ x.T
    return both


def _of_means(likelihood: Likelihood, position: Position, evaluation: Evaluation) -> np.ndarray:
    """P̄ ⊗ Σ dd', for the mean precision P̄ and the subjects' columns d."""
    columns, weight, free = likelihood.columns, likelihood.real_weight, position.layout.mean_map
    return (
        free.T @ np.kron(evaluation.precision, (columns * weight) @ columns.T / weight.sum()) @ free
    )


def _of_factor(likelihood: Likelihood, position: Position, evaluation: Evaluation) -> np.ndarray:
    """The expected information about the factor F, as if all n subjects had the precision P.

    For the entries (a, b) and (c, d) it is n[P_ac (F'PF)_bd + (PF)_ad (PF)_cb]. At a boundary that
    vanishes, and the slope in Σ, which is added, is all that is left.
    """
    size = likelihood.real_weight.sum()
    factor = position.layout.factor_of(position.x)
    loaded = evaluation.precision @ factor / size
    roots, vectors = np.linalg.eigh(2 * evaluation.marker_gradient.covariance)
    slope = (vectors * np.abs(roots)) @ vectors.T + 1e-6 * evaluation.precision
    row, column = np.nonzero(position.layout.factor >= 0)
    rows, crossed = np.ix_(row, row), loaded[np.ix_(row, column)]
    return (
        evaluation.precision[rows] * (factor.T @ loaded)[np.ix_(column, column)]
        + size * crossed * crossed.T
        + slope[rows] * (column[:, None] == column)
    )


def _of_noise(position: Position, evaluation: Evaluation) -> np.ndarray:
    """The information in log σ², carried to σ. At σ = 0 the slope in σ² takes its place."""
    sd, variance = position.x[position.layout.noise], position.markers.residual_variance
    expected = np.abs(evaluation.noise_information) * (2 * sd / variance) ** 2
    expected += 2 * np.abs(evaluation.marker_gradient.residual_variance)
    return np.diag(expected[position.layout.noise >= 0])
