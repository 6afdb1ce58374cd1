"""The leverage of clusters, for a jackknife of them and its degrees of freedom. NumPy only.

A fit is drawn toward a large cluster, so that cluster's score understates how far it strays, and
the plain sandwich is too small. In coordinates where the whole information is the identity, let
Hₖ be the information in cluster k and sₖ its score. To first order, leaving the cluster out moves
the estimate by (I − Hₖ)⁻¹sₖ, and the jackknife's variance is the sum of the squares of those moves.

That variance is too large on average, and has few degrees of freedom. Both follow from the Hₖ if
the subjects are taken as independent, since the scores at the estimate then have

    Cov(sₖ, sₗ) = δₖₗ Hₖ − HₖHₗ.

Dividing by the bias and using Satterthwaite's degrees of freedom is the adjustment of Hansen
(2025). It holds its level when subjects are correlated, too: see docs/evidence/coverage.md.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from jc_jax.data.study import Study
from jc_jax.data.validate.clusters import effective_number

_MOST_NUMBERS = 2**23
"""In the matrices Hₖ together. Clusters beyond that, the smallest, count as having no leverage."""
_NEGLIGIBLE = 1e-9
"""A share of the information that is rounding."""
_ALL = 1 - 1e-6
"""A leverage at which one cluster holds all of the information about some direction."""


class Regressors(NamedTuple):
    """Some subjects or spells, each of which adds Σ information·xx' over its rows."""

    cluster: Int[np.ndarray, " units"]
    x: Float[np.ndarray, "units rows coefficients"]
    information: Float[np.ndarray, "units rows"]


class Adjustment(NamedTuple):
    """What the jackknife's variance of each of some contrasts needs."""

    bias: Float[np.ndarray, " contrasts"]
    """Its expectation over the true variance."""
    freedom: Float[np.ndarray, " contrasts"]
    unshared: Float[np.ndarray, " contrasts"]
    """The share of the variance that lies in directions of which only one cluster says anything."""


