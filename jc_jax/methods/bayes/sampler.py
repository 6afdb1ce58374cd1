"""NUTS for any log-density, started at its maximum and preconditioned by the curvature there.

NumPyro's `MCMC` runs chains in parallel only on several devices, which takes a global setting.
Its trees are built here instead, with the data as arguments.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jc_jax.likelihood.hessian import differentiate
from jc_jax.methods.base import ChainStore
from jc_jax.methods.bayes import nuts
from jc_jax.methods.bayes.chains import ChainRun, Schedule
from jc_jax.methods.bayes.history import History
from jc_jax.numerics.optimise import minimise
from jc_jax.numerics.status import Status
from jc_jax.runtime.arviz_import import import_arviz
from jc_jax.runtime.kernel import SCRATCH, Kernel, on_cpu, width_of
from jc_jax.runtime.progress import progress_bar
from jc_jax.runtime.resources import Resources
from jc_jax.runtime.threads import in_threads

_ROUNDS, _STEPS = 12, 60
"""The most rounds of the search for the mode, and the optimiser's steps in each."""
_AT_ONCE = 8
"""The points that a thread evaluates in one call."""
_WIDER = 1.5
"""Chains start around the maximum, this many times as widely as its Hessian suggests."""


class DensityPoint(NamedTuple):
    """The log-density at `y`, with the status and evaluations of the search that ended there."""

    y: Any
    log_density: Any
    gradient: Any
    extra: Any
    """What the density returns beside its value."""
    status: Any
    evaluations: Any


class Mode(NamedTuple):
    """A maximum. The cross-product of `preconditioner` is the covariance of a normal fit to it."""

    point: DensityPoint
    preconditioner: np.ndarray
    data: Any

    def draw(self, generator: np.random.Generator, count: int, widen: float = 1.0) -> np.ndarray:
        """Draw points from that normal. One that a flat direction throws far is pulled back in."""
        z = generator.standard_normal((count, len(self.preconditioner)))
        moves = widen * z @ self.preconditioner
        return self.point.y + moves / np.maximum(np.abs(moves).max(axis=1, keepdims=True) / 3, 1)


class Chains(NamedTuple):
    """The draws and the sampler's statistics. Every array has the leading axes [chains, draws]."""

    y: np.ndarray
    stats: dict[str, np.ndarray]


class Target:
    """The compiled optimiser and sampler of one family of densities.

    `log_density` takes ``(y, data, **static)``, and also returns an extra of its choice.
    """

    def __init__(self, log_density: Callable[..., Any]) -> None:
        def bound(function: Callable[..., Any]) -> Callable[..., Any]:
            # The cache of compiled code tells kernels apart by their qualified names.
            partial = functools.partial(function, log_density)
            functools.update_wrapper(partial, log_density).__qualname__ += function.__name__
            return partial

        self.ascend, self.advance = Kernel(bound(_ascend)), Kernel(bound(nuts.advance), single=True)


def _ascend(
    log_density: Callable[..., Any],
    problem: tuple,
    data: Any,
    preconditioner: Array,
    **static: Any,
) -> DensityPoint:
    """Maximise from a start for some steps. With none it only evaluates, by the same code."""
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
    return DensityPoint(point.x, -point.value, -point.gradient, point.extra, status, evaluations)


