"""Standard errors that allow for sampling weights. With clusters they come from `jackknife`."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jc_jax.design.scaling import locate
from jc_jax.likelihood.study.likelihood import Likelihood, State
from jc_jax.methods.exact.search.curvature import FLAT, Hessian


class Sandwich(NamedTuple):
    """H⁻¹BH⁻¹ = A'·root·root'·A, where the rows of A have A'A = H⁻¹."""

    root: Float[np.ndarray, "sound sound"]
    degrees_of_freedom: int
    """Of the t distribution for intervals and tests."""


def weighted_scores(
    likelihood: Likelihood, state: State, measured: Hessian
) -> Float[np.ndarray, "sound subjects"]:
    """Each subject's score times their weight, along the rows of A."""
    directions = measured.preconditioner[measured.curvatures > FLAT]
    scores = likelihood.slopes(state.position, state.nodes, directions)
    return scores * likelihood.weight[: likelihood.subjects]


def sandwich(likelihood: Likelihood, state: State, measured: Hessian) -> Sandwich:
    """B = n / (n − 1 − q) · Σ sᵢsᵢ', for the weighted score sᵢ of each of n subjects.

    q counts the hazard's constant covariates, each of which takes a degree of freedom.
    """
    design, scores = likelihood.design, weighted_scores(likelihood, state, measured)
    covariates = list(locate(design.coding.covariates, design.model.hazard_covariates, 0))
    freedom = max(likelihood.subjects - 1 - len(covariates), 1)
    roots, vectors = np.linalg.eigh(scores @ scores.T * likelihood.subjects / freedom)
    return Sandwich(vectors * np.sqrt(roots.clip(0)), freedom)
