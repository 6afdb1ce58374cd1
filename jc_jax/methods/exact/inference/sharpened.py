"""A rough rule's information J, measured again by a finer rule where the effects' errors need it.

The variance of a coefficient is e'J⁻¹e. A small error Δ in J changes that by −v'Δv, where v = J⁻¹e.
So J need be right only along the v of the hazard's effects, which costs one evaluation for each.
"""

import numpy as np

from jc_jax.likelihood.hessian import STEP, Hessian
from jc_jax.likelihood.study.likelihood import Likelihood
from jc_jax.likelihood.study.point import EvaluatedPoint

_MOST_ERROR = 0.03
"""A rough rule that is off by less along the v has the other standard errors to about 0.5%."""


def sharpened(rough: Hessian, likelihood: Likelihood, point: EvaluatedPoint) -> Hessian | None:
    """Correct a Hessian by the point's own rule, for the associations and the hazard's covariates.

    In the coordinates of the `rough` one's preconditioner, its information is the identity. There
    `basis` has orthonormal rows that span the v, and `error` is those rows times −Δ. The result is
    None if that is so large that the whole Hessian must be measured again.
    """
    (x, layout), root = point.position, rough.preconditioner
    effects = np.flatnonzero(likelihood.design.hazard.baseline.sum(axis=1) == 0)
    basis = np.linalg.qr(root[:, effects]).Q.T
    gradients = likelihood.gradients(x + STEP * basis @ root, layout, point.quadrature)
    error = np.nan_to_num((point.gradient - gradients) @ root.T / STEP) - basis
    if np.linalg.norm(error, 2) > _MOST_ERROR:
        return None
    # Half of what lies within the span is taken off, since the transpose adds it a second time.
    half = basis.T @ (error - error @ basis.T @ basis / 2)
    return Hessian.of(np.eye(len(root)) + half + half.T, root)
