"""The rows of the tidy table, and an estimate laid out along them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jc_jax.design.markers.covariance import entries
from jc_jax.design.markers.paths import PathDesign
from jc_jax.design.parameters import Label, UserParameters

_FIXED = ("intercept", "slope", "curve", "marker_covariate", "trend_covariate")
_VARIANCES = ("var_intercept", "var_slope", "var_curve")
MOST_CORRELATED = 60
"""Random effects. With factors and more, only each marker's own correlations are rows."""


class ParameterTable:
    """The hazard's rows, then the markers' fixed effects, variances, correlations and noise.

    `paths` is None for a method that has no model of the markers. The rows of ψ come last.
    """

    def __init__(
        self,
        hazard_labels: list[Label],
        paths: PathDesign | None,
        psi_labels: Sequence[Label] = (),
        has_factors: bool = False,
    ) -> None:
        self.labels, self._paths = list(hazard_labels), paths
        self.has_all_pairs = not (paths and has_factors and paths.random.sum() > MOST_CORRELATED)
        if paths is None:
            return
        fixed = paths.fixed_labels
        variances = [variance_label(*effect) for effect in paths.random_labels]
        self._fixed = np.argsort([_FIXED.index(row.parameter) for row in fixed], stable=True)
        self._variances = np.argsort(
            [_VARIANCES.index(v.parameter) for v in variances], stable=True
        )
        self._pairs = np.triu_indices(len(variances), 1) if self.has_all_pairs else _within(paths)
        effects = [f"{marker}: {term}" for marker, term in paths.random_labels]
        self.labels += [fixed[i] for i in self._fixed] + [variances[i] for i in self._variances]
        self.labels += [
            Label("correlation", f"{effects[a]} ~ {effects[b]}")
            for a, b in zip(*self._pairs, strict=True)
        ]
        self.labels += paths.noise_labels
        self.labels += psi_labels

    def values(self, parameters: UserParameters) -> np.ndarray:
        """[..., rows], with ±∞ for a coefficient that diverged and NaN for one that is unknown."""
        limit = parameters.limit
        with np.errstate(invalid="ignore", divide="ignore"):
            hazard = np.where(limit == 0, parameters.hazard, limit * np.inf)
            return self.smooth(parameters._replace(hazard=hazard), np)

    def smooth(self, parameters: UserParameters, xp: Any) -> Any:
        """`values` with the finite stand-ins, in NumPy or `jax.numpy`, for the delta method."""
        hazard, fixed, covariance = parameters.hazard, parameters.fixed, parameters.sigma
        if fixed is None or covariance is None or self._paths is None:
            return hazard
        (a, b), place = self._pairs, self._paths.places(covariance)
        variance, cross = entries(covariance, place, place), entries(covariance, place[a], place[b])
        correlation = cross / xp.sqrt(variance[..., a] * variance[..., b])
        parts = [hazard, fixed[..., self._fixed], variance[..., self._variances], correlation]
        own = [] if parameters.term is None else [parameters.term]
        return xp.concatenate([*parts, parameters.residual_sd, *own], axis=-1)


def _within(paths: PathDesign) -> tuple[np.ndarray, ...]:
    """The pairs of random effects that belong to one marker."""
    position = paths.random.cumsum().reshape(paths.random.shape) - 1
    marker, first, second = np.triu(paths.random[:, :, None] & paths.random[:, None], 1).nonzero()
    return position[marker, first], position[marker, second]


def variance_label(marker: str, term: str) -> Label:
    """The row of one random effect's variance."""
    if term in ("intercept", "slope"):
        return Label(f"var_{term}", marker)
    return Label("var_curve", f"{marker}: {term}")
