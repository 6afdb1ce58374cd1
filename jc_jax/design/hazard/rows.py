"""What the hazard reads in each of a subject's rows, besides the functions of time of its basis."""

import numpy as np
from jaxtyping import Float

from jc_jax.data.study import Histories
from jc_jax.design import Design
from jc_jax.design.hazard.bases import Times
from jc_jax.design.hazard.cause import CauseDesign
from jc_jax.design.hazard.nonlinear import ByRow, PartDesign
from jc_jax.model.association import Association
from jc_jax.terms.base import MarkerPath
from jc_jax.terms.nonlinear import PathBasis


def varying_columns(
    design: Design, histories: Histories, time: Times | None
) -> Float[np.ndarray, "varying rows subjects"]:
    """Return the standard time-varying columns, then their products with functions of time."""
    columns = design.scaling.varying(design.time_scale.varying_at(histories, time))
    changing = [(cause, term) for cause in design.hazard.causes for term in cause.changing]
    if not changing:
        return columns
    row_times = design.time_scale.row_times(histories, time)
    products = [cause.acts(term, row_times) * columns[term.column] for cause, term in changing]
    return np.concatenate([columns, products])


def path_bases(design: Design, histories: Histories, time: Times | None) -> tuple[PathBasis, ...]:
    """Return the bases by which the event's term reads the paths, as `EventData` has them."""
    term, scale = design.term, design.time_scale
    if not (design.models_markers and term.blocks):
        return ()
    row_times, varying = scale.row_times(histories, time), scale.varying_at(histories, time)
    of_parts = part_bases(design, row_times, design.scaling.columns(histories), varying)
    markers = [block.marker for block in term.effects if isinstance(block, MarkerPath)]
    return *of_parts, *(design.paths.reading_basis(p, Association(), row_times) for p in markers)


def part_bases(
    design: Design,
    row_times: Float[np.ndarray, "rows #subjects"],
    columns: Float[np.ndarray, "columns subjects"],
    varying: Float[np.ndarray, "varying rows subjects"],
) -> list[PathBasis]:
    """Return the bases of the nonlinear parts, from the times of all the causes' rows.

    The `columns` are on the standard scale, and the `varying` covariates on the user's.
    """
    causes, bases = design.hazard.causes, list[PathBasis]()
    times, varyings = np.split(row_times, len(causes)), np.split(varying, len(causes), axis=1)
    for cause, time, values in zip(causes, times, varyings, strict=True):
        for part in cause.parts:
            other = None if part.feature.varying is None else values[part.feature.varying]
            bases += part.bases(design.paths, time, part_weight(cause, part, time, columns), other)
    return bases


def part_weight(
    cause: CauseDesign,
    part: PartDesign,
    time: ByRow,
    columns: Float[np.ndarray, "columns subjects"],
) -> ByRow:
    """Return a part's weight at each time, times any constant covariate that multiplies it."""
    return cause.acts(part.feature, time) * (cause.modifier[part.places[0]] @ columns)
