"""Averages over z, given what is known of the event: survival, and the moments of z itself."""

from itertools import accumulate
from operator import mul
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jc_jax.likelihood.gaussian.marginal import invert
from jc_jax.likelihood.integrated import Integrated
from jc_jax.likelihood.quadrature.rules import Placement, Point, Rule, integrate
from jc_jax.prediction.dynamic.rules import (
    Fineness,
    principal_axes,
    rules_for,
    steepest_first,
    turned,
)
from jc_jax.runtime.arrays import Array, Float, contract
from jc_jax.runtime.kernel import Kernel
from jc_jax.runtime.resources import Resources
from jc_jax.terms.base import Outcomes, Term
from jc_jax.terms.markers import Measuring, Settings, Values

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

MOST_WRITTEN_OUT = 64
"""Times up to which a running product is written term by term, in code that grows as its square."""

Static = dict[str, Any]
"""The `term` and the `measuring` for which a kernel is compiled."""


class MarkerLanes(NamedTuple):
    """Each lane's measurements that have no closed form. See `terms.markers`."""

    paths: Float[Array, "terms 1+rank lanes"]
    values: tuple[Values | None, ...]
    settings: list[Settings]

    def log_factor(self, point: Point, measuring: Measuring | None) -> Float[Array, " lanes"]:
        """Their log[p/q] at one z."""
        paths = contract(self.paths, point[None], 1)
        return Integrated(self.values, measuring).log_factor(paths, self.settings)


class Lanes(NamedTuple):
    """Each lane's predictor η = coefficients·(1, z), and what it is known to have led to."""

    coefficients: Float[Array, "rows 1+rank lanes"]
    own: Float[Array, "own lanes"]
    seen: Outcomes | None = None
    centre: Float[Array, "rank lanes"] | None = None
    """Where the nodes go, if not about zero."""
    markers: MarkerLanes | None = None

    def eta(self, point: Point) -> Float[Array, "rows lanes"]:
        """The predictor at one z."""
        return contract(self.coefficients, point[None], 1)

    def log_weight(self, point: Point, term: Term, measuring: Measuring | None) -> Array | None:
        """The log-probability of all that was seen."""
        total = (
            None
            if self.seen is None
            else term.log_probability(self.eta(point), self.own, self.seen)
        )
        if self.markers is None:
            return total
        return total + self.markers.log_factor(point, measuring)

    def rows(self, measuring: Measuring | None) -> Float[np.ndarray, "rows 1+rank lanes"]:
        """The predictor, then the measurements' true values: all that a rule must be fine for."""
        if self.markers is None:
            return self.coefficients
        paths, values, settings = self.markers
        return np.concatenate(
            [self.coefficients, *Integrated(values, measuring).slopes(paths, settings)]
        )

    def along(self, axes: Float[np.ndarray, "lanes rank rank"]) -> "Lanes":
        """The same, with measurements in the integral, for z along other axes."""
        assert self.markers is not None
        markers = self.markers._replace(paths=turned(self.markers.paths, axes))
        return self._replace(coefficients=turned(self.coefficients, axes), markers=markers)


