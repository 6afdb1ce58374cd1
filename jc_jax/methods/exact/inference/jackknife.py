"""The joint likelihood's jackknife of clusters, in one Newton step. See `methods.leverage`.

The scores and the Hessian are exact. Each cluster's own Hessian would cost as much as the whole
one, so its leverage comes from the design: from the hazard's regressors for θ, from a marker's
covariates for its mean path, and from the cluster's size for all other parameters.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jc_jax.guards.text import listing
from jc_jax.likelihood.hessian import Hessian
from jc_jax.likelihood.study.likelihood import Likelihood
from jc_jax.likelihood.study.point import EvaluatedPoint
from jc_jax.methods.exact.inference.sandwich import weighted_scores
from jc_jax.methods.exact.search.preconditioner import hazard_rows
from jc_jax.methods.leverage import Adjustment, Leverage, Regressors

_NOTABLE = 0.05
"""The share of a row's variance that must come from one cluster alone, for it to be flagged."""


class _LinearBlock(NamedTuple):
    """Some free parameters, and the rows of the table that are linear in them."""

    places: Int[np.ndarray, " coefficients"]
    leverage: Leverage
    rows: Int[np.ndarray, " chosen"]
    contrasts: Float[np.ndarray, "chosen coefficients"]


class Jackknife:
    """How the estimate moves when each cluster is left out.

    Attributes
    ----------
    adjustment : Adjustment
        The jackknife's bias and degrees of freedom, for each row of the table.
    of_hazard : Leverage
        The clusters' leverage on θ.
    """

    def __init__(
        self, likelihood: Likelihood, point: EvaluatedPoint, hessian: Hessian, cluster: np.ndarray
    ) -> None:
        study, design = likelihood.study, likelihood.design
        cluster = np.unique(cluster, return_inverse=True)[1]
        sizes, self._labels = np.bincount(cluster, study.weights), design.table.labels
        scores = weighted_scores(likelihood, point, hessian)
        self._scores = np.array([np.bincount(cluster, row) for row in scores]).T
        count = len(design.hazard.labels)
        regressors = _hazard_regressors(likelihood, point, cluster)
        self.of_hazard = Leverage(sizes, count, regressors, design.hazard.to_standard.matrix)
        places, contrasts = point.position.layout.hazard, design.hazard.to_user.matrix
        self._blocks = [_LinearBlock(places, self.of_hazard, np.arange(count), contrasts)]
        self._blocks += _mean_paths(likelihood, point, cluster, sizes)

        by_size = Leverage.of_a_mean(sizes)
        of_a_mean = by_size.adjustment(np.ones((1, 1)))
        self._factors = by_size.jackknife(np.ones((len(sizes), 1)))
        adjustments = np.repeat(of_a_mean, len(self._labels), axis=1)
        self._typical_bias = np.repeat(of_a_mean.bias, len(point.position.x))
        for block in self._blocks:
            adjustments[:, block.rows] = adjustment = block.leverage.adjustment(block.contrasts)
            self._typical_bias[block.places] = np.median(adjustment.bias)
        self.adjustment = Adjustment(*adjustments)

    def moves(self, root: Float[np.ndarray, "sound free"]) -> tuple[np.ndarray, np.ndarray]:
        """Give two matrices whose cross-products add up to the covariance, from a `root` of J⁻¹.

        The first is the jackknife's, with its bias. The second is the model's own, in directions
        that a single cluster determines, such as the baseline of a stratum that is one cluster.
        """
        influence = self._scores @ root
        left_out, unshared = influence * self._factors, np.zeros_like(root)
        for places, leverage, *_ in self._blocks:
            left_out[:, places] = leverage.jackknife(influence[:, places])
            unshared[:, places] = leverage.unshared(root[:, places])
        if len(left_out) > left_out.shape[1]:
            left_out = np.linalg.qr(left_out, mode="r")
        return left_out, unshared[unshared.any(axis=1)]

    def for_draws(self, root: Float[np.ndarray, "sound free"]) -> np.ndarray:
        """Stack the `moves` in one matrix, without the bias that is typical of each block."""
        left_out, unshared = self.moves(root)
        return np.vstack([left_out / np.sqrt(self._typical_bias), unshared])

    def lone_rows(self) -> tuple[dict[int, str], tuple[str, ...]]:
        """Flag the rows whose variance between clusters cannot be measured, and warn of any."""
        rows = np.flatnonzero(self.adjustment.unshared > _NOTABLE).tolist()
        rows = [row for row in rows if self._labels[row].parameter != "baseline"]
        if not rows:
            return {}, ()
        return dict.fromkeys(rows, "rests on one cluster"), (
            f"The estimate for {listing([self._labels[row].key for row in rows])} rests on a "
            "single cluster, so its standard error cannot allow for how clusters differ. It "
            "describes that cluster alone, and as the effect of a treatment or an exposure it is "
            "far less certain than it looks. Merge the level with another, or drop the term.",
        )


def _hazard_regressors(
    likelihood: Likelihood, point: EvaluatedPoint, cluster: np.ndarray
) -> Iterator[Regressors]:
    """Yield the hazard's regressors, some subjects at a time. Normalisers have no weight here."""
    cluster, weight = np.pad(cluster, (0, likelihood.size - len(cluster))), likelihood.real_weight
    for who, x, information, _ in hazard_rows(likelihood, point.position, point.evaluation):
        yield Regressors(cluster[who], x, (information.clip(0) * weight[who]).T)


def _mean_paths(
    likelihood: Likelihood, point: EvaluatedPoint, cluster: np.ndarray, sizes: np.ndarray
) -> Iterator[_LinearBlock]:
    """Yield a block for each marker's means, as if every path were measured equally well."""
    paths, places = likelihood.design.paths, point.position.layout.blocks["fixed_effects"].places
    row_of = {label: row for row, label in enumerate(likelihood.design.table.labels)}
    rows = np.array([row_of[label] for label in paths.fixed_labels])
    places, (to_user, _, is_used) = places[places >= 0], paths.fixed_stacks
    columns = likelihood.cohort.columns[:, : likelihood.subjects].T
    information = np.repeat(likelihood.study.weights[:, None], paths.width, axis=1)
    leverages: dict[bytes, Leverage] = {}
    first = 0
    for marker, count in enumerate(is_used.sum(axis=1)):
        means, chosen = paths.mean_maps[marker, :, :count], slice(first, first + count)
        if (key := means.tobytes()) not in leverages:
            x = np.tensordot(columns, means.reshape(paths.width, -1, count), (1, 1))
            leverages[key] = Leverage(sizes, count, [Regressors(cluster, x, information)])
        yield _LinearBlock(
            places[chosen], leverages[key], rows[chosen], to_user[marker, :count] @ means
        )
        first += count
