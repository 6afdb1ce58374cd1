"""The integrals of a prediction: means over z, given all that is known of a subject.

Given a subject's normal measurements, the hazard's linear predictor is c·(1, z) for a standard
normal z. What else is known of them, such as survival to a landmark, has the chance p(z), which is
the product of the likelihood's terms. So the mean of any f, given all of it, is E[p f] / E[p].
There is one such integral for each subject under each set of parameters, and a batch of them is
computed at once, each by a rule that is fine enough for it.
"""

from itertools import accumulate
from operator import mul
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jc_jax.likelihood.gaussian.marginal import invert
from jc_jax.likelihood.quadrature.integration import Point, integrate
from jc_jax.likelihood.quadrature.placement import Placement
from jc_jax.likelihood.quadrature.rules import Rule
from jc_jax.prediction.dynamic.rules import Fineness, principal_axes, rotated, rules_for
from jc_jax.runtime.arrays import Array, Float, contract
from jc_jax.runtime.kernel import Kernel
from jc_jax.runtime.resources import Resources
from jc_jax.terms import Terms
from jc_jax.terms.event import EventTerm, Outcomes, PathBasis
from jc_jax.terms.markers import Values, VisitSettings

_BLOCK, _DRAW_BLOCK = 64, 1024
"""The integrals in one call. An estimate has few for each rule, and its draws have many."""
_FEWER = 4
"""A call takes this many times fewer integrals if they have many rows. Those fill a processor's
cache, and there are more rules among which to share them."""
_UNLIKELY = 0.02
"""A survivor against longer odds than this lies in a rule's tail, so it is moved to their mode."""
_NEWTON_STEPS = 400
"""These are enough to walk down from the largest log hazard, at one unit a step."""
_ARRIVED = 1e-3
"""If Newton's step promises less gain than this, the mode is near enough to place the nodes."""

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
        return terms.event.eta(self._rows(point, terms)[0], self.parameters, path_bases)

    def log_measurements(self, point: Point, terms: Terms) -> Float[Array, " integrals"] | float:
        """Return the logarithm of the terms of the measurements that have no closed form."""
        if self.effects is None:
            return 0.0
        rows, data = self._rows(point, terms)[1:], self.effects
        each_term = zip(terms.measurements, rows, data.values, data.settings, strict=True)
        return sum(
            term.log_factor(path, values, settings) for term, path, values, settings in each_term
        )

    def log_weight(self, point: Point, terms: Terms) -> Float[Array, " integrals"] | None:
        """Return log p(z), or None if nothing is known besides the normal measurements."""
        if self.seen is None:
            return None
        of_event = terms.event.log_probability(self.eta(point, terms), self.parameters, self.seen)
        return of_event + self.log_measurements(point, terms)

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
        return np.concatenate([*of_event, *steep])

    def along(self, axes: Float[np.ndarray, "integrals rank rank"]) -> "Integrals":
        """Return the same integrals, with z taken along other orthogonal axes."""
        effects = self.effects
        return self._replace(
            coefficients=rotated(self.coefficients, axes),
            effects=effects and effects._replace(coefficients=rotated(effects.coefficients, axes)),
        )

    def _rows(self, point: Point, terms: Terms) -> list[list[Array]]:
        """Return the blocks of rows that each term reads, at one point."""
        effects = self.effects and contract(self.effects.coefficients, point[None], 1)
        return terms.read(contract(self.coefficients, point[None], 1), effects)


