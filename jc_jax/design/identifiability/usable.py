"""Why a column of a panel cannot be a marker. Each judge sees what the one before has left."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jc_jax.data.prepare.visits import Visits
from jc_jax.data.study import Measurements, Study
from jc_jax.data.validate import collinearity, pairs
from jc_jax.design.identifiability.rank import check_means, without_noise
from jc_jax.design.identifiability.variation import flat_markers
from jc_jax.design.markers.paths import PathDesign
from jc_jax.design.markers.summaries import summarise
from jc_jax.design.scaling import Scaling
from jc_jax.errors import DataError
from jc_jax.guards.text import quote
from jc_jax.model.marker import Marker
from jc_jax.model.panel import Panel

_TWICE = 5
"""Subjects with repeated values, without whom a path cannot be told from its noise."""
_DUPLICATE = 1 - 0.99**2
"""The errors of two such markers are all but the same, and would pass for a true path."""
NEARLY = "nearly the same as"


class Candidates(NamedTuple):
    """The markers that are still in, among all that were read."""

    markers: list[Marker]
    places: list[int]
    """Of each in the `study` and the `visits`."""
    origin: dict[str, tuple[str, Panel]]
    """The column and the panel of each marker that may be set aside."""
    study: Study
    visits: Visits

    @property
    def series(self) -> list[Measurements]:
        return [self.study.histories.measurements[p] for p in self.places]


Faults = Iterator[tuple[int, str]]


def _by_themselves(among: Candidates) -> Faults:
    for p, (marker, series) in enumerate(zip(among.markers, among.series, strict=True)):
        if marker.expression not in among.origin:
            continue
        least, visits = (
            among.origin[marker.expression][1].least_subjects,
            np.bincount(series.subject),
        )
        again, distinct = np.diff(series.subject) == 0, len(np.unique(series.value))
        faults = {
            "with no value within follow-up": not distinct,
            f"measured in fewer than {least:,} subjects": np.count_nonzero(visits) < least,
            "constant": not distinct or collinearity.is_constant(series.value),
            f"measured twice in fewer than {_TWICE} subjects": (visits > 1).sum() < _TWICE,
            "the same at all visits of a subject": not np.diff(series.value)[again].any(),
            "with two values, which need family='binary'": distinct == 2
            and not marker.distribution.is_discrete,
        }
        yield from [(p, reason) for reason, holds in faults.items() if holds][:1]


def _by_their_paths(among: Candidates) -> Faults:
    coding = among.study.coding
    coding = replace(
        coding, markers=tuple(coding.markers[p] for p in among.places if coding.markers)
    )
    histories = replace(among.study.histories, measurements=tuple(among.series))
    if not all(len(series.value) for series in among.series):
        return  # a marker that was listed by itself, which the fit will refuse
    scaling = Scaling.of(histories)
    paths, columns = PathDesign(among.markers, coding, scaling), scaling.columns(histories)
    data = summarise(histories, paths)
    for p in flat_markers(paths, histories, data, columns, range(len(among.markers))):
        yield p, "with a true path that does not differ between subjects"
    for p in without_noise(data):
        yield p, "with no noise about a subject's path, as a time has"
    for p, marker in enumerate(among.markers):
        try:
            own = replace(histories, measurements=(histories.measurements[p],))
            collinearity.check_marker_covariates([marker], coding.covariates, own)
            check_means(paths, histories, columns, [p])
        except DataError:
            yield p, "with too few times or subjects for its trend and covariates"


def _beside_each_other(among: Candidates) -> Faults:
    """Of two near-duplicates, the one with more values stays."""
    series, used, markers = among.series, among.visits.used, among.markers
    if not all(len(own.value) and np.ptp(own.value) for own in series):
        return
    values = [among.visits.values[p] for p in among.places]
    # One gross value that two markers share would make them look alike.
    ends = [np.quantile(own.value, [0.01, 0.99]) for own in series]
    tamed = [own.clip(*end) if np.ptp(end) else own for own, end in zip(values, ends, strict=True)]
    worth = [
        (m.expression not in among.origin, len(own.value), -p)
        for p, (m, own) in enumerate(zip(markers, series, strict=True))
    ]
    found = [
        sorted(pair[:2], key=worth.__getitem__) for pair in pairs.alike(tamed, used, _DUPLICATE)
    ]
    gone: set[int] = set()
    for lesser, better in sorted(found, key=lambda pair: worth[pair[1]], reverse=True):
        if not {lesser, better} & gone:
            gone.add(lesser)
            yield lesser, f"{NEARLY} {quote(markers[better].expression)}"
    left = sorted(set(range(len(markers))) - gone, key=worth.__getitem__, reverse=True)
    while group := pairs.related([values[p] for p in left], used):
        yield left.pop(group[-1]), "a linear function of others"


JUDGES = _by_themselves, _by_their_paths, _beside_each_other
