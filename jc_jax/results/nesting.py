"""Whether one model is a special case of another, judged from their descriptions."""

from collections.abc import Iterator

import numpy as np

from jc_jax.design import Design
from jc_jax.design.hazard.cause import CauseDesign
from jc_jax.design.hazard.features import Feature
from jc_jax.families import LIMITS
from jc_jax.guards.text import quote
from jc_jax.model.marker import Marker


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
    large_model = large.model.of_cause(large_hazard.cause)
    for kind in ("covariates", "time_varying"):
        for name in getattr(small.model.of_cause(small_hazard.cause), kind):
            is_absorbed = kind == "covariates" and name == large_model.strata
            if name not in getattr(large_model, kind) and not is_absorbed:
                yield f"the covariate {quote(name)}"
    offered = [_regressor(large, large_hazard, feature, time) for feature in large_hazard.features]
    for feature in small_hazard.features:
        regressors = [_regressor(small, small_hazard, feature, time), *offered]
        keys = list(dict.fromkeys(key for parts in regressors for key in parts))
        columns = np.column_stack(
            [np.concatenate([parts.get(key, 0 * time) for key in keys]) for parts in regressors]
        )
        if not offered or not _spans(columns[:, 1:], columns[:, :1]):
            yield f"the association {quote(feature.label.term)}"


def _spans_baselines(large: CauseDesign, small: CauseDesign, time: np.ndarray) -> bool:
    """Whether each stratum of the larger model can have any baseline that the smaller gives it."""
    offered, needed = large.baselines_at(time), small.baselines_at(time)
    # Strata that the larger model lacks are reported by `obstacles`.
    if len(needed) != len(offered):
        needed = needed[:1] * len(offered)
    return all(map(_spans, offered, needed))


def _regressor(
    design: Design, hazard: CauseDesign, feature: Feature, time: np.ndarray
) -> dict[tuple[object, ...], np.ndarray]:
    """What an association's coefficient multiplies, as a weight at each time for each marker.

    A key names the marker, the form, the lag and any covariate of an interaction, so that equal
    keys mean the same quantity in both models.
    """
    association = feature.association
    column = ["", *(term for c in design.coding.covariates for term in c.terms)][feature.column]
    kind, weight = (association.form, association.lag, column), 1.0 * hazard.acts(feature, time)
    return {(design.model.markers[p].expression, *kind): weight for p in feature.markers}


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
        for covariate in getattr(small, kind):
            if covariate not in getattr(large, kind):
                yield f"{quote(covariate)} among the {kind} of {name}"


def _spans(basis: np.ndarray, functions: np.ndarray) -> bool:
    """Whether each column of `functions` is a linear combination of the columns of `basis`."""
    basis, functions = (a / np.linalg.norm(a, axis=0).clip(1e-300) for a in (basis, functions))
    return bool(np.abs(functions - basis @ np.linalg.lstsq(basis, functions)[0]).max() < 1e-7)
