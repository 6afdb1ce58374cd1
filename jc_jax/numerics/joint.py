"""The exact joint likelihood, with its gradient. docs/reference/equations.md derives both.

A subject's likelihood is the Gaussian density of their markers x, times the expected probability
of their outcomes y given those markers:

    L = p(x) · G,    G = E[p(y | η) | x].

The derivatives through the Gaussian part are written out, since automatic ones would cost three
more cubic passes over each subject's covariance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Int

from jc_jax.arrays import Array, Float, contract
from jc_jax.design.parameters import Mixed, Standard
from jc_jax.design.predictor import Cohort, Linear, Predictor, Shared
from jc_jax.numerics.conditioning import Conditional, condition, standardise
from jc_jax.numerics.kernel import block_of
from jc_jax.numerics.quadrature import MAX_GRADED_RANK, Placement, Point, Rule, integrate
from jc_jax.terms.base import Outcomes, Term


class Data(NamedTuple):
    """All that the likelihood needs besides the parameters. Arrays of subjects are in blocks."""

    cohort: Cohort
    outcomes: Outcomes
    blocks: Int[Array, ""]
    """How many blocks hold subjects."""
    predictor: Predictor
    rule: Rule


class Subjects(NamedTuple):
    """What an evaluation finds out about each subject."""

    log_likelihood: Float[Array, "... subjects"]
    effects: Float[Array, "... terms subjects"]
    """E(γ | x), given the markers alone."""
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
    gradient: Standard
    precision: Float[Array, "terms terms"]
    """The weighted sum of `Marginal.precision`."""
    noise_information: Float[Array, " markers"]
    subjects: Subjects

    @property
    def marker_gradient(self) -> Mixed:
        """The gradient in the mixed model's parameters."""
        assert self.gradient.markers is not None
        return self.gradient.markers


def evaluate(
    at: Standard, data: Data, weight: Float[Array, "blocks size"], placement: Placement, term: Term
) -> Evaluation:
    """Add up the weighted subjects, block by block."""
    assert at.markers is not None
    shared, to_parameters = jax.vjp(data.predictor.at, at.hazard, at.markers.path)

    def add(i: Array, total: Evaluation) -> Evaluation:
        cohort, seen, counts, placed = block_of((data.cohort, data.outcomes, weight, placement), i)
        new = _block(at, shared, cohort, seen, counts, placed, data, term)
        subjects = jax.tree.map(
            lambda whole, part: lax.dynamic_update_index_in_dim(whole, part, i, 0),
            total.subjects,
            new.subjects,
        )
        return Evaluation._make([*jax.tree.map(lax.add, total[:-1], new[:-1]), subjects])

    total = lax.fori_loop(0, data.blocks, add, zeros(at._replace(hazard=shared), data, term))
    d_hazard, d_path = to_parameters(total.gradient.hazard)
    markers = total.gradient.markers._replace(path=total.gradient.markers.path + d_path)
    return total._replace(gradient=total.gradient._replace(hazard=d_hazard, markers=markers))


def is_graded(term: Term, rank: int) -> bool:
    """Many rows add up to about one cumulative hazard, so the integrand bends in few directions."""
    return term.has_many_rows and 1 < rank <= MAX_GRADED_RANK


def zeros(at: Standard, data: Data, term: Term) -> Evaluation:
    """The evaluation of no subject."""
    zero, (blocks, rows, size) = jax.tree.map(jnp.zeros_like, at), data.outcomes.exposure.shape
    shapes = (), (len(zero.markers.path),), (rows,), zero.term.shape, (1 + data.predictor.rank,) * 2
    subjects = Subjects._make([*(jnp.zeros((blocks, *shape, size)) for shape in shapes), None])
    if is_graded(term, data.predictor.rank):
        subjects = subjects._replace(bend=subjects.moments[:, 1:, 1:])
    return Evaluation(
        jnp.zeros(()), zero, zero.markers.covariance, zero.markers.residual_variance, subjects
    )


