"""From a model's panels to its markers: which columns are meant, and which cannot be used."""

import fnmatch
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jc_jax.data.prepare.pipeline import unchecked_study
from jc_jax.data.prepare.readings import check_reading, read_marker
from jc_jax.data.prepare.selection import intervals_before_entry
from jc_jax.data.study import Omission, Study
from jc_jax.data.tables.records import Records
from jc_jax.data.tables.table import folded
from jc_jax.design.identifiability.usable import NEARLY, SCREENS, Candidates
from jc_jax.errors import DataError
from jc_jax.guards.limits import MAX_MARKERS
from jc_jax.guards.text import counted, listing, quote
from jc_jax.model.description import Description
from jc_jax.model.expression import Name, parse
from jc_jax.model.marker import Marker
from jc_jax.model.panel import Panel

Model = TypeVar("Model", bound=Description)

_SKEWED = 1.0
"""A panel with `log` takes the logarithm of a positive column only above this skewness."""


class SetAside(NamedTuple):
    """The parts of a model that are left out because its data cannot support them."""

    reasons: dict[str, str]
    """The columns of the model's panels that cannot be markers, each with the reason."""
    intervals: int = 0
    """The number of intervals at the start of the grid in which nobody has entered yet."""

    @property
    def omissions(self) -> tuple[Omission, ...]:
        """A count of the columns that were set aside, for each kind of reason."""
        groups: dict[str, list[str]] = {}
        for name, reason in self.reasons.items():
            kind = f"{NEARLY} another" if reason.startswith(NEARLY) else reason
            groups.setdefault(kind, []).append(name)
        return tuple(
            Omission("markers", f"{kind} ({listing(names, 3)})", len(names))
            for kind, names in groups.items()
        )

    @property
    def summary(self) -> str:
        """The `omissions` in one line of text."""
        return "; ".join(f"{omission.count:,} {omission.reason}" for omission in self.omissions)

    @property
    def table(self) -> list[dict[str, str]]:
        """The columns and their reasons, in the form that a fit's details hold."""
        return [{"column": name, "reason": reason} for name, reason in self.reasons.items()]

    @property
    def notes(self) -> list[str]:
        """A list with one warning if any column was set aside, and otherwise an empty list."""
        return [
            f"Set aside {counted(len(self.reasons), 'columns')} of the panel: {self.summary}. "
            "See set_aside for each. A marker that is listed beside the panel is always kept."
        ] * bool(self.reasons)

    def counted_in(self, study: Study) -> Study:
        """Add what was set aside to the counts of what a study leaves out."""
        left_out = (*study.usage.left_out, *self.omissions)
        if self.intervals:
            reason = "at the start of the grid, before anyone is at risk"
            left_out += (Omission("intervals", reason, self.intervals),)
        return replace(study, usage=replace(study.usage, left_out=left_out))


def settle(model: Model, visits: Any, subjects: Any) -> tuple[Model, SetAside]:
    """Give the model that will be fitted, and what was set aside to make it.

    Each panel becomes its usable markers, and a grid starts at the first interval in which somebody
    is at risk.
    """
    model, aside = settle_panels(model, visits, subjects)
    if empty := intervals_before_entry(model, visits, subjects):
        return model.from_interval(empty), aside._replace(intervals=empty)
    return model, aside


