"""From a model's panels to its markers: which columns are meant, and which cannot be used."""

import fnmatch
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jc_jax.data import collinearity, pairs
from jc_jax.data.prepare import unchecked_study
from jc_jax.data.readings import read_marker, settled
from jc_jax.data.records import Records
from jc_jax.data.study import Measurements, Omission, Study
from jc_jax.data.table import folded
from jc_jax.data.visits import Visits
from jc_jax.design.identify import check_means, without_noise
from jc_jax.design.paths import PathDesign
from jc_jax.design.scaling import Scaling
from jc_jax.design.summaries import summarise
from jc_jax.design.variation import flat_markers
from jc_jax.errors import DataError
from jc_jax.limits import MAX_MARKERS
from jc_jax.model.description import Description
from jc_jax.model.expression import Name, parse
from jc_jax.model.marker import Marker
from jc_jax.model.panel import Panel
from jc_jax.text import counted, listing, quote

Model = TypeVar("Model", bound=Description)

_TWICE = 5
"""Subjects with repeated values, without whom a path cannot be told from its noise."""
_DUPLICATE = 1 - 0.99**2
"""The errors of two such markers are all but the same, and would pass for a true path."""
_SKEWED = 1.0
_NEARLY = "nearly the same as"


class SetAside(NamedTuple):
    """The columns of a model's panels that are not among its markers, each with the reason."""

    reasons: dict[str, str]

    @property
    def omissions(self) -> tuple[Omission, ...]:
        """A count for each kind of reason."""
        groups: dict[str, list[str]] = {}
        for name, reason in self.reasons.items():
            kind = f"{_NEARLY} another" if reason.startswith(_NEARLY) else reason
            groups.setdefault(kind, []).append(name)
        return tuple(
            Omission("markers", f"{kind} ({listing(names, 3)})", len(names))
            for kind, names in groups.items()
        )

    @property
    def table(self) -> list[dict[str, str]]:
        """As a fit's details hold them."""
        return [{"column": name, "reason": reason} for name, reason in self.reasons.items()]

    @property
    def notes(self) -> list[str]:
        """One warning, if any was set aside."""
        counts = "; ".join(f"{one.count:,} {one.reason}" for one in self.omissions)
        return [
            f"Set aside {counted(len(self.reasons), 'columns')} of the panel: {counts}. "
            "See set_aside for each. A marker that is listed beside the panel is always kept."
        ] * bool(self.reasons)

    def counted_in(self, study: Study) -> Study:
        """The study, whose usage then counts them."""
        left_out = (*study.usage.left_out, *self.omissions)
        return replace(study, usage=replace(study.usage, left_out=left_out))


def settle(model: Model, visits: Any, subjects: Any) -> tuple[Model, SetAside]:
    """The model with the usable markers of each panel in its place."""
    if not model.has_panel:
        return model, SetAside({})
    records, reasons = Records(visits, subjects, model.id), {}
    taken, origin = _otherwise_used(model, records), {}
    markers: list[Marker] = []
    for given in model.markers:
        if not isinstance(given, Panel):
            markers.append(given)
            continue
        for name in _named(given, records):
            if folded(name) in taken:
                continue
            taken.add(folded(name))
            if isinstance(found := _read(given, name, records), str):
                reasons[name] = found
            else:
                markers.append(found)
                origin[found.expression] = name, given
    if len(markers) > MAX_MARKERS:
        raise DataError(
            f"The panel has {len(markers):,} markers, and the limit is {MAX_MARKERS:,}. Use a "
            "narrower pattern, or exclude some."
        )
    for judge in (_by_themselves, _by_their_paths, _beside_each_other):
        _refuse_none(markers, reasons)
        if judge is _by_themselves:
            tried = replace(
                model, markers=markers, factors=1, errors="independent", event=_any(model)
            )
            study, rows = unchecked_study(tried, records)
            place = {marker.expression: p for p, marker in enumerate(markers)}
        candidates = _Candidates(
            model, markers, [place[m.expression] for m in markers], origin, study, rows
        )
        faults = {p: why for p, why in judge(candidates) if markers[p].expression in origin}
        reasons |= {origin[markers[p].expression][0]: why for p, why in faults.items()}
        markers = [marker for p, marker in enumerate(markers) if p not in faults]
    _refuse_none(markers, reasons)
    return replace(model, markers=markers), SetAside(reasons)


def _any(model: Description) -> Any:
    """The events, without the markers that a cause may name."""
    return (
        model.event
        if isinstance(model.event, str)
        else {n: c.expression for n, c in model.causes.items()}
    )


def _refuse_none(markers: Sequence[Marker], reasons: dict[str, str]) -> None:
    if not markers:
        why = "; ".join(f"{one.count:,} {one.reason}" for one in SetAside(reasons).omissions)
        raise DataError(
            f"No column of the panel can be a marker: {why or 'each has another use'}. "
            "Check its pattern, the id and the unit of time."
        )


def _otherwise_used(model: Description, records: Records) -> set[str]:
    texts = [model.id, model.time, model.event_time, model.origin, model.entry, model.event_after]
    texts += [model.strata, model.weights, model.cluster, *model.constant_covariates]
    texts += [*model.time_varying, *(cause.expression for cause in model.causes.values())]
    for marker in model.markers:
        texts += [marker.below, marker.above, *marker.visit_covariates]
        texts += [] if isinstance(marker, Panel) else [marker.expression]
    return {folded(name) for text in texts if text for name in (text, *records.names_in(text))}


