"""The log-likelihood's curvature: a cheap approximation for the search, and the real one."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jc_jax.design.hazard.regressors import cross_product, regressors
from jc_jax.design.markers.paths import block_diagonal
from jc_jax.likelihood.coordinates import RIDGE, Position, inverse_root
from jc_jax.likelihood.joint import Evaluation
from jc_jax.likelihood.maximum import FactorLayout, Layout, PlugInLayout
from jc_jax.likelihood.study.groups import of_group
from jc_jax.likelihood.study.likelihood import STEP, Likelihood, State
from jc_jax.methods.exact.search.factor_curvature import marker_rows

FLAT = 1e-4
"""The share of the approximate curvature below which a direction is not determined."""
_SEEN = 0.5
"""About the share of a true path's variance that its measurements show and no other marker does."""
MOST_MEASURED = 2000
"""With factors, the whole Hessian is taken for up to this many parameters."""


class Hessian(NamedTuple):
    """The Hessian's eigenvectors, each one approximate standard error long, and its eigenvalues."""

    directions: np.ndarray
    """[directions, parameters]"""
    curvatures: np.ndarray
    rest: Callable[[np.random.Generator, int], np.ndarray] | None = None
    """If the directions span only what the hazard needs, random moves in all the others."""

    @property
    def preconditioner(self) -> np.ndarray:
        """A preconditioner, which leads away from a saddle as well."""
        return self.directions / np.sqrt(np.maximum(np.abs(self.curvatures), FLAT))[:, None]


def can_measure(likelihood: Likelihood, position: Position) -> bool:
    """Whether the whole Hessian may be taken. A lasso has none at zero."""
    is_small = not likelihood.is_large or len(position.x) <= MOST_MEASURED
    return is_small and likelihood.shrinkage is None


def measure(likelihood: Likelihood, state: State, preconditioner: Any) -> Hessian:
    """The Hessian of the log-likelihood, with the nodes held in place."""
    x, layout = state.position
    likelihood.report("measuring the curvature")
    if not isinstance(preconditioner, np.ndarray):  # as many rows as parameters, and the same SEs
        preconditioner = np.linalg.qr(preconditioner.toarray(), mode="r")
    gradients = partial(likelihood.gradients, layout=layout, nodes=state.nodes)
    return differentiate(gradients, x, state.gradient, preconditioner)


def differentiate(
    gradients: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    gradient: np.ndarray,
    preconditioner: np.ndarray,
) -> Hessian:
    """Difference a gradient along each row of `preconditioner`, which compiles nothing new."""
    hessian = np.nan_to_num(
        (gradient - gradients(x + STEP * preconditioner)) @ preconditioner.T / STEP
    )
    curvatures, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    return Hessian(vectors.T @ preconditioner, curvatures)


def precondition(likelihood: Likelihood, position: Position, evaluation: Evaluation) -> Any:
    """Rows about one standard error long, for an information that is about block-diagonal.

    They are a sparse matrix, unless Σ is a whole one.
    """
    alone, own = _of_penalised(likelihood, evaluation), evaluation.subjects.own_score
    information, gram = hazard_information(likelihood, position, evaluation, len(alone))
    hazard = inverse_root(information + RIDGE * np.diag(1 + np.diag(gram)))
    if not isinstance(position.layout, Layout):
        return _sparse(likelihood, position, evaluation, alone, hazard)
    blocks = [
        _of_means(likelihood, position.layout, evaluation),
        _of_factor(likelihood, position.x, position.layout, evaluation),
        _of_noise(position, position.layout, evaluation),
        # At a boundary the scores vanish, while a step of one is as far as ψ need go.
        (own * likelihood.real_weight) @ own.T + np.eye(len(own)),
    ]
    return block_diagonal([np.diag(alone), hazard, *map(inverse_root, blocks)])


def _of_penalised(likelihood: Likelihood, evaluation: Evaluation) -> np.ndarray:
    """About each penalised association's standard error, if it were the only one."""
    if (shrinkage := likelihood.shrinkage) is None:
        return np.zeros(0)
    by_group = zip(likelihood.groups, evaluation.subjects.information, strict=True)
    total = sum(rows.sum(axis=0) @ likelihood.real_weight[who] for (who, *_), rows in by_group)
    total /= len(likelihood.design.hazard.causes)
    return 1 / np.sqrt((1 + _SEEN * total) * shrinkage.scale**2 + shrinkage.ridge)


