"""The exact joint likelihood, with its gradient. docs/reference/equations.md derives both.

A subject's likelihood is the Gaussian density of their markers x, times the expected probability
of their outcomes y given those markers:

    L = p(x) · G,    G = E[p(y | η) | x].

Measurements that are not normal, or are censored, count among the outcomes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Int

from jc_jax.design.hazard.dimensions import Dimensions
from jc_jax.design.hazard.predictor import Cohort, Linear, Predictor, Shared
from jc_jax.design.markers.covariance import Factored
from jc_jax.design.parameters import MixedParameters, StandardParameters
from jc_jax.likelihood.gaussian.conditioning import Conditional, condition, standardise
from jc_jax.likelihood.gaussian.factors import condition_on_factors
from jc_jax.likelihood.gaussian.gradient import (
    MOST_ROWS,
    through_conditioning,
    through_standardising,
)
from jc_jax.likelihood.gaussian.marginal import cholesky
from jc_jax.likelihood.integrated import Integrated
from jc_jax.likelihood.quadrature.rules import MAX_GRADED_RANK, Placement, Point, Rule, integrate
from jc_jax.runtime.arrays import Array, Float, contract, stored
from jc_jax.runtime.kernel import block_of
from jc_jax.terms.base import Outcomes, Term
from jc_jax.terms.markers import Measuring

_AT_ONCE = 4
"""Nodes that one step of the integral takes. More gain little, and waste more of the last step."""


class Data(NamedTuple):
    """All that the likelihood needs besides the parameters. Arrays of subjects are in blocks."""

    cohort: Cohort
    outcomes: Outcomes
    blocks: Int[Array, ""]
    """The end of the blocks to be evaluated, of which the first is `first`."""
    predictor: Predictor
    rule: Rule
    dimensions: Dimensions | None = None
    """If some measurements are in the integral."""
    spans: Int[Array, "blocks 2"] | None = None
    """Then too, the first of each block's nodes in the `rule`, and their number."""
    first: Int[Array, ""] = np.int64(0)

    @property
    def rank(self) -> int:
        """The dimension of the integral."""
        return self.rule.nodes.shape[1]


class _Block(NamedTuple):
    cohort: Cohort
    outcomes: Outcomes
    weight: Float[Array, " subjects"]
    placement: Placement
    dimensions: Dimensions | None
    span: Int[Array, " 2"] | None


class Subjects(NamedTuple):
    """What an evaluation finds out about each subject."""

    log_likelihood: Float[Array, "... subjects"]
    effects: Float[Array, "... terms subjects"] | None
    """E(γ | x), given the markers alone, if Σ is a whole matrix."""
    information: Float[Array, "... rows subjects"]
    """The mean of the term's information, given the markers and the outcomes."""
    own_score: Float[Array, "... own subjects"]
    moments: Float[Array, "... 1+rank 1+rank subjects"]
    """The mean of (1, z)(1, z)', likewise."""
    bend: Float[Array, "... rank rank subjects"] | None
    """About the mean of −∂² log p(y | η)/∂z∂z', by which a graded rule is placed."""


class Evaluation(NamedTuple):
    """The log-likelihood, its gradient, and what approximates its curvature."""

    log_likelihood: Float[Array, ""]
    gradient: StandardParameters
    precision: Float[Array, "terms terms"]
    """The weighted sum of `Marginal.precision`. Like the next, it needs Σ as a whole matrix."""
    noise_information: Float[Array, " markers"]
    subjects: Subjects

    @property
    def marker_gradient(self) -> MixedParameters:
        """The gradient in the mixed model's parameters."""
        assert self.gradient.markers is not None
        return self.gradient.markers


