"""What the rows of the baseline hold."""

from typing import Literal

from jc_jax.design.hazard.matrices import HazardDesign

Kind = Literal["spline", "weibull", "pieces", "constant"]


def baseline_places(hazard: HazardDesign) -> list[str]:
    """Where the baselines apply, as in "at 2.5" or "(0, 1]", each place once for all strata."""
    names = (names for cause in hazard.causes for names in cause.baseline_names)
    return list(dict.fromkeys(name for of_stratum in names for name in of_stratum))


def baseline_kind(hazard: HazardDesign) -> Kind:
    """The form that was fitted in continuous time, which a method may have replaced."""
    if hazard.is_singular:
        return "weibull"
    if all(len(names) == 1 for cause in hazard.causes for names in cause.baseline_names):
        return "constant"
    is_spline = any(place.startswith("at ") for place in baseline_places(hazard))
    return "spline" if is_spline else "pieces"


def stratified_sentence(hazard: HazardDesign) -> str | None:
    """For the methods paragraph: one cause's baselines, if their knots differ between strata."""
    first, *others = hazard.baseline_names
    if all(names == first for names in others):
        return None
    if hazard.basis is None:
        return "Each stratum had baselines for the intervals in which it was followed."
    fewest, most = (extreme(map(len, hazard.baseline_names)) for extreme in (min, max))
    count = f"{most}" if fewest == most else f"{fewest} to {most}"
    return {
        "spline": "In each stratum the log baseline hazard was a natural cubic spline with "
        f"{count} knots that followed the stratum's event times, and constant outside them.",
        "pieces": f"In each stratum the baseline hazard was constant on {count} pieces of the "
        "stratum's follow-up.",
    }.get(baseline_kind(hazard), "The baseline hazard was constant.")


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
