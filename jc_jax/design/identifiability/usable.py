"""The reasons for which a column of a panel cannot be a marker.

Each function in `SCREENS` yields the positions of unusable candidates, with a reason for each. They
run in order, and each sees only the candidates that the earlier ones have left.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jc_jax.data.prepare.visits import VisitRows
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

_FEWEST_REPEATED = 5
"""With fewer subjects who have repeated values, a path cannot be told from its noise."""
_DUPLICATE = 1 - 0.99**2
"""Two markers are duplicates if one leaves less than this share of the other's variance
unexplained. Their errors are then all but the same, and would pass for a true path."""
NEARLY = "nearly the same as"


class Candidates(NamedTuple):
    """The markers that have passed the screens so far, with the data of all that were read."""

    markers: list[Marker]
    places: list[int]
    """The position of each of the `markers` in `study` and in `visits`."""
    origin: dict[str, tuple[str, Panel]]
    """The column and the panel of each marker that may be set aside, by the marker's expression."""
    study: Study
    visits: VisitRows

    @property
    def series(self) -> list[Measurements]:
        """The measurements of each of the `markers`."""
        return [self.study.histories.measurements[p] for p in self.places]


Faults = Iterator[tuple[int, str]]


def _faults_of_values(candidates: Candidates) -> Faults:
    """Find the markers with too few values, or too little variety in them."""
    for p, (marker, series) in enumerate(zip(candidates.markers, candidates.series, strict=True)):
        if marker.expression not in candidates.origin:
            continue
        _, panel = candidates.origin[marker.expression]
        least, visits = panel.least_subjects, np.bincount(series.subject)
        same_subject, distinct = np.diff(series.subject) == 0, len(np.unique(series.value))
        is_rarely_repeated = (visits > 1).sum() < _FEWEST_REPEATED
        faults = {
            "with no value within follow-up": not distinct,
            f"measured in fewer than {least:,} subjects": np.count_nonzero(visits) < least,
            "constant": not distinct or collinearity.is_constant(series.value),
            f"measured twice in fewer than {_FEWEST_REPEATED} subjects": is_rarely_repeated,
            "the same at all visits of a subject": not np.diff(series.value)[same_subject].any(),
            "with two values, which need family='binary'": distinct == 2
            and not marker.distribution.is_discrete,
        }
        yield from [(p, reason) for reason, holds in faults.items() if holds][:1]


def _faults_of_paths(candidates: Candidates) -> Faults:
    """Find the markers whose paths cannot be fitted, or have no variation or no noise."""
    coding = candidates.study.coding
    if coding.markers:
        coding = replace(coding, markers=tuple(coding.markers[p] for p in candidates.places))
    histories = candidates.study.histories.with_measurements(candidates.series)
    if not all(len(series.value) for series in candidates.series):
        return  # a marker that was listed by itself, which the fit will refuse
    scaling = Scaling.of(histories).with_curves(coding)
    paths, columns = PathDesign(candidates.markers, coding, scaling), scaling.columns(histories)
    data = summarise(histories, paths)
    for p in flat_markers(paths, histories, data, columns, range(len(candidates.markers))):
        yield p, "with a true path that does not differ between subjects"
    for p in without_noise(data):
        yield p, "with no noise about a subject's path, as a time has"
    for p, marker in enumerate(candidates.markers):
        try:
            alone = histories.with_measurements([histories.measurements[p]])
            collinearity.check_marker_covariates([marker], coding.covariates, alone)
            check_means(paths, histories, columns, [p])
        except DataError:
            yield p, "with too few times or subjects for its trend and covariates"


def _duplicates(candidates: Candidates) -> Faults:
    """Find the markers that nearly repeat another, or are a linear function of others.

    Of two such markers, one that is listed beside the panel stays, or else the one with more
    values, or else the earlier one.
    """
    used, markers = candidates.visits.used, candidates.markers
    values, clipped, priority = [], [], {}
    for p, (place, series) in enumerate(zip(candidates.places, candidates.series, strict=True)):
        if not (len(series.value) and np.ptp(series.value)):
            return
        values.append(candidates.visits.values[place])
        # One gross value that two markers share would make them look alike.
        ends = np.quantile(series.value, [0.01, 0.99])
        clipped.append(values[p].clip(*ends) if np.ptp(ends) else values[p])
        priority[p] = markers[p].expression not in candidates.origin, len(series.value), -p
    alike = pairs.alike(clipped, used, _DUPLICATE)
    ranked = [sorted((p, q), key=priority.__getitem__) for p, q, _ in alike]
    kept = set(priority)
    for lesser, better in sorted(ranked, key=lambda pair: priority[pair[1]], reverse=True):
        if lesser in kept and better in kept:
            kept.remove(lesser)
            yield lesser, f"{NEARLY} {quote(markers[better].expression)}"
    rest = sorted(kept, key=priority.__getitem__, reverse=True)
    while group := pairs.related([values[p] for p in rest], used):
        yield rest.pop(group[-1]), "a linear function of others"


SCREENS = _faults_of_values, _faults_of_paths, _duplicates
