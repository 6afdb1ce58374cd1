"""The leverage of clusters, for a jackknife of them and its degrees of freedom. NumPy only.

A fit is drawn toward a large cluster, so that cluster's score understates how far it strays, and
the plain sandwich is too small. In coordinates where the whole information is the identity, let
Hₖ be the information in cluster k and sₖ its score. To first order, leaving the cluster out moves
the estimate by (I − Hₖ)⁻¹sₖ, and the jackknife's variance is the sum of the squares of those moves.

That variance is too large on average, and has few degrees of freedom. Both follow from the Hₖ if
the subjects are taken as independent, since the scores at the estimate then have

    Cov(sₖ, sₗ) = δₖₗ Hₖ − HₖHₗ.

Dividing by the bias and using Satterthwaite's degrees of freedom is the adjustment of Hansen
(2025). In the simulations of the manual it holds its level when subjects are correlated, too.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from jc_jax.data.study import Study
from jc_jax.data.validate.clusters import effective_number
from jc_jax.design import Design
from jc_jax.methods.base import Estimate

_MOST_NUMBERS = 2**23
"""The most entries of all matrices Hₖ together. The largest clusters get one, as far as this
allows. The rest are pooled, and count as having no leverage."""
_NEGLIGIBLE = 1e-9
"""A share of the information below this is taken for rounding error."""
_ALL = 1 - 1e-6
"""A leverage at which one cluster holds all of the information about some direction."""


class Regressors(NamedTuple):
    """The regressors x of some units, which are subjects or spells.

    Each unit adds Σ information·xx', summed over its rows, to the information of its cluster.
    """

    cluster: Int[np.ndarray, " units"]
    x: Float[np.ndarray, "units rows coefficients"]
    information: Float[np.ndarray, "units rows"]


class Adjustment(NamedTuple):
    """For each of some contrasts, the corrections to the jackknife's variance."""

    bias: Float[np.ndarray, " contrasts"]
    """The expectation of the jackknife's variance, divided by the true variance."""
    freedom: Float[np.ndarray, " contrasts"]
    """Satterthwaite's degrees of freedom."""
    unshared: Float[np.ndarray, " contrasts"]
    """The share of the variance that lies in directions of which only one cluster says anything."""


