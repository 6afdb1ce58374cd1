"""Step 4: each drawn series' empirical Bayes effects, and their error (equation 7).

They describe the draws and not the patients, so they are never shown.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jc_jax.design.parameters import MixedParameters
from jc_jax.methods.calibration.series import GridSchedule
from jc_jax.numerics import spectral
from jc_jax.runtime import places


class EmpiricalBayes(NamedTuple):
    """The subjects' estimated random effects γ̂, and the covariance of their errors.

    For a subject whose columns are d, Var(γ̂ − γ) is the sum over a and b of error[a, b]·d[a]·d[b].
    """

    estimate: Float[Array, "random subjects"]
    error: Float[Array, "columns columns random random"]

    def error_terms(
        self, columns: Float[Array, "columns subjects"]
    ) -> tuple[Float[Array, "terms random random"], Float[Array, "terms subjects"]]:
        """Write each subject's Var(γ̂ − γ) as Σₜ Mₜ wₜ, with matrices M that all subjects share.

        The results are the M and each subject's weights w, of which the first is 1. There is a term
        for each pair of columns or, if that takes fewer, for each distinct entry of Var(γ̂ − γ).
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
    """The number of distinct entries in a symmetric matrix of this size."""
    return size * (size + 1) // 2


def error_term_count(columns: int, random: int) -> int:
    """The number of terms that `EmpiricalBayes.error_terms` gives."""
    return min(pair_count(columns), 1 + pair_count(random))


def empirical_bayes(
    schedule: GridSchedule,
    fixed: Float[Array, "terms*columns fixed"],
    model: MixedParameters,
    projection: Float[Array, "terms subjects"],
    columns: Float[Array, "columns subjects"],
) -> EmpiricalBayes:
    """Estimate the random effects and their error, by the formulae of Laird and Ware (1982).

    A series x has the fixed design X, the random design Z and the covariance V = ZΣZ' + σ²I. With
    the fixed effects β and their covariance Q = (Σᵢ X'V⁻¹X)⁻¹,

        γ̂ = ΣZ'V⁻¹(x − Xβ),    Var(γ̂ − γ) = Σ − ΣZ'(V⁻¹ − V⁻¹XQX'V⁻¹)ZΣ.

    `projection` is that of `ReducedSeries`, and `fixed` is `MarginalModel.fixed`.
    """
    root, used, random = schedule.root, len(columns), len(schedule.pick)
    total = root @ model.covariance @ root.T + schedule.noise(model.residual_variance)
    weights = root.T @ spectral.inverse(total)
    covariance, precision = schedule.pick @ model.covariance, weights @ root
    shrink = covariance @ precision
    estimate = places.small_product(covariance @ weights, projection)
    estimate -= places.small_product(shrink @ model.fixed_effects, columns)

    information = fixed.T @ jnp.kron(precision, columns @ columns.T) @ fixed
    reach = (shrink @ fixed.reshape(len(root), -1)).reshape(-1, fixed.shape[1])
    # A pseudo-inverse, since a level may be missing from a resample.
    error = reach @ spectral.pseudo_inverse(information) @ reach.T
    error = error.reshape(random, used, random, used).transpose(1, 3, 0, 2)
    constant = np.pad([[1.0]], (0, used - 1))[:, :, None, None]
    return EmpiricalBayes(estimate, error + constant * ((schedule.pick - shrink) @ covariance.T))
