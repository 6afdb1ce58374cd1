"""The optimiser that runs inside compiled code: preconditioned L-BFGS, restarted in rounds.

At the start of each round the caller supplies a preconditioner W, such that W'W is the inverse of
an approximate Hessian. L-BFGS then works in the coordinates z of x = x₀ + W'z, whose unit is about
one standard error. So the tolerance means the same whatever the units of the parameters.

The directions are optax's, and the line search is written here. It backtracks within the body of
the main loop, so the objective is traced once, and no element of a vmapped batch waits for the line
search of another. On resamples of a pair of PBC's markers, this takes 13 evaluations where the
whole of `optax.lbfgs` takes 37, and a third of the time. SciPy cannot run in compiled code.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jc_jax.numerics.spectral import singly_on_cpu
from jc_jax.numerics.status import Status
from jc_jax.runtime.loops import in_one_call, short_loop

TOLERANCE = 1e-5
"""The distance to the optimum, in standard errors, at which a fit has converged."""
_MEMORY = 4
"""The number of past steps from which L-BFGS learns the curvature."""
_SUFFICIENT = 1e-4
"""Armijo's constant: a step must achieve this share of the decrease that its slope promises."""
_ROUNDING = 1e-13
"""A rise of the objective by less than this share of it is taken for rounding error."""
_SMALLEST_STEP = 1e-10
_SMALL = 32
"""Up to this size of matrix, Gaussian elimination beats LAPACK and spares SciPy's import."""


class Iterate(NamedTuple):
    """A vector of parameters, with the value and the gradient of the objective there."""

    x: Array
    value: Array
    gradient: Array
    extra: Any
    """Any by-products of the objective that the preconditioner needs."""


class Solution(NamedTuple):
    """The point at which the optimiser stopped, with its `Status` and its count of evaluations."""

    point: Iterate
    report: Any
    """The second result of the last call of `precondition`, which was made at `point`."""
    status: Array
    evaluations: Array


class _LbfgsState(NamedTuple):
    """The state of L-BFGS within a round. Vectors are in the preconditioned coordinates."""

    point: Iterate
    direction: Array
    slope: Array
    """The derivative of the objective along `direction`."""
    step: Array
    """The multiple of `direction` that the next trial will take."""
    memory: Any
    distance: Array
    """The squared length of the gradient: about the squared distance to the optimum."""
    evaluations: Array


class _RoundState(NamedTuple):
    """The state between two rounds. The next round ends after `limit` evaluations in all."""

    search: _LbfgsState
    preconditioner: Any
    report: Any
    limit: Array


def _by_cholesky(curvature: Array) -> Array:
    """The inverse of the lower Cholesky factor of `curvature`."""
    factor = lax.linalg.cholesky(curvature, symmetrize_input=False)
    identity = jnp.broadcast_to(jnp.eye(factor.shape[-1]), factor.shape)
    return lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)


