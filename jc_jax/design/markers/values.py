"""The measurements that the likelihood takes one by one, as arrays with a row for each visit."""

from dataclasses import replace

import numpy as np

from jc_jax.data.study import Histories, Measurements, Working
from jc_jax.design import Design
from jc_jax.design.markers.evidence import CorrelatedVisits
from jc_jax.design.markers.summaries import standard_covariates
from jc_jax.terms.markers import Values

_FEWEST_ROWS = 16
"""Rows double from here, so that new patients seldom need a new compilation."""


def integrated(design: Design, p: int, series: Measurements) -> np.ndarray | None:
    """Which of a marker's values have no closed form. It is None for a plain normal marker."""
    if not design.model.markers[p].distribution.is_normal:
        return np.ones(len(series.value), dtype=bool)
    return None if series.side is None else series.side != 0


def started(design: Design, histories: Histories, psi: np.ndarray | None = None) -> Histories:
    """Give rough working values to each marker that needs some and has none.

    They suit the families' parameters in `psi`, or else those at which a search starts.
    """
    measurements = list(histories.measurements)
    for p, term in enumerate(design.measurement.terms):
        series, family = measurements[p], term.family
        if series.working is None and integrated(design, p, series) is not None:
            y = design.measurement.outcomes(p, series)
            parameters = (
                family.start(y) if psi is None else family.from_free(psi[term.family_places])
            )
            working = Working(*family.working(y, parameters, design.paths.marker_scale[p]))
            measurements[p] = replace(series, working=working)
    return replace(histories, measurements=tuple(measurements))


def values_of(design: Design, histories: Histories, p: int) -> Values | None:
    """Lay out one marker, whose working values have been set."""
    if (chosen := integrated(design, p, histories.measurements[p])) is None:
        return None
    series, paths, subjects = histories.measurements[p].take(chosen), design.paths, histories.ids
    assert series.working is not None
    place = _Places(series.subject, len(subjects))
    unit, root = paths.marker_scale[p], np.sqrt(series.working.weight) / paths.marker_scale[p]
    return Values(
        place.spread(np.ones(len(root))),
        place.spread(design.measurement.outcomes(p, series)),
        place.spread(0 * root if series.side is None else series.side),
        place.spread(unit * paths.basis(p, series.time).T[paths.present[p]]),
        place.spread(unit * standard_covariates(paths, p, series)),
        np.full(len(subjects), paths.marker_centre[p]),
        np.full(len(subjects), np.log(unit)),
        place.spread(root),
        place.spread(root * series.working.value),
    )


def visits_of(series: list[Measurements]) -> tuple[np.ndarray, list[np.ndarray]]:
    """The subject of each distinct visit, and the visit of each marker's every value."""
    keys = [
        np.c_[own.subject, own.time, 0 * own.time if own.repeat is None else own.repeat]
        for own in series
    ]
    visits, visit = np.unique(np.concatenate(keys), axis=0, return_inverse=True)
    return visits[:, 0].astype(int), np.split(visit.ravel(), np.cumsum([*map(len, keys)])[:-1])


def correlated_visits(design: Design, histories: Histories) -> CorrelatedVisits | None:
    """None unless errors are correlated."""
    if not (markers := design.model.correlated):
        return None
    paths, series = design.paths, [histories.measurements[p] for p in markers]
    subject, visits = visits_of(series)
    place, parts = _Places(subject, len(histories.ids)), []
    for p, own, visit in zip(markers, series, visits, strict=True):
        value = (own.value - paths.marker_centre[p]) / paths.marker_scale[p]
        basis, covariates = paths.basis(p, own.time).T, standard_covariates(paths, p, own)
        parts.append([place.spread(a, visit) for a in (1 + 0 * value, value, basis, covariates)])
    seen, value, basis, covariates = zip(*parts, strict=True)
    return CorrelatedVisits(np.stack(seen, 1), np.stack(value, 1), np.stack(basis, 1), covariates)


def trimmed(values: Values) -> Values:
    """Without the rows that no subject uses, but for a few that let studies share compiled code."""
    rows = 4 * max(-(-int(values.seen.any(axis=1).sum()) // 4), 1)
    return Values._make(part[:rows] if part.ndim > 1 else part for part in values)


class _Places:
    """The row of each of some visits, which are in order of their subjects."""

    def __init__(self, subject: np.ndarray, subjects: int) -> None:
        self._subject, self._subjects = subject, subjects
        self._row = np.arange(len(subject)) - np.searchsorted(subject, subject)
        self._rows = max(_FEWEST_ROWS, 1 << int(self._row.max(initial=0)).bit_length())

    def spread(self, values: np.ndarray, visits: np.ndarray | slice = slice(None)) -> np.ndarray:
        """From [..., visits] to [rows, ..., subjects]."""
        whole = np.zeros((self._rows, *values.shape[:-1], self._subjects))
        whole[self._row[visits], ..., self._subject[visits]] = np.moveaxis(values, -1, 0)
        return whole
