"""The integrals of a prediction: means over z, given all that is known of a subject.

Given a subject's normal measurements, the hazard's linear predictor is c·(1, z) for a standard
normal z. What else is known of them, such as survival to a landmark, has the chance p(z), which is
the product of the likelihood's terms. So the mean of any f, given all of it, is E[p f] / E[p].
There is one such integral for each subject under each set of parameters, and a batch of them is
computed at once, each by a rule that is fine enough for it.
"""

from collections.abc import Callable
from itertools import accumulate
from operator import mul
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jc_jax.likelihood.gaussian.marginal import invert
from jc_jax.likelihood.quadrature.integration import Point, integrate
from jc_jax.likelihood.quadrature.placement import Placement
from jc_jax.likelihood.quadrature.rules import Rule
from jc_jax.prediction.dynamic.rules import (
    Fineness,
    least_precision,
    principal_axes,
    rotated,
    rules_for,
)
from jc_jax.runtime.arrays import Array, Float, contract, stored
from jc_jax.runtime.kernel import Kernel
from jc_jax.runtime.resources import Resources
from jc_jax.terms import Terms
from jc_jax.terms.event import EventTerm, Outcomes
from jc_jax.terms.markers import Values, VisitSettings
from jc_jax.terms.nonlinear import PathBasis

_BLOCK, _DRAW_BLOCK = 64, 1024
"""The integrals in one call. An estimate has few for each rule, and its draws have many."""
_FEWER = 2
"""A call takes this many times fewer integrals if they have many rows. Those fill a processor's
cache, and there are more rules among which to share them."""
_USUAL_ROWS, _USUAL_VALUES = 48, 16
"""About how many rows a continuous hazard has, and how many values a marker."""
_UNLIKELY = 0.02
"""A survivor against longer odds than this lies in a rule's tail, so it is moved to their mode."""
_SECANT = 2.0
"""The steepness of a curve is measured over this many SDs."""
_NEWTON_STEPS = 400
"""These are enough to walk down from the largest log hazard, at one unit a step."""
_ARRIVED = 1e-3
"""If Newton's step promises less gain than this, the mode is near enough to place the nodes."""

NODES_AT_ONCE = 4
"""The nodes that one step of the loop over a rule takes."""
MOST_WRITTEN_OUT = 64
"""A running product over up to this many times is written out, in code that grows as its square."""


class EffectRows(NamedTuple):
    """The blocks of random effects that terms read besides the hazard's rows, with their data."""

    coefficients: Float[Array, "rows 1+rank integrals"]
    path_bases: tuple[PathBasis, ...]
    values: list[Values]
    """The data of each of the terms' `measurements`."""
    settings: list[VisitSettings]
    """The settings of each of the terms' `measurements`."""


