"""∂η/∂θ: what each of the hazard's coefficients multiplies, for each subject and row."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jc_jax.design.cohort import Cohort
from jc_jax.design.hazard.matrices import HazardDesign
from jc_jax.design.hazard.predictor import varying_design

_NUMBERS = 2**18
"""Regressors at a time, which then stay in a processor's cache."""
_FEWEST = 128
"""Subjects at a time, however many regressors each has."""


def regressors(
    hazard: HazardDesign,
    cohort: Cohort,
    path: Float[np.ndarray, "terms columns"] | None = None,
    effects: Float[np.ndarray, "terms subjects"] | None = None,
    first: int = 0,
) -> Iterator[tuple[slice, Float[np.ndarray, "subjects rows coefficients"]]]:
    """Some subjects at a time, with their regressors from the `first` coefficient on.

    The associations of markers that have a model need both `path` and `effects`.
    """
    count, (_, rows, subjects) = len(hazard.labels), cohort.varying.shape
    varying, level = varying_design(hazard, path is not None)[first:], hazard.level[first:]
    varying = varying.T.repeat(rows // len(hazard.causes), axis=1).swapaxes(0, 1)
    sees_paths = path is not None and first < len(hazard.features)
    mean = hazard.mean_loading.times(path, count) if path is not None and sees_paths else None
    size = max(_NUMBERS // (rows * max(len(level), 1)), _FEWEST)
    for who in (slice(start, start + size) for start in range(0, subjects, size)):
        columns = cohort.columns[:, who]
        found = np.tensordot(level, columns, 1)
        if mean is not None and effects is not None:
            true = np.tensordot(mean, columns, 1) + hazard.loading.times(effects[:, who], count)
            found += (true * (hazard.modifier @ columns)[:, None])[first:]
        found = np.ascontiguousarray(found.T)
        if cohort.basis is not None:
            found = np.ascontiguousarray(np.moveaxis(cohort.basis[..., who], -1, 0)) @ found
        if varying.size:
            found += (np.moveaxis(cohort.varying[..., who], 0, -1) @ varying).swapaxes(0, 1)
        yield who, found


def cross_product(
    x: Float[np.ndarray, "subjects rows coefficients"], weight: Float[np.ndarray, "rows subjects"]
) -> Float[np.ndarray, "coefficients coefficients"]:
    """Σ weight·xx', over subjects and rows."""
    x, weight = x.reshape(weight.size, x.shape[-1]), weight.T.ravel()
    return (x * weight[:, None]).T @ x
