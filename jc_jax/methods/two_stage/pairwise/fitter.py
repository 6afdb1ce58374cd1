"""Fitting every pair of markers, and averaging what is estimated more than once."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations, pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jc_jax.methods.two_stage import composite, mixed
from jc_jax.methods.two_stage.mixed import GroupedModel, MixedMaximum, Termination
from jc_jax.model.marker import Marker
from jc_jax.numerics import spectral
from jc_jax.runtime import places
from jc_jax.runtime.threads import in_threads

_LIFT = 0.02
"""This is added to a starting covariance, since a zero column of its factor could never move."""
_MOST_PAIRS = 512
"""The most pairs that one compiled call fits. Ctrl-C has to wait for the call to end."""


class PairwiseTask(NamedTuple):
    """The mixed model of all markers, to be fitted to one sample."""

    rows: mixed.MixedRows
    """The subjects, not yet cut into blocks."""
    used: Any
    """The number of rows in use. Those after them have no weight."""
    mean_map: Float[Array, "markers size size"]
    random: Bool[Array, "markers width"]
    """Whether each term of each marker has a random effect."""
    start: GroupedModel
    """Its fixed effects must lie in the span of `mean_map`, whose columns are orthogonal."""


def pairs_of(markers: int) -> Int[np.ndarray, "pairs members"]:
    """The positions of every pair of markers. A single marker forms a "pair" by itself."""
    return np.array(list(combinations(range(markers), min(markers, 2))))


def pair_names(markers: Sequence[Marker]) -> list[str]:
    """A name for each pair of markers, in the order of `pairs_of`."""
    return [" and ".join(markers[p].expression for p in pair) for pair in pairs_of(len(markers))]


def terms_of(pairs: Any, width: int) -> Any:
    """The positions of each pair's terms among those of all markers, which have `width` each."""
    return (pairs[..., None] * width + np.arange(width)).reshape(*pairs.shape[:-1], -1)


def cold_start(groups: int, columns: int, random: np.ndarray) -> GroupedModel:
    """A start that knows nothing of the data, except that the markers are standardised.

    Half of each marker's variance is put between subjects, and half within them.
    """
    variance = (random * np.r_[0.5, np.full(random.shape[1] - 1, 0.1)]).ravel()
    return GroupedModel(
        np.zeros((random.size, columns)),
        np.tile(np.diag(variance), (groups, 1, 1)),
        np.full(len(random), 0.5),
    )


def part_of(model: GroupedModel, members: Array) -> GroupedModel:
    """The parameters of the markers at the positions `members`."""
    terms = terms_of(members, len(model.fixed_effects) // len(model.residual_variance))
    covariance = model.covariance[:, terms[:, None], terms]
    return GroupedModel(model.fixed_effects[terms], covariance, model.residual_variance[members])


def average(
    of_pair: Callable[[Array], MixedMaximum], like: GroupedModel, first: Any, last: Any
) -> MixedMaximum:
    """Sum what the pairs from `first` up to `last` contribute to the average over all pairs.

    `of_pair` fits the markers at two positions, and `like` gives the shapes of the result. The
    results for ranges that cover all pairs add up to the whole average.
    """
    markers = len(like.residual_variance)
    pairs, width = jnp.asarray(pairs_of(markers)), len(like.fixed_effects) // markers
    # The parameters of one marker are in P − 1 pairs, and the covariances of two markers in one.
    others = max(markers - 1, 1)
    sharers = np.where(np.kron(np.eye(pairs.shape[1]), np.ones((width, width))), others, 1)

    def add(i: Array, state: MixedMaximum) -> MixedMaximum:
        (total, termination), members = state, pairs[i]
        (fitted, ended), terms = of_pair(members), terms_of(members, width)
        total = GroupedModel(
            total.fixed_effects.at[terms].add(fitted.fixed_effects / others),
            total.covariance.at[:, terms[:, None], terms].add(fitted.covariance / sharers),
            total.residual_variance.at[members].add(fitted.residual_variance / others),
        )
        put = partial(lax.dynamic_update_index_in_dim, index=i, axis=0)
        return total, jax.tree.map(put, termination, ended)

    none = jnp.zeros(len(pairs), int)
    zero = jax.tree.map(jnp.zeros_like, like), Termination(none, none)
    return lax.fori_loop(first, last, add, zero)


def average_pairs(task: PairwiseTask, block: int, first: Any, last: Any) -> MixedMaximum:
    """Fit the pairs from `first` up to `last`, and give their contribution to the average."""
    problem = _problems(task, block)
    return average(lambda members: _maximise(problem(members)), task.start, first, last)


def maximise_sum(task: PairwiseTask, block: int) -> MixedMaximum:
    """Maximise the pseudo-likelihood, which is the sum of the pairs' log-likelihoods."""
    markers, width = task.random.shape
    pairs = jnp.asarray(pairs_of(markers))
    problem = _problems(task, block)(jnp.arange(markers))
    model, ended = composite.maximise(problem, pairs, terms_of(pairs, width))
    return model, Termination(ended.status[None], ended.evaluations[None])


def share_out(fit: Callable[[np.ndarray], MixedMaximum], pairs: int, threads: int) -> MixedMaximum:
    """Share the pairs among threads, and add up their contributions to the average.

    `fit` takes an array that holds a first pair and a last, as `average_pairs` does.
    """
    calls = min(pairs, threads * -(-pairs // (threads * _MOST_PAIRS)))
    ends = np.linspace(0, pairs, calls + 1).astype(int)
    parts = in_threads(fit, [np.array(bounds) for bounds in pairwise(ends)], threads)
    return jax.tree.map(lambda *arrays: sum(arrays), *parts)


# Under `jit`, models that differ only in their number of markers share one trace of a pair's fit.
_maximise = jax.jit(mixed.maximise)


def _problems(task: PairwiseTask, block: int) -> Callable[[Array], mixed.MixedProblem]:
    """Compute what the pairs have in common, and give a function that sets up any one's problem."""
    rows = jax.tree.map(lambda array: places.in_blocks(array, block), task.rows)
    columns, member = task.rows.columns, task.rows.group * task.rows.weight
    moments = lax.map(lambda weight: (columns * weight) @ columns.T, member)
    size, blocks = member.sum(axis=1), (task.used + block - 1) // block

    def problem(members: Array) -> mixed.MixedProblem:
        start, random = part_of(task.start, members), task.random[members].ravel()
        free = (random[:, None] & random & (size > 0)[:, None, None]).astype(float)
        mean_map = task.mean_map[members]
        values, vectors = spectral.eigh(start.covariance)
        factor = spectral.compose(jnp.sqrt(values + _LIFT - values[:, :1].clip(max=0)), vectors)
        means = free_means(start.fixed_effects, mean_map)
        packed = mixed.pack(means, factor * free, start.residual_variance)
        pair_rows = rows._replace(data=jax.tree.map(lambda array: array[:, members], rows.data))
        return mixed.MixedProblem(pair_rows, blocks, mean_map, free, moments, size, packed)

    return problem


def free_means(path: Array, mean_map: Float[Array, "markers size free"]) -> Array:
    """The free means whose fixed effects are nearest to `path`, by least squares."""
    along = (path.reshape(len(mean_map), -1, 1) * mean_map).sum(axis=1)
    return (along / (mean_map**2).sum(axis=1).clip(1e-300)).ravel()