def _block(
    at: Standard,
    shared: Shared,
    cohort: Cohort,
    outcomes: Outcomes,
    weight: Float[Array, " subjects"],
    placement: Placement,
    data: Data,
    term: Term,
) -> Evaluation:
    """One block of subjects. The gradient in `shared` stands in the place of that in θ.

    With η = c·(1, z), the gradient of log G in c is the mean of (∂ log p(y | η)/∂η)(1, z)' given
    the outcomes. Automatic derivatives carry it to the mean and the covariance of u.
    """
    assert at.markers is not None
    assert at.term is not None
    linear, to_shared = jax.vjp(lambda own: own.of(cohort, data.predictor.multipliers), shared)
    given = condition(at.markers, cohort, linear.right)
    coefficients, to_moments = jax.vjp(standardise, linear, given.mean, given.covariance)
    own = at.term[:, None] * jnp.ones_like(weight)

    def at_point(point: Point) -> tuple[Array, tuple[Array, ...]]:
        here = term.derivatives(contract(coefficients, point[None], 1), own, outcomes)
        return here.log_probability, (
            here.score,
            here.own_score,
            None if term.is_poisson else here.information,
        )

    def statistics(point: Point, values: tuple[Array, ...]) -> tuple[Array, ...]:
        return values[0][:, None] * point, *values[1:], point[:, None] * point

    log_g, means = integrate(at_point, statistics, data.rule, placement)
    score, own_score, information, moments = means
    if information is None:
        information = abs(outcomes.failed - score[:, 0])
    slopes, bend = coefficients[:, 1:], None
    if is_graded(term, data.predictor.rank):
        bend = contract((slopes * information[:, None])[:, :, None], slopes[:, None], 0)
    d_linear, d_mean, d_covariance = to_moments(score * weight)
    d_markers, d_right = _through_conditioning(
        at.markers,
        cohort,
        given,
        weight,
        d_mean,
        0.5 * (d_covariance + d_covariance.swapaxes(0, 1)),
    )
    if linear.right.shape[-1] == 1:
        d_right = d_right.sum(axis=-1, keepdims=True)
    (d_shared,) = to_shared(Linear(d_linear.offset, d_linear.left, d_right))
    log_likelihood = given.markers.log_density + log_g
    return Evaluation(
        log_likelihood @ weight,
        Standard(d_shared, d_markers, own_score @ weight),
        given.markers.precision @ weight,
        given.markers.noise_information @ weight,
        Subjects(log_likelihood, given.effects, information, own_score, moments, bend),
    )


def _through_conditioning(
    model: Mixed,
    cohort: Cohort,
    given: Conditional,
    weight: Float[Array, " subjects"],
    g: Float[Array, "rank subjects"],
    h: Float[Array, "rank rank subjects"],
) -> tuple[Mixed, Float[Array, "rank terms subjects"]]:
    """The gradient of log L in the markers' parameters, and in each subject's R.

    g and H are the weighted gradients of log G in the mean and the covariance of u. In the terms
    of `conditioning`, with W = ΣU, the mean coefficients m, and the residuals r = x − B(m + Σs),

        ∂/∂m   = s − PΣR'g
        ∂/∂Σ   = ½(ss' − P) + Ugs' + UHU', made symmetric
        ∂/∂R   = g(Σs)' + 2HW'
        ∂/∂σₚ² = ∂ log p(x)/∂σₚ² + [tr(BₚWHW'Bₚ') − rₚ'BₚWg] / σₚ⁴.
    """
    markers, data, noise = given.markers, cohort.data, model.residual_variance[:, None]

    def times_g(matrix: Float[Array, "terms rank subjects"]) -> Float[Array, "terms subjects"]:
        return contract(matrix, g[None], 1)

    def times_h(matrix: Float[Array, "terms rank subjects"]) -> Float[Array, "terms rank subjects"]:
        return contract(matrix[:, :, None], h[None], 1)

    def at_visits(matrix: Float[Array, "terms any subjects"]) -> Float[Array, "terms any subjects"]:
        """B times it, as far as inner products go: the triangular factor stands in for B."""
        blocks = matrix.reshape(len(noise), 1, data.root.shape[1], *matrix.shape[1:])
        return contract(jnp.asarray(data.root)[:, :, :, None], blocks, 2).reshape(matrix.shape)

    score, u = markers.score * weight, given.unexplained
    d_sigma = (0.5 * score + times_g(u)) @ markers.score.T - 0.5 * markers.precision @ weight
    d_sigma += jnp.tensordot(times_h(u), u, [(1, 2), (1, 2)])
    fitted = at_visits((model.path @ cohort.columns + given.effects)[:, None])[:, 0]
    residual, seen = data.projection.reshape(fitted.shape) - fitted, at_visits(given.cross)
    d_noise = contract(seen, times_h(seen), 1) - times_g(seen) * residual
    gradient = Mixed(
        (score - times_g(given.explained)) @ cohort.columns.T,
        0.5 * (d_sigma + d_sigma.T),
        (markers.noise_score / noise) @ weight
        + (d_noise.reshape(len(noise), -1) / noise**2).sum(axis=1),
    )
    return gradient, g[:, None] * given.effects + 2 * times_h(given.cross).swapaxes(0, 1)