def survival_after(
    terms: Terms,
    integrals: Integrals,
    past: Float[np.ndarray, "times integrals"],
    fineness: Fineness,
    by_cause: bool = False,
) -> Float[np.ndarray, "curves*times integrals"]:
    """Return E[S(t | z) p(y | z)] / E[S(s | z) p(y | z)] at each time t, for survivors to s.

    y are the measurements that have no closed form. `integrals.seen` holds the survival to s, and
    `past` marks the same times, where the result is 1. An unlikely survivor is integrated again,
    with the nodes at their mode. `by_cause` adds a curve for each cause, which is
    one minus the cause's cumulative incidence, E[∫ h_c S over (s, t]] / E[S(s | z)].
    """
    times = len(past)
    if terms.effects:
        fineness = fineness.with_measurements(terms.has_modes)
    if terms.effects or (terms.event.has_many_rows and integrals.coefficients.shape[1] > 3):
        # Along its principal axes, the last dimensions of z are faint and need few nodes.
        integrals = integrals.along(principal_axes(integrals.steep_rows(terms)))

    def curves(batch: Integrals, block: int) -> np.ndarray:
        return _by_rule(_curves, block, batch, fineness, terms, by_cause=by_cause)

    if fineness.single_precision:
        # In single precision, survival is taken from the start and then divided by that at s.
        arrays = integrals.coefficients, integrals.parameters
        single = Integrals(*(array.astype(np.float32, copy=False) for array in arrays))
        curve = curves(single, _DRAW_BLOCK)[1:]
        so_far = np.where(past, curve[:times], 1).min(axis=0)
        curve /= np.maximum(so_far, _UNLIKELY)
    else:
        centred = jax.tree.map(lambda array: array.astype(float, copy=False), integrals)
        centred = centred._replace(centre=np.zeros_like(integrals.coefficients[0, 1:]))
        chance_and_curves = curves(centred, _BLOCK)
        so_far, curve = chance_and_curves[0], chance_and_curves[1:]
    if (unlikely := np.flatnonzero(so_far < _UNLIKELY)).size:
        again = jax.tree.map(lambda array: array[..., unlikely].astype(float), integrals)
        curve[:, unlikely] = curves(_at_mode(again, terms), _BLOCK)[1:]
    survival = np.where(past, 1, np.minimum(curve[:times], 1))
    if not by_cause:
        return survival
    risks = np.where(past, 0, curve[times:].reshape(-1, *past.shape)).cumsum(axis=1, dtype=float)
    return np.concatenate([survival, *(1 - risks).clip(0)])


def moments_given(
    terms: Terms, integrals: Integrals, seen: Outcomes, fineness: Fineness
) -> tuple[Float[np.ndarray, "rank integrals"], Float[np.ndarray, "rank rank integrals"]]:
    """Return the mean and the covariance of z, given what was `seen` of the event."""
    # Rows that say nothing must not call for a finer rule.
    telling = integrals.coefficients * np.any(jax.tree.leaves(seen), axis=0)[:, None]
    integrals, axes = integrals._replace(coefficients=telling, seen=seen), None
    if terms.effects:
        axes = principal_axes(integrals.steep_rows(terms))
        integrals, fineness = integrals.along(axes), fineness.with_measurements(terms.has_modes)
    moments = _by_rule(_moments, _BLOCK, _at_mode(integrals, terms), fineness, terms)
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


def _by_rule(
    kernel: Kernel, block: int, batch: Integrals, fineness: Fineness, terms: Terms, **static: bool
) -> np.ndarray:
    """Choose a rule for each integral, and run a kernel on the integrals that share each rule."""
    rows = batch.steep_rows(terms)
    # The rows of a continuous hazard add up to one cumulative hazard, of a steeper kind.
    steps = 2 if terms.event.is_poisson and not terms.effects else len(rows)
    results, positions = [], []
    for rule, members in rules_for(rows, fineness, steps):
        shared = (rule.padded(rows.dtype.type),)
        results.append(_run(kernel, block, batch, members, shared, terms, **static))
        positions.append(members)
    result = np.empty((*results[0].shape[:-1], rows.shape[-1]), results[0].dtype)
    for members, part in zip(positions, results, strict=True):
        result[..., members] = part
    return result


def _run(
    kernel: Kernel,
    block: int,
    integrals: Integrals,
    members: np.ndarray,
    shared: tuple[Rule, ...],
    terms: Terms,
    **static: bool,
) -> np.ndarray:
    """Run a kernel on some of the integrals, in blocks. Copies of the last fill the last block."""
    block //= _FEWER if terms.event.has_many_rows or terms.effects else 1
    filled = np.append(members, np.full(-len(members) % block, members[-1])).reshape(-1, block)
    blocks = jax.tree.map(lambda array: np.moveaxis(array.take(filled, axis=-1), -2, 0), integrals)
    terms = Terms(terms.event, terms.measurements)  # Models share this code whatever their errors.
    result = np.moveaxis(kernel(blocks, Resources(), shared, terms=terms, **static), 0, -2)
    return result.reshape(*result.shape[:-2], -1)[..., : len(members)]


