"""The parameters as one vector x of free numbers, which is what an optimiser moves.

The vector is made of blocks. Each block is named after a field of `StandardParameters` or of
`MixedParameters`, and has a constraint that turns its entries of x into that field's value. A new
block needs such a field, and one line in `_constraints`.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from jc_jax.design import Design
from jc_jax.design.markers.covariance import Factored
from jc_jax.design.parameters import MixedParameters, StandardParameters
from jc_jax.likelihood import constraints
from jc_jax.likelihood.constraints import ArrayConstraint
from jc_jax.runtime.arrays import Array, Float, map_arrays


class FreeBlock(NamedTuple):
    """One block of the free vector."""

    places: Any
    """Where each entry stands in the vector, or −1 for an entry that is zero. It is an array in
    the shape that the constraint takes, or a tuple of such arrays."""
    constraint: Any
    """An `ArrayConstraint`."""

    def entries(self, x: Float[Array, "... free"]) -> Any:
        """Read the block's entries from a vector."""
        return map_arrays(partial(taken, x), self.places)

    def value(self, x: Float[Array, "... free"]) -> Any:
        """The value that the block has at a vector."""
        return self.constraint.value(self.entries(x))


class Layout(NamedTuple):
    """How to read a free vector. It starts with the hazard's coefficients θ."""

    blocks: dict[str, FreeBlock]

    def parameters(self, x: Float[Array, "... free"]) -> StandardParameters:
        """The parameters that a vector stands for. Any leading axes are kept."""
        values = {name: block.value(x) for name, block in self.blocks.items()}
        markers = MixedParameters(*map(values.pop, MixedParameters._fields))
        return StandardParameters(markers=markers, **values)

    @property
    def hazard(self) -> Int[np.ndarray, " coefficients"]:
        """The places of θ."""
        return self.blocks["hazard"].places

    @property
    def factor(self) -> Int[np.ndarray, "terms random"]:
        """The places of the Cholesky factor of Σ, if the layout `has_whole_covariance`."""
        return self.blocks["covariance"].places

    @property
    def has_whole_covariance(self) -> bool:
        """Whether Σ is a free matrix. Otherwise it has common factors, or is plugged in."""
        return isinstance(self.blocks["covariance"].constraint, constraints.CholeskyFactor)

    @property
    def has_factors(self) -> bool:
        """Whether Σ = ΛΛ' + D, with free Λ and D."""
        return isinstance(self.blocks["covariance"].constraint, constraints.CommonFactors)


class Position(NamedTuple):
    """A free vector, with the layout that says how to read it."""

    x: Float[np.ndarray, " free"]
    layout: Layout

    @property
    def parameters(self) -> StandardParameters:
        """All parameters, on the standard scale."""
        return self.layout.parameters(self.x)

    @property
    def markers(self) -> MixedParameters:
        """The parameters of the markers' mixed model."""
        return self.parameters.mixed


def taken(x: Array, places: Array) -> Array:
    """Take some entries from the last axis of x. The place −1 gives zero."""
    return x[..., places] * (places >= 0)


def locate(design: Design, at: StandardParameters, like: Position | None = None) -> Position:
    """Find the free vector of some parameters.

    The layout depends on the parameters, since the Cholesky factor of Σ is pivoted. Give a
    position as `like` for a vector that can be read by that position's layout.
    """
    chosen = _constraints(design, at)
    if like is not None and like.layout.has_whole_covariance:
        # The earlier a term's pivot, the more zeros its row has.
        chosen["covariance"] = constraints.CholeskyFactor((like.layout.factor < 0).sum(axis=1))
    return _position(design, at, chosen)


def locate_hazard(design: Design, at: StandardParameters) -> Position:
    """Find the free vector of θ alone, for `Likelihood.given_markers`. The rest is plugged in.

    That likelihood holds each subject's random effects given their markers, so it reads neither Σ
    nor the residual variances.
    """
    given = _values(at) | {"covariance": None, "residual_variance": np.ones(1)}
    chosen = {name: constraints.PluggedIn(given[name]) for name in _constraints(design, at)}
    return _position(design, at, {**chosen, "hazard": constraints.AsGiven()})


def _constraints(design: Design, at: StandardParameters) -> dict[str, ArrayConstraint]:
    """The constraint of each block, in the order of the vector."""
    has_factors = isinstance(at.mixed.covariance, Factored)
    means = constraints.MeanPathsByMarker if has_factors else constraints.MeanPaths
    return {
        "hazard": constraints.AsGiven(),
        "fixed_effects": means.of(design.paths),
        "covariance": constraints.CommonFactors() if has_factors else constraints.CholeskyFactor(),
        "residual_variance": constraints.ResidualVariances.of(design.paths),
        "term_parameters": constraints.AsGiven(),
    }


def _values(at: StandardParameters) -> dict[str, Any]:
    return at._asdict() | at.mixed._asdict()


def _position(
    design: Design, at: StandardParameters, chosen: dict[str, ArrayConstraint]
) -> Position:
    """Lay the blocks' free numbers end to end."""
    values, x, blocks = _values(at), np.zeros(0), {}
    for name, constraint in chosen.items():
        numbers, places = constraint.pack(values[name], design.paths)
        blocks[name] = FreeBlock(map_arrays(partial(_after, len(x)), places), constraint)
        x = np.r_[x, numbers]
    return Position(x, Layout(blocks))


def _after(count: int, places: np.ndarray) -> np.ndarray:
    return np.where(places >= 0, places + count, -1)
