"""The measurements that the likelihood takes one by one, as arrays with a row for each visit.

Plain normal measurements need only their summaries. The others are those that have no closed form,
because they are censored or of another family, and those whose errors are correlated.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jc_jax.data.study import Histories, Measurements, Working
from jc_jax.design import Design
from jc_jax.design.markers.evidence import CorrelatedVisits
from jc_jax.design.markers.summaries import standard_covariates
from jc_jax.terms.markers import Values

_FEWEST_ROWS = 16
"""The number of rows doubles from this, so that new patients seldom need a new compilation."""


def integrated(design: Design, p: int, series: Measurements) -> np.ndarray | None:
    """Mark marker p's values that have no closed form, or return None for a plain normal marker."""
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
            y, places = design.measurement.outcomes(p, series), term.family_places
            parameters = family.start(y) if psi is None else family.from_free(psi[places])
            working = Working(*family.working(y, parameters, design.paths.marker_scale[p]))
            measurements[p] = replace(series, working=working)
    return histories.with_measurements(measurements)


def values_of(design: Design, histories: Histories, p: int) -> Values | None:
    """Lay out marker p's values that have no closed form. Their working values must be set."""
    if (chosen := integrated(design, p, histories.measurements[p])) is None:
        return None
    series, paths = histories.measurements[p].take(chosen), design.paths
    assert series.working is not None
    subjects, unit = len(histories.ids), paths.marker_scale[p]
    by_row, root_weight = _by_row(series.subject, subjects), np.sqrt(series.working.weight) / unit
    return Values(
        by_row(np.ones(len(series.value))),
        by_row(design.measurement.outcomes(p, series)),
        by_row(np.zeros(len(series.value)) if series.side is None else series.side),
        by_row(unit * paths.basis(p, series.time).T[paths.present[p]]),
        by_row(unit * standard_covariates(paths, p, series)),
        np.full(subjects, paths.marker_centre[p]),
        np.full(subjects, np.log(unit)),
        by_row(root_weight),
        by_row(root_weight * series.working.value),
    )


def visits_of(markers: list[Measurements]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the subject of each distinct visit, and for each marker the visit of every value.

    A visit is a subject and a time. Repeated measurements at one time are different visits.
    """
    keys = [np.c_[m.subject, m.time, 0 * m.time if m.repeat is None else m.repeat] for m in markers]
    visits, visit = np.unique(np.concatenate(keys), axis=0, return_inverse=True)
    return visits[:, 0].astype(int), np.split(visit.ravel(), np.cumsum([*map(len, keys)])[:-1])


def correlated_visits(design: Design, histories: Histories) -> CorrelatedVisits | None:
    """Lay out the markers whose errors are correlated, visit by visit, if there are any."""
    if not (markers := design.model.correlated):
        return None
    subject, visits = visits_of([histories.measurements[p] for p in markers])
    paths, by_row, parts = design.paths, _by_row(subject, len(histories.ids)), []
    for p, visit in zip(markers, visits, strict=True):
        series = histories.measurements[p]
        value, basis = paths.standardised(p, series.value), paths.basis(p, series.time).T
        arrays = np.ones_like(value), value, basis, standard_covariates(paths, p, series)
        parts.append([by_row(array, visit) for array in arrays])
    seen, value, basis, covariates = zip(*parts, strict=True)
    return CorrelatedVisits(np.stack(seen, 1), np.stack(value, 1), np.stack(basis, 1), covariates)


def trimmed(values: Values) -> Values:
    """Drop the rows that no subject uses, down to a multiple of 4 so that studies share code."""
    rows = 4 * max(-(-int(values.seen.any(axis=1).sum()) // 4), 1)
    return Values._make(part[:rows] if part.ndim > 1 else part for part in values)


def _by_row(subject: np.ndarray, subjects: int) -> Callable[..., np.ndarray]:
    """Return a function that turns an array [..., visits] into one [rows, ..., subjects].

    `subject` has each visit's subject, in order, and a subject's kth visit goes to row k. If the
    array has values at only some `visits`, the function takes those too. The rest is zeros.
    """
    row = np.arange(len(subject)) - np.searchsorted(subject, subject)
    rows = max(_FEWEST_ROWS, 1 << int(row.max(initial=0)).bit_length())

    def lay_out(values: np.ndarray, visits: np.ndarray | slice = slice(None)) -> np.ndarray:
        whole = np.zeros((rows, *values.shape[:-1], subjects))
        whole[row[visits], ..., subject[visits]] = np.moveaxis(values, -1, 0)
        return whole

    return lay_out
