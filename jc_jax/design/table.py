"""The rows of the tidy table, and an estimate laid out along them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jc_jax.design.markers.covariance import entries
from jc_jax.design.markers.paths import PathDesign
from jc_jax.design.parameters import Label, UserParameters

_KINDS = ["intercept", "slope", "curve", "marker_covariate", "trend_covariate"]
_KINDS += ["var_intercept", "var_slope", "var_curve"]
MOST_CORRELATED = 60
"""With factors and more random effects than this, only correlations within a marker are rows."""


class ParameterTable:
    """The order of the tidy table's rows, and the way from an estimate to their values.

    The hazard's rows come first, and are all that there is if the markers have no model. Then come
    the markers' fixed effects, variances, correlations and residual SDs, and last the rows of ψ.
    """

    def __init__(
        self,
        hazard: list[Label],
        paths: PathDesign,
        psi: Sequence[Label] = (),
        has_factors: bool = False,
    ) -> None:
        self.labels, self._paths = list(hazard), paths
        is_large = paths.are_modelled and has_factors and paths.random.sum() > MOST_CORRELATED
        self.has_all_pairs = not is_large
        if not paths.are_modelled:
            return
        fixed = paths.fixed_labels
        variances = [variance_label(*effect) for effect in paths.random_labels]
        self._fixed, self._variances = _by_kind(fixed), _by_kind(variances)
        self._pairs = np.triu_indices(len(variances), 1) if self.has_all_pairs else _within(paths)
        effects = [f"{marker}: {function}" for marker, function in paths.random_labels]
        self.labels += [fixed[i] for i in self._fixed] + [variances[i] for i in self._variances]
        pairs = [f"{effects[a]} ~ {effects[b]}" for a, b in zip(*self._pairs, strict=True)]
        self.labels += [Label("correlation", pair) for pair in pairs]
        self.labels += [*paths.noise_labels, *psi]

    def values(self, parameters: UserParameters) -> np.ndarray:
        """Return each row's value: ±∞ for a coefficient that diverged, and NaN for one unknown."""
        limit = parameters.limit
        with np.errstate(invalid="ignore", divide="ignore"):
            hazard = np.where(limit == 0, parameters.hazard, limit * np.inf)
            return self.smooth(parameters._replace(hazard=hazard), np)

    def smooth(self, parameters: UserParameters, xp: Any) -> Any:
        """Return each row's value as a smooth function of the parameters, for the delta method.

        A coefficient that diverged keeps its finite stand-in. `xp` is `numpy` or `jax.numpy`.
        """
        hazard, fixed, covariance = parameters.hazard, parameters.fixed, parameters.sigma
        if fixed is None or covariance is None:
            return hazard
        (a, b), place = self._pairs, self._paths.places(covariance)
        variance, cross = entries(covariance, place, place), entries(covariance, place[a], place[b])
        correlation = cross / xp.sqrt(variance[..., a] * variance[..., b])
        parts = [hazard, fixed[..., self._fixed], variance[..., self._variances], correlation]
        psi = [] if parameters.term is None else [parameters.term]
        return xp.concatenate([*parts, parameters.residual_sd, *psi], axis=-1)


def _by_kind(labels: list[Label]) -> np.ndarray:
    """Return the order that sorts some rows by their kind of parameter, and then by marker."""
    return np.argsort([_KINDS.index(label.parameter) for label in labels], stable=True)


def _within(paths: PathDesign) -> tuple[np.ndarray, ...]:
    """Return the positions of the pairs of random effects that belong to the same marker."""
    position = paths.random.cumsum().reshape(paths.random.shape) - 1
    marker, first, second = np.triu(paths.random[:, :, None] & paths.random[:, None], 1).nonzero()
    return position[marker, first], position[marker, second]


def variance_label(marker: str, function: str) -> Label:
    """Return the row for the variance of the coefficient of one basis function of a marker."""
    if function in ("intercept", "slope"):
        return Label(f"var_{function}", marker)
    return Label("var_curve", f"{marker}: {function}")
