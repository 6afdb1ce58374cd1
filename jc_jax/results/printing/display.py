"""A fit as a reader meets it: the counts of the data, the tables of estimates, the warnings."""

from collections.abc import Iterable, Iterator

import numpy as np

from jc_jax.data.check import describe_limits, describe_usage, interval_table
from jc_jax.design.hazard.cause import CauseDesign
from jc_jax.guards.text import counted, listing, quote
from jc_jax.methods.record import Record
from jc_jax.results.estimates import units
from jc_jax.results.estimates.baselines import baseline_heading
from jc_jax.results.estimates.rows import FitRows
from jc_jax.results.printing import penalty, ranking
from jc_jax.results.printing.blocks import WARNING_PREFIX, Block, Paragraph, TextTable
from jc_jax.results.printing.digits import number, p_value, percent, ratio_and_limits
from jc_jax.results.printing.effects import readable
from jc_jax.results.printing.marker_tables import marker_sections
from jc_jax.results.printing.sampling import sampling_lines
from jc_jax.results.printing.tables import Line, estimate_table, grouped

_READING = "{} means that higher values go with a higher risk."
_OF_CAUSES = (
    "{} means that higher values go with a higher rate of that cause, among those who are still "
    "free of all. Its risk depends on the other causes too: see predict_risk."
)


def title(record: Record) -> str:
    """The first line of a printed fit, which counts the markers and names the method."""
    markers = counted(len(record.design.model.markers), "markers")
    return f"Joint model of {markers}: {record.method.describe()}"


def data_section(record: Record) -> list[Block]:
    """The event, the study's design, and the counts of what was used and left out."""
    usage, grid, model = record.usage, record.design.coding.grid, record.design.model
    lines = [
        describe_event(record),
        *sampling_lines(record),
        *describe_usage(usage, grid),
        *describe_limits(model, usage),
    ]
    return [*map(Paragraph, lines)]


def interval_section(record: Record) -> list[Block]:
    """The counts in each interval of a grid. It is empty in continuous time."""
    model = record.design.model
    if model.is_continuous:
        return []
    (_, *header), *body = interval_table(model, record.usage, record.design.coding.grid)
    return [TextTable(["Interval", *header], body, "<" + ">" * len(header))]


def describe_event(record: Record) -> str:
    """What counts as the event, and which column gives its time."""
    model = record.design.model
    unit = f", in {model.unit}" if model.unit else ""
    window = f", or between {quote(model.event_after)} and then" if model.event_after else ""
    return f"{_events(record)}, at time {model.event_time}{unit}{window}."


def _events(record: Record) -> str:
    """Define the event, or each competing cause with its number of events."""
    causes = record.design.model.causes
    if len(causes) == 1:
        ((name, cause),) = causes.items()
        return f"Event: {name} ({cause.expression})" if name else f"Event: {cause.expression}"
    descriptions = [
        f"{name} ({cause.expression}; {counted(sum(events), 'events')})"
        for (name, cause), events in zip(causes.items(), record.usage.cause_events, strict=True)
    ]
    return f"Competing causes: {listing(descriptions, len(descriptions), str)}"


def effect_sections(rows: FitRows, *, brief: bool) -> list[list[Block]]:
    """For each cause, the table of the effects of its markers and covariates.

    The effects are odds or hazard ratios if the link has any and there is no penalty. With `brief`,
    fewer of very many associations are shown.
    """
    design, is_penalised = rows.record.design, rows.record.method.is_penalised
    as_ratios = bool(rows.ratio) and not is_penalised
    sections: list[list[Block]] = []
    for hazard, place in zip(design.hazard.causes, design.hazard.places, strict=True):
        effects, summary_of_the_rest = _effects(rows, place.tolist(), brief)
        if not effects:
            tables: list[Block] = []
        elif rows.ratio and as_ratios:
            tables = [_ratios(rows, rows.ratio, _of_cause(hazard), effects)]
        else:
            tables = [_coefficients(rows, hazard, effects)]
        sections.append([*tables, *summary_of_the_rest])
    reading = _OF_CAUSES if design.model.competes else _READING
    sections[-1].append(
        Paragraph(reading.format("A ratio above 1" if as_ratios else "A positive estimate"))
    )
    return sections


