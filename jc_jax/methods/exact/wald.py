"""The normal approximation at the maximum, carried to the rows of the table."""

from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from jc_jax.design import Design
from jc_jax.methods.exact.coordinates import Position
from jc_jax.methods.exact.curvature import FLAT, Measured
from jc_jax.methods.exact.sandwich import Sandwich
from jc_jax.numerics.maximum import FactorLayout

_DRAWS = 500
"""As many as the limits of a prediction use."""
_STEP = 1e-4
"""In standard errors, for central differences of the table's rows."""
_INVOLVED = 0.01
"""The share of a row's movement along flat directions that leaves it with no standard error."""
_TRADED = 0.04
"""A curvature below which a draw moves Λ and D by no more than five of their usual errors."""
_CHUNK = 256
"""Directions at a time, which bounds the memory for their covariance matrices."""


class Wald(NamedTuple):
    """Standard errors along the table, and vectors drawn around the maximum."""

    std_error: np.ndarray
    flat: np.ndarray
    """The rows that can move with no loss of likelihood."""
    draws: np.ndarray
    root: np.ndarray
    """Its cross-product is the covariance of the free parameters."""


def approximate(
    design: Design,
    position: Position,
    measured: Measured,
    generator: np.random.Generator,
    sandwich: Sandwich | None = None,
) -> Wald:
    """Apply the delta method along each eigenvector vⱼ of the Hessian, whose eigenvalue is λⱼ.

    A row f of the table has the variance Σⱼ (∂f/∂vⱼ)² / λⱼ. A `sandwich` mixes those terms.
    """
    parts = np.array_split(measured.directions, -(-len(measured.directions) // _CHUNK))
    slopes = np.concatenate([_slopes(design, position, part) for part in parts])
    squares, sound = slopes**2, measured.curvatures > FLAT
    flat = squares[~sound].sum(axis=0) > _INVOLVED**2 * squares.sum(axis=0)
    spread, moves = (
        slopes[sound] / np.sqrt(measured.curvatures[sound, None]),
        measured.preconditioner[sound],
    )
    if isinstance(layout := position.layout, FactorLayout):
        # Λ and D can all but trade places, along a curve that a long straight move would leave.
        own = np.r_[layout.loadings.ravel(), layout.roots.ravel()]
        moves[:, own[own >= 0]] *= np.sqrt(measured.curvatures[sound, None] / _TRADED).clip(max=1)
    if sandwich is not None:
        spread, moves = sandwich.root.T @ spread, sandwich.root.T @ moves
    std_error, half = (
        np.linalg.norm(spread, axis=0),
        generator.standard_normal((_DRAWS // 2, len(moves))) @ moves,
    )
    if measured.rest is not None:
        half += measured.rest(generator, len(half))
    return Wald(
        np.where(flat, np.nan, std_error), flat, position.x + np.concatenate([half, -half]), moves
    )


def _slopes(design: Design, position: Position, directions: np.ndarray) -> np.ndarray:
    def rows(x: np.ndarray) -> np.ndarray:
        return design.table.smooth(design.to_user(position.layout.parameters(x)), np)

    with np.errstate(invalid="ignore", divide="ignore"):
        ahead, behind = (rows(position.x + step * directions) for step in (_STEP, -_STEP))
    return (ahead - behind) / (2 * _STEP)


def changes_over_time(design: Design, position: Position, normal: Wald) -> list[dict[str, Any]]:
    """For each association that may change with time, Wald's test that it does not.

    With d the differences between its coefficients and V their covariance, d'V⁻¹d is χ².
    """
    hazard, tests = design.hazard, []
    firsts = [j for j, feature in enumerate(hazard.features) if feature.piece == 0]
    for first in firsts:
        from scipy.special import chdtrc

        later = takewhile(lambda feature: feature.piece, hazard.features[first + 1 :])
        size = 1 + len(list(later))
        contrast = np.diff(hazard.to_user.matrix[first : first + size], axis=0)
        spread = normal.root[:, position.layout.hazard] @ contrast.T
        difference = contrast @ position.parameters.hazard
        if size > 1 and not normal.flat[first : first + size].any():
            statistic = float(difference @ np.linalg.solve(spread.T @ spread, difference))
            term = hazard.labels[first]._replace(term=hazard.features[first].whole).key
            p_value = float(chdtrc(size - 1, statistic))
            tests.append(
                {"term": term, "chi_square": statistic, "df": size - 1, "p_value": p_value}
            )
    return tests
