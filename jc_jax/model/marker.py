"""One marker's part of a model: its true path, its measurements and its associations."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace

from jc_jax.errors import DataError
from jc_jax.families import FAMILIES, Family
from jc_jax.guards.limits import MAX_ASSOCIATIONS, MAX_MARKERS
from jc_jax.guards.text import listing, quote
from jc_jax.model.association import Association
from jc_jax.model.covariate import Covariate, as_covariates, covariate_list, expressions
from jc_jax.model.expression import check_text
from jc_jax.model.options import (
    ADDED,
    as_tuple,
    check_choice,
    check_distinct,
    check_label,
    is_number,
)
from jc_jax.model.trend import MAX_TERMS, NAMED_TRENDS, Trend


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
    covariates : str, Covariate or a list of them
        Covariates that shift the marker's level. A `Covariate` may give one a shape.
    association : str, Association or a list of them
        How the path enters the hazard. Each gets a coefficient, in this order.
    trend : {"linear", "quadratic", "cubic"}, Polynomial, BrokenLine or NaturalSpline
        The shape of the path.
    trend_covariates : str or list of str
        Covariates that interact with time. List them in `covariates` too, for a main effect.
    label : str, optional
        What printed tables and plots call the marker. The tidy table keeps the expression.
    family : {"normal", "student", "binary", "ordinal", "poisson", "negative_binomial"}
        How a measurement scatters about the true path. For the last four, that path is the log
        odds or the log mean, and it enters the hazard on that scale.
    below, above : str, optional
        For a normal marker, a column or an expression that is true where the value is a limit of
        detection, and the measurement lies below or above it. A cell such as ``<0.5`` needs
        neither.
    visit_covariates : str or list of str
        Covariates that may differ between visits, and shift the measurement but not the true
        path, such as an assay or fasting.
    levels : list, optional
        For an ordinal or a binary marker, its values from the lowest. Numbers, yes/no and ordered
        categories need none.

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
    covariates: Sequence[str | Covariate] = ()
    association: str | Association | Sequence[str | Association] = "value"
    trend: str | Trend = "linear"
    trend_covariates: Sequence[str] = ()
    label: str | None = field(default=None, metadata=ADDED)
    family: str = field(default="normal", metadata=ADDED)
    below: str | None = field(default=None, metadata=ADDED)
    above: str | None = field(default=None, metadata=ADDED)
    visit_covariates: Sequence[str] = field(default=(), metadata=ADDED)
    levels: Sequence[str | float] | None = field(default=None, metadata=ADDED)

    def __post_init__(self) -> None:
        object.__setattr__(self, "expression", check_text(self.expression, "A marker"))
        for option in ("covariates", "trend_covariates", "visit_covariates"):
            listed = covariate_list(getattr(self, option), option, option == "covariates")
            object.__setattr__(self, option, listed)
        if changing := [c.expression for c in as_covariates(self.covariates) if c.over_time]:
            raise DataError(
                f"over_time belongs to the covariates of a hazard. To let {listing(changing)} "
                f"change the course of {quote(self.expression)}, use trend_covariates."
            )
        if not isinstance(self.trend, Trend):
            check_choice(self.trend, "trend", NAMED_TRENDS)
        self._check_random()
        self._check_association()
        check_label(self.label, self.expression)
        self._check_family()
        self._check_levels()
        self._check_shapes()

    def _check_family(self) -> None:
        """Check the family, and the options for limits of detection and visit covariates."""
        check_choice(self.family, "family", FAMILIES)
        for option in ("below", "above"):
            if getattr(self, option) is not None:
                check_text(getattr(self, option), f"The option {option}, which is true or false,")
        if self.has_limits and not self.distribution.is_normal:
            raise DataError(
                f"{quote(self.expression)} has family={quote(self.family)}, but only a normal "
                "marker takes below and above. Use family='normal', as with a logarithm."
            )
        if both := [name for name in self.visit_covariates if name in expressions(self.covariates)]:
            raise DataError(
                f"{listing(both)} cannot be among both the covariates and the visit_covariates of "
                f"{quote(self.expression)}. The first shift the true path, and the second only the "
                "measurement: keep one."
            )

    def _check_levels(self) -> None:
        """Check the levels of a category, and store them as a tuple of text and floats."""
        if self.levels is None:
            return
        if not self.distribution.has_levels:
            raise DataError(
                f"{quote(self.expression)} has levels, which need family='ordinal' or 'binary'."
            )
        levels = as_tuple(self.levels, "levels", self.distribution.max_levels)
        if len(levels) < 2 or not all(isinstance(item, str) or is_number(item) for item in levels):
            raise DataError(
                f"The levels of {quote(self.expression)} must be two or more names or numbers, as "
                f"in ['none', 'mild', 'severe'], not {quote(self.levels)}."
            )
        levels = tuple(str(item) if isinstance(item, str) else float(item) for item in levels)
        check_distinct(levels, "levels")
        object.__setattr__(self, "levels", levels)

    def _check_random(self) -> None:
        """Check which terms are random, and store a list of them as a tuple."""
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

    def _check_association(self) -> None:
        """Check the associations, and store a list of them as a tuple."""
        if not isinstance(self.association, str | Association):
            forms = as_tuple(self.association, "association", MAX_ASSOCIATIONS)
            object.__setattr__(self, "association", forms)
        if not self.associations:
            raise DataError(f"{quote(self.expression)} needs an association, such as 'value'.")
        check_distinct(self.associations, f"The association of {quote(self.expression)}")

    def _check_shapes(self) -> None:
        """Refuse a measured scale that the family lacks, and a line beside a curve that has one."""
        forms = self.associations
        if any(form.shape == "measured" for form in forms) and not self.distribution.inverse_link:
            raise DataError(
                f"The true path of {quote(self.expression)} is on the scale of its measurements "
                "already, so leave out shape='measured'. That is for a binary, an ordinal or a "
                "counted marker."
            )
        with_line = [(f.reading, f.interaction) for f in forms if f.shape != "measured"]
        for form in forms:
            is_repeated = with_line.count((form.reading, form.interaction)) > 1
            if is_repeated and form.is_curved and form.shape != "measured":
                raise DataError(
                    f"A shape includes the straight line, so {quote(self.expression)} has its "
                    f"{form.label} twice. Keep only the association with the shape."
                )

    def as_fitted(self, start: float, end: float) -> "Marker":
        """An equal marker whose trend remembers what follow-up of this span decides of it."""
        if isinstance(self.trend, str):
            return self
        return replace(self, trend=self.trend.as_fitted(start, end))

    @property
    def name(self) -> str:
        """What tables and plots call the marker: its label, or else its expression."""
        return self.label or self.expression

    @property
    def distribution(self) -> Family:
        """The `Family` that the option `family` names."""
        return FAMILIES[self.family]

    @property
    def has_limits(self) -> bool:
        """Whether `below` or `above` marks values that lie beyond a limit of detection."""
        return self.below is not None or self.above is not None

    @property
    def path(self) -> Trend:
        """The `Trend` that the option `trend` gives or names."""
        return NAMED_TRENDS[self.trend] if isinstance(self.trend, str) else self.trend

    @property
    def associations(self) -> tuple[Association, ...]:
        """Each `Association` that the option `association` gives or names."""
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
    def path_covariates(self) -> tuple[str, ...]:
        """Each distinct covariate of the marker's level and trend."""
        return tuple(dict.fromkeys([*expressions(self.covariates), *self.trend_covariates]))

    @property
    def all_covariates(self) -> tuple[str, ...]:
        """Each distinct covariate of its level and trend, and of its interactions."""
        interactions = [form.interaction for form in self.associations if form.interaction]
        return tuple(dict.fromkeys([*self.path_covariates, *interactions]))


def refuse_unless_normal(markers: Sequence[Marker], who: str, remedy: str) -> None:
    """Refuse a marker that is not normal, or that has limits or visit covariates.

    The message begins with `who`, the method that cannot take it, and ends with `remedy`.
    """
    for marker in markers:
        given = [name for name in ("below", "above", "visit_covariates") if getattr(marker, name)]
        if not marker.distribution.is_normal:
            given.append(f"family={quote(marker.family)}")
        if given:
            raise DataError(
                f"{who} takes plain normal markers, but {quote(marker.expression)} has "
                f"{listing(given, show=str)}. {remedy}"
            )


def marker_list(given: object) -> tuple[Marker, ...]:
    """Check one marker or several, each a `Marker` or an expression, and give them as a tuple."""
    items = as_tuple(given, "markers", MAX_MARKERS)
    markers = tuple(item if isinstance(item, Marker) else Marker(item) for item in items)
    if not markers:
        raise DataError("A model needs at least one marker, as in markers=['log(bili)'].")
    check_distinct((marker.expression for marker in markers), "markers")
    check_distinct((marker.name for marker in markers), "The labelling of the markers")
    return markers