def _sparse(
    likelihood: Likelihood,
    position: Position,
    evaluation: Evaluation,
    alone: np.ndarray,
    hazard: np.ndarray,
) -> Any:
    from scipy import sparse

    rows = sparse.block_diag([sparse.diags_array(alone), hazard], "csr")
    if isinstance(position.layout, PlugInLayout):
        return sparse.csr_array(rows)
    assert isinstance(position.layout, FactorLayout)
    size, own = len(position.x), evaluation.subjects.own_score
    of_psi = sparse.diags_array(
        (own**2 @ likelihood.real_weight + 1) ** -0.5,
        offsets=size - len(own),
        shape=(len(own), size),
    )
    rows.resize(rows.shape[0], size)
    markers = marker_rows(likelihood, position, evaluation.marker_gradient)
    return sparse.csr_array(sparse.vstack([rows, markers, of_psi]))


def hazard_information(
    likelihood: Likelihood, position: Position, evaluation: Evaluation, first: int = 0
) -> Float[np.ndarray, "2 coefficients coefficients"]:
    """Σ w·information·xx' and the Gram matrix Σ w·exposure·xx', over subjects and rows."""
    both = np.zeros((2, *(len(likelihood.design.hazard.labels) - first,) * 2))
    weight = likelihood.real_weight
    for who, x, *by_row in hazard_rows(likelihood, position, evaluation, first):
        both += [cross_product(x, each * weight[who]) for each in by_row]
    return both


def hazard_rows(
    likelihood: Likelihood, position: Position, evaluation: Evaluation, first: int = 0
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
    """Some subjects at a time: their positions, and the x, information and exposure of their rows.

    x holds the regressors of θ from the `first` on, with each γ at its mean given the markers.
    """
    hazard, effects = likelihood.design.hazard, evaluation.subjects.effects
    if effects is None and not first:
        effects = likelihood.effects(position.parameters).mean
    for group, information in zip(likelihood.groups, evaluation.subjects.information, strict=True):
        chosen, exposure = of_group(effects, group.subjects), group.outcomes.counted
        for who, x in regressors(
            hazard, group.cohort, position.markers.fixed_effects, chosen, first
        ):
            yield group.subjects[who], x, information[:, who], exposure[:, who]


def _of_means(likelihood: Likelihood, layout: Layout, evaluation: Evaluation) -> np.ndarray:
    """P̄ ⊗ Σ dd', for the mean precision P̄ and the subjects' columns d."""
    columns, weight, free = likelihood.columns, likelihood.real_weight, layout.mean_map
    return (
        free.T @ np.kron(evaluation.precision, (columns * weight) @ columns.T / weight.sum()) @ free
    )


def _of_factor(
    likelihood: Likelihood, x: np.ndarray, layout: Layout, evaluation: Evaluation
) -> np.ndarray:
    """The expected information about the factor F, as if all n subjects had the precision P.

    For the entries (a, b) and (c, d) it is n[P_ac (F'PF)_bd + (PF)_ad (PF)_cb]. At a boundary that
    vanishes, and the slope in Σ, which is added, is all that is left.
    """
    size = likelihood.real_weight.sum()
    factor = layout.factor_of(x)
    loaded = evaluation.precision @ factor / size
    roots, vectors = np.linalg.eigh(2 * evaluation.marker_gradient.covariance)
    slope = (vectors * np.abs(roots)) @ vectors.T + 1e-6 * evaluation.precision
    row, column = np.nonzero(layout.factor >= 0)
    rows, crossed = np.ix_(row, row), loaded[np.ix_(row, column)]
    return (
        evaluation.precision[rows] * (factor.T @ loaded)[np.ix_(column, column)]
        + size * crossed * crossed.T
        + slope[rows] * (column[:, None] == column)
    )


def _of_noise(position: Position, layout: Layout, evaluation: Evaluation) -> np.ndarray:
    """The information in log σ², carried to σ. At σ = 0 the slope in σ² takes its place."""
    sd, variance = position.x[layout.noise], position.markers.residual_variance
    expected = np.abs(evaluation.noise_information) * (2 * sd / variance) ** 2
    expected += 2 * np.abs(evaluation.marker_gradient.residual_variance)
    return np.diag(expected[layout.noise >= 0])
