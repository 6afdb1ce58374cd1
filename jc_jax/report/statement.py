"""The fitted model in the words of a paper's methods section."""

from collections.abc import Callable, Iterator, Sequence

from jc_jax.design import Design
from jc_jax.design.hazard.cause import CauseDesign
from jc_jax.guards.text import counted, listing
from jc_jax.methods.record import Record
from jc_jax.model.association import Association
from jc_jax.model.covariate import Covariate, as_covariates
from jc_jax.model.curves import Piecewise, TimeCurve
from jc_jax.model.description import Description
from jc_jax.model.marker import Marker
from jc_jax.model.trend import BrokenLine, NaturalSpline, Polynomial, Trend
from jc_jax.results.estimates.baselines import baseline_kind, baseline_places, uses_midpoints
from jc_jax.results.estimates.units import quantity
from jc_jax.results.printing.sampling import population, strata_levels

_CENSORED_INSIDE = {
    "partial": "A subject who was censored inside an interval counted for the share of it that "
    "they were followed.",
    "dropped": "A subject who was censored inside an interval did not count as at risk in it.",
}
_DEGREES = {1: "linear", 2: "quadratic", 3: "cubic"}


def state_model(record: Record) -> str:
    """A paragraph on the data, the markers' model, the hazard and its baseline.

    It states every choice, including those that the user left at their defaults.
    """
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
    sentences += _in_continuous_time(design) if design.model.is_continuous else _on_the_grid(design)
    sentences += () if design.model.competes else _baseline(design, design.hazard.causes[0])
    sentences += _sampling(record)
    return " ".join(sentences)


def _subject(model: Description) -> str:
    """The opening of the paragraph, which defines the event or the competing events."""
    if not model.competes:
        return f"The hazard of the event ({next(iter(model.causes.values())).expression}) was"
    causes = [f"{name} ({cause.expression})" for name, cause in model.causes.items()]
    return f"The cause-specific hazards of the competing events {_all(causes)} were"


def _all(items: Sequence[str]) -> str:
    """Join all the items as "a, b and c"."""
    return listing(items, len(items), str)


def _introduced(marker: Marker) -> str:
    """A marker's name, with its expression in brackets if the name is a label."""
    return marker.name if marker.label is None else f"{marker.label} [{marker.expression}]"


def _alike(design: Design, describe: Callable[[Marker], str]) -> Iterator[tuple[str, str]]:
    """Group the markers by their description, and yield words for each group with that text."""
    groups: dict[str, list[str]] = {}
    for marker in design.model.markers:
        groups.setdefault(describe(marker), []).append(marker.name)
    for description, names in groups.items():
        if len(names) == 1:
            yield names[0], description
        else:
            yield "each marker" if len(groups) == 1 else f"each of {_all(names)}", description


def _covariates(design: Design, listed: Sequence[str | Covariate]) -> str:
    """List some covariates, each with its reference level, its shape and its change over time."""
    coding = design.coding
    of_visits = (covariate for marker in coding.markers for covariate in marker.covariates)
    covariates = (*of_visits, *coding.covariates, *coding.time_varying)
    references = {c.expression: [f"reference level {c.levels[0]}"] for c in covariates if c.levels}
    names = []
    for covariate in as_covariates(listed):
        options = [*references.get(covariate.expression, ())]
        options += [coding.curve(covariate.curve_name).words] if covariate.is_curved else []
        options += [_changing(covariate.over_time)] if covariate.over_time else []
        name = design.model.covariate_labels.get(covariate.expression, covariate.expression)
        names.append(name + (f" ({', '.join(options)})" if options else ""))
    return _all(names)


def _changing(curve: TimeCurve) -> str:
    kind = "in steps" if isinstance(curve, Piecewise) else "as a natural cubic spline"
    return f"with a coefficient that changed {kind}{_at(curve.knots)}"


def _trend(trend: Trend, span: tuple[float, float]) -> str:
    """A trend in words that can follow "The true path was"."""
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
    """The sentences on the markers' true paths, their random effects and their errors."""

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
    correlated = design.model.correlated
    errors = "normal and correlated within a visit" if correlated else "independent and normal"
    if all(marker.distribution.is_normal for marker in design.model.markers):
        yield (
            f"The random effects were {effects}, and measurement errors were {errors}, with one "
            "variance per marker."
        )
        return
    yield f"The random effects were {effects}."
    for markers, description in _alike(design, lambda marker: marker.distribution.words):
        yield f"Given the true path, a measurement of {markers} was {description}."
    if correlated:
        yield "The errors of the normal markers at one visit were correlated."


def _measurements(record: Record) -> Iterator[str]:
    """The sentences on the markers' levels, visit covariates and limits of detection."""
    design = record.design
    for p, marker in enumerate(design.model.markers):
        if (levels := design.coding.of_marker(p).levels) and levels != ("0", "1"):
            yield f"The levels of {marker.name} were {' < '.join(levels)}."
        if marker.visit_covariates and design.models_markers:
            shifts = _covariates(design, marker.visit_covariates)
            yield f"The measurements of {marker.name}, but not its true path, depended on {shifts}."
    for marker, counts in zip(design.model.markers, record.usage.beyond_limits, strict=False):
        how = "censored at" if design.models_markers else "set to"
        for count, side in zip(counts, ("lower", "upper"), strict=True):
            if count:
                yield f"Of the values of {marker.name}, {count:,} were {how} their {side} limit."


