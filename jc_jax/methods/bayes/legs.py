"""A leg: some successive transitions of one chain, which one compiled call makes.

A transition's random numbers come from the chain's key and the transition's number. All else
that it needs is in the one before, so a chain can be cut anywhere and taken up again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Int, UInt32

from jc_jax.runtime.arrays import Array, Float

MOST_TRANSITIONS = 100
"""The most transitions that one compiled call makes."""

State = Any
"""Where a chain stands: a named tuple of arrays, among them `y` and its `log_density`."""


class Statistics(NamedTuple):
    """How a transition went, under ArviZ's names."""

    energy: Float[Array, "..."]
    diverging: Bool[Array, "..."]
    n_steps: Int[Array, "..."]
    acceptance_rate: Float[Array, "..."]
    step_size: Float[Array, "..."]


Transitions = tuple[State, Statistics]
"""The states that some transitions reached, and how each went."""


class Leg(NamedTuple):
    """A request for `count` transitions of one chain, which are numbered from `first`."""

    state: State
    key: UInt32[Array, " 2"]
    first: Int[Array, ""]
    count: Int[Array, ""]


def transitions(transition: Callable[[State, Array], Transitions], leg: Leg) -> Transitions:
    """Make a leg's transitions. They fill the first of the results' `MOST_TRANSITIONS` rows."""

    def record(i: Array, carry: tuple[State, Transitions]) -> tuple[State, Transitions]:
        row = transition(carry[0], jax.random.fold_in(leg.key, leg.first + i))
        return row[0], jax.tree.map(lambda rows, new: rows.at[i].set(new), carry[1], row)

    rows = jax.tree.map(jnp.zeros_like, empty((MOST_TRANSITIONS,), leg.state))
    return lax.fori_loop(0, leg.count, record, (leg.state, rows))[1]


def empty(shape: tuple[int, ...], like: State) -> Transitions:
    """Make zeros with these leading axes, for statistics and for states `like` that of a chain."""
    states = jax.tree.map(lambda array: np.zeros(shape + array.shape), like)
    return states, Statistics(*(np.zeros(shape, kind) for kind in (float, bool, int, float, float)))