def _named(panel: Panel, records: Records) -> list[str]:
    """In the order of the panel, and within a pattern in that of the table."""
    headers = [str(header) for header in records.visits.headers]

    def matching(text: str, option: str) -> list[str]:
        if folded(text) in known or not set(text) & set("*?"):
            if option == "exclude" or not records.has_columns(text):
                records.by_visit(text, "marker")  # names the column that is lacking
            return [text]
        pattern = folded(text).replace("[", "[[]")
        if found := [name for name in headers if fnmatch.fnmatchcase(folded(name), pattern)]:
            return found
        if option == "columns" and records.has_columns(text):  # a product
            return [text]
        raise DataError(
            f"No column of visits matches {quote(text)}, among a panel's {option}. It has "
            f"{listing(headers, 30)}."
        )

    known = set(map(folded, headers))
    excluded = {folded(name) for text in panel.exclude for name in matching(text, "exclude")}
    named = (name for text in panel.columns for name in matching(text, "columns"))
    return [name for name in named if folded(name) not in excluded]


def _read(panel: Panel, name: str, records: Records) -> Marker | str:
    """The marker for a column, or why it is none."""
    try:
        marker = panel.marker(name)
        reading = read_marker(records, marker)
        values, side = settled(reading, marker, np.ones(len(reading.values), bool), None)[0][1:3]
    except DataError:
        return "with text, dates or other values that the family cannot take"
    if side is not None:
        return "with values beyond a limit, each of which adds to the integral"
    is_plain = not marker.distribution.is_discrete and records.has(name) and "`" not in name
    if panel.log and is_plain and _wants_log(values[~np.isnan(values)]):
        return panel.marker(f"log({name if _is_name(name) else f'`{name}`'})")
    return marker


def _is_name(text: str) -> bool:
    try:
        return parse(text) == Name(text)
    except DataError:
        return False


def _wants_log(values: np.ndarray) -> bool:
    def skewness(x: np.ndarray) -> float:
        return float(np.mean(((x - x.mean()) / x.std()) ** 3))

    if len(np.unique(values)) < 3 or values.min() <= 0:
        return False
    return skewness(values) > max(_SKEWED, abs(skewness(np.log(values))))


class _Candidates(NamedTuple):
    model: Description
    markers: list[Marker]
    places: list[int]
    """Of each in the `study` and the `visits`."""
    origin: dict[str, tuple[str, Panel]]
    """The column and the panel of each marker that may be set aside."""
    study: Study
    visits: Visits

    @property
    def series(self) -> list[Measurements]:
        return [self.study.histories.measurements[p] for p in self.places]


Faults = Iterator[tuple[int, str]]


def _by_themselves(among: _Candidates) -> Faults:
    for p, (marker, series) in enumerate(zip(among.markers, among.series, strict=True)):
        if marker.expression not in among.origin:
            continue
        least, visits = (
            among.origin[marker.expression][1].least_subjects,
            np.bincount(series.subject),
        )
        again, distinct = np.diff(series.subject) == 0, len(np.unique(series.value))
        faults = {
            "with no value within follow-up": not distinct,
            f"measured in fewer than {least:,} subjects": np.count_nonzero(visits) < least,
            "constant": not distinct or collinearity.is_constant(series.value),
            f"measured twice in fewer than {_TWICE} subjects": (visits > 1).sum() < _TWICE,
            "the same at all visits of a subject": not np.diff(series.value)[again].any(),
            "with two values, which need family='binary'": distinct == 2
            and not marker.distribution.is_discrete,
        }
        yield from [(p, reason) for reason, holds in faults.items() if holds][:1]


def _by_their_paths(among: _Candidates) -> Faults:
    coding = among.study.coding
    coding = replace(
        coding, markers=tuple(coding.markers[p] for p in among.places if coding.markers)
    )
    histories = replace(among.study.histories, measurements=tuple(among.series))
    if not all(len(series.value) for series in among.series):
        return  # a marker that was listed by itself, which the fit will refuse
    scaling = Scaling.of(histories)
    paths, columns = PathDesign(among.markers, coding, scaling), scaling.columns(histories)
    data = summarise(histories, paths)
    for p in flat_markers(paths, histories, data, columns, range(len(among.markers))):
        yield p, "with a true path that does not differ between subjects"
    for p in without_noise(data):
        yield p, "with no noise about a subject's path, as a time has"
    for p, marker in enumerate(among.markers):
        try:
            own = replace(histories, measurements=(histories.measurements[p],))
            collinearity.check_marker_covariates([marker], coding.covariates, own)
            check_means(paths, histories, columns, [p])
        except DataError:
            yield p, "with too few times or subjects for its trend and covariates"


def _beside_each_other(among: _Candidates) -> Faults:
    """Of two near-duplicates, the one with more values stays."""
    series, used, markers = among.series, among.visits.used, among.markers
    if not all(len(own.value) and np.ptp(own.value) for own in series):
        return
    values = [among.visits.values[p] for p in among.places]
    # One gross value that two markers share would make them look alike.
    ends = [np.quantile(own.value, [0.01, 0.99]) for own in series]
    tamed = [own.clip(*end) if np.ptp(end) else own for own, end in zip(values, ends, strict=True)]
    worth = [
        (m.expression not in among.origin, len(own.value), -p)
        for p, (m, own) in enumerate(zip(markers, series, strict=True))
    ]
    found = [
        sorted(pair[:2], key=worth.__getitem__) for pair in pairs.alike(tamed, used, _DUPLICATE)
    ]
    gone: set[int] = set()
    for lesser, better in sorted(found, key=lambda pair: worth[pair[1]], reverse=True):
        if not {lesser, better} & gone:
            gone.add(lesser)
            yield lesser, f"{_NEARLY} {quote(markers[better].expression)}"
    left = sorted(set(range(len(markers))) - gone, key=worth.__getitem__, reverse=True)
    while group := pairs.related([values[p] for p in left], used):
        yield left.pop(group[-1]), "a linear function of others"
