"""The paper's comparator: the hazard on the last measured values, as if they had no error."""

from dataclasses import dataclass
from typing import ClassVar

from jc_jax.data.study import Study
from jc_jax.design import Design
from jc_jax.errors import DataError
from jc_jax.methods.base import Estimator, Method
from jc_jax.model.description import Description
from jc_jax.resources import Resources
from jc_jax.text import quote


@dataclass(frozen=True)
class Observed(Method):
    """Fit the hazard to each marker's last value at or before the interval's start.

    Measurement error shrinks its associations toward zero. It has no model of the markers, so
    their trends, random terms and covariates play no part.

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
            "The discrete-time hazard was fitted by maximum likelihood to each marker's last "
            "measured value at or before the start of each interval. Measurement error was not "
            "allowed for, so the associations are likely to be biased toward zero."
        )

    def check(self, model: Description, bootstrap: int) -> None:
        for marker in model.markers:
            for association in marker.associations:
                if association.form != "value":
                    raise DataError(
                        f"The {association.label} of {quote(marker.expression)} needs a model of "
                        "the marker's path, and method='observed' has only measured values. Use "
                        "association='value', or method='exact' or 'calibration'."
                    )

    def estimator(self, design: Design, study: Study, seed: int, resources: Resources) -> Estimator:
        from jc_jax.methods.observed.estimator import ObservedEstimator

        return ObservedEstimator(design, study, seed, resources)
