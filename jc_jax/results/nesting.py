"""Whether one model is a special case of another, judged from their descriptions."""

from collections.abc import Iterator

import numpy as np

from jc_jax.design import Design
from jc_jax.design.hazard.cause import CauseDesign
from jc_jax.design.hazard.covariates import CovariateTerm
from jc_jax.design.hazard.features import Feature
from jc_jax.families import LIMITS
from jc_jax.guards.text import quote
from jc_jax.model.covariate import as_covariates
from jc_jax.model.marker import Marker
from jc_jax.model.shapes import shape_key

Regressor = dict[tuple[object, ...], np.ndarray]


def obstacles(small: Design, large: Design, markers: bool) -> Iterator[str]:
    """Name each part of the `small` model that the `large` one cannot reproduce.

    The models are nested if there is none. Both must have the same grid, link and causes. With
    `markers`, their models of the markers are compared as well as their hazards.
    """
    if small.model.strata and small.model.strata != large.model.strata:
        yield f"the strata {quote(small.model.strata)}"
    for small_hazard, large_hazard in zip(small.hazard.causes, large.hazard.causes, strict=True):
        for_cause = f" for {quote(small_hazard.cause)}" if small.model.competes else ""
        for part in _hazard_obstacles(small, large, small_hazard, large_hazard):
            yield part + for_cause
    if markers:
        if small.model.correlated and not large.model.correlated:
            yield "its correlated errors"
        if large.model.factors and int(small.model.factors or 10**9) > int(large.model.factors):
            yield "its factors" if small.model.factors else "its unstructured covariance"
        large_markers = {marker.expression: marker for marker in large.model.markers}
        for marker in small.model.markers:
            yield from _marker_obstacles(marker, large_markers[marker.expression], small.paths.span)


def _hazard_obstacles(
    small: Design, large: Design, small_hazard: CauseDesign, large_hazard: CauseDesign
) -> Iterator[str]:
    """The `obstacles` in one cause's baseline, covariates and associations.

    Functions of time are compared by their values at the times and knots of both designs.
    """
    is_continuous, time = small.model.is_continuous, small_hazard.times
    if is_continuous:
        knots = (*small_hazard.stratum_knots, *large_hazard.stratum_knots)
        time = np.unique(np.concatenate([time, large_hazard.times, *knots]))
    time = time[time <= small_hazard.grid[-1]]
    # A partial likelihood has no baseline.
    is_cox = is_continuous and not small.models_markers
    if not is_cox and not _spans_baselines(large_hazard, small_hazard, time):
        yield "its baseline" if is_continuous else "its grouping of the baselines"
    values = _values(small, large)
    offered = [_regressor(large, large_hazard, term, time, values) for term in large_hazard.terms]
    lacking: dict[str, None] = {}
    for term in small_hazard.terms:
        wanted = _regressor(small, small_hazard, term, time, values)
        if _is_offered(wanted, offered):
            continue
        if isinstance(term, Feature):
            lacking[f"the association {quote(term.label.term)}"] = None
        elif term.is_varying or term.covariate.expression != large.model.strata:
            lacking[f"the covariate {quote(term.covariate.expression)}"] = None
    yield from lacking


def _is_offered(wanted: Regressor, offered: list[Regressor]) -> bool:
    """Whether a regressor is a linear combination of those `offered`.

    Only those that read the same things can help, and means of markers, which may cancel.
    """
    means = [parts for parts in offered if len(parts) > 1]
    keys = dict.fromkeys(key for parts in (wanted, *means) for key in parts)
    related = [parts for parts in offered if not keys.keys().isdisjoint(parts)]
    zeros = 0 * next(iter(wanted.values()))
    columns = [
        np.concatenate([parts.get(key, zeros) for key in keys]) for parts in (wanted, *related)
    ]
    return bool(related) and _spans(np.column_stack(columns[1:]), columns[0][:, None])


def _values(small: Design, large: Design) -> np.ndarray:
    """Values at which two models' shapes differ if they do anywhere. A line needs only one."""
    curves = (*small.coding.curves, *large.coding.curves)
    points = [np.unique([*curve.ends, *curve.knots]) for curve in curves]
    between = [np.linspace(knots[:-1], knots[1:], 5).ravel() for knots in points]
    return np.unique(np.concatenate([[1.0], *between]))


def _spans_baselines(large: CauseDesign, small: CauseDesign, time: np.ndarray) -> bool:
    """Whether each stratum of the larger model can have any baseline that the smaller gives it."""
    offered, needed = large.baselines_at(time), small.baselines_at(time)
    # Strata that the larger model lacks are reported by `obstacles`.
    if len(needed) != len(offered):
        needed = needed[:1] * len(offered)
    return all(map(_spans, offered, needed))


def _regressor(
    design: Design,
    hazard: CauseDesign,
    term: Feature | CovariateTerm,
    time: np.ndarray,
    values: np.ndarray,
) -> Regressor:
    """What a coefficient multiplies, as a weight at each time and value, for each thing it reads.

    A key names a covariate's column, or a marker with its form and any interaction, so that equal
    keys mean the same quantity in both models.
    """
    keys: list[tuple[object, ...]]
    shape = term.shape
    if isinstance(term, Feature):
        association = term.association
        multiplier = (
            association.interaction,
            term.column and _column_name(design, term.column, False),
        )
        if term.varying is not None:
            multiplier = association.interaction, _column_name(design, term.varying, True)
        kind = association.reading, *multiplier, shape is None or shape.has_line
        keys = [(design.model.markers[p].expression, *kind) for p in term.markers]
    else:
        covariate = term.covariate
        name = covariate.expression if shape else _column_name(design, term.column, term.is_varying)
        keys = [(name, term.is_varying)]
    function = values if shape is None else shape.values(values, shape.user)[term.function]
    return dict.fromkeys(keys, np.outer(hazard.acts(term, time), function).ravel())


def _column_name(design: Design, column: int, is_varying: bool) -> str:
    coded = design.coding.of_kind(is_varying)
    return [name for covariate in coded for name in covariate.terms][column - (not is_varying)]


def _marker_obstacles(small: Marker, large: Marker, span: tuple[float, float]) -> Iterator[str]:
    """The `obstacles` in one marker's trend, random terms, family and covariates."""
    name = quote(small.expression)
    start = min(marker.path.extent(*span)[0] for marker in (small, large))
    time = np.linspace(start, span[1], 401)
    smaller, larger = (marker.path.basis(time, span) for marker in (small, large))
    if not _spans(larger, smaller):
        yield f"the trend of {name}"
    elif not _spans(larger[:, large.random_terms], smaller[:, small.random_terms]):
        yield f"the random terms of {name}"
    if small.family != large.family and LIMITS.get(large.family) != small.family:
        yield f"the family of {name}"
    for kind in ("covariates", "trend_covariates", "visit_covariates"):
        shapes = {c.expression: shape_key(c.shape) for c in as_covariates(getattr(large, kind))}
        for covariate in as_covariates(getattr(small, kind)):
            text = covariate.expression
            if text not in shapes or (
                covariate.is_curved and shapes[text] != shape_key(covariate.shape)
            ):
                yield f"{quote(text)} among the {kind} of {name}"


def _spans(basis: np.ndarray, functions: np.ndarray) -> bool:
    """Whether each column of `functions` is a linear combination of the columns of `basis`."""
    basis, functions = (a / np.linalg.norm(a, axis=0).clip(1e-300) for a in (basis, functions))
    return bool(np.abs(functions - basis @ np.linalg.lstsq(basis, functions)[0]).max() < 1e-7)
