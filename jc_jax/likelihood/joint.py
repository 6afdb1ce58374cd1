"""The exact joint likelihood of a study, with its gradient.

A subject has random effects γ ~ N(0, Σ). Their normal measurements are x = B(m + γ) + ε, for the
basis B of the paths at their visits and mean coefficients m that are linear in their covariates
(`design.markers.paths`). Their hazard has the coefficients θ, and a predictor η that is linear in γ
(`design.hazard.predictor`). All further parameters are in ψ (`terms.parameters`). A row is any
linear function of γ, such as η at one time.

A subject's likelihood is the density of their normal measurements x, times the mean of the product
of all the terms given those measurements:

    L = p(x) · G,        G = E[ Π terms(rows) | x ].

The terms are the probability of the event, and of the measurements that are not normal or are
censored. `evaluate` takes the subjects a block at a time, through four steps:

1. Lay out each row as a linear function of a few combinations u of the random effects.
2. Condition on x, which gives log p(x) and the normal distribution of u in closed form.
3. Write u in terms of a standard normal z, and integrate the terms over z by quadrature.
4. Carry the gradient of log G back through those steps, to the parameters.

Step 4 needs no derivative of the quadrature. If a row is c·(1, z), the gradient of log G in c is
the mean of (∂ log terms / ∂ row)(1, z)' given all that was observed, which the same nodes give.
docs/reference/equations.md derives all of it.

In the shape of an array, the axis "terms" runs over the entries of γ: the terms of the paths.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Int

from jc_jax.design.cohort import Cohort
from jc_jax.design.hazard.dimensions import Dimensions
from jc_jax.design.hazard.predictor import LinearRows, Predictor, SharedPredictor
from jc_jax.design.parameters import MixedParameters, StandardParameters
from jc_jax.likelihood.gaussian.conditioning import condition, estimates_whole_covariance
from jc_jax.likelihood.quadrature.integration import MOST_DIMENSIONS, Point, integrate
from jc_jax.likelihood.quadrature.placement import Placement
from jc_jax.likelihood.quadrature.rules import MAX_GRADED_RANK, Rule
from jc_jax.likelihood.rows import StandardRows, as_constant
from jc_jax.runtime.arrays import Array, Float, contract, stored
from jc_jax.runtime.kernel import block_of
from jc_jax.terms import Terms
from jc_jax.terms.base import MOST_ROWS, BySubject, Coefficients, HazardRows, TermDerivatives
from jc_jax.terms.event import EventData, EventTerm, Outcomes


class Data(NamedTuple):
    """All that the likelihood needs besides the parameters.

    Arrays of subjects are cut into blocks of equal size, and the blocks are their first axis.
    """

    cohort: Cohort
    outcomes: Outcomes
    blocks: Int[Array, ""]
    """The blocks of subjects b with `first` ≤ b < `blocks` are evaluated, and no others."""
    predictor: Predictor
    rule: Rule
    dimensions: Dimensions | None = None
    """What each subject's u holds, if some term reads random effects besides the hazard's rows."""
    spans: Int[Array, "blocks 2"] | None = None
    """For each block, the offset and the count of its nodes in `rule`, if blocks differ in them."""
    first: Int[Array, ""] = np.int64(0)

    @property
    def rank(self) -> int:
        """The dimension of the integral."""
        return self.rule.nodes.shape[1]


class _Block(NamedTuple):
    """One block of subjects: its part of `Data`, with the subjects' weights and nodes."""

    cohort: Cohort
    outcomes: Outcomes
    weight: BySubject
    placement: Placement
    dimensions: Dimensions | None
    span: Int[Array, " 2"] | None

    @property
    def term_data(self) -> list:
        """What each term knows of these subjects."""
        return [EventData(self.outcomes, self.cohort.path_bases), *self.cohort.measurement_data]

    def copies(self, at: StandardParameters, shared: SharedPredictor) -> tuple[Array, Array, Array]:
        """Give each subject a copy of what the terms read, so that a gradient in it is their score.

        That is ψ, the residual variances, and the numbers of any nonlinear parts of the hazard.
        """
        parameters = at.psi, at.mixed.residual_variance, shared.nonlinear
        return jax.tree.map(lambda values: values[:, None] * jnp.ones_like(self.weight), parameters)


