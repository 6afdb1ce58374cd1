"""The curvature of the log-likelihood: a cheap approximation for the search, and the real one.

The approximation takes the information to be block-diagonal, with the blocks of the free vector.
Each block's expected information comes from sums that an evaluation has made anyway.
`likelihood.hessian` says what a preconditioner is.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from jaxtyping import Float

from jc_jax.design.hazard.regressors import cross_product, regressors
from jc_jax.design.markers.paths import block_diagonal
from jc_jax.likelihood.coordinates import Position
from jc_jax.likelihood.hessian import RIDGE, Hessian, Preconditioner, differentiate, inverse_root
from jc_jax.likelihood.joint import Evaluation
from jc_jax.likelihood.study.groups import of_group
from jc_jax.likelihood.study.likelihood import Likelihood
from jc_jax.likelihood.study.point import EvaluatedPoint
from jc_jax.methods.exact.search.factor_preconditioner import marker_preconditioner
from jc_jax.methods.exact.search.objective import Objective

_SEEN = 0.5
"""About the share of a true path's variance that its measurements show and no other marker does."""
MOST_MEASURED = 2000
"""With factors, the whole Hessian is measured for up to this many parameters."""


def can_measure_hessian(objective: Objective, position: Position) -> bool:
    """Whether the whole Hessian exists and is affordable. A lasso has none at zero."""
    is_small = not objective.is_large or len(position.x) <= MOST_MEASURED
    return is_small and not objective.is_penalised


def measure_hessian(
    objective: Objective, point: EvaluatedPoint, preconditioner: Preconditioner
) -> Hessian:
    """Measure the Hessian of the log-likelihood, with the nodes held in place."""
    (x, layout), likelihood = point.position, objective.likelihood
    objective.report("measuring the curvature")
    if not isinstance(preconditioner, np.ndarray):
        # A sparse one has more rows than parameters. Its R factor is square, with the same P'P.
        preconditioner = np.linalg.qr(preconditioner.toarray(), mode="r")
    gradients = partial(likelihood.gradients, layout=layout, quadrature=point.quadrature)
    return differentiate(gradients, x, point.gradient, preconditioner)


def precondition(
    objective: Objective, position: Position, evaluation: Evaluation
) -> Preconditioner:
    """Approximate the preconditioner at a position. It is sparse unless Σ is a whole matrix."""
    likelihood, layout = objective.likelihood, position.layout
    of_penalised = _penalised_errors(objective, evaluation)
    information, gram = hazard_information(likelihood, position, evaluation, len(of_penalised))
    of_hazard = inverse_root(information + RIDGE * np.diag(1 + np.diag(gram)))
    # The information about ψ is the outer product of its scores. At a boundary those vanish, and
    # the identity that is added keeps a step from being longer than one.
    scores, weight = evaluation.subjects.psi_score, likelihood.real_weight
    if layout.has_whole_covariance:
        informations = [
            _of_means(likelihood, position, evaluation),
            _of_cholesky_factor(likelihood, position, evaluation),
            _of_residual_sds(position, evaluation),
            (scores * weight) @ scores.T + np.eye(len(scores)),
        ]
        return block_diagonal([np.diag(of_penalised), of_hazard, *map(inverse_root, informations)])
    from scipy import sparse

    of_theta = sparse.block_diag([sparse.diags_array(of_penalised), of_hazard], "csr")
    if not layout.has_factors:  # Only θ is free.
        return sparse.csr_array(of_theta)
    size, count = len(position.x), len(scores)
    errors = (scores**2 @ weight + 1) ** -0.5
    of_psi = sparse.diags_array(errors, offsets=size - count, shape=(count, size))
    of_theta.resize(of_theta.shape[0], size)
    of_markers = marker_preconditioner(likelihood, position, evaluation.marker_gradient)
    return sparse.csr_array(sparse.vstack([of_theta, of_markers, of_psi]))


