"""The linear map between the hazard's standard coefficients and the user's.

Centring moves parts of the associations into the baselines and the covariates, but nothing into an
association. So the associations' rows of the map are diagonal, and only that diagonal is stored.
Shapes and products do mix associations, and their map is stored whole.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float


class Rescaling(NamedTuple):
    """A square matrix whose first rows are diagonal. There is one for each association, or none."""

    diagonal: Float[np.ndarray, " associations"]
    rest: Float[np.ndarray, "others coefficients"]

    @classmethod
    def of(cls, matrix: Float[np.ndarray, "coefficients coefficients"], count: int) -> "Rescaling":
        """Store a whole matrix, whose first `count` rows are those of the associations."""
        diagonal = np.diag(matrix)[:count]
        count *= np.count_nonzero(matrix[:count]) == np.count_nonzero(diagonal)
        return cls(diagonal[:count], matrix[count:])

    def __call__(self, theta: Float[np.ndarray, "... coefficients"]) -> np.ndarray:
        """Multiply some coefficients by the matrix."""
        # One product for all replicates would make the last digits depend on their number.
        others = (self.rest @ theta[..., None])[..., 0]
        return np.concatenate([theta[..., : len(self.diagonal)] * self.diagonal, others], axis=-1)

    def transposed(self, weights: Float[np.ndarray, "coefficients any"]) -> np.ndarray:
        """Multiply some columns by the transpose of the matrix."""
        product = self.rest.T @ weights[len(self.diagonal) :]
        product[: len(self.diagonal)] += self.diagonal[:, None] * weights[: len(self.diagonal)]
        return product

    def __abs__(self) -> "Rescaling":
        return Rescaling(np.abs(self.diagonal), np.abs(self.rest))

    @property
    def matrix(self) -> Float[np.ndarray, "coefficients coefficients"]:
        """The whole matrix, whose size grows as the square of the number of associations."""
        first = np.eye(len(self.diagonal), self.rest.shape[1]) * self.diagonal[:, None]
        return np.vstack([first, self.rest])

    def inverse(self) -> "Rescaling":
        """Invert the matrix by a finite series, which unlike a solver keeps exact zeros exact.

        The matrix is (I + N)S, where the diagonal S scales and N centres. N moves associations into
        covariates, and both into baselines, so N³ = 0 and the inverse is S⁻¹(I − N + N²).
        """
        first = len(self.diagonal)
        scale = np.r_[self.diagonal, np.diagonal(self.rest, first)]
        identity = np.eye(len(self.rest), len(scale), first)
        moved = self.rest / scale - identity
        rest = (identity - moved + moved[:, first:] @ moved) / scale[first:, None]
        return Rescaling(1 / self.diagonal, rest)
