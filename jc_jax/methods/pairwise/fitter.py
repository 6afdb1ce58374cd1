"""Fitting every pair of markers, and averaging what is estimated more than once."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jc_jax.design.summaries import Summaries
from jc_jax.model.marker import Marker
from jc_jax.numerics import composite, kernel, mixed
from jc_jax.numerics.threads import in_threads
from jc_jax.resources import Resources

_LIFT = 0.02
"""Added to a starting covariance, since a factor with a zero column could never leave zero."""


class Grouped(NamedTuple):
    """A mixed model with a covariance for each group of subjects."""

    path: Float[np.ndarray, "samples terms columns"]
    covariance: Float[np.ndarray, "samples groups terms terms"]
    residual_variance: Float[np.ndarray, "samples markers"]

    def repeat(self, samples: int) -> "Grouped":
        """Copies of a single sample's model."""
        return Grouped(*(np.repeat(array, samples, axis=0) for array in self))


class Task(NamedTuple):
    """The mixed model of all markers, for each sample."""

    rows: mixed.Rows
    """Not cut into blocks. Rows with a weight come first."""
    mean_map: Float[np.ndarray, "samples markers size size"]
    random: Bool[np.ndarray, "markers width"]
    start: Grouped
    """The means must lie in the span of `mean_map`, whose columns are orthogonal."""
    most_rows: int
    """A bound on the rows of any sample, which sets the compiled size."""


class Progress(NamedTuple):
    """How each optimisation ended. A pair that needed none has zeros."""

    status: Int[np.ndarray, "samples pairs"]
    evaluations: Int[np.ndarray, "samples pairs"]


def pairs_of(markers: int) -> Int[np.ndarray, "pairs members"]:
    """Every pair. A single marker stands alone."""
    return np.array(list(combinations(range(markers), min(markers, 2))))


def pair_names(markers: Sequence[Marker]) -> list[str]:
    """Name each of `pairs_of`."""
    return [" and ".join(markers[p].expression for p in pair) for pair in pairs_of(len(markers))]


def terms_of(pairs: np.ndarray, width: int) -> np.ndarray:
    """The positions of each pair's terms among those of all markers."""
    return (pairs[:, :, None] * width + np.arange(width)).reshape(len(pairs), -1)


def cold_start(groups: int, columns: int, random: np.ndarray) -> Grouped:
    """Half of each standardised marker's variance between subjects, and half within."""
    variance = (random * np.r_[0.5, np.full(random.shape[1] - 1, 0.1)]).ravel()
    return Grouped(
        np.zeros((1, random.size, columns)),
        np.tile(np.diag(variance), (1, groups, 1, 1)),
        np.full((1, len(random)), 0.5),
    )


