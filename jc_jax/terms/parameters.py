"""Blocks of parameters, each of which states all that the package needs to know of it.

The parameters that are in no linear predictor, mean path or covariance of the random effects form
one vector ψ. It is a list of blocks: those of the event's term, each marker's visit covariates,
each family's parameters, and the correlations of the errors. A search's start, the rows of the tidy
table, the default priors and the size of a saved fit all come from that list.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from jc_jax.data.study import Histories
from jc_jax.runtime.arrays import Array, Float, namespace

Entries = Float[Array, "entries ..."]

EFFECT_SCALE = 2.5
"""The SD of the default prior of an effect, on the standard scale."""


class Constraint(Protocol):
    """The map from free numbers, which a search may move anywhere, to values that are allowed."""

    @property
    def power(self) -> float:
        """A sampler works with a number whose `power` is the free one, and puts the prior there."""

    def from_free(self, free: Entries, /) -> Entries:
        """Return the allowed values. The array may be NumPy's or JAX's."""

    def to_free(self, values: np.ndarray, /) -> np.ndarray:
        """Return free numbers that `from_free` turns into these values."""


@dataclass(frozen=True)
class Unconstrained:
    """The constraint of parameters that may take any real value."""

    power = 1.0

    def from_free(self, free: Entries, /) -> Entries:
        return free

    def to_free(self, values: np.ndarray, /) -> np.ndarray:
        return values


@dataclass(frozen=True)
class Correlations:
    """The constraint of the entries above the diagonal of a correlation matrix of some `size`.

    The free numbers fill a lower triangular matrix L with ones on its diagonal. The correlation
    matrix is LL', scaled to a unit diagonal, and so is positive definite for any free numbers.
    """

    size: int
    power = 1.0

    def matrix(self, free: Entries) -> Float[Array, "size size ..."]:
        """Return the whole correlation matrix."""
        xp, place = namespace(free), np.eye(self.size, dtype=int)
        first, second = np.triu_indices(self.size, 1)
        place[second, first] = 2 + np.arange(len(first))
        one = xp.ones_like(free[:1])
        factor = xp.concatenate([0 * one, one, free])[place]
        factor = factor / xp.sqrt((factor**2).sum(axis=1, keepdims=True))
        return (factor[:, None] * factor).sum(axis=2)

    def from_free(self, free: Entries, /) -> Entries:
        return self.matrix(free)[np.triu_indices(self.size, 1)]

    def to_free(self, values: np.ndarray, /) -> np.ndarray:
        first, second = np.triu_indices(self.size, 1)
        # The small addition lets a correlation of exactly one be factored.
        matrix = np.tile(np.eye(self.size) * (1 + 1e-12), (*values.T.shape[:-1], 1, 1))
        matrix[..., second, first] = np.nan_to_num(values.T)
        factor = np.linalg.cholesky(matrix)
        return (factor[..., second, first] / factor[..., second, second]).T


class DefaultPrior(NamedTuple):
    """The prior of each entry of a block, unless the user gives one."""

    family: str
    """The name of one of NumPyro's distributions."""
    arguments: tuple[float, ...]
    low: float = -np.inf
    """The lower end of its support."""


@dataclass(frozen=True, eq=False)
class ParameterBlock:
    """Some entries of ψ that share a name, a constraint and a default prior."""

    name: str
    """What the column `parameter` of the tidy table holds."""
    labels: Sequence[str]
    """What the column `term` holds, for each entry. Their number is the size of the block."""
    prior: DefaultPrior
    constraint: Constraint = Unconstrained()
    start: float | Callable[[Histories], np.ndarray] = 0.0
    """The free numbers at which a search starts, or a function that finds them from the data."""
    unit: float | np.ndarray = 1.0
    """The user's value of an unconstrained entry that is one on the standard scale."""


def entries_at(psi: Entries, places: range) -> Entries:
    """Take a run of entries of ψ. A slice costs compiled code less than a list of places does."""
    return psi[places.start : places.stop]
