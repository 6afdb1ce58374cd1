"""Averages over z, given what is known of the event: survival, and the moments of z itself."""

from itertools import accumulate
from operator import mul
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jc_jax.arrays import Array, Float, contract
from jc_jax.numerics.gaussian import invert
from jc_jax.numerics.kernel import Kernel
from jc_jax.numerics.quadrature import Placement, Point, Rule, integrate
from jc_jax.prediction.rules import Fineness, rules_for, steepest_first
from jc_jax.resources import Resources
from jc_jax.terms.base import Outcomes, Term

_BLOCK, _QUICK_BLOCK = 64, 1024
"""Lanes in a call. Estimates have few lanes for each rule, and draws have many."""
_FEWER = 4
"""By this factor if they have many rows, which fill a cache, and more rules to share them among."""
_UNLIKELY = 0.02
"""Survivors against longer odds than this lie in a rule's tail, so it is moved to their mode."""
_NEWTON_STEPS = 400
"""Enough to walk down from the largest log rate, one unit a step."""
_ARRIVED = 1e-3
"""The gain that Newton's step promises, below which the mode is near enough to place nodes."""


class Lanes(NamedTuple):
    """Each lane's predictor η = coefficients·(1, z), and what it is known to have led to."""

    coefficients: Float[Array, "rows 1+rank lanes"]
    own: Float[Array, "own lanes"]
    seen: Outcomes | None = None
    centre: Float[Array, "rank lanes"] | None = None
    """Where the nodes go, if not about zero."""

    def eta(self, point: Point) -> Float[Array, "rows lanes"]:
        """The predictor at one z."""
        return contract(self.coefficients, point[None], 1)


def survival_after(
    term: Term,
    lanes: Lanes,
    past: Float[np.ndarray, "times lanes"],
    fineness: Fineness,
    by_cause: bool = False,
) -> Float[np.ndarray, "curves*times lanes"]:
    """E[S(t | z)] / E[S(s | z)] at each time t, for one who has `lanes.seen` no event up to s.

    `past` marks the times up to s, where the result is 1. `by_cause` adds a curve for each cause:
    one minus its cumulative incidence, E[∫ h_c S over (s, t]] / E[S(s | z)].
    """
    kernel, times = _incidence if by_cause else _survival, len(past)
    if term.has_many_rows:
        lanes = lanes._replace(coefficients=steepest_first(lanes.coefficients))
    if fineness.quick:
        single = Lanes(*(array.astype(np.float32, copy=False) for array in lanes[:2]))
        curve = _by_rule(kernel, _QUICK_BLOCK, term, single, fineness)[1:]
        so_far = np.where(past, curve[:times], 1).min(axis=0)
        curve /= np.maximum(so_far, _UNLIKELY)
    else:
        centred = jax.tree.map(lambda array: array.astype(float, copy=False), lanes)
        centred = centred._replace(centre=np.zeros_like(lanes.coefficients[0, 1:]))
        both = _by_rule(kernel, _BLOCK, term, centred, fineness)
        so_far, curve = both[0], both[1:]
    if (far := np.flatnonzero(so_far < _UNLIKELY)).size:
        part = _at_mode(term, jax.tree.map(lambda array: array[..., far].astype(float), lanes))
        curve[:, far] = _by_rule(kernel, _BLOCK, term, part, fineness)[1:]
    survival = np.where(past, 1, np.minimum(curve[:times], 1))
    if not by_cause:
        return survival
    risks = np.where(past, 0, curve[times:].reshape(-1, *past.shape)).cumsum(axis=1, dtype=float)
    return np.concatenate([survival, *(1 - risks).clip(0)])


def moments_given(
    term: Term, lanes: Lanes, fineness: Fineness
) -> tuple[Float[np.ndarray, "rank lanes"], Float[np.ndarray, "rank rank lanes"]]:
    """The mean and covariance of z, given the outcomes."""
    assert lanes.seen is not None
    # Rows that say nothing must not call for a finer rule.
    telling = lanes.coefficients * np.any(jax.tree.leaves(lanes.seen), axis=0)[:, None]
    moments = _by_rule(
        _moments, _BLOCK, term, _at_mode(term, lanes._replace(coefficients=telling)), fineness
    )
    mean = moments[0, 1:]
    covariance = moments[1:, 1:] - mean[:, None] * mean
    # A dimension with one node has no spread, where the truth is that of the prior.
    flat = np.abs(np.einsum("aai->ai", covariance)) < 1e-12
    return mean, covariance + np.eye(len(mean))[:, :, None] * flat


def _at_mode(term: Term, lanes: Lanes) -> Lanes:
    _, size, count = lanes.coefficients.shape
    if size == 1:
        return lanes._replace(centre=np.zeros((0, count)))
    return lanes._replace(centre=_run(_mode, _BLOCK, term, lanes, np.arange(count)))


def _by_rule(
    kernel: Kernel, block: int, term: Term, lanes: Lanes, fineness: Fineness
) -> np.ndarray:
    """Run a kernel on each lane with that lane's rule."""
    result, coefficients = None, lanes.coefficients
    # The rows of a continuous hazard add up to one cumulative hazard, of a steeper kind.
    steps = 2 if term.is_poisson else len(coefficients)
    for rule, members in rules_for(coefficients, fineness, steps):
        part = _run(kernel, block, term, lanes, members, rule.padded(coefficients.dtype))
        if result is None:
            result = np.empty((*part.shape[:-1], coefficients.shape[-1]), part.dtype)
        result[..., members] = part
    assert result is not None
    return result


