"""The flags --shape and --over-time, each of which gives an option to one marker or covariate."""

from itertools import product
from typing import Any

from jc_jax.errors import DataError
from jc_jax.guards.text import listing, quote

_EXAMPLES = {"shape": "age=quadratic", "over_time": "arm=piecewise:2,4"}


def give_to_effect(model: dict[str, Any], option: str, text: str) -> None:
    """Set an option of the effect that NAME=VALUE names, in a model's plain values.

    A marker gets it in each of its associations, and a covariate in each hazard that lists it.
    """
    name, _, value = (part.strip() for part in text.rpartition("="))
    flag = "--" + option.replace("_", "-")
    kind, has_knots, knots = value.partition(":")
    try:
        given = (
            {"kind": kind, "knots": [float(k) for k in knots.split(",") if k]}
            if has_knots
            else value
        )
    except ValueError:
        raise DataError(f"The knots of {flag} {quote(text)} must be numbers, as in 2,4.") from None
    causes = model["event"].values() if isinstance(model["event"], dict) else ()
    hazards = [model, *(cause for cause in causes if isinstance(cause, dict))]
    names = [marker.get("expression") for marker in model["markers"]]
    for marker in (marker for marker in model["markers"] if marker.get("expression") == name):
        marker["association"] = [
            form | {option: given} for form in _tables(marker.get("association", "value"), "form")
        ]
    for hazard, key in product(hazards, ("covariates", "time_varying")):
        if listed := _tables(hazard.get(key) or [], "expression"):
            names += [covariate["expression"] for covariate in listed]
            hazard[key] = [c | {option: given} if c["expression"] == name else c for c in listed]
    if name not in names:
        raise DataError(
            f"{flag} {quote(text)} names no marker and no covariate of the hazard. Write it as in "
            f"{quote(_EXAMPLES[option])}, with one of {listing(list(filter(None, names)), 12)}."
        )


def _tables(given: Any, key: str) -> list[dict[str, Any]]:
    """Give one item or a list of them as a list of tables. Bare text is the value of the `key`."""
    items = given if isinstance(given, list) else [given]
    return [item if isinstance(item, dict) else {key: item} for item in items]