class Sampler:
    """A target with its static options and its share of the machine."""

    def __init__(self, target: Target, resources: Resources, **static: Any) -> None:
        self._target, self._static = target, static
        self._resources, self._asked_width = replace(resources, vmap_width=1), resources.vmap_width

    def at(self, points: np.ndarray, data: Any) -> DensityPoint:
        """Evaluate each row of `points`, without the extras."""
        identity = np.eye(points.shape[1])

        def batch(first: int) -> DensityPoint:
            evaluated = self._ascend(points[first : first + _AT_ONCE], data, identity, 0)
            return evaluated._replace(extra=())

        parts = in_threads(batch, range(0, len(points), _AT_ONCE), self._resources.workers)
        return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)

    def mode(
        self, start: np.ndarray, scale: float, data: Any, renew: Callable[[Any], Any] | None = None
    ) -> Mode:
        """Find the mode, in rounds between which the Hessian is measured and the data renewed.

        `scale` is a guess at a posterior SD, and `renew` makes new data from the density's extra.
        """

        def gradients(points: np.ndarray) -> np.ndarray:
            return self.at(points, data).gradient

        y, preconditioner, evaluations = start, scale * np.eye(len(start)), 0
        for done in range(_ROUNDS):
            point = jax.tree.map(itemgetter(0), self._ascend(y[None], data, preconditioner, _STEPS))
            y, evaluations = point.y, evaluations + int(point.evaluations)
            if point.status == Status.NOT_FINITE:
                break
            hessian = differentiate(gradients, y, point.gradient, preconditioner)
            preconditioner = hessian.preconditioner
            data = data if renew is None else renew(point.extra)
            if done and point.status == Status.CONVERGED:
                break
        return Mode(point._replace(evaluations=evaluations), preconditioner, data)

    def sample(
        self,
        mode: Mode,
        schedule: Schedule,
        generator: np.random.Generator,
        store: ChainStore | None = None,
    ) -> Chains:
        """Run the chains from points spread more widely than the posterior."""
        import_arviz()  # The diagnostics need it, and a failure now loses no draws.
        starts = mode.draw(generator, schedule.chains, widen=_WIDER)
        starts[~np.isfinite(self.at(starts, mode.data).gradient).all(axis=1)] = mode.point.y
        first = self.at(starts, mode.data)
        start = nuts.empty((schedule.chains,), starts.shape[1])[0]._replace(
            y=starts, log_density=first.log_density, gradient=first.gradient
        )
        keys = generator.integers(2**32, size=(schedule.chains, 2), dtype=np.uint32)
        history = History(schedule.chains, schedule.warmup + schedule.draws, len(starts.T), store)
        history.recall(lambda points: self.at(points, mode.data).log_density)
        width, workers = self._layout(schedule.chains, mode.data)
        advance = functools.partial(self._advance, mode.data, width)
        done, total = int(history.known.sum()), history.known.size
        with progress_bar("Sampling", done, total, self._resources.progress) as count:
            run = ChainRun(advance, history, keys, width, workers, count)
            run.complete(start, mode.preconditioner, schedule)
        states, statistics = jax.tree.map(
            lambda rows: rows[:, schedule.warmup :].copy(), (history.states, history.statistics)
        )
        depth = np.log2(np.maximum(statistics.n_steps, 1)).astype(int) + 1
        stats = {"lp": states.log_density, **statistics._asdict(), "tree_depth": depth}
        return Chains(states.y, stats)

    def compile_chains(self, size: int, data: Any, chains: int) -> None:
        """Compile the transitions for `size` parameters and data of this shape, and make none."""
        width, _ = self._layout(chains, data)
        none, keys = np.zeros(width, int), np.zeros((width, 2), np.uint32)
        legs = nuts.Leg(nuts.empty((width,), size)[0], keys, none, none)
        self._advance(data, width, legs, nuts.Tuning(np.eye(size), np.float64(0), np.False_))

    def _advance(
        self, data: Any, width: int, legs: nuts.Leg, tuning: nuts.Tuning
    ) -> tuple[nuts.ChainState, nuts.Statistics]:
        resources = replace(self._resources, workers=1, vmap_width=width)
        return self._target.advance(legs, resources, (data, tuning), **self._static)

    def _layout(self, chains: int, data: Any) -> tuple[int, int]:
        """Choose how many chains share a vmap, and how many threads there are.

        A vmap waits for its deepest tree, so on a CPU threads are the better way to share the work.
        """
        workers = min(self._resources.workers, chains) if on_cpu() else 1
        resources = replace(self._resources, workers=workers, vmap_width=self._asked_width)
        chain_bytes = SCRATCH * sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(data))
        return min(width_of(resources, chain_bytes), chains), workers

    def _ascend(
        self, points: np.ndarray, data: Any, preconditioner: np.ndarray, steps: int
    ) -> DensityPoint:
        problems, shared = (points, np.full(len(points), steps)), (data, preconditioner)
        return self._target.ascend(problems, self._resources, shared, **self._static)
