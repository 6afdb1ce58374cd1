"""The description of a whole joint model, and the checks that its options fit together."""

import datetime
import os
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from itertools import compress, pairwise
from operator import not_
from typing import Any, Self

from jc_jax.errors import DataError
from jc_jax.guards.limits import MAX_FACTORS, MAX_INTERVALS
from jc_jax.guards.numbers import is_whole, whole_number
from jc_jax.guards.text import listing, quote
from jc_jax.links import LINKS
from jc_jax.model import file, options
from jc_jax.model.association import Association
from jc_jax.model.causes import Cause, Causes, about_cause
from jc_jax.model.covariate import Covariate, as_covariates, covariate_list, expressions, labels_of
from jc_jax.model.curves import TimeCurve
from jc_jax.model.expression import check_text
from jc_jax.model.marker import Marker, marker_list
from jc_jax.model.options import ADDED, as_tuple, check_choice, is_number
from jc_jax.model.panel import Panel


@dataclass(frozen=True, init=False)
class Description:
    """The options of a `JointModel`, which documents them, without its methods for data.

    This is all that the layers below `JointModel` know of a model.
    """

    markers: tuple[Marker, ...]
    _: KW_ONLY
    id: str
    time: str
    event_time: str
    event: str | Causes
    grid: tuple[float, ...] | int | None = None
    covariates: tuple[str | Covariate, ...] = ()
    baseline: str | tuple[int | str, ...] | TimeCurve = "interval"
    link: str | None = "probit"
    time_varying: tuple[str | Covariate, ...] = ()
    origin: str | None = None
    unit: str | None = None
    censored_inside: str = field(default="partial", metadata=ADDED)
    entry: str | None = field(default=None, metadata=ADDED)
    truncation: str = field(default="marginal", metadata=ADDED)
    event_after: str | None = field(default=None, metadata=ADDED)
    strata: str | None = field(default=None, metadata=ADDED)
    weights: str | None = field(default=None, metadata=ADDED)
    cluster: str | None = field(default=None, metadata=ADDED)
    errors: str = field(default="independent", metadata=ADDED)
    factors: int | str | None = field(default=None, metadata=ADDED)
    at_event: str = field(default="used", metadata=ADDED)

    # Written out because it accepts wider types than the fields hold.
    def __init__(
        self,
        markers: str | Marker | Sequence[str | Marker],
        *,
        id: str,
        time: str,
        event_time: str,
        event: str | Mapping[str, str | Cause],
        grid: Sequence[float] | int | None = None,
        covariates: str | Covariate | Sequence[str | Covariate] = (),
        baseline: str | Sequence[int | str] | TimeCurve | None = None,
        link: str | None = None,
        time_varying: str | Covariate | Sequence[str | Covariate] = (),
        origin: str | datetime.date | None = None,
        unit: str | None = None,
        censored_inside: str = "partial",
        entry: str | None = None,
        truncation: str = "marginal",
        event_after: str | None = None,
        strata: str | None = None,
        weights: str | None = None,
        cluster: str | None = None,
        errors: str = "independent",
        factors: int | str | None = None,
        at_event: str = "used",
    ) -> None:
        causes = Causes(event) if isinstance(event, Mapping) else None
        if grid is not None:
            if link is None:
                link = "cloglog" if causes and len(causes) > 1 else "probit"
            check_choice(link, "link", LINKS)
        check_choice(truncation, "truncation", ("marginal", "conditional"))
        check_choice(censored_inside, "censored_inside", ("partial", "dropped"))
        check_choice(at_event, "at_event", ("used", "dropped"))
        vars(self).update(
            markers=marker_list(markers),
            id=check_text(id, "id"),
            time=check_text(time, "time"),
            event_time=check_text(event_time, "event_time"),
            event=causes or check_text(event, "event"),
            grid=None if grid is None else _grid(grid),
            covariates=covariate_list(covariates, "covariates", has_options=True),
            baseline=_continuous_baseline(baseline) if grid is None else _grid_baseline(baseline),
            link=link,
            time_varying=covariate_list(time_varying, "time_varying", has_options=True),
            origin=options.check_origin(origin, unit),
            unit=unit,
            censored_inside=censored_inside,
            truncation=truncation,
            errors=errors,
            factors=_factors(factors),
            at_event=at_event,
            entry=_optional_text(entry, "entry"),
            event_after=_optional_text(event_after, "event_after"),
            strata=_optional_text(strata, "strata"),
            weights=_optional_text(weights, "weights"),
            cluster=_optional_text(cluster, "cluster"),
        )
        self._check_time_scale()
        self._check_causes()
        self._check_errors()
        self._check_products()
        if truncation != "marginal" and entry is None:
            raise DataError("truncation says how to treat delayed entry. Give entry too.")
        if both := [name for name in self.varying_covariates if name in self.constant_covariates]:
            raise DataError(
                f"{listing(both)} cannot be both time_varying and a constant covariate. "
                "For the value at entry, give the table a column of its own."
            )

    def _check_time_scale(self) -> None:
        """Refuse the options of a grid in continuous time, and the reverse."""
        forms = [form for marker in self.markers for form in marker.associations]
        if self.grid is None:
            if self.link:
                raise DataError(
                    "A link belongs to a grid. With none the hazard is proportional: leave link "
                    "out, or give a grid."
                )
            if self.censored_inside != "partial":
                raise DataError(
                    "censored_inside belongs to a grid. With none, all of follow-up counts: leave "
                    "it out."
                )
            if any(form.by_interval for form in forms):
                raise DataError(
                    "by_interval needs a grid. With none, use "
                    "Association(over_time=Piecewise([2, 5]))."
                )
            return
        self.baseline_groups(self.grid if isinstance(self.grid, int) else len(self.grid) - 1)
        if self.event_after:
            raise DataError("event_after needs continuous time. Leave grid out.")
        if any(form.over_time for form in forms):
            raise DataError(
                "over_time needs continuous time. Leave grid out, or use by_interval=True."
            )

    def _check_causes(self) -> None:
        """Refuse options that competing causes cannot have, and a cause that is not valid alone."""
        if not self.competes:
            if any(cause != Cause(cause.expression) for cause in self.causes.values()):
                raise DataError(
                    "A single cause has the model's markers, covariates and baseline. Give them to "
                    "JointModel, and a plain expression as the event."
                )
            return
        if self.link is not None and not LINKS[self.link].ratio:
            raise DataError(
                f"Competing causes cannot have link={quote(self.link)}: their chances could add up "
                "to more than one. Use 'cloglog' or 'logit', or leave grid out."
            )
        if self.event_after:
            raise DataError(
                "event_after cannot be combined with competing causes. Leave it out and use a grid "
                "whose intervals are about as long as the windows."
            )
        known = dict.fromkeys(marker.expression for marker in self.markers)
        for name, cause in self.causes.items():
            unknown = [text for text in cause.markers or () if text not in known]
            if unknown and not self.has_panel:
                fault = f"the model has no marker {listing(unknown)}. It has {listing(known, 10)}."
                raise DataError(about_cause(name, fault))
            try:
                self.of_cause(name)
            except DataError as error:
                raise DataError(about_cause(name, str(error))) from None
        if all(cause.markers == () for cause in self.causes.values()):
            raise DataError("No cause has a marker in its hazard. Give one of them at least one.")

    def _check_errors(self) -> None:
        """Refuse correlated errors with factors, with limits, or without two normal markers."""
        check_choice(self.errors, "errors", ("independent", "correlated"))
        if self.errors == "correlated" and self.factors:
            raise DataError(
                "errors='correlated' has a parameter for each pair of markers, which factors are "
                "there to avoid. Leave one of the two out."
            )
        if self.errors == "correlated" and len(self.correlated) < 2 and not self.has_panel:
            raise DataError(
                "errors='correlated' joins the errors of normal markers at one visit, and needs "
                "two or more such markers. Leave it out."
            )
        refuse_correlated_limits(
            [self.markers[p] for p in self.correlated if self.markers[p].has_limits]
        )

    def _check_products(self) -> None:
        """Refuse what a product with another marker or a time-varying covariate cannot have."""
        for marker in self.markers:
            for form in filter(self.is_product, marker.associations):
                product = f"The product of {quote(marker.expression)} and {quote(form.interaction)}"
                if form.interaction == marker.expression and form.reading == Association():
                    raise DataError(f"{product} is a square. Use Association(shape='quadratic').")
                if form.is_curved or form.shared or form.deviation_only:
                    raise DataError(
                        f"{product} takes no shape, is not shared, and has no random_intercept or "
                        "random_slope. Multiply a plain form, such as 'value'."
                    )

    def is_product(self, association: Association) -> bool:
        """Whether an association is multiplied by a marker or by a time-varying covariate."""
        text = association.interaction
        return text is not None and (text in self.varying_covariates or text in self._marker_names)

    @property
    def _marker_names(self) -> set[str]:
        return {marker.expression for marker in self.markers}

    @property
    def nonlinear_associations(self) -> list[tuple[Marker, Association]]:
        """The associations that have a shape or are products, each with its marker."""
        pairs = ((marker, form) for marker in self.markers for form in marker.associations)
        return [(m, form) for m, form in pairs if form.is_curved or self.is_product(form)]

    @property
    def is_beyond_lines(self) -> bool:
        """Whether it has a shape, a product, a change or a window, or a covariate over time."""
        forms = (form for marker in self.markers for form in marker.associations)
        return (
            bool(self.nonlinear_associations)
            or any(form.window or form.form == "change" for form in forms)
            or any(c.is_curved or c.over_time for c in self.listed_covariates)
        )

    @property
    def listed_covariates(self) -> tuple[Covariate, ...]:
        """Each distinct covariate, with its options, of any hazard or of any marker's level."""
        lists = [self.covariates, self.time_varying, *(m.covariates for m in self.markers)]
        lists += [cause.covariates or () for cause in self.causes.values()]
        return as_covariates(dict.fromkeys(item for listed in lists for item in listed))

    @property
    def covariate_labels(self) -> dict[str, str]:
        """The label of each covariate that has one, by its expression."""
        return labels_of(self.listed_covariates)

    @property
    def has_panel(self) -> bool:
        """Whether some marker is a `Panel`, which the data have yet to turn into single markers."""
        return any(isinstance(marker, Panel) for marker in self.markers)

    @property
    def correlated(self) -> tuple[int, ...]:
        """The positions of the markers whose errors at one visit are correlated."""
        normal = (p for p, marker in enumerate(self.markers) if marker.distribution.is_normal)
        return tuple(normal) if self.errors == "correlated" else ()

    @property
    def causes(self) -> dict[str, Cause]:
        """Each cause by its name, in order. A plain event is one cause, whose name is empty."""
        given = {"": self.event} if isinstance(self.event, str) else self.event
        return {
            name: Cause(cause) if isinstance(cause, str) else cause for name, cause in given.items()
        }

    @property
    def is_continuous(self) -> bool:
        """Whether the hazard is in continuous time, and not in the intervals of a grid."""
        return self.grid is None

    @property
    def competes(self) -> bool:
        """Whether there are two or more causes."""
        return isinstance(self.event, Causes) and len(self.event) > 1

    def of_cause(self, name: str) -> "Description":
        """The model of one cause's hazard, in which the other causes count as censoring.

        It keeps all the markers, even those that do not enter this hazard.
        """
        cause = self.causes[name]
        values = {field.name: getattr(self, field.name) for field in fields(Description)}
        values |= {"event": cause.expression, "baseline": cause.baseline or self.baseline}
        if (listed := cause.covariates) is not None:
            varies = [text in self.varying_covariates for text in expressions(listed)]
            values["time_varying"] = list(compress(listed, varies))
            values["covariates"] = list(compress(listed, map(not_, varies)))
        return Description(**values)

    def with_only(self, marker: Marker) -> Self:
        """The model with this marker alone, which enters the same hazards as in the whole model."""
        others = self._marker_names - {marker.expression}
        if partners := [f.interaction for f in marker.associations if f.interaction in others]:
            raise DataError(
                f"A screen cannot fit {quote(marker.expression)} alone, as it is multiplied by "
                f"{listing(partners)}. Leave that interaction out."
            )
        alone: dict[str, Any] = {"markers": (marker,), "factors": None, "errors": "independent"}
        if not self.competes:
            return replace(self, **alone)
        causes = {
            name: replace(cause, markers=[marker.expression] * (marker.expression in cause.markers))
            if cause.markers is not None
            else cause
            for name, cause in self.causes.items()
        }
        if all(cause.markers == () for cause in causes.values()):
            raise DataError(
                f"A screen cannot fit {quote(marker.expression)} alone, as it enters no cause's "
                "hazard. Add it to the markers of a cause, or take it out of the model."
            )
        return replace(self, **alone, event=Causes(causes))

    def from_interval(self, first: int) -> Self:
        """The model without the intervals before `first`, and without their baselines' labels.

        The grid must be a list of times, not a number of intervals.
        """
        assert isinstance(self.grid, tuple)

        def shortened(baseline: Any) -> Any:
            return baseline[first:] if isinstance(baseline, tuple) else baseline

        def later(cause: str | Cause) -> str | Cause:
            if isinstance(cause, str):
                return cause
            return replace(cause, baseline=shortened(cause.baseline))

        event = self.event
        if isinstance(event, Causes):
            event = Causes({name: later(cause) for name, cause in event.items()})
        return replace(self, grid=self.grid[first:], baseline=shortened(self.baseline), event=event)

    def cause_position(self, name: object) -> int:
        """The position among the causes of one that the user names. Any other name is refused."""
        if not isinstance(self.event, Causes):
            raise DataError(f"The model has one event and no cause {quote(name)}. Leave cause out.")
        check_choice(name, "cause", self.event)
        return list(self.event).index(str(name))

    @property
    def hazard_covariates(self) -> tuple[str, ...]:
        """Each distinct time-constant covariate in the hazard of any cause."""
        listed = [
            text
            for cause in self.causes.values()
            for text in expressions(
                self.covariates if cause.covariates is None else cause.covariates
            )
            if cause.covariates is None or text not in self.varying_covariates
        ]
        return tuple(dict.fromkeys(listed))

    @property
    def varying_covariates(self) -> tuple[str, ...]:
        """The expression of each time-varying covariate."""
        return expressions(self.time_varying)

    @property
    def is_marginal(self) -> bool:
        """Whether entry is delayed, and the likelihood is divided by the chance of reaching it."""
        return self.entry is not None and self.truncation == "marginal"

    @property
    def constant_covariates(self) -> tuple[str, ...]:
        """Each distinct time-constant covariate: the hazard's, then each marker's."""
        changing = {*self.varying_covariates, *self._marker_names}
        of_markers = [
            name
            for marker in self.markers
            for name in marker.all_covariates
            if name not in changing or name in marker.path_covariates
        ]
        return tuple(dict.fromkeys([*self.hazard_covariates, *of_markers]))

    def baseline_groups(self, intervals: int) -> tuple[int, ...]:
        """For each interval, the number of the baseline that it uses.

        Baselines are numbered from 0, in the order in which their labels first appear.
        """
        if not isinstance(self.baseline, tuple):
            return tuple(range(intervals)) if self.baseline == "interval" else (0,) * intervals
        if len(self.baseline) != intervals:
            raise DataError(
                f"baseline has {len(self.baseline)} labels, but the grid has {intervals} "
                "intervals. Give one label for each interval."
            )
        distinct = list(dict.fromkeys(self.baseline))
        return tuple(distinct.index(label) for label in self.baseline)

    def to_dict(self) -> dict[str, Any]:
        """Describe the model in plain JSON values, which `from_dict` reads back.

        Examples
        --------
        >>> import jc_jax as jc
        >>> model = jc.JointModel("bili", id="id", time="day", event_time="futime", event="dead")
        >>> model.to_dict()["markers"][0]["expression"]
        'bili'
        """
        return file.to_plain(self)

    @classmethod
    def from_dict(cls, description: Mapping[str, Any]) -> Self:
        """Build a model from plain values, keyed as the constructor is.

        Examples
        --------
        >>> import jc_jax as jc
        >>> columns = {"id": "id", "time": "day", "event_time": "futime", "event": "status > 0"}
        >>> model = jc.JointModel.from_dict({"markers": ["bili"], "grid": 4, **columns})
        >>> jc.JointModel.from_dict(model.to_dict()) == model
        True
        """
        return cls(**file.model_arguments(cls, description))

    @classmethod
    def from_toml(cls, path: str | os.PathLike[str]) -> Self:
        """Read a model file, whose keys are those of the constructor.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> import jc_jax as jc
        >>> text = '''
        ... markers = ["log(bili)", {expression = "albumin", random = "intercept"}]
        ... id = "id"
        ... time = "day"
        ... event_time = "futime"
        ... event = "status > 0"
        ... grid = [0, 365, 730]
        ... '''
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "model.toml")
        ...     _ = path.write_text(text)
        ...     jc.JointModel.from_toml(path).grid
        (0.0, 365.0, 730.0)
        """
        description = file.read_toml(path)
        try:
            return cls.from_dict(description)
        except DataError as error:
            raise DataError(f"In the model file {quote(os.fspath(path))}: {error}") from None


