"""The options of a penalty on the associations."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from jc_jax.errors import DataError
from jc_jax.guards.numbers import whole_number
from jc_jax.guards.text import quote
from jc_jax.model.options import is_number

_NAMED = {"ridge": 0.0, "lasso": 1.0}
_STRONGEST = 1e9


@dataclass(frozen=True)
class Penalty:
    """Shrink the associations toward zero, for many markers or few events.

    With β an association per SD of what it multiplies, the log-likelihood loses
    ``strength · Σ [mixture·|β| + (1 − mixture)·β²/2]``. Nothing else is penalised.

    Parameters
    ----------
    mixture : float
        From 0, the ridge, which keeps every marker, to 1, the lasso, which selects some.
    strength : float, optional
        The default is chosen by cross-validation. Zero gives the fit with no penalty.
    folds : int
        The folds of that cross-validation.
    resamples : int
        The resamples over which it is counted how often each association is selected. The ridge
        selects nothing, and takes none.

    Examples
    --------
    >>> import jc_jax as jc
    >>> jc.Exact(penalty=jc.Penalty(mixture=0.5, strength=4)).describe()
    'exact likelihood, with an elastic net penalty'
    """

    mixture: float = 1.0
    strength: float | None = None
    _: KW_ONLY
    folds: int = 5
    resamples: int = 100

    def __post_init__(self) -> None:
        if not (is_number(self.mixture) and 0 <= self.mixture <= 1):
            raise DataError(
                f"mixture must be from 0, the ridge, to 1, the lasso, not {quote(self.mixture)}."
            )
        if self.strength is not None and not (
            is_number(self.strength) and 0 <= self.strength <= _STRONGEST
        ):
            raise DataError(
                f"strength must be from 0 to {_STRONGEST:g}, not {quote(self.strength)}. Leave it "
                "out to have it chosen from the data."
            )
        vars(self).update(
            mixture=float(self.mixture),
            strength=None if self.strength is None else float(self.strength),
            folds=whole_number(self.folds, "folds", 2, 100),
            resamples=whole_number(self.resamples, "resamples", 0, 10**4),
        )

    @property
    def kind(self) -> str:
        """The penalty's usual name: ridge, lasso or elastic net."""
        return {mixture: name for name, mixture in _NAMED.items()}.get(self.mixture, "elastic net")

    def explain(self) -> str:
        """A few sentences for the methods section of a paper."""
        mixed = f" (mixture {self.mixture:g})" * (self.kind not in _NAMED)
        strength = (
            f"Its strength was the greatest within one standard error of the best, in {self.folds}-"
            "fold cross-validation of the likelihood of the events given the markers, whose own "
            "model was held at its fit with no association."
            if self.strength is None
            else f"Its strength was fixed at {self.strength:g}."
        )
        return (
            f"The associations had the {self.kind} penalty{mixed}, each per standard deviation of "
            f"the true path between subjects. {strength}"
        )


def as_penalty(given: Any) -> Penalty | None:
    """Make a `Penalty` from its name, or from the values that a saved fit or a flag holds."""
    if given is None or isinstance(given, Penalty):
        return given
    if isinstance(given, str) and given in _NAMED:
        return Penalty(_NAMED[given])
    if isinstance(given, dict) and set(given) <= set(vars(Penalty())):
        return Penalty(**given)
    raise DataError(
        "penalty must be 'ridge', 'lasso' or a Penalty, as in Penalty(mixture=0.5, strength=4), "
        f"not {quote(given)}."
    )