class Leverage:
    """The information in each cluster about one block of coefficients."""

    def __init__(
        self,
        sizes: np.ndarray,
        coefficients: int,
        parts: Iterable[Regressors],
        terms: Float[np.ndarray, "coefficients terms"] | None = None,
    ) -> None:
        """The clusters are numbered from 0, and have these `sizes`.

        Each column of `terms` is a direction that one cluster alone may determine, as it does the
        baseline of its own stratum. That is then found even if the cluster's Hₖ is not kept.
        """
        self._most_freedom = max(len(sizes) - 1, 1)
        most = max(_MOST_NUMBERS // coefficients**2, 1)
        self._largest = np.argsort(-sizes, stable=True)[:most]
        place = np.full(len(sizes), len(self._largest))
        place[self._largest] = np.arange(len(self._largest))
        information = np.zeros((len(self._largest) + 1, coefficients, coefficients))
        if terms is None or len(sizes) <= most:
            terms = np.zeros((coefficients, 0))
        on_terms = np.zeros((len(sizes), terms.shape[1]))
        for part in parts:
            _accumulate(information, place[part.cluster], part)
            each = np.einsum("ur,urt->ut", part.information, (part.x @ terms) ** 2)
            np.add.at(on_terms, part.cluster, each)
        whole = information.sum(axis=0)
        self._to_coefficients = _whitening(whole)
        self._from_coefficients = whole @ self._to_coefficients.T
        shares = self._to_coefficients @ information @ self._to_coefficients.T
        self._shares, self._share_of_rest = shares[:-1], shares[-1]
        leverages, vectors = np.linalg.eigh(self._shares)
        is_shared = leverages < _ALL
        factors = is_shared / (1 - leverages.clip(max=_ALL))
        self._inverses = (vectors * factors[:, None]) @ vectors.mT
        lone = vectors.mT[~is_shared]
        is_alone = on_terms > _ALL * on_terms.sum(axis=0)
        is_alone[self._largest] = False
        lone_of_rest = np.linalg.qr(self._from_coefficients.T @ terms[:, is_alone.any(axis=0)]).Q
        unshared_of_rest = lone_of_rest @ lone_of_rest.T
        self._unshared = lone.T @ lone + unshared_of_rest
        self._expected = (self._inverses @ self._shares).sum(axis=0)
        self._expected += self._share_of_rest - unshared_of_rest

    @classmethod
    def of_a_mean(cls, sizes: np.ndarray) -> Self:
        """For an estimate to which each cluster contributes in proportion to its size."""
        every = Regressors(np.arange(len(sizes)), np.ones((len(sizes), 1, 1)), sizes[:, None])
        return cls(sizes, 1, [every])

    def jackknife(self, influence: Float[np.ndarray, "clusters coefficients"]) -> np.ndarray:
        """From each cluster's influence H⁻¹sₖ, how far the estimate moves when it is left out."""
        scores, moves = influence[self._largest] @ self._from_coefficients, influence.copy()
        corrected = (self._inverses @ scores[..., None])[..., 0]
        moves[self._largest] += (corrected - scores) @ self._to_coefficients
        return moves

    def unshared(self, moves: Float[np.ndarray, "moves coefficients"]) -> np.ndarray:
        """The part of each move that only one cluster determines, which no jackknife can see."""
        return moves @ self._from_coefficients @ self._unshared @ self._to_coefficients

    def adjustment(self, contrasts: Float[np.ndarray, "contrasts coefficients"]) -> Adjustment:
        """For each contrast by itself."""
        whitened = contrasts @ self._to_coefficients.T
        whitened /= np.linalg.norm(whitened, axis=1, keepdims=True).clip(1e-300)
        unshared = np.vecdot(whitened @ self._unshared, whitened)
        expected = np.vecdot(whitened @ self._expected, whitened)
        is_seen = (expected > _NEGLIGIBLE) & (unshared < _ALL)
        bias = np.where(is_seen, expected / (1 - unshared).clip(1 - _ALL), 1.0)
        freedom = [self._freedom(row[None]) for row in whitened / np.sqrt(bias)[:, None]]
        return Adjustment(bias, np.array(freedom), unshared)

    def joint_freedom(self, contrasts: Float[np.ndarray, "contrasts coefficients"]) -> float:
        """The degrees of freedom of a Wishart distribution like that of their covariance."""
        whitened = contrasts @ self._to_coefficients.T
        root = np.linalg.cholesky(whitened @ (self._expected + self._unshared) @ whitened.T)
        return self._freedom(np.linalg.solve(root, whitened))

    def _freedom(self, contrasts: np.ndarray) -> float:
        """ν = q(q + 1) / Σ Var(Vₛₜ), for q contrasts whose estimated covariance V has the mean I.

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
    """The bias of the jackknife and the degrees of freedom, for a mean over clusters' subjects."""
    bias, freedom, _ = Leverage.of_a_mean(sizes).adjustment(np.ones((1, 1)))
    return bias.item(), freedom.item()


def typical_freedom(of_hazard: np.ndarray) -> int:
    """The median over the hazard's rows, which serves for what mixes them, as a prediction does."""
    return max(round(float(np.median(of_hazard))), 1)


def cluster_details(study: Study, of_hazard: np.ndarray) -> dict[str, Any]:
    """For `Estimate.details`, given the degrees of freedom of the hazard's rows."""
    assert study.cluster is not None
    return {
        "effective_clusters": effective_number(study.cluster, study.weight),
        "degrees_of_freedom": typical_freedom(of_hazard),
    }


def _accumulate(totals: np.ndarray, place: np.ndarray, part: Regressors) -> None:
    order = np.argsort(place, stable=True)
    places, firsts = np.unique(place[order], return_index=True)
    for where, members in zip(places, np.split(order, firsts)[1:], strict=True):
        x = part.x[members].reshape(-1, part.x.shape[-1])
        totals[where] += (x.T * part.information[members].ravel()) @ x


def _whitening(information: np.ndarray) -> np.ndarray:
    """W with W·information·W' = I. It leaves out the directions that are not determined."""
    diagonal = np.diag(information)
    is_known = diagonal > _NEGLIGIBLE**1.5 * diagonal.max()
    scale = is_known / np.sqrt(diagonal.clip(1e-300))
    roots, vectors = np.linalg.eigh(information * scale * scale[:, None])
    kept = roots > _NEGLIGIBLE
    return vectors.T[kept] * scale / np.sqrt(roots[kept])[:, None]
