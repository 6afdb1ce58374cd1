"""Markers and covariates that are constant, or that are linear functions of others."""

from collections.abc import Sequence

import numpy as np

from jc_jax.data.prepare.visits import VisitRows
from jc_jax.data.study import CodedCovariate, Coding, Histories, Study
from jc_jax.data.tables.dates import SERIAL_ADVICE, looks_like_serials
from jc_jax.data.validate.derived import derived_marker_notes
from jc_jax.data.validate.pairs import EXACT, alike, dependent, related
from jc_jax.errors import DataError
from jc_jax.guards.limits import MANY
from jc_jax.guards.text import listing, quote
from jc_jax.model.covariate import Covariate, expressions
from jc_jax.model.marker import Marker

_NEAR = 1e-4
"""Two markers are almost collinear if one leaves less than this share of the other's variance
unexplained."""


def is_constant(values: np.ndarray) -> bool:
    """Whether the values differ by no more than rounding."""
    low, high = values.min(), values.max()
    return bool(high - low <= 1e-13 * max(abs(low), abs(high)))


def markers_have(names: Sequence[str]) -> str:
    """Begin a sentence with "The marker 'a' has" or "The markers 'a' and 'b' have"."""
    template = "The marker {} has" if len(names) == 1 else "The markers {} have"
    return template.format(listing(names))


def check_markers(markers: Sequence[Marker], visits: VisitRows, histories: Histories) -> None:
    """Refuse a marker that is empty or constant, and markers that determine one another."""
    try:
        _check_markers(markers, visits, histories)
    except DataError as error:
        advice = " Or list the markers in a Panel, which sets such ones aside."
        raise DataError(f"{error}{advice * (len(markers) >= MANY)}") from None


def _check_markers(markers: Sequence[Marker], visits: VisitRows, histories: Histories) -> None:
    measured_once = []
    for marker, series in zip(markers, histories.measurements, strict=True):
        title = f"The marker {quote(marker.expression)}"
        if not series.value.size:
            advice = f" {SERIAL_ADVICE}" if looks_like_serials(visits.time) else ""
            raise DataError(
                f"{title} has no value within follow-up and the grid. Check the column and the "
                f"unit of time, or take the marker out of the model.{advice}"
            )
        if is_constant(series.value):
            raise DataError(
                f"{title} is constant: every value used is {series.value[0]:g}. "
                "Take it out of the model."
            )
        if series.side is not None and series.side.all():
            raise DataError(
                f"{title} has no measured value: each lies beyond a limit. Check below and above, "
                "or fit which side it lies on with family='binary'."
            )
        same_subject = series.subject[1:] == series.subject[:-1]
        if not same_subject.any():
            measured_once.append(marker.expression)
        elif not (same_subject & (series.value[1:] != series.value[:-1])).any():
            raise DataError(
                f"{title} is constant within every subject, so it has no path to fit. "
                "Use it as a covariate."
            )
    if measured_once:
        visits.records.notes.append(
            f"{markers_have(measured_once)} at most one value for each subject, so the path cannot "
            "be told from the measurement error. Check the id and the unit of time, or use such a "
            "marker as a covariate."
        )
    names = [marker.expression for marker in markers]
    warned_of = _check_together(names, visits) if len(markers) > 1 else set()
    visits.records.notes += derived_marker_notes(markers, visits, histories, warned_of)


def _check_together(names: list[str], visits: VisitRows) -> set[tuple[int, int]]:
    """Refuse collinear markers, and warn of pairs that are almost so. Return those pairs.

    Each pair is compared on the visits that have both, and all markers on the visits that have all.
    """
    near = alike(visits.values, visits.used, _NEAR)
    exact = [[first, second] for first, second, share in near if share < EXACT]
    if group := exact[0] if exact else related(visits.values, visits.used):
        raise DataError(
            f"The markers {listing([names[k] for k in group], 10)} are collinear: one is a linear "
            "function of the rest, so their effects cannot be told apart. Drop one of them."
        )
    if pairs := [f"{quote(names[first])} and {quote(names[second])}" for first, second, _ in near]:
        visits.records.notes.append(
            f"The markers {listing(pairs, 3, str)} are almost collinear, as one measurement in two "
            "units would be. Their effects cannot be told apart: keep one of the two."
        )
    return {(first, second) for first, second, _ in near}


def check_covariates(covariates: Sequence[CodedCovariate], columns: np.ndarray, where: str) -> None:
    """Refuse constant or collinear columns among covariates that enter one formula together."""
    for covariate in covariates:
        if not covariate.terms:
            raise DataError(
                f"The covariate {quote(covariate.expression)} is constant: its only level is "
                f"{listing(covariate.levels or ())}. Take it out of the model."
            )
    terms = [term for covariate in covariates for term in covariate.terms]
    if not terms or not columns.shape[1]:
        return
    for term, values in zip(terms, columns, strict=True):
        if is_constant(values):
            raise DataError(
                f"The covariate {quote(term)} is constant in {where}: every value used is "
                f"{values[0]:g}. Take it out of the model."
            )
    if len(terms) > 1 and (group := dependent(np.cov(columns / np.ptp(columns, axis=1)[:, None]))):
        raise DataError(
            f"The covariates {listing([terms[k] for k in group], 10)} are collinear in {where}: "
            "one is a linear function of the rest. Drop one of them."
        )


def select(
    covariates: Sequence[CodedCovariate], columns: np.ndarray, wanted: Sequence[str | Covariate]
) -> tuple[list[CodedCovariate], np.ndarray]:
    """Pick the covariates whose expressions are `wanted`, with their columns."""
    wanted = expressions(wanted)
    picked = [c.expression in wanted for c in covariates for _ in c.terms]
    return [c for c in covariates if c.expression in wanted], columns[np.array(picked, dtype=bool)]


def select_constant(
    study: Study, wanted: Sequence[str | Covariate]
) -> tuple[list[CodedCovariate], np.ndarray]:
    """Pick the `wanted` time-constant covariates of a study, with their columns."""
    return select(study.coding.covariates, study.histories.covariates, wanted)


def check_marker_covariates(
    markers: Sequence[Marker], covariates: Sequence[CodedCovariate], histories: Histories
) -> None:
    """Check each marker's covariates on the subjects who have that marker."""
    for marker, series in zip(markers, histories.measurements, strict=True):
        if not marker.all_covariates:
            continue
        measured = np.bincount(series.subject, minlength=len(histories.ids)) > 0
        interactions = [[form.interaction] for form in marker.associations if form.interaction]
        for wanted in (marker.covariates, marker.trend_covariates, *interactions):
            chosen, columns = select(covariates, histories.covariates, wanted)
            where = f"the model of {quote(marker.expression)}"
            check_covariates(chosen, columns.compress(measured, axis=1), where)


def check_visit_covariates(markers: Sequence[Marker], coding: Coding, histories: Histories) -> None:
    """Check each marker's visit covariates beside its trend and its other covariates."""
    for p, (marker, series) in enumerate(zip(markers, histories.measurements, strict=True)):
        if series.covariates is None:
            continue
        chosen, columns = select(coding.covariates, histories.covariates, marker.covariates)
        trend = marker.path.basis(series.time, (coding.grid[0], coding.grid[-1])).T[1:]
        terms = [CodedCovariate("time"), *map(CodedCovariate, marker.path.terms[2:])]
        check_covariates(
            [*coding.of_marker(p).covariates, *chosen, *terms],
            np.vstack([series.covariates, columns[:, series.subject], trend]),
            f"the model of {quote(marker.expression)}",
        )
