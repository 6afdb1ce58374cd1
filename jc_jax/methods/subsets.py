"""Which subjects a resample draws, and which a fold holds."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from jc_jax.data.study import Study
from jc_jax.methods.base import Estimator, Replicates, generator


def draw_counts(
    seed: int, number: int, subjects: int, cluster: np.ndarray | None = None
) -> np.ndarray:
    """How often each subject appears in a replicate. With clusters, it is those that are drawn."""
    unit = np.arange(subjects) if cluster is None else cluster
    units = int(unit.max()) + 1
    drawn = generator(seed, "resample", number).integers(units, size=units)
    return np.bincount(drawn, minlength=units)[unit]


def resampler_state(seed: int, number: int) -> np.ndarray:
    """That from which `numerics.draws.resample` gives the same counts in compiled code."""
    return generator(seed, "resample", number).bit_generator.state["state"]["state"]


class ResamplingEstimator(Estimator):
    """One whose compiled code draws the resamples too. It takes no clusters."""

    @abstractmethod
    def replicates(self, numbers: Sequence[int], counts: np.ndarray | None = None) -> Replicates:
        """Without `counts`, those are the replicates' `draw_counts`."""


def deal(study: Study, folds: int, seed: int) -> np.ndarray:
    """Each subject's fold, from 1: shuffled, then dealt in turn by the event's cause and interval.

    Clusters are dealt whole, by their number of events.
    """
    stratum = np.arange(1, len(study.failed) + 1) @ study.failed
    if study.cluster is not None:
        stratum = np.bincount(study.cluster, stratum > 0)
    elif study.cause is not None:
        stratum += len(study.failed) * study.cause * (stratum > 0)
    shuffled = generator(seed, "folds").permutation(len(stratum))
    fold = np.empty(len(shuffled), dtype=int)
    fold[shuffled[np.argsort(stratum[shuffled], stable=True)]] = np.arange(len(fold)) % folds + 1
    return fold if study.cluster is None else fold[study.cluster]
