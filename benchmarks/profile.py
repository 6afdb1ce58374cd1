"""Where the time of a PBC replicate goes, by running its one program with parts left out."""

import time
from functools import partial

import numpy as np

import jc_jax as jc
from benchmarks import designs
from jc_jax.data.prepare.pipeline import prepare
from jc_jax.design.scaling import Scaling
from jc_jax.methods.subsets import draw_counts
from jc_jax.runtime.blas import one_blas_thread
from jc_jax.runtime.resources import Resources


def measure(replicates: int = 25) -> dict:
    """Each part's share of some compiled replicates on one core."""
    method, study = jc.Calibration(), prepare(designs.PBC, jc.datasets.pbc())
    design = method.design(designs.PBC, study.coding, Scaling.of(study.histories))
    estimator, numbers = method.estimator(design, study, 0, Resources()), range(1, replicates + 1)

    def resamples() -> np.ndarray:
        return np.stack([draw_counts(0, number, len(study.event)) for number in numbers])

    def seconds(work) -> float:
        start = time.process_time()
        work()
        return time.process_time() - start

    with one_blas_thread():
        estimator.point()
        batch, whole = estimator.batch(numbers, resamples()), estimator.inputs
        first = whole._replace(imputations=np.int64(0))
        neither = first._replace(pairs=np.zeros(2, dtype=int))
        works = [partial(estimator.run, batch, own) for own in (neither, first, whole)]
        works.append(lambda: estimator.replicates(numbers, resamples()))
        # By turns, so that a slow spell of the machine meets them all.
        so_far = np.min([[seconds(work) for work in works] for _ in range(30)], axis=0)
    names = "the resample and its strata", "step 1", "steps 2 to 6", "outside the program"
    return {"shares": dict(zip(names, np.diff([0, *so_far]) / so_far[-1], strict=True))}
