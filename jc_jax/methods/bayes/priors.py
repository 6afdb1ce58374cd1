"""Priors as plain values, so that options can be checked, compared and saved without JAX."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, asdict, dataclass
from numbers import Real
from typing import Any

import numpy as np

from jc_jax.errors import DataError
from jc_jax.guards.text import listing, quote
from jc_jax.numerics.uncertainty import positive_parameters

_POSITIVE_FAMILIES = {
    "HalfNormal": ("scale",),
    "HalfCauchy": ("scale",),
    "Exponential": ("rate",),
    "Gamma": ("concentration", "rate"),
    "InverseGamma": ("concentration", "rate"),
    "LogNormal": ("loc", "scale"),
}
FAMILIES = {
    "Normal": ("loc", "scale"),
    "StudentT": ("df", "loc", "scale"),
    "Cauchy": ("loc", "scale"),
    "Laplace": ("loc", "scale"),
    "Logistic": ("loc", "scale"),
    "Uniform": ("low", "high"),
    **_POSITIVE_FAMILIES,
    "LKJ": ("dimension", "concentration"),
}
"""The NumPyro distributions that a prior may be, with their arguments in order."""
_SIGNED_ARGUMENTS = ("loc", "low", "high")
_OF_HAZARD = ("association", "baseline", "hazard_covariate", "event_parameter")
OF_PATHS = ("intercept", "slope", "curve", "marker_covariate", "trend_covariate")
_SIGNED = (*_OF_HAZARD, *OF_PATHS, "visit_covariate")


def _positive() -> list[str]:
    """The positive parameters that take a prior. Thresholds do not, since they bound each other."""
    return [name for name in positive_parameters() if name != "threshold"]


@dataclass(frozen=True)
class Horseshoe:
    """The regularised horseshoe prior of Piironen and Vehtari (2017), for many associations.

    It draws small associations toward zero and leaves large ones nearly as they are. It acts on
    the standard scale, where an association is per standard deviation of its marker.

    Parameters
    ----------
    expected : float
        A guess at how many associations are far from zero. It must be less than their number.
    slab_scale, slab_df : float
        Large associations have about a Student's t prior with this scale and degrees of freedom.

    Examples
    --------
    >>> import jc_jax as jc
    >>> jc.Bayes(priors={"association": jc.Horseshoe(expected=2)}).describe()
    'Bayesian, with a horseshoe prior'
    """

    _: KW_ONLY
    expected: float = 1.0
    slab_scale: float = 2.0
    slab_df: float = 4.0

    def __post_init__(self) -> None:
        for name, given in asdict(self).items():
            object.__setattr__(self, name, _number(given, name, "Horseshoe"))

    def to_dict(self) -> dict[str, Any]:
        """The prior as JSON values."""
        return {"family": "Horseshoe", **asdict(self)}


@dataclass(frozen=True)
class Prior:
    """A distribution from `FAMILIES`, with its arguments, truncated to two limits."""

    family: str
    arguments: tuple[float, ...]
    low: float = -math.inf
    high: float = math.inf

    def to_dict(self) -> dict[str, Any]:
        """The prior as JSON values."""
        limits = {"low": self.low, "high": self.high}
        described = dict(zip(FAMILIES[self.family], self.arguments, strict=True))
        described |= {name: limit for name, limit in limits.items() if math.isfinite(limit)}
        return {"family": self.family, **described}


Priors = tuple[tuple[str, Prior | Horseshoe], ...]


def parameter_of(key: str) -> str:
    """The parameter in a key such as ``association[log(bili)]``."""
    return key.partition("[")[0]


def freeze(given: Any) -> Priors:
    """Check a mapping from rows of the table to priors, and make it a sorted tuple of pairs."""
    if isinstance(given, tuple) and all(isinstance(p, tuple) and len(p) == 2 for p in given):
        given = dict(given)
    if not isinstance(given, Mapping) or not all(isinstance(key, str) for key in given):
        raise DataError(
            "priors must be a dict whose keys are text, as in {'association': Normal(0, 1), "
            f"'slope[log(bili)]': Normal(0, 0.5)}}, not {quote(given)}."
        )
    priors = {key: _checked(key, _read(key, prior)) for key, prior in sorted(given.items())}
    shrunk = isinstance(priors.get("association"), Horseshoe)
    if shrunk and any(key.startswith("association[") for key in priors):
        raise DataError("A Horseshoe covers every association. Give no prior for a single one.")
    return tuple(priors.items())


def _read(key: str, given: Any) -> Prior | Horseshoe:
    """Make a prior from a NumPyro distribution or from a dict, and check its arguments."""
    if isinstance(given, Prior | Horseshoe):
        return given
    values = dict(given) if isinstance(given, Mapping) else _from_numpyro(given)
    family, owner = values.pop("family", None), f"the prior of {quote(key)}"
    if family == "Horseshoe" and set(values) <= set(asdict(Horseshoe())):
        return Horseshoe(**values)
    if not isinstance(family, str) or family not in FAMILIES:
        raise DataError(
            f"The prior of {quote(key)} is {quote(family)}. Use a Horseshoe, or one of NumPyro's "
            f"{listing(FAMILIES, len(FAMILIES), str)}, which may be truncated."
        )
    names = FAMILIES[family]
    if not set(names) <= set(values) <= {*names, "low", "high"}:
        raise DataError(f"{family} takes {listing(names)}, but {owner} has {listing(values)}.")
    numbers = {name: _number(value, name, owner) for name, value in values.items()}
    low = max(numbers.get("low", -math.inf), 0.0 if family in _POSITIVE_FAMILIES else -math.inf)
    if low >= (high := numbers.get("high", math.inf)):
        raise DataError(f"The limits of {owner} leave no room: {low:g} is not below {high:g}.")
    return Prior(family, tuple(numbers[name] for name in names), low, high)


def _from_numpyro(given: Any) -> dict[str, Any]:
    """A distribution's family and arguments. A subclass may differ, so it is not recognised."""
    family = type(given).__name__
    if not type(given).__module__.startswith("numpyro.distributions"):
        return {"family": f"{type(given).__module__}.{family}"}
    if family.endswith("TruncatedDistribution"):
        limits = {name: getattr(given, name, math.inf) for name in ("low", "high")}
        finite = {name: limit for name, limit in limits.items() if not np.isinf(limit).all()}
        return _from_numpyro(given.base_dist) | finite
    family = "LKJ" if family == "LKJCholesky" else family
    return {"family": family} | {name: getattr(given, name) for name in FAMILIES.get(family, ())}


