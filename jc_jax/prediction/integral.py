"""Averages over z, given what is known of the event: survival, and the moments of z itself."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jc_jax.numerics.gaussian import contract, invert
from jc_jax.numerics.kernel import Kernel
from jc_jax.numerics.links import outcome
from jc_jax.numerics.quadrature import MAX_NODES, Placement, Rule, integrate
from jc_jax.prediction.rules import Fineness, rules_for
from jc_jax.resources import Resources

Predictors = Float[np.ndarray, "intervals 1+rank lanes"]
Mask = Bool[np.ndarray, "intervals lanes"]

_BLOCK, _QUICK_BLOCK = 64, 1024
_UNLIKELY = 0.02
"""Survivors against longer odds than this lie in a rule's tail, so it is moved to their mode."""
_NEWTON_STEPS = 400

# In single precision XLA vectorises these, which makes them twenty times as fast as `outcome`.
_NO_EVENT = {
    "probit": lambda eta: 0.5 - 0.5 * lax.erf(eta * math.sqrt(0.5)),
    "logit": lambda eta: 0.5 - 0.5 * jnp.tanh(0.5 * eta),
    "cloglog": lambda eta: jnp.exp(-jnp.exp(eta)),
}


def survival_after(
    link: str, predictor: Predictors, finished: Mask, fineness: Fineness
) -> Float[np.ndarray, "intervals lanes"]:
    """The chance of surviving to each interval's end, for one who has survived those `finished`."""
    if fineness.quick:
        single = predictor.astype(np.float32, copy=False)
        curve = _integrate(_quick, _QUICK_BLOCK, link, (single,), fineness)
        so_far = np.where(finished, curve, 1).min(axis=0)
        curve /= np.maximum(so_far, _UNLIKELY)
    else:
        centre = np.zeros(predictor.shape[1:])
        both = _integrate(_careful, _BLOCK, link, (predictor, finished, centre), fineness)
        so_far, curve = both[0], both[1:]
    if (far := np.flatnonzero(so_far < _UNLIKELY)).size:
        part, done = predictor[..., far].astype(float), finished[:, far]
        centre = _run(
            _mode, _BLOCK, (part, done, np.zeros_like(done)), np.arange(len(far)), (), link
        )
        curve[:, far] = _integrate(_careful, _BLOCK, link, (part, done, centre), fineness)[1:]
    return np.where(finished, 1, np.minimum(curve, 1))


def moments_given(
    link: str, predictor: Predictors, at_risk: Mask, failed: Mask, fineness: Fineness
) -> tuple[Float[np.ndarray, "rank lanes"], Float[np.ndarray, "rank rank lanes"]]:
    """The mean and covariance of z, given the outcome of each interval `at_risk`."""
    seen = predictor * (at_risk[:, None] > 0)
    centre = _run(_mode, _BLOCK, (seen, at_risk, failed), np.arange(seen.shape[-1]), (), link)
    # A dimension with one node has no spread, where the truth is that of the prior.
    moments = _integrate(_moments, _BLOCK, link, (seen, at_risk, failed, centre), fineness)
    mean = moments[0, 1:]
    covariance = moments[1:, 1:] - mean[:, None] * mean
    flat = np.abs(np.einsum("aai->ai", covariance)) < 1e-12
    return mean, covariance + np.eye(len(mean))[:, :, None] * flat


def _integrate(
    kernel: Kernel, block: int, link: str, arrays: tuple, fineness: Fineness
) -> np.ndarray:
    """Run a kernel on each lane with that lane's rule. The first array is the predictor."""
    result = None
    for rule, lanes in rules_for(arrays[0], fineness):
        # Rules share a shape, so that one compilation serves them all.
        shape, dtype = (MAX_NODES, rule.nodes.shape[1]), arrays[0].dtype
        padded = Rule(np.zeros(shape, dtype), np.zeros(MAX_NODES, dtype), rule.size)
        padded.nodes[: rule.size], padded.log_weight[: rule.size] = rule[:2]
        part = _run(kernel, block, arrays, lanes, (padded,), link)
        if result is None:
            result = np.empty((*part.shape[:-1], arrays[0].shape[-1]), part.dtype)
        result[..., lanes] = part
    assert result is not None
    return result


def _run(
    kernel: Kernel, block: int, arrays: tuple, lanes: np.ndarray, shared: tuple, link: str
) -> np.ndarray:
    """Run a kernel on some lanes, in blocks. Copies of the last lane complete the last block."""
    whole = np.append(lanes, np.full(-len(lanes) % block, lanes[-1])).reshape(-1, block)
    blocks = tuple(np.moveaxis(array.take(whole, axis=-1), -2, 0) for array in arrays)
    result = np.moveaxis(kernel(blocks, Resources(), shared, link=link), 0, -2)
    return result.reshape(*result.shape[:-2], -1)[..., : len(lanes)]