def survival_after(
    term: Term,
    lanes: Lanes,
    past: Float[np.ndarray, "times lanes"],
    fineness: Fineness,
    by_cause: bool = False,
    measuring: Measuring | None = None,
) -> Float[np.ndarray, "curves*times lanes"]:
    """E[S(t | z)] / E[S(s | z)] at each time t, for one who has `lanes.seen` no event up to s.

    `past` marks the times up to s, where the result is 1. `by_cause` adds a curve for each cause:
    one minus its cumulative incidence, E[∫ h_c S over (s, t]] / E[S(s | z)].
    """
    kernel, times = _incidence if by_cause else _survival, len(past)
    static = {"term": term, "measuring": measuring if lanes.markers else None}
    if lanes.markers and measuring:
        lanes = lanes.along(principal_axes(lanes.rows(measuring)))
        fineness = fineness.widened(measuring.has_modes)
    elif term.has_many_rows:
        lanes = lanes._replace(coefficients=steepest_first(lanes.coefficients))
    if fineness.quick:
        single = Lanes(*(array.astype(np.float32, copy=False) for array in lanes[:2]))
        curve = _by_rule(kernel, _QUICK_BLOCK, static, single, fineness)[1:]
        so_far = np.where(past, curve[:times], 1).min(axis=0)
        curve /= np.maximum(so_far, _UNLIKELY)
    else:
        centred = jax.tree.map(lambda array: array.astype(float, copy=False), lanes)
        centred = centred._replace(centre=np.zeros_like(lanes.coefficients[0, 1:]))
        both = _by_rule(kernel, _BLOCK, static, centred, fineness)
        so_far, curve = both[0], both[1:]
    if (far := np.flatnonzero(so_far < _UNLIKELY)).size:
        part = _at_mode(static, jax.tree.map(lambda array: array[..., far].astype(float), lanes))
        curve[:, far] = _by_rule(kernel, _BLOCK, static, part, fineness)[1:]
    survival = np.where(past, 1, np.minimum(curve[:times], 1))
    if not by_cause:
        return survival
    risks = np.where(past, 0, curve[times:].reshape(-1, *past.shape)).cumsum(axis=1, dtype=float)
    return np.concatenate([survival, *(1 - risks).clip(0)])


def moments_given(
    term: Term, lanes: Lanes, fineness: Fineness, measuring: Measuring | None = None
) -> tuple[Float[np.ndarray, "rank lanes"], Float[np.ndarray, "rank rank lanes"]]:
    """The mean and covariance of z, given the outcomes."""
    assert lanes.seen is not None
    # Rows that say nothing must not call for a finer rule.
    telling = lanes.coefficients * np.any(jax.tree.leaves(lanes.seen), axis=0)[:, None]
    static = {"term": term, "measuring": measuring if lanes.markers else None}
    lanes, axes = lanes._replace(coefficients=telling), None
    if lanes.markers and measuring:
        axes = principal_axes(lanes.rows(measuring))
        lanes, fineness = lanes.along(axes), fineness.widened(measuring.has_modes)
    moments = _by_rule(_moments, _BLOCK, static, _at_mode(static, lanes), fineness)
    mean = moments[0, 1:]
    covariance = moments[1:, 1:] - mean[:, None] * mean
    # A dimension with one node has no spread, where the truth is that of the prior.
    flat = np.abs(np.einsum("aai->ai", covariance)) < 1e-12
    covariance += np.eye(len(mean))[:, :, None] * flat
    if axes is None:
        return mean, covariance
    return np.einsum("iab,bi->ai", axes, mean), (axes @ covariance.T @ axes.mT).T


def _at_mode(static: Static, lanes: Lanes) -> Lanes:
    _, size, count = lanes.coefficients.shape
    if size == 1:
        return lanes._replace(centre=np.zeros((0, count)))
    return lanes._replace(centre=_run(_mode, _BLOCK, static, lanes, np.arange(count)))


def _by_rule(
    kernel: Kernel, block: int, static: Static, lanes: Lanes, fineness: Fineness
) -> np.ndarray:
    """Run a kernel on each lane with that lane's rule."""
    result, coefficients = None, lanes.rows(static["measuring"])
    # The rows of a continuous hazard add up to one cumulative hazard, of a steeper kind.
    steps = 2 if static["term"].is_poisson and not lanes.markers else len(coefficients)
    for rule, members in rules_for(coefficients, fineness, steps):
        part = _run(kernel, block, static, lanes, members, rule.padded(coefficients.dtype.type))
        if result is None:
            result = np.empty((*part.shape[:-1], coefficients.shape[-1]), part.dtype)
        result[..., members] = part
    assert result is not None
    return result


