"""The memory that calibration needs, part of which grows with the square of the covariates."""

import math

from jc_jax.design import Design
from jc_jax.errors import DataError
from jc_jax.guards.text import listing
from jc_jax.methods.calibration.effects import error_term_count, pair_count
from jc_jax.runtime.resources import Resources

_ALWAYS_TRIED = 2 * 10**9
"""Any machine can spare these bytes. A smaller `memory` makes smaller chunks, not a refusal."""
_COPIES = 5
"""The copies made of each argument of the hazard's fit, as it is stacked, padded and sent."""


def error_bytes(design: Design, subjects: int, cox: bool) -> float:
    """About the bytes that one imputation takes for the error of the effects, in steps 4 and 5."""
    paths, hazard = design.paths, design.hazard
    used = len(paths.path_columns)
    numbers = 4 * (used * paths.terms) ** 2
    if not cox:
        products = error_term_count(used, int(paths.random.sum()))
        products *= pair_count(len(hazard.multipliers))
        numbers += _COPIES * products * (len(hazard.labels) ** 2 * len(hazard.times) + subjects)
    return 8.0 * numbers


def plain_bytes(design: Design, subjects: int, cox: bool) -> float:
    """About the bytes that one imputation takes for everything else."""
    paths = design.paths
    rows = 6 * paths.terms + 8 * len(design.hazard.grid) + 4 * paths.columns
    if cox:
        rows += 8 * len(design.hazard.labels) * (paths.terms + paths.columns)
    return 8.0 * (rows * subjects + 20 * paths.terms**2)


def check_memory(design: Design, needed: float, besides: float, resources: Resources) -> None:
    """Refuse a model whose `error_bytes`, here `needed`, are more than the memory allows.

    A model is let through if its `plain_bytes`, here `besides`, are greater still, since the error
    is then not what makes it large.
    """
    if needed <= max(resources.memory, _ALWAYS_TRIED, besides):
        return
    markers, crossed = design.paths.markers, [f.association for f in design.hazard.features]
    names = [association.interaction for association in crossed if association.interaction]
    names += [name for marker in markers for name in marker.path_covariates]
    size = math.ceil((needed + besides) / 10**9)
    raise DataError(
        f"Calibration would need about {size:,} GB, more than `memory` allows. Its error "
        "correction grows with the markers and with the levels of "
        f"{listing(list(dict.fromkeys(names))) or 'their covariates'}. Merge levels, use "
        f"method='exact' or, on a machine that has it, set memory='{size}GB' and workers=1."
    )
