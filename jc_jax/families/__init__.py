"""How a measurement y scatters about the true value x*. A new family is a file here."""

from jc_jax.families.base import Family
from jc_jax.families.binary import Binary
from jc_jax.families.counts import NegativeBinomial, Poisson
from jc_jax.families.normal import Normal
from jc_jax.families.ordinal import Ordinal
from jc_jax.families.student import Student

FAMILIES: dict[str, Family] = {
    "normal": Normal(),
    "student": Student(),
    "binary": Binary(),
    "ordinal": Ordinal(),
    "poisson": Poisson(),
    "negative_binomial": NegativeBinomial(),
}
LIMITS = {"student": "normal", "negative_binomial": "poisson"}
"""What a family becomes as its own parameter grows without bound."""
