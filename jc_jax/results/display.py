"""A fit as a reader meets it: the data, the hazard, the markers, and what to keep in mind."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from jc_jax.data.check import describe_usage
from jc_jax.data.intervals import interval_names
from jc_jax.methods.record import Record
from jc_jax.results import units
from jc_jax.results.blocks import Block, Grid, Paragraph
from jc_jax.results.criteria import aic, bic
from jc_jax.results.digits import number, p_value, percent, ratio_and_limits
from jc_jax.results.marker_tables import marker_sections
from jc_jax.results.names import factor_references
from jc_jax.results.rows import Rows
from jc_jax.results.tables import contrast, estimate_table, grouped
from jc_jax.text import counted


def title(record: Record) -> str:
    """The method, in a line."""
    markers = counted(len(record.design.model.markers), "markers")
    return f"Joint model of {markers}: {record.method.describe()}"


def data_sections(record: Record) -> list[list[Block]]:
    """What was used and left out, and the counts in each interval."""
    usage, grid, model = record.usage, record.design.coding.grid, record.design.model
    lines = describe_usage(usage, grid)
    counts = zip(usage.at_risk, usage.interval_events, usage.censored_inside, strict=True)
    table = [
        [name, *(f"{count:,}" for count in row)]
        for name, row in zip(interval_names(grid), counts, strict=True)
    ]
    unit = f", in {model.unit}" if model.unit else ""
    return [
        [
            Paragraph(f"Event: {model.event}, at time {model.event_time}{unit}."),
            *map(Paragraph, lines[: lines.index("")]),
        ],
        [Grid(["Interval", "at risk", "events", "censored inside"], table, "<>>>")],
    ]


def estimate_sections(rows: Rows, *, brief: bool) -> list[list[Block]]:
    """The tables of estimates and their notes. `brief` condenses a model of many markers."""
    design = rows.record.design
    effects = [*_associations(rows), *grouped(rows, {"hazard_covariate": "Covariates"})]
    scale, baselines = _hazard_headings(rows.record)
    entries = [*effects, *grouped(rows, {"baseline": baselines, "event_parameter": "Other"})]
    table = estimate_table(rows, scale, entries, with_noise=True)
    reading = Paragraph("A positive estimate means that higher values go with a higher risk.")
    sections: list[list[Block]] = [[table, reading]]
    if rows.ratio:
        sections.append([_ratios(rows, rows.ratio, effects)])
    if (rows.parameter == "residual_sd").any():
        sections += marker_sections(rows, design.model.markers, brief=brief)
    notes = [*factor_references(design.coding), *_interval_notes(rows), *rows.record.estimate.notes]
    return [*sections, [Paragraph(note) for note in notes]]


def _hazard_headings(record: Record) -> tuple[str, str]:
    """What the hazard's coefficients measure, and what its baselines do."""
    hazard = record.design.hazard
    cumulative = hazard.basis is None and bool((hazard.times != hazard.grid[:-1]).any())
    baselines = "Baselines" + ": log cumulative hazard over the interval" * cumulative
    return f"Hazard ({hazard.link.scale})", baselines


def _associations(rows: Rows) -> Iterator[str | int]:
    """The associations, under a heading for each unit."""
    design = rows.record.design
    groups: dict[str, list[int]] = {}
    for row, feature in enumerate(design.hazard.features):
        groups.setdefault(units.unit(design, feature), []).append(row)
    for unit, members in groups.items():
        yield f"Associations, {unit}"
        yield from members


def unshown(data_warnings: int) -> list[str]:
    """A warning that stands for those about the data, where they may not be shown."""
    text = (
        f"The data raised {counted(data_warnings, 'warnings')}. Such text may name subjects, so "
        "it is neither shown here nor saved: see data_warnings of the original fit, or its report."
    )
    return [text] * (data_warnings > 0)


def warning_section(warnings: Iterable[str]) -> list[Block]:
    """One paragraph a warning."""
    return [Paragraph(f"Warning: {warning}", "warning") for warning in warnings]


def _ratios(rows: Rows, ratio: str, entries: Iterable[str | int]) -> Grid:
    logs = np.transpose([rows.estimate, rows.spread.low, rows.spread.high])

    def cells(row: int, sd: float | None = None) -> list[str]:
        return [
            contrast(rows, row) + ("" if sd is None else f" (SD {number(sd)})"),
            *ratio_and_limits(*logs[row] * (sd or 1.0)),
            p_value(rows.p_value[row], rows.p_floor[row]),
            rows.notes[row] if sd is None else "",
        ]

    body = [[entry] if isinstance(entry, str) else cells(entry) for entry in entries]
    # One unit of a slope may be far more than any subject has, above all with time in days.
    features = rows.record.design.hazard.features
    if rates := [j for j, one in enumerate(features) if one.association.form in units.RATES]:
        sds = units.standard_deviations(rows.record)
        if per_sd := [cells(row, sds[row]) for row in rates if np.isfinite(sds[row])]:
            body += [["Associations with a slope, per SD between subjects"], *per_sd]
    name = ratio.replace("_", " ")
    header = [f"{name.capitalize()}s", name, f"{percent(rows.level)} interval", "p-value", ""]
    return Grid(header, body, "<.>.<").without_empty_columns()


def describe_intervals(rows: Rows) -> str:
    """How the intervals were formed, in a sentence or two."""
    if counts := rows.replicates:
        return (
            f"Intervals are percentiles of {counted(counts.requested, 'bootstrap replicates')} "
            f"(seed {rows.record.seed}), of which {counts.diverged:,} diverged and "
            f"{counts.failed:,} failed{' and are left out' if counts.failed else ''}."
        )
    if rows.source == "wald":
        scales = ", on the log scale for variances and SDs and on Fisher's for correlations"
        return f"Intervals are Wald intervals{scales * ('residual_sd' in rows.parameter)}."
    if rows.source == "posterior":
        return f"Intervals are equal-tailed, from {counted(len(rows.sample), 'posterior draws')}."
    return "There are no standard errors or intervals, because the bootstrap was skipped."


def describe_tests(rows: Rows) -> list[str]:
    """How the p-values were formed, if there are any."""
    if np.isnan(rows.p_value).all():
        return []
    if rows.source == "wald":
        return ["P-values are from two-sided Wald tests of zero."]
    return [
        "P-values are two-sided, by inverting the percentile interval, with "
        f"none below {rows.p_floor.min():.2g}."
    ]


def _interval_notes(rows: Rows) -> Iterator[str]:
    yield describe_intervals(rows)
    yield from describe_tests(rows)
    record, tail = rows.record, (1 - rows.level) / 2
    if rows.replicates and round(len(rows.sample) * tail, 9) < 2.5:
        yield (
            f"So few replicates give only a rough {percent(record.level)} interval, and mostly "
            f"too narrow a one. Use at least {math.ceil(round(12.5 / tail, 6)):,} to publish."
        )
    if (rows.diverged[np.isfinite(rows.estimate)] > 0).any():
        yield (
            "Diverged replicates count as infinite. The standard error of a row that has any is "
            "half the range of the central 68%."
        )
    if rows.monte_carlo_error is not None and np.isfinite(rows.monte_carlo_error).any():
        yield "The MC (Monte Carlo) error is the SD of the estimate from one seed to another."
    if (value := record.estimate.log_likelihood) is not None:
        criteria = ""
        if (size := record.estimate.free_parameters) is not None:
            criteria = f" with {counted(size, 'parameters')}; AIC {aic(record):.2f}"
            criteria += f", BIC {bic(record):.2f}"
        yield f"Log-likelihood {value:.2f}{criteria}."
