"""Which subjects a bootstrap resample draws, and which a fold of cross-validation holds."""

import numpy as np

from jc_jax.data.study import Study
from jc_jax.methods.base import generator


def draw_counts(
    seed: int, number: int, subjects: int, cluster: np.ndarray | None = None
) -> np.ndarray:
    """Count how often each subject appears in the resample with this number.

    As many subjects are drawn, with replacement, as there are. Given each subject's `cluster`,
    whole clusters are drawn instead.
    """
    unit = np.arange(subjects) if cluster is None else cluster
    units = int(unit.max()) + 1
    drawn = generator(seed, "resample", number).integers(units, size=units)
    return np.bincount(drawn, minlength=units)[unit]


def deal_into_folds(study: Study, folds: int, seed: int) -> np.ndarray:
    """Give each subject's fold, numbered from 1, so that the folds have similar outcomes.

    The subjects are shuffled, sorted by the cause and the interval of their event, and dealt to the
    folds in turn like cards. Clusters are dealt whole, sorted by their number of events.
    """
    # The interval of each subject's event, from 1. It is 0 for a subject with no event.
    stratum = np.arange(1, len(study.failed) + 1) @ study.failed
    if study.cluster is not None:
        stratum = np.bincount(study.cluster, stratum > 0)
    elif study.cause is not None:
        stratum += len(study.failed) * study.cause * (stratum > 0)
    shuffled = generator(seed, "folds").permutation(len(stratum))
    fold = np.empty(len(shuffled), dtype=int)
    fold[shuffled[np.argsort(stratum[shuffled], stable=True)]] = np.arange(len(fold)) % folds + 1
    return fold if study.cluster is None else fold[study.cluster]