class Subjects(NamedTuple):
    """What an evaluation finds out about each subject. Means are given all that was observed."""

    log_likelihood: Float[Array, "... subjects"]
    effects: Float[Array, "... terms subjects"] | None
    """E(γ | x), given the normal measurements alone, if Σ is a whole matrix."""
    information: Float[Array, "... rows subjects"]
    """The mean of the event's information in each of the hazard's rows."""
    psi_score: Float[Array, "... parameters subjects"]
    """The gradient of the subject's log-likelihood in ψ."""
    moments: Float[Array, "... 1+rank 1+rank subjects"]
    """The mean of (1, z)(1, z)', which shows where the subject's nodes belong."""
    curvature: Float[Array, "... 1+rank rank subjects"] | None
    """If the rule's axes are to follow it, the sum of the terms' curvatures in z. Above it stands a
    row with the mean gradient in z of the terms' logarithms."""


class Evaluation(NamedTuple):
    """The log-likelihood, its gradient, and what a search needs to approximate its Hessian."""

    log_likelihood: Float[Array, ""]
    gradient: StandardParameters
    precision: Float[Array, "terms terms"]
    """The weighted sum of `Marginal.precision`, or None unless Σ is a whole matrix."""
    noise_information: Float[Array, " markers"]
    """The weighted sum of `Marginal.noise_information`, or None unless Σ is a whole matrix."""
    subjects: Subjects

    @property
    def marker_gradient(self) -> MixedParameters:
        """The gradient in the mixed model's parameters."""
        return self.gradient.mixed


def evaluate(
    at: StandardParameters,
    data: Data,
    weight: Float[Array, "blocks size"],
    placement: Placement,
    terms: Terms,
) -> Evaluation:
    """Add up the weighted log-likelihoods of the subjects and their gradients, block by block."""
    # All subjects share the sums over the hazard's coefficients θ, so those are formed once. The
    # blocks give their gradient in these sums, and it is carried back to θ at the end.
    shared, to_parameters = jax.vjp(data.predictor.at, at.hazard, at.mixed.fixed_effects)
    blocks = _Block(data.cohort, data.outcomes, weight, placement, data.dimensions, data.spans)

    def add_block(index: Array, total: Evaluation) -> Evaluation:
        new = _evaluate_block(at, shared, block_of(blocks, index), data, terms)
        subjects = jax.tree.map(
            lambda whole, part: lax.dynamic_update_index_in_dim(whole, part, index, 0),
            total.subjects,
            new.subjects,
        )
        (*old_sums, _), (*new_sums, _) = total, new
        return Evaluation._make([*jax.tree.map(lax.add, old_sums, new_sums), subjects])

    start = _no_subjects(at._replace(hazard=shared), data, terms)
    total = lax.fori_loop(data.first, data.blocks, add_block, start)
    d_hazard, d_fixed_effects = to_parameters(total.gradient.hazard)
    d_markers = total.marker_gradient
    d_markers = d_markers._replace(fixed_effects=d_markers.fixed_effects + d_fixed_effects)
    return total._replace(gradient=total.gradient._replace(hazard=d_hazard, markers=d_markers))


def log_likelihood(
    at: StandardParameters,
    data: Data,
    weight: Float[Array, "blocks size"],
    placement: Placement,
    terms: Terms,
) -> Float[Array, ""]:
    """Add up the weighted log-likelihoods alone, by the first three steps.

    XLA does not prune the fourth from a loop whose gradient goes unused, and it is half the work.
    """
    shared = data.predictor.at(at.hazard, at.mixed.fixed_effects)
    blocks = _Block(data.cohort, data.outcomes, weight, placement, data.dimensions, data.spans)

    def add_block(index: Array, total: Array) -> Array:
        block, markers = block_of(blocks, index), at.mixed
        psi, variance, numbers = block.copies(at, shared)
        linear, varying = _lay_out(block, data, terms, shared, markers.fixed_effects)
        constant, settings = _prepare(block, terms, psi, variance, numbers)
        given = condition(markers, block.cohort, linear.combinations, psi, terms.errors)
        coefficients = stored(StandardRows.of(linear, given, terms).coefficients())
        rows = _at_times(
            coefficients, varying, shared, data.predictor.basis_of(block.cohort), block
        )
        # A sampler's rules are small at any rank, so more nodes at once would be wasted.
        log_integral, _ = _integrate_terms(
            block, data.rule, terms, settings, *rows, lambda *_: (), at_once=4
        )
        return total + (given.log_density + log_integral + constant) @ block.weight

    return lax.fori_loop(data.first, data.blocks, add_block, jnp.zeros(()))


def is_graded(event: EventTerm, rank: int) -> bool:
    """Whether each dimension of the hazard's integral gets a fineness of its own.

    Many rows add up to about one cumulative hazard, so the integrand curves in few directions.
    """
    return event.has_many_rows and 1 < rank <= MAX_GRADED_RANK


