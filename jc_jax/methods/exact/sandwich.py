"""Standard errors that allow for sampling weights and for clusters."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jc_jax.design.scaling import locate
from jc_jax.methods.exact.curvature import FLAT, Measured
from jc_jax.methods.exact.likelihood import Likelihood, State


class Sandwich(NamedTuple):
    """H⁻¹BH⁻¹ = A'·root·root'·A, where the rows of A have A'A = H⁻¹."""

    root: Float[np.ndarray, "sound sound"]
    degrees_of_freedom: int
    """Of the t distribution for intervals and tests."""


def sandwich(likelihood: Likelihood, state: State, measured: Measured) -> Sandwich:
    """B = G / (G − 1 − q) · Σ sₖsₖ', for the weighted score sₖ of each of G clusters.

    q counts the hazard's covariates that are constant within every cluster: each takes a degree
    of freedom from the clusters, as in a regression of their means. With no cluster, each subject
    is one.
    """
    study, design = likelihood.study, likelihood.design
    cluster = np.arange(likelihood.subjects) if study.cluster is None else study.cluster
    directions = measured.preconditioner[measured.curvatures > FLAT]
    scores = likelihood.slopes(state.position, state.nodes, directions)
    scores *= likelihood.weight[: likelihood.subjects]
    totals = np.array([np.bincount(cluster, row) for row in scores])
    columns = [
        column for column, _ in locate(design.coding.covariates, design.model.hazard_covariates, 0)
    ]
    values, first = study.histories.covariates[columns], np.unique(cluster, return_index=True)[1]
    between = (values == values[:, first[cluster]]).all(axis=1).sum()
    freedom = max(len(first) - 1 - int(between), 1)
    roots, vectors = np.linalg.eigh(totals @ totals.T * len(first) / freedom)
    return Sandwich(vectors * np.sqrt(roots.clip(0)), freedom)