class Integrals(NamedTuple):
    """A batch of integrals, which are the last axis of every array."""

    coefficients: Float[Array, "rows 1+rank integrals"]
    """The hazard's linear predictor is these times (1, z)."""
    parameters: Float[Array, "parameters integrals"]
    """The parameters of the event's term."""
    seen: Outcomes | None = None
    """What is known of the event, unless the mean is not to be conditional on it."""
    centre: Float[Array, "rank integrals"] | None = None
    """Where the nodes go, if not about zero."""
    effects: EffectRows | None = None
    """None if the terms read nothing but the hazard's rows."""

    def eta(self, point: Point, terms: Terms) -> Float[Array, "rows integrals"]:
        """Return the hazard's predictor η at one point (1, z)."""
        path_bases = self.effects.path_bases if self.effects else ()
        return terms.event.eta(self.rows_at(point, terms)[0], self.parameters, path_bases)

    def log_measurements(self, point: Point, terms: Terms) -> Float[Array, " integrals"] | float:
        """Return the logarithm of the terms of the measurements that have no closed form."""
        if self.effects is None:
            return 0.0
        rows, data = self.rows_at(point, terms)[1:], self.effects
        each_term = zip(terms.measurements, rows, data.values, data.settings, strict=True)
        return sum(
            term.log_factor(path, values, settings) for term, path, values, settings in each_term
        )

    def log_weight(self, point: Point, terms: Terms) -> Float[Array, " integrals"] | None:
        """Return log p(z), or None if nothing is known besides the normal measurements."""
        if self.seen is None:
            return self.log_measurements(point, terms) if terms.measurements else None
        # The compiler drops the derivatives themselves, and their code for ℓ is the quicker.
        of_event = terms.event.derivatives(self.eta(point, terms), self.parameters, self.seen)
        return of_event.log_probability + self.log_measurements(point, terms)

    def steep_rows(self, terms: Terms) -> Float[np.ndarray, "rows 1+rank integrals"]:
        """Return all the rows for which a rule must be fine enough, each as steep as it acts."""
        if self.effects is None:
            return self.coefficients
        of_event, *paths = terms.read(self.coefficients, self.effects.coefficients)
        each_term = zip(
            terms.measurements, paths, self.effects.values, self.effects.settings, strict=True
        )
        steep = [
            term.steepness(path, values, settings) for term, (path,), values, settings in each_term
        ]
        return np.concatenate([*of_event, *self._secants(terms), *steep])

    def _secants(self, terms: Terms) -> list[Float[np.ndarray, "rows 1+rank integrals"]]:
        """Return the mean slopes of a nonlinear η along each axis, on each side of z = 0."""
        if not terms.event.parts:
            return []
        points = np.eye(self.coefficients.shape[1])[:, :, None]
        centre = self.eta(points[0], terms)
        slopes = (
            [(self.eta(points[0] + step * axis, terms) - centre) / step for axis in points[1:]]
            for step in (_SECANT, -_SECANT)
        )
        return [np.stack([centre, *side], axis=1) for side in slopes]

    def take(self, positions: np.ndarray) -> "Integrals":
        """Return the integrals at some positions."""
        return jax.tree.map(lambda array: array.take(positions, axis=-1), self)

    def along(self, axes: Float[np.ndarray, "integrals rank axes"]) -> "Integrals":
        """Return the same integrals, with z taken along other orthogonal axes."""
        effects = self.effects
        return self._replace(
            coefficients=rotated(self.coefficients, axes),
            effects=effects and effects._replace(coefficients=rotated(effects.coefficients, axes)),
        )

    def rows_at(self, point: Point, terms: Terms) -> list[list[Array]]:
        """Return the blocks of rows that each term reads, at one point."""
        effects = self.effects and contract(self.effects.coefficients, point[None], 1)
        return terms.read(contract(self.coefficients, point[None], 1), effects)


def gains_from_axes(terms: Terms, rank: int) -> bool:
    """Whether to take z along its principal axes, of which the last need few nodes."""
    return bool(terms.effects) or (terms.event.has_many_rows and rank > 2)


