"""How subjects came into a study and were followed, in words: entry, strata, weights, clusters."""

from collections.abc import Iterator

from jc_jax.design import Design
from jc_jax.methods.record import Record


def strata_levels(design: Design) -> tuple[str, ...]:
    """The names of the strata, if there are any."""
    return (design.coding.covariates[-1].levels or ()) if design.model.strata else ()


def population(design: Design) -> str:
    """Name the population in which the random effects are normal, under delayed entry."""
    if not design.model.is_marginal:
        return "the entrants, whenever they enter"
    start = "the earliest entry" if design.model.is_continuous else "the start of the grid"
    return f"all who are event-free at {design.coding.grid[0]:g}, {start}"


def sampling_lines(record: Record) -> Iterator[str]:
    """A line on each of delayed entry, strata, weights and clusters, if the model has it."""
    design, model = record.design, record.design.model
    if model.entry:
        rounded = "" if model.is_continuous else ", put at the next grid time"
        line = f"Delayed entry: at {model.entry}{rounded}."
        if design.models_markers:
            line += (
                f" Truncation is {model.truncation}: the random effects are normal among "
                f"{population(design)}."
            )
        yield line
    if levels := strata_levels(design):
        yield f"Strata: {model.strata}, with a baseline for each of its {len(levels):,} levels."
    if model.weights:
        yield f"Sampling weights: {model.weights}. The counts here are not weighted."
    if model.cluster:
        line = f"Clusters: {model.cluster}, of which there are {record.usage.clusters:,}"
        effective = record.estimate.details.get("effective_clusters")
        yield f"{line}; the effective number is {effective:,.1f}." if effective else f"{line}."


def describe_robust_errors(record: Record) -> str:
    """A sentence, with a leading space, on how the intervals allow for weights or clusters.

    It is empty if they make no allowance. A fit with one number of degrees of freedom in its
    `details`, and none for each row, has a plain sandwich.
    """
    usage, estimate = record.usage, record.estimate
    among = f"{usage.clusters:,} clusters" if usage.clusters else f"{usage.subjects:,} subjects"
    if estimate.freedom is not None:
        of_hazard = estimate.freedom[: len(record.design.hazard.labels)]
        span = " to ".join(dict.fromkeys(f"{n:,.1f}" for n in (of_hazard.min(), of_hazard.max())))
        student = (
            f"the t distribution with Satterthwaite's degrees of freedom for each row ({span} in "
            "the hazard)"
        )
        if record.replicates is not None:
            return f" The percentiles are widened to {student}."
        return (
            f" Standard errors are robust, from a jackknife of {among} that is scaled to be "
            f"unbiased, and intervals and tests use {student}."
        )
    freedom = estimate.details.get("degrees_of_freedom")
    if freedom is None or record.replicates is not None:
        return ""
    return (
        f" Standard errors are robust (sandwich), from {among}, and intervals and tests use the t "
        f"distribution with {freedom:,} degree{'s' * (freedom != 1)} of freedom."
    )
