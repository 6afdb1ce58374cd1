"""The bootstrap, for any method: its replicates are cut into chunks, fitted, and checkpointed.

`chunks` sizes the tasks, `executors` opens a pool of workers (`pools`, `remote`), and `spread`
keeps that pool busy. A checkpoint is a `folder` that knows the `identity` of its fit, and holds
replicates (`store`) or a sampler's `chains`.
"""

import os
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from jc_jax.errors import warn
from jc_jax.methods.base import Estimator, Method, Replicates
from jc_jax.methods.duration import LONG, foresee
from jc_jax.methods.subsets import draw_counts
from jc_jax.resampling.chunks import Chunk, Chunker, assemble
from jc_jax.resampling.executors import check_executor, open_pool
from jc_jax.resampling.spread import spread
from jc_jax.resampling.store import ReplicateStore
from jc_jax.runtime.progress import progress_bar


class Bootstrap:
    """The `count` bootstrap replicates of one fit, numbered from 1.

    Making it checks the executor and the checkpoint, so that a mistake in either is reported before
    any fitting. Call `run` after `estimator.point()`, from which the replicates may start.
    """

    def __init__(
        self,
        method: Method,
        estimator: Estimator,
        count: int,
        checkpoint: str | os.PathLike[str] | None = None,
        executor: Any = None,
    ) -> None:
        check_executor(executor)
        self._estimator, self._count, self._executor = estimator, count, executor
        self._store, self._chunks = None, []
        if checkpoint is not None and count:
            self._store = ReplicateStore(checkpoint, method, estimator)
            self._chunks = self._store.read()
        elif checkpoint is not None:
            warn(
                "checkpoint keeps bootstrap replicates, and this fit has none. Nothing is "
                "written, and an interrupted fit starts again."
            )

    def run(self) -> Replicates | None:
        """Fit the replicates that the checkpoint lacks, and give all in order, or None for none."""
        if not self._count:
            return None
        stored = {number for chunk in self._chunks for number in chunk.numbers}
        if missing := [number for number in range(1, self._count + 1) if number not in stored]:
            self._fit(missing)
        return assemble(self._chunks, self._count)

    def _fit(self, missing: list[int]) -> None:
        """Fit the replicates with these numbers, and checkpoint each chunk as it ends."""
        estimator, resources = self._estimator, self._estimator.resources
        done = self._count - len(missing)
        remedy = (
            f"Its {len(missing):,} bootstrap replicates take that time, and bootstrap=0 gives the "
            "estimates without them. With checkpoint= an interrupted run can go on."
        )
        with (
            open_pool(partial(_refit, estimator), resources.workers, self._executor) as pool,
            progress_bar("Bootstrap", done, self._count, resources.progress) as advance,
        ):
            chunker, speeds = Chunker(missing, estimator, pool.slots), []

            def keep(numbers: Sequence[int], replicates: Replicates, seconds: float) -> None:
                self._chunks.append(Chunk(numbers, replicates))
                if self._store is not None:
                    self._store.write(self._chunks[-1])
                chunker.record(len(numbers), seconds)
                advance(len(numbers))
                speeds.append(len(numbers) / max(seconds, 1e-6))
                # The first chunk of each worker may have waited for compiling, but not for long.
                if len(speeds) == 2 * pool.slots() or seconds > LONG / 2:
                    foresee(len(missing) / (max(speeds) * pool.workers()), remedy)

            spread(pool, chunker, keep)


def _refit(estimator: Estimator, numbers: Sequence[int]) -> Replicates:
    """Draw and fit the resamples with these numbers. This is the task that a worker runs."""
    seed, study = estimator.seed, estimator.study
    counts = [draw_counts(seed, number, len(study.event), study.cluster) for number in numbers]
    return estimator.replicates(numbers, np.stack(counts))
