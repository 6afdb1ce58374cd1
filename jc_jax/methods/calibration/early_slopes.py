"""`early_slopes="limited"`: a bound on how far step 2 extends the paths of early failures.

A subject's change is their path less its value at the start of the grid. Let μ be the mean change
of the later strata, and D the mean square about μ of a change, summed over the grid's times. For
each marker and each early stratum, a drawn change d becomes

    μ + c (d − μ),    with    c = min(1, √(D of the later strata / D of this stratum)).

The level at the start is kept, and so is any stratum whose changes vary no more than the later
ones do. A stratum is early if its group of step 1 begins in the first half of the grid and does not
include the survivors.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jc_jax.data.intervals import tolerance
from jc_jax.design.markers.paths import PathDesign


class LimitedModel(NamedTuple):
    """Step 1's model after the limit, from which the series are drawn."""

    path: Float[Array, "terms columns"]
    covariance: Float[Array, "strata terms terms"]
    factor: Float[Array, "markers strata"]
    """The factor c by which the changes of each marker are shrunk in each stratum."""


class SlopeLimit(NamedTuple):
    """The parts of the bound that depend on the grid and the trends alone."""

    to_change: Float[Any, "markers width width"]
    """The map from the coefficients of a path to those of its change since the grid's start."""
    gram: Float[Any, "markers width width"]
    """For the coefficients d of a path, d'·gram·d is its sum of squared changes over the grid."""
    in_first_half: Bool[Any, " strata"]
    """Whether each stratum's interval begins before the middle of the grid."""

    @classmethod
    def of(cls, paths: PathDesign, grid: np.ndarray) -> "SlopeLimit":
        """Work out the maps for a model's paths on a grid."""
        basis = np.array([paths.basis(p, grid) for p in range(len(paths.markers))])
        to_change = np.tile(np.eye(paths.width), (len(basis), 1, 1))
        # The first standard term of a path is constant, so it alone takes up the level.
        to_change[:, 0] -= basis[:, 0] / basis[:, 0, :1]
        changes = basis @ to_change
        return cls(to_change, changes.mT @ changes, grid < grid[[0, -1]].mean() - tolerance(grid))

    def apply(
        self,
        path: Float[Array, "terms columns"],
        covariance: Float[Array, "#strata terms terms"],
        by_stratum: int,
        leader: Int[Array, " strata"],
        survival: Float[Array, " strata"],
    ) -> LimitedModel:
        """Limit step 1's model, whose first `by_stratum` columns differ between the strata.

        The later strata are weighted by their probabilities in the life table `survival`. `leader`
        is that of `StratumSharing`.
        """
        (markers, width, _), strata = self.gram.shape, len(leader)
        is_early = jnp.asarray(self.in_first_half)[leader] & (leader != leader[-1])
        share = -jnp.diff(survival, append=0.0) * ~is_early
        share /= share.sum().clip(1e-300)

        means = path[:, :by_stratum].reshape(markers, width, -1, strata)
        apart = means - (means @ share)[..., None]
        blocks = covariance.reshape(-1, markers, width, markers, width)
        mean_square = jnp.einsum("pacs,pab,pbcs->ps", apart, self.gram, apart)
        mean_square += jnp.einsum("spapb,pab->ps", blocks, self.gram)
        bound = (mean_square @ share)[:, None].clip(0)
        exceeds = is_early & (mean_square > bound)
        factor = jnp.sqrt(jnp.where(exceeds, bound / mean_square.clip(1e-300), 1.0))

        # The coefficients x of a path become x − removed·(x − their mean in the later strata).
        removed = (1 - factor.T)[:, :, None, None] * self.to_change
        means -= jnp.einsum("spab,pbcs->pacs", removed, apart)
        kept = jnp.eye(width) - removed
        blocks = jnp.einsum("spab,spbqc,sqdc->spaqd", kept, blocks, kept)
        return LimitedModel(
            path.at[:, :by_stratum].set(means.reshape(len(path), -1)),
            blocks.reshape(strata, len(path), len(path)),
            factor,
        )
