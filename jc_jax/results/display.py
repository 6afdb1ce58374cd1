"""A fit as a reader meets it: the data, the hazard, the markers, and what to keep in mind."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from jc_jax.data.check import describe_limits, describe_usage, interval_table
from jc_jax.data.columns import level_numbers
from jc_jax.methods.record import Record
from jc_jax.results import penalty, ranking, units
from jc_jax.results.baselines import baseline_heading
from jc_jax.results.blocks import Block, Grid, Paragraph
from jc_jax.results.criteria import aic, bic
from jc_jax.results.digits import number, p_value, percent, ratio_and_limits
from jc_jax.results.marker_tables import marker_sections
from jc_jax.results.names import factor_references
from jc_jax.results.rows import Rows
from jc_jax.results.sampling import dependence, sampling_lines
from jc_jax.results.tables import contrast, estimate_table, grouped
from jc_jax.text import counted, listing, quote

_READING = "A positive estimate means that higher values go with a higher risk."
_OF_CAUSES = (
    "A positive estimate means that higher values go with a higher rate of that cause, among those "
    "who are still free of all. Its risk depends on the other causes too: see predict_risk."
)


def title(record: Record) -> str:
    """The method, in a line."""
    markers = counted(len(record.design.model.markers), "markers")
    return f"Joint model of {markers}: {record.method.describe()}"


def data_sections(record: Record) -> list[list[Block]]:
    """What was used and left out, and the counts in each interval of a grid."""
    usage, grid, model = record.usage, record.design.coding.grid, record.design.model
    unit = f", in {model.unit}" if model.unit else ""
    window = f", or between {quote(model.event_after)} and then" * bool(model.event_after)
    lines = [
        f"{_events(record)}, at time {model.event_time}{unit}{window}.",
        *sampling_lines(record),
        *describe_usage(usage, grid),
        *describe_limits(model, usage),
    ]
    sections: list[list[Block]] = [[*map(Paragraph, lines)]]
    if model.grid is not None:
        (_, *header), *body = interval_table(model, usage, grid)
        sections.append([Grid(["Interval", *header], body, "<" + ">" * len(header))])
    return sections


def _events(record: Record) -> str:
    causes = record.design.model.causes
    if len(causes) == 1:
        ((name, cause),) = causes.items()
        return f"Event: {name} ({cause.expression})" if name else f"Event: {cause.expression}"
    each = [
        f"{name} ({cause.expression}; {counted(sum(events), 'events')})"
        for (name, cause), events in zip(causes.items(), record.usage.cause_events, strict=True)
    ]
    return f"Competing causes: {listing(each, len(each), str)}"


def estimate_sections(rows: Rows, *, brief: bool) -> list[list[Block]]:
    """The tables of estimates and their notes. `brief` condenses a model of many markers."""
    design = rows.record.design
    sections: list[list[Block]] = []
    ratios: list[list[Block]] = []
    for hazard, place in zip(design.hazard.causes, design.hazard.places, strict=True):
        own, of = set(place.tolist()), f" of {hazard.cause}" * bool(hazard.cause)
        shown, rest = ranking.leading(rows, place.tolist(), brief)
        effects = [
            *_associations(rows, shown),
            *grouped(rows, {"hazard_covariate": "Covariates"}, own),
        ]
        entries = [*effects, *grouped(rows, {"baseline": baseline_heading(hazard)}, own)]
        entries += grouped(rows, {"event_parameter": "Other"})
        scale = f"Hazard{of} ({hazard.link.scale})"
        if rows.record.method.is_penalised:
            sections.append([penalty.penalised_table(rows, scale, entries), *rest])
            continue
        sections.append([estimate_table(rows, scale, entries, with_noise=True), *rest])
        if rows.ratio and effects:
            ratios.append([_ratios(rows, rows.ratio, of, effects)])
    sections[-1].append(Paragraph(_OF_CAUSES if design.model.competes else _READING))
    sections += ratios
    if design.models_markers:
        markers = design.model.markers
        is_long = len(markers) > ranking.ALL_SHOWN[brief]
        chosen = ranking.strongest_markers(rows, ranking.LEADING[brief]) if is_long else None
        sections += marker_sections(
            rows, markers, brief=brief, shown=chosen, has_all_pairs=design.table.has_all_pairs
        )
    # Strata have no reference level.
    factors = design.coding.covariates[: len(design.model.constant_covariates)]
    references = factor_references(replace(design.coding, covariates=factors))
    notes = [
        *references,
        *_family_notes(rows.record),
        *_factor_notes(rows.record),
        *penalty.describe_penalty(rows),
        *_interval_notes(rows),
        *rows.record.estimate.notes,
    ]
    return [*sections, [Paragraph(note) for note in notes]]


def _factor_notes(record: Record) -> Iterator[str]:
    if record.design.models_markers and (count := record.design.model.factors):
        how = ", the number with the least BIC" * ("factors_tried" in record.estimate.details)
        yield f"The random effects share {counted(int(count), 'common factors')}{how}."


def _family_notes(record: Record) -> Iterator[str]:
    """What the markers' rows are in, where that is not their own unit."""
    design = record.design
    groups: dict[str, list[str]] = {}
    for p, marker in enumerate(design.model.markers):
        levels = design.coding.of_marker(p).levels
        if (
            not design.models_markers
            and levels
            and not np.isfinite(level_numbers(pd.Index(levels))).all()
        ):
            yield f"{marker.name} counts 0, 1, ... for {listing(levels, len(levels), str)}."
        elif design.models_markers and (scale := marker.distribution.scale):
            of = f" of a level above {levels[0]}" if levels and levels != ("0", "1") else ""
            groups.setdefault(scale + of, []).append(marker.name)
    for scale, names in groups.items():
        yield f"The true path of {listing(names, 8, str)} is the {scale}."
    if record.usage.beyond_limits and not design.models_markers:
        yield "A value beyond a limit is taken as the limit itself."


