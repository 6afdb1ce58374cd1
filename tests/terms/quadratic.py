"""A hazard that is quadratic in a marker, written by the recipe of docs/architecture.md."""

from dataclasses import dataclass

from jc_jax.terms.base import MarkerPath
from jc_jax.terms.continuous import ContinuousHazard
from jc_jax.terms.parameters import DefaultPrior, ParameterBlock


@dataclass(frozen=True)
class Quadratic(ContinuousHazard):
    """The log hazard gains α₂·x(t)², for the true value x of a straight marker."""

    effects = (MarkerPath(marker=0, size=2),)
    parameters = (
        ParameterBlock("event_parameter", ["square"], DefaultPrior("Normal", (0.0, 1.0))),
    )

    @classmethod
    def of(cls, model, link):
        return cls() if "curved" in model.causes else None

    def added_part(self, effects, parameters):
        (true_value,), (coefficient,) = effects, parameters
        return coefficient * true_value**2
