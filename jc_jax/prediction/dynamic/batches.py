"""Dividing subjects into batches, so that a prediction's memory does not grow with the study.

Under each draw of the parameters, a subject takes a predictor for each row of the hazard, and a
copy of each of their measurements that is in the integral. A batch is sized by both.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from jc_jax.data.study import Histories
from jc_jax.design import Design
from jc_jax.design.hazard.lengths import rejoined
from jc_jax.design.hazard.time_scale import count_changes
from jc_jax.design.markers.values import integrated
from jc_jax.prediction.dynamic.predictor import NUMBERS_OF_A_VALUE, Draws
from jc_jax.runtime import kernel
from jc_jax.runtime.blas import one_blas_thread
from jc_jax.runtime.resources import Resources
from jc_jax.runtime.threads import in_threads

T = TypeVar("T")

_MOST_THREADS = 8
_NUMBERS = 2**22
"""The numbers that a thread takes at once, which are enough to give each rule many integrals."""
_USUAL_VALUES = 64
"""Subjects with up to this many values of a marker form one group, and share its compiled code."""


def record_sizes(design: Design, histories: Histories, end: np.ndarray) -> np.ndarray:
    """Count each subject's values that have no closed form, with a row for each marker.

    A last row counts the changes of their covariates before `end`. The rows of the hazard that a
    change adds take about as much room as a value does.
    """
    counts = np.zeros((len(histories.measurements), len(histories.ids)), dtype=int)
    for p, series in enumerate(histories.measurements):
        if design.models_markers and (chosen := integrated(design, p, series)) is not None:
            counts[p] = np.bincount(series.subject[chosen], minlength=len(histories.ids))
    return np.vstack([counts, count_changes(histories, end)])


def groups_of_like_size(values: np.ndarray) -> list[np.ndarray]:
    """Give the positions of the subjects with up to 64 values of a marker, up to 512, and so on.

    Everyone in a batch is padded to its longest record, so a long record is kept from the rest.
    """
    size_class = np.ceil(np.log2(np.maximum(values.max(axis=0) / _USUAL_VALUES, 1)) / 3)
    return [np.flatnonzero(size_class == k) for k in np.unique(size_class)]


def batch_size(draws: Draws, integrals: int, rows: int, values: np.ndarray) -> int:
    """Say how many subjects a thread takes at once: whole blocks, and fewer if others would idle.

    Each subject is conditioned under the `draws`, and has so many `integrals` with the hazard's
    `rows`. `values` is from `record_sizes`.
    """
    # Each marker's values are padded to a power of two.
    longest = sum(1 << int(most - 1).bit_length() for most in values.max(axis=1) if most)
    subjects = values.shape[1]
    functions, size = draws.shared.level.shape[-2], 1 + draws.rank
    numbers = integrals * (rows * size + NUMBERS_OF_A_VALUE * longest)
    numbers += draws.count * (functions * size + longest)
    block = draws.block_for(longest)
    return max(1, min(_NUMBERS // numbers, subjects // _threads()) // block) * block


def in_parts(work: Callable[[np.ndarray], T], subjects: int, size: int) -> T:
    """Apply `work` to the positions of `size` subjects at a time, and join its results.

    They are joined along their last axis. The threads all compute on the caller's device.
    """
    parts = np.split(np.arange(subjects), range(size, subjects, size))
    with one_blas_thread():
        return rejoined(in_threads(work, parts, _threads()), parts)


def _threads() -> int:
    return kernel.at_once(min(Resources.of().workers, _MOST_THREADS))