def inverse_factor(curvature: Array) -> Array:
    """A matrix W with W'W equal to the inverse of a positive definite `curvature`.

    Leading axes hold the blocks of a block-diagonal matrix. For any other symmetric matrix, W is
    not finite.
    """
    size = curvature.shape[-1]
    if size > _SMALL:
        return singly_on_cpu(_by_cholesky, curvature, "(n,n)->(n,n)")
    identity = jnp.broadcast_to(jnp.eye(size), curvature.shape)

    def pivot_on(both: Array, k: Any) -> tuple[Array, Array, Array]:
        """The matrix, its row k, and the multiples of that row that clear column k below it."""
        row = lax.dynamic_index_in_dim(both, k, both.ndim - 2, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, k, both.ndim - 1, allow_negative_indices=False)
        return both, row, jnp.where(jnp.arange(size) > k, row[..., :size], 0.0).mT / pivot

    def eliminate(k: Any, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        both, row, multiples = state
        return pivot_on(both - multiples * row, k)

    # If the curvature is LDL', elimination turns [curvature, I] into [DL', L⁻¹], and W = L⁻¹ / √D.
    start = pivot_on(jnp.concatenate([curvature, identity], axis=-1), 0)
    both, *_ = short_loop(1, size, eliminate, start)
    return both[..., size:] * lax.rsqrt((both[..., :size] * identity).sum(axis=-1, keepdims=True))


def _apply(preconditioner: Any, vector: Array, transposed: bool = False) -> Array:
    """Multiply a vector by the preconditioner W, or by its transpose.

    W is one matrix, or a tuple of the blocks along its diagonal. An entry of that tuple may itself
    be a stack of blocks of equal size.
    """
    parts, first = [], 0
    for blocks in jax.tree.leaves(preconditioner):
        piece = vector[first : first + math.prod(blocks.shape[:-1])].reshape(blocks.shape[:-1])
        first += piece.size
        if blocks.ndim == 2:
            parts.append(piece @ blocks if transposed else blocks @ piece)
        else:
            parts.append(jnp.vecdot(blocks.mT if transposed else blocks, piece[:, None]).ravel())
    return jnp.concatenate(parts)


def minimise(
    objective: Callable[[Array], tuple[Array, Array, Any]],
    precondition: Callable[[Iterate], tuple[Any, Any]],
    start: Array,
    *,
    extra: Any = (),
    report: Any = (),
    preconditioner: Any = None,
    round_length: int,
    rounds: int,
) -> Solution:
    """Minimise a negative log-likelihood, inside compiled code.

    Parameters
    ----------
    objective
        Gives the value, the gradient and `Iterate.extra` at a vector of parameters.
    precondition
        Gives the `inverse_factor` of an approximate Hessian at an iterate, and a report of
        anything else that the caller wants from there.
    start
        The parameters from which to begin.
    extra, report, preconditioner
        Arrays in the shapes of those three results. The last is needed only if it comes in blocks.
    round_length, rounds
        The evaluations between two calls of `precondition`, and the most rounds to try.
    """
    import optax  # Only tracing needs it, and a kernel from the cache is not traced.

    lbfgs = optax.scale_by_lbfgs(memory_size=_MEMORY, scale_init_precond=False)
    zeros, empty = jnp.zeros_like(start), lbfgs.init(start)

    def advance(search: _LbfgsState, preconditioner: Any) -> _LbfgsState:
        """Try one step. Take it if it meets Armijo's condition, and otherwise shorten it."""
        move = search.step * search.direction
        x = search.point.x + _apply(preconditioner, move, transposed=True)
        trial = Iterate(x, *objective(x))
        gain = _SUFFICIENT * search.step * search.slope + _ROUNDING * jnp.abs(search.point.value)
        gradient = _apply(preconditioner, trial.gradient)
        distance = gradient @ gradient
        better = (trial.value <= search.point.value + gain) & jnp.isfinite(distance)
        place = search.memory.params + move
        uphill, memory = in_one_call(lbfgs.update, gradient, search.memory, place)
        done = search.evaluations + 1
        taken = _LbfgsState(
            trial, -uphill, -uphill @ gradient, jnp.ones(()), memory, distance, done
        )
        shortened = search._replace(step=search.step * 0.25, evaluations=done)
        return jax.tree.map(lambda new, old: lax.select(better, new, old), taken, shortened)

    def promising(search: _LbfgsState) -> Array:
        """Whether the tolerance is still unmet and a further step could help."""
        descends = (search.slope < 0) & (search.step > _SMALLEST_STEP)
        return descends & (search.distance > TOLERANCE**2)

    def run_round(state: _RoundState) -> _RoundState:
        """Step until the round ends, then renew the preconditioner and clear the memory."""
        search, preconditioner, _, limit = state
        search = lax.while_loop(
            lambda s: promising(s) & (s.evaluations < limit),
            lambda s: advance(s, preconditioner),
            search,
        )
        preconditioner, report = precondition(search.point)
        gradient = _apply(preconditioner, search.point.gradient)
        distance = gradient @ gradient
        # optax would take its first stored gradient to be zero.
        memory = empty._replace(count=empty.count + 1, updates=gradient)
        # A round that took no step hands on its shortened step, or the next would repeat it.
        step = jnp.where(search.memory.count > 1, 1.0, search.step)
        search = _LbfgsState(
            search.point, -gradient, -distance, step, memory, distance, search.evaluations
        )
        return _RoundState(search, preconditioner, report, search.evaluations + round_length)

    # The first round is one step of length zero: it evaluates the start.
    one, none = jnp.ones(()), jnp.zeros((), dtype=int)
    unseen = Iterate(start, jnp.full((), jnp.inf), zeros, extra)
    search = _LbfgsState(unseen, zeros, -one, one, empty, one, none)
    if preconditioner is None:
        preconditioner = jnp.zeros(2 * start.shape)
    search, _, report, _ = lax.while_loop(
        lambda state: promising(state.search) & (state.limit <= rounds * round_length),
        run_round,
        _RoundState(search, preconditioner, report, none + 1),
    )
    distance = jnp.where(jnp.isfinite(search.point.value), search.distance, jnp.inf)
    return Solution(search.point, report, status_at(distance), search.evaluations)


def status_at(distance: Array) -> Array:
    """The `Status` of a search that ended at this squared distance, in standard errors."""
    status = jnp.where(distance <= TOLERANCE**2, int(Status.CONVERGED), int(Status.STALLED))
    return jnp.where(jnp.isfinite(distance), status, int(Status.NOT_FINITE))
