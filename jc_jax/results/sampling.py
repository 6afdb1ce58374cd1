"""How subjects came into a study and were followed, in words: entry, strata, weights, clusters."""

from collections.abc import Iterator

from jc_jax.design import Design
from jc_jax.methods.record import Record
from jc_jax.model.description import Description


def strata_levels(design: Design) -> tuple[str, ...]:
    """The names of the strata, if there are any."""
    return (design.coding.covariates[-1].levels or ()) if design.model.strata else ()


def dependence(model: Description) -> str:
    """What keeps the likelihood from being that of independent subjects; mostly nothing."""
    return " and ".join(["weights"] * bool(model.weights) + ["clusters"] * bool(model.cluster))


def population(design: Design) -> str:
    """Those among whom the random effects are normal, under delayed entry."""
    if not design.model.is_marginal:
        return "the entrants, whenever they enter"
    start = "the earliest entry" if design.model.grid is None else "the start of the grid"
    return f"all who are event-free at {design.coding.grid[0]:g}, {start}"


def sampling_lines(record: Record) -> Iterator[str]:
    """A line for each of these options that the model has."""
    design, model = record.design, record.design.model
    if model.entry:
        rounded = ", put at the next grid time" * (model.grid is not None)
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
        yield f"Clusters: {model.cluster}, of which there are {record.usage.clusters:,}."
