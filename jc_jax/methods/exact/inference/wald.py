"""The normal approximation at the maximum, carried to the rows of the table."""

from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from jc_jax.design import Design
from jc_jax.likelihood.coordinates import Position
from jc_jax.likelihood.hessian import FLAT, Hessian
from jc_jax.methods.exact.inference.jackknife import Jackknife
from jc_jax.methods.exact.inference.sandwich import Sandwich
from jc_jax.numerics.chi_square import chi_square_p
from jc_jax.numerics.sobol import whitened

_DRAWS = 500
"""The draws from the normal approximation. The limits of a prediction use this many."""
_STEP = 1e-4
"""The step of the central differences of the table's rows, in standard errors."""
_INVOLVED = 0.01
"""The share of a row's movement along flat directions that leaves it with no standard error."""
_TRADED = 0.04
"""With factors, Σ = ΛΛ' + D, and the data hardly tell some moves of Λ from moves of D. The draws
take such a curvature as at least this, so they move by at most 1/√0.04 = 5 approximate errors."""
_CHUNK = 256
"""The directions that are taken at a time, which bounds the memory for their matrices Σ."""


class Wald(NamedTuple):
    """The standard error of each row of the table, and free vectors drawn around the maximum."""

    std_error: np.ndarray
    flat: np.ndarray
    """The rows that move along a direction whose curvature is at most `FLAT`, or is negative. Such
    directions are left out of the variances, and are held fixed in the draws."""
    draws: np.ndarray
    """They come in antithetic pairs, so their mean is the maximum. `prediction.dynamic.delta` reads
    the covariance from them, as the first half and then its mirror image."""
    hazard_root: np.ndarray
    """Its cross-product is the covariance of the hazard's coefficients, on the user's scale."""


def approximate(
    design: Design,
    position: Position,
    hessian: Hessian,
    generator: np.random.Generator,
    robust: Sandwich | Jackknife | None = None,
) -> Wald:
    """Apply the delta method along each eigenvector vⱼ of the Hessian, whose eigenvalue is λⱼ.

    A row f of the table has the variance Σⱼ (∂f/∂vⱼ)² / λⱼ. A sandwich mixes those terms, and a
    jackknife puts its own moves in their place.
    """
    slopes = _slopes(design, position, hessian.directions)
    squares, sound = slopes**2, hessian.curvatures > FLAT
    flat = squares[~sound].sum(axis=0) > _INVOLVED**2 * squares.sum(axis=0)
    # The cross-product of `spread` is the table's covariance, and that of `moves` the vector's.
    spread = slopes[sound] / np.sqrt(hessian.curvatures[sound, None])
    moves, layout = hessian.preconditioner[sound], position.layout
    if layout.has_factors:
        # Λ and D can all but trade places, along a curve that a long straight move would leave.
        places = np.concatenate(layout.blocks["covariance"].places, axis=None)
        shortening = np.sqrt(hessian.curvatures[sound, None] / _TRADED).clip(max=1)
        moves[:, places[places >= 0]] *= shortening
    if isinstance(robust, Sandwich):
        spread, moves = robust.root.T @ spread, robust.root.T @ moves
    elif robust is not None:
        left_out, unshared = robust.moves(hessian.preconditioner[sound])
        spread = _slopes(design, position, np.vstack([left_out, unshared]))
        spread[: len(left_out)] /= np.sqrt(robust.adjustment.bias)
        moves = robust.for_draws(moves)
    std_error = np.linalg.norm(spread, axis=0)
    z = generator.standard_normal((_DRAWS // 2, len(moves)))
    if len(moves) <= len(z):  # Orthonormal columns give the draws exactly the right covariance.
        z = whitened(z)
    half = z @ moves
    if hessian.draw_rest is not None:
        half += hessian.draw_rest(generator, len(half))
    draws, hazard_root = position.x + np.vstack([half, -half]), spread[:, : len(layout.hazard)]
    return Wald(np.where(flat, np.nan, std_error), flat, draws, hazard_root)


def _slopes(design: Design, position: Position, directions: np.ndarray) -> np.ndarray:
    """The derivative of each row of the table along each direction, by central differences."""

    def rows(x: np.ndarray) -> np.ndarray:
        return design.table.smooth(design.to_user(position.layout.parameters(x)), np)

    def along(part: np.ndarray) -> np.ndarray:
        ahead, behind = (rows(position.x + step * part) for step in (_STEP, -_STEP))
        return (ahead - behind) / (2 * _STEP)

    parts = np.array_split(directions, -(-len(directions) // _CHUNK))
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.concatenate([along(part) for part in parts])


def changes_over_time(
    design: Design, position: Position, normal: Wald, jackknife: Jackknife | None = None
) -> list[dict[str, Any]]:
    """For each association that may change with time, Wald's test that it does not.

    With d the q differences between its coefficients and V their covariance, d'V⁻¹d is χ². If V
    is a jackknife's with ν degrees of freedom, d'V⁻¹d (ν − q + 1) / (νq) is F on q and ν − q + 1,
    as Hotelling's T² is. With ν < q the clusters are too few for a test.
    """
    hazard, tests = design.hazard, []
    firsts = [j for j, feature in enumerate(hazard.features) if feature.piece == 0]
    for first in firsts:
        count = len(list(takewhile(lambda feature: feature.piece, hazard.features[first + 1 :])))
        rows = slice(first, first + count + 1)
        if not count or normal.flat[rows].any():
            continue
        contrasts = np.diff(hazard.to_user.matrix[rows], axis=0)
        freedom = np.inf if jackknife is None else jackknife.of_hazard.joint_freedom(contrasts)
        if freedom < count:
            continue
        spread = np.diff(normal.hazard_root[:, rows])
        difference = contrasts @ position.parameters.hazard
        statistic = float(difference @ np.linalg.solve(spread.T @ spread, difference))
        term = hazard.labels[first]._replace(term=hazard.features[first].term_without_times).key
        test: dict[str, Any] = {"term": term, "chi_square": statistic, "df": count}
        if jackknife is None:
            test["p_value"] = chi_square_p(statistic, count)
        else:
            from scipy.special import fdtrc

            denominator = freedom - count + 1
            f = statistic * denominator / (freedom * count)
            test |= {"f": f, "denominator_df": denominator}
            test["p_value"] = float(fdtrc(count, denominator, f))
        tests.append(test)
    return tests
