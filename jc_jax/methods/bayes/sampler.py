"""NUTS for any log-density, started at its maximum and preconditioned by the curvature there.

NumPyro's `MCMC` runs chains in parallel only on several devices, which takes a global setting.
Its kernel is driven here instead, with a chain in each thread and the data as arguments.
"""

import functools
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jc_jax.arviz_import import import_arviz
from jc_jax.methods.exact.curvature import differentiate
from jc_jax.numerics.kernel import Kernel
from jc_jax.numerics.optimise import minimise
from jc_jax.numerics.status import Status
from jc_jax.numerics.threads import in_threads
from jc_jax.resources import Resources

MAX_TREE_DEPTH = 10
_CHUNK = 25
"""Transitions in one call, between which an interrupt is noticed."""
_ROUNDS, _STEPS = 12, 60
_LANES = 8


class Schedule(NamedTuple):
    """How long to sample, and how carefully."""

    chains: int
    warmup: int
    draws: int
    target_accept: float


class Point(NamedTuple):
    """The log-density at `y`."""

    y: Any
    log_density: Any
    gradient: Any
    extra: Any
    status: Any
    evaluations: Any


class Mode(NamedTuple):
    """A maximum. The cross-product of `preconditioner` is the covariance of a normal fit to it."""

    point: Point
    preconditioner: np.ndarray
    data: Any

    def draw(self, generator: np.random.Generator, count: int, widen: float = 1.0) -> np.ndarray:
        """Points from that normal, pulled in where a flat direction would throw them far."""
        moves = (
            widen
            * generator.standard_normal((count, len(self.preconditioner)))
            @ self.preconditioner
        )
        return self.point.y + moves / np.maximum(np.abs(moves).max(axis=1, keepdims=True) / 3, 1)


class Chains(NamedTuple):
    """Everything has leading axes [chains, draws]."""

    y: np.ndarray
    parameters: Any
    stats: dict[str, np.ndarray]


class Target:
    """The compiled optimiser and sampler of one family of densities.

    Both functions take ``(y, data, **static)``. `log_density` also returns an extra of its choice.
    """

    def __init__(self, log_density: Callable[..., Any], parameters: Callable[..., Any]) -> None:
        def bound(function: Callable[..., Any]) -> Kernel:
            partial = functools.partial(function, log_density, parameters)
            functools.update_wrapper(partial, log_density).__qualname__ += function.__name__
            return Kernel(partial)

        self.ascend, self.advance = bound(_ascend), bound(_advance)


def _ascend(
    log_density: Callable[..., Any],
    _: Any,
    problem: tuple,
    data: Any,
    preconditioner: Array,
    **static: Any,
) -> Point:
    start, steps = problem

    @jax.jit
    def objective(y: Array) -> tuple[Array, Array, Any]:
        (value, extra), gradient = jax.value_and_grad(log_density, has_aux=True)(y, data, **static)
        return -value, -gradient, extra

    point, _, status, evaluations = minimise(
        objective,
        lambda point: (preconditioner, ()),
        start,
        extra=jax.tree.map(lambda s: jnp.zeros(s.shape), objective.eval_shape(start)[2]),
        round_length=steps.clip(1),
        rounds=1 + (steps > 0),
    )
    return Point(point.x, -point.value, -point.gradient, point.extra, status, evaluations)


def _nuts(potential: Any, start: tuple, warmup: int, target_accept: Any) -> tuple[Any, Any]:
    """NumPyro's first state, and the transition, which takes its settings from that call."""
    from numpyro.infer.hmc import hmc
    from numpyro.infer.util import ParamInfo

    begin, transition = hmc(potential_fn=potential)
    state = begin(
        ParamInfo(*start[:3]),
        warmup,
        step_size=0.25,
        target_accept_prob=target_accept,
        trajectory_length=None,
        max_tree_depth=MAX_TREE_DEPTH,
        rng_key=start[3],
    )
    return state, transition


def _begin(start: tuple, warmup: int) -> Any:
    return _nuts(jnp.sum, start, warmup, 0.8)[0]


begin = Kernel(_begin)


