"""The estimators. A new one is a `Method` in a file or folder of its own, and a line here."""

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
    """Look a method up by its name."""
    if not isinstance(name, str) or name not in METHODS:
        raise DataError(
            f"Unknown method {quote(name)}. Use one of {', '.join(METHODS)}, or a method's "
            "options, as in Calibration(imputations=20)."
        )
    return getattr(import_module(f"{__name__}.{name}"), METHODS[name])


def as_method(given: object, model: Description | None = None) -> Method:
    """Turn a name into that method's default options, and None into the model's default method."""
    if given is None and model is not None:
        try:
            (method := as_method("calibration")).check(model, 0)
        except DataError:
            return as_method("exact")
        return method
    return given if isinstance(given, Method) else method_class(given)()
