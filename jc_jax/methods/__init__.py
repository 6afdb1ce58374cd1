"""The methods of estimation. To add one, write a `Method` in a new module and list it here."""

from importlib import import_module

from jc_jax.errors import DataError
from jc_jax.guards.text import quote
from jc_jax.methods.base import Method
from jc_jax.model.description import Description

METHODS = {
    "calibration": "Calibration",
    "observed": "Observed",
    "exact": "Exact",
    "bayes": "Bayes",
    "naive": "Naive",
}
"""Each method's name, which is also its module's, and the class of its options."""


def method_class(name: object) -> type[Method]:
    """Import the class of a method's options, given the method's name."""
    if not isinstance(name, str) or name not in METHODS:
        raise DataError(
            f"Unknown method {quote(name)}. Use one of {', '.join(METHODS)}, or a method's "
            "options, as in Calibration(imputations=20)."
        )
    return getattr(import_module(f"{__name__}.{name}"), METHODS[name])


def as_method(given: object, model: Description | None = None) -> Method:
    """Turn the user's `method` argument into a `Method`. A name stands for its default options.

    None stands for the model's default: calibration if that can fit the model, and otherwise exact.
    """
    if given is None and model is not None:
        try:
            (method := as_method("calibration")).check(model, 0)
        except DataError:
            return as_method("exact")
        return method
    return given if isinstance(given, Method) else method_class(given)()