def survival_after(
    terms: Terms,
    integrals: Integrals,
    past: Float[np.ndarray, "times integrals"],
    fineness: Fineness,
    by_cause: bool = False,
) -> Float[np.ndarray, "curves*times integrals"]:
    """Return E[S(t | z) p(y | z)] / E[S(s | z) p(y | z)] at each time t, for survivors to s.

    y are the measurements that have no closed form. `integrals.seen` holds the survival to s, and
    `past` marks the same times, where the result is 1. `by_cause` adds a curve for each cause,
    which is one minus the cause's cumulative incidence, E[∫ h_c S over (s, t]] / E[S(s | z)].
    """
    # A limit is an extreme of many draws, so their rules keep a margin.
    times, is_tight, fineness = len(past), not fineness.single_precision, fineness.for_terms(terms)

    def curves(batch: Integrals, chosen: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        block = _DRAW_BLOCK if batch.coefficients.dtype == np.float32 else _BLOCK
        curve = by_rule(
            _curves, block, batch, fineness, terms, is_tight=is_tight, by_cause=by_cause
        )
        so_far = np.where(past[:, chosen], curve[:times], 1).min(axis=0)
        curve /= np.maximum(so_far, _UNLIKELY)
        return curve, so_far

    dtype = np.float32 if fineness.single_precision else float
    curve = given_survival(curves, integrals, terms, dtype)
    survival = np.where(past, 1, np.minimum(curve[:times], 1))
    if not by_cause:
        return survival
    risks = np.where(past, 0, curve[times:].reshape(-1, *past.shape)).cumsum(axis=1, dtype=float)
    return np.concatenate([survival, *(1 - risks).clip(0)])


def given_survival(
    ratio: Callable[[Integrals, Any], tuple[Any, np.ndarray]],
    integrals: Integrals,
    terms: Terms,
    dtype: type = float,
) -> Any:
    """Work out a `ratio` whose denominator is E S(s | z), in the way that suits each integral.

    `ratio` is given some integrals and their positions, and returns its result and that chance.
    It is quickest to leave out what was `seen`, so that survival runs from the start, and to divide
    at the end. But an unlikely survivor's z lies in the rule's tail, and their chance may
    underflow. So they are integrated again, given what was seen and with the nodes at their mode.
    """
    from_start = integrals._replace(seen=None)
    result, chance = ratio(jax.tree.map(lambda a: np.asarray(a, dtype), from_start), slice(None))
    if (unlikely := np.flatnonzero(chance < _UNLIKELY)).size:
        again = jax.tree.map(lambda array: array.astype(float), integrals.take(unlikely))
        better, _ = ratio(_at_mode(again, terms), unlikely)
        for whole, part in zip(jax.tree.leaves(result), jax.tree.leaves(better), strict=True):
            whole[..., unlikely] = part
    return result


def moments_given(
    terms: Terms, integrals: Integrals, seen: Outcomes, fineness: Fineness
) -> tuple[Float[np.ndarray, "rank integrals"], Float[np.ndarray, "rank rank integrals"]]:
    """Return the mean and the covariance of z, given what was `seen` of the event."""
    # Rows that say nothing must not call for a finer rule.
    telling = integrals.coefficients * np.any(jax.tree.leaves(seen), axis=0)[:, None]
    integrals, axes = integrals._replace(coefficients=telling, seen=seen), None
    if terms.effects:
        axes = principal_axes(integrals.steep_rows(terms))
        integrals = integrals.along(axes)
    placed, fineness = _at_mode(integrals, terms), fineness.for_terms(terms)
    moments = by_rule(_moments, _BLOCK, placed, fineness, terms, is_tight=False)
    mean = moments[0, 1:]
    covariance = moments[1:, 1:] - mean[:, None] * mean
    # A dimension with one node shows no spread, where the truth is that of the standard normal.
    has_one_node = np.abs(np.einsum("aai->ai", covariance)) < 1e-12
    covariance += np.eye(len(mean))[:, :, None] * has_one_node
    if axes is None:
        return mean, covariance
    return np.einsum("iab,bi->ai", axes, mean), (axes @ covariance.T @ axes.mT).T


def _at_mode(integrals: Integrals, terms: Terms) -> Integrals:
    """Centre each integral's nodes at the mode of z, given the event's outcomes."""
    _, size, count = integrals.coefficients.shape
    if size == 1:
        return integrals._replace(centre=np.zeros((0, count)))
    return integrals._replace(centre=_run(_mode, _BLOCK, integrals, np.arange(count), (), terms))


def by_rule(
    kernel: Kernel,
    block: int,
    batch: Integrals,
    fineness: Fineness,
    terms: Terms,
    besides: Any = None,
    is_tight: bool = True,
    **static: bool,
) -> Any:
    """Choose a rule for each integral, and run a kernel on the integrals that share each rule.

    `besides` holds any further arrays that the kernel takes with each integral. `is_tight` allows
    the closer bound on a rule's error that holds for the risks of a continuous hazard.
    """
    problems = batch if besides is None else (batch, besides)
    rows, steps = _steepness(batch, terms, is_tight)
    results, positions = [], []
    for rule, members in rules_for(rows, fineness, steps):
        shared = (rule.padded(batch.coefficients.dtype.type),)
        results.append(_run(kernel, block, problems, members, shared, terms, **static))
        positions.append(members)

    def in_order(*parts: np.ndarray) -> np.ndarray:
        whole = np.empty((*parts[0].shape[:-1], rows.shape[-1]), parts[0].dtype)
        for members, part in zip(positions, parts, strict=True):
            whole[..., members] = part
        return whole

    return jax.tree.map(in_order, *results)


def _steepness(batch: Integrals, terms: Terms, is_tight: bool) -> tuple[np.ndarray, int | None]:
    """Return the rows and the `steps` by which `rules_for` chooses. Padding must not count."""
    rows, hazard_rows = batch.steep_rows(terms), len(batch.coefficients)
    values = _USUAL_VALUES * len(terms.measurements)
    if not terms.event.is_poisson:
        return rows, hazard_rows + values
    # The rows of a continuous hazard add up to one cumulative hazard.
    if terms.event.blocks or not is_tight:
        return rows, _USUAL_ROWS + values if terms.effects else 2
    if batch.effects is not None:
        count = sum(values.seen.sum(axis=0) for values in batch.effects.values)
        rows[hazard_rows:] *= np.sqrt(least_precision(np.maximum(count, 1)))
    return rows, None


def _run(
    kernel: Kernel,
    block: int,
    problems: Any,
    members: np.ndarray,
    shared: tuple[Rule, ...],
    terms: Terms,
    **static: bool,
) -> Any:
    """Run a kernel on some of the integrals, in blocks. Copies of the last fill the last block."""
    block //= _FEWER if terms.event.has_many_rows or terms.effects else 1
    filled = np.append(members, np.full(-len(members) % block, members[-1])).reshape(-1, block)
    blocks = jax.tree.map(lambda array: np.moveaxis(array.take(filled, axis=-1), -2, 0), problems)
    terms = Terms(terms.event, terms.measurements)  # Models share this code whatever their errors.

    def joined(by_block: np.ndarray) -> np.ndarray:
        result = np.moveaxis(by_block, 0, -2)
        return result.reshape(*result.shape[:-2], filled.size)[..., : len(members)]

    return jax.tree.map(joined, kernel(blocks, Resources(), shared, terms=terms, **static))


def running(operation: Callable[[Array, Array], Array], rows: Any) -> Array:
    """Return the running sums or products of some rows. A few are written out, which is quicker."""
    if len(rows) > MOST_WRITTEN_OUT:
        return lax.associative_scan(operation, jnp.asarray(rows))
    return stored(jnp.stack(list(accumulate(rows, operation))))


def through_steps(
    eta: Float[Array, "rows integrals"], integrals: Integrals, event: EventTerm, by_cause: bool
) -> tuple[Float[Array, "steps integrals"], Float[Array, "causes steps integrals"]]:
    """Return the survival to the end of each step of time given z, and the risk within each.

    For the conditional survival qₖ through step k, the survival is Sₖ = q₁q₂…qₖ. The risk is
    Sₖ₋₁·(1 − qₖ), and `by_cause` divides it among the causes by their shares.
    """
    steps = stored(event.conditional_survival(eta, integrals.parameters, integrals.seen))
    curve = running(mul, steps)
    risks = jnp.concatenate([jnp.ones_like(curve[:1]), curve[:-1]]) * (1 - steps)
    return curve, stored(risks) * event.shares(eta) if by_cause else risks[None]


def _expected_curves(
    integrals: Integrals, rule: Rule, terms: Terms, by_cause: bool
) -> Float[Array, "curves*steps integrals"]:
    """Return the mean survival given all that was seen, and `by_cause` each step's mean risks."""

    def at_point(point: Point) -> tuple[Array | None, list[Array]]:
        curve, risks = through_steps(integrals.eta(point, terms), integrals, terms.event, by_cause)
        return integrals.log_weight(point, terms), [curve[None], risks][: 1 + by_cause]

    placement = None if integrals.centre is None else Placement(integrals.centre)
    # The rules of draws are so short that a step of several nodes would be mostly padding.
    at_once = 1 if rule.nodes.dtype == np.float32 else NODES_AT_ONCE
    _, means = integrate(at_point, lambda _, values: values, rule, placement, at_once=at_once)
    return jnp.concatenate(means).reshape(-1, integrals.coefficients.shape[-1])


def _expected_moments(
    integrals: Integrals, rule: Rule, terms: Terms
) -> Float[Array, "1+rank 1+rank integrals"]:
    """Return the mean of (1, z)(1, z)', given what was seen."""

    def at_point(point: Point) -> tuple[Array | None, None]:
        return integrals.log_weight(point, terms), None

    def products(point: Point, _: None) -> Array:
        return point[:, None] * point

    placement = Placement(integrals.centre)
    return integrate(at_point, products, rule, placement, at_once=NODES_AT_ONCE)[1]


def _find_mode(integrals: Integrals, terms: Terms) -> Float[Array, "rank integrals"]:
    """Return the z that maximises log p(outcomes | z) − z'z/2, or one of two under a U.

    It only places the nodes, and the measurements' terms are too flat to matter for that.
    """
    z, event = jnp.zeros_like(integrals.coefficients[0, 1:]), terms.event
    if event.pilot != event:
        z = _newton(integrals, z, terms, event.pilot)
    return _newton(integrals, z, terms, event)


class _NewtonState(NamedTuple):
    """The best z of each integral so far, and the step that is to be tried from it."""

    steps: Array
    z: Array
    value: Array
    move: Array
    promised_gain: Array


def _newton(
    integrals: Integrals, start: Array, terms: Terms, event: EventTerm
) -> Float[Array, "rank integrals"]:
    """Take Newton's steps, and halve each until it gains. An integral that has arrived stays put.

    It runs inside compiled code, on a whole batch at once, which no library's optimiser does with
    the subjects on the last axis. A nonlinear η is taken as straight for the length of each step.
    """
    (rank, count), seen = start.shape, integrals.seen

    def with_slopes(z: Array) -> tuple[Array, Array]:
        point = jnp.concatenate([jnp.ones((1, count)), z])
        if not terms.event.parts:
            return contract(integrals.coefficients, point[None], 1), integrals.coefficients[:, 1:]
        eta, along = jax.linearize(lambda point: integrals.eta(point, terms), point)
        return eta, jax.vmap(along, out_axes=1)(jnp.eye(1 + rank)[1:, :, None] * point[0])

    def step(state: _NewtonState) -> _NewtonState:
        assert seen is not None
        trial = state.z + state.move
        eta, slope = with_slopes(trial)
        here = event.derivatives(eta, integrals.parameters, seen)
        reached = here.log_probability - 0.5 * contract(trial, trial, 0)
        gradient = contract(slope, here.score[:, None], 0) - trial
        curvature = contract((slope * here.information[:, None])[:, :, None], slope[:, None], 0)
        # The ridge grows with the curvature, or a very steep hazard would leave the sum singular.
        ridge = jnp.eye(rank)[:, :, None] * (1 + 1e-12 * jnp.trace(curvature))
        newton = contract(invert(curvature + ridge)[0], gradient[None], 1)
        is_better = (state.promised_gain > _ARRIVED) & (reached > state.value)
        return _NewtonState(
            state.steps + 1,
            jnp.where(is_better, trial, state.z),
            jnp.where(is_better, reached, state.value),
            jnp.where(is_better, newton, 0.5 * state.move),
            jnp.where(is_better, contract(newton, gradient, 0), 0.5 * state.promised_gain),
        )

    def is_unfinished(state: _NewtonState) -> Array:
        return (state.steps < _NEWTON_STEPS) & (state.promised_gain > _ARRIVED).any()

    no_value = jnp.full(count, -jnp.inf)
    first = _NewtonState(0, start, no_value, jnp.zeros_like(start), jnp.ones(count))
    return lax.while_loop(is_unfinished, step, first).z


_curves, _moments, _mode = Kernel(_expected_curves), Kernel(_expected_moments), Kernel(_find_mode)
