"""Fitting every pair of markers, and averaging what is estimated more than once."""

from collections.abc import Callable, Sequence
from itertools import combinations, pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jc_jax.methods.two_stage import composite, mixed
from jc_jax.model.marker import Marker
from jc_jax.numerics import spectral
from jc_jax.runtime import places
from jc_jax.runtime.threads import in_threads

_LIFT = 0.02
"""Added to a starting covariance, since a factor with a zero column could never leave zero."""
_MOST_PAIRS = 512
"""In one call, which Ctrl-C waits for."""


class Grouped(NamedTuple):
    """A mixed model with a covariance for each group of subjects."""

    fixed_effects: Float[Any, "... terms columns"]
    covariance: Float[Any, "... groups terms terms"]
    residual_variance: Float[Any, "... markers"]


class Task(NamedTuple):
    """The mixed model of all markers, for one sample."""

    rows: mixed.Rows
    """Not cut into blocks. None after the first `used` has a weight."""
    used: Any
    mean_map: Float[Array, "markers size size"]
    random: Bool[Array, "markers width"]
    start: Grouped
    """The means must lie in the span of `mean_map`, whose columns are orthogonal."""


class Progress(NamedTuple):
    """How each optimisation ended. A pair that needed none has zeros."""

    status: Int[Any, "... pairs"]
    evaluations: Int[Any, "... pairs"]


def pairs_of(markers: int) -> Int[np.ndarray, "pairs members"]:
    """Every pair. A single marker stands alone."""
    return np.array(list(combinations(range(markers), min(markers, 2))))


def pair_names(markers: Sequence[Marker]) -> list[str]:
    """Name each of `pairs_of`."""
    return [" and ".join(markers[p].expression for p in pair) for pair in pairs_of(len(markers))]


def terms_of(pairs: Any, width: int) -> Any:
    """The positions of each pair's terms among those of all markers."""
    return (pairs[..., None] * width + np.arange(width)).reshape(*pairs.shape[:-1], -1)


def cold_start(groups: int, columns: int, random: np.ndarray) -> Grouped:
    """Half of each standardised marker's variance between subjects, and half within."""
    variance = (random * np.r_[0.5, np.full(random.shape[1] - 1, 0.1)]).ravel()
    return Grouped(
        np.zeros((random.size, columns)),
        np.tile(np.diag(variance), (groups, 1, 1)),
        np.full(len(random), 0.5),
    )


def part_of(model: Grouped, members: Array) -> Grouped:
    """The model of some of the markers."""
    terms = terms_of(members, len(model.fixed_effects) // len(model.residual_variance))
    covariance = model.covariance[:, terms[:, None], terms]
    return Grouped(model.fixed_effects[terms], covariance, model.residual_variance[members])


def average(
    of_pair: Callable[[Array], tuple[Grouped, Progress]], like: Grouped, first: Any, last: Any
) -> tuple[Grouped, Progress]:
    """What the pairs from `first` up to `last` add to the average over all pairs."""
    markers = len(like.residual_variance)
    pairs, width = jnp.asarray(pairs_of(markers)), len(like.fixed_effects) // markers
    # A marker's own parameters are in P − 1 pairs, and the covariances of two markers in one.
    others = max(markers - 1, 1)
    sharers = np.where(np.kron(np.eye(pairs.shape[1]), np.ones((width, width))), others, 1)

    def add(i: Array, state: tuple[Grouped, Progress]) -> tuple[Grouped, Progress]:
        (total, progress), members = state, pairs[i]
        (own, ended), terms = of_pair(members), terms_of(members, width)
        total = Grouped(
            total.fixed_effects.at[terms].add(own.fixed_effects / others),
            total.covariance.at[:, terms[:, None], terms].add(own.covariance / sharers),
            total.residual_variance.at[members].add(own.residual_variance / others),
        )
        put = lax.dynamic_update_index_in_dim
        return total, Progress(*(put(a, b, i, 0) for a, b in zip(progress, ended, strict=True)))

    none = jnp.zeros(len(pairs), int)
    return lax.fori_loop(
        first, last, add, (jax.tree.map(jnp.zeros_like, like), Progress(none, none))
    )


def average_pairs(task: Task, block: int, first: Any, last: Any) -> tuple[Grouped, Progress]:
    """Fit the pairs from `first` up to `last`, and give their part of the average."""
    problem = _problems(task, block)

    def of_pair(members: Array) -> tuple[Grouped, Progress]:
        fitted = _maximise(problem(members))
        return Grouped(*fitted[:3]), Progress(fitted.status, fitted.evaluations)

    return average(of_pair, task.start, first, last)


def maximise_sum(task: Task, block: int) -> tuple[Grouped, Progress]:
    """The pseudo-likelihood: one maximum of the sum of the pairs' log-likelihoods."""
    markers, width = task.random.shape
    pairs = jnp.asarray(pairs_of(markers))
    problem = _problems(task, block)(jnp.arange(markers))
    fitted = composite.maximise(problem, pairs, terms_of(pairs, width))
    return Grouped(*fitted[:3]), Progress(fitted.status[None], fitted.evaluations[None])


def share_out(
    fit: Callable[[np.ndarray], tuple[Grouped, Progress]], pairs: int, threads: int
) -> tuple[Grouped, Progress]:
    """Hand the threads a first and a last pair to `fit`, and add up their parts."""
    calls = min(pairs, threads * -(-pairs // (threads * _MOST_PAIRS)))
    ends = np.linspace(0, pairs, calls + 1).astype(int)
    parts = in_threads(fit, [np.array(own) for own in pairwise(ends)], threads)
    return jax.tree.map(lambda *arrays: sum(arrays), *parts)


# Models that differ only in their number of markers then share its trace.
_maximise = jax.jit(mixed.maximise)


def _problems(task: Task, block: int) -> Callable[[Array], mixed.Problem]:
    """Lay out what the pairs have in common. The result gives the problem of some markers."""
    rows = jax.tree.map(lambda array: places.in_blocks(array, block), task.rows)
    columns, member = task.rows.columns, task.rows.group * task.rows.weight
    moments = lax.map(lambda own: (columns * own) @ columns.T, member)
    size, blocks = member.sum(axis=1), (task.used + block - 1) // block

    def problem(members: Array) -> mixed.Problem:
        start, random = part_of(task.start, members), task.random[members].ravel()
        free = (random[:, None] & random & (size > 0)[:, None, None]).astype(float)
        mean_map = task.mean_map[members]
        values, vectors = spectral.eigh(start.covariance)
        factor = spectral.compose(jnp.sqrt(values + _LIFT - values[:, :1].clip(max=0)), vectors)
        packed = mixed.pack(free_means(start.fixed_effects, mean_map), factor * free, start[2])
        own = rows._replace(data=jax.tree.map(lambda array: array[:, members], rows.data))
        return mixed.Problem(own, blocks, mean_map, free, moments, size, packed)

    return problem


def free_means(path: Array, mean_map: Float[Array, "markers size free"]) -> Array:
    """The free parameters whose path is nearest to this one."""
    along = (path.reshape(len(mean_map), -1, 1) * mean_map).sum(axis=1)
    return (along / (mean_map**2).sum(axis=1).clip(1e-300)).ravel()
