"""Whether a model has more markers or strata than its data support, judged before any search."""

from typing import NamedTuple

from jc_jax.data.study import Study, Usage
from jc_jax.data.validate.causes import distinct_associations
from jc_jax.guards.limits import MANY
from jc_jax.guards.text import counted, listing, quote
from jc_jax.model.causes import about_cause
from jc_jax.model.description import Description

_EVENTS_EACH = 10
"""The usual rule for the events that an association needs. With half as many, an association is
about a tenth too large."""
_PER_STRATUM = 10
"""With fewer events in a stratum, the baselines bias the other coefficients noticeably."""
_SHRINK = (
    "Use method=Exact(penalty='lasso') to select markers, 'ridge' to predict, or "
    "Bayes(priors={'association': Horseshoe()}); or screen them by fit_many(model.each_marker())."
)


class Excess(NamedTuple):
    """One way in which a model has too many parameters for its data."""

    message: str
    is_hopeless: bool
    """Whether the likelihood has no ordinary maximum, whatever the values are."""


def excesses(
    model: Description, usage: Usage, models_markers: bool = True, shrinks: bool = False
) -> list[Excess]:
    """Compare the associations with the events, and a whole covariance with the subjects.

    A method that `shrinks` its associations may have any number of them. The covariance counts
    only for a method that `models_markers`.
    """
    if len(model.markers) < MANY:
        return []
    faults = []
    for name, events in zip(model.causes, usage.events_by_cause, strict=True):
        count = len(distinct_associations(model, name))
        if not shrinks and count >= MANY and events < _EVENTS_EACH * count:
            hopeless = count >= events
            harm = "no finite estimates" if hopeless else "estimates too far from zero, or none"
            message = (
                f"The model has {count:,} associations for {counted(events, 'events')}, and needs "
                f"about {_EVENTS_EACH} events for each. Expect {harm}. {_SHRINK}"
            )
            faults.append(Excess(about_cause(name * model.competes, message), hopeless))
    effects = sum(len(marker.random_terms) for marker in model.markers)
    size = effects * (effects + 1) // 2
    if models_markers and not model.factors and size > usage.subjects:
        message = (
            f"The covariance of the {effects:,} random effects has {size:,} parameters, for "
            f"{counted(usage.subjects, 'subjects')}. Expect it to be singular, and the fit slow. "
            "Give the model factors='auto', or a number such as factors=4."
        )
        faults.append(Excess(message, effects >= usage.subjects))
    return faults


def small_strata_notes(model: Description, study: Study, models_markers: bool = True) -> list[str]:
    """Warn if the strata have few events on average, of any one cause.

    The baselines then grow in number with the events, so maximum likelihood is not consistent for
    the other coefficients (Neyman and Scott, 1948). Cox's partial likelihood has no baselines.
    """
    if model.strata is None or (model.is_continuous and not models_markers):
        return []
    strata = len(study.coding.covariates[-1].terms) + 1
    few = [
        f"{count / strata:.1f} events" + f" of {quote(cause)}" * model.competes
        for cause, count in zip(model.causes, study.usage.events_by_cause, strict=True)
        if count < _PER_STRATUM * strata
    ]
    if strata == 1 or not few:
        return []
    return [
        f"The {counted(strata, 'levels')} of the strata {quote(model.strata)} have on average "
        f"only {listing(few, show=str)} each. With under about {_PER_STRATUM} events a stratum, "
        "the many baselines push the associations and covariates away from zero, by 10% to 20% "
        f"at 3 events. Merge the strata, or give cluster={quote(model.strata)} in their place."
    ]
