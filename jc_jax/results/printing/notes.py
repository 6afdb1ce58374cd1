"""The notes under the tables of a fit: the scale of each marker, the intervals, the likelihood."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from jc_jax.data.tables.columns import level_numbers
from jc_jax.guards.text import counted, listing
from jc_jax.methods.record import Record
from jc_jax.results.estimates.criteria import aic, bic, sampling_features
from jc_jax.results.estimates.names import factor_references
from jc_jax.results.estimates.rows import FitRows
from jc_jax.results.printing import penalty
from jc_jax.results.printing.blocks import Block, Paragraph
from jc_jax.results.printing.digits import percent
from jc_jax.results.printing.sampling import describe_robust_errors


def note_section(rows: FitRows, *, full: bool) -> list[Block]:
    """The notes on how to read the tables. Without `full`, they cover only the table of effects."""
    design = rows.record.design
    # Strata have no reference level.
    factors = design.coding.covariates[: len(design.model.constant_covariates)]
    notes = [
        *(factor_references(replace(design.coding, covariates=factors)) if full else ()),
        *_family_notes(rows.record),
        *_factor_notes(rows.record),
        *penalty.describe_penalty(rows),
        *_interval_notes(rows, full),
        *_likelihood_notes(rows.record),
        *rows.record.estimate.notes,
    ]
    return [Paragraph(note) for note in notes]


def _family_notes(record: Record) -> Iterator[str]:
    """Say what scale a marker's rows are on, where that is not the scale of its measurements."""
    design = record.design
    groups: dict[str, list[str]] = {}
    for p, marker in enumerate(design.model.markers):
        levels = design.coding.of_marker(p).levels
        has_named_levels = levels and not np.isfinite(level_numbers(pd.Index(levels))).all()
        if levels and has_named_levels and not design.models_markers:
            yield f"{marker.name} counts 0, 1, ... for {listing(levels, len(levels), str)}."
        elif design.models_markers and (scale := marker.distribution.scale):
            above = f" of a level above {levels[0]}" if levels and levels != ("0", "1") else ""
            groups.setdefault(scale + above, []).append(marker.name)
    for scale, names in groups.items():
        yield f"The true path of {listing(names, 8, str)} is the {scale}."
    if record.usage.beyond_limits and not design.models_markers:
        yield "A value beyond a limit is taken as the limit itself."


def _factor_notes(record: Record) -> Iterator[str]:
    """Say how many common factors the random effects have, and whether BIC chose that number."""
    if record.design.models_markers and (count := record.design.model.factors):
        how = ", the number with the least BIC" * ("factors_tried" in record.estimate.details)
        yield f"The random effects share {counted(int(count), 'common factors')}{how}."


def _interval_notes(rows: FitRows, full: bool) -> Iterator[str]:
    """Say how the intervals, tests and any Monte Carlo errors were formed."""
    yield " ".join([describe_intervals(rows, full=full), *describe_tests(rows)])
    yield from describe_few_replicates(rows)
    if (rows.diverged[np.isfinite(rows.estimate)] > 0).any():
        yield (
            "Diverged replicates count as infinite. The standard error of a row that has any is "
            "half the range of the central 68%."
        )
    # A table of ratios has no column for the Monte Carlo error.
    error = rows.monte_carlo_error if full or not rows.ratio else None
    if error is not None and np.isfinite(error).any():
        yield "The MC (Monte Carlo) error is the SD of the estimate from one seed to another."


def describe_intervals(rows: FitRows, *, full: bool = True) -> str:
    """How the intervals were formed. Without `full`, it speaks only of the hazard's rows."""
    if rows.record.method.is_penalised:
        return _describe_ranges(rows)
    robust = describe_robust_errors(rows.record)
    if counts := rows.replicates:
        whole = " of whole clusters" if rows.record.design.model.cluster else ""
        return (
            f"Intervals are percentiles of {counted(counts.requested, 'bootstrap replicates')}"
            f"{whole} (seed {rows.record.seed}), of which {counts.diverged:,} diverged and "
            f"{counts.failed:,} failed{' and are left out' if counts.failed else ''}.{robust}"
        )
    if rows.source == "wald":
        scales = ", on the log scale for variances and SDs and on Fisher's for correlations"
        has_variances = full and rows.record.design.models_markers
        return f"Intervals are Wald intervals{scales * has_variances}.{robust}"
    if rows.source == "posterior":
        return f"Intervals are equal-tailed, from {counted(len(rows.sample), 'posterior draws')}."
    return "There are no standard errors or intervals, because the bootstrap was skipped."


def _describe_ranges(rows: FitRows) -> str:
    """Explain why a penalised fit has no intervals, and what any bootstrap ranges mean."""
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


def describe_tests(rows: FitRows) -> list[str]:
    """How the p-values were formed, if there are any."""
    if np.isnan(rows.p_value).all():
        return []
    if rows.source == "wald":
        return ["P-values are from two-sided Wald tests of zero."]
    return [
        "P-values are two-sided, by inverting the percentile interval, with "
        f"none below {rows.p_floor.min():.2g}."
    ]


def describe_few_replicates(rows: FitRows) -> list[str]:
    """A caution, if too few replicates lie beyond each limit to place it well."""
    tail = (1 - rows.level) / 2
    if not rows.replicates or round(len(rows.sample) * tail, 9) >= 2.5:
        return []
    return [
        f"So few replicates give only a rough {percent(rows.level)} {rows.limits}, and mostly too "
        f"narrow a one. Use at least {math.ceil(round(12.5 / tail, 6)):,} to publish."
    ]


def _likelihood_notes(record: Record) -> Iterator[str]:
    """Give the log-likelihood with AIC and BIC, or with the reason why there are none."""
    if (value := record.estimate.log_likelihood) is None:
        return
    if features := sampling_features(record.design.model):
        yield (
            f"Log pseudo-likelihood {value:.2f}. With {features} it is not the likelihood of the "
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
