"""The knots of a curved association, which are placed among the marker's true values.

Measured values spread further than true ones, so their outer quantiles would lie where there is
hardly anyone. The true values come from a rough fit of the marker by itself. They only place the
knots and set the standard scale, so they need not be exact.
"""

from dataclasses import replace

import numpy as np

from jc_jax.data.intervals import tolerance
from jc_jax.data.prepare.shape_knots import code_curve, rounded
from jc_jax.data.study import Study
from jc_jax.design import Design
from jc_jax.design.hazard.carried import last_values
from jc_jax.design.markers.rough import rough_paths
from jc_jax.design.scaling import Scaling
from jc_jax.guards.text import quote
from jc_jax.model.association import Association
from jc_jax.model.description import Description
from jc_jax.terms.nonlinear import read

_MOST = 2000
"""The most cases, and the most subjects of any kind, whose paths are estimated."""
_NORMAL_SCORES = np.array([-1.37, -0.57, 0.0, 0.57, 1.37]) / 0.9385
"""Five equally likely values of a standard normal, scaled to a variance of one."""


def with_marker_curves(model: Description, study: Study, are_modelled: bool) -> Study:
    """Add a curve to a study's coding for each association that is curved or is a product.

    If the markers are not modelled, the hazard takes their measured values, and so do the knots.
    """
    curves, values_of = {}, _true_values if are_modelled else _measured_values
    for marker, association in model.nonlinear_associations:
        if (name := association.curve_name(marker.expression)) not in curves:
            values, at_events = values_of(model, study, model.markers.index(marker), association)
            kind = "true " * are_modelled + association.label
            what = f"{quote(marker.expression)} (its {kind})"
            events = study.usage.events
            curves[name] = code_curve(name, what, association.shape, values, at_events, events)
    coding = replace(study.coding, curves=(*study.coding.curves, *curves.values()))
    return replace(study, coding=coding) if curves else study


def _measured_values(
    model: Description, study: Study, p: int, association: Association
) -> tuple[np.ndarray, np.ndarray]:
    """Return marker p's values that are ever carried forward, and the last before each event."""
    series, count = study.histories.measurements[p], len(study.event)
    end = study.event_time - association.lag - tolerance(study.coding.grid)
    is_used = series.time <= end[series.subject]
    values = series.value[is_used] if is_used.any() else series.value
    last = last_values(series, end[None], count)[0]
    at_events = last[study.is_case & ~np.isnan(last)]
    return values, at_events if len(at_events) else values


def _true_values(
    model: Description, study: Study, p: int, association: Association
) -> tuple[np.ndarray, np.ndarray]:
    """Draw what an association reads from marker p: over follow-up, and at the events."""
    at_risk, cases = np.flatnonzero(study.at_risk.any(axis=0)), np.flatnonzero(study.is_case)
    everyone, cases = (who[:: -(-len(who) // _MOST)] for who in (at_risk, cases))
    chosen = np.union1d(everyone, cases)
    design, part = _of_one_marker(model, study.take(chosen), p)
    paths, end = (
        rough_paths(design, part.histories),
        part.event_time.clip(max=study.coding.grid[-1]),
    )

    def draws(who: np.ndarray, shares: list[float]) -> np.ndarray:
        who = np.searchsorted(chosen, who)
        time = part.entry[who] + np.outer(shares, (end - part.entry)[who])
        basis = design.paths.reading_basis(0, association, time)
        mean, root = paths.mean[:, who], paths.root[..., who]
        sd = np.linalg.norm(np.einsum("rai,aki->rki", basis[:, 1:], root), axis=1)
        return (read(basis, mean) + np.multiply.outer(_NORMAL_SCORES, sd)).ravel()

    values = draws(everyone, [0.0, 0.5, 1.0])
    # Rounding keeps the model the same on another machine, as a checkpoint needs.
    return rounded(values, values.std() / 10), draws(cases, [1.0])


def _of_one_marker(model: Description, study: Study, p: int) -> tuple[Design, Study]:
    """Return the design and the study of marker p alone, with a plain association."""
    marker, histories = replace(model.markers[p], association="value"), study.histories
    plain = model.of_cause(next(iter(model.causes)))
    plain = replace(plain, markers=(marker,), factors=None, errors="independent")
    coding = replace(study.coding.of_cause(0), markers=study.coding.markers[p : p + 1])
    histories = histories.with_measurements(histories.measurements[p : p + 1])
    return Design.build(plain, coding, Scaling.of(histories)), replace(study, histories=histories)
