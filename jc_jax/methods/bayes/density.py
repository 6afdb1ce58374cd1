"""The log-posterior, in the unconstrained coordinates y that the sampler moves.

y has three parts, in this order.

1. The cells, which are the scalar parameters that each have a prior: the hazard's coefficients θ,
   the fixed effects, ψ, the SDs of the random effects, and the residual SDs.
2. The remaining free numbers of Σ: its correlations, and any loadings.
3. The logarithms of a horseshoe's scales, if there is one.

These differ from the coordinates of the search for the maximum likelihood, in which a variance may
pass through zero. A prior needs each parameter to have one image, and a Jacobian.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpyro import distributions
from numpyro.distributions.transforms import CorrCholeskyTransform

from jc_jax.design.parameters import MixedParameters, StandardParameters
from jc_jax.likelihood import joint
from jc_jax.likelihood.constraints import MeanPaths
from jc_jax.likelihood.coordinates import FreeBlock
from jc_jax.likelihood.study.parts import StudyPart
from jc_jax.likelihood.study.point import placing
from jc_jax.methods.bayes.factors import FactorPrior
from jc_jax.methods.bayes.sampler import Target
from jc_jax.runtime.arrays import Array, Float
from jc_jax.runtime.kernel import Kernel
from jc_jax.terms import Terms


class PriorCells(NamedTuple):
    """The scalar parameters. A bounded one is in the units of its prior, a free one standard."""

    low: Float[Array, " cells"]
    high: Float[Array, " cells"]
    unit: Float[Array, " cells"]
    """The size of one standard unit, in the cell's units."""
    groups: tuple
    """For each family of prior, the positions of its cells and the family's arguments."""

    def constrain(self, y: Array) -> tuple[Array, Array]:
        """Map y to each cell's value, and give the log-Jacobian up to a constant.

        A cell with two limits is a logistic function of y. With one, its gap is unit·exp(y).
        """
        has_low, has_high = jnp.isfinite(self.low), jnp.isfinite(self.high)
        low, high = jnp.where(has_low, self.low, 0.0), jnp.where(has_high, self.high, 0.0)
        gap = self.unit * jnp.exp(jnp.where(has_low ^ has_high, y, 0.0))
        kinds = [has_low & has_high, has_low, has_high]
        values = [low + (high - low) * jax.nn.sigmoid(y), low + gap, high - gap]
        log_jacobians = [y - 2 * jax.nn.softplus(y), y, y]
        return jnp.select(kinds, values, y), jnp.select(kinds, log_jacobians, 0.0).sum()


class LinearCells(NamedTuple):
    """The affine maps of the first cells, which are those of θ, the fixed effects and ψ."""

    to_standard: Float[Array, "linear linear"]
    """The standard coefficients are to_standard·(cells − shift)."""
    shift: Float[Array, " linear"]
    to_prior: Float[Array, "linear linear"]
    """The numbers that have priors are to_prior·(standard coefficients) + offset."""
    offset: Float[Array, " linear"]
    means: MeanPaths
    power: Float[Array, " psi"]
    """ψ is its cell to this power, so that a size, say, has its prior on the user's scale."""


