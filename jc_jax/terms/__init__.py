"""The factors p(y | η) of the likelihood that see the random effects. A new one is a file here."""

from importlib import import_module

from jc_jax.model.description import Description
from jc_jax.terms.base import Term

TERMS = [
    "grid.GridHazard",
    "continuous.ContinuousHazard",
]
"""Each term's module and class."""


def term_of(model: Description, link: str | None) -> Term:
    """The first of `TERMS` that takes this model."""
    paths = (path.split(".") for path in TERMS)
    kinds = (getattr(import_module(f"{__name__}.{module}"), name) for module, name in paths)
    return next(term for kind in kinds if (term := kind.of(model, link)) is not None)
