"""Each subject's follow-up as the tables give it: entry, the event or its window, the weight."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jc_jax.data import suspects
from jc_jax.data.columns import to_labels
from jc_jax.data.covariates import absent_text
from jc_jax.data.records import Records
from jc_jax.data.times import Clock
from jc_jax.errors import DataError
from jc_jax.model.causes import about
from jc_jax.model.description import Description
from jc_jax.model.expression import Name
from jc_jax.text import counted, listing, quote

_UNSEEN = "for subjects who had no event"
_FEW_CLUSTERS = 20
"""With fewer, a sandwich is itself so noisy that its intervals tend to be too narrow."""


class FollowUp(NamedTuple):
    """For every subject of the tables. What the model does not ask for is None."""

    event_time: Float[np.ndarray, " subjects"]
    event: Bool[np.ndarray, " subjects"]
    entry: Float[np.ndarray, " subjects"] | None
    event_after: Float[np.ndarray, " subjects"] | None
    weight: Float[np.ndarray, " subjects"] | None
    cluster: Int[np.ndarray, " subjects"] | None
    cause: Int[np.ndarray, " subjects"] | None


def read_follow_up(model: Description, records: Records, clock: Clock, fitting: bool) -> FollowUp:
    """Read and check each column. Only a study that is to be fitted must have events."""
    event_time = clock.subject_times(model.event_time, "event_time") + 0.0
    title = f"The event_time {quote(model.event_time)}"
    _require(records, title, event_time, f"with the end of their follow-up {_UNSEEN}")
    events = np.array([_event(model, records, name, fitting) for name in model.causes])
    if (both := events.sum(axis=0) > 1).any():
        names = np.array(list(model.causes))[events[:, both.argmax()]].tolist()
        raise DataError(
            f"More than one cause is true for {records.name_subjects(both)}. The first has "
            f"{listing(names)}. Follow-up ends with the first event alone: write the expressions "
            "so that they exclude each other, and let event_time be the time of that event."
        )
    event = events.sum(axis=0) > 0
    return FollowUp(
        event_time,
        event,
        read_entry(model, records, clock),
        _window(model, records, clock, event_time, event),
        read_weights(model, records),
        _clusters(model, records, fitting),
        np.where(event, events.argmax(axis=0), -1) if model.competes else None,
    )


def _event(model: Description, records: Records, name: str, fitting: bool) -> np.ndarray:
    text = model.causes[name].expression
    expression = records.by_subject(text, "event")
    event = expression.truths()
    _require(records, about(name, expression.title), event, f"with 0 or false {_UNSEEN}")
    if fitting:
        records.notes += [*absent_text(expression), *suspects.censoring_flag_notes(expression)]
        if not event.any():
            fault = (
                f"There are no events: {quote(text)} is false for every subject. Check how the "
                "event is coded, and write the comparison that picks it, as in 'status == 2'."
            )
            raise DataError(about(name, fault))
        if event.all() and not isinstance(expression.node, Name):
            records.notes.append(
                f"{expression.title} is true for every subject, so nobody is censored. If the "
                "codes are 1 for censored and 2 for the event, compare as in 'status == 2'."
            )
    return event == 1


def read_entry(model: Description, records: Records, clock: Clock) -> np.ndarray | None:
    """Each subject's time of entry, if it is delayed."""
    if model.entry is None:
        return None
    entry = clock.subject_times(model.entry, "entry") + 0.0
    _require(
        records, f"The entry {quote(model.entry)}", entry, "with the time at which they joined"
    )
    return entry


def _require(records: Records, title: str, values: np.ndarray, remedy: str) -> None:
    if (missing := np.isnan(values)).any():
        raise DataError(
            f"{title} is missing for {records.name_subjects(missing)}. Fill it in, {remedy}, or "
            "drop those subjects."
        )


def _window(
    model: Description, records: Records, clock: Clock, event_time: np.ndarray, event: np.ndarray
) -> np.ndarray | None:
    if model.event_after is None:
        return None
    after, slack = clock.subject_times(model.event_after, "event_after"), 1e-9 * np.ptp(event_time)
    if (backward := event & (after > event_time + slack)).any():
        raise DataError(
            f"The event's window ends before it starts for {records.name_subjects(backward)}: the "
            f"event_after {quote(model.event_after)} is later than the event_time "
            f"{quote(model.event_time)}. Give the last time at which they were known to be "
            "event-free, in the same unit, or leave it empty for an exact time."
        )
    return np.where(event & (after < event_time - slack), after, event_time) + 0.0


def read_weights(model: Description, records: Records) -> np.ndarray | None:
    """Each subject's sampling weight, if the model has any."""
    if model.weights is None:
        return None
    expression = records.by_subject(model.weights, "weights")
    weight = expression.numbers().values + 0.0
    _require(records, expression.title, weight, "with 1 over their chance of being sampled")
    if (negative := weight < 0).any():
        raise DataError(
            f"{expression.title} is negative for {records.name_subjects(negative)}. A weight is "
            "the number of people that a subject stands for: correct it, or drop those subjects."
        )
    return weight


def _clusters(model: Description, records: Records, fitting: bool) -> np.ndarray | None:
    if model.cluster is None:
        return None
    expression = records.by_subject(model.cluster, "cluster")
    labels = to_labels(expression.value()).used()
    missing = np.where(labels.missing, np.nan, 0.0)
    _require(records, expression.title, missing, "with a label of their own if they stand alone")
    if fitting and len(labels.levels) < 3:
        raise DataError(
            f"{expression.title} has {counted(len(labels.levels), 'clusters')}, too few to measure "
            "how clusters vary. Enter it as a covariate or as strata."
        )
    if fitting and len(labels.levels) < _FEW_CLUSTERS:
        records.notes.append(
            f"{expression.title} has only {len(labels.levels)} clusters, so the standard errors "
            "are rough and may be too small. With so few, consider strata instead."
        )
    return labels.codes
