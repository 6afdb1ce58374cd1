"""The flags that describe a model."""

from dataclasses import dataclass, fields
from typing import Annotated, Any, Literal, NoReturn

from cyclopts import Group, Parameter

import jc_jax as jc
from jc_jax.cli.effect_flags import give_to_effect
from jc_jax.cli.paths import expand
from jc_jax.guards.text import listing, quote
from jc_jax.joint_model import JointModel
from jc_jax.model.file import read_toml

Signed = Parameter(allow_leading_hyphen=True)
"""Marks a flag whose value may begin with a minus sign."""

_REQUIRED = ("id", "time", "event_time", "event", "markers")
_GROUP = Group("Model", sort_key=1, help="A model file may stand in for the required flags.")


@Parameter(name="*", group=_GROUP)
@dataclass(frozen=True, kw_only=True)
class ModelFlags:
    """A model, from flags, from a file, or from a file with some of its values replaced.

    Parameters
    ----------
    model
        A model file in TOML. A flag beside it replaces the file's value.
    id
        The column that identifies a subject. [required]
    time
        The time of a visit: a column, or an expression such as 'day / 365.25'. [required]
    event_time
        The time of the event, or of censoring. [required]
    event
        Whether the event happened: a 0/1 column, or a comparison such as 'status > 0'. For
        competing causes, repeat it with a name, as in 'death: status == 2'. [required]
    marker
        A marker, such as 'log(bili)'. Repeat the flag for each. [required]
    panel
        Many markers by a pattern, such as 'lab_*', or '*' for all columns; or one more by name.
        Those that cannot be used are set aside. Repeatable, and it stands in for --marker.
    exclude
        A column or a pattern that is no part of the panel. Repeatable.
    log_skewed
        Take the logarithm of each column of the panel that is positive and skewed to the right.
    factors
        The number of common factors of many markers' random effects, or auto.
    grid
        The times that bound the intervals, as in 0,0.5,1,2, or a number of intervals. With
        none, time is continuous.
    label
        What tables and plots call a marker, as in 'log(bili)=Log bilirubin'. Repeatable.
    random_intercept
        One of the markers, which then has a random intercept and no random slope. Repeatable.
    family
        A marker's family, as in 'ascites=binary': student, binary, ordinal, poisson or
        negative_binomial. The default is normal. Repeatable.
    levels
        An ordinal marker's values from the lowest, as in 'grade=none,mild,severe'. Repeatable.
    below
        The rows in which a marker's value is a lower limit, as in 'crp=crp <= 0.5'. A cell such
        as <0.5 needs no flag. Repeatable.
    above
        The same for an upper limit. Repeatable.
    visit_covariate
        A covariate that shifts the measurements of every marker, and may change between visits;
        or of one, as in 'glucose=fasting'. Repeatable.
    errors
        Whether the errors of normal markers at one visit are correlated.
    covariate
        A covariate of the hazard. Repeatable.
    time_varying
        A covariate of the hazard that changes from visit to visit. Repeatable.
    marker_covariate
        A covariate that shifts the level of every marker. Repeatable.
    association
        How every marker enters the hazard, such as value (the default) or slope. Repeatable.
    shape
        A curved effect of a marker or a covariate, as in 'age=quadratic'. The others are spline,
        measured, and knots, as in spline:40,60 or broken_line:50. Repeatable.
    over_time
        An effect of a marker or a covariate that changes with time, as in 'arm=piecewise:2,4' or
        'arm=spline:3'. Repeatable.
    trend
        The shape of every marker's path. The default is linear.
    baseline
        With no grid: spline (the default), weibull, constant, or knots, as in piecewise:2,4 or
        spline:2,4. With one: interval (the default), constant, or labels, as in 0,0,1,2.
    link
        With a grid, the link of the hazard: probit, logit or cloglog. The default is probit, or
        cloglog for competing causes.
    censored_inside
        What counts of an interval in which a subject is censored: the share that they stayed
        (partial, the default), or nothing (dropped).
    entry
        The time from which a subject is at risk, such as their age when time is age.
    truncation
        With --entry: marginal (the default), for a cohort of survivors, or conditional.
    event_after
        The last time known to be event-free, for an event that was found only at its event time.
    at_event
        Whether measurements taken at the event, or inside its window, are used (the default) or
        dropped.
    strata
        Each of its levels has a baseline of its own.
    weights
        Each subject's sampling weight.
    cluster
        Each subject's centre or family.
    origin
        Where times are dates, the column of each subject's time zero, or one date.
    unit
        The unit into which dates are turned.
    """

    model: list[str] | None = None
    id: str | None = None
    time: Annotated[str | None, Signed] = None
    event_time: str | None = None
    event: list[str] | None = None
    marker: Annotated[list[str] | None, Signed] = None
    panel: list[str] | None = None
    exclude: list[str] | None = None
    log_skewed: bool = False
    factors: str | None = None
    grid: Annotated[str | None, Signed] = None
    label: Annotated[list[str] | None, Signed] = None
    random_intercept: Annotated[list[str] | None, Signed] = None
    family: Annotated[list[str] | None, Signed] = None
    levels: Annotated[list[str] | None, Signed] = None
    below: Annotated[list[str] | None, Signed] = None
    above: Annotated[list[str] | None, Signed] = None
    visit_covariate: Annotated[list[str] | None, Signed] = None
    errors: Literal["independent", "correlated"] | None = None
    covariate: list[str] | None = None
    time_varying: list[str] | None = None
    marker_covariate: list[str] | None = None
    association: list[str] | None = None
    shape: Annotated[list[str] | None, Signed] = None
    over_time: Annotated[list[str] | None, Signed] = None
    trend: Literal["linear", "quadratic", "cubic"] | None = None
    baseline: str | None = None
    link: str | None = None
    censored_inside: Literal["partial", "dropped"] | None = None
    entry: Annotated[str | None, Signed] = None
    truncation: Literal["marginal", "conditional"] | None = None
    event_after: str | None = None
    at_event: Literal["used", "dropped"] | None = None
    strata: str | None = None
    weights: str | None = None
    cluster: str | None = None
    origin: str | None = None
    unit: Literal["days", "weeks", "months", "years"] | None = None

    @property
    def describes_model(self) -> bool:
        """Whether any flag is set but --id, which reading a file can use by itself."""
        return any(getattr(self, field.name) for field in fields(self) if field.name != "id")

    def single(self) -> JointModel:
        """Build the model for a command that takes only one."""
        if len(paths := expand(self.model or ())) > 1:
            raise jc.DataError("--model is given more than once. `jc-jax batch` takes several.")
        return self.build(paths[0] if paths else None)

    def build(self, path: str | None) -> JointModel:
        """Build the model from the flags, laid over the values of any model file at `path`."""
        described = {}
        if path is not None:
            # Defaults depend on the grid and the event, which a flag may replace. So only the
            # keys that the file states are kept.
            checked = JointModel.from_toml(path).to_dict()
            described = {key: checked[key] for key in read_toml(path) if key in checked}
        # A flag with the name of an option is that option, unless its text has to be read first.
        options = {field.name: getattr(self, field.name, None) for field in fields(JointModel)}
        options.update(
            event=self.event and _event(self.event),
            markers=self._listed() or None,
            factors=self.factors and _int_or_text(self.factors),
            covariates=self.covariate,
            grid=None if self.grid is None else _grid(self.grid),
            baseline=None if self.baseline is None else _baseline(self.baseline),
        )
        described |= given(**options)
        if absent := [name for name in _REQUIRED if name not in described]:
            flags = ["--" + name.removesuffix("s").replace("_", "-") for name in absent]
            raise jc.DataError(
                f"The model lacks {listing(flags, 6, str)}. Give each a value, or name a model "
                "file with --model."
            )
        described["markers"] = self._markers(described["markers"])
        for option in ("shape", "over_time"):
            for text in getattr(self, option) or ():
                give_to_effect(described, option, text)
        return JointModel.from_dict(described)

    def _listed(self) -> list[dict[str, Any]]:
        """The plain values of the markers that --marker and --panel name."""
        markers = [{"expression": marker} for marker in self.marker or ()]
        return [*markers, *[{"panel": self.panel}] * bool(self.panel)]

    def _markers(self, markers: list[dict[str, Any]]) -> list[dict[str, Any]]:
        """Lay the flags that concern markers over the markers' plain values."""
        of_panel = given(exclude=self.exclude, log=self.log_skewed or None)
        if of_panel and not any("panel" in marker for marker in markers):
            raise jc.DataError("--exclude and --log-skewed belong to a panel. Give --panel too.")
        markers = [marker | of_panel if "panel" in marker else marker for marker in markers]
        # Other flags name a panel by its first pattern.
        expressions = [marker.get("expression") or marker["panel"][0] for marker in markers]
        level_only = self.random_intercept or []
        if unknown := [name for name in level_only if name not in expressions]:
            raise jc.DataError(
                f"--random-intercept names {listing(unknown)}, but the markers are "
                f"{listing(expressions, 20)}. Give it as --marker too, spelled alike."
            )
        common = given(
            covariates=self.marker_covariate, association=self.association, trend=self.trend
        )
        options = self._options_by_marker(expressions)
        for name in level_only:
            options[name]["random"] = "intercept"
        named = zip(expressions, markers, strict=True)
        return [marker | common | options[name] for name, marker in named]

    def _options_by_marker(self, expressions: list[str]) -> dict[str, dict[str, Any]]:
        """The options that flags of the form MARKER=VALUE give to each marker."""
        options: dict[str, dict[str, Any]] = {name: {} for name in expressions}
        for option in ("label", "family", "levels", "below", "above"):
            for text in getattr(self, option) or ():
                name, value = _of_marker(text, expressions) or _refuse(option, text, expressions)
                options[name][option] = _items(value) if option == "levels" else value
        for text in self.visit_covariate or ():
            name, covariate = _of_marker(text, expressions) or ("", text)
            for marker in [name] if name else expressions:
                options[marker].setdefault("visit_covariates", []).append(covariate)
        return options