def refuse_correlated_limits(censored: Sequence[Marker]) -> None:
    """Refuse correlated errors for any of these markers, which have values beyond a limit.

    Two such values at one visit would need a bivariate normal probability at each quadrature node.
    """
    if censored:
        raise DataError(
            "errors='correlated' cannot be combined with the values beyond a limit of "
            f"{listing([marker.expression for marker in censored])}. Leave errors out: with many "
            "such values, the limit matters more."
        )


def _optional_text(given: object, option: str) -> str | None:
    return None if given is None else check_text(given, option)


def _factors(given: object) -> int | str | None:
    """Check the option `factors`: None, "auto" or a whole number."""
    if given is None or (isinstance(given, str) and given == "auto"):
        return given
    return whole_number(given, "factors, unless it is 'auto',", 1, MAX_FACTORS)


def _grid(given: object) -> tuple[float, ...] | int:
    """Check a grid: a number of intervals, or the increasing times that bound them."""
    if is_whole(given):
        if not 1 <= int(given) <= MAX_INTERVALS:
            raise DataError(
                f"grid must be 1 to {MAX_INTERVALS} intervals, or a list of times, "
                f"not {quote(given)}."
            )
        return int(given)
    points = as_tuple(given, "grid", MAX_INTERVALS + 1)
    if len(points) < 2 or not all(map(is_number, points)):
        raise DataError(
            "grid must be two or more finite times, as in [0, 1, 2], or a whole number of "
            f"intervals, not {quote(given)}."
        )
    grid = tuple(float(point) + 0.0 for point in points)  # adding zero turns −0.0 into 0.0
    # Points closer than this would be confused by the tolerance with which times are compared.
    least = 1e-8 * (max(grid) - min(grid))
    for earlier, later in pairwise(grid):
        if later - earlier <= least:
            raise DataError(
                f"grid must increase, but {later:g} follows {earlier:g}. "
                "Sort its times and list each once."
            )
    return grid