def settle_panels(model: Model, visits: Any, subjects: Any) -> tuple[Model, SetAside]:
    """Replace each panel of a model by those of its columns that are usable as markers."""
    if not model.has_panel:
        return model, SetAside({})
    records = Records(visits, subjects, model.id)
    taken = _columns_in_other_roles(model, records)
    reasons, origin = {}, {}
    markers: list[Marker] = []
    for given in model.markers:
        if not isinstance(given, Panel):
            markers.append(given)
            continue
        for name in _column_names(given, records):
            if folded(name) in taken:
                continue
            taken.add(folded(name))
            if isinstance(read := _marker_or_reason(given, name, records), str):
                reasons[name] = read
            else:
                markers.append(read)
                origin[read.expression] = name, given
    if len(markers) > MAX_MARKERS:
        raise DataError(
            f"The panel has {len(markers):,} markers, and the limit is {MAX_MARKERS:,}. Use a "
            "narrower pattern, or exclude some."
        )
    _require_a_marker(markers, reasons)
    # The screens need only the data, so the options that could refuse these markers are lifted.
    events = _plain_events(model)
    plain = replace(model, markers=(*markers,), factors=1, errors="independent", event=events)
    study, rows = unchecked_study(plain, records)
    places = list(range(len(markers)))
    for screen in SCREENS:
        every_fault = screen(Candidates(markers, places, origin, study, rows))
        faults = {p: why for p, why in every_fault if markers[p].expression in origin}
        reasons |= {origin[markers[p].expression][0]: why for p, why in faults.items()}
        kept = [p for p in range(len(markers)) if p not in faults]
        markers, places = [markers[p] for p in kept], [places[p] for p in kept]
        _require_a_marker(markers, reasons)
    return replace(model, markers=(*markers,)), SetAside(reasons)


def _plain_events(model: Description) -> Any:
    """The model's `event` as bare expressions, without the markers that a cause may name."""
    expressions = {name: cause.expression for name, cause in model.causes.items()}
    return model.event if isinstance(model.event, str) else expressions


def _require_a_marker(markers: Sequence[Marker], reasons: dict[str, str]) -> None:
    if not markers:
        why = SetAside(reasons).summary or "each has another use"
        raise DataError(
            f"No column of the panel can be a marker: {why}. "
            "Check its pattern, the id and the unit of time."
        )


def _columns_in_other_roles(model: Description, records: Records) -> set[str]:
    """The folded names of the columns that the model reads already, which a panel skips."""
    texts = [model.id, model.time, model.event_time, model.origin, model.entry, model.event_after]
    texts += [model.strata, model.weights, model.cluster, *model.constant_covariates]
    texts += [*model.varying_covariates, *(cause.expression for cause in model.causes.values())]
    for marker in model.markers:
        texts += [marker.below, marker.above, *marker.visit_covariates]
        texts += [] if isinstance(marker, Panel) else [marker.expression]
    return {folded(name) for text in texts if text for name in (text, *records.names_in(text))}


def _column_names(panel: Panel, records: Records) -> list[str]:
    """List a panel's columns in its order, and within a pattern in the order of the table."""
    headers = [str(header) for header in records.visits.headers]

    def matching(text: str, option: str) -> list[str]:
        if folded(text) in known or not set(text) & set("*?"):
            if option == "exclude" or not records.has_columns(text):
                records.by_visit(text, "marker")  # names the column that is lacking
            return [text]
        pattern = folded(text).replace("[", "[[]")
        if matches := [name for name in headers if fnmatch.fnmatchcase(folded(name), pattern)]:
            return matches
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


def _marker_or_reason(panel: Panel, name: str, records: Records) -> Marker | str:
    """Make the marker for one column of a panel, or say why the column cannot be one."""
    try:
        marker = panel.marker(name)
        reading = read_marker(records, marker)
        reading, _ = check_reading(reading, marker, np.ones(len(reading.values), bool), None)
    except DataError:
        return "with text, dates or other values that the family cannot take"
    if reading.side is not None:
        return "with values beyond a limit, each of which adds to the integral"
    is_plain = marker.distribution.has_noise and records.has(name) and "`" not in name
    if panel.log and is_plain and _wants_log(reading.values[~np.isnan(reading.values)]):
        return panel.marker(f"log({name if _is_name(name) else f'`{name}`'})")
    return marker


def _is_name(text: str) -> bool:
    """Whether a column's name can stand in an expression without backticks."""
    try:
        return parse(text) == Name(text)
    except DataError:
        return False


def _wants_log(values: np.ndarray) -> bool:
    """Whether the values are positive and skewed, and less skewed as logarithms."""

    def skewness(x: np.ndarray) -> float:
        return float(np.mean(((x - x.mean()) / x.std()) ** 3))

    if len(np.unique(values)) < 3 or values.min() <= 0:
        return False
    return skewness(values) > max(_SKEWED, abs(skewness(np.log(values))))
