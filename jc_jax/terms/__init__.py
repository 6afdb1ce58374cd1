"""The factors p(y | η) of the likelihood that see the random effects. A new one is a file here."""

from jc_jax.model.description import Description
from jc_jax.terms import grid
from jc_jax.terms.base import Term

TERMS: list[type[Term]] = [
    grid.GridHazard,
]


def term_of(model: Description, link: str) -> Term:
    """The first of `TERMS` that takes this model."""
    return next(term for kind in TERMS if (term := kind.of(model, link)) is not None)
