"""Hamiltonian Monte Carlo whose trajectories are guided by a surrogate of the posterior.

From y, with a new standard normal momentum r, a trajectory under the surrogate reaches (y', r').
That map is reversible and keeps volume. So the chain has the posterior π as its stationary density,
whatever the surrogate, if y' is accepted with the chance

    min(1, exp[H(y, r) − H(y', r')]),        H(y, r) = −log π(y) + |r|²/2.

A transition therefore costs one value of π, where one of NUTS costs several gradients. The idea is
that of Rasmussen (2003).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jc_jax.methods.bayes.health import LEAST_ESS, Health
from jc_jax.methods.bayes.legs import Leg, Statistics, transitions
from jc_jax.methods.bayes.surrogate import ANGLES, STEPS, Surrogate
from jc_jax.runtime.arrays import Array, Float

BURN_IN = 20
"""The transitions that a chain discards. It starts at a draw from the surrogate, and each accepted
transition all but forgets the last."""
_DIVERGENT = 1000.0
"""The error in the energy from which a transition has diverged, as in NumPyro's NUTS."""
_LONGEST_STAY = 2.5
"""The most that `mean_stay` may be. Chains that accept 57% of their proposals have this."""
_AMPLE, _LEAST_EFFICIENCY = 8 * LEAST_ESS, 0.25
"""With so many draws, chains that suit the posterior pass every diagnostic. Their effective sample
sizes are then at least this share of the draws, and usually twice that."""


class GuidedState(NamedTuple):
    """Where a guided chain stands."""

    y: Float[Array, "... parameters"]
    log_density: Float[Array, "..."]


def advance(
    log_density: Callable[..., Array], leg: Leg, data: Any, surrogate: Surrogate, **static: Any
) -> tuple[GuidedState, Statistics]:
    """Make a leg's transitions."""

    def transition(state: GuidedState, key: Array) -> tuple[GuidedState, Statistics]:
        of_momentum, of_shares = jax.random.split(key)
        momentum = jax.random.normal(of_momentum, state.y.shape)
        of_angle, threshold = jax.random.uniform(of_shares, (2,))
        angle = ANGLES[0] + of_angle * (ANGLES[1] - ANGLES[0])
        z, after = surrogate.glide(surrogate.to_z(state.y), momentum, angle)
        y = surrogate.to_y(z)
        proposal = GuidedState(y, log_density(y, data, **static))
        old = 0.5 * momentum @ momentum - state.log_density
        new = 0.5 * after @ after - proposal.log_density
        error = jnp.where(jnp.isfinite(new), new - old, jnp.inf)
        chance = jnp.exp(-jnp.maximum(error, 0))
        is_taken = threshold < chance
        state = jax.tree.map(lambda a, b: jnp.where(is_taken, a, b), proposal, state)
        energy = jnp.where(is_taken, new, old)
        return state, Statistics(
            energy, error > _DIVERGENT, jnp.array(STEPS), chance, angle / STEPS
        )

    return transitions(transition, leg)


def have_mixed(
    y: Float[np.ndarray, "chains draws parameters"], diverging: np.ndarray, mixing: Health
) -> bool:
    """Whether chains moved so freely that NUTS would do no better.

    Short chains are not judged by their diagnostics, which they may fail with any sampler.
    """
    if diverging.any() or mean_stay(y) > _LONGEST_STAY:
        return False
    least = np.minimum(mixing.ess_bulk, mixing.ess_tail).min()
    is_healthy = not mixing.unmixed.any() and least >= _LEAST_EFFICIENCY * diverging.size
    return bool(is_healthy or diverging.size < _AMPLE)


def mean_stay(y: Float[np.ndarray, "chains draws parameters"]) -> float:
    """The length of the run of equal draws in which a draw lies, averaged over the draws.

    Rejections inflate the variance of a posterior mean by about this factor.
    """
    is_new = np.pad((y[:, 1:] != y[:, :-1]).any(axis=2), [(0, 0), (1, 0)], constant_values=True)
    return float((np.bincount(is_new.ravel().cumsum()) ** 2).sum() / is_new.size)