def parameter_sections(rows: FitRows, *, brief: bool) -> list[list[Block]]:
    """The estimates that `effect_sections` leaves out: log ratios, baselines and the markers."""
    design = rows.record.design
    were_ratios = rows.ratio and not rows.record.method.is_penalised
    sections: list[list[Block]] = []
    for hazard, place in zip(design.hazard.causes, design.hazard.places, strict=True):
        entries = [
            *(_effects(rows, place.tolist(), brief)[0] if were_ratios else ()),
            *grouped(rows, {"baseline": baseline_heading(design, hazard)}, set(place.tolist())),
            *grouped(rows, {"event_parameter": "Other"}),
        ]
        if entries:
            sections.append([_coefficients(rows, hazard, entries)])
    if design.models_markers:
        markers = design.model.markers
        chosen = ranking.leading_markers(rows, brief=brief)
        sections += marker_sections(
            rows, markers, brief=brief, shown=chosen, has_all_pairs=design.table.has_all_pairs
        )
    return sections


def _effects(
    rows: FitRows, of_hazard: list[int], brief: bool
) -> tuple[list[str | int], list[Block]]:
    """The headings and rows of one hazard's effects, and a summary of any that are not shown."""
    shown, summary_of_the_rest = ranking.leading(rows, of_hazard, brief)
    covariates = grouped(rows, {"hazard_covariate": "Covariates"}, set(of_hazard))
    return [*_associations(rows, shown), *covariates], summary_of_the_rest


def _of_cause(hazard: CauseDesign) -> str:
    return f" of {hazard.cause}" if hazard.cause else ""


def _coefficients(rows: FitRows, hazard: CauseDesign, entries: list[str | int]) -> TextTable:
    """A table of some of a hazard's rows, on the scale of its link."""
    heading = f"Hazard{_of_cause(hazard)} ({hazard.link.scale})"
    if rows.record.method.is_penalised:
        return penalty.penalised_table(rows, heading, entries)
    return estimate_table(rows, heading, readable(rows, entries), with_monte_carlo=True)


def _associations(rows: FitRows, among: list[int]) -> Iterator[str | int]:
    """Yield a heading for each unit of the associations `among`, and then its rows' numbers."""
    design = rows.record.design
    groups: dict[str, list[int]] = {}
    for row in among:
        groups.setdefault(units.unit(design, design.hazard.features[row]), []).append(row)
    for unit, members in groups.items():
        yield f"Associations, {unit}"
        yield from members


def warning_section(warnings: Iterable[str]) -> list[Block]:
    """A paragraph for each warning, marked so that a report can highlight it."""
    return [Paragraph(WARNING_PREFIX + warning, "warning") for warning in warnings]


def _ratios(rows: FitRows, ratio: str, of_cause: str, entries: list[str | int]) -> TextTable:
    """A table of odds or hazard ratios. Associations with a slope are repeated per SD."""

    def cells(line: Line, sd: float | None = None) -> list[str]:
        logs = np.array([line.estimate, line.low, line.high]) * (sd or 1.0)
        value, limits = ("", "") if line.is_test else ratio_and_limits(*logs)
        if np.isinf(line.estimate):
            # The direction in which the estimate diverged is all that the data say of it.
            value = "inf" if line.estimate > 0 else "0"
        return [
            line.name + ("" if sd is None else f" (SD {number(sd)})"),
            value,
            limits,
            p_value(line.p_value, line.p_floor),
            line.note if sd is None else "",
        ]

    lines = readable(rows, entries)
    body = [[line] if isinstance(line, str) else cells(line) for line in lines]
    # One unit of a slope may be far more than any subject has, above all with time in days.
    features = rows.record.design.hazard.features
    shown = {line.row: line for line in lines if isinstance(line, Line)}
    rates = [j for j, feature in enumerate(features) if units.is_rate(feature) and j in shown]
    if rates:
        sds = units.standard_deviations(rows.record)
        if per_sd := [cells(shown[row], sds[row]) for row in rates if np.isfinite(sds[row])]:
            body += [["Associations with a slope, per SD between subjects"], *per_sd]
    name, limits = ratio.replace("_", " "), f"{percent(rows.level)} interval"
    header = [f"{name.capitalize()}s{of_cause}", name, limits, "p-value", ""]
    return TextTable(header, body, "<.>.<").without_empty_columns()
