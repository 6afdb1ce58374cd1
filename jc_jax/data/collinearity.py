"""Markers and covariates that carry no information of their own."""

from collections.abc import Iterator, Sequence

import numpy as np

from jc_jax.data.dates import SERIAL_ADVICE, looks_like_serials
from jc_jax.data.study import Coding, Covariate, Histories
from jc_jax.data.visits import Visits
from jc_jax.errors import DataError
from jc_jax.model.marker import Marker
from jc_jax.text import listing, quote

_EXACT = 1e-10
"""A column is redundant if others explain all but this share of its variance."""
_NEAR = 1e-4
_BLOCK = 2**17


def _is_constant(values: np.ndarray) -> bool:
    low, high = values.min(), values.max()
    return bool(high - low <= 1e-13 * max(abs(low), abs(high)))


def _dependent(covariance: np.ndarray) -> list[int]:
    """The first column that earlier ones explain, with those that it takes; or nothing."""
    scale = np.sqrt(np.diag(covariance))
    if not (scale > 0).all():
        return []
    correlation = covariance / np.outer(scale, scale)
    left = correlation.copy()
    for k in range(len(left)):
        if left[k, k] < _EXACT:
            weights = np.linalg.solve(correlation[:k, :k], correlation[:k, k])
            return [*np.flatnonzero(np.abs(weights) > 1e-4).tolist(), k]
        left[k + 1 :, k + 1 :] -= np.outer(left[k + 1 :, k], left[k, k + 1 :] / left[k, k])
    return []


def check_markers(markers: Sequence[Marker], visits: Visits, histories: Histories) -> None:
    """Refuse a marker that is empty or constant, and markers that determine one another."""
    for marker, series in zip(markers, histories.measurements, strict=True):
        title = f"The marker {quote(marker.expression)}"
        if not series.value.size:
            raise DataError(
                f"{title} has no value within follow-up and the grid. Check the column and the "
                "unit of time, or take the marker out of the model."
                + f" {SERIAL_ADVICE}"
                * looks_like_serials(visits.time)
            )
        if _is_constant(series.value):
            raise DataError(
                f"{title} is constant: every value used is {series.value[0]:g}. "
                "Take it out of the model."
            )
        if series.side is not None and series.side.all():
            raise DataError(
                f"{title} has no measured value: each lies beyond a limit. Check below and above, "
                "or fit which side it lies on with family='binary'."
            )
        again = series.subject[1:] == series.subject[:-1]
        if not again.any():
            visits.records.notes.append(
                f"{title} has at most one value for each subject, so its path cannot be told "
                "from its measurement error. Check the id and the unit of time, or use it as a "
                "covariate."
            )
        elif not (again & (series.value[1:] != series.value[:-1])).any():
            raise DataError(
                f"{title} is constant within every subject, so it has no path to fit. "
                "Use it as a covariate."
            )
    if len(markers) > 1:
        _check_together([marker.expression for marker in markers], visits, histories)


def _standard_blocks(visits: Visits, histories: Histories) -> Iterator[np.ndarray]:
    centre = np.array([[series.value.mean()] for series in histories.measurements])
    scale = np.array([[np.ptp(series.value)] for series in histories.measurements])
    step = max(_BLOCK // len(centre), 2048)
    for start in range(0, len(visits.time), step):
        part = slice(start, start + step)
        block = np.stack([values[part] for values in visits.values])
        yield (block.compress(visits.used[part], axis=1) - centre) / scale


def _check_together(names: list[str], visits: Visits, histories: Histories) -> None:
    """Compare each pair on the visits that have both, and all on the visits that have all."""
    count, total, squares, products, joint = np.zeros((5, len(names), len(names)))
    joint_count, joint_total = 0, np.zeros(len(names))
    for block in _standard_blocks(visits, histories):
        present = ~np.isnan(block)
        weight, filled = present.astype(float), np.where(present, block, 0)
        count += weight @ weight.T
        total += filled @ weight.T
        squares += filled**2 @ weight.T
        products += filled @ filled.T
        has_all = present.all(axis=0)
        complete = filled * has_all
        joint += complete @ complete.T
        joint_total += complete.sum(axis=1)
        joint_count += int(np.count_nonzero(has_all))
    with np.errstate(all="ignore"):
        spread = squares - total**2 / count
        unexplained = 1 - (products - total * total.T / count) ** 2 / (spread * spread.T)
    # On a handful of shared visits, two markers can line up by chance.
    sizes = np.diag(count)
    telling = (count >= 5) & (2 * count >= np.minimum.outer(sizes, sizes))
    telling &= np.minimum(spread, spread.T) > 1e-12 * count
    exact = np.argwhere(np.triu(telling & (unexplained < _EXACT), 1))
    group = exact[0].tolist() if len(exact) else []
    if not group and joint_count >= len(names) + 10:
        group = _dependent(joint - np.outer(joint_total, joint_total) / joint_count)
    if group:
        raise DataError(
            f"The markers {listing([names[k] for k in group], 10)} are collinear: one is a linear "
            "function of the rest, so their effects cannot be told apart. Drop one of them."
        )
    for first, second in np.argwhere(np.triu(telling & (unexplained < _NEAR), 1))[:5]:
        visits.records.notes.append(
            f"The markers {quote(names[first])} and {quote(names[second])} are almost collinear, "
            "as one quantity in two units would be. Their effects cannot be told apart: drop one."
        )


def check_covariates(covariates: Sequence[Covariate], columns: np.ndarray, where: str) -> None:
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
        if _is_constant(values):
            raise DataError(
                f"The covariate {quote(term)} is constant in {where}: every value used is "
                f"{values[0]:g}. Take it out of the model."
            )
    if len(terms) > 1 and (group := _dependent(np.cov(columns / np.ptp(columns, axis=1)[:, None]))):
        raise DataError(
            f"The covariates {listing([terms[k] for k in group], 10)} are collinear in {where}: "
            "one is a linear function of the rest. Drop one of them."
        )


def select(
    covariates: Sequence[Covariate], columns: np.ndarray, wanted: Sequence[str]
) -> tuple[list[Covariate], np.ndarray]:
    """Pick some of the covariates, with their columns."""
    picked = [c.expression in wanted for c in covariates for _ in c.terms]
    return [c for c in covariates if c.expression in wanted], columns[np.array(picked, dtype=bool)]


def check_marker_covariates(
    markers: Sequence[Marker], covariates: Sequence[Covariate], histories: Histories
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
    """Check them beside the rest of each marker's mean: its trend and its other covariates."""
    for p, (marker, series) in enumerate(zip(markers, histories.measurements, strict=True)):
        if series.covariates is None:
            continue
        chosen, columns = select(coding.covariates, histories.covariates, marker.covariates)
        trend = marker.path.basis(series.time, (coding.grid[0], coding.grid[-1])).T[1:]
        terms = [Covariate("time"), *map(Covariate, marker.path.terms[2:])]
        check_covariates(
            [*coding.of_marker(p).covariates, *chosen, *terms],
            np.vstack([series.covariates, columns[:, series.subject], trend]),
            f"the model of {quote(marker.expression)}",
        )
