"""Which fits give the limits of a risk by the delta method, and not by percentiles of draws.

A new fit notes the choice among its `details`. So its diagnostics show it, and a saved fit keeps
giving the limits that it gave when it was made. One with no such note gives percentiles.
"""

from dataclasses import replace

from jc_jax.methods.record import Record

_NOTE = {"limits_of_risks": "delta method"}


def with_choice_of_limits(record: Record) -> Record:
    """Note in a new fit's record that it uses the delta method, if that suits it."""
    if not _is_plainly_normal(record):
        return record
    details = record.estimate.details | _NOTE
    return replace(record, estimate=replace(record.estimate, details=details))


def uses_delta_method(record: Record) -> bool:
    """Say whether a fit's limits come from a gradient, wherever a line can be trusted."""
    return _NOTE.items() <= record.estimate.details.items() and _is_plainly_normal(record)


def _is_plainly_normal(record: Record) -> bool:
    """Whether the draws are a normal approximation about a finite maximum, with no t for clusters.

    `dynamic.gradient` also needs an ordinary term of the event.
    """
    estimate = record.estimate
    if record.method.name != "exact" or record.replicates is not None or estimate.draws is None:
        return False
    return estimate.freedom is None and not estimate.draws.limit.any() and record.design.link_alone
