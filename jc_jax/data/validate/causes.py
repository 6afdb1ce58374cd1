"""Whether each competing cause has the events for its hazard, and what counts as censoring."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from jc_jax.data.study import Study
from jc_jax.data.tables.columns import to_labels
from jc_jax.data.tables.records import Records
from jc_jax.errors import DataError
from jc_jax.guards.text import counted, listing, quote
from jc_jax.model.curves import Spline
from jc_jax.model.description import Description
from jc_jax.model.expression import names, parse

_PER_EFFECT = 5
"""With fewer events for each coefficient, bias and poor coverage become common (Vittinghoff and
McCulloch, 2007)."""
_FEWER = (
    "Give it fewer terms, as in Cause(..., markers=[...], covariates=[]), or join it with another "
    "cause."
)


def size_notes(model: Description, name: str, study: Study) -> Iterator[str]:
    """Refuse a cause with no more events than effects, and warn of one with few more."""
    events, effects = int(study.failed.sum()), _effects(model, name, study)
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


def _effects(model: Description, name: str, study: Study) -> int:
    own, chosen, coding = model.of_cause(name), model.causes[name].markers, study.coding
    width = {c.expression: len(c.terms) for c in (*coding.covariates, *coding.time_varying)}
    forms = {
        (form, form.shared or marker.expression)
        for marker in model.markers
        if chosen is None or marker.expression in chosen
        for form in marker.associations
    }
    return sum(width[text] for text in (*own.covariates, *own.time_varying)) + sum(
        width.get(form.interaction or "", 1)
        * (len(study.failed) if form.by_interval else 1)
        * (
            len(form.over_time.knots) + 1 + isinstance(form.over_time, Spline)
            if form.over_time
            else 1
        )
        for form, _ in forms
    )


def censoring_codes(model: Description, records: Records) -> str:
    """The values, in the columns that the causes read, of the subjects who have none of them."""
    texts = [cause.expression for cause in model.causes.values()]
    censored = ~np.any([records.by_subject(text, "event").truths() == 1 for text in texts], axis=0)
    columns = dict.fromkeys(
        name for text in texts for name in ([text] if records.has(text) else names(parse(text)))
    )
    found = []
    for column in columns:
        labels = to_labels(records.by_subject(column, "event").value())
        counts = Counter(np.append(labels.levels, "missing")[labels.codes[censored]].tolist())
        codes = [f"{quote(code)} ({count:,})" for code, count in sorted(counts.items())]
        found.append(f"{column} is {listing(codes, 12, str)}")
    return "; ".join(found) if censored.any() else "nobody"
