"""The description of a joint model."""

import datetime
import os
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from itertools import pairwise
from numbers import Integral
from typing import Any, Self

from jc_jax.errors import DataError
from jc_jax.guards.limits import MAX_FACTORS, MAX_INTERVALS
from jc_jax.guards.text import listing, quote
from jc_jax.links import LINKS
from jc_jax.model import file
from jc_jax.model.causes import Cause, Causes, about
from jc_jax.model.curves import Curve
from jc_jax.model.expression import check_text
from jc_jax.model.marker import Marker, marker_list
from jc_jax.model.options import (
    ADDED,
    as_tuple,
    check_choice,
    check_origin,
    covariate_list,
    is_time,
    whole_number,
)
from jc_jax.model.panel import Panel


@dataclass(frozen=True, init=False)
class Description:
    """What `JointModel` holds, and all that the layers below it know of a model."""

    markers: tuple[Marker, ...]
    _: KW_ONLY
    id: str
    time: str
    event_time: str
    event: str | Causes
    grid: tuple[float, ...] | int | None = None
    covariates: tuple[str, ...] = ()
    baseline: str | tuple[int | str, ...] | Curve = "interval"
    link: str | None = "probit"
    time_varying: tuple[str, ...] = ()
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
        covariates: Sequence[str] = (),
        baseline: str | Sequence[int | str] | Curve | None = None,
        link: str | None = None,
        time_varying: Sequence[str] = (),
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
            usual = "cloglog" if causes and len(causes) > 1 else "probit"
            link = usual if link is None else link
            check_choice(link, "link", LINKS)
        check_choice(truncation, "truncation", ("marginal", "conditional"))
        columns = {"entry": entry, "event_after": event_after, "strata": strata}
        columns |= {"weights": weights, "cluster": cluster}
        check_choice(censored_inside, "censored_inside", ("partial", "dropped"))
        check_choice(at_event, "at_event", ("used", "dropped"))
        vars(self).update(
            markers=marker_list(markers),
            id=check_text(id, "id"),
            time=check_text(time, "time"),
            event_time=check_text(event_time, "event_time"),
            event=causes or check_text(event, "event"),
            grid=None if grid is None else _grid(grid),
            covariates=covariate_list(covariates, "covariates"),
            baseline=_continuous_baseline(baseline) if grid is None else _baseline(baseline),
            link=link,
            time_varying=covariate_list(time_varying, "time_varying"),
            origin=check_origin(origin, unit),
            unit=unit,
            censored_inside=censored_inside,
            truncation=truncation,
            errors=errors,
            factors=_factors(factors),
            at_event=at_event,
            **{
                name: None if text is None else check_text(text, name)
                for name, text in columns.items()
            },
        )
        self._check_time_scale()
        self._check_causes()
        self._check_errors()
        if truncation != "marginal" and entry is None:
            raise DataError("truncation says how to treat delayed entry. Give entry too.")
        if both := [name for name in self.time_varying if name in self.constant_covariates]:
            raise DataError(
                f"{listing(both)} cannot be both time_varying and a constant covariate. "
                "For the value at entry, give the table a column of its own."
            )

    def _check_time_scale(self) -> None:
        """Refuse what belongs to a grid if there is none, and to continuous time if there is."""
        forms = [form for marker in self.markers for form in marker.associations]
        if self.grid is None:
            misplaced = {
                "A link belongs to a grid. With none the hazard is proportional: leave link out, "
                "or give a grid.": self.link,
                "censored_inside belongs to a grid. With none, all of follow-up counts: leave it "
                "out.": self.censored_inside != "partial",
                "by_interval needs a grid. With none, use Association(over_time=Piecewise([2, "
                "5])).": any(form.by_interval for form in forms),
            }
        else:
            self.baseline_groups(self.grid if isinstance(self.grid, int) else len(self.grid) - 1)
            misplaced = {
                "event_after needs continuous time. Leave grid out.": self.event_after,
                "over_time needs continuous time. Leave grid out, or use by_interval=True.": any(
                    form.over_time for form in forms
                ),
            }
        if faults := [message for message, given in misplaced.items() if given]:
            raise DataError(faults[0])

    def _check_causes(self) -> None:
        """Refuse what competing causes cannot have, and any part that the model lacks."""
        if not self.competes:
            if any(own != Cause(own.expression) for own in self.causes.values()):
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
                raise DataError(about(name, fault))
            try:
                self.of_cause(name)
            except DataError as error:
                raise DataError(about(name, str(error))) from None
        if all(cause.markers == () for cause in self.causes.values()):
            raise DataError("No cause has a marker in its hazard. Give one of them at least one.")

    def _check_errors(self) -> None:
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

    @property
    def has_panel(self) -> bool:
        """Whether the data have yet to settle some of the markers."""
        return any(isinstance(marker, Panel) for marker in self.markers)

    @property
    def correlated(self) -> tuple[int, ...]:
        """The positions of the markers whose errors at one visit are correlated."""
        normal = (p for p, marker in enumerate(self.markers) if marker.family == "normal")
        return tuple(normal) if self.errors == "correlated" else ()

    @property
    def causes(self) -> dict[str, Cause]:
        """Each cause by its name, in order. A plain event is one cause, whose name is empty."""
        given = {"": self.event} if isinstance(self.event, str) else self.event
        return {name: own if isinstance(own, Cause) else Cause(own) for name, own in given.items()}

    @property
    def is_continuous(self) -> bool:
        """Whether the hazard is in continuous time, and not in the intervals of a grid."""
        return self.grid is None

    @property
    def competes(self) -> bool:
        """Whether there are two or more causes."""
        return isinstance(self.event, Causes) and len(self.event) > 1

    def of_cause(self, name: str) -> "Description":
        """The model of one cause's hazard, to which the others are censoring. All markers stay."""
        cause = self.causes[name]
        own = {field.name: getattr(self, field.name) for field in fields(Description)}
        own |= {"event": cause.expression, "baseline": cause.baseline or self.baseline}
        if cause.covariates is not None:
            own["time_varying"] = [text for text in cause.covariates if text in self.time_varying]
            own["covariates"] = [text for text in cause.covariates if text not in self.time_varying]
        return Description(**own)

    def with_only(self, marker: Marker) -> Self:
        """The model of one of its markers, which enters the hazards that it entered before."""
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
        """The model on its listed grid from one interval on, with the baselines' labels in step."""
        assert isinstance(self.grid, tuple)

        def shortened(baseline: Any) -> Any:
            return baseline[first:] if isinstance(baseline, tuple) else baseline

        event = self.event
        if isinstance(event, Causes):
            event = Causes(
                {
                    name: replace(cause, baseline=shortened(cause.baseline))
                    if isinstance(cause, Cause)
                    else cause
                    for name, cause in event.items()
                }
            )
        return replace(self, grid=self.grid[first:], baseline=shortened(self.baseline), event=event)

    def cause_position(self, name: object) -> int:
        """The place of a cause that the user names."""
        if not isinstance(self.event, Causes):
            raise DataError(f"The model has one event and no cause {quote(name)}. Leave cause out.")
        check_choice(name, "cause", self.event)
        return list(self.event).index(str(name))

    @property
    def hazard_covariates(self) -> tuple[str, ...]:
        """Each distinct time-constant covariate in the hazard of any cause."""
        every = [
            text
            for cause in self.causes.values()
            for text in (self.covariates if cause.covariates is None else cause.covariates)
            if cause.covariates is None or text not in self.time_varying
        ]
        return tuple(dict.fromkeys(every))

    @property
    def is_marginal(self) -> bool:
        """Whether entry is delayed, and the likelihood is divided by the chance of reaching it."""
        return self.entry is not None and self.truncation == "marginal"

    @property
    def constant_covariates(self) -> tuple[str, ...]:
        """Each distinct time-constant covariate: the hazard's, then each marker's."""
        of_markers = [name for marker in self.markers for name in marker.all_covariates]
        return tuple(dict.fromkeys([*self.hazard_covariates, *of_markers]))

    def baseline_groups(self, intervals: int) -> tuple[int, ...]:
        """Number each interval's baseline from 0, in order of first appearance."""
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
        """Describe the model in plain JSON values, which `from_dict` reads back."""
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
    """Two censored values at a visit would need a bivariate normal probability at each node."""
    if censored:
        raise DataError(
            "errors='correlated' cannot be combined with the values beyond a limit of "
            f"{listing([marker.expression for marker in censored])}. Leave errors out: with many "
            "such values, the limit matters more."
        )