def _associations(rows: Rows, among: list[int]) -> Iterator[str | int]:
    """The associations, under a heading for each unit."""
    design = rows.record.design
    groups: dict[str, list[int]] = {}
    for row in among:
        groups.setdefault(units.unit(design, design.hazard.features[row]), []).append(row)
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


def _ratios(rows: Rows, ratio: str, of: str, entries: list[str | int]) -> Grid:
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
    rates = [j for j, one in enumerate(features) if one.association.form in units.RATES]
    if rates := [j for j in rates if j in entries]:
        sds = units.standard_deviations(rows.record)
        if per_sd := [cells(row, sds[row]) for row in rates if np.isfinite(sds[row])]:
            body += [["Associations with a slope, per SD between subjects"], *per_sd]
    name = ratio.replace("_", " ")
    header = [f"{name.capitalize()}s{of}", name, f"{percent(rows.level)} interval", "p-value", ""]
    return Grid(header, body, "<.>.<").without_empty_columns()


def describe_intervals(rows: Rows) -> str:
    """How the intervals were formed, in a sentence or two."""
    if rows.record.method.is_penalised:
        return _of_a_penalty(rows)
    if counts := rows.replicates:
        whole = " of whole clusters" * bool(rows.record.design.model.cluster)
        return (
            f"Intervals are percentiles of {counted(counts.requested, 'bootstrap replicates')}"
            f"{whole} (seed {rows.record.seed}), of which {counts.diverged:,} diverged and "
            f"{counts.failed:,} failed{' and are left out' if counts.failed else ''}."
        )
    if rows.source == "wald":
        scales = ", on the log scale for variances and SDs and on Fisher's for correlations"
        wald = f"Intervals are Wald intervals{scales * rows.record.design.models_markers}."
        return wald + _sandwich(rows)
    if rows.source == "posterior":
        return f"Intervals are equal-tailed, from {counted(len(rows.sample), 'posterior draws')}."
    return "There are no standard errors or intervals, because the bootstrap was skipped."


def _of_a_penalty(rows: Rows) -> str:
    if not (counts := rows.replicates):
        return (
            "Penalised estimates are shrunk toward zero, so they have no standard errors, "
            "intervals or p-values. A bootstrap shows how far they move. For intervals, use "
            "method='bayes'."
        )
    return (
        f"Ranges are percentiles of {counted(counts.requested, 'bootstrap refits')} at the same "
        f"strength (seed {rows.record.seed}), of which {counts.failed:,} failed. They show how far "
        "a penalised estimate moves between samples. It is shrunk toward zero, so they are no "
        "confidence intervals for the true value, and there are no p-values."
    )


def _sandwich(rows: Rows) -> str:
    if rows.freedom is None:
        return ""
    usage = rows.record.usage
    among = f"{usage.clusters:,} clusters" if usage.clusters else f"{usage.subjects:,} subjects"
    return (
        f" Standard errors are robust (sandwich), from {among}, and intervals and tests use the t "
        f"distribution with {rows.freedom:,} degree{'s' * (rows.freedom != 1)} of freedom."
    )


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
            f"So few replicates give only a rough {percent(record.level)} {rows.limits}, and "
            f"mostly too narrow a one. Use at least {math.ceil(round(12.5 / tail, 6)):,} to "
            "publish."
        )
    if (rows.diverged[np.isfinite(rows.estimate)] > 0).any():
        yield (
            "Diverged replicates count as infinite. The standard error of a row that has any is "
            "half the range of the central 68%."
        )
    if rows.monte_carlo_error is not None and np.isfinite(rows.monte_carlo_error).any():
        yield "The MC (Monte Carlo) error is the SD of the estimate from one seed to another."
    if (value := record.estimate.log_likelihood) is None:
        return
    if cause := dependence(record.design.model):
        yield (
            f"Log pseudo-likelihood {value:.2f}. With {cause} it is not the likelihood of the "
            "sample, so there is no AIC, BIC or likelihood-ratio test."
        )
    else:
        criteria = ""
        if (size := record.estimate.free_parameters) is not None:
            criteria = f" with {counted(size, 'parameters')}; AIC {aic(record):.2f}"
            criteria += f", BIC {bic(record):.2f}"
        elif record.method.is_penalised:
            criteria = " at the penalised estimates, so there is no AIC or BIC"
        yield f"Log-likelihood {value:.2f}{criteria}."