def _node(rule: Rule, n: Any) -> tuple[Any, Any]:
    """(1, node) and its log-weight."""
    node, log_weight = (lax.dynamic_index_in_dim(a, n, keepdims=False) for a in rule[:2])
    return jnp.concatenate([jnp.ones(1, node.dtype), node]), log_weight


def _quick_curve(block: tuple, rule: Rule, link: str) -> Any:
    """Survival from the grid's start, to within about 1e-6 of what the rule gives."""
    (predictor,) = block

    # A step adds up the node before it. Values that pass through the loop's state are worked out
    # once, where XLA would otherwise repeat each interval's for every later interval.
    def add(n: Any, state: tuple) -> tuple:
        alive, passes, sums = state
        for k, chance in enumerate(passes):
            alive = alive * chance
            sums[k] += alive
        point, log_weight = _node(rule, n)
        eta = sum((predictor[:, d] * point[d] for d in range(1, len(point))), predictor[:, 0])
        return jnp.exp(log_weight), _NO_EVENT[link](eta), sums

    zeros = jnp.zeros_like(predictor[:, 0])
    return jnp.stack(lax.fori_loop(0, rule.size + 1, add, (zeros[0, 0], zeros, list(zeros)))[2])


def _careful_curve(block: tuple, rule: Rule, link: str) -> Any:
    """The chance of the finished intervals, then survival given them, on nodes about (0, mode)."""
    predictor, finished, centre = block
    intervals, _, lanes = predictor.shape
    earlier = np.tril(np.ones((intervals, intervals)))

    def add(n: Any, sums: tuple) -> tuple:
        peak, total, curve = sums
        point, log_weight = _node(rule, n)
        z = centre + point[:, None]
        log_pass = outcome(link, contract(predictor, z[None], 1), jnp.zeros(())).log_probability
        log_term = log_weight - contract(centre, z - 0.5 * centre, 0)
        log_term += contract(log_pass, finished, 0)
        top = jnp.maximum(peak, log_term)
        old, new = jnp.exp(peak - top), jnp.exp(log_term - top)
        later = jnp.exp(earlier @ jnp.where(finished, 0.0, log_pass))
        return top, old * total + new, old * curve + new * later

    start = (jnp.full(lanes, -jnp.inf), jnp.zeros(lanes), jnp.zeros((intervals, lanes)))
    peak, total, curve = lax.fori_loop(0, rule.size, add, start)
    return jnp.concatenate([(total * jnp.exp(peak))[None], curve / total])


def _find_mode(block: tuple, link: str) -> Any:
    """(0, the likeliest z given the outcomes)."""
    start = jnp.zeros_like(block[0][0])
    if len(start) == 1:
        return start
    z = start[1:]
    if link == "cloglog":  # whose tail is so steep that Newton's steps would crawl down it
        z = _climb(block, z, "probit")
    return jnp.concatenate([start[:1], _climb(block, z, link)])


def _climb(block: tuple, first: Any, link: str) -> Any:
    """Newton's steps, each halved until it gains. A lane that has arrived stays where it is."""
    predictor, at_risk, failed = block
    mean, slope = predictor[:, 0], predictor[:, 1:]
    rank, lanes = first.shape

    def step(state: tuple) -> tuple:
        count, z, value, move, gain = state
        trial = z + move
        here = outcome(link, mean + contract(slope, trial[None], 1), failed * 1.0)
        reached = contract(here.log_probability, at_risk, 0) - 0.5 * contract(trial, trial, 0)
        gradient = contract(slope, (here.score * at_risk)[:, None], 0) - trial
        weighted = slope * (here.information * at_risk)[:, None]
        curvature = contract(weighted[:, :, None], slope[:, None], 0)
        # Relative to the curvature, or a very steep hazard would leave it singular.
        ridge = jnp.eye(rank)[:, :, None] * (1 + 1e-12 * jnp.trace(curvature))
        newton = contract(invert(curvature + ridge)[0], gradient[None], 1)
        active = gain > 1e-3
        better = active & (reached > value)
        return (
            count + 1,
            jnp.where(better, trial, z),
            jnp.where(better, reached, value),
            jnp.where(better, newton, 0.5 * move),
            jnp.where(better, contract(newton, gradient, 0), 0.5 * gain),
        )

    def unfinished(state: tuple) -> Any:
        return (state[0] < _NEWTON_STEPS) & (state[-1] > 1e-3).any()

    start = (0, first, jnp.full(lanes, -jnp.inf), jnp.zeros_like(first), jnp.ones(lanes))
    return lax.while_loop(unfinished, step, start)[1]


def _moments_about(block: tuple, rule: Rule, link: str) -> Any:
    predictor, at_risk, failed, centre = block
    placement = Placement.plain(*centre[1:].shape)._replace(shift=centre[1:])
    return integrate(link, predictor, at_risk * 1.0, failed * 1.0, rule, placement).moments


_quick, _careful = Kernel(_quick_curve), Kernel(_careful_curve)
_mode, _moments = Kernel(_find_mode), Kernel(_moments_about)