def _items(text: str) -> list[str]:
    """Split a list at its commas."""
    return [item.strip() for item in text.split(",")]


def _of_marker(text: str, expressions: list[str]) -> tuple[str, str] | None:
    """Split MARKER=VALUE, where either side may hold an equals sign. None if no marker fits."""
    for expression in sorted(expressions, key=len, reverse=True):
        rest = text.strip().removeprefix(expression).lstrip()
        if text.strip().startswith(expression) and rest.startswith("=") and rest[1:2] != "=":
            return expression, rest[1:].strip()
    return None


def _refuse(option: str, text: str, expressions: list[str]) -> NoReturn:
    """Refuse a value of the flag `option` that does not begin with one of the markers."""
    value = "CONDITION" if option in ("below", "above") else option.upper()
    raise jc.DataError(
        f"--{option} takes MARKER={value}, not {quote(text)}. The markers are "
        f"{listing(expressions, 20)}: spell one alike."
    )


def given(**values: Any) -> dict[str, Any]:
    """The values that the user set, so that all others keep the library's defaults."""
    return {name: value for name, value in values.items() if value is not None}


def numbers(text: str, flag: str) -> list[float]:
    """Read the value of `flag` as a list of numbers, as in "0,0.5,1"."""
    try:
        return [float(part) for part in text.strip("[] ").split(",")]
    except ValueError:
        raise jc.DataError(
            f"{flag} takes numbers with decimal points and commas between them, as in 0,0.5,1, "
            f"not {quote(text)}."
        ) from None


