"""Whether marginal truncation has run off toward a population of which few live to enter.

The likelihood is divided by the truncation normaliser E S(entry), the chance of reaching entry. If
the entrants do not look like survivors of a normal population, it gains by supposing a frail one
that has all but died out before anyone was seen.
"""

from typing import NamedTuple

import numpy as np

from jc_jax.data.kaplan_meier import kaplan_meier
from jc_jax.likelihood.study.likelihood import Likelihood
from jc_jax.likelihood.study.point import EvaluatedPoint

_FEW = 0.15
"""A chance of reaching entry below which the normaliser is an integral over a far tail."""
_SHARE = 1 / 3
"""A fit has run off if its chance is few, and below this share of Kaplan–Meier's. Under a true
model the two agree, however few survive."""
_HARDLY_ANY = 0.02
"""This chance is too small whatever Kaplan–Meier's is, since one event in a tiny early risk set
takes that to zero."""


class SurvivalToEntry(NamedTuple):
    """The median subject's chance of being event-free at their entry, by two estimates."""

    fitted: float
    kaplan_meier: float

    @classmethod
    def of(cls, likelihood: Likelihood, point: EvaluatedPoint) -> "SurvivalToEntry":
        """Take the weighted medians, for a likelihood that has truncation normalisers."""
        study, weight = likelihood.study, likelihood.weight[: likelihood.subjects]
        fitted = np.exp(point.evaluation.subjects.log_likelihood[likelihood.normaliser])
        curve = kaplan_meier(
            study.event_time, study.event, study.entry, weight=weight, entry=study.entry
        )
        medians = (
            np.quantile(chances, 0.5, weights=weight, method="inverted_cdf")
            for chances in (fitted, curve.survival)
        )
        return cls(*map(float, medians))

    @property
    def has_run_off(self) -> bool:
        """Whether the fit's population is not the one that the events show."""
        return self.fitted < max(min(_FEW, _SHARE * self.kaplan_meier), _HARDLY_ANY)

    @property
    def complaint(self) -> str:
        """The warning for a fit that has run off, with its cause and its remedy."""
        return (
            "With truncation='marginal' the fit ran off toward a population in which only "
            f"{self.fitted:.1%} survive to the median entry, where Kaplan–Meier gives "
            f"{self.kaplan_meier:.0%}. The entrants do not look like the survivors of one cohort, "
            "as when patients enter at diagnosis. Use truncation='conditional'."
        )
