"""The transitions of NUTS: NumPyro's No-U-Turn tree, and its dual averaging."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from jc_jax.methods.bayes.legs import Leg, Statistics, transitions
from jc_jax.runtime.arrays import Array, Float

MAX_TREE_DEPTH = 10
LONGEST_STEP = 1.2
"""The longest step size. Three such steps make a U-turn in a normal density, and longer ones
would save none."""
_DAMPING = 0.2
"""Dual averaging's γ. The usual 0.05 suits a first step size that may be wrong many times over."""


class ChainState(NamedTuple):
    """Where a chain of NUTS stands."""

    y: Float[Array, "... parameters"]
    log_density: Float[Array, "..."]
    gradient: Float[Array, "... parameters"]
    averaging: Float[Array, "... 5"]
    """The state of dual averaging: the log step size, its average, the mean shortfall of the
    acceptance rate, the number of transitions so far, and the first log step size."""


class Tuning(NamedTuple):
    """What all chains share in one window of the warm-up, or after it."""

    preconditioner: Float[Array, "parameters parameters"]
    """The matrix P for which P'P is about the posterior's covariance."""
    target_accept: Float[Array, ""]
    adapts: Bool[Array, ""]


def averaging_from(step_size: Float[np.ndarray, " chains"]) -> Float[np.ndarray, "chains 5"]:
    """Start `ChainState.averaging` from a step size."""
    return np.log(step_size)[:, None] * np.array([1.0, 1, 0, 0, 1])


def averaged_step(averaging: Float[np.ndarray, "chains 5"]) -> Float[np.ndarray, " chains"]:
    """The step size that `ChainState.averaging` has settled on."""
    return np.exp(averaging[:, 1].clip(max=np.log(LONGEST_STEP)))


def leapfrog(
    value_and_gradient: Callable[[Array], tuple[Array, Array]],
    preconditioner: Array,
    step_size: Array,
    point: tuple[Array, Array, Array, Array],
) -> tuple[Array, Array, Array, Array]:
    """Step from (y, the momentum r, the potential energy, the gradient g of the log-density).

        r ← r + tan(ε/2)·P·g,    y ← y + sin(ε)·P'·r,    r ← r + tan(ε/2)·P·g.

    Like the usual step, with ε/2 and ε, it is reversible and keeps volume, so the chain has the
    same stationary density. For a normal density with the covariance P'P it is the exact flow, a
    rotation by ε, so only the posterior's departure from that limits the step size.
    """
    y, momentum, _, gradient = point
    kick = jnp.tan(step_size / 2)
    momentum += kick * (preconditioner @ gradient)
    y += jnp.sin(step_size) * (momentum @ preconditioner)
    log_density, gradient = value_and_gradient(y)
    return y, momentum + kick * (preconditioner @ gradient), -log_density, gradient


def advance(
    log_density: Callable[..., Any], leg: Leg, data: Any, tuning: Tuning, **static: Any
) -> tuple[ChainState, Statistics]:
    """Make a leg's transitions."""
    from numpyro.infer import hmc_util

    value_and_gradient = jax.value_and_grad(lambda y: log_density(y, data, **static)[0])
    _, average = hmc_util.dual_averaging(gamma=_DAMPING)

    def transition(state: ChainState, key: Array) -> tuple[ChainState, Statistics]:
        of_momentum, of_tree = jax.random.split(key)
        momentum = jax.random.normal(of_momentum, state.y.shape)
        step_size = jnp.minimum(jnp.exp(state.averaging[0]), LONGEST_STEP)
        tree = hmc_util.build_tree(
            lambda step, _, point: leapfrog(value_and_gradient, tuning.preconditioner, step, point),
            hmc_util.euclidean_kinetic_energy,
            hmc_util.IntegratorState(state.y, momentum, -state.log_density, state.gradient),
            jnp.ones_like(momentum),
            step_size,
            of_tree,
            max_tree_depth=MAX_TREE_DEPTH,
        )
        accepted = tree.sum_accept_probs / tree.num_proposals
        averaging = jnp.stack(average(tuning.target_accept - accepted, tuple(state.averaging)))
        averaging = jnp.where(tuning.adapts, averaging, state.averaging)
        state = ChainState(tree.z_proposal, -tree.z_proposal_pe, tree.z_proposal_grad, averaging)
        return state, Statistics(
            tree.z_proposal_energy, tree.diverging, tree.num_proposals, accepted, step_size
        )

    return transitions(transition, leg)
