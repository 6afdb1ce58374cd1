"""Standard errors of the hazard's coefficients, where the whole information J is too large.

They need the columns of J⁻¹ that belong to θ. Those lie close to the span of θ's own directions
E, and of JE, J²E, ..., since the markers' parameters are tied to θ only weakly. Within such a
span the Hessian is measured in full, and its inverse rises toward the true variances: this is the
block Lanczos method. A block costs one evaluation for each coefficient.
"""

import numpy as np

from jc_jax.likelihood.hessian import FLAT, STEP, Hessian, Preconditioner
from jc_jax.likelihood.study.point import EvaluatedPoint
from jc_jax.methods.exact.search.objective import Objective

_MOST_BLOCKS = 8
SETTLED = 0.002
"""The share by which the last block may still raise a standard error."""
_NEW = 1e-3
"""If less than this of a direction lies outside the span, it is the differences' own error."""


def measure_for_hazard(
    objective: Objective, point: EvaluatedPoint, preconditioner: Preconditioner
) -> tuple[Hessian, float]:
    """Measure the Hessian in such a span, and the share by which its last block raised an SE.

    `basis` holds orthonormal rows that span it, and `products` those rows times the Hessian. Both
    are in the coordinates of the preconditioner's rows, of which the first move θ alone.
    """
    (x, layout), size = point.position, preconditioner.shape[0]
    count = len(layout.hazard)
    basis, products = np.eye(count, size), np.zeros((0, size))
    of_theta, errors_before = preconditioner[:count, :count].toarray(), np.zeros(count)
    for block in range(1, _MOST_BLOCKS + 1):
        objective.report(f"measuring the curvature, block {block}")
        moved = x + STEP * (basis[len(products) :] @ preconditioner)
        gradients = objective.likelihood.gradients(moved, layout, point.quadrature)
        new = np.nan_to_num((point.gradient - gradients) @ preconditioner.T / STEP)
        products = np.vstack([products, new])
        hessian = products @ basis.T
        curvatures, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        root = vectors[:, curvatures > FLAT] / np.sqrt(curvatures[curvatures > FLAT])
        errors = np.linalg.norm(root[:count].T @ of_theta, axis=0)
        change = float((1 - errors_before / errors.clip(1e-300)).max())
        if change < SETTLED or block == _MOST_BLOCKS:
            break
        _, sizes, further = np.linalg.svd(new - new @ basis.T @ basis, full_matrices=False)
        if not (sizes > _NEW).any():
            change = 0.0
            break
        basis, errors_before = np.vstack([basis, further[sizes > _NEW]]), errors

    def draw_rest(rng: np.random.Generator, draws: int) -> np.ndarray:
        """Draw moves by the approximate information, less the part that the span accounts for."""
        z = rng.standard_normal((draws, size))
        return (z - z @ products.T @ root @ root.T @ basis) @ preconditioner

    return Hessian(vectors.T @ basis @ preconditioner, curvatures, draw_rest), change