def evaluate(
    at: StandardParameters,
    data: Data,
    weight: Float[Array, "blocks size"],
    placement: Placement,
    term: Term,
    measuring: Measuring | None = None,
) -> Evaluation:
    """Add up the weighted subjects, block by block."""
    assert at.markers is not None
    shared, to_parameters = jax.vjp(data.predictor.at, at.hazard, at.markers.fixed_effects)

    def add(i: Array, total: Evaluation) -> Evaluation:
        blocks = _Block(data.cohort, data.outcomes, weight, placement, data.dimensions, data.spans)
        new = _block(at, shared, block_of(blocks, i), data, term, measuring)
        subjects = jax.tree.map(
            lambda whole, part: lax.dynamic_update_index_in_dim(whole, part, i, 0),
            total.subjects,
            new.subjects,
        )
        return Evaluation._make([*jax.tree.map(lax.add, total[:-1], new[:-1]), subjects])

    total = lax.fori_loop(
        data.first, data.blocks, add, zeros(at._replace(hazard=shared), data, term)
    )
    d_hazard, d_path = to_parameters(total.gradient.hazard)
    markers = total.gradient.markers._replace(
        fixed_effects=total.gradient.markers.fixed_effects + d_path
    )
    return total._replace(gradient=total.gradient._replace(hazard=d_hazard, markers=markers))


def is_graded(term: Term, rank: int) -> bool:
    """Many rows add up to about one cumulative hazard, so the integrand bends in few directions."""
    return term.has_many_rows and 1 < rank <= MAX_GRADED_RANK


def has_bend(data: Data, term: Term) -> bool:
    """Whether the nodes follow the axes along which each subject's integrand bends."""
    return data.dimensions is not None or is_graded(term, data.rank)


def zeros(at: StandardParameters, data: Data, term: Term) -> Evaluation:
    """The evaluation of no subject."""
    zero, (blocks, rows, size) = jax.tree.map(jnp.zeros_like, at), data.outcomes.exposure.shape
    shapes = (
        (),
        (len(zero.markers.fixed_effects),),
        (rows,),
        zero.term_parameters.shape,
        (1 + data.rank,) * 2,
    )
    subjects = Subjects._make([*(jnp.zeros((blocks, *shape, size)) for shape in shapes), None])
    if has_bend(data, term):
        subjects = subjects._replace(bend=subjects.moments[:, 1:, 1:])
    if not _is_whole(zero.markers, data.cohort):
        return Evaluation(jnp.zeros(()), zero, None, None, subjects._replace(effects=None))
    return Evaluation(
        jnp.zeros(()), zero, zero.markers.covariance, zero.markers.residual_variance, subjects
    )


def _is_whole(model: MixedParameters, cohort: Cohort) -> bool:
    return cohort.effects is None and not isinstance(model.covariance, Factored)


def _conditioned(
    model: MixedParameters, cohort: Cohort, right: Array, psi: Array, measuring: Measuring | None
) -> tuple[tuple[Array, Array, Array], Callable[[tuple], tuple], Conditional | None]:
    """log p(x), E(u | x) and Var(u | x), with the way back from their gradients."""
    if _is_whole(model, cohort):
        given = condition(model, cohort, right, psi, measuring)

        def back(gradients: tuple) -> tuple:
            weight, g, h = gradients
            return through_conditioning(model, cohort, given, weight, g, h, psi, measuring)

        return (given.markers.log_density, given.mean, given.covariance), back, given

    def moments(model: MixedParameters, right: Array, psi: Array) -> tuple[Array, ...]:
        if cohort.effects is not None:
            return jnp.zeros(cohort.columns.shape[1]), *cohort.effects.of(right)
        return condition_on_factors(model, right, psi, cohort, measuring)[:3]

    return *jax.vjp(moments, model, right, psi), None


def _like(array: Float[Array, "... #subjects"], gradient: Float[Array, "... #subjects"]) -> Array:
    """Add up the subjects' gradients if they share the array."""
    if array.shape == gradient.shape:
        return gradient
    return (gradient @ jnp.ones(gradient.shape[-1]))[..., None]


