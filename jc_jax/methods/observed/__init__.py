"""The paper's comparator: the hazard on the last measured values, as if they had no error."""

from dataclasses import dataclass
from typing import ClassVar

from jc_jax.data.study import Coding, Study
from jc_jax.design import Design
from jc_jax.design.scaling import Scaling
from jc_jax.errors import DataError
from jc_jax.guards.text import quote
from jc_jax.methods.base import Estimator, Method
from jc_jax.model.description import Description
from jc_jax.runtime.resources import Resources


@dataclass(frozen=True)
class Observed(Method):
    """Fit the hazard to each marker's last value at or before the interval's start.

    With no grid it is Cox's model on the last value before each event time. Measurement error
    shrinks its associations toward zero. It has no model of the markers, so their trends, random
    terms and covariates play no part.

    Examples
    --------
    >>> import jc_jax as jc
    >>> jc.Observed().describe()
    'last observed values'
    """

    name: ClassVar[str] = "observed"
    models_markers: ClassVar[bool] = False

    def describe(self) -> str:
        return "last observed values"

    def explain(self) -> str:
        return (
            "The hazard was fitted to each marker's last measured value: by maximum likelihood on "
            "a grid, and in continuous time by Cox's partial likelihood with Efron's rule for "
            "ties. Measurement error was not allowed for, so the associations are likely to be "
            "biased toward zero."
        )

    def design(self, model: Description, coding: Coding, scaling: Scaling) -> Design:
        return Design.build(model, coding, scaling, markers=False, cox=model.is_continuous)

    def check(self, model: Description, bootstrap: int) -> None:
        if model.event_after:
            raise DataError(
                "Cox's model needs the exact time of each event, so method='observed' cannot take "
                "event_after. Use method='exact'."
            )
        for marker in model.markers:
            for association in marker.associations:
                if association.form != "value":
                    raise DataError(
                        f"The {association.label} of {quote(marker.expression)} needs a model of "
                        "the marker's path, and method='observed' has only measured values. Use "
                        "association='value', or method='exact' or 'calibration'."
                    )

    def estimator(self, design: Design, study: Study, seed: int, resources: Resources) -> Estimator:
        from jc_jax.methods.observed.cox import CoxEstimator
        from jc_jax.methods.observed.estimator import ObservedEstimator

        kind = CoxEstimator if design.model.is_continuous else ObservedEstimator
        return kind(design, study, seed, resources)
