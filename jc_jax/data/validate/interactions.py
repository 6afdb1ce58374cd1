"""Interactions in the hazard that lack a main effect.

With the marker x and the covariate z, the hazard needs both x and z beside x·z. Without z, the
groups must have one hazard where x is 0. Without x, the marker has no effect where z is 0.
"""

import numpy as np

from jc_jax.data.study import Study
from jc_jax.data.validate.collinearity import select_constant
from jc_jax.guards.text import listing, quote
from jc_jax.model.association import Association
from jc_jax.model.covariate import expressions
from jc_jax.model.description import Description
from jc_jax.model.marker import Marker
from jc_jax.model.typed import typed


def main_effect_notes(model: Description, study: Study) -> list[str]:
    """Warn once for each covariate whose interactions lack a main effect, in any cause."""
    if not any(form.interaction for marker in model.markers for form in marker.associations):
        return []
    lacks_covariate: dict[str, list[str]] = {}
    lacks_marker: dict[str, list[tuple[Marker, Association]]] = {}
    markers = {marker.expression: marker for marker in model.markers}
    for name, cause in model.causes.items():
        in_hazard = [*expressions(model.of_cause(name).covariates), *filter(None, [model.strata])]
        for marker in model.markers:
            if cause.markers is not None and marker.expression not in cause.markers:
                continue
            for form in marker.associations:
                if (text := form.interaction) is None:
                    continue
                if text in markers:
                    is_read = cause.markers is None or text in cause.markers
                    if not (is_read and _has_plain_form(markers[text], Association(), study)):
                        lacks_marker.setdefault(text, []).append((markers[text], Association()))
                elif text in model.varying_covariates:
                    if text not in model.of_cause(name).varying_covariates:
                        lacks_covariate.setdefault(text, []).append(name)
                elif not _spans(_columns(study, in_hazard, constant=True), _columns(study, [text])):
                    lacks_covariate.setdefault(text, []).append(name)
                if not _has_plain_form(marker, form, study):
                    lacks_marker.setdefault(text, []).append((marker, form))
    return [
        _note(text, lacks_covariate.get(text, []), lacks_marker.get(text, []))
        for text in lacks_covariate | lacks_marker
    ]


def _has_plain_form(marker: Marker, form: Association, study: Study) -> bool:
    """Whether the marker has this form of association without an interaction too.

    Interactions with groups that cover everyone, as "arm == 0" and "arm == 1" do, count as that.
    """
    alike = [other.interaction for other in marker.associations if other.reading == form.reading]
    groups = _columns(study, [text for text in alike if text])
    return None in alike or _spans(groups, _columns(study, [], constant=True))


def _columns(study: Study, texts: list[str], constant: bool = False) -> np.ndarray:
    """The columns of some time-constant covariates, after a `constant` one if it is asked for."""
    _, columns = select_constant(study, texts)
    return np.vstack([np.ones((int(constant), len(study.event))), columns])


def _spans(basis: np.ndarray, columns: np.ndarray) -> bool:
    """Whether each of the `columns` is a linear combination of the rows of `basis`."""
    basis = basis / np.linalg.norm(basis, axis=1, keepdims=True).clip(1e-300)
    residual = columns - np.linalg.lstsq(basis.T, columns.T)[0].T @ basis
    return bool((np.abs(residual).max(axis=1) <= 1e-8 * np.abs(columns).max(axis=1)).all())


def _note(text: str, causes: list[str], forms: list[tuple[Marker, Association]]) -> str:
    """Word the warning, given the `causes` that lack the covariate and the unpaired `forms`."""
    missing, forced, remedies = [], [], []
    if causes:
        named = dict.fromkeys(filter(None, causes))
        missing.append(quote(text))
        forced.append(f"{quote(text)} has no effect where the marker is 0")
        owner = f"the cause {listing(named)}" if named else "the model"
        remedies.append(f"{quote(text)} to the covariates of {owner}")
    if forms:
        markers, plain = {marker.expression: None for marker, _ in forms}, forms[0][1]
        missing.append(listing(markers))
        forced.append(f"the marker has no effect where {quote(text)} is 0 or its first level")
        remedies.append(f"{typed(plain.reading)} to the association of {listing(markers)}")
    return (
        f"The interaction with {quote(text)} lacks the main effect of {' and of '.join(missing)}. "
        f"The fit must then assume that {', and that '.join(forced)}, which can hide or reverse "
        f"the interaction. Add {', and '.join(remedies)}."
    )
