"""The fitted model in the words of a paper's methods section."""

from collections.abc import Callable, Iterator, Sequence

from jc_jax.design import Design
from jc_jax.design.hazard.matrices import HazardDesign
from jc_jax.guards.text import counted, listing
from jc_jax.methods.record import Record
from jc_jax.model.association import Association
from jc_jax.model.curves import Piecewise
from jc_jax.model.description import Description
from jc_jax.model.marker import Marker
from jc_jax.model.trend import BrokenLine, NaturalSpline, Polynomial, Trend
from jc_jax.results.estimates.baselines import baseline_kind, baseline_places, stratified_sentence
from jc_jax.results.estimates.units import quantity
from jc_jax.results.printing.sampling import population, strata_levels

_CENSORED_INSIDE = {
    "partial": "A subject who was censored inside an interval counted for the share of it that "
    "they were followed.",
    "dropped": "A subject who was censored inside an interval did not count as at risk in it.",
}
_DEGREES = {1: "linear", 2: "quadratic", 3: "cubic"}


def state_model(record: Record) -> str:
    """The data, the markers' model, the hazard and its baseline. Nothing is left to a default."""
    design, usage = record.design, record.usage
    sentences = [
        f"{_subject(design.model)} related to "
        f"{_all([_introduced(marker) for marker in design.model.markers])} in "
        f"{counted(usage.subjects, 'subjects')} with {counted(usage.visits, 'visits')} and "
        f"{counted(usage.events, 'events')}.",
        *(_paths(design) if record.method.models_markers else ()),
        *_measurements(record),
    ]
    for hazard in design.hazard.causes:
        sentences += _hazard(design, hazard, record.method.models_markers)
        sentences += _baseline(design, hazard) if design.model.competes else ()
    sentences += _on_the_grid(design) if design.model.grid else _in_continuous_time(design)
    sentences += () if design.model.competes else _baseline(design, design.hazard)
    sentences += _sampling(record)
    return " ".join(sentences)


def _subject(model: Description) -> str:
    if not model.competes:
        return f"The hazard of the event ({next(iter(model.causes.values())).expression}) was"
    each = [f"{name} ({cause.expression})" for name, cause in model.causes.items()]
    return f"The cause-specific hazards of the competing events {_all(each)} were"


def _all(items: Sequence[str]) -> str:
    return listing(items, len(items), str)


def _introduced(marker: Marker) -> str:
    return marker.name if marker.label is None else f"{marker.label} [{marker.expression}]"


def _alike(design: Design, describe: Callable[[Marker], str]) -> Iterator[tuple[str, str]]:
    """Each distinct description, after the markers to which it applies."""
    groups: dict[str, list[str]] = {}
    for marker in design.model.markers:
        groups.setdefault(describe(marker), []).append(marker.name)
    for description, names in groups.items():
        if len(names) == 1:
            yield names[0], description
        else:
            yield "each marker" if len(groups) == 1 else f"each of {_all(names)}", description


def _covariates(design: Design, expressions: Sequence[str]) -> str:
    coding = design.coding
    every = (
        *(c for own in coding.markers for c in own.covariates),
        *coding.covariates,
        *coding.time_varying,
    )
    levels = {covariate.expression: covariate.levels for covariate in every}
    return _all(
        [
            f"{name} (reference level {own[0]})" if (own := levels[name]) else name
            for name in expressions
        ]
    )


def _trend(trend: Trend, span: tuple[float, float]) -> str:
    if isinstance(trend, Polynomial):
        degree = _DEGREES.get(trend.degree, f"a polynomial of degree {trend.degree}")
        return f"{degree} in time"
    if isinstance(trend, BrokenLine | NaturalSpline):
        kind = "piecewise linear" if isinstance(trend, BrokenLine) else "a natural cubic spline"
        knots = _all([f"{knot:g}" for knot in trend.knots])
        places = f"{'knots' if len(trend.knots) > 1 else 'knot'} at {knots}"
        if isinstance(trend, NaturalSpline):
            places += "; boundary knots at {:g} and {:g}".format(*trend.outer_knots(*span))
        return f"{kind} in time ({places})"
    return f"a function of time with the terms {_all(trend.terms)}"


def _paths(design: Design) -> Iterator[str]:
    def describe(marker: Marker) -> str:
        terms = [marker.path.terms[t] for t in marker.random_terms]
        random = _all([*terms[:2], *(f"{term} term" for term in terms[2:])])
        text = f"{_trend(marker.path, design.paths.span)}, with a random {random}"
        if marker.covariates:
            text += f"; its level depended on {_covariates(design, marker.covariates)}"
        if marker.trend_covariates:
            text += f"; its trend depended on {_covariates(design, marker.trend_covariates)}"
        return text

    for markers, description in _alike(design, describe):
        yield f"The true path of {markers} was {description}."
    several = len(design.paths.random_labels) > 1
    effects = "jointly normal with an unstructured covariance" if several else "normal"
    if factors := design.model.factors:
        effects = (
            f"jointly normal, and correlated between markers through {factors} common "
            f"factor{'s' * (factors != 1)}"
        )
    errors = (
        "normal and correlated within a visit"
        if design.model.correlated
        else "independent and normal"
    )
    if all(marker.family == "normal" for marker in design.model.markers):
        yield (
            f"The random effects were {effects}, and measurement errors were {errors}, with one "
            "variance per marker."
        )
        return
    yield f"The random effects were {effects}."
    for markers, description in _alike(design, lambda marker: marker.distribution.words):
        yield f"Given the true path, a measurement of {markers} was {description}."
    if design.model.correlated:
        yield "The errors of the normal markers at one visit were correlated."


