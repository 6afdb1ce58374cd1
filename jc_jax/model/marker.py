"""One marker's part of a model."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field

from jc_jax.errors import DataError
from jc_jax.limits import MAX_ASSOCIATIONS, MAX_MARKERS
from jc_jax.model.association import Association
from jc_jax.model.expression import check_text
from jc_jax.model.options import ADDED, as_tuple, check_choice, check_distinct, covariate_list
from jc_jax.model.trend import MAX_TERMS, NAMED_TRENDS, Trend
from jc_jax.text import listing, quote

_LONGEST_LABEL = 200


@dataclass(frozen=True)
class Marker:
    """A measured quantity, the shape of its true path, and how that path enters the hazard.

    Parameters
    ----------
    expression : str
        A column of the visits, or an expression such as ``"log(bili)"``.
    random : {"slope", "intercept", "all"} or list of str
        What differs between subjects: the intercept and the slope, the intercept alone, every
        term of the trend, or the terms listed, which must include ``"intercept"``.
    covariates : str or list of str
        Covariates that shift the marker's level.
    association : str, Association or a list of them
        How the path enters the hazard. Each gets a coefficient, in this order.
    trend : {"linear", "quadratic", "cubic"}, Polynomial, BrokenLine or NaturalSpline
        The shape of the path.
    trend_covariates : str or list of str
        Covariates that interact with time. List them in `covariates` too, for a main effect.
    label : str, optional
        What printed tables and plots call the marker. The tidy table keeps the expression.

    Examples
    --------
    >>> import jc_jax as jc
    >>> marker = jc.Marker("log(bili)", trend="quadratic", association=["value", "slope"])
    >>> [marker.path.terms[term] for term in marker.random_terms]
    ['intercept', 'slope']
    """

    expression: str
    _: KW_ONLY
    random: str | Sequence[str] = "slope"
    covariates: Sequence[str] = ()
    association: str | Association | Sequence[str | Association] = "value"
    trend: str | Trend = "linear"
    trend_covariates: Sequence[str] = ()
    label: str | None = field(default=None, metadata=ADDED)

    def __post_init__(self) -> None:
        object.__setattr__(self, "expression", check_text(self.expression, "A marker"))
        for option in ("covariates", "trend_covariates"):
            object.__setattr__(self, option, covariate_list(getattr(self, option), option))
        if not isinstance(self.trend, Trend):
            check_choice(self.trend, "trend", NAMED_TRENDS)
        self._settle_random()
        self._settle_association()
        self._check_label()

    def _check_label(self) -> None:
        if self.label is not None and not (
            isinstance(self.label, str) and self.label.strip() and len(self.label) <= _LONGEST_LABEL
        ):
            raise DataError(
                f"The label of {quote(self.expression)} must be text of 1 to {_LONGEST_LABEL} "
                f"characters, such as 'Albumin (g/dl)', not {quote(self.label)}."
            )

    def _settle_random(self) -> None:
        if isinstance(self.random, str):
            check_choice(self.random, "random", ("slope", "intercept", "all"))
            return
        terms = as_tuple(self.random, "random", MAX_TERMS)
        for term in terms:
            check_choice(term, "random term", self.path.terms)
        check_distinct(terms, "random")
        if "intercept" not in terms:
            raise DataError(
                f"The random terms of {quote(self.expression)} must include 'intercept'. "
                f"Its trend has {listing(self.path.terms, MAX_TERMS)}."
            )
        object.__setattr__(self, "random", terms)

    def _settle_association(self) -> None:
        if not isinstance(self.association, str | Association):
            forms = as_tuple(self.association, "association", MAX_ASSOCIATIONS)
            object.__setattr__(self, "association", forms)
        if not self.associations:
            raise DataError(f"{quote(self.expression)} needs an association, such as 'value'.")
        check_distinct(self.associations, f"The association of {quote(self.expression)}")

    @property
    def name(self) -> str:
        """The label, or else the expression."""
        return self.label or self.expression

    @property
    def path(self) -> Trend:
        """The trend, as an object."""
        return NAMED_TRENDS[self.trend] if isinstance(self.trend, str) else self.trend

    @property
    def associations(self) -> tuple[Association, ...]:
        """Each association, as an object."""
        given = self.association
        forms = (given,) if isinstance(given, str | Association) else given
        return tuple(form if isinstance(form, Association) else Association(form) for form in forms)

    @property
    def random_terms(self) -> tuple[int, ...]:
        """The positions in ``path.terms`` of the terms that differ between subjects."""
        terms = self.path.terms
        if isinstance(self.random, str):
            return tuple(range({"intercept": 1, "slope": 2, "all": len(terms)}[self.random]))
        return tuple(sorted(terms.index(term) for term in self.random))

    @property
    def all_covariates(self) -> tuple[str, ...]:
        """Each distinct covariate of the marker's level, trend and associations."""
        interactions = [form.interaction for form in self.associations if form.interaction]
        return tuple(dict.fromkeys([*self.covariates, *self.trend_covariates, *interactions]))


def marker_list(given: object) -> tuple[Marker, ...]:
    """Freeze one marker or several, each a `Marker` or an expression."""
    items = as_tuple(given, "markers", MAX_MARKERS)
    markers = tuple(item if isinstance(item, Marker) else Marker(item) for item in items)
    if not markers:
        raise DataError("A model needs at least one marker, as in markers=['log(bili)'].")
    check_distinct((marker.expression for marker in markers), "markers")
    check_distinct((marker.name for marker in markers), "The labelling of the markers")
    return markers