def hazard_information(
    likelihood: Likelihood, position: Position, evaluation: Evaluation, first: int = 0
) -> Float[np.ndarray, "2 coefficients coefficients"]:
    """The information Σ w·i·xx' about θ, and the Gram matrix Σ w·exposure·xx'.

    The sums are over subjects and rows. w is the subject's weight, and i and x are the row's
    information and regressors, as `hazard_rows` gives them.
    """
    both = np.zeros((2, *(len(likelihood.design.hazard.labels) - first,) * 2))
    weight = likelihood.real_weight
    for who, x, information, exposure in hazard_rows(likelihood, position, evaluation, first):
        both += [cross_product(x, by_row * weight[who]) for by_row in (information, exposure)]
    return both


def hazard_rows(
    likelihood: Likelihood, position: Position, evaluation: Evaluation, first: int = 0
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
    """Yield some subjects' positions, and the regressors, information and exposure of their rows.

    The regressors are those of θ from the `first` on, with each subject's random effects at their
    mean given the markers.
    """
    hazard, effects = likelihood.design.hazard, evaluation.subjects.effects
    if effects is None and not first:
        effects = likelihood.effects(position.parameters).mean
    fixed_effects = position.markers.fixed_effects
    for group, information in zip(likelihood.groups, evaluation.subjects.information, strict=True):
        chosen, exposure = of_group(effects, group.subjects), group.outcomes.counted
        for who, x in regressors(hazard, group.cohort, fixed_effects, chosen, first):
            yield group.subjects[who], x, information[:, who], exposure[:, who]


def _penalised_errors(objective: Objective, evaluation: Evaluation) -> np.ndarray:
    """About the standard error that each penalised association would have as the only one."""
    likelihood, penalty = objective
    by_group = zip(likelihood.groups, evaluation.subjects.information, strict=True)
    total = sum(rows.sum(axis=0) @ likelihood.real_weight[who] for (who, *_), rows in by_group)
    total /= len(likelihood.design.hazard.causes)
    return 1 / np.sqrt((1 + _SEEN * total) * penalty.scale**2 + penalty.ridge)


def _of_means(likelihood: Likelihood, position: Position, evaluation: Evaluation) -> np.ndarray:
    """The information P̄ ⊗ Σ dd' about the fixed effects.

    P̄ is the mean precision of a subject's estimated path, and d holds a subject's covariates.
    """
    columns, weight = likelihood.cohort.columns, likelihood.real_weight
    basis = position.layout.blocks["fixed_effects"].constraint.matrix
    mean_square = (columns * weight) @ columns.T / weight.sum()
    return basis.T @ np.kron(evaluation.precision, mean_square) @ basis


def _of_cholesky_factor(
    likelihood: Likelihood, position: Position, evaluation: Evaluation
) -> np.ndarray:
    """The expected information about the factor F of Σ, as if all n subjects had the precision P.

    For the entries (a, b) and (c, d) it is n[P_ac (F'PF)_bd + (PF)_ad (PF)_cb]. At a boundary that
    vanishes, and the size of the gradient in Σ, which is added, is all that is left.
    """
    size, block = likelihood.real_weight.sum(), position.layout.blocks["covariance"]
    factor = block.entries(position.x)
    loaded = evaluation.precision @ factor / size
    roots, vectors = np.linalg.eigh(2 * evaluation.marker_gradient.covariance)
    steepness = (vectors * np.abs(roots)) @ vectors.T + 1e-6 * evaluation.precision
    row, column = np.nonzero(block.places >= 0)
    rows, crossed = np.ix_(row, row), loaded[np.ix_(row, column)]
    return (
        evaluation.precision[rows] * (factor.T @ loaded)[np.ix_(column, column)]
        + size * crossed * crossed.T
        + steepness[rows] * (column[:, None] == column)
    )


def _of_residual_sds(position: Position, evaluation: Evaluation) -> np.ndarray:
    """The information about log σ², carried to σ. At σ = 0 the gradient in σ² takes its place."""
    block = position.layout.blocks["residual_variance"]
    sd, variance = block.entries(position.x), block.value(position.x)
    expected = np.abs(evaluation.noise_information) * (2 * sd / variance) ** 2
    expected += 2 * np.abs(evaluation.marker_gradient.residual_variance)
    return np.diag(expected[block.places >= 0])