def _factors(given: object) -> int | str | None:
    if given is None or (isinstance(given, str) and given == "auto"):
        return given
    return whole_number(given, "factors, unless it is 'auto',", 1, MAX_FACTORS)


def _grid(given: object) -> tuple[float, ...] | int:
    if isinstance(given, Integral) and not isinstance(given, bool):
        if not 1 <= int(given) <= MAX_INTERVALS:
            raise DataError(
                f"grid must be 1 to {MAX_INTERVALS} intervals, or a list of times, "
                f"not {quote(given)}."
            )
        return int(given)
    points = as_tuple(given, "grid", MAX_INTERVALS + 1)
    if len(points) < 2 or not all(map(is_time, points)):
        raise DataError(
            "grid must be two or more finite times, as in [0, 1, 2], or a whole number of "
            f"intervals, not {quote(given)}."
        )
    grid = tuple(float(point) + 0.0 for point in points)
    # Points closer than this would be confused by the tolerance with which times are compared.
    least = 1e-8 * (max(grid) - min(grid))
    for earlier, later in pairwise(grid):
        if later - earlier <= least:
            raise DataError(
                f"grid must increase, but {later:g} follows {earlier:g}. "
                "Sort its times and list each once."
            )
    return grid


def _continuous_baseline(given: object) -> str | Curve:
    if given is None or isinstance(given, Curve):
        return given or "spline"
    if not isinstance(given, str) or given not in ("spline", "weibull", "constant"):
        raise DataError(
            f"With no grid, baseline must be 'spline', 'weibull', 'constant', Piecewise([2, 5]) "
            f"or Spline([2, 5]), not {quote(given)}. For a baseline by interval, give a grid."
        )
    return given


def _baseline(given: object) -> str | tuple[int | str, ...]:
    if given is None:
        return "interval"
    if isinstance(given, Curve) or (isinstance(given, str) and given in ("spline", "weibull")):
        raise DataError(
            f"The baseline {quote(given)} needs continuous time. Leave grid out, or use "
            "'interval' or 'constant'."
        )
    if isinstance(given, str):
        check_choice(given, "baseline", ("interval", "constant"))
        return given
    labels = as_tuple(given, "baseline", MAX_INTERVALS)
    if not all(isinstance(x, str) or (is_time(x) and x == int(x)) for x in labels):
        raise DataError(
            "baseline must be 'interval', 'constant', or a whole number or a name for each "
            f"interval, as in [0, 0, 1, 2], not {quote(given)}."
        )
    return tuple(str(label) if isinstance(label, str) else int(label) for label in labels)
