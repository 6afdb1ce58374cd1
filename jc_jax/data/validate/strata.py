"""The warning that the strata have too few events for a baseline each."""

from jc_jax.data.study import Study
from jc_jax.guards.text import counted, listing, quote
from jc_jax.model.description import Description

_EVENTS_EACH = 10
"""With fewer events in a stratum, the baselines bias the other coefficients noticeably."""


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
        if count < _EVENTS_EACH * strata
    ]
    if strata == 1 or not few:
        return []
    return [
        f"The {counted(strata, 'levels')} of the strata {quote(model.strata)} have on average "
        f"only {listing(few, show=str)} each. With under about {_EVENTS_EACH} events a stratum, "
        "the many baselines push the associations and covariates away from zero, by 10% to 20% "
        f"at 3 events. Merge the strata, or give cluster={quote(model.strata)} in their place."
    ]
