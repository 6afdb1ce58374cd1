"""Whether marginal truncation has run off toward a population of which few live to enter.

The likelihood is divided by E S(entry). If the entrants do not look like survivors of a normal
population, it gains by supposing a frail one that has all but died out before anyone was seen.
"""

from typing import NamedTuple

import numpy as np

from jc_jax.data.kaplan_meier import kaplan_meier
from jc_jax.likelihood.study.likelihood import Likelihood, State

_FEW = 0.15
"""A chance of reaching entry below which the divisor is an integral over a far tail."""
_SHARE = 1 / 3
"""Of Kaplan–Meier's chance. Under a true model the two agree, however few survive."""
_HARDLY_ANY = 0.02
"""Too few, whatever Kaplan–Meier says: one event in a tiny early risk set takes that to zero."""


class Reach(NamedTuple):
    """The median subject's chance of being event-free at their entry."""

    fitted: float
    kaplan_meier: float

    @property
    def has_run_off(self) -> bool:
        """Whether the fit's population is not the one that the events show."""
        return self.fitted < max(min(_FEW, _SHARE * self.kaplan_meier), _HARDLY_ANY)

    @property
    def complaint(self) -> str:
        """The cause and the remedy."""
        return (
            "With truncation='marginal' the fit ran off toward a population in which only "
            f"{self.fitted:.1%} survive to the median entry, where Kaplan–Meier gives "
            f"{self.kaplan_meier:.0%}. The entrants do not look like the survivors of one cohort, "
            "as when patients enter at diagnosis. Use truncation='conditional'."
        )


def reach(likelihood: Likelihood, state: State) -> Reach | None:
    """None if the likelihood has no divisor."""
    if likelihood.normaliser is None:
        return None
    study, weight = likelihood.study, likelihood.weight[: likelihood.subjects]
    fitted = np.exp(state.evaluation.subjects.log_likelihood[likelihood.normaliser])
    seen = kaplan_meier(
        study.event_time, study.event, study.entry, weight=weight, entry=study.entry
    )
    medians = (
        np.quantile(own, 0.5, weights=weight, method="inverted_cdf")
        for own in (fitted, seen.survival)
    )
    return Reach(*map(float, medians))