def _needs_curvature(data: Data, terms: Terms) -> bool:
    """Whether the rule's axes follow the directions in which each subject's integrand curves."""
    return bool(terms.effects) or is_graded(terms.event, data.rank)


def _no_subjects(at: StandardParameters, data: Data, terms: Terms) -> Evaluation:
    """Return zeros in the shape of an evaluation, to which the blocks are added."""
    zero = jax.tree.map(jnp.zeros_like, at)
    blocks, rows, size = data.outcomes.exposure.shape
    is_whole = estimates_whole_covariance(at.mixed, data.cohort)

    def by_subject(*shape: int) -> Array:
        return jnp.zeros((blocks, *shape, size))

    subjects = Subjects(
        log_likelihood=by_subject(),
        effects=by_subject(len(zero.mixed.fixed_effects)) if is_whole else None,
        information=by_subject(rows),
        psi_score=by_subject(len(zero.psi)),
        moments=by_subject(1 + data.rank, 1 + data.rank),
        curvature=by_subject(1 + data.rank, data.rank) if _needs_curvature(data, terms) else None,
    )
    if not is_whole:
        return Evaluation(jnp.zeros(()), zero, None, None, subjects)
    return Evaluation(
        jnp.zeros(()), zero, zero.mixed.covariance, zero.mixed.residual_variance, subjects
    )


def _evaluate_block(
    at: StandardParameters, shared: SharedPredictor, block: _Block, data: Data, terms: Terms
) -> Evaluation:
    """Evaluate one block of subjects. Its gradient in `shared` stands in the place of that in θ.

    A name that starts with d_ is the gradient of the weighted log-likelihood in what it names.
    """
    cohort, weight, markers = block.cohort, block.weight, at.mixed
    psi, variance, numbers = block.copies(at, shared)

    # Step 1.
    lay_out, prepare = partial(_lay_out, block, data, terms), partial(_prepare, block, terms)
    (linear, varying), to_shared = jax.vjp(lay_out, shared, markers.fixed_effects)
    (constant, settings), to_parameters = jax.vjp(prepare, psi, variance, numbers)

    # Step 2.
    given = condition(markers, cohort, linear.combinations, psi, terms.errors)

    # Step 3.
    standard, basis = StandardRows.of(linear, given, terms), data.predictor.basis_of(cohort)
    coefficients = standard.coefficients()
    hazard, effects = _at_times(coefficients, varying, shared, basis, block)
    log_integral, (means, moments) = _integrate_terms(
        block, data.rule, terms, settings, hazard, effects, _statistics, _nodes_at_once(data.rank)
    )

    # Step 4, which undoes the others from the last.
    hazard_score, effect_scores = _row_scores(terms, means)
    d_varying = hazard_score[:, 0] * weight
    if basis is not None:
        hazard_score = contract(basis[:, :, None], hazard_score[:, None], 0, MOST_ROWS)
    scores = stored(jnp.concatenate([hazard_score, *effect_scores]))
    d_coefficients = scores * weight
    d_offset, d_slopes, d_mean, d_covariance = standard.gradient(d_coefficients)
    d_markers, d_combinations, d_psi = given.gradient(weight, d_mean, d_covariance)
    d_linear = jax.tree.map(_summed_like, linear, LinearRows(d_offset, d_slopes, d_combinations))
    d_shared, d_fixed_effects = to_shared((d_linear, d_varying))
    settings_scores = [mean.settings for mean in means]
    psi_score, variance_score, number_score = to_parameters(
        (jnp.ones_like(constant), settings_scores)
    )
    if number_score is not None:
        d_shared = d_shared._replace(nonlinear=number_score @ weight)
    psi_score += d_psi / jnp.where(weight == 0, 1, weight)
    d_markers = d_markers._replace(
        fixed_effects=d_markers.fixed_effects + d_fixed_effects,
        residual_variance=d_markers.residual_variance + variance_score @ weight,
    )

    curvature = None
    if _needs_curvature(data, terms):
        each_term: Any = zip(
            terms, terms.read(hazard, effects), block.term_data, settings, means, strict=True
        )
        curvature = sum(term.curvature(*arguments) for term, *arguments in each_term)
        slope = contract(coefficients[:, 1:], scores[:, :1], 0, MOST_ROWS)
        curvature = jnp.concatenate([slope[None], curvature])
    by_subject = given.log_density + log_integral + constant
    information = terms.event.mean_information(block.outcomes, means[0])
    guides = given.guides(weight)
    subjects = Subjects(by_subject, guides.effects, information, psi_score, moments, curvature)
    return Evaluation(
        by_subject @ weight,
        StandardParameters(d_shared, d_markers, psi_score @ weight),
        guides.precision,
        guides.noise_information,
        jax.tree.map(stored, subjects),
    )


