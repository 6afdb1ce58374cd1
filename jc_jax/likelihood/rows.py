"""The terms' rows as linear functions of a standard normal z, and the way back for a gradient.

Every row is offset + L·u, and given the normal measurements u ~ N(μ, C). With the Cholesky factor
C = KK', that is u = μ + Kz. So a row's coefficients on the point (1, z) are

    c = (offset + Lμ, LK).

Any frailties are the first entries of u. No measurement bears on them, so their variance is one.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jc_jax.design.hazard.dimensions import count_frailties
from jc_jax.design.hazard.predictor import LinearRows
from jc_jax.likelihood.gaussian.conditioning import Conditioned
from jc_jax.likelihood.gaussian.marginal import cholesky, through_cholesky
from jc_jax.runtime.arrays import Array, Float, contract, stored
from jc_jax.terms import Terms
from jc_jax.terms.base import MOST_ROWS, Coefficients


class StandardRows(NamedTuple):
    """Some rows, with the mean μ and the Cholesky factor K of the u on which they depend."""

    linear: LinearRows
    mean: Float[Array, "rank subjects"]
    root: Float[Array, "rank rank subjects"]

    @classmethod
    def of(cls, linear: LinearRows, given: Conditioned, terms: Terms) -> "StandardRows":
        """Factor the covariance that the conditioning found."""
        covariance = given.covariance
        if frailties := count_frailties(terms.effects):
            covariance += np.diag(np.arange(len(covariance)) < frailties)[:, :, None]
        return cls(linear, stored(given.mean), stored(cholesky(stored(covariance))))

    @property
    def _mean_and_root(self) -> Float[Array, "rank 1+rank subjects"]:
        return jnp.concatenate([self.mean[:, None], self.root], axis=1)

    def coefficients(self) -> Coefficients:
        """Return each row's coefficients c on (1, z)."""
        from_u = contract(self.linear.slopes[:, :, None], self._mean_and_root[None], 1)
        return from_u + as_constant(self.linear.offset, len(self.mean))

    def gradient(self, d_coefficients: Coefficients) -> tuple[Array, Array, Array, Array]:
        """Carry a gradient S in the coefficients back to the offset, to L, to μ and to C.

        With S₀ the first column of S and S₁ the rest, the first three are S₀, S(μ, K)' and L'S₀.
        The gradient in K is L'S₁, which is carried back through the Cholesky factorisation.
        """
        slopes = self.linear.slopes
        d_both = stored(contract(slopes[:, :, None], d_coefficients[:, None], 0, MOST_ROWS))
        d_slopes = contract(d_coefficients[:, None], self._mean_and_root[None], 2)
        d_covariance = through_cholesky(self.root, d_both[:, 1:])
        return d_coefficients[:, 0], d_slopes, stored(d_both[:, 0]), stored(d_covariance)


def as_constant(values: Float[Array, "rows subjects"], rank: int) -> Coefficients:
    """Return the coefficients on (1, z) of rows that do not depend on z."""
    return values[:, None] * (np.arange(1 + rank) == 0)[:, None]