def _measurements(record: Record) -> Iterator[str]:
    design = record.design
    for p, marker in enumerate(design.model.markers):
        if (levels := design.coding.of_marker(p).levels) and levels != ("0", "1"):
            yield f"The levels of {marker.name} were {' < '.join(levels)}."
        if marker.visit_covariates and design.models_markers:
            shifts = _covariates(design, marker.visit_covariates)
            yield f"The measurements of {marker.name}, but not its true path, depended on {shifts}."
    for marker, own in zip(design.model.markers, record.usage.beyond_limits, strict=False):
        how = "censored at" if design.models_markers else "set to"
        for count, side in zip(own, ("lower", "upper"), strict=True):
            if count:
                yield f"Of the values of {marker.name}, {count:,} were {how} their {side} limit."


def _hazard(design: Design, hazard: HazardDesign, true_paths: bool) -> Iterator[str]:
    def entry(association: Association) -> str:
        value = "the true value of {}" if true_paths else "the last measured value of {}"
        text = value if association.form == "value" else quantity(association.form, "{}")
        text = text.removesuffix(" of {}").replace("the ", "its ", 1)
        if association.lag:
            text += f" at a lag of {association.lag:g}"
        if association.interaction:
            text += f" times {_covariates(design, [association.interaction])}"
        options = ["with a coefficient per interval"] * association.by_interval
        if curve := association.over_time:
            kind = "in steps" if isinstance(curve, Piecewise) else "as a natural cubic spline"
            options.append(f"with a coefficient that changed {kind}{_at(curve.knots)}")
        if association.shared:
            options.append(f"averaged over the markers of '{association.shared}'")
        return text + f" ({', '.join(options)})" * bool(options)

    def describe(marker: Marker) -> str:
        used = any(
            design.model.markers[p] == marker for one in hazard.features for p in one.markers
        )
        return _all([entry(association) for association in marker.associations]) * used

    model, of = design.model.of_cause(hazard.cause), f" of {hazard.cause}" * design.model.competes
    for markers, description in _alike(design, describe):
        if description:
            yield f"The hazard{of} depended on {markers} through {description}."
        else:
            yield f"The hazard{of} did not depend on {markers.replace('each ', 'any ', 1)}."
    if model.covariates:
        yield f"It was adjusted for {_covariates(design, model.covariates)}."
    if model.time_varying:
        yield f"Its time-varying covariates were {_covariates(design, model.time_varying)}."
    if not model.covariates and not model.time_varying:
        yield "It had no covariates."


def _on_the_grid(design: Design) -> Iterator[str]:
    model, hazard, grid = design.model, design.hazard, design.coding.grid
    unit = f" {model.unit}" if model.unit else f" (in units of {model.time})"
    bounds = _all([f"{time:g}" for time in grid])
    yield f"Follow-up was divided into intervals at {bounds}{unit}, and censored at {grid[-1]:g}."
    if (hazard.times != hazard.grid[:-1]).any():
        yield "Hazards were proportional in continuous time, with an unspecified baseline."
        return
    link = hazard.link.words
    yield (
        f"The chance of the event in each interval had a {link} link, and used the markers at "
        "the interval's start."
    )
    if model.competes:
        yield (
            "The causes had constant rates within an interval."
            if model.link == "cloglog"
            else "The causes followed a multinomial logit within an interval."
        )
    yield _CENSORED_INSIDE[model.censored_inside]


def _in_continuous_time(design: Design) -> Iterator[str]:
    model, (start, end) = design.model, design.coding.grid
    unit = model.unit or f"in units of {model.time}"
    yield f"Time was continuous, from {start:g} to {end:g} ({unit}), with a log-linear hazard."


def _at(knots: Sequence[float]) -> str:
    return f" at {_all([f'{knot:.4g}' for knot in knots])}" * bool(knots)


def _baseline(design: Design, hazard: HazardDesign) -> Iterator[str]:
    places, grid = baseline_places(hazard), design.coding.grid
    if hazard.basis is not None and not design.models_markers:
        yield "The baseline hazard was left unspecified."
    elif by_stratum := stratified_sentence(hazard):
        yield by_stratum
    elif hazard.basis is not None:
        knots = [place.removeprefix("at ") for place in places]
        yield (
            {
                "spline": f"The log baseline hazard was a natural cubic spline with knots at "
                f"{_all(knots)}, and constant outside them.",
                "weibull": "The baseline hazard was Weibull's.",
                "pieces": f"The baseline hazard was constant on each of {_all(places)}.",
                "constant": "The baseline hazard was constant.",
            }[baseline_kind(hazard)]
        )
    elif (hazard.times != hazard.grid[:-1]).any():
        return
    elif len(places) == len(grid) - 1:
        yield "Each interval had its own baseline."
    elif len(places) == 1:
        yield "All intervals shared one baseline."
    else:
        yield f"There was one baseline for each of: {'; '.join(places)}."


def _sampling(record: Record) -> Iterator[str]:
    design, model, usage = record.design, record.design.model, record.usage
    if levels := strata_levels(design):
        yield f"Each of the {len(levels):,} levels of {model.strata} had a baseline of its own."
    if model.entry:
        rounded = ", rounded up to the grid" * (not model.is_continuous)
        among = (
            f"; the random effects were normal among {population(design)}" * design.models_markers
        )
        yield f"Subjects were at risk from their entry ({model.entry}{rounded}){among}."
    if usage.interval_censored:
        yield (
            f"Of the events, {usage.interval_censored:,} were interval-censored, between "
            f"{model.event_after} and {model.event_time}."
        )
    if model.at_event == "dropped":
        window = " or inside its window" * bool(model.event_after)
        yield f"Measurements taken at the event{window} were left out."
    if model.weights:
        yield f"Subjects were weighted by {model.weights}."
    if model.cluster:
        yield f"Subjects were grouped in {usage.clusters:,} clusters, by {model.cluster}."