def _expected_curves(
    integrals: Integrals, rule: Rule, terms: Terms, by_cause: bool
) -> Float[Array, "1+curves*times integrals"]:
    """Return about the chance of the survival that was seen, then the mean curve given that.

    For the conditional survival qₖ from one time to the next, Sₖ = q₁q₂…qₖ. `by_cause` adds the
    mean of each cause's risk in each of those steps, which is Sₖ₋₁·(1 − qₖ) times its share.
    """
    event = terms.event

    def at_point(point: Point) -> tuple[Array | None, tuple[Array, Array | None]]:
        eta = integrals.eta(point, terms)
        steps = event.conditional_survival(eta, integrals.parameters, integrals.seen)
        return integrals.log_weight(point, terms), (steps, event.shares(eta) if by_cause else None)

    def statistics(point: Point, values: tuple[Array, Array | None]) -> tuple[list[Array], ...]:
        steps, shares = values
        is_short = len(steps) <= MOST_WRITTEN_OUT
        curve = list(accumulate(steps, mul)) if is_short else [jnp.cumprod(steps, axis=0)]
        if shares is None:
            return curve, []
        before = jnp.vstack([jnp.ones_like(steps[0]), *curve])[:-1]
        return curve, [before * (1 - steps) * shares]

    placement = None if integrals.centre is None else Placement(integrals.centre)
    log_chance, (curve, risks) = integrate(at_point, statistics, rule, placement, lagged=True)
    # The measurements' terms are nearly flat, so dividing by them at z = 0 leaves about the chance
    # of survival. It is only compared with `_UNLIKELY`.
    log_chance -= integrals.log_measurements(np.eye(len(rule.nodes.T) + 1, 1), terms)
    rows = jnp.vstack([jnp.broadcast_to(jnp.exp(log_chance), curve[0].shape[-1:]), *curve])
    return jnp.concatenate([rows, *(risk.reshape(-1, rows.shape[1]) for risk in risks)])


def _expected_moments(
    integrals: Integrals, rule: Rule, terms: Terms
) -> Float[Array, "1+rank 1+rank integrals"]:
    """Return the mean of (1, z)(1, z)', given what was seen."""

    def at_point(point: Point) -> tuple[Array | None, None]:
        return integrals.log_weight(point, terms), None

    placement = Placement(integrals.centre)
    return integrate(at_point, lambda point, _: point[:, None] * point, rule, placement)[1]


def _find_mode(integrals: Integrals, terms: Terms) -> Float[Array, "rank integrals"]:
    """Return the z that maximises log p(outcomes | z) − z'z/2, by the linear predictor alone.

    It only places the nodes, and the measurements' terms are too flat to matter for that.
    """
    z, event = jnp.zeros_like(integrals.coefficients[0, 1:]), terms.event
    if event.pilot != event:
        z = _newton(integrals, z, event.pilot)
    return _newton(integrals, z, event)


class _NewtonState(NamedTuple):
    """The best z of each integral so far, and the step that is to be tried from it."""

    steps: Array
    z: Array
    value: Array
    move: Array
    promised_gain: Array


def _newton(integrals: Integrals, start: Array, event: EventTerm) -> Float[Array, "rank integrals"]:
    """Take Newton's steps, and halve each until it gains. An integral that has arrived stays put.

    It runs inside compiled code, on a whole batch at once, which no library's optimiser does with
    the subjects on the last axis.
    """
    mean, slope = integrals.coefficients[:, 0], integrals.coefficients[:, 1:]
    (rank, count), seen = start.shape, integrals.seen

    def step(state: _NewtonState) -> _NewtonState:
        assert seen is not None
        trial = state.z + state.move
        here = event.derivatives(mean + contract(slope, trial[None], 1), integrals.parameters, seen)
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
