"""The optimiser inside compiled code: optax's L-BFGS, restarted from the curvature.

Each round preconditions the parameters by a fresh estimate of it, so the tolerance is in standard
errors. The line search shares the loop's body, which keeps the objective to a single trace and
lets no lane of a `vmap` wait on another's search.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jc_jax.numerics.status import Status
from jc_jax.runtime.loops import in_one_call, short_loop

TOLERANCE = 1e-5
"""The distance to the optimum, in standard errors, at which a fit has converged."""
_MEMORY = 4
_SUFFICIENT = 1e-4
_ROUNDING = 1e-13
_SMALLEST_STEP = 1e-10
_SMALL = 32
"""Up to this size Gaussian elimination is quicker than LAPACK, and spares SciPy's import."""


class Point(NamedTuple):
    """Parameters with the objective there. `extra` is whatever the curvature needs."""

    x: Array
    value: Array
    gradient: Array
    extra: Any


class Solution(NamedTuple):
    """Where the optimiser stopped, and why."""

    point: Point
    report: Any
    status: Array
    evaluations: Array


class _Search(NamedTuple):
    point: Point
    direction: Array
    slope: Array
    step: Array
    memory: Any
    distance: Array
    evaluations: Array


class _Round(NamedTuple):
    search: _Search
    preconditioner: Any
    report: Any
    limit: Array


def _by_cholesky(curvature: Array) -> Array:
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
        # Given several matrices, JAX's LAPACK waits for other threads of XLA's pool. If each of
        # those is running a kernel that does the same, they all wait for ever.
        singly = jnp.vectorize(sequential_vmap(_by_cholesky), signature="(n,n)->(n,n)")
        return lax.platform_dependent(curvature, cpu=singly, default=_by_cholesky)
    identity = jnp.broadcast_to(jnp.eye(size), curvature.shape)

    def pivot_of(both: Array, k: Any) -> tuple[Array, Array, Array]:
        row = lax.dynamic_index_in_dim(both, k, both.ndim - 2, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, k, both.ndim - 1, allow_negative_indices=False)
        return both, row, jnp.where(jnp.arange(size) > k, row[..., :size], 0.0).mT / pivot

    start = pivot_of(jnp.concatenate([curvature, identity], axis=-1), 0)
    both, *_ = short_loop(1, size, lambda k, s: pivot_of(s[0] - s[2] * s[1], k), start)
    return both[..., size:] * lax.rsqrt((both[..., :size] * identity).sum(axis=-1, keepdims=True))


def _apply(preconditioner: Any, vector: Array, transposed: bool = False) -> Array:
    """Multiply by a matrix, or by a tuple of stacks of diagonal blocks."""
    parts, first = [], 0
    for blocks in jax.tree.leaves(preconditioner):
        own = vector[first : first + math.prod(blocks.shape[:-1])].reshape(blocks.shape[:-1])
        first += own.size
        if blocks.ndim == 2:
            parts.append(own @ blocks if transposed else blocks @ own)
        else:
            parts.append(jnp.vecdot(blocks.mT if transposed else blocks, own[:, None]).ravel())
    return jnp.concatenate(parts)


def _choose(condition: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: lax.select(condition, a, b), new, old)


def minimise(
    objective: Callable[[Array], tuple[Array, Array, Any]],
    precondition: Callable[[Point], tuple[Any, Any]],
    start: Array,
    *,
    extra: Any = (),
    report: Any = (),
    preconditioner: Any = None,
    round_length: int,
    rounds: int,
) -> Solution:
    """Minimise a negative log-likelihood.

    Parameters
    ----------
    objective
        Gives the value, the gradient and an `extra` at some parameters.
    precondition
        Gives `inverse_factor` of an approximate Hessian at a point, and a `report` for the caller.
    extra, report, preconditioner
        Zeros in the shapes of those three. `preconditioner` is needed only if it comes in blocks.
    round_length, rounds
        The evaluations between two calls of `precondition`, and the most rounds to try.
    """
    import optax  # Only tracing needs it, and a kernel from the cache is not traced.

    lbfgs = optax.scale_by_lbfgs(memory_size=_MEMORY, scale_init_precond=False)
    zeros, empty = jnp.zeros_like(start), lbfgs.init(start)

    def advance(search: _Search, preconditioner: Any) -> _Search:
        move = search.step * search.direction
        x = search.point.x + _apply(preconditioner, move, transposed=True)
        trial = Point(x, *objective(x))
        gain = _SUFFICIENT * search.step * search.slope + _ROUNDING * jnp.abs(search.point.value)
        gradient = _apply(preconditioner, trial.gradient)
        distance = gradient @ gradient
        better = (trial.value <= search.point.value + gain) & jnp.isfinite(distance)
        place = search.memory.params + move
        uphill, memory = in_one_call(lbfgs.update, gradient, search.memory, place)
        done = search.evaluations + 1
        taken = _Search(trial, -uphill, -uphill @ gradient, jnp.ones(()), memory, distance, done)
        return _choose(better, taken, search._replace(step=search.step * 0.25, evaluations=done))

    def promising(search: _Search) -> Array:
        descends = (search.slope < 0) & (search.step > _SMALLEST_STEP)
        return descends & (search.distance > TOLERANCE**2)

    def run_round(state: _Round) -> _Round:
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
        search = _Search(
            search.point, -gradient, -distance, step, memory, distance, search.evaluations
        )
        return _Round(search, preconditioner, report, search.evaluations + round_length)

    # The first round is one step of length zero: it evaluates the start.
    one, none = jnp.ones(()), jnp.zeros((), dtype=int)
    unseen = Point(start, jnp.full((), jnp.inf), zeros, extra)
    search = _Search(unseen, zeros, -one, one, empty, one, none)
    search, _, report, _ = lax.while_loop(
        lambda state: promising(state.search) & (state.limit <= rounds * round_length),
        run_round,
        _Round(
            search,
            jnp.zeros(2 * start.shape) if preconditioner is None else preconditioner,
            report,
            none + 1,
        ),
    )
    status = jnp.where(search.distance <= TOLERANCE**2, int(Status.CONVERGED), int(Status.STALLED))
    finite = jnp.isfinite(search.point.value + search.distance)
    status = jnp.where(finite, status, int(Status.NOT_FINITE))
    return Solution(search.point, report, status, search.evaluations)