def average_pairs(
    task: Task,
    resources: Resources,
    unsolved: Bool[np.ndarray, "samples pairs"] | None = None,
    threads: int = 1,
) -> tuple[Grouped, Progress]:
    """Fit the pairs and average them. For any but the `unsolved`, the start is the maximum."""
    markers, width = task.random.shape
    pairs = pairs_of(markers)
    if unsolved is None:
        unsolved = np.ones((len(task.mean_map), len(pairs)), dtype=bool)
    shared, (sample, pair) = Shared(task), np.nonzero(unsolved)
    step = resources.how_many(4 * shared.nbytes * pairs.shape[1] / markers, 128)
    step = min(step, -(-len(sample) // threads))

    def solve(first: int) -> mixed.Fitted:
        batch = slice(first, first + step)
        return mixed.solve(shared.problem(sample[batch], pairs[pair[batch]]), resources)

    results = in_threads(solve, range(0, len(sample), step), threads)
    fitted = mixed.Fitted(*map(np.concatenate, zip(*results, strict=True)))

    # A marker's own parameters are in P − 1 pairs, and the covariances of two markers in one.
    others = max(markers - 1, 1)
    sharers = others, np.where(np.kron(np.eye(markers), np.ones((width, width))), others, 1), others
    places = _places(sample, pairs[pair], width, task.start.covariance.shape[1])
    average = Grouped(*map(_mean, task.start, places, fitted[:3], sharers))
    progress = Progress(*np.zeros((2, *unsolved.shape), dtype=int))
    progress.status[unsolved], progress.evaluations[unsolved] = fitted.status, fitted.evaluations
    return average, progress


def _mean(start: np.ndarray, place: tuple, new: np.ndarray, sharers: Any) -> np.ndarray:
    """The mean over the pairs that share each entry. Those not fitted anew count as `start`."""
    total, count = np.zeros((2, *start.shape))
    np.add.at(total, place, new)
    np.add.at(count, place, 1.0)
    return (total + (sharers - count) * start) / sharers


def maximise_sum(task: Task, resources: Resources) -> tuple[Grouped, Progress]:
    """The pseudo-likelihood: one maximum of the sum of the pairs' log-likelihoods."""
    samples, (markers, width) = len(task.mean_map), task.random.shape
    problem = Shared(task).problem(np.arange(samples), np.tile(np.arange(markers), (samples, 1)))
    pairs = pairs_of(markers)
    fitted = composite.solve(problem, resources, (pairs, terms_of(pairs, width)))
    return Grouped(*fitted[:3]), Progress(fitted.status[:, None], fitted.evaluations[:, None])


def _places(sample: np.ndarray, members: np.ndarray, width: int, groups: int) -> tuple[tuple, ...]:
    """Where the parameters of some samples' markers stand in each field of `Grouped`."""
    sample, terms = sample[:, None], terms_of(members, width)
    square = terms[:, None, :, None], terms[:, None, None]
    covariance = (sample[..., None, None], np.arange(groups)[:, None, None], *square)
    return (sample, terms), covariance, (sample, members)


class Shared:
    """What the pairs of a task have in common, laid out for the kernel."""

    def __init__(self, task: Task) -> None:
        rows, self._task = task.rows, task
        padded = kernel.capacity(task.most_rows)
        size = kernel.block_size(padded)
        # With the markers ahead of the blocks, taking a pair copies two runs of memory.
        self._data = [kernel.in_blocks(array, padded, size, lead=2) for array in rows.data]
        self._rest = [kernel.in_blocks(array, padded, size) for array in rows[1:]]
        last = ((rows.weight > 0) * np.arange(1, rows.weight.shape[1] + 1)).max(axis=1)
        self._blocks = -(-last // size)
        # The other samples set how many empty rows follow, and a sum may round by its length.
        spare = (0, 0), (0, 0), (0, task.most_rows - rows.weight.shape[1])
        columns, member = (
            np.pad(a, spare) for a in (rows.columns, rows.group * rows.weight[:, None])
        )
        self._size = member.sum(axis=-1)
        self._moments = np.stack(
            [(columns * own[:, None]) @ columns.mT for own in member.swapaxes(0, 1)], 1
        )
        markers = len(task.random)
        self.nbytes = sum(a[0].nbytes for a in self._data) + markers * sum(
            a[0].nbytes for a in self._rest
        )

    def problem(self, sample: np.ndarray, members: np.ndarray) -> mixed.Problem:
        """One lane for each sample and its row of markers."""
        task, (lanes, count) = self._task, members.shape
        places = _places(sample, members, task.random.shape[1], self._size.shape[1])
        path, covariance, noise = (a[at] for a, at in zip(task.start, places, strict=True))
        random = task.random[members].reshape(lanes, 1, -1)
        free = random[..., None] & random[..., None, :]
        free = free * (self._size[sample] > 0)[..., None, None].astype(float)
        mean_map = task.mean_map[sample[:, None], members]
        mean = path.reshape(lanes, count, 1, -1) @ mean_map
        mean = mean[:, :, 0] / (mean_map**2).sum(axis=2).clip(1e-300)
        data = [array[sample[:, None], members].swapaxes(1, 2) for array in self._data]
        return mixed.Problem(
            mixed.Rows(Summaries(*data), *(array[sample] for array in self._rest)),
            self._blocks[sample],
            mean_map,
            free,
            self._moments[sample],
            self._size[sample],
            mixed.pack(mean.reshape(lanes, -1), _lifted_factor(covariance) * free, noise),
        )


def _lifted_factor(covariance: np.ndarray) -> np.ndarray:
    identity = np.eye(covariance.shape[-1])
    lowest = np.linalg.eigvalsh(covariance)[..., :1, None].clip(max=0)
    return np.linalg.cholesky(covariance + (_LIFT - lowest) * identity)