class CorrelationPrior(NamedTuple):
    """Σ = basis·diag(SD)·R·diag(SD)·basis', with an LKJ prior on the correlation matrix R."""

    basis: Float[Array, "terms random"]
    power: Float[Array, " random"]
    """For each random effect, ½ if its cell is a variance and 1 if it is an SD."""
    concentration: Float[Array, ""]

    def start(self, guess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cells for the variances of a guess at Σ, and free numbers for no correlation."""
        back = np.linalg.pinv(self.basis)
        cells = np.diag(back @ guess @ back.T) ** (0.5 / self.power)
        return cells, np.zeros(len(cells) * (len(cells) - 1) // 2)

    def unfold(self, cells: Array, free: Array) -> tuple[Array, Array]:
        """Make Σ from the first of the `cells`, and give the log-density of R's free numbers."""
        cells = cells[: len(self.power)]
        factor, log_prior = self.basis * cells**self.power, jnp.zeros(())
        if len(free):
            transform = CorrCholeskyTransform()
            root = transform(free)
            prior = distributions.LKJCholesky(len(cells), self.concentration, validate_args=False)
            log_prior = prior.log_prob(root) + transform.log_abs_det_jacobian(free, root)
            factor = factor @ root
        return factor @ factor.T, log_prior


class HorseshoePrior(NamedTuple):
    """A regularised horseshoe, with a normal approximation of each association's likelihood."""

    global_scale: Float[Array, ""]
    slab_scale: Float[Array, ""]
    slab_df: Float[Array, ""]
    estimate: Float[Array, " associations"]
    """The mean of that approximation."""
    precision: Float[Array, " associations"]
    plain_scale: Float[Array, ""]
    """If positive, the SD of a normal prior that stands in while the approximation is sought."""

    @property
    def scales(self) -> int:
        """The number of scales in y: a local one for each association, the global, the slab's."""
        return len(self.estimate) + 2

    def unfold(self, z: Array, log_scales: Array) -> tuple[Array, Array]:
        """Make the associations, and give the log-density of their coordinates.

        Given the local scale λ, the global scale τ and the slab's variance c², an association has
        a normal prior with the precision 1/(τλ)² + 1/c². Its coordinate z counts posterior SDs from
        the posterior mean under the normal approximation. So neither a weak nor a strong signal
        makes a funnel.
        """
        spreads, slab = jnp.exp(log_scales[:-1]), jnp.exp(log_scales[-1])
        local_scales, global_scale = spreads[:-1], self.global_scale * spreads[-1]
        precision = 1 / (global_scale * local_scales) ** 2 + 1 / (self.slab_scale**2 * slab)
        plain = 1 / jnp.maximum(self.plain_scale, 1e-9) ** 2
        precision = jnp.where(self.plain_scale > 0, plain, precision)
        sd = lax.rsqrt(precision + self.precision)
        theta = sd * (z + sd * self.precision * self.estimate)
        log_density = (jnp.log(sd) + 0.5 * (jnp.log(precision) - precision * theta**2)).sum()
        log_density += distributions.HalfCauchy(validate_args=False).log_prob(spreads).sum()
        half = self.slab_df / 2
        slab_prior = distributions.InverseGamma(half, half, validate_args=False)
        return theta, log_density + slab_prior.log_prob(slab) + log_scales.sum()


class JointPrior(NamedTuple):
    """The prior of all parameters, and the way from y to them."""

    cells: PriorCells
    linear: LinearCells
    covariance: CorrelationPrior | FactorPrior
    residual_variance: FreeBlock
    """Its places count from the first cell of a random effect."""
    horseshoe: HorseshoePrior | None


class PosteriorData(NamedTuple):
    """All that `log_posterior` needs besides y."""

    prior: JointPrior
    groups: tuple[StudyPart, ...]
    """The study, as `Likelihood.in_blocks` gives it."""


def unfold(
    y: Array, prior: JointPrior, families: tuple[str, ...]
) -> tuple[StandardParameters, Array]:
    """Make the parameters from y, and give the log-density of y under the prior, up to a constant.

    `families` names the NumPyro distribution of each of the groups of cells.
    """
    cells, linear, covariance, residual_variance, horseshoe = prior
    count, scales = len(linear.offset), horseshoe.scales if horseshoe else 0
    of_cells, of_sigma, log_scales = jnp.split(y, [len(cells.low), len(y) - scales])
    value, log_prior = cells.constrain(of_cells)
    coefficients = value[:count]
    if horseshoe:
        size = len(horseshoe.estimate)
        theta, log_density = horseshoe.unfold(coefficients[:size], log_scales)
        coefficients, log_prior = coefficients.at[:size].set(theta), log_prior + log_density
    standard = linear.to_standard @ (coefficients - linear.shift)

    # A bounded cell is itself its prior's argument, since rounding must not carry it past a limit.
    is_bounded = jnp.isfinite(cells.low[:count]) | jnp.isfinite(cells.high[:count])
    seen = jnp.where(is_bounded, coefficients, linear.to_prior @ standard + linear.offset)
    seen = jnp.concatenate([seen, value[count:]])
    for family, (positions, arguments) in zip(families, cells.groups, strict=True):
        distribution = getattr(distributions, family)(*arguments, validate_args=False)
        log_prior += distribution.log_prob(seen[positions]).sum()

    spreads = value[count:] / cells.unit[count:]
    sigma, log_density = covariance.unfold(spreads, of_sigma)
    first_psi = count - len(linear.power)
    theta, means, psi = jnp.split(standard, [first_psi - linear.means.basis.shape[-1], first_psi])
    is_plain = linear.power == 1
    psi = jnp.where(is_plain, psi, jnp.where(is_plain, 1.0, psi) ** linear.power)
    markers = MixedParameters(linear.means.value(means), sigma, residual_variance.value(spreads))
    return StandardParameters(theta, markers, psi), log_prior + log_density


def log_posterior(
    y: Array, data: PosteriorData, families: tuple[str, ...], terms: Terms
) -> tuple[Array, list[tuple]]:
    """The log-posterior, and for each group what `Quadrature.adapted` needs to move its nodes."""
    at, log_density = unfold(y, data.prior, families)
    fixed, by_group = lax.stop_gradient(at), []
    for group in data.groups:
        evaluation = joint.evaluate(fixed, *group, terms=terms)
        # These products are zero, and carry the gradient that the likelihood has computed to y.
        carried = jax.tree.map(lambda g, a, b: jnp.vdot(g, a - b), evaluation.gradient, at, fixed)
        log_density += evaluation.log_likelihood + sum(jax.tree.leaves(carried))
        by_group.append(placing(evaluation))
    return log_density, by_group


def log_posterior_value(
    y: Array, data: PosteriorData, families: tuple[str, ...], terms: Terms
) -> Array:
    """The log-posterior alone, which is quicker and cannot be differentiated."""
    at, log_prior = unfold(y, data.prior, families)
    return log_prior + sum(joint.log_likelihood(at, *group, terms) for group in data.groups)


def _parameters(y: Array, prior: JointPrior, families: tuple[str, ...]) -> StandardParameters:
    return unfold(y, prior, families)[0]


TARGET = Target(log_posterior, log_posterior_value)
PARAMETERS = Kernel(_parameters)
