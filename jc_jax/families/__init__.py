"""The families of measurements: how a measurement y scatters about a marker's true value x.

A new family is a subclass of `Family` in a file of this folder, and one line of `FAMILIES`.
"""

from pkgutil import resolve_name

from jc_jax.families.base import Family

FAMILIES: dict[str, Family] = {
    "normal": resolve_name("jc_jax.families.normal:Normal")(),
    "student": resolve_name("jc_jax.families.student:Student")(),
    "binary": resolve_name("jc_jax.families.binary:Binary")(),
    "ordinal": resolve_name("jc_jax.families.ordinal:Ordinal")(),
    "poisson": resolve_name("jc_jax.families.counts:Poisson")(),
    "negative_binomial": resolve_name("jc_jax.families.counts:NegativeBinomial")(),
}
"""Each family, by the name that `Marker` takes."""
LIMITS = {name: family.limit for name, family in FAMILIES.items() if family.limit}
"""For each family that turns into a simpler one as its parameter grows, the simpler one's name."""


def parameter_headings() -> dict[str, str]:
    """The printed heading of each family's parameter, by its name. All of them are positive."""
    families = FAMILIES.values()
    return {family.parameter: family.parameter_words for family in families if family.parameter}
