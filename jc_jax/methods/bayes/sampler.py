"""Chains for any log-density, started at its maximum and preconditioned by the curvature there.

There are two kinds. Those of `guided` are quick, and need a density that is not far from normal.
Those of `nuts` take any density. NumPyro's `MCMC` runs chains in parallel only on several devices,
which takes a global setting. Its trees are built here instead, with the data as arguments.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jc_jax.likelihood.hessian import differentiate
from jc_jax.methods.base import ChainStore
from jc_jax.methods.bayes import guided, nuts, warmup
from jc_jax.methods.bayes.chains import ChainRun, Schedule
from jc_jax.methods.bayes.history import History
from jc_jax.methods.bayes.legs import Leg, State, Transitions
from jc_jax.methods.bayes.surrogate import Surrogate, learn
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

    @classmethod
    def of(cls, history: History, draws: range, tree_depth: np.ndarray) -> "Chains":
        """Take the transitions that are `draws` from a history."""
        states, statistics = jax.tree.map(
            lambda rows: rows[:, draws.start :].copy(), (history.states, history.statistics)
        )
        stats = {"lp": states.log_density, **statistics._asdict(), "tree_depth": tree_depth}
        return cls(states.y, stats)


class Target:
    """The compiled optimiser and sampler of one family of densities.

    `log_density` takes ``(y, data, **static)``, and also returns an extra of its choice. `value`
    gives the same density without the extra. It is never differentiated, and so may be quicker.
    """

    def __init__(
        self, log_density: Callable[..., Any], value: Callable[..., Array] | None = None
    ) -> None:
        def bound(function: Callable[..., Any], density: Callable[..., Any]) -> Callable[..., Any]:
            # The cache of compiled code tells kernels apart by their qualified names.
            partial = functools.partial(function, density)
            functools.update_wrapper(partial, density).__qualname__ += function.__name__
            return partial

        self.ascend = Kernel(bound(_ascend, log_density))
        self.advance = Kernel(bound(nuts.advance, log_density), single=True)
        if value is not None:
            self.value, self.glide = (
                Kernel(value),
                Kernel(bound(guided.advance, value), single=True),
            )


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
        return self._in_batches(
            lambda batch: self._ascend(batch, data, identity, 0)._replace(extra=()), points
        )

    def values(self, points: np.ndarray, data: Any) -> np.ndarray:
        """Give the log-density alone at each row of `points`."""
        kernel, resources = self._target.value, self._resources
        return self._in_batches(lambda y: kernel(y, resources, (data,), **self._static), points)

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
        """Run NUTS from points spread more widely than the posterior."""
        import_arviz()  # The diagnostics need it, and a failure now loses no draws.
        starts = mode.draw(generator, schedule.chains, widen=_WIDER)
        starts[~np.isfinite(self.at(starts, mode.data).gradient).all(axis=1)] = mode.point.y
        first = self.at(starts, mode.data)
        averaging = nuts.averaging_from(np.ones(schedule.chains))
        start = nuts.ChainState(starts, first.log_density, first.gradient, averaging)
        draws = range(schedule.warmup, schedule.warmup + schedule.draws)
        history = History(schedule.chains, draws.stop, jax.tree.map(itemgetter(0), start), store)
        history.recall(lambda points: self.at(points, mode.data).log_density)
        with self._running(self._target.advance, mode.data, history, generator) as run:
            run.through(draws, *warmup.warm_up(run, start, mode.preconditioner, schedule))
        n_steps = history.statistics.n_steps[:, draws.start :]
        return Chains.of(history, draws, np.log2(np.maximum(n_steps, 1)).astype(int) + 1)

    def surrogate(
        self, mode: Mode, budget: int, generator: np.random.Generator
    ) -> Surrogate | None:
        """Learn a surrogate from at most `budget` gradients, if that gives a good one."""

        def evaluate(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            evaluated = self.at(points, mode.data)
            return evaluated.log_density, evaluated.gradient

        normal = Surrogate.normal(mode.point.y, mode.preconditioner)
        return learn(evaluate, normal, budget, generator)

    def sample_guided(
        self,
        data: Any,
        surrogate: Surrogate,
        schedule: Schedule,
        generator: np.random.Generator,
        store: ChainStore | None = None,
    ) -> Chains:
        """Run guided chains, from points spread a little more widely than the surrogate."""
        import_arviz()
        starts = surrogate.draw(generator, schedule.chains)
        start = guided.GuidedState(starts, self.values(starts, data))
        draws = range(guided.BURN_IN, guided.BURN_IN + schedule.draws)
        history = History(schedule.chains, draws.stop, jax.tree.map(itemgetter(0), start), store)
        history.recall(lambda points: self.values(points, data))
        with self._running(self._target.glide, data, history, generator) as run:
            run.through(range(draws.stop), start, surrogate.padded())
        return Chains.of(history, draws, np.zeros((schedule.chains, schedule.draws), int))

    def compile_chains(self, size: int, data: Any, chains: int, are_guided: bool) -> None:
        """Compile the transitions for `size` parameters and data of this shape, and make none."""
        width, _ = self._layout(chains, data)
        y, zeros, none = np.zeros((width, size)), np.zeros(width), np.zeros(width, int)

        def call(kernel: Kernel, state: State, tuning: Any) -> None:
            legs = Leg(state, np.zeros((width, 2), np.uint32), none, none)
            self._advance(kernel, data, width, legs, tuning)

        if are_guided:
            normal = Surrogate.normal(y[0], np.eye(size)).padded()
            call(self._target.glide, guided.GuidedState(y, zeros), normal)
        else:
            tuning = nuts.Tuning(np.eye(size), np.float64(0), np.False_)
            state = nuts.ChainState(y, zeros, y, nuts.averaging_from(np.ones(width)))
            call(self._target.advance, state, tuning)

    def chains_at_once(self, chains: int, data: Any) -> int:
        """The number of chains that advance in the time of one."""
        width, workers = self._layout(chains, data)
        return workers if on_cpu() else width

    @contextmanager
    def _running(
        self, kernel: Kernel, data: Any, history: History, generator: np.random.Generator
    ) -> Iterator[ChainRun]:
        """Give the run that fills in a history, under a progress bar."""
        keys = generator.integers(2**32, size=(len(history.known), 2), dtype=np.uint32)
        width, workers = self._layout(len(keys), data)
        advance = functools.partial(self._advance, kernel, data, width)
        done, total = int(history.known.sum()), history.known.size
        with progress_bar("Sampling", done, total, self._resources.progress) as count:
            yield ChainRun(advance, history, keys, width, workers, count)

    def _advance(
        self, kernel: Kernel, data: Any, width: int, legs: Leg, tuning: Any
    ) -> Transitions:
        resources = replace(self._resources, workers=1, vmap_width=width)
        return kernel(legs, resources, (data, tuning), **self._static)

    def _in_batches(self, evaluate: Callable[[np.ndarray], Any], points: np.ndarray) -> Any:
        """Share the rows of `points` among the threads, and join the results."""
        batches = np.split(points, range(_AT_ONCE, len(points), _AT_ONCE))
        parts = in_threads(evaluate, batches, self._resources.workers)
        return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)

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