def _block(
    at: StandardParameters,
    shared: Shared,
    block: _Block,
    data: Data,
    term: Term,
    measuring: Measuring | None,
) -> Evaluation:
    """One block of subjects. The gradient in `shared` stands in the place of that in θ.

    With η = c·(1, z), the gradient of log G in c is the mean of (∂ log p(y | η)/∂η)(1, z)' given
    the outcomes. It is carried back to the functions of time, and from there to the mean and the
    covariance of u. The paths of the markers in the integral are further rows of η.
    """
    assert at.markers is not None
    assert at.term_parameters is not None
    cohort, outcomes, weight, placement, dimensions, span = block
    own = at.term_parameters[:, None] * jnp.ones_like(weight)
    variance = at.markers.residual_variance[:, None] * jnp.ones_like(weight)
    count = len(term.parameters)

    def lay_out(shared: Shared, path: Array) -> tuple[Linear, Array]:
        linear = shared.by_function(cohort, data.predictor.multipliers)
        linear = linear if dimensions is None else dimensions.of(linear, path, cohort)
        return linear, shared.of_varying(cohort)

    (linear, varying), to_shared = jax.vjp(lay_out, shared, at.markers.fixed_effects)
    (log_density, mean, covariance), back, whole = _conditioned(
        at.markers, cohort, linear.right, own, measuring
    )
    mean, covariance = stored(mean), stored(covariance)
    root, basis = stored(cholesky(covariance)), cohort.basis
    of_hazard, of_paths = jnp.split(standardise(linear, mean, root), [shared.level.shape[1]])
    if basis is not None:
        of_hazard = contract(basis[:, :, None], of_hazard[None], 1, MOST_ROWS)
    if cohort.varying.size:
        of_hazard += varying[:, None] * (np.arange(1 + data.rank) == 0)[:, None]
    markers = Integrated(cohort.values, measuring)
    (constant, settings), to_own = jax.vjp(markers.prepare, own, variance)

    def at_point(point: Point) -> tuple[Array, tuple]:
        eta, paths = (contract(part, point[None], 1) for part in (of_hazard, of_paths))
        here = term.derivatives(eta, own[:count], outcomes)
        log_factor, d_paths, d_settings = markers.derivatives(paths, settings)
        information = None if term.is_poisson else here.information
        values = [here.score, *d_paths], here.own_score, d_settings, information
        return here.log_probability + log_factor, values

    def statistics(point: Point, values: tuple) -> tuple:
        return [score[:, None] * point for score in values[0]], *values[1:], point[:, None] * point

    rule, first = (data.rule, 0) if span is None else (data.rule._replace(size=span[1]), span[0])
    log_g, means = integrate(at_point, statistics, rule, placement, at_once=_AT_ONCE, first=first)
    scores, event_score, d_settings, information, moments = means
    if information is None:
        information = abs(outcomes.failed - scores[0][:, 0])
    slopes, bend = of_hazard[:, 1:], None
    if has_bend(data, term):
        bend = contract((slopes * information[:, None])[:, :, None], slopes[:, None], 0, MOST_ROWS)
        bend += markers.roughness(of_paths[:, 1:], settings)
    d_hazard = scores[0]
    if basis is not None:
        d_hazard = contract(basis[:, :, None], d_hazard[:, None], 0, MOST_ROWS)
    d_rows = stored(jnp.concatenate([d_hazard, *scores[1:]]) * weight)
    d_offset, d_left, g, h = through_standardising(linear, mean, root, d_rows)
    d_markers, d_right, d_own = back((weight, stored(g), stored(h)))
    d_linear = Linear(d_offset, _like(linear.left, d_left), _like(linear.right, d_right))
    d_shared, d_path = to_shared((d_linear, scores[0][:, 0] * weight))
    own_score, noise_score = to_own((jnp.ones_like(constant), d_settings))
    own_score = own_score.at[:count].add(event_score) + d_own / jnp.where(weight == 0, 1, weight)
    d_markers = d_markers._replace(
        fixed_effects=d_markers.fixed_effects + d_path,
        residual_variance=d_markers.residual_variance + noise_score @ weight,
    )
    log_likelihood = log_density + log_g + constant
    return Evaluation(
        log_likelihood @ weight,
        StandardParameters(d_shared, d_markers, own_score @ weight),
        whole and whole.markers.precision @ weight,
        whole and whole.markers.noise_information @ weight,
        Subjects(log_likelihood, whole and whole.effects, information, own_score, moments, bend),
    )
