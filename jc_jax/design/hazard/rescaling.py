"""A change of scale of the hazard's coefficients, in which each association is only multiplied."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float


class Rescaling(NamedTuple):
    """A square matrix whose first rows, one for each association, are diagonal."""

    diagonal: Float[np.ndarray, " associations"]
    rest: Float[np.ndarray, "others coefficients"]

    def __call__(self, theta: Float[np.ndarray, "... coefficients"]) -> np.ndarray:
        # A product for each replicate, or its last digit would depend on the size of its chunk.
        others = (self.rest @ theta[..., None])[..., 0]
        return np.concatenate([theta[..., : len(self.diagonal)] * self.diagonal, others], axis=-1)

    def transposed(self, weights: Float[np.ndarray, "coefficients any"]) -> np.ndarray:
        """The transpose times some columns."""
        product = self.rest.T @ weights[len(self.diagonal) :]
        product[: len(self.diagonal)] += self.diagonal[:, None] * weights[: len(self.diagonal)]
        return product

    def __abs__(self) -> "Rescaling":
        return Rescaling(np.abs(self.diagonal), np.abs(self.rest))

    @property
    def matrix(self) -> Float[np.ndarray, "coefficients coefficients"]:
        """The whole of it, which grows as the square of the associations."""
        first = np.eye(len(self.diagonal), self.rest.shape[1]) * self.diagonal[:, None]
        return np.vstack([first, self.rest])

    def inverse(self) -> "Rescaling":
        """For a matrix (I + N)S, with S diagonal and N³ = 0, that is S⁻¹(I − N + N²).

        Unlike a solver, this series keeps exact zeros exact.
        """
        first = len(self.diagonal)
        scale = np.r_[self.diagonal, np.diagonal(self.rest, first)]
        identity = np.eye(len(self.rest), len(scale), first)
        moved = self.rest / scale - identity
        rest = (identity - moved + moved[:, first:] @ moved) / scale[first:, None]
        return Rescaling(1 / self.diagonal, rest)
