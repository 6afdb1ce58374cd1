"""Whether one model is a special case of another, judged from their descriptions."""

from collections.abc import Iterator

import numpy as np

from jc_jax.design import Design
from jc_jax.design.hazard.matrices import Feature, HazardDesign
from jc_jax.families import LIMITS
from jc_jax.guards.text import quote
from jc_jax.model.marker import Marker


def obstacles(small: Design, large: Design, markers: bool) -> Iterator[str]:
    """Name each part of `small` that `large` cannot mimic. Both have one grid, link and event."""
    if small.model.strata and small.model.strata != large.model.strata:
        yield f"the strata {quote(small.model.strata)}"
    for ours, theirs in zip(small.hazard.causes, large.hazard.causes, strict=True):
        of = f" for {quote(ours.cause)}" * small.model.competes
        yield from (part + of for part in _hazard_obstacles(small, large, ours, theirs))
    if markers:
        if small.model.correlated and not large.model.correlated:
            yield "its correlated errors"
        if large.model.factors and int(small.model.factors or 10**9) > int(large.model.factors):
            yield "its factors" if small.model.factors else "its unstructured covariance"
        others = {marker.expression: marker for marker in large.model.markers}
        for marker in small.model.markers:
            yield from _marker_obstacles(marker, others[marker.expression], small.paths.span)


def _hazard_obstacles(
    small: Design, large: Design, ours: HazardDesign, theirs: HazardDesign
) -> Iterator[str]:
    mine, other = small.model.of_cause(ours.cause), large.model.of_cause(theirs.cause)
    time = ours.times if ours.basis is None else np.union1d(ours.times, theirs.times)
    if ours.basis is not None:
        knots = [knot for each in (*ours.stratum_knots, *theirs.stratum_knots) for knot in each]
        time = np.union1d(time, knots)
    time = time[time <= ours.grid[-1]]
    # A partial likelihood has no baseline.
    is_cox = ours.basis is not None and not small.models_markers
    if not is_cox and not _spans_baselines(theirs, ours, time):
        yield "its grouping of the baselines" if ours.basis is None else "its baseline"
    for kind in ("covariates", "time_varying"):
        for name in getattr(mine, kind):
            is_absorbed = kind == "covariates" and name == other.strata
            if name not in getattr(other, kind) and not is_absorbed:
                yield f"the covariate {quote(name)}"
    offered = [_parts(large, theirs, feature, time) for feature in theirs.features]
    for feature in ours.features:
        needed = _parts(small, ours, feature, time)
        keys = list(dict.fromkeys(key for parts in (needed, *offered) for key in parts))
        columns = np.array(
            [
                np.concatenate([parts.get(key, 0 * time) for key in keys])
                for parts in (needed, *offered)
            ]
        ).T
        if not offered or not _spans(columns[:, 1:], columns[:, :1]):
            yield f"the association {quote(feature.label.term)}"


def _spans_baselines(large: HazardDesign, small: HazardDesign, time: np.ndarray) -> bool:
    """Whether each stratum of the larger model can have any baseline that the smaller gives it."""
    offered, needed = large.baselines_at(time), small.baselines_at(time)
    # Strata that the larger model lacks are an obstacle of their own.
    if len(needed) != len(offered):
        needed = needed[:1] * len(offered)
    return all(map(_spans, offered, needed))


def _parts(
    design: Design, hazard: HazardDesign, feature: Feature, time: np.ndarray
) -> dict[tuple[object, ...], np.ndarray]:
    """What a coefficient multiplies, marker by marker, with its weight at each time."""
    association = feature.association
    column = ["", *(term for c in design.coding.covariates for term in c.terms)][feature.column]
    return {
        (design.model.markers[p].expression, association.form, association.lag, column): 1.0
        * hazard.acts(feature, time)
        for p in feature.markers
    }


def _marker_obstacles(small: Marker, large: Marker, span: tuple[float, float]) -> Iterator[str]:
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
    basis, functions = (a / np.linalg.norm(a, axis=0).clip(1e-300) for a in (basis, functions))
    return bool(np.abs(functions - basis @ np.linalg.lstsq(basis, functions)[0]).max() < 1e-7)
