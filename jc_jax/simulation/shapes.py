"""The functions of a curved effect, in the order of their rows in a fit's tidy table."""

import numpy as np

from jc_jax.errors import DataError
from jc_jax.guards.text import quote
from jc_jax.model.covariate import Covariate
from jc_jax.model.marker import Marker
from jc_jax.model.shapes import Shape, kind_of
from jc_jax.model.trend import BrokenLine, NaturalSpline


def functions_of(shape: Shape | None, x: np.ndarray, marker: Marker | None = None) -> np.ndarray:
    """Evaluate a shape's functions at some values, along a new last axis."""
    if kind_of(shape) == "line":
        return x[..., None]
    if shape == "quadratic":
        return np.stack([x, x**2], axis=-1)
    if isinstance(shape, BrokenLine):
        return np.stack([x, *((x - knot).clip(0) for knot in shape.knots)], axis=-1)
    if isinstance(shape, NaturalSpline) and shape.boundary is not None:
        return shape.basis(x, (shape.boundary[0], shape.boundary[1]))[..., 1:]
    if shape != "measured" or marker is None:
        raise DataError(
            f"The shape {quote(shape)} leaves knots to the data, and a simulation has none yet. "
            "Give them all, as in NaturalSpline([0], boundary=[-2, 2]), or use Fit.simulate."
        )
    if marker.distribution.max_levels > 2:
        raise DataError(
            f"simulate cannot give the ordinal {quote(marker.expression)} shape='measured'. Use "
            "Fit.simulate, or a shape on its log odds."
        )
    return marker.distribution.mean(x, np.zeros(0), np.array([0.0, 1.0]))[..., None]


def with_shape(covariate: Covariate, columns: np.ndarray) -> np.ndarray:
    """Turn a covariate's regressors, which are on the last axis, into those of its shape."""
    if not covariate.is_curved:
        return columns
    if columns.shape[-1] > 1:
        raise DataError(f"{quote(covariate.expression)} is a category, so it takes no shape.")
    return functions_of(covariate.shape, columns[..., 0])
