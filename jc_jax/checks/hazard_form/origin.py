"""An effect that changes with time, of something whose zero lies far from its values.

The hazard has ζ(t)·z, which is ζ(t)(z − z̄) + z̄·ζ(t). The last part is the same for everyone. If the
baseline cannot follow it, then it is the shape of the baseline that decides ζ(t), and no longer the
differences between subjects.
"""

from collections.abc import Iterator

import numpy as np

from jc_jax.design import Design
from jc_jax.design.hazard.cause import CauseDesign
from jc_jax.design.hazard.covariates import CovariateTerm
from jc_jax.design.hazard.features import Feature
from jc_jax.design.scaling import is_indicator
from jc_jax.guards.text import quote
from jc_jax.model.association import FORMS
from jc_jax.model.causes import about_cause
from jc_jax.model.typed import typed


def origin_warnings(design: Design) -> Iterator[str]:
    """Warn where more is learnt of a change from the baseline's shape than from the subjects."""
    if design.model.is_continuous and not design.models_markers:  # Cox's baseline is free.
        return
    for hazard in design.hazard.causes:
        for term in hazard.terms:
            if term.piece != 1 or term.function or not (found := _mean_and_sd(design, term)):
                continue
            text, mean, sd = found
            if abs(mean) * _share_unfollowed(hazard, term) > sd:
                baseline = typed(term.over_time) if design.model.is_continuous else "'interval'"
                centred = f"{text} {'-' if mean > 0 else '+'} {abs(mean):.3g}"
                yield about_cause(
                    hazard.cause * design.model.competes,
                    f"The effect of {quote(text)} changes with time, and its zero lies "
                    f"{abs(mean) / sd:.0f} SDs from its mean. The baseline cannot follow that "
                    "change, which therefore comes out too small and too sure. Centre it, as in "
                    f"{quote(centred)}, or use baseline={baseline}.",
                )


def _mean_and_sd(design: Design, term: Feature | CovariateTerm) -> tuple[str, float, float] | None:
    """Give the expression, the mean and the SD of a level or of a number, or else None."""
    if isinstance(term, Feature):
        (p, *others), paths = term.markers, design.paths
        if (
            others
            or term.association.interaction
            or FORMS[term.association.form].measures != "level"
        ):
            return None
        return paths.markers[p].expression, paths.marker_centre[p], paths.marker_scale[p]
    mean, sd = design.scaling.moments(term.is_varying)[term.column - (not term.is_varying)]
    return None if is_indicator(mean, sd) else (term.covariate.expression, mean, sd)


def _share_unfollowed(hazard: CauseDesign, term: Feature | CovariateTerm) -> float:
    """The largest share of any of the functions of a term's curve that the baseline misses."""
    time = hazard.times[hazard.times <= hazard.grid[-1]]
    count = len(getattr(term.over_time, "knots", ())) + 1
    functions = np.column_stack([hazard.acts(term._replace(piece=k), time) for k in range(count)])
    return hazard.share_unfollowed(functions, time)
