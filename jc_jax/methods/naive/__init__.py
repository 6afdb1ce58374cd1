"""The two-stage estimator that the paper argues against, kept as a comparator."""

from dataclasses import dataclass
from typing import ClassVar

from jc_jax.data.prepare.readings import refuse_censored
from jc_jax.data.study import Study
from jc_jax.design import Design
from jc_jax.methods.base import Estimator, Method, refuse_beyond_the_paper
from jc_jax.model.description import Description
from jc_jax.runtime.resources import Resources


@dataclass(frozen=True)
class Naive(Method):
    """Mixed models of the observed visits, then the hazard on their empirical Bayes values.

    It ignores that the event ends a subject's visits, and that those values have an error. It
    is here to be compared with, not to be reported.

    Examples
    --------
    >>> import jc_jax as jc
    >>> jc.Naive().describe()
    'naive two stages'
    """

    name: ClassVar[str] = "naive"

    @property
    def takes_shapes(self) -> bool:
        return False

    def describe(self) -> str:
        return "naive two stages"

    def explain(self) -> str:
        return (
            "A linear mixed model was fitted to the observed visits of each pair of markers by "
            "maximum likelihood, and the estimates were averaged. The discrete-time hazard was "
            "then fitted to the empirical Bayes values. Neither informative dropout nor the error "
            "of those values was allowed for."
        )

    def check(self, model: Description, bootstrap: int) -> None:
        refuse_beyond_the_paper(model, "method='naive'")

    def estimator(self, design: Design, study: Study, seed: int, resources: Resources) -> Estimator:
        from jc_jax.methods.naive.estimator import NaiveEstimator

        refuse_censored(
            design.model.markers, study.histories, "method='naive'", "Use method='exact'."
        )
        return NaiveEstimator(design, study, seed, resources)