def _advance(
    log_density: Callable[..., Any],
    parameters: Callable[..., Any],
    state: Any,
    data: Any,
    centre: Array,
    preconditioner: Array,
    target_accept: Array,
    *,
    warmup: int,
    **static: Any,
) -> tuple[Any, Chains]:
    def potential(z: Array) -> Array:
        return -log_density(centre + z @ preconditioner, data, **static)[0]

    start = state.z, state.potential_energy, state.z_grad, state.rng_key
    _, transition = _nuts(potential, start, warmup, target_accept)

    def step(state: Any, _: None) -> tuple[Any, Chains]:
        state = transition(state)
        stats = {
            "lp": -state.potential_energy,
            "energy": state.energy,
            "diverging": state.diverging,
            "n_steps": state.num_steps,
            "acceptance_rate": state.accept_prob,
            "step_size": state.adapt_state.step_size,
        }
        y = centre + state.z @ preconditioner
        return state, Chains(y, parameters(y, data, **static), stats)

    return lax.scan(step, state, length=_CHUNK)


class Sampler:
    """A target with its static options and its share of the machine."""

    def __init__(self, target: Target, resources: Resources, **static: Any) -> None:
        self._target, self._static = target, static
        self._resources = replace(resources, vmap_width=1)

    def at(self, points: np.ndarray, data: Any) -> Point:
        """Evaluate each row of `points`, without the extras."""
        identity = np.eye(points.shape[1])

        def batch(first: int) -> Point:
            return self._ascend(points[first : first + _LANES], data, identity, 0)._replace(
                extra=()
            )

        parts = in_threads(batch, range(0, len(points), _LANES), self._resources.workers)
        return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)

    def mode(
        self, start: np.ndarray, scale: float, data: Any, renew: Callable[[Any], Any] | None = None
    ) -> Mode:
        """Maximise. `scale` is a guess at a posterior SD, and `renew` makes data from the extra."""
        y, preconditioner, evaluations = start, scale * np.eye(len(start)), 0
        for done in range(_ROUNDS):
            point = jax.tree.map(
                lambda a: a[0], self._ascend(y[None], data, preconditioner, _STEPS)
            )
            y, evaluations = point.y, evaluations + int(point.evaluations)
            if point.status == Status.NOT_FINITE:
                break
            found = functools.partial(lambda moved, own: self.at(moved, own).gradient, own=data)
            preconditioner = differentiate(found, y, point.gradient, preconditioner).preconditioner
            data = data if renew is None else renew(point.extra)
            if done and point.status == Status.CONVERGED:
                break
        return Mode(point._replace(evaluations=evaluations), preconditioner, data)

    def sample(
        self,
        mode: Mode,
        schedule: Schedule,
        generator: np.random.Generator,
        count: Callable[[int], None] = lambda transitions: None,
    ) -> Chains:
        """Run the chains from points spread more widely than the posterior."""
        import_arviz()  # The diagnostics need it, and a failure now loses no draws.
        centre, total = mode.point.y, schedule.warmup + schedule.draws
        starts = mode.draw(generator, schedule.chains, widen=1.5)
        starts[~np.isfinite(self.at(starts, mode.data).gradient).all(axis=1)] = centre
        first = self.at(starts, mode.data)
        keys = generator.integers(2**32, size=(schedule.chains, 2), dtype=np.uint32)
        z = np.linalg.solve(mode.preconditioner.T, (starts - centre).T).T
        problems = z, -first.log_density, -first.gradient @ mode.preconditioner.T, keys
        states = begin(problems, self._resources, warmup=schedule.warmup)
        shared = mode.data, centre, mode.preconditioner, schedule.target_accept
        stop, counting = threading.Event(), threading.Lock()

        def chain(number: int) -> Chains:
            state, parts = jax.tree.map(lambda a: a[[number]], states), []
            for done in range(0, total, _CHUNK):
                state, part = self._target.advance(
                    state, self._resources, shared, warmup=schedule.warmup, **self._static
                )
                parts.append(jax.tree.map(lambda a: a[0].copy(), part))
                with counting:
                    count(min(_CHUNK, total - done))
                if stop.is_set():
                    break
            return jax.tree.map(lambda *a: np.concatenate(a)[schedule.warmup : total], *parts)

        each = in_threads(chain, range(schedule.chains), self._resources.workers, stop)
        chains = jax.tree.map(lambda *arrays: np.stack(arrays), *each)
        depth = np.log2(np.maximum(chains.stats["n_steps"], 1)).astype(int) + 1
        return chains._replace(stats=chains.stats | {"tree_depth": depth})

    def _ascend(
        self, points: np.ndarray, data: Any, preconditioner: np.ndarray, steps: int
    ) -> Point:
        problems = points, np.full(len(points), steps)
        return self._target.ascend(
            problems, self._resources, (data, preconditioner), **self._static
        )