def _int_or_text(text: str) -> int | str:
    """A short run of digits as a whole number, and any other text as it is."""
    return int(text) if text.isdecimal() and len(text) < 10 else text


def _grid(text: str) -> int | list[float]:
    """Read --grid. A single whole number counts the intervals, and a list gives the times."""
    times = numbers(text, "--grid")
    return int(times[0]) if len(times) == 1 and times[0].is_integer() else times


def _event(texts: list[str]) -> str | dict[str, str]:
    """Read --event: one expression, or competing causes that are each NAME: EXPRESSION.

    A single value is a named cause only if a comparison follows its colon, because the name of a
    column may hold a colon too.
    """
    parts = [text.partition(":") for text in texts]
    causes = {name.strip(): expression.strip() for name, _, expression in parts}
    if len(texts) == 1 and not any(sign in parts[0][2] for sign in "=<>"):
        return texts[0]
    if len(causes) < len(texts) or not all(causes.values()):
        raise jc.DataError(
            "Each of several --event flags needs a name of its own, as in --event 'transplant: "
            "status == 1' --event 'death: status == 2'."
        )
    return causes


def _baseline(text: str) -> str | list[int | str] | dict[str, Any]:
    """Read --baseline: a name, a curve as in "spline:2,4", or labels as in "0,0,1,2"."""
    kind, colon, knots = text.partition(":")
    if colon and kind.strip() in ("piecewise", "spline"):
        return {"kind": kind.strip(), "knots": numbers(knots, "--baseline")}
    if "," not in text:
        return text
    labels = _items(text.strip("[] "))
    if not all(labels):
        raise jc.DataError(f"--baseline {quote(text)} has an empty label. Write it as 0,0,1,2.")
    return [_int_or_text(label) for label in labels]


MODEL_DEFAULTS = ModelFlags()