def _number(given: Any, name: str, owner: str) -> float:
    """Check one argument of a prior. All but a location and the limits must be positive."""
    if getattr(given, "size", None) == 1:
        given = given.item()
    least = -1e100 if name in _SIGNED_ARGUMENTS else 1e-100
    is_real = isinstance(given, Real) and not isinstance(given, bool)
    if not (is_real and least <= given <= 1e100):
        kind = "finite" if name in _SIGNED_ARGUMENTS else "positive"
        raise DataError(f"The {name} of {owner} must be one {kind} number, not {quote(given)}.")
    return float(given)


def _checked(key: str, prior: Prior | Horseshoe) -> Prior | Horseshoe:
    """Refuse a key that takes no prior, and a prior that does not suit its key."""
    parameter, known = parameter_of(key), (*_SIGNED, *_positive(), "correlation")
    if parameter in ("threshold", "error_correlation"):
        raise DataError(
            f"{quote(key)} takes no prior of your own: its rows bound each other, and the default "
            "respects that. Leave it out."
        )
    if parameter not in known:
        raise DataError(
            f"priors has the unknown key {quote(key)}. Use one of {', '.join(known)}, or one row "
            "as fit.summary() names it, such as 'association[log(bili)]'."
        )
    if isinstance(prior, Horseshoe):
        if key != "association":
            raise DataError(f"A Horseshoe is a prior for 'association', not for {quote(key)}.")
    elif (parameter == "correlation" or prior.family == "LKJ") and (
        key != "correlation" or set(prior.to_dict()) != {"family", *FAMILIES["LKJ"]}
    ):
        raise DataError(
            "The correlations take one prior for all, as in {'correlation': LKJ(4, 2.0)} for four "
            f"random effects. {prior.family} cannot be the prior of {quote(key)}."
        )
    elif parameter in _positive() and prior.low < 0:
        raise DataError(
            f"{quote(key)} cannot be negative, but its prior can. Use HalfNormal, Exponential, "
            "Gamma, InverseGamma or LogNormal, or truncate the prior at zero."
        )
    return prior