def _continuous_baseline(given: object) -> str | TimeCurve:
    """Check the baseline of a model in continuous time. The default is a spline."""
    if given is None or isinstance(given, TimeCurve):
        return given or "spline"
    if not isinstance(given, str) or given not in ("spline", "weibull", "constant"):
        raise DataError(
            f"With no grid, baseline must be 'spline', 'weibull', 'constant', Piecewise([2, 5]) "
            f"or Spline([2, 5]), not {quote(given)}. For a baseline by interval, give a grid."
        )
    return given


def _grid_baseline(given: object) -> str | tuple[int | str, ...]:
    """Check the baseline of a model on a grid. The default is one for each interval."""
    if given is None:
        return "interval"
    if isinstance(given, TimeCurve) or (isinstance(given, str) and given in ("spline", "weibull")):
        raise DataError(
            f"The baseline {quote(given)} needs continuous time. Leave grid out, or use "
            "'interval' or 'constant'."
        )
    if isinstance(given, str):
        check_choice(given, "baseline", ("interval", "constant"))
        return given
    labels = as_tuple(given, "baseline", MAX_INTERVALS)
    if not all(isinstance(label, str) or (is_number(label) and label % 1 == 0) for label in labels):
        raise DataError(
            "baseline must be 'interval', 'constant', or a whole number or a name for each "
            f"interval, as in [0, 0, 1, 2], not {quote(given)}."
        )
    return tuple(str(label) if isinstance(label, str) else int(label) for label in labels)
