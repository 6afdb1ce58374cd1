"""Whether each competing cause has the events for its hazard, and what counts as censoring."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from jc_jax.data.study import Coding, Study
from jc_jax.data.tables.columns import to_labels
from jc_jax.data.tables.records import Records
from jc_jax.errors import DataError
from jc_jax.guards.text import counted, listing, quote
from jc_jax.model.association import Association
from jc_jax.model.covariate import Covariate, as_covariates
from jc_jax.model.description import Description

_PER_EFFECT = 5
"""With fewer events for each coefficient, bias and poor coverage become common (Vittinghoff and
McCulloch, 2007)."""
_FEWER = (
    "Give it fewer terms, as in Cause(..., markers=[...], covariates=[]), or join it with another "
    "cause."
)


def size_notes(model: Description, name: str, study: Study) -> Iterator[str]:
    """Refuse a cause with no more events than coefficients, and warn of one with few more."""
    events, effects = int(study.failed.sum()), _coefficient_count(model, name, study)
    if not events:
        raise DataError(
            "There is no event within the follow-up that is used. Extend any grid, or leave this "
            "cause out, which makes it censoring."
        )
    size = f"{counted(events, 'events')} for {effects:,} associations and covariates"
    if events <= effects:
        raise DataError(f"There cannot be an estimate from {size}. {_FEWER}")
    if events < _PER_EFFECT * effects:
        yield f"There are only {size}, so estimates may be too large and intervals off. {_FEWER}"


def distinct_associations(model: Description, name: str) -> list[Association]:
    """List the associations in one cause's hazard. One that markers share is listed once."""
    named = model.causes[name].markers
    chosen = None if named is None else set(named)
    distinct = {
        (form, form.shared or marker.expression)
        for marker in model.markers
        if chosen is None or marker.expression in chosen
        for form in marker.associations
    }
    return [form for form, _ in distinct]


def _coefficient_count(model: Description, name: str, study: Study) -> int:
    """Count the coefficients of the associations and covariates in one cause's hazard."""
    of_cause, coding = model.of_cause(name), study.coding
    width = {c.expression: len(c.terms) for c in (*coding.covariates, *coding.time_varying)}
    listed = as_covariates([*of_cause.covariates, *of_cause.time_varying])
    count = sum(width[c.expression] * _functions(c, coding) for c in listed)
    for form in distinct_associations(model, name):
        intervals = len(study.failed) if form.by_interval else 1
        count += width.get(form.interaction or "", 1) * intervals * _functions(form, coding)
    return count


def _functions(effect: Association | Covariate, coding: Coding) -> int:
    """Count the coefficients that an effect's shape and its change over time multiply it into."""
    curve, shape = effect.over_time, effect.shape
    over_time = len(curve.names((coding.grid[0], coding.grid[-1]))) if curve else 1
    of_shape = 1 + len(getattr(shape, "knots", ())) + (shape in ("quadratic", "spline"))
    return over_time * of_shape


def censoring_codes(model: Description, records: Records) -> str:
    """Describe what the censored subjects have in the columns that the causes read.

    A user who has forgotten a cause can then see its code among them.
    """
    texts = [cause.expression for cause in model.causes.values()]
    censored = ~np.any([records.by_subject(text, "event").truths() == 1 for text in texts], axis=0)
    columns = dict.fromkeys(name for text in texts for name in records.names_in(text))
    phrases = []
    for column in columns:
        labels = to_labels(records.by_subject(column, "event").value())
        counts = Counter(np.append(labels.levels, "missing")[labels.codes[censored]].tolist())
        codes = [f"{quote(code)} ({count:,})" for code, count in sorted(counts.items())]
        phrases.append(f"{column} is {listing(codes, 12, str)}")
    return "; ".join(phrases) if censored.any() else "nobody"
