"""What the rows of the baseline hold."""

from typing import Literal

from jc_jax.design.hazard import HazardDesign

Kind = Literal["spline", "weibull", "pieces", "constant"]


def baseline_places(hazard: HazardDesign) -> list[str]:
    """Where each baseline of one stratum applies, as in "at 2.5" or "(0, 1]"."""
    terms = (label.term for label in hazard.labels[hazard.baselines])
    return list(dict.fromkeys(term.rpartition(": ")[2] for term in terms))


def baseline_kind(hazard: HazardDesign) -> Kind:
    """Of the baseline that was fitted in continuous time, which a method may have replaced."""
    places = baseline_places(hazard)
    if hazard.is_singular:
        return "weibull"
    if len(places) == 1:
        return "constant"
    return "spline" if places[0].startswith("at ") else "pieces"


def baseline_heading(hazard: HazardDesign) -> str:
    """The line above those rows, which hold where every marker and covariate is zero."""
    if hazard.basis is None:
        cumulative = bool((hazard.times != hazard.grid[:-1]).any())
        return "Baselines" + ": log cumulative hazard over the interval" * cumulative
    held = {
        "spline": "log hazard at the knots of a spline",
        "weibull": "Weibull's log hazard at time 1, and its shape",
        "pieces": "log hazard on each piece",
        "constant": "constant log hazard",
    }
    return f"Baseline, with markers and covariates at 0: {held[baseline_kind(hazard)]}"
