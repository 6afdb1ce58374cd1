"""The log-posterior in unconstrained coordinates y.

y holds a cell for each hazard coefficient, fixed effect, parameter of the term, SD of a random
effect and residual SD, then the free numbers of Σ, then a horseshoe's scales.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Int
from numpyro import distributions
from numpyro.distributions.transforms import CorrCholeskyTransform

from jc_jax.design.parameters import MixedParameters, StandardParameters
from jc_jax.likelihood import joint
from jc_jax.likelihood.maximum import LEAST_VARIANCE
from jc_jax.likelihood.study.parts import Part
from jc_jax.methods.bayes.factors import Factors
from jc_jax.methods.bayes.sampler import Target
from jc_jax.runtime.arrays import Array, Float
from jc_jax.runtime.kernel import Kernel
from jc_jax.terms import Term
from jc_jax.terms.markers import Measuring


class Cells(NamedTuple):
    """The scalar parameters. A bounded one is in the units of its prior, a free one standard."""

    low: Float[Array, " cells"]
    high: Float[Array, " cells"]
    unit: Float[Array, " cells"]
    """The size, in a cell's own units, of one standard unit."""
    groups: tuple
    """For each family of prior, the positions of its cells and its arguments."""


class Coefficients(NamedTuple):
    """The linear maps of the cells for θ, the means and ψ."""

    to_standard: Float[Array, "linear linear"]
    shift: Float[Array, " linear"]
    to_prior: Float[Array, "linear linear"]
    """From standard coefficients to the numbers that have priors, before `offset`."""
    offset: Float[Array, " linear"]
    mean_map: Float[Array, "terms*columns means"]
    own: Int[Array, " own"]
    """Where ψ stands: after θ and the means."""
    power: Float[Array, " own"]
    """ψ is its cell to this power. A size, for example, has its prior on the user's scale."""


class Covariance(NamedTuple):
    """Σ is basis·diag(SD)·correlation·diag(SD)·basis'."""

    basis: Float[Array, "terms random"]
    power: Float[Array, " random"]
    """For each random effect, ½ if its cell is a variance and 1 if an SD."""
    concentration: Float[Array, ""]

    def unfold(self, sizes: Array, free: Array) -> tuple[Array, Array]:
        """Σ, and the log-density of the free numbers of its correlations."""
        factor, log_prior = self.basis * sizes**self.power, jnp.zeros(())
        if len(free):
            transform = CorrCholeskyTransform()
            correlation = transform(free)
            prior = distributions.LKJCholesky(len(sizes), self.concentration, validate_args=False)
            log_prior = prior.log_prob(correlation) + transform.log_abs_det_jacobian(
                free, correlation
            )
            factor = factor @ correlation
        return factor @ factor.T, log_prior


class Shrinkage(NamedTuple):
    """A horseshoe, with a normal approximation of the likelihood of each association."""

    global_scale: Float[Array, ""]
    slab_scale: Float[Array, ""]
    slab_df: Float[Array, ""]
    estimate: Float[Array, " associations"]
    precision: Float[Array, " associations"]
    plain_scale: Float[Array, ""]
    """If positive, it stands in for the horseshoe's scales, to find that approximation."""


class Model(NamedTuple):
    """The prior, and the way from y to the parameters."""

    cells: Cells
    coefficients: Coefficients
    covariance: Covariance | Factors
    shrinkage: Shrinkage | None
    noisy: Float[Array, "noisy markers"]
    """A one for each marker that has a σ."""
    path: Float[Array, "terms columns"]
    """Zeros, in the shape of the mean paths."""


class Posterior(NamedTuple):
    """The data of `TARGET`."""

    model: Model
    groups: tuple[Part, ...]
    """The study, as `Likelihood.in_blocks` gives it."""


def _bounded(y: Array, cells: Cells) -> tuple[Array, Array]:
    """Each cell's value, and the log-Jacobian up to a constant."""
    above, below = jnp.isfinite(cells.low), jnp.isfinite(cells.high)
    low, high = jnp.where(above, cells.low, 0.0), jnp.where(below, cells.high, 0.0)
    gap = cells.unit * jnp.exp(jnp.where(above ^ below, y, 0.0))
    kinds = [above & below, above, below]
    value = jnp.select(kinds, [low + (high - low) * jax.nn.sigmoid(y), low + gap, high - gap], y)
    return value, jnp.select(kinds, [y - 2 * jax.nn.softplus(y), y, y], 0.0).sum()


