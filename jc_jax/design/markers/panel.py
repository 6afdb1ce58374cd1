"""From a model's panels to its markers: which columns are meant, and which cannot be used."""

import fnmatch
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jc_jax.data.prepare.pipeline import unchecked_study
from jc_jax.data.prepare.readings import read_marker, settled
from jc_jax.data.prepare.selection import intervals_before_entry
from jc_jax.data.study import Omission, Study
from jc_jax.data.tables.records import Records
from jc_jax.data.tables.table import folded
from jc_jax.design.identifiability.usable import JUDGES, NEARLY, Candidates
from jc_jax.errors import DataError
from jc_jax.guards.limits import MAX_MARKERS
from jc_jax.guards.text import counted, listing, quote
from jc_jax.model.description import Description
from jc_jax.model.expression import Name, parse
from jc_jax.model.marker import Marker
from jc_jax.model.panel import Panel

Model = TypeVar("Model", bound=Description)

_SKEWED = 1.0


class SetAside(NamedTuple):
    """The parts of a model that its data cannot serve."""

    reasons: dict[str, str]
    """The columns of its panels that are not among its markers, each with the reason."""
    intervals: int = 0
    """The number of intervals at the start of its grid in which nobody has entered yet."""

    @property
    def omissions(self) -> tuple[Omission, ...]:
        """A count for each kind of reason."""
        groups: dict[str, list[str]] = {}
        for name, reason in self.reasons.items():
            kind = f"{NEARLY} another" if reason.startswith(NEARLY) else reason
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
        if self.intervals:
            reason = "at the start of the grid, before anyone is at risk"
            left_out += (Omission("intervals", reason, self.intervals),)
        return replace(study, usage=replace(study.usage, left_out=left_out))


def settle(model: Model, visits: Any, subjects: Any) -> tuple[Model, SetAside]:
    """The model that is fitted: panels become markers, and a grid starts once someone enters."""
    model, aside = settle_panels(model, visits, subjects)
    if empty := intervals_before_entry(model, visits, subjects):
        return model.from_interval(empty), aside._replace(intervals=empty)
    return model, aside


def settle_panels(model: Model, visits: Any, subjects: Any) -> tuple[Model, SetAside]:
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
    _refuse_none(markers, reasons)
    tried = replace(model, markers=(*markers,), factors=1, errors="independent", event=_any(model))
    (study, rows), places = unchecked_study(tried, records), list(range(len(markers)))
    for judge in JUDGES:
        found_faults = judge(Candidates(markers, places, origin, study, rows))
        faults = {p: why for p, why in found_faults if markers[p].expression in origin}
        reasons |= {origin[markers[p].expression][0]: why for p, why in faults.items()}
        kept = [p for p in range(len(markers)) if p not in faults]
        markers, places = [markers[p] for p in kept], [places[p] for p in kept]
        _refuse_none(markers, reasons)
    return replace(model, markers=(*markers,)), SetAside(reasons)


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