def _lay_out(
    block: _Block, data: Data, terms: Terms, shared: SharedPredictor, fixed_effects: Array
) -> tuple[LinearRows, Array]:
    """Return the rows as linear functions of u, and what the time-varying covariates add.

    Here the hazard has a row for each function of time in its basis, and those are few.
    """
    cohort = block.cohort
    linear = shared.by_function(cohort, data.predictor.multipliers)
    if block.dimensions is not None:
        linear = block.dimensions.rows(linear, cohort.mean_paths(fixed_effects), terms.effects)
    return linear, shared.of_varying(cohort)


def _prepare(
    block: _Block, terms: Terms, psi: Array, variance: Array, numbers: Array | None
) -> tuple[BySubject, list]:
    """Return the sum of the terms' constants, and each term's settings."""
    of_event, *of_measurements = block.term_data
    pairs = zip(terms, [of_event._replace(numbers=numbers), *of_measurements], strict=True)
    constants, settings = zip(*(t.prepare(d, psi, variance) for t, d in pairs), strict=True)
    return sum(constants, jnp.zeros_like(block.weight)), list(settings)


def _at_times(
    coefficients: Coefficients,
    varying: Array,
    shared: SharedPredictor,
    basis: Array | None,
    block: _Block,
) -> tuple[Coefficients, Coefficients]:
    """Split the rows into the hazard's and the effects', and take the former at each subject's
    times."""
    hazard, effects = jnp.split(coefficients, [shared.level.shape[1]])
    if basis is not None:
        hazard = contract(basis[:, :, None], hazard[None], 1, MOST_ROWS)
    if block.cohort.varying.size:
        hazard += as_constant(varying, coefficients.shape[1] - 1)
    return hazard, effects


def _integrate_terms(
    block: _Block,
    rule: Rule,
    terms: Terms,
    settings: list,
    hazard: Coefficients,
    effects: Coefficients,
    statistics: Callable[[Point, list[TermDerivatives]], Any],
    at_once: int,
) -> tuple[BySubject, Any]:
    """Return log G without the terms' constants, and the mean of the `statistics` given all that
    was observed. XLA leaves out any derivatives that those do not read."""

    def at_point(point: Point) -> tuple[BySubject, list[TermDerivatives]]:
        eta, paths = (contract(c, point[None], 1, MOST_DIMENSIONS) for c in (hazard, effects))
        each_term = zip(
            terms, terms.read(eta, stored(paths)), block.term_data, settings, strict=True
        )
        results = [term.differentiate(*arguments) for term, *arguments in each_term]
        return sum(value for value, _ in results), [derivatives for _, derivatives in results]

    first, size = (0, rule.size) if block.span is None else block.span
    rule = rule._replace(size=size)
    return integrate(at_point, statistics, rule, block.placement, at_once=at_once, first=first)


def _statistics(point: Point, derivatives: list[TermDerivatives]) -> tuple[list, Array]:
    """Return each term's derivatives, with each score in a row times (1, z), and (1, z)(1, z)'."""

    def times_point(scores: Any) -> Any:
        return jax.tree.map(lambda score: score[:, None] * point, scores)

    products = [of_term._replace(rows=times_point(of_term.rows)) for of_term in derivatives]
    return products, point[:, None] * point


def _nodes_at_once(rank: int) -> int:
    """Count the nodes that one step of the integral takes. More of them share the cost of adding to
    the running sums, but waste more of the last step, which matters to a rule of ten nodes."""
    return 4 if rank <= 2 else 8


def _row_scores(
    terms: Terms, means: list[TermDerivatives]
) -> tuple[Coefficients, list[Coefficients]]:
    """Return the gradient of log G in the coefficients of the hazard's rows, and of each block of
    effects. A block that several terms read gets the sum of their scores."""
    scores: dict[object, Array] = {}
    for term, mean in zip(terms, means, strict=True):
        for row_block, pieces in zip(term.reads, mean.rows, strict=True):
            scores[row_block] = scores.get(row_block, 0) + jnp.concatenate(pieces)
    return scores[HazardRows()], [scores[row_block] for row_block in terms.effects]


def _summed_like(array: Float[Array, "... #subjects"], gradient: Array) -> Array:
    """Add up the subjects' gradients in an array, if they all share that array."""
    if array.shape == gradient.shape:
        return gradient
    return (gradient @ jnp.ones(gradient.shape[-1]))[..., None]