class Leverage:
    """The information that each cluster holds about one block of coefficients.

    The work is done in whitened coordinates, in which the whole information is the identity. The
    eigenvalues of Hₖ there are cluster k's leverages, between 0 and 1. A direction with leverage 1
    is unshared: only that cluster says anything of it, so no jackknife can measure its error.

    Parameters
    ----------
    sizes : array
        The size of each cluster. The clusters are numbered from 0.
    coefficients : int
        The number of coefficients.
    parts : iterable of Regressors
        The units, from which the information is summed.
    terms : array, optional
        Each column is a direction that one cluster alone may determine, such as the baseline of a
        stratum that is one cluster. It is then found to be unshared even if that Hₖ is not kept.
    """

    def __init__(
        self,
        sizes: np.ndarray,
        coefficients: int,
        parts: Iterable[Regressors],
        terms: Float[np.ndarray, "coefficients terms"] | None = None,
    ) -> None:
        self._most_freedom = max(len(sizes) - 1, 1)
        most_kept = max(_MOST_NUMBERS // coefficients**2, 1)
        self._largest = np.argsort(-sizes, stable=True)[:most_kept]
        # Each of the largest clusters has a slot for its information. The rest share the last.
        slot = np.full(len(sizes), len(self._largest))
        slot[self._largest] = np.arange(len(self._largest))
        information = np.zeros((len(self._largest) + 1, coefficients, coefficients))
        if terms is None or len(sizes) <= most_kept:
            terms = np.zeros((coefficients, 0))
        on_terms = np.zeros((len(sizes), terms.shape[1]))
        for part in parts:
            _accumulate(information, slot[part.cluster], part)
            by_unit = np.einsum("ur,urt->ut", part.information, (part.x @ terms) ** 2)
            np.add.at(on_terms, part.cluster, by_unit)

        total = information.sum(axis=0)
        self._to_coefficients = _whitening(total)
        self._from_coefficients = total @ self._to_coefficients.T
        shares = self._to_coefficients @ information @ self._to_coefficients.T
        self._shares = shares[:-1]
        """The whitened Hₖ of each of the largest clusters."""
        leverages, vectors = np.linalg.eigh(self._shares)
        is_shared = leverages < _ALL
        factors = is_shared / (1 - leverages.clip(max=_ALL))
        self._inverses = (vectors * factors[:, None]) @ vectors.mT
        """(I − Hₖ)⁻¹ for each of them, with zero in the unshared directions."""

        lone = vectors.mT[~is_shared]
        is_alone = on_terms > _ALL * on_terms.sum(axis=0)
        is_alone[self._largest] = False
        lone_of_rest = np.linalg.qr(self._from_coefficients.T @ terms[:, is_alone.any(axis=0)]).Q
        unshared_of_rest = lone_of_rest @ lone_of_rest.T
        self._unshared = lone.T @ lone + unshared_of_rest
        """The projection onto the unshared directions."""
        self._expected = (self._inverses @ self._shares).sum(axis=0)
        """The expectation of the jackknife's covariance, Σₖ (I − Hₖ)⁻¹Hₖ."""
        self._expected += shares[-1] - unshared_of_rest

    @classmethod
    def of_a_mean(cls, sizes: np.ndarray) -> Self:
        """Give the leverage for an estimate to which clusters contribute by their sizes."""
        clusters = Regressors(np.arange(len(sizes)), np.ones((len(sizes), 1, 1)), sizes[:, None])
        return cls(sizes, 1, [clusters])

    def jackknife(self, influence: Float[np.ndarray, "clusters coefficients"]) -> np.ndarray:
        """Give how far the estimate moves when each cluster is left out, (I − Hₖ)⁻¹sₖ.

        A cluster's `influence` is its score times the inverse of the whole information. Both that
        and the result are on the scale of the coefficients.
        """
        scores = influence[self._largest] @ self._from_coefficients
        corrected = (self._inverses @ scores[..., None])[..., 0]
        moves = influence.copy()
        moves[self._largest] += (corrected - scores) @ self._to_coefficients
        return moves

    def unshared(self, moves: Float[np.ndarray, "moves coefficients"]) -> np.ndarray:
        """Give the part of each move of the coefficients that lies in the unshared directions."""
        return moves @ self._from_coefficients @ self._unshared @ self._to_coefficients

    def adjustment(self, contrasts: Float[np.ndarray, "contrasts coefficients"]) -> Adjustment:
        """Give the bias and the degrees of freedom of the jackknife, for each contrast alone.

        For a whitened contrast c of unit length, the bias is c'Ec / (1 − c'Uc). E is the expected
        covariance of the jackknife, and U the projection onto the unshared directions.
        """
        whitened = contrasts @ self._to_coefficients.T
        whitened /= np.linalg.norm(whitened, axis=1, keepdims=True).clip(1e-300)
        unshared = np.vecdot(whitened @ self._unshared, whitened)
        expected = np.vecdot(whitened @ self._expected, whitened)
        is_seen = (expected > _NEGLIGIBLE) & (unshared < _ALL)
        bias = np.where(is_seen, expected / (1 - unshared).clip(1 - _ALL), 1.0)
        freedom = [self._freedom(row[None]) for row in whitened / np.sqrt(bias)[:, None]]
        return Adjustment(bias, np.array(freedom), unshared)

    def joint_freedom(self, contrasts: Float[np.ndarray, "contrasts coefficients"]) -> float:
        """Give the degrees of freedom for a joint test of several contrasts.

        They are those of the Wishart distribution that has the mean and the total variance of the
        contrasts' estimated covariance.
        """
        whitened = contrasts @ self._to_coefficients.T
        root = np.linalg.cholesky(whitened @ (self._expected + self._unshared) @ whitened.T)
        return self._freedom(np.linalg.solve(root, whitened))

    def _freedom(self, contrasts: np.ndarray) -> float:
        """Give ν = q(q + 1) / Σ Var(Vₛₜ), for q contrasts cₛ whose covariance V has the mean I.

        This is Satterthwaite's ν if q is 1, and else that of Pustejovsky and Tipton (2018). With
        aₖₛ = (I − Hₖ)⁻¹cₛ and bₖₛ = Hₖaₖₛ, the moves of contrasts s and t by clusters k and l
        have the covariance Γₖₗˢᵗ = δₖₗ aₖₛ'bₖₜ − bₖₛ'bₗₜ, and Var(Vₛₜ) = Σₖₗ ΓˢˢΓᵗᵗ + ΓˢᵗΓᵗˢ.
        """
        a = contrasts @ self._inverses
        b = a @ self._shares
        cross = np.tensordot(b, b, (0, 0))
        variance = (cross**2).sum() + (cross * cross.transpose(2, 1, 0, 3)).sum()
        # That sum takes −bₖₛ'bₖₜ for the terms with k = l, which are put right here.
        for sign, terms in ((-1, b @ b.mT), (1, (a - b) @ b.mT)):
            variance += sign * ((np.linalg.trace(terms) ** 2).sum() + (terms * terms.mT).sum())
        freedom = len(contrasts) * (len(contrasts) + 1) / max(variance, _NEGLIGIBLE**2)
        return float(np.clip(freedom, 1, self._most_freedom))


def adjustment_of_a_mean(sizes: np.ndarray) -> tuple[float, float]:
    """Give the jackknife's bias and degrees of freedom for a mean, with clusters of these sizes."""
    bias, freedom, _ = Leverage.of_a_mean(sizes).adjustment(np.ones((1, 1)))
    return bias.item(), freedom.item()


def typical_freedom(of_hazard: np.ndarray) -> int:
    """Give the median of the degrees of freedom of the hazard's coefficients, as a whole number.

    It serves for a quantity that mixes the coefficients, such as a prediction.
    """
    return max(round(float(np.median(of_hazard))), 1)


def cluster_details(
    cluster: np.ndarray, weight: np.ndarray | None, of_hazard: np.ndarray
) -> dict[str, Any]:
    """Describe a clustered study for `Estimate.details`, given the hazard's degrees of freedom."""
    effective, freedom = effective_number(cluster, weight), typical_freedom(of_hazard)
    return {"effective_clusters": effective, "degrees_of_freedom": freedom}


def with_freedom(
    estimate: Estimate, design: Design, study: Study, rows: Callable[..., Iterable[Regressors]]
) -> Estimate:
    """Add the degrees of freedom that a bootstrap of any clusters leaves to a fit of the hazard.

    `rows` gives the rows of the hazard's regression, given each subject's cluster.
    """
    if (cluster := study.cluster) is None:
        return estimate
    sizes = np.bincount(cluster, study.weights)
    leverage = Leverage(sizes, len(design.hazard.labels), rows(cluster))
    freedom = leverage.adjustment(design.hazard.to_user.matrix).freedom
    details = cluster_details(cluster, study.weight, freedom)
    return replace(estimate, freedom=freedom, details=details)


def _accumulate(totals: np.ndarray, slot: np.ndarray, part: Regressors) -> None:
    """Add each unit's Σ information·xx' to the matrix in its `slot` of `totals`."""
    order = np.argsort(slot, stable=True)
    slots, firsts = np.unique(slot[order], return_index=True)
    for index, members in zip(slots, np.split(order, firsts)[1:], strict=True):
        x = part.x[members].reshape(-1, part.x.shape[-1])
        totals[index] += (x.T * part.information[members].ravel()) @ x


def _whitening(information: np.ndarray) -> np.ndarray:
    """Give W with W·information·W' = I. It has no row for a direction that is not determined."""
    diagonal = np.diag(information)
    is_known = diagonal > _NEGLIGIBLE**1.5 * diagonal.max()
    scale = is_known / np.sqrt(diagonal.clip(1e-300))
    eigenvalues, vectors = np.linalg.eigh(information * scale * scale[:, None])
    kept = eigenvalues > _NEGLIGIBLE
    return vectors.T[kept] * scale / np.sqrt(eigenvalues[kept])[:, None]