def _shrunk(z: Array, logs: Array, prior: Shrinkage) -> tuple[Array, Array]:
    """The associations, and the log-density of their coordinates.

    z is in posterior SDs from the posterior mean that the scales would give under the normal
    approximation. Neither a weak nor a strong signal then makes a funnel.
    """
    spreads = jnp.exp(logs[:-1])
    slab = prior.slab_scale**2 * jnp.exp(logs[-1])
    tight = 1 / (prior.global_scale * spreads[-1] * spreads[:-1]) ** 2 + 1 / slab
    tight = jnp.where(prior.plain_scale > 0, 1 / jnp.maximum(prior.plain_scale, 1e-9) ** 2, tight)
    sd = lax.rsqrt(tight + prior.precision)
    theta = sd * (z + sd * prior.precision * prior.estimate)
    half = prior.slab_df / 2
    log_density = (jnp.log(sd) + 0.5 * (jnp.log(tight) - tight * theta**2)).sum()
    log_density += distributions.HalfCauchy(validate_args=False).log_prob(spreads).sum()
    slab_prior = distributions.InverseGamma(half, half, validate_args=False)
    return theta, log_density + slab_prior.log_prob(jnp.exp(logs[-1])) + logs.sum()


def unfold(y: Array, model: Model, families: tuple[str, ...]) -> tuple[StandardParameters, Array]:
    """The parameters, and the log-density of y under the prior, up to a constant."""
    cells, linear, covariance, shrinkage, noisy, _ = model
    count, scalars = len(linear.offset), len(cells.low)
    effects = scalars - count - len(noisy)
    pairs = len(y) - scalars - (0 if shrinkage is None else len(shrinkage.estimate) + 2)
    value, log_prior = _bounded(y[:scalars], cells)
    coefficients = value[:count]
    if shrinkage is not None:
        size = len(shrinkage.estimate)
        theta, log_density = _shrunk(coefficients[:size], y[scalars + pairs :], shrinkage)
        coefficients, log_prior = coefficients.at[:size].set(theta), log_prior + log_density
    standard = linear.to_standard @ (coefficients - linear.shift)
    # A bounded cell is its own argument: rounding must not carry it past a limit.
    bounded = jnp.isfinite(cells.low[:count]) | jnp.isfinite(cells.high[:count])
    seen = jnp.where(bounded, coefficients, linear.to_prior @ standard + linear.offset)
    seen = jnp.concatenate([seen, value[count:]])
    for family, (positions, arguments) in zip(families, cells.groups, strict=True):
        prior = getattr(distributions, family)(*arguments, validate_args=False)
        log_prior += prior.log_prob(seen[positions]).sum()

    sizes = value[count:] / cells.unit[count:]
    sigma, of_sigma = covariance.unfold(sizes[:effects], y[scalars : scalars + pairs])
    last = count - len(linear.own)
    theta, means = jnp.split(standard[:last], [last - linear.mean_map.shape[1]])
    path = (linear.mean_map @ means).reshape(model.path.shape)
    psi, plain = standard[last:], linear.power == 1
    noise = (sizes[effects:] ** 2 + LEAST_VARIANCE) @ noisy + (1 - noisy.sum(0))
    psi = jnp.where(plain, psi, jnp.where(plain, 1.0, psi) ** linear.power)
    return StandardParameters(theta, MixedParameters(path, sigma, noise), psi), log_prior + of_sigma


def log_posterior(
    y: Array,
    posterior: Posterior,
    term: Term,
    measuring: Measuring | None,
    families: tuple[str, ...],
) -> tuple[Array, list[tuple[Array, Array | None]]]:
    """The log-posterior, and each group's moments and bend, by which the nodes follow subjects."""
    at, log_density = unfold(y, posterior.model, families)
    fixed, found = lax.stop_gradient(at), []
    for group in posterior.groups:
        evaluation = joint.evaluate(fixed, *group, term, measuring)
        # These terms are zero, and carry the likelihood's own gradient to y.
        carried = jax.tree.map(lambda g, a, b: jnp.vdot(g, a - b), evaluation.gradient, at, fixed)
        log_density += evaluation.log_likelihood + sum(jax.tree.leaves(carried))
        found.append((evaluation.subjects.moments, evaluation.subjects.bend))
    return log_density, found


def _parameters(y: Array, model: Model, families: tuple[str, ...]) -> StandardParameters:
    return unfold(y, model, families)[0]


TARGET = Target(log_posterior)
PARAMETERS = Kernel(_parameters)