def _hazard(design: Design, hazard: CauseDesign, true_paths: bool) -> Iterator[str]:
    """The sentences on how the markers and covariates enter the hazard of one cause."""
    used = [design.model.markers[p] for feature in hazard.features for p in feature.markers]

    def entry(marker: Marker, association: Association) -> str:
        value = "the true value of {}" if true_paths else "the last measured value of {}"
        text = value if association.form == "value" else quantity(association, "{}")
        text = text.replace(" of {}", "").replace(" in {}", "").replace("the ", "its ", 1)
        if association.lag:
            text += f" at a lag of {association.lag:g}"
        if association.interaction:
            text += f" times {_covariates(design, [association.interaction])}"
        options = ["with a coefficient per interval"] * association.by_interval
        if association.is_curved:
            options.append(design.coding.curve(association.curve_name(marker.expression)).words)
        if association.over_time:
            options.append(_changing(association.over_time))
        if association.shared:
            options.append(f"averaged over the markers of '{association.shared}'")
        return text + (f" ({', '.join(options)})" if options else "")

    def describe(marker: Marker) -> str:
        if marker not in used:
            return ""
        return _all([entry(marker, association) for association in marker.associations])

    model = design.model.of_cause(hazard.cause)
    subject = f"The hazard of {hazard.cause}" if design.model.competes else "The hazard"
    for markers, description in _alike(design, describe):
        if description:
            yield f"{subject} depended on {markers} through {description}."
        else:
            yield f"{subject} did not depend on {markers.replace('each ', 'any ', 1)}."
    if model.covariates:
        yield f"It was adjusted for {_covariates(design, model.covariates)}."
    if model.time_varying:
        yield f"Its time-varying covariates were {_covariates(design, model.time_varying)}."
    if not model.covariates and not model.time_varying:
        yield "It had no covariates."


def _on_the_grid(design: Design) -> Iterator[str]:
    """The sentences on a grid's intervals, its link, and censoring inside an interval."""
    model, hazard, grid = design.model, design.hazard, design.coding.grid
    unit = f" {model.unit}" if model.unit else f" (in units of {model.time})"
    bounds = _all([f"{time:g}" for time in grid])
    yield f"Follow-up was divided into intervals at {bounds}{unit}, and censored at {grid[-1]:g}."
    if uses_midpoints(hazard):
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
    """The sentence on the span and the unit of continuous time."""
    model, (start, end) = design.model, design.coding.grid
    unit = model.unit or f"in units of {model.time}"
    yield f"Time was continuous, from {start:g} to {end:g} ({unit}), with a log-linear hazard."


def _at(knots: Sequence[float]) -> str:
    """The words " at 1, 2 and 3" for some knots, or nothing if there are none."""
    return f" at {_all([f'{knot:.4g}' for knot in knots])}" if knots else ""


def _baseline(design: Design, hazard: CauseDesign) -> Iterator[str]:
    """The sentence on the baseline of one cause, unless `_on_the_grid` says all there is."""
    places = baseline_places(hazard)
    by_stratum = any(names != hazard.baseline_names[0] for names in hazard.baseline_names)
    if design.model.is_continuous and not design.models_markers:
        yield "The baseline hazard was left unspecified."
    elif design.model.is_continuous:
        yield _stratified_baseline(hazard) if by_stratum else _continuous_baseline(hazard)
    elif by_stratum:
        yield "Each stratum had baselines for the intervals in which it was followed."
    elif uses_midpoints(hazard):
        return
    elif len(places) == len(design.coding.grid) - 1:
        yield "Each interval had its own baseline."
    elif len(places) == 1:
        yield "All intervals shared one baseline."
    else:
        yield f"There was one baseline for each of: {'; '.join(places)}."


def _continuous_baseline(hazard: CauseDesign) -> str:
    """The sentence on a baseline in continuous time whose knots are the same in all strata."""
    places = _all([place.removeprefix("at ") for place in baseline_places(hazard)])
    return {
        "spline": f"The log baseline hazard was a natural cubic spline with knots at {places}, "
        "and constant outside them.",
        "weibull": "The baseline hazard was Weibull's.",
        "pieces": f"The baseline hazard was constant on each of {places}.",
        "constant": "The baseline hazard was constant.",
    }[baseline_kind(hazard)]


def _stratified_baseline(hazard: CauseDesign) -> str:
    """The sentence on a baseline in continuous time whose knots differ between strata."""
    fewest, most = (extreme(map(len, hazard.baseline_names)) for extreme in (min, max))
    count = f"{most}" if fewest == most else f"{fewest} to {most}"
    return {
        "spline": "In each stratum the log baseline hazard was a natural cubic spline with "
        f"{count} knots that followed the stratum's event times, and constant outside them.",
        "pieces": f"In each stratum the baseline hazard was constant on {count} pieces of the "
        "stratum's follow-up.",
    }.get(baseline_kind(hazard), "The baseline hazard was constant.")


def _sampling(record: Record) -> Iterator[str]:
    """The sentences on strata, entry, interval censoring, weights and clusters."""
    design, model, usage = record.design, record.design.model, record.usage
    if levels := strata_levels(design):
        yield f"Each of the {len(levels):,} levels of {model.strata} had a baseline of its own."
    if model.entry:
        rounded = "" if model.is_continuous else ", rounded up to the grid"
        sentence = f"Subjects were at risk from their entry ({model.entry}{rounded})"
        if design.models_markers:
            sentence += f"; the random effects were normal among {population(design)}"
        yield f"{sentence}."
    if usage.interval_censored:
        yield (
            f"Of the events, {usage.interval_censored:,} were interval-censored, between "
            f"{model.event_after} and {model.event_time}."
        )
    if model.at_event == "dropped":
        window = " or inside its window" if model.event_after else ""
        yield f"Measurements taken at the event{window} were left out."
    if model.weights:
        yield f"Subjects were weighted by {model.weights}."
    if model.cluster:
        yield f"Subjects were grouped in {usage.clusters:,} clusters, by {model.cluster}."
