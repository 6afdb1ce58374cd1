"""Standard errors of the hazard's coefficients, where the whole Hessian H would be too large.

They need the columns of H⁻¹ that belong to θ. Those lie close to the span of θ's own directions
E, and of HE, H²E, ..., since the markers' parameters are tied to θ only weakly. Within such a
span the Hessian is measured in full, and its inverse rises toward the true variances: this is the
block Lanczos method. A block costs one evaluation for each coefficient.
"""

from typing import Any

import numpy as np

from jc_jax.likelihood.study.likelihood import STEP, Likelihood, State
from jc_jax.methods.exact.search.curvature import FLAT, Hessian

_MOST_BLOCKS = 8
SETTLED = 0.002
"""The share by which the last block may still raise a standard error."""
_NEW = 1e-3
"""What is left of a direction outside the span, below which it is the differences' own error."""


def measure_hazard(likelihood: Likelihood, state: State, rows: Any) -> tuple[Hessian, float]:
    """The Hessian in such a span, in the coordinates of `rows`; and that share."""
    (x, layout), count = state.position, len(state.position.layout.hazard)
    basis, products = np.eye(count, rows.shape[0]), np.zeros((0, rows.shape[0]))
    of_theta, before = rows[:count, :count].toarray(), np.zeros(count)
    for block in range(1, _MOST_BLOCKS + 1):
        likelihood.report(f"measuring the curvature, block {block}")
        moved = x + STEP * (basis[len(products) :] @ rows)
        gradients = likelihood.gradients(moved, layout, state.nodes)
        new = np.nan_to_num((state.gradient - gradients) @ rows.T / STEP)
        products = np.vstack([products, new])
        hessian = products @ basis.T
        curvatures, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        root = vectors[:, curvatures > FLAT] / np.sqrt(curvatures[curvatures > FLAT])
        errors = np.linalg.norm(root[:count].T @ of_theta, axis=0)
        change, before = float((1 - before / errors.clip(1e-300)).max()), errors
        if change < SETTLED or block == _MOST_BLOCKS:
            break
        _, sizes, further = np.linalg.svd(new - new @ basis.T @ basis, full_matrices=False)
        if not (sizes > _NEW).any():
            change = 0.0
            break
        basis = np.vstack([basis, further[sizes > _NEW]])

    def rest(rng: np.random.Generator, draws: int) -> np.ndarray:
        """By the approximate information, less the part that the span accounts for."""
        z = rng.standard_normal((draws, rows.shape[0]))
        return (z - z @ products.T @ root @ root.T @ basis) @ rows

    return Hessian(vectors.T @ basis @ rows, curvatures, rest), change