def _run(
    kernel: Kernel, block: int, term: Term, lanes: Lanes, members: np.ndarray, *shared: Rule
) -> np.ndarray:
    """Run a kernel on some lanes, in blocks. Copies of the last lane complete the last block."""
    block //= _FEWER if term.has_many_rows else 1
    whole = np.append(members, np.full(-len(members) % block, members[-1])).reshape(-1, block)
    blocks = jax.tree.map(lambda array: np.moveaxis(array.take(whole, axis=-1), -2, 0), lanes)
    result = np.moveaxis(kernel(blocks, Resources(), shared, term=term), 0, -2)
    return result.reshape(*result.shape[:-2], -1)[..., : len(members)]


def _expected_curves(
    lanes: Lanes, rule: Rule, term: Term, by_cause: bool
) -> Float[Array, "1+curves*times lanes"]:
    """The chance of what was seen, then survival given it: the running product of the passes.

    `by_cause` adds each cause's risk from one time to the next, S(before)·(1 − pass)·share.
    """

    def at_point(point: Point) -> tuple[Array | None, tuple[Array, Array | None]]:
        eta, seen = lanes.eta(point), lanes.seen
        log_p = None if seen is None else term.log_probability(eta, lanes.own, seen)
        return log_p, (term.passes(eta, lanes.own, seen), term.shares(eta) if by_cause else None)

    def statistics(point: Point, values: tuple[Array, Array | None]) -> tuple[list[Array], ...]:
        passes, shares = values
        curve = list(accumulate(passes, mul))
        if shares is None:
            return curve, []
        return curve, [jnp.stack([jnp.ones_like(curve[0]), *curve[:-1]]) * (1 - passes) * shares]

    placement = None if lanes.centre is None else Placement(lanes.centre)
    log_value, (curve, risks) = integrate(at_point, statistics, rule, placement, lagged=True)
    whole = jnp.stack([jnp.broadcast_to(jnp.exp(log_value), curve[0].shape), *curve])
    return jnp.concatenate([whole, *(own.reshape(-1, whole.shape[1]) for own in risks)])


def _expected_survival(lanes: Lanes, rule: Rule, term: Term) -> Array:
    return _expected_curves(lanes, rule, term, by_cause=False)


def _expected_incidence(lanes: Lanes, rule: Rule, term: Term) -> Array:
    return _expected_curves(lanes, rule, term, by_cause=True)


def _expected_moments(lanes: Lanes, rule: Rule, term: Term) -> Float[Array, "1+rank 1+rank lanes"]:
    def at_point(point: Point) -> tuple[Array, None]:
        assert lanes.seen is not None
        return term.log_probability(lanes.eta(point), lanes.own, lanes.seen), None

    return integrate(at_point, lambda z, _: z[:, None] * z, rule, Placement(lanes.centre))[1]


def _find_mode(lanes: Lanes, term: Term) -> Float[Array, "rank lanes"]:
    """The z that maximises log p(y | z) − z'z/2."""
    z = jnp.zeros_like(lanes.coefficients[0, 1:])
    if term.pilot != term:
        z = _newton(lanes, z, term.pilot)
    return _newton(lanes, z, term)


def _newton(lanes: Lanes, first: Array, term: Term) -> Float[Array, "rank lanes"]:
    """Newton's steps, each halved until it gains. A lane that has arrived stays where it is."""
    mean, slope, seen = lanes.coefficients[:, 0], lanes.coefficients[:, 1:], lanes.seen
    rank, count = first.shape

    def step(state: tuple) -> tuple:
        assert seen is not None
        steps, z, value, move, gain = state
        trial = z + move
        here = term.derivatives(mean + contract(slope, trial[None], 1), lanes.own, seen)
        reached = here.log_probability - 0.5 * contract(trial, trial, 0)
        gradient = contract(slope, here.score[:, None], 0) - trial
        curvature = contract((slope * here.information[:, None])[:, :, None], slope[:, None], 0)
        # Relative to the curvature, or a very steep hazard would leave it singular.
        ridge = jnp.eye(rank)[:, :, None] * (1 + 1e-12 * jnp.trace(curvature))
        newton = contract(invert(curvature + ridge)[0], gradient[None], 1)
        better = (gain > _ARRIVED) & (reached > value)
        return (
            steps + 1,
            jnp.where(better, trial, z),
            jnp.where(better, reached, value),
            jnp.where(better, newton, 0.5 * move),
            jnp.where(better, contract(newton, gradient, 0), 0.5 * gain),
        )

    def unfinished(state: tuple) -> Array:
        return (state[0] < _NEWTON_STEPS) & (state[-1] > _ARRIVED).any()

    start = (0, first, jnp.full(count, -jnp.inf), jnp.zeros_like(first), jnp.ones(count))
    return lax.while_loop(unfinished, step, start)[1]


_survival, _incidence = Kernel(_expected_survival), Kernel(_expected_incidence)
_moments, _mode = Kernel(_expected_moments), Kernel(_find_mode)
