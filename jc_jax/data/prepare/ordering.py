"""An order for subjects and measurements that depends on the data alone.

Random draws go to subjects by position. So the position must not change with the order of the
rows, the identifiers, or the units of time and of the markers.
"""

import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd

from jc_jax.data.intervals import tolerance
from jc_jax.data.study import Histories, Measurements, Study


def in_order(study: Study) -> Study:
    """Put a study's subjects in the order of their data, and take its fingerprint."""
    keys = chain([study.event_time, study.event], _optional_arrays(study))
    slack = tolerance(study.coding.grid)
    order = subject_order(study.histories, keys, slack)
    study = study.take(order)
    if study.cluster is not None:
        study = replace(study, cluster=pd.factorize(study.cluster)[0])
    return replace(study, fingerprint=_fingerprint(study))


def _optional_arrays(study: Study) -> Iterator[np.ndarray]:
    """Yield the subjects' entry, windows, weights, causes and times of changes, where they exist.

    A study that lacks them yields nothing, so that its order and its fingerprint agree with those
    in the files of the first release.
    """
    arrays = study.histories.entry, study.event_after, study.weight, study.cause
    yield from (array for array in arrays if array is not None)
    if (changes := study.histories.changes) is not None:
        for rows in changes.in_turn(count := len(study.event)):
            yield np.bincount(changes.subject[rows], changes.time[rows], count)


def _fingerprint(study: Study) -> str:
    """A SHA-256 digest of the shapes and the numbers of a study that is already in order."""
    histories, event, digest = study.histories, study.event, hashlib.sha256()

    def add(shape: tuple[int, ...], parts: Iterable[np.ndarray]) -> None:
        digest.update(repr(shape).encode())
        for part in parts:
            digest.update(np.ascontiguousarray(part, dtype="<f8").ravel().data)

    for array in (np.asarray(study.coding.grid), study.event_time, event, histories.covariates):
        add(array.shape, [array])
    add((len(histories.time_varying), histories.periods, len(event)), histories.padded_rows())
    arrays = [] if study.cluster is None else [study.cluster]
    for series in histories.measurements:
        arrays += [np.bincount(series.subject, minlength=len(event)), series.time, series.value]
        arrays += series.annotations
    for array in chain(_optional_arrays(study), arrays):
        add(array.shape, [array])
    return digest.hexdigest()


def by_subject_and_time(subject: np.ndarray, time: np.ndarray) -> np.ndarray:
    """The order that sorts rows by subject and then by time, which must not be missing."""
    rows = np.arange(len(time))
    if _is_sorted(subject, time):
        return rows
    # One sort of integers that pack the subject, a rounded time and the row is several times
    # faster than np.lexsort. It leaves only times that round alike for the second sort.
    row_bits = len(time).bit_length()
    time_bits = max(62 - row_bits - int(subject.max()).bit_length(), 0)
    share = (time / 2 - time.min() / 2) / (time.max() / 2 - time.min() / 2 or 1)
    rounded = (share * 2 ** (time_bits - 1)).astype(np.int64)
    order = np.sort((subject << time_bits | rounded) << row_bits | rows) & (2**row_bits - 1)
    subject, time = subject[order], time[order]
    if _is_sorted(subject, time):
        return order
    return order[np.argsort(subject + 1j * time, kind="stable")]


def _is_sorted(subject: np.ndarray, time: np.ndarray) -> bool:
    later, same = subject[1:] > subject[:-1], subject[1:] == subject[:-1]
    return bool((later | (same & (time[1:] >= time[:-1]))).all())


def measured_in_order(series: Measurements) -> Measurements:
    """Drop the missing values of rows sorted by subject and time, and sort each visit by value."""
    if (missing := np.isnan(series.value)).any():
        series = series.take(np.flatnonzero(~missing))
    subject, time = series.subject, series.time
    repeats = (subject[1:] == subject[:-1]) & (time[1:] == time[:-1])
    if not repeats.any():
        return series
    rows, tied = np.arange(len(time)), np.append(repeats, False) | np.append(False, repeats)
    keys = *series.annotations, series.value, time, subject
    rows[tied] = rows[tied][np.lexsort([key[tied] for key in keys])]
    return series.take(rows)


class _TieBreaker:
    """Sorts subjects by one key after another, looking only at those who are still tied."""

    def __init__(self, count: int) -> None:
        self.order = np.arange(count)
        self.places = np.arange(count)
        """The places in `order` that are still tied. Subjects who tie share a `group`."""
        self.group = np.zeros(count, dtype=np.intp)

    @property
    def tied(self) -> np.ndarray:
        """The subjects who are still tied with another, in their present order."""
        return self.order[self.places]

    def refine(self, key: np.ndarray, slack: float = 0.0) -> None:
        """Break ties by a key for each of `tied`. Values within `slack` stay tied."""
        same_group = np.diff(self.group) == 0
        if not (same_group & (key[1:] != key[:-1])).any():
            return
        order = by_subject_and_time(self.group, key)
        self.order[self.places] = self.tied[order]
        joined = same_group & (np.diff(key[order]) <= slack)
        still = np.append(joined, False) | np.append(False, joined)
        self.places, self.group = self.places[still], np.cumsum(np.append(0, ~joined))[still]


def _value_tolerance(values: np.ndarray) -> float:
    return 1e-10 * float(np.ptp(values)) if values.size else 0.0


def subject_order(histories: Histories, leading: Iterable[np.ndarray], slack: float) -> np.ndarray:
    """Sort subjects by the `leading` keys, then their numbers of values, values and covariates.

    Times within `slack` are equal. The identifiers decide only between subjects whose data agree.
    """
    count = len(histories.ids)
    ties = _TieBreaker(count)
    for key in leading:
        ties.refine(key[ties.tied].astype(float), slack if key.dtype.kind == "f" else 0)
    sizes = [np.bincount(series.subject, minlength=count) for series in histories.measurements]
    for size in sizes:
        ties.refine(size[ties.tied])
    for series, size in zip(histories.measurements, sizes, strict=True):
        if ties.places.size:
            _refine_by_series(ties, series, size, slack)
    for column in chain(histories.covariates, histories.padded_rows()):
        ties.refine(column[ties.tied], _value_tolerance(column))
    ids = histories.ids[ties.tied]
    ties.refine(pd.factorize(ids if ids.dtype != object else ids.astype(str), sort=True)[0])
    return ties.order


def _refine_by_series(
    ties: _TieBreaker, series: Measurements, size: np.ndarray, slack: float
) -> None:
    """Break ties by the time and value of a marker's first visit, then its second, and so on."""
    first, value_slack = np.cumsum(size) - size, _value_tolerance(series.value)
    visit = 0
    while visit < size[ties.tied].max(initial=0):
        for values, within in ((series.time, slack), (series.value, value_slack)):
            tied = ties.tied
            key = np.where(size[tied] > visit, values.take(first[tied] + visit, mode="clip"), 0)
            ties.refine(key, within)
        visit += 1
