"""Whether a model of many markers asks more than its data can tell, judged before any search."""

from typing import NamedTuple

from jc_jax.data.study import Usage
from jc_jax.guards.limits import MANY
from jc_jax.guards.text import counted
from jc_jax.model.causes import about
from jc_jax.model.description import Description

_EVENTS_EACH = 10
"""The usual rule. With half as many, an association is about a tenth too large."""
_SHRINK = (
    "Use method=Exact(penalty='lasso') to select markers, 'ridge' to predict, or "
    "Bayes(priors={'association': Horseshoe()}); or screen them by fit_many(model.each_marker())."
)


class Excess(NamedTuple):
    """One way in which a model is too rich."""

    message: str
    is_hopeless: bool
    """Whether the likelihood has no ordinary maximum, whatever the values are."""


def excesses(
    model: Description, usage: Usage, models_markers: bool = True, shrinks: bool = False
) -> list[Excess]:
    """Set the associations against the events, and a whole covariance against the subjects."""
    if len(model.markers) < MANY:
        return []
    found, each = [], [sum(own) for own in usage.cause_events] or [usage.events]
    for (name, cause), events in zip(model.causes.items(), each, strict=True):
        chosen = None if cause.markers is None else set(cause.markers)
        count = len(
            {
                (form, form.shared or marker.expression)
                for marker in model.markers
                for form in marker.associations
                if chosen is None or marker.expression in chosen
            }
        )
        if not shrinks and count >= MANY and events < _EVENTS_EACH * count:
            harm = (
                "no finite estimates" if count >= events else "estimates too far from zero, or none"
            )
            message = (
                f"The model has {count:,} associations for {counted(events, 'events')}, and needs "
                f"about {_EVENTS_EACH} events for each. Expect {harm}. {_SHRINK}"
            )
            found.append(Excess(about(name * model.competes, message), count >= events))
    effects = sum(len(marker.random_terms) for marker in model.markers)
    if (
        models_markers
        and not model.factors
        and (size := effects * (effects + 1) // 2) > usage.subjects
    ):
        message = (
            f"The covariance of the {effects:,} random effects has {size:,} parameters, for "
            f"{counted(usage.subjects, 'subjects')}. Expect it to be singular, and the fit slow. "
            "Give the model factors='auto', or a number such as factors=4."
        )
        found.append(Excess(message, effects >= usage.subjects))
    return found
