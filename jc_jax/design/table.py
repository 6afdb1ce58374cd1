"""The rows of the tidy table, and an estimate laid out along them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jc_jax.design.parameters import Label, Parameters
from jc_jax.design.paths import PathDesign

_FIXED = ("intercept", "slope", "curve", "marker_covariate", "trend_covariate")
_VARIANCES = ("var_intercept", "var_slope", "var_curve")


class Table:
    """The hazard's rows, then the markers' fixed effects, variances, correlations and noise.

    `paths` is None for a method that has no model of the markers. The rows of ψ come last.
    """

    def __init__(
        self, hazard_labels: list[Label], paths: PathDesign | None, own: Sequence[Label] = ()
    ) -> None:
        self.labels, self.own = list(hazard_labels), list(own)
        if paths is None:
            return
        fixed = paths.fixed_labels
        variances = [variance_label(*effect) for effect in paths.random_labels]
        self._fixed = np.argsort([_FIXED.index(row.parameter) for row in fixed], stable=True)
        self._variances = np.argsort(
            [_VARIANCES.index(v.parameter) for v in variances], stable=True
        )
        self._pairs = np.triu_indices(len(variances), 1)
        effects = [f"{marker}: {term}" for marker, term in paths.random_labels]
        self.labels += [fixed[i] for i in self._fixed] + [variances[i] for i in self._variances]
        self.labels += [
            Label("correlation", f"{effects[a]} ~ {effects[b]}")
            for a, b in zip(*self._pairs, strict=True)
        ]
        self.labels += paths.noise_labels
        self.labels += own

    def values(self, parameters: Parameters) -> np.ndarray:
        """[..., rows], with ±∞ for a coefficient that diverged and NaN for one that is unknown."""
        limit = parameters.limit
        with np.errstate(invalid="ignore", divide="ignore"):
            hazard = np.where(limit == 0, parameters.hazard, limit * np.inf)
            return self.smooth(parameters._replace(hazard=hazard), np)

    def smooth(self, parameters: Parameters, xp: Any) -> Any:
        """`values` with the finite stand-ins, in NumPy or `jax.numpy`, for the delta method."""
        hazard, fixed, covariance = parameters.hazard, parameters.fixed, parameters.covariance
        if fixed is None or covariance is None:
            return hazard
        variance = xp.diagonal(covariance, axis1=-2, axis2=-1)
        a, b = self._pairs
        correlation = covariance[..., a, b] / xp.sqrt(variance[..., a] * variance[..., b])
        parts = [hazard, fixed[..., self._fixed], variance[..., self._variances], correlation]
        own = [] if parameters.term is None else [parameters.term]
        return xp.concatenate([*parts, parameters.residual_sd, *own], axis=-1)


def variance_label(marker: str, term: str) -> Label:
    """The row of one random effect's variance."""
    if term in ("intercept", "slope"):
        return Label(f"var_{term}", marker)
    return Label("var_curve", f"{marker}: {term}")
