"""The marginal mixed model of the visits as they were observed, with no regard to any event."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jc_jax.design.markers.summaries import Summaries
from jc_jax.methods.two_stage.mixed import GroupedModel, MixedMaximum, MixedRows
from jc_jax.methods.two_stage.pairwise import fitter
from jc_jax.methods.two_stage.pairwise.fitter import PairwiseTask
from jc_jax.methods.two_stage.pairwise.pooling import SubjectPool
from jc_jax.runtime import kernel, places
from jc_jax.runtime.resources import Resources


def task_of(
    counts: Array, pool: SubjectPool, mean_maps: Any, random: Any, start: GroupedModel
) -> PairwiseTask:
    """Set up the fit to the resample that draws each subject `counts` times."""
    sample = pool.sample(counts, *random.shape)
    rows = MixedRows(sample.data, sample.columns, jnp.ones_like(sample.weight[None]), sample.weight)
    return PairwiseTask(rows, sample.used, mean_maps, random, start)


def _fit(counts: Array, model: tuple, pairs: Array, block: int) -> MixedMaximum:
    return fitter.average_pairs(task_of(counts, *model), block, *pairs)


_fits = kernel.Kernel(_fit)


class VisitsModel:
    """The pairwise mixed model with one covariance for everyone and the markers' stated means."""

    def __init__(
        self,
        data: Summaries,
        columns: Float[np.ndarray, "columns subjects"],
        mean_maps: Float[np.ndarray, "markers size size"],
        random: Bool[np.ndarray, "markers width"],
    ) -> None:
        self.data, self.columns, self.mean_maps, self.random = data, columns, mean_maps, random
        strata = np.zeros(columns.shape[1], dtype=int)
        self.pool = SubjectPool.of(data, columns, strata, data.count.sum(axis=0) > 0)

    def fit(
        self,
        counts: Int[np.ndarray, "samples subjects"],
        resources: Resources,
        start: GroupedModel | None = None,
        threads: int = 1,
    ) -> MixedMaximum:
        """Fit every pair to each sample and average them. The results have an axis of samples."""
        start = start or fitter.cold_start(1, len(self.columns), self.random)
        model, samples = (self.pool, self.mean_maps, self.random, start), places.padded(counts)
        block = kernel.block_size(samples.shape[1])
        resources = kernel.at_width(resources, 4 * self.pool.table.nbytes)
        return fitter.share_out(
            lambda pairs: _fits(samples, resources, (model, pairs), block=block),
            len(fitter.pairs_of(len(self.random))),
            threads,
        )
