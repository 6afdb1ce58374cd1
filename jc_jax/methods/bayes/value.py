"""The joint log-likelihood without its gradient, which is all that Metropolis's rule needs.

These are the first three steps of `likelihood.joint`, which explains them. XLA does not prune the
fourth from a loop whose gradient goes unused, and that step is more than half of the work.
"""

import jax.numpy as jnp
from jax import lax

from jc_jax.design.parameters import StandardParameters
from jc_jax.likelihood.gaussian.conditioning import condition
from jc_jax.likelihood.quadrature.integration import MOST_DIMENSIONS, Point, integrate
from jc_jax.likelihood.rows import StandardRows, as_constant
from jc_jax.likelihood.study.parts import StudyPart
from jc_jax.runtime.arrays import Array, Float, contract, stored
from jc_jax.runtime.kernel import block_of
from jc_jax.terms import Terms
from jc_jax.terms.base import MOST_ROWS, BySubject
from jc_jax.terms.event import EventData

_NODES_AT_ONCE = 4
"""The nodes that one step of the integral takes. The rules of a posterior are small, and more
would waste much of the last step."""


def log_likelihood(at: StandardParameters, part: StudyPart, terms: Terms) -> Float[Array, ""]:
    """Add up the weighted log-likelihoods of some subjects, block by block."""
    data, markers = part.data, at.mixed
    shared = data.predictor.at(at.hazard, markers.fixed_effects)
    blocks = data.cohort, data.outcomes, part.weight, part.placement, data.dimensions, data.spans

    def add_block(index: Array, total: Array) -> Array:
        cohort, outcomes, weight, placement, dimensions, span = block_of(blocks, index)
        psi = at.psi[:, None] * jnp.ones_like(weight)
        variance = markers.residual_variance[:, None] * jnp.ones_like(weight)
        term_data = [EventData(outcomes, cohort.path_bases), *cohort.measurement_data]
        prepared = (t.prepare(d, psi, variance) for t, d in zip(terms, term_data, strict=True))
        constants, settings = zip(*prepared, strict=True)

        linear = shared.by_function(cohort, data.predictor.multipliers)
        if dimensions is not None:
            mean_paths = cohort.mean_paths(markers.fixed_effects)
            linear = dimensions.rows(linear, mean_paths, terms.effects)
        given = condition(markers, cohort, linear.combinations, psi, terms.errors)

        coefficients = stored(StandardRows.of(linear, given, terms).coefficients())
        hazard, effects = jnp.split(coefficients, [shared.level.shape[1]])
        if (basis := data.predictor.basis_of(cohort)) is not None:
            hazard = contract(basis[:, :, None], hazard[None], 1, MOST_ROWS)
        if cohort.varying.size:
            hazard += as_constant(shared.of_varying(cohort), data.rank)

        def at_point(point: Point) -> tuple[BySubject, tuple]:
            eta, paths = (contract(c, point[None], 1, MOST_DIMENSIONS) for c in (hazard, effects))
            rows = terms.read(eta, stored(paths))
            # Terms tune `differentiate` for speed, and XLA does prune the derivatives from that.
            each_term = zip(terms, rows, term_data, settings, strict=True)
            return sum(term.differentiate(*arguments)[0] for term, *arguments in each_term), ()

        first, size = (0, data.rule.size) if span is None else span
        rule = data.rule._replace(size=size)
        log_integral, _ = integrate(
            at_point, lambda *_: (), rule, placement, at_once=_NODES_AT_ONCE, first=first
        )
        return total + (given.log_density + log_integral + sum(constants)) @ weight

    return lax.fori_loop(data.first, data.blocks, add_block, jnp.zeros(()))