def _run(
    kernel: Kernel,
    block: int,
    static: Static,
    lanes: Lanes,
    members: np.ndarray,
    *shared: Rule,
) -> np.ndarray:
    """Run a kernel on some lanes, in blocks. Copies of the last lane complete the last block."""
    block //= _FEWER if static["term"].has_many_rows or lanes.markers else 1
    whole = np.append(members, np.full(-len(members) % block, members[-1])).reshape(-1, block)
    blocks = jax.tree.map(lambda array: np.moveaxis(array.take(whole, axis=-1), -2, 0), lanes)
    result = np.moveaxis(kernel(blocks, Resources(), shared, **static), 0, -2)
    return result.reshape(*result.shape[:-2], -1)[..., : len(members)]


def _expected_curves(
    lanes: Lanes, rule: Rule, term: Term, measuring: Measuring | None, by_cause: bool
) -> Float[Array, "1+curves*times lanes"]:
    """The chance of what was seen, then survival given it: the running product of the passes.

    `by_cause` adds each cause's risk from one time to the next, S(before)·(1 − pass)·share.
    """

    def at_point(point: Point) -> tuple[Array | None, tuple[Array, Array | None]]:
        eta, seen = lanes.eta(point), lanes.seen
        log_p = lanes.log_weight(point, term, measuring)
        return log_p, (
            term.conditional_survival(eta, lanes.own, seen),
            term.shares(eta) if by_cause else None,
        )

    def statistics(point: Point, values: tuple[Array, Array | None]) -> tuple[list[Array], ...]:
        conditional_survival, shares = values
        is_short = len(conditional_survival) <= MOST_WRITTEN_OUT
        curve = (
            list(accumulate(conditional_survival, mul))
            if is_short
            else [jnp.cumprod(conditional_survival, axis=0)]
        )
        if shares is None:
            return curve, []
        before = jnp.vstack([jnp.ones_like(conditional_survival[0]), *curve])[:-1]
        return curve, [before * (1 - conditional_survival) * shares]

    placement = None if lanes.centre is None else Placement(lanes.centre)
    log_value, (curve, risks) = integrate(at_point, statistics, rule, placement, lagged=True)
    if lanes.markers:  # their factor is about the same at every z
        log_value -= lanes.markers.log_factor(np.eye(len(rule.nodes.T) + 1, 1), measuring)
    whole = jnp.vstack([jnp.broadcast_to(jnp.exp(log_value), curve[0].shape[-1:]), *curve])
    return jnp.concatenate([whole, *(own.reshape(-1, whole.shape[1]) for own in risks)])


def _expected_survival(lanes: Lanes, rule: Rule, **static: Any) -> Array:
    return _expected_curves(lanes, rule, **static, by_cause=False)


def _expected_incidence(lanes: Lanes, rule: Rule, **static: Any) -> Array:
    return _expected_curves(lanes, rule, **static, by_cause=True)


def _expected_moments(
    lanes: Lanes, rule: Rule, **static: Any
) -> Float[Array, "1+rank 1+rank lanes"]:
    def at_point(point: Point) -> tuple[Array, None]:
        return lanes.log_weight(point, **static), None

    return integrate(at_point, lambda z, _: z[:, None] * z, rule, Placement(lanes.centre))[1]


def _find_mode(lanes: Lanes, term: Term, measuring: Measuring | None) -> Float[Array, "rank lanes"]:
    """The z that maximises log p(y | z) − z'z/2. The measurements' factor is too flat to count."""
    z = jnp.zeros_like(lanes.coefficients[0, 1:])
    if term.pilot != term:
        z = _newton(lanes, z, term.pilot)
    return _newton(lanes, z, term)


def _newton(lanes: Lanes, first: Array, term: Term) -> Float[Array, "rank lanes"]:
    """Newton's steps, each halved until it gains. A lane that has arrived stays where it is."""
    mean, slope, seen = (
        lanes.coefficients[:, 0],
        lanes.coefficients[:, 1:],
        lanes.seen,
    )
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
