"""The hazard's regressors ∂η/∂θ: what each coefficient multiplies, for each subject and row.

The likelihood never forms them. They serve the work that treats the hazard as a regression, such as
a check of its rank, a preconditioner, or a fit to the measured values.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jc_jax.design.cohort import Cohort
from jc_jax.design.hazard.matrices import HazardDesign
from jc_jax.design.hazard.predictor import varying_design
from jc_jax.terms.nonlinear import read

Regressors = Float[np.ndarray, "subjects rows coefficients"]

_NUMBERS_AT_ONCE = 2**16
"""The size of a chunk of regressors, which then stays in a processor's cache."""
_FEWEST_SUBJECTS = 128
"""The least number of subjects in a chunk, however many regressors each has."""


def regressors(
    hazard: HazardDesign,
    cohort: Cohort,
    fixed_effects: Float[np.ndarray, "terms columns"] | None = None,
    effects: Float[np.ndarray, "terms subjects"] | None = None,
    first: int = 0,
) -> Iterator[tuple[slice, Regressors]]:
    """Yield chunks of subjects, each with its regressors from the `first` coefficient on.

    If the markers have a model, give both their `fixed_effects` and the subjects' random `effects`.
    Otherwise the associations multiply the values that the cohort carries forward.
    """
    count, (_, rows, subjects) = len(hazard.labels), cohort.varying.shape
    level, varying = hazard.level[first:], varying_design(hazard, fixed_effects is not None)[first:]
    varying = varying.T.repeat(rows // len(hazard.causes), axis=1).swapaxes(0, 1)
    mean = None
    if fixed_effects is not None and first < len(hazard.features):
        mean = hazard.mean_loading.times(fixed_effects, count)
    size = max(_NUMBERS_AT_ONCE // (rows * max(len(level), 1)), _FEWEST_SUBJECTS)
    for who in (slice(start, start + size) for start in range(0, subjects, size)):
        columns = cohort.columns[:, who]
        x = np.tensordot(level, columns, 1)
        if mean is not None and effects is not None:
            features = np.tensordot(mean, columns, 1) + hazard.loading.times(effects[:, who], count)
            x += (features * (hazard.modifier @ columns)[:, None])[first:]
        x = np.ascontiguousarray(x.T)
        if cohort.basis is not None:
            x = np.ascontiguousarray(cohort.basis[..., who].transpose(2, 0, 1)) @ x
        if varying.size:
            x += (np.moveaxis(cohort.varying[..., who], 0, -1) @ varying).swapaxes(0, 1)
        if mean is not None and effects is not None and cohort.path_bases:
            bases = [basis[..., who] for basis in cohort.path_bases]
            _add_nonlinear(hazard, bases, fixed_effects @ columns + effects[:, who], x, first)
        yield who, x


def _add_nonlinear(
    hazard: HazardDesign,
    path_bases: list[np.ndarray],
    paths: Float[np.ndarray, "terms subjects"],
    x: Regressors,
    first: int,
) -> None:
    """Add the nonlinear parts to some regressors, in place, given the coefficients of the paths."""
    bases, rows = iter(path_bases), len(path_bases[0])
    paths = paths.reshape(*hazard.loading.values.shape[2:], -1)

    def read_next(marker: int | None) -> np.ndarray:
        basis = next(bases)
        return read(basis, None if marker is None else paths[marker, : basis.shape[1] - 1])

    for c, (cause, places) in enumerate(zip(hazard.causes, hazard.places, strict=True)):
        for part in cause.parts:
            value = read_next(part.feature.markers[0])
            factor = read_next(part.feature.partner) if part.has_factor else 1.0
            x[:, c * rows : (c + 1) * rows, places[part.places] - first] += part.regressors(
                value, factor
            ).T


def cross_product(x: Regressors, weight: Float[np.ndarray, "rows subjects"]) -> np.ndarray:
    """Return Σ weight·xx', where the sum runs over the subjects and their rows."""
    x, weight = x.reshape(weight.size, x.shape[-1]), weight.T.ravel()
    return (x * weight[:, None]).T @ x
