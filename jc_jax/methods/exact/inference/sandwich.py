"""Standard errors that allow for sampling weights. With clusters they come from `jackknife`."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jc_jax.design.scaling import locate
from jc_jax.likelihood.hessian import FLAT, Hessian
from jc_jax.likelihood.study.likelihood import Likelihood
from jc_jax.likelihood.study.point import EvaluatedPoint


class Sandwich(NamedTuple):
    """The sandwich covariance J⁻¹BJ⁻¹, for the information J and the covariance B of the score.

    It is A'·root·root'·A, where A holds the rows of the Hessian's preconditioner that are not flat,
    so that A'A = J⁻¹.
    """

    root: Float[np.ndarray, "sound sound"]
    degrees_of_freedom: int
    """The degrees of freedom of the t distribution for intervals and tests."""


def weighted_scores(
    likelihood: Likelihood, point: EvaluatedPoint, hessian: Hessian
) -> Float[np.ndarray, "sound subjects"]:
    """Each subject's score times their weight, along each row of the `Sandwich`'s A."""
    directions = hessian.preconditioner[hessian.curvatures > FLAT]
    scores = likelihood.scores(point.position, point.quadrature, directions)
    return scores * likelihood.weight[: likelihood.subjects]


def sandwich(likelihood: Likelihood, point: EvaluatedPoint, hessian: Hessian) -> Sandwich:
    """Estimate B = n / (n − 1 − q) · Σ sᵢsᵢ', from the weighted score sᵢ of each of n subjects.

    q counts the hazard's constant covariates, each of which takes a degree of freedom.
    """
    design, scores = likelihood.design, weighted_scores(likelihood, point, hessian)
    covariates = list(locate(design.coding.covariates, design.model.hazard_covariates, 0))
    freedom = max(likelihood.subjects - 1 - len(covariates), 1)
    roots, vectors = np.linalg.eigh(scores @ scores.T * likelihood.subjects / freedom)
    return Sandwich(vectors * np.sqrt(roots.clip(0)), freedom)
