"""The form of a fitted baseline hazard, and the words that describe its rows."""

from typing import Literal

from jc_jax.design import Design
from jc_jax.design.hazard.matrices import HazardDesign

Kind = Literal["spline", "weibull", "pieces", "constant"]
_CONTENTS = {
    "spline": "log hazard at the knots of a spline",
    "weibull": "Weibull's log hazard at time 1, and its shape",
    "pieces": "log hazard on each piece",
    "constant": "constant log hazard",
}


def baseline_places(hazard: HazardDesign) -> list[str]:
    """Where the baselines apply, as in "at 2.5" or "(0, 1]", each place once for all strata."""
    names = (names for cause in hazard.causes for names in cause.baseline_names)
    return list(dict.fromkeys(name for of_stratum in names for name in of_stratum))


def baseline_kind(hazard: HazardDesign) -> Kind:
    """The form of a baseline in continuous time, as it was fitted.

    It is read from the design, since a method may replace the form that the model asked for.
    """
    if hazard.is_singular:
        return "weibull"
    if all(len(names) == 1 for cause in hazard.causes for names in cause.baseline_names):
        return "constant"
    places = baseline_places(hazard)
    if any(place.startswith("at ") for place in places):
        return "spline"
    if not all(place.startswith("(") for place in places):
        raise NotImplementedError(f"A baseline with the rows {places} has no description.")
    return "pieces"


def uses_midpoints(hazard: HazardDesign) -> bool:
    """Whether a hazard on a grid reads the markers inside each interval, and not at its start.

    Such a grid stands in for proportional hazards in continuous time.
    """
    return bool((hazard.times != hazard.grid[:-1]).any())


def baseline_heading(design: Design, hazard: HazardDesign) -> str:
    """The heading above one cause's baselines, which apply with all markers and covariates at 0."""
    if design.model.is_continuous:
        return f"Baseline, with markers and covariates at 0: {_CONTENTS[baseline_kind(hazard)]}"
    return "Baselines" + ": log cumulative hazard over the interval" * uses_midpoints(hazard)
