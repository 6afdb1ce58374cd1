"""Step 4: each drawn series' empirical Bayes effects, and their error (equation 7).

They describe the draws and not the patients, so they are never shown.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jc_jax.design.parameters import MixedParameters
from jc_jax.methods.calibration.series import Schedule
from jc_jax.numerics import spectral
from jc_jax.runtime import places


class Effects(NamedTuple):
    """γ̂, and Var(γ̂ − γ), which for a subject with columns d is Σₐᵦ error[a, b] dₐ dᵦ."""

    estimate: Float[Array, "random subjects"]
    error: Float[Array, "columns columns random random"]

    def error_terms(
        self, columns: Float[Array, "columns subjects"]
    ) -> tuple[Float[Array, "terms random random"], Float[Array, "terms subjects"]]:
        """Var(γ̂ − γ) as Σₜ Mₜ wₜ, in as few terms as `error_term_count`. The first w is 1.

        There is a term for each pair of columns or, where those are more, for each entry of the
        subject's own matrix.
        """
        used, _, random, _ = self.error.shape
        if used == 1:
            return self.error[0], columns
        if error_term_count(used, random) == pair_count(used):
            a, b = np.triu_indices(used)
            matrices = self.error[a, b] + (a != b)[:, None, None] * self.error[b, a]
            return matrices, columns[a] * columns[b]
        r, s = np.triu_indices(random)
        units = np.zeros((1 + len(r), random, random))
        units[1 + np.arange(len(r)), r, s] = units[1 + np.arange(len(r)), s, r] = 1.0
        forms = jnp.moveaxis(self.error[..., r, s], -1, 0)
        entries = lax.map(lambda form: (columns * (form @ columns)).sum(axis=0), forms)
        return jnp.asarray(units), jnp.concatenate([columns[:1], entries])


def pair_count(size: int) -> int:
    """The distinct entries of a symmetric matrix."""
    return size * (size + 1) // 2


def error_term_count(columns: int, random: int) -> int:
    """The length of `Effects.error_terms`."""
    return min(pair_count(columns), 1 + pair_count(random))


def empirical_bayes(
    schedule: Schedule,
    fixed: Float[Array, "terms*columns fixed"],
    model: MixedParameters,
    projection: Float[Array, "terms subjects"],
    columns: Float[Array, "columns subjects"],
) -> Effects:
    """Laird and Ware's formulae, for the fixed design X and Q = (Σᵢ X'V⁻¹X)⁻¹:

    γ̂ = ΣZ'V⁻¹(x − Xβ),    Var(γ̂ − γ) = Σ − ΣZ'(V⁻¹ − V⁻¹XQX'V⁻¹)ZΣ.
    """
    root, used, random = schedule.root, len(columns), len(schedule.pick)
    total = root @ model.covariance @ root.T + schedule.noise(model.residual_variance)
    weights = root.T @ spectral.inverse(total)
    covariance, precision = schedule.pick @ model.covariance, weights @ root
    shrink = covariance @ precision
    estimate = places.times(covariance @ weights, projection)
    estimate -= places.times(shrink @ model.fixed_effects, columns)

    information = fixed.T @ jnp.kron(precision, columns @ columns.T) @ fixed
    reach = (shrink @ fixed.reshape(len(root), -1)).reshape(-1, fixed.shape[1])
    # A pseudo-inverse, since a level may be missing from a resample.
    error = reach @ spectral.pseudo_inverse(information) @ reach.T
    error = error.reshape(random, used, random, used).transpose(1, 3, 0, 2)
    constant = np.pad([[1.0]], (0, used - 1))[:, :, None, None]
    return Effects(estimate, error + constant * ((schedule.pick - shrink) @ covariance.T))
